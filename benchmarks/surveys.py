"""Detection probabilities beside ExoDMC's, and a survey's time and memory with its size.

``python -m benchmarks.surveys [probability] [size]``; the first needs ``pip install ExoDMC``.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from vip_stim import CompletenessResult, survey
from vip_stim._contrast.probability import AXES, MASSES
from vip_stim.datasets import simulate_adi

from .common import print_table


def probability(orbits=4096, parsecs=30):
    """Both get one curve of masses, one grid, as many orbits and the same priors."""
    from DMC.exodmc import exodmc

    arcsec = np.geomspace(0.1, 3, 40)
    limits = 1.5 + 2 / arcsec
    grid = {"mass": [0.1, 100] * 2, "age": [1, 1, 99, 99], "K": [25, 10] * 2}
    contrast = 10 ** (-0.4 * (20 - 5 * np.log10(limits)))
    table = pd.DataFrame({"separation_arcsec": arcsec, "separation": arcsec, "contrast": contrast})
    curve, clock = CompletenessResult(table, {}), []
    for _ in range(2):  # the first imports
        start = time.perf_counter()
        ours = curve.detection_probability(
            grid, 5 * np.log10(parsecs / 10), parsecs, age=9, band="K"
        )
        clock.append(time.perf_counter() - start)
    start = time.perf_counter()
    axes = {"x_min": AXES[0], "x_max": AXES[-1], "nx": len(AXES), "logx": True}
    axes |= {"y_min": MASSES[0], "y_max": MASSES[-1], "ny": len(MASSES), "logy": True}
    priors = {"shape": "uniform", "min": 0, "max": 0.95, "mean": 0, "sigma": 0}
    model = exodmc("star", parsecs, ngen=orbits, e_params=priors, **axes)
    # In a line without effect, ExoDMC 2.0.0 gives np.where a scalar, which NumPy 2.1 refuses.
    with mock.patch.object(np, "where", lambda *a, where=np.where: where(*map(np.atleast_1d, a))):
        (theirs,) = model.DImode(arcsec, limits, verbose=False, plot=False, savefig=False)
    ratio = clock[1] / (time.perf_counter() - start)
    miss = np.abs(ours["probability"].to_numpy().reshape(len(AXES), -1) - theirs)
    miss = miss[:, limits.max() > MASSES].max()  # above that, ExoDMC repeats a lighter mass's row
    print_table(("Largest difference", "Time over ExoDMC's"), [(f"{miss:.3f}", f"{ratio:.2f}")])


def size(counts=(1, 5, 50)):
    def row(count, root):
        folders = [root / f"{count} {n}" for n in range(count)]
        for seed, folder in enumerate(folders):
            data = simulate_adi(16, 41, companions=[(12, 40, 2000)], seed=seed)
            folder.mkdir()
            np.save(folder / "cube.npy", data.cube)
            np.savetxt(folder / "pa.txt", data.angle_list)
        start = time.perf_counter()
        survey(folders, root / f"out {count}", angles="pa.txt", fwhm=4, smear=0, verbose=False)
        each, peak = (time.perf_counter() - start) / count, resource.getrusage(resource.RUSAGE_SELF)
        return count, f"{each:.2f}", round(peak.ru_maxrss / 1024)

    with tempfile.TemporaryDirectory() as root:
        print_table(("Stars", "Seconds each", "Peak MB"), [row(n, Path(root)) for n in counts])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (probability, size):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
