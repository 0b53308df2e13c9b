"""Every job and command, on a small input and on ten times its pixels, frames, channels or sources.

``python -m benchmarks.jobs [JOB ...]``. Each runs on one thread, in a process of its own.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

import vip_stim
from vip_stim.datasets import simulate_adi

from .cases.disks import with_disk
from .cases.large import crowded_field
from .common import print_table

QUIET = {"verbose": False}
INPUTS = {
    "small": {},
    "pixels": {"size": 193},
    "frames": {"n_frames": 200},
    "channels": {"wavelengths": np.linspace(1, 1.3, 10)},
    "sources": {},
}
GRID = {"mass": [1, 80] * 2, "age": [10, 10, 50, 50], "L": [15, 6, 18, 8]}


def observed(data, cube=None, **facts):
    arguments = data.cube if cube is None else cube, data.angle_list, data.fwhm, data.psf_template
    known = {"wavelengths": data.wavelengths, "plsc": 0.027, "starphot": 1e6}
    return vip_stim.Observation(*arguments, **known, **facts)


def with_ring(data):
    psf = data.psf_template.reshape(-1, *data.psf_template.shape[-2:])[0]
    blank = np.zeros(data.cube.shape[-3:]), data.angle_list, data.fwhm, psf, None
    return observed(data, data.cube + with_disk(blank, "two rings at 50°", 100)[0])


def epochs(data):
    speed = 50 * u.mas / u.yr
    star = SkyCoord(0 * u.deg, 0 * u.deg, distance=25 * u.pc, pm_ra_cosdec=speed, pm_dec=speed)
    turned = np.rot90(data.cube, axes=(-2, -1))
    nights = observed(data, epoch=59000), observed(data, turned, epoch=59700)
    return vip_stim.combine_epochs(nights, star, 1.5, seed=0)


def command(name):
    def job(data):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "cube"), data.cube)
            np.savetxt(Path(folder, "pa.txt"), data.angle_list)
            words = f"-m vip_stim {name} cube.npy pa.txt --fwhm 4 --nproc 1 --out out".split()
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)

    return job


def residuals(data):
    return vip_stim.residual_cube(data.cube, data.angle_list, ncomp=10)


def frames(data):
    return data.cube.reshape(-1, *data.cube.shape[-3:])[0]


JOBS = {
    "detect": lambda d: observed(d).detect(**QUIET),
    "measure": lambda d: observed(d).measure(**QUIET),
    "contrast_curve": lambda d: observed(d).contrast_curve(seed=0, **QUIET),
    "detection_probability": lambda d: (
        observed(d)
        .contrast_curve([15], 0, **QUIET)
        .detection_probability(GRID, 4, 20, age=20, band="L")
    ),
    "roc": lambda d: observed(d).roc(15, 3e-4, n_injections=4, seed=0, **QUIET),
    "image_disk": lambda d: with_ring(d).image_disk(**QUIET),
    "fit_disk": lambda d: with_ring(d).fit_disk(**QUIET),
    "combine_epochs": epochs,
    "stim_detect": lambda d: vip_stim.stim_detect(d.cube, d.angle_list, d.fwhm, **QUIET),
    "residual_cube": residuals,
    "derotate": lambda d: vip_stim.derotate(frames(d), d.angle_list),
    "normalized_stim_map": lambda d: vip_stim.normalized_stim_map(frames(d), d.angle_list),
    "stim_threshold": lambda d: vip_stim.stim_threshold(frames(d), d.angle_list, fap=0.1, fwhm=4),
    "snr_map": lambda d: vip_stim.snr_map(frames(d)[0], 4),
    **{f"vip-stim {name}": command(name) for name in ("detect", "run", "disk")},
}


def measured(job, kind):
    """Seconds, and the process's peak megabytes."""
    warnings.simplefilter("ignore")
    settings = {"n_frames": 20, "size": 61, "companions": [(20, 40, 1500)]} | INPUTS[kind]
    data = simulate_adi(**settings, seed=7)
    if kind == "sources":
        data.cube[...] = crowded_field(data, 9, np.random.default_rng(7))[0]
    start = time.perf_counter()
    JOBS[job](data)
    whose = resource.RUSAGE_CHILDREN if job.startswith("vip-stim") else resource.RUSAGE_SELF
    return time.perf_counter() - start, resource.getrusage(whose).ru_maxrss / 1024


def main():
    # Imports and first calls are paid here, and the forked processes inherit them.
    measured("contrast_curve", "small"), measured("stim_detect", "small")
    jobs = sys.argv[1:] or list(JOBS)
    tasks = [(job, kind) for job in jobs for kind in INPUTS]
    with multiprocessing.get_context("fork").Pool(os.cpu_count(), maxtasksperchild=1) as pool:
        results = np.reshape(pool.starmap(measured, tasks, 1), (len(jobs), len(INPUTS), 2))
    rows = (
        (
            job,
            f"{row[0, 0]:.2g}",
            *(f"{t / row[0, 0]:.1f}" for t in row[1:, 0]),
            f"{row[:, 1].max():.0f}",
        )
        for job, row in zip(jobs, results, strict=True)
    )
    print_table(("Job", "Small, s", *(f"× {kind}" for kind in [*INPUTS][1:]), "Most MB"), rows)


if __name__ == "__main__":
    main()
