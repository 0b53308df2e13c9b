"""How many faint companions each method recovers, and what each whitening step adds.

FastPACO takes over half an hour in all; --no-paco leaves it out.
"""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

from vip_stim import stim_detect
from vip_stim._maps import methods as _methods
from vip_stim._maps import whitening as _whitening

from . import faint
from .common import print_table, rate, timed

# The whitening was tuned on seeds below 200.
SEEDS = {"real": range(1000, 1016), "simulated": range(1000, 1006)}
# step: what replaces it when it is left out
STEPS = {
    "per-pixel scaling": (_whitening, "standardise", lambda frames, missing: None),
    "clipping": (_whitening, "_CLIP", np.inf),
    "spatial filter": (_whitening, "match_psf", lambda frames, psf, fwhm: None),
    "whitening over time": (_whitening, "decorrelated", lambda frames, fwhm: frames),
    "radial levelling": (_methods, "levelled", lambda direct, opposite, fwhm: [direct, opposite]),
}


def detection_map(data, method, without=(), gaussian=False, ncomp=None):
    with ExitStack() as stack:
        for step in without:
            stack.enter_context(mock.patch.object(*STEPS[step]))
        psf = None if gaussian else data.psf_template
        options = {"method": method, "ncomp": ncomp, "verbose": False}
        return stim_detect(data.cube, data.angle_list, data.fwhm, psf, **options).detection_map


def with_hot_pixels(data):
    """Raise one sample in 200 by ten times its pixel's deviation over time."""
    hits = np.random.default_rng(0).random(data.cube.shape) < 1 / 200
    return replace(data, cube=data.cube + 10 * data.cube.std(axis=0) * hits)


def row(name, make, cubes):
    margins = np.array([faint.margins(make(data), data) for data in cubes])
    by_ring = (margins > 1).reshape(len(cubes), len(faint.SEPARATIONS), -1).mean(axis=(0, 2))
    overall = rate((margins > 1).ravel())
    return name, *(f"{100 * share:.0f}" for share in by_ring), overall, f"{np.median(margins):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-paco", action="store_true")
    with_paco = not parser.parse_args().no_paco
    header = *(f"{s:g} FWHM" for s in faint.SEPARATIONS), "All", "Median margin"
    whitened = partial(detection_map, method="whitened")
    for kind, seeds in SEEDS.items():
        cubes = list(faint.cubes(kind, seeds))
        makers = {name: partial(detection_map, method=name) for name in _methods.METHODS}
        if with_paco:
            makers["FastPACO"] = faint.kept_fast_paco
        print(f"{kind}: % of {8 * len(cubes)} companions recovered\n")
        print_table(("Method", *header), (row(*item, cubes) for item in makers.items()))

        makers = {f"without {step}": partial(whitened, without=[step]) for step in STEPS}
        makers |= {f"ncomp={n} alone": partial(whitened, ncomp=n) for n in (1, 10)}
        makers["Gaussian template"] = partial(whitened, gaussian=True)
        makers["with hot pixels"] = lambda data: whitened(with_hot_pixels(data))
        makers["with hot pixels, without clipping"] = lambda data: whitened(
            with_hot_pixels(data), without=["clipping"]
        )
        print_table(("Whitened", *header), (row(*item, cubes) for item in makers.items()))

    if with_paco:
        data = next(faint.cubes("real", SEEDS["real"]))
        _, ours = timed(lambda _: whitened(data), 5)
        _, paco = timed(lambda _: faint.fast_paco(data))
        print(f"whitened stim_detect {ours:.2f} s, FastPACO {paco:.0f} s: 1/{paco / ours:.0f}")


if __name__ == "__main__":
    main()
