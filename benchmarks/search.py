"""A whitened search, timed against one call of VIP's pca with OpenCV, and on larger cubes."""

import tracemalloc
import warnings

import cv2
import numpy as np
from vip_hci.psfsub import pca

from vip_stim import AngleWarning, inject_companions, stim_detect
from vip_stim.datasets import simulate_adi

from .common import print_table, timed


def searching(cube, angles, **options):
    return lambda _=0: stim_detect(cube, angles, 4, method="whitened", verbose=False, **options)


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f}"


def rows():
    data = simulate_adi(256, 201, seed=0)
    cube, angles = data.cube, data.angle_list
    planet = inject_companions(cube, data.psf_template, angles, 100, 40, fwhm=4).cube
    options = {"ncomp": 10, "imlib": "opencv", "nproc": 1, "verbose": False}
    _, vip = timed(lambda _: pca(cube, angles, **options), 5)
    yield "256×201×201, VIP's pca", f"{vip:.2f}", 1, f"{1e9 * vip / cube.size:.0f}", ""

    rng, turns = np.random.default_rng(0), np.linspace(0, 80, 64)
    wavelengths = np.linspace(0.95, 1.65, 39)
    runs = {
        "256×201×201": lambda: (cube, angles, {}),
        "256×201×201, two threads": lambda: (cube, angles, {"nproc": 2}),
        "256×201×201, with a planet to remove": lambda: (planet, angles, {}),
        "48×201×201": lambda: (rng.standard_normal((48, 201, 201), "f4"), turns[:48], {}),
        "48×1024×1024": lambda: (rng.standard_normal((48, 1024, 1024), "f4"), turns[:48], {}),
        "48×1024×1024, two threads": lambda: (
            rng.standard_normal((48, 1024, 1024), "f4"),
            turns[:48],
            {"nproc": 2},
        ),
        "39×64×290×290, with wavelengths": lambda: (
            rng.standard_normal((39, 64, 290, 290), "f4"),
            turns,
            {"wavelengths": wavelengths},
        ),
    }
    for name, make in runs.items():
        frames, its_angles, extra = make()
        call = searching(frames, its_angles, **extra)
        _, seconds = timed(call, 5 if frames.size < 2e7 else 1)
        ratio = f"{seconds / vip:.2f}" if frames.shape == cube.shape else ""
        yield (
            name,
            f"{seconds:.2f}",
            ratio,
            f"{1e9 * seconds / frames.size:.0f}",
            peak_megabytes(call),
        )


def main():
    warnings.simplefilter("ignore", AngleWarning)
    cv2.setNumThreads(1)
    print_table(("Cube", "Seconds", "Over VIP's pca", "ns a pixel", "Peak MB"), rows())


if __name__ == "__main__":
    main()
