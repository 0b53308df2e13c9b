"""Frames without a disk's light, and the detection limits where it was."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._base.geometry import Array, middle_pixel, value_at
from .._base.messages import collecting, progress
from .._contrast.circles import Circle, Limit
from .._contrast.experiment import Experiment
from .._detection.detect import point_sources
from .._detection.stepwise import find_sources
from .._frames.exposures import Exposures, RemovedDisk
from .._frames.stacking import sky_of
from .._model.sky import Sky
from .._prepare.centring import recentred
from .._prepare.cubes import Cube, keeping, spread_over
from .imaging import image_disk
from .result import DiskResult, disk_result

_BLOCK = 32  # exposures whose light is made at once
_PLACES = 6  # on a circle's emission, at all of which a companion must be found
_STEP, _MOST_STEPS = 1.4, 16  # by which its flux rises until it is


def without_disk(data: Exposures, disk: DiskResult) -> Exposures:
    spectrum, strength = np.array(disk.parameters["spectrum"]), disk.parameters["strength"]
    removed = RemovedDisk(disk.model, spectrum, disk.emission, disk.fap, strength)
    if (before := data.removed_disk) is not None:
        removed = removed._replace(
            model=before.model + disk.model, emission=before.emission | disk.emission
        )
    return replace(_less_light(data, disk.model, spectrum), removed_disk=removed)


def limit_on_disk(data: Exposures, fap: float | None, circle: Circle, limit: Limit) -> Limit:
    """A circle's limit, raised until companions on its emission survive the disk's removal.

    Each is injected with the disk put back, and then all of the user's steps are repeated.
    """
    removed = data.removed_disk
    assert removed is not None
    where = circle.radius * np.exp(1j * np.deg2rad(circle.azimuths))
    where = where[value_at(removed.emission * 1.0, where) > 0.5]
    if not len(where) or not limit.level > 0:
        return limit
    whole = Experiment(_less_light(data, -removed.model, removed.spectrum), None)

    def is_found(place: complex, level: float) -> bool:
        frames = whole.injected([(abs(place), float(np.angle(place, deg=True)), level)])
        with collecting():
            search, settings = find_sources(frames), (removed.fap, removed.strength)
            disk = disk_result(search, image_disk(search, *settings), *settings)
            rows = point_sources(find_sources(without_disk(frames, disk)), fap)
        found = (rows["x"] + 1j * rows["y"]).to_numpy() - middle_pixel(data.shape)
        return bool((np.abs(found - place) < data.fwhm / 2).any())

    light = value_at(ndimage.gaussian_filter(removed.model, data.fwhm / 2), where)
    chosen = np.union1d(spread_over(len(where), _PLACES - 1), light.argmax())
    level, steps = limit.level, 0
    for place in progress(where[chosen[np.argsort(-light[chosen])]], len(chosen), "on the disk"):
        while not is_found(place, level):
            if (steps := steps + 1) > _MOST_STEPS:
                return Limit(trials=steps)
            level *= _STEP
    # The first places were found at a lower level, and so few do not bound it from above.
    low = level / _STEP if steps else limit.low
    return Limit(level, low, np.inf, np.nan, limit.trials + steps + len(chosen))


def _less_light(data: Exposures, model: Array, spectrum: Array) -> Exposures:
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
