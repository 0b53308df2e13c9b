"""Images of disks beside VIP's ``pca`` and ``ipca``, and whether their errors can be believed.

``python -m benchmarks.disks [images] [references] [webb] [false_alarms] [geometry] [planets]
[cost]``
"""

import io
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from joblib import Memory, Parallel, delayed
from scipy import signal

from vip_stim import Observation, inject_companions
from vip_stim._base.geometry import separations
from vip_stim._classical.adapters import load as vip
from vip_stim._disks.ring import ring
from vip_stim.datasets import simulate_adi, simulate_rdi

from .cases.disks import SHAPES, speckles, with_disk
from .common import print_table, rate
from .scores import disk_scores
from .webb import facts_of

WEBB = {"HD 106906": (4.0, (2, 10, 200)), "AU Mic, F444W": (2.6, (1, 5, 100))}  # FWHM, peaks
kept = Memory(Path(tempfile.gettempdir()) / "vip_stim_disks", verbose=0).cache


def imaged(sequence, cube=None, fap=0.01):
    obs = Observation(sequence[0] if cube is None else cube, *sequence[1:4], cube_ref=sequence[4])
    return obs.image_disk(fap, verbose=False)


def by_vip(cube, angles, references, ncomp, nit=0):
    """The frame of ``pca``, or those of each iteration of ``ipca``."""
    options = {"cube": cube, "angle_list": angles, "cube_ref": references, "ncomp": ncomp}
    options |= {"imlib": "opencv", "nproc": 1, "verbose": False}
    if not nit:
        return [vip("psfsub").pca(**options)]
    # Its other thr_mode rotates by FFT whatever imlib says, and takes 15 times as long.
    options |= {"nit": nit, "thr_mode": "abs", "rtol": 0, "atol": 0, "full_output": True}
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return list(vip("greedy").ipca(**options)[1])


def best_of_vip(sequence, cube, truth, ncomps, nit=0):
    """Chosen by knowing the truth."""
    runs = (kept(by_vip)(cube, sequence[1], sequence[4], ncomp, nit) for ncomp in ncomps)
    return min(disk_scores(frame, truth)[0] for run in runs for frame in run)


DISKS = [
    ("β Pic", "offset ring at 70°", 15),
    ("β Pic", "two rings at 50°", 60),
    ("β Pic", "flared edge-on", 40),
    ("β Pic", "one arm", 300),
    ("β Pic", "three arms", 25),
    ("simulated", "offset ring at 70°", 2000),
    ("simulated", "two rings at 50°", 150),
    ("simulated", "flared edge-on", 400),
    ("simulated", "one arm", 30),
    ("simulated", "three arms", 8),
]


def images():
    def row(name, shape, peak):
        sequence = speckles(name)
        cube, truth = with_disk(sequence, shape, peak)
        found = imaged(sequence, cube)
        pca = best_of_vip(sequence, cube, truth, (1, 2, 3, 5, 10, 20))
        ipca = best_of_vip(sequence, cube, truth, (2, 5, 10), 30)
        figures = (f"{one:.2f}" for one in (pca, ipca, *disk_scores(found.image, truth)))
        return name, shape, peak, *figures, f"{covered(found, truth):.2f}", len(found.companions)

    header = (
        "Speckles",
        "Disk",
        "Peak",
        "pca",
        "ipca",
        "image_disk",
        "Flux",
        "Within 2 errors",
        "False companions",
    )
    print_table(header, (row(*disk) for disk in DISKS))


def references():
    def row(name, peak):
        sequence = speckles(name)
        cube, truth = with_disk(sequence, "face-on ring", peak)
        rdi = best_of_vip(sequence, cube, truth, (1, 2, 3, 5, 8, 12))
        found = disk_scores(imaged(sequence, cube).image, truth)
        return name, peak, *(f"{one:.2f}" for one in (rdi, *found))

    peaks = {"β Pic with references": (30, 300), "simulated with references": (10, 300)}
    rows = (row(name, peak) for name in peaks for peak in peaks[name])
    print_table(("Speckles", "Peak", "RDI", "image_disk", "Flux"), rows)


def false_alarms(count=20, fap=0.1):
    def row(name, simulate):
        sequences = (simulate(seed=100 + seed) for seed in range(count))
        found = [
            imaged((d.cube, d.angle_list, d.fwhm, d.psf_template, d.cube_ref), fap=fap)
            for d in sequences
        ]
        emission = rate([one.emission.any() for one in found])
        return name, emission, rate([len(one.companions) > 0 for one in found])

    kinds = {
        "rotation": lambda seed: simulate_adi(30, 61, seed=seed),
        "references": lambda seed: simulate_rdi(4, 61, seed=seed),
    }
    header = f"{count} sequences, fap={fap}", "% with emission", "% with a companion"
    print_table(header, (row(*kind) for kind in kinds.items()))


def in_real_reference(name, index, shape, peak):
    """The errors of plain RDI and of the image; the image's flux; and its share within 2 errors."""
    warnings.simplefilter("ignore")
    frames, fwhm = facts_of(name, crop=101)["cube_ref"], WEBB[name][0]
    frames, psf = frames / np.nanmax(frames) * 200, 0.5 ** (2 * separations((19, 19)) / fwhm) ** 2
    index %= len(frames)
    sequence = frames[[index]], np.zeros(1), fwhm, psf, np.delete(frames, index, axis=0)
    cube, truth = with_disk(sequence, shape, peak, 40 * index)
    basis = np.nan_to_num([*sequence[4], np.ones(truth.shape)]).reshape(-1, truth.size).T
    frame = np.nan_to_num(cube[0]).ravel()
    plain = (frame - basis @ np.linalg.lstsq(basis, frame)[0]).reshape(truth.shape)
    found = imaged(sequence, cube)
    return disk_scores(plain, truth)[0], *disk_scores(found.image, truth), covered(found, truth)


def covered(found, truth):
    on_disk = found.region & (truth > 0.2 * truth.max())
    return np.mean((np.abs(found.image - truth) < 2 * found.error_map)[on_disk])


def webb():
    """Each shape is added to another real reference, whose brightest pixel is 200."""

    def row(name, peak):
        trials = (delayed(in_real_reference)(name, n, one, peak) for n, one in enumerate(SHAPES))
        plain, own, flux, share = np.transpose(Parallel(-1)(trials))
        ratios = f"{np.median(own / plain):.2f}", f"{np.max(own / plain):.2f}"
        return name, peak, *ratios, f"{flux.min():.2f} to {flux.max():.2f}", f"{share.mean():.2f}"

    header = "References", "Peak", "Error over RDI's: median", "Worst", "Flux", "Within 2 errors"
    print_table(header, (row(name, peak) for name in WEBB for peak in WEBB[name][1]))


def pulls(name, seed):
    """A random ring's fitted values less the true ones, in errors."""
    warnings.simplefilter("ignore")
    (cube, angles, fwhm, psf, references), rng = speckles(name, seed), np.random.default_rng(seed)
    ranges = (20, 35), (4, 8), (45, 80), (20, 340), (0.2, 0.5), (3e4, 1e5)
    truth = [rng.uniform(*ends) for ends in ranges]
    rings = (ring(cube.shape[1:], *truth[:3], truth[3] - angle, *truth[4:]) for angle in angles)
    light = np.array([signal.fftconvolve(one, psf / psf.sum(), "same") for one in rings])
    fit = Observation(cube + light, angles, fwhm, psf, cube_ref=references).fit_disk(verbose=False)
    return (np.array([*fit.values.values()]) - truth) / [*fit.errors.values()]


def geometry(count=8):
    def row(name):
        misses = np.array(Parallel(-1)(delayed(pulls)(name, 60 + n) for n in range(count)))
        return name, *(f"{one:.1f}" for one in np.sqrt(np.mean(misses**2, axis=0)))

    header = "RMS miss in errors", "Radius", "Width", "Inclination", "Position angle", "g", "Flux"
    print_table(header, map(row, ("β Pic", "simulated", "simulated with references")))


def planets():
    def row(name, shape, peak, flux, radius):
        sequence = speckles(name)
        cube, truth = with_disk(sequence, shape, peak)
        y, x = np.indices(truth.shape) - len(truth) // 2
        ridge = np.argmax(truth * (np.abs(np.hypot(x, y) - radius) < 0.5))
        theta = np.degrees(np.arctan2(y, x)).flat[ridge]
        cube, _ = inject_companions(
            cube, sequence[3], sequence[1], flux, radius, theta, fwhm=sequence[2]
        )
        found = imaged(sequence, cube).companions.itertuples()
        return (
            name,
            shape,
            peak,
            flux,
            "; ".join(f"{one.flevel:.0f} ± {one.flevel_error:.0f}" for one in found),
        )

    cases = [
        ("β Pic", "two rings at 50°", 30, 200, 30),
        ("β Pic", "one arm", 40, 300, 25),
        ("simulated", "offset ring at 70°", 30, 250, 28),
        ("simulated", "three arms", 15, 100, 30),
    ]
    print_table(("Speckles", "Disk", "Peak", "Planet", "Found"), (row(*case) for case in cases))


def cost():
    sequence = speckles("β Pic")
    cube, clock = with_disk(sequence, "one arm", 40)[0], [time.process_time()]
    for job in (lambda: imaged(sequence, cube), lambda: by_vip(cube, sequence[1], None, 5, 50)):
        job()
        clock.append(time.process_time())
    data = simulate_adi(256, 201, seed=0)
    sequence = data.cube, data.angle_list, data.fwhm, data.psf_template, None
    cube = with_disk(sequence, "one arm", 10)[0]
    tracemalloc.start()
    imaged(sequence, cube)
    row = [
        f"{one:.1f}" for one in (*np.diff(clock), tracemalloc.get_traced_memory()[1] / cube.nbytes)
    ]
    print_table(("image_disk (s)", "50 of ipca (s)", "Peak memory in cubes of 256×201×201"), [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    vip("greedy")
    parts = images, references, webb, false_alarms, geometry, planets, cost
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
