"""The STIM and S/N maps, timed against VIP's in the same run. OpenCV is used if installed."""

import importlib.util
import tracemalloc

import numpy as np
from vip_hci import metrics

import vip_stim
from vip_stim.datasets import load_betapic, simulate_adi

from .common import print_table, timed


def stim_rows(name, data, vip_repeats, residuals=None):
    if residuals is None:
        residuals = vip_stim.residual_cube(data.cube, data.angle_list, ncomp=10)

    def time_of(function, repeats, **options):
        """Each repeat has new angles; the map returned is for the true ones."""
        function(residuals[:3], data.angle_list[[0, 20, -1]], **options)  # imports
        return timed(
            lambda n: function(residuals, data.angle_list + 0.01 * (repeats - 1 - n), **options),
            repeats,
        )

    exact, reference = time_of(metrics.normalized_stim_map, vip_repeats, nproc=1)
    highest = vip_stim.stim_threshold(residuals, data.angle_list)
    runs = {
        "vip_stim, one thread": (vip_stim.normalized_stim_map, {}),
        "vip_stim, two threads": (vip_stim.normalized_stim_map, {"nproc": 2}),
    }
    if importlib.util.find_spec("cv2"):
        importlib.import_module("cv2").setNumThreads(1)
        runs["VIP, OpenCV"] = (metrics.normalized_stim_map, {"imlib": "opencv", "nproc": 1})
    yield name, "VIP, default", f"{reference:.3g}", "1", "0"
    for label, (function, options) in runs.items():
        image, seconds = time_of(function, 7, **options)
        error = np.abs(image - exact).max() * highest
        yield name, label, f"{seconds:.3g}", f"{reference / seconds:.0f}", f"{error:.1g}"


def snr_rows(data):
    residuals = vip_stim.residual_cube(data.cube, data.angle_list, ncomp=10)
    frame = vip_stim.derotate(residuals, data.angle_list).mean(axis=0, dtype=float)
    exact, reference = timed(lambda _: metrics.snrmap(frame, data.fwhm, nproc=1, verbose=False))
    yield "VIP's snrmap", f"{reference:.3g}", "1", "0"
    for label, repeats in (("snr_map, first call", 1), ("snr_map, later calls", 7)):
        image, seconds = timed(lambda _: vip_stim.snr_map(frame, data.fwhm), repeats)
        error = np.abs(image - exact).max()
        yield label, f"{seconds:.3g}", f"{reference / seconds:.0f}", f"{error:.1g}"


def main():
    betapic = load_betapic()
    # White noise has the most power near the Nyquist frequency, where rotations differ.
    noise = np.random.default_rng(0).standard_normal(betapic.cube.shape, np.float32)
    header = "Seconds", "Times faster", "Largest difference"
    rows = [
        *stim_rows("61×101×101", betapic, 3),
        *stim_rows("61×101×101, white noise", betapic, 1, noise),
        *stim_rows("256×201×201", simulate_adi(256, 201, seed=0), 1),
    ]
    print_table(("Cube", "normalized_stim_map", *header), rows)
    print_table(("β Pic frame", *header), snr_rows(betapic))

    tracemalloc.start()
    _, seconds = timed(
        lambda _: vip_stim.snr_map(np.random.default_rng(0).normal(size=(301, 301)), 4.8)
    )
    print(f"snr_map of 301×301: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
