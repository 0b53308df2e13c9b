"""Whitened contrast curves: their time, whether they hold, and VIP's 5σ curve beside them.

Name the parts to run, of betapic, kappa, simulated and vip; by default all of them.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from scipy import special

import vip_stim
from vip_stim.datasets import load_betapic, load_kappa_and, simulate_adi

from .common import print_table, rate

COMPLETENESS = 0.95
STAR = 1e6  # any flux that keeps contrasts below 1, where VIP cuts them off
FRESH = 40  # single injections at each separation, none at a position that the curve used


def kappa_and():
    """Without κ And b, outside the coronagraph. Its companions are Gaussians."""
    data = load_kappa_and(crop=211)
    arguments = data.cube, data.angle_list, None, data.fwhm, data.companions
    return replace(data, cube=vip_stim.measure_companions(*arguments, verbose=False).cube), 30


CASES = {
    "betapic": lambda: (load_betapic(planet_free=True), None),
    "kappa": kappa_and,
    "simulated": lambda: (simulate_adi(40, 81, seed=200), None),
}


def cpu_seconds(call, repeats=1):
    start = time.process_time()
    results = [call() for _ in range(repeats)]
    return results[-1], (time.process_time() - start) / repeats


def detect(data, cube, mask=None):
    arguments = cube, data.angle_list, data.fwhm, data.psf_template
    return vip_stim.stim_detect(*arguments, method="whitened", mask=mask, verbose=False)


def curve(data, **options):
    arguments = data.cube, data.angle_list, data.psf_template, data.fwhm
    options |= {"method": "whitened", "seed": 0, "verbose": False}
    return vip_stim.completeness_stim(*arguments, **options).limits


def gaussian(fwhm):
    y, x = np.indices((2 * int(3 * fwhm) + 1,) * 2) - int(3 * fwhm)
    return 0.5 ** ((x**2 + y**2) / (fwhm / 2) ** 2)


def is_listed(data, mask, flux, radius, theta):
    psf = gaussian(data.fwhm) if data.psf_template is None else data.psf_template
    cube, place = vip_stim.inject_companions(
        data.cube, psf, data.angle_list, flux, radius, theta, fwhm=data.fwhm
    )
    found = detect(data, cube, mask).candidates
    return bool((np.hypot(found.x - place.x[0], found.y - place.y[0]) < data.fwhm).any())


def check(data, mask, row, thetas):
    """Which are listed at the limit, and whether the interval holds the flux that lists 95%."""
    hits = np.array([is_listed(data, mask, row.flevel, row.separation, t) for t in thetas])
    spare = hits.sum() - round(COMPLETENESS * len(thetas))
    # Only the end on the side of the error needs trying, and only until enough have changed.
    flux, doubtful = (row.flevel_low, hits) if spare > 0 else (row.flevel_high, ~hits)
    changed = 0
    for theta in thetas[doubtful]:
        if changed < abs(spare):
            changed += is_listed(data, mask, flux, row.separation, theta) != (spare > 0)
    return hits, changed == abs(spare)


def validate(name):
    (data, mask), rng, every = CASES[name](), np.random.default_rng(1), []
    detect(data, data.cube, mask)
    _, one = cpu_seconds(lambda: detect(data, data.cube, mask), 5)
    limits, seconds = cpu_seconds(lambda: curve(data, mask=mask, completeness=COMPLETENESS))
    print(f"{name}: {len(limits)} separations in {seconds:.1f} s, {seconds / one:.0f} detections\n")

    def rows():
        for row in limits.itertuples():
            hits, holds = check(data, mask, row, (np.arange(FRESH) + rng.random()) * 360 / FRESH)
            every.extend(hits)
            verdict = "yes"
            if not holds:  # so few positions are rougher than the interval that they test
                thetas = (np.arange(3 * FRESH) + 0.37) * 120 / FRESH
                holds = check(data, mask, row, thetas)[1]
                verdict = f"only with {len(thetas)}" if holds else "no"
            ends = f"{row.flevel_low / row.flevel:.2f}–{row.flevel_high / row.flevel:.2f}"
            limit = f"{row.separation / data.fwhm:.1f}", f"{row.flevel:.3g}", ends, row.trials
            yield *limit, rate(hits), verdict
        yield "all", "", "", limits["trials"].sum(), rate(every, 1), ""

    header = "FWHM", "Limit", "Interval / limit", "Trials", "Listed at it, %", "Interval holds"
    print_table(header, rows())


def beside_vip():
    from vip_hci import fm, metrics, psfsub

    data = load_betapic(planet_free=True)
    psf = fm.normalize_psf(data.psf_template, data.fwhm, verbose=False)
    arguments = data.cube, data.angle_list, psf, data.fwhm, data.plsc, STAR, psfsub.pca
    options = {"ncomp": 10, "nproc": 1, "plot": False, "verbose": False}
    for imlib in ("opencv", "vip-fft"):
        with warnings.catch_warnings(action="ignore"):
            theirs, seconds = cpu_seconds(
                lambda imlib=imlib: metrics.contrast_curve(*arguments, imlib=imlib, **options)
            )
        print(f"VIP's contrast_curve with {imlib}, one branch: {seconds:.1f} s")
    ours, seconds = cpu_seconds(lambda: curve(data))
    print(f"Ours: {seconds:.1f} s\n")
    # As many false alarms over the whole map as 5σ in each resolution element allows.
    fap = special.ndtr(-5) * detect(data, data.cube).region.sum() / (np.pi * data.fwhm**2 / 4)
    half = curve(data, completeness=0.5, fap=fap)
    five = STAR * np.interp(
        ours["separation"], theirs["distance"], theirs["sensitivity_student"], right=0
    )
    columns = ours["separation"] / data.fwhm, five, half["flevel"], ours["flevel"]
    rows = ([f"{value:.4g}" for value in row] for row in zip(*columns, strict=True) if row[1])
    print_table(
        ("FWHM", "VIP, 5σ, 10 components", f"Ours, 50%, fap={fap:.1g}", "Ours, 95%, fap=0.01"), rows
    )


def main():
    for part in sys.argv[1:] or [*CASES, "vip"]:
        beside_vip() if part == "vip" else validate(part)


if __name__ == "__main__":
    main()
