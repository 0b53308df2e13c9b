"""Memory and time on a memory-mapped cube of 6,000×101×101."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import vip_stim

from .common import print_table, timed

SHAPE = (6000, 101, 101)
CALLS = {
    "stim_map": lambda cube, angles: vip_stim.stim_map(cube),
    "normalized_stim_map": vip_stim.normalized_stim_map,
    "stim_threshold": lambda c, a: vip_stim.stim_threshold(c, a, fap=0.01, fwhm=4),
    **{
        f"stim_detect, {method}": lambda c, a, m=method: vip_stim.stim_detect(
            c, a, 4, method=m, verbose=False
        )
        for method in ("stim", "stim-median", "whitened")
    },
}


def measure(name, call, cube):
    angles = np.linspace(0, 90, len(cube))
    call(cube[::100], angles[::100])  # imports
    _, short = timed(lambda _: call(cube[::10], angles[::10]), 3)
    _, long = timed(lambda _: call(cube, angles))
    tracemalloc.start()
    call(cube, angles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        name,
        f"{peak / 1e6:.0f}",
        f"{peak / cube.nbytes:.2f}",
        f"{long:.2g}",
        f"{long / short:.1f}",
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cube.npy")
        noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
        cube, _ = vip_stim.inject_companions(
            noise,
            vip_stim.datasets.simulate_adi(2, 33).psf_template,
            np.linspace(0, 90, SHAPE[0]),
            5,
            30,
        )
        np.save(path, cube.astype(">f4"))
        del noise, cube
        mapped = np.load(path, mmap_mode="r")
        header = "Function", "Peak MB", "In cubes", "Seconds", "Time over that of 600 frames"
        print_table(header, (measure(name, call, mapped) for name, call in CALLS.items()))


if __name__ == "__main__":
    main()
