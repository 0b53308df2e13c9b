"""What changes when each constant is halved or doubled: the whitened map's S/N on β Pic for those
of the noise, and the list of candidates in some hard fields for those of the search.

``python -m benchmarks.constants [noise] [search]``
"""

import inspect
import re
import sys
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from joblib import Parallel, delayed

from vip_stim import Observation, inject_companions
from vip_stim._detection import pairs, search, shape, stepwise
from vip_stim._model import coarse, covariances, emission, likelihood, noise, solution
from vip_stim.datasets import load_betapic, simulate_adi

from .cases import faint, large
from .cases.disks import with_disk
from .common import print_table
from .scores import snr, whitened

CONSTANTS = {
    covariances: ("_PRIOR", "_SMOOTHING"),
    coarse: ("_RING", "_RING_GROWTH"),
    noise: (
        *("_PRIOR_FRAMES", "_NOISIEST", "_SPECTRUM_FLOOR", "_PATCH", "_PATCH_SAMPLES"),
        *("_NARROW", "_WIDE", "_WIDE_SHARE"),
    ),
    emission: ("_ALLOWED",),
    likelihood: ("_POOLED", "_NORMALISED"),
}


def of_noise():
    real = load_betapic(planet_free=True)
    both = real, replace(real, angle_list=-real.angle_list)

    def depth():
        coarse.coarse_grid.cache_clear()
        radii, fluxes = real.fwhm * faint.SEPARATIONS, [110, 40, 15, 8]
        return np.mean([snr(partial(whitened, data), data, radii, fluxes) for data in both], axis=0)

    def change(module, name, factor):
        with mock.patch.object(module, name, factor * getattr(module, name)):
            return f"{100 * (np.mean(depth() / usual) - 1):+.0f}"

    usual = depth()
    rows = (
        (name, getattr(module, name), change(module, name, 0.5), change(module, name, 2))
        for module, names in CONSTANTS.items()
        for name in names
    )
    print_table(("Constant", "Value", "Halved, %", "Doubled, %"), rows)


def hard_fields():
    """By name: an observation's arguments, and the places of its points."""
    data = simulate_adi(20, 61, seed=3)
    facts = data.angle_list, data.fwhm, data.psf_template

    def with_points(*points, has_template=True):
        cube = data.cube
        for flux, radius, theta in points:
            arguments = data.psf_template, data.angle_list, flux, radius, theta
            cube = inject_companions(cube, *arguments, fwhm=data.fwhm).cube
        where = [30 + 30j + r * np.exp(1j * np.radians(theta)) for _, r, theta in points]
        return (cube, *facts[: 2 + has_template]), np.array(where)

    crowd, where = large.crowded_field(data, 8, np.random.default_rng(0))
    ring = with_disk((data.cube, *facts, None), "two rings at 50°", 60)[0]
    binary = (3e4, 16, 40), (900, 23, 70)
    return {
        "faint": with_points((330, 20, 10), (200, 26, 200)),
        "pair": with_points((3000, 20, 90), (1500, 24, 90)),
        "binary": with_points(*binary),
        "binary without a template": with_points(*binary, has_template=False),
        "crowd": ((crowd, *facts), where),
        "ring": ((ring, *facts), np.zeros(0)),
    }


def wrong_fields(name=None, value=None):
    """Those in which a point is lost or gained, with a constant at this value."""
    wrong, users = [], []
    if name is not None:
        usual = getattr(sys.modules[name[0]], name[1])
        ours = (module for key, module in sys.modules.items() if key.startswith("vip_stim._"))
        users = [module for module in ours if getattr(module, name[1], None) is usual]
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for module in users:
            stack.enter_context(mock.patch.object(module, name[1], value))
        for field, (arguments, where) in hard_fields().items():
            rows = Observation(*arguments).detect(verbose=False).candidates.query("not extended")
            near = np.abs((rows.x + 1j * rows.y).to_numpy()[:, None] - where) < 2
            wrong += [field] * (len(rows) != len(where) or not near.any(axis=0).all())
    return ", ".join(wrong) or "none"


def of_search():
    values = {
        (module.__name__, name): value
        for module in (solution, search, stepwise, shape, pairs)
        for name, value in vars(module).items()
        if name.isupper() and isinstance(value, float | int | tuple) and is_own(module, name)
    }

    def times(value, factor):
        return tuple(factor * v for v in value) if np.ndim(value) else type(value)(factor * value)

    trials = ((name, times(value, f)) for name, value in values.items() for f in (0.5, 2))
    wrong = iter(Parallel(-1)(delayed(wrong_fields)(*trial) for trial in trials))
    rows = ((name[1], value, next(wrong), next(wrong)) for name, value in values.items())
    print(f"As they are, wrong fields: {wrong_fields()}")
    print_table(("Constant", "Value", "Wrong fields: halved", "Doubled"), rows)


def is_own(module, name):
    text = inspect.getsource(module)
    return bool(re.search(rf"^(\w+, )*{name}(, \w+)* = ", text, re.MULTILINE))


if __name__ == "__main__":
    for part in (of_noise, of_search):
        if part.__name__[3:] in sys.argv or len(sys.argv) == 1:
            part()
