"""Frames without a disk's light."""

from dataclasses import replace

import numpy as np

from .._base.geometry import Array, middle_pixel
from .._frames.exposures import Exposures
from .._frames.stacking import sky_of
from .._model.sky import Sky
from .._prepare.centring import recentred
from .._prepare.cubes import Cube, keeping

_BLOCK = 32  # exposures whose light is made at once


def less_disk(data: Exposures, model: Array, spectrum: Array) -> Exposures:
    """Without the light of a `model` on the polar grid's sky, in the cube's units."""
    sky, cube, rows, back = sky_of(data), data.cube.load(), np.flatnonzero(data.live), -data.offsets
    given = None if data.is_as_given else data.given.load()
    with keeping(cube, data.constant):
        for start in range(0, len(rows), _BLOCK):
            part = slice(start, start + _BLOCK)
            light = _some_exposures(sky, part).forward(model / data.scale, spectrum)
            cube[:, part] -= data.scale * light.astype(cube.dtype)
            if given is None:
                continue
            moved = np.nan_to_num(
                recentred(Cube(light), middle_pixel(light.shape) + back[:, part]).load()
            )
            given[:, rows[part]] -= data.scale * moved * ~data.given.statistics.constant[:, None]
    less = Cube(cube, None, data.given.shape_given)
    return data.with_cube(less, less if given is None else replace(less, data=given))


def _some_exposures(sky: Sky, part: slice) -> Sky:
    shape, angles = (len(sky.psf.widths), len(sky.bins)), sky.exposure_angles[part]
    light, smear = np.broadcast_to(sky.light, shape), np.broadcast_to(sky.smear, shape[1])
    bins = np.arange(len(angles))
    return replace(sky, exposure_angles=angles, bins=bins, light=light[:, part], smear=smear[part])
