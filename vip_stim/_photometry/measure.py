"""A measurement as a result: its tables, its warnings, and the cube without the companions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.geometry import value_at
from .._base.types import Array
from .._base.warnings import AngleWarning, StimWarning, warn
from .._detection.detect import warn_of_strangers
from .._detection.search import Search, restored
from .._detection.shape import is_on_emission
from .._detection.stacking import psf_of, sky_of
from .._prepare import values
from .._prepare.conditions import warn_of_conditions
from .._prepare.cubes import Cube, keeping
from .._prepare.exposures import Exposures
from . import measurement
from .measurement import Measurement
from .result import MeasurementResult
from .tables import Calibrations, tables

_REASONS = {
    measurement.OUTSIDE: "is outside the field, in a gap or on the star",
    measurement.REPEATED: "is the same source as another row",
    measurement.UNSETTLED: "has a fit that does not settle within a FWHM of it; is it extended?",
}


def as_errors(data: Exposures, **given: Any) -> dict[str, float]:
    """The standard errors of the calibrations."""
    units = {"cxy_error": "pix", "plsc_error": "arcsec", "north_error": "deg"}
    errors = {name: values.number(error, name, units.get(name)) for name, error in given.items()}
    for name, error in errors.items():
        if error < 0:
            raise ValueError(f"{name} cannot be negative")
        if (
            error
            and {"plsc_error": data.plsc, "starphot_error": data.starphot}.get(name, 0) is None
        ):
            raise ValueError(f"{name} needs {name.removesuffix('_error')}")
    return errors


def measurement_result(
    data: Exposures, found: Measurement, numbers: Sequence[int], errors: dict[str, float]
) -> MeasurementResult:
    companions, spectra, covariance = checked_tables(data, found, numbers, errors)
    warn_of_strangers(found.search)
    warn_of_conditions(data, max((abs(one.place) for one in found.estimates.values()), default=0))
    parameters = {**data.parameters(), **errors, **flux_scale(data)}
    cube = without_sources(data, found, as_given=True).reshape(data.given.shape_given)
    frames, maps = _images(found)
    return MeasurementResult(
        companions, cube, frames * data.scale, maps, parameters, spectra, covariance
    )


def flux_scale(data: Exposures) -> dict[str, Any]:
    """For a result's record: what janskys rest on, if there are any."""
    return {} if data.jy_per_unit is None else {"encircled_energy": psf_of(data).encircled_energy}


def janskys(data: Exposures) -> tuple[float, float] | None:
    """A source's total flux for a ``flevel`` of 1, and the relative error of that."""
    if data.jy_per_unit is None:
        return None
    share, doubt = psf_of(data).encircled_energy
    return data.jy_per_unit / share, doubt


def checked_tables(
    data: Exposures,
    found: Measurement,
    numbers: Sequence[int] = (),
    errors: Any = None,
    is_disk_fitted: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame | None, Array | None]:
    """`tables`, with a warning for each row that is in doubt."""
    known = Calibrations(
        data.scale,
        lambda place: bool(np.isfinite(data.transmission.mean(place, data.angles))),
        None if data.starphot is None else data.starphot.mean(axis=1),
        data.plsc,
        data.wavelengths,
        janskys(data),
        **(errors or {}),
    )
    companions, spectra, covariance = tables(found, known)
    if numbers:
        companions["candidate"] = numbers
    if found.search.is_reversed:
        warn(
            "the opposite-angles map has a point source that the direct map lacks: the sign of "
            "angle_list is probably reversed",
            AngleWarning,
        )
    for index, row in enumerate(companions.itertuples()):
        where = f"candidate {row.candidate}, at x={row.x:.1f}, y={row.y:.1f},"
        if row.status in _REASONS:
            reason = _REASONS[row.status]
            warn(f"{where} is neither measured nor removed: it {reason}", StimWarning)
        elif np.isnan(row.flevel):
            warn(f"{where} has no flux, since transmission is 0 or not given there", StimWarning)
        elif not is_disk_fitted and is_on_emission(found.solution, found.estimates[index].place):
            warn(
                f"{where} lies on extended emission, which adds to its flux; "
                "Observation.image_disk (vip-stim disk) fits the two together",
                StimWarning,
            )
        elif found.estimates[index].is_unlike:
            warn(
                f"{where} does not look like psf_template, so its own image was fitted, and its "
                "flux is less sure than it could be. Is the template from other seeing, or does "
                "the field turn during an exposure (give smear)?",
                StimWarning,
            )
    return companions, spectra, covariance


def without_sources(data: Exposures, found: Measurement, as_given: bool = False) -> Array:
    """A copy of the cube, centred or `as_given`, less the measured sources in each exposure."""
    sky, bins, (ny, nx) = sky_of(data), found.solution.sky.bins, data.shape[2:]
    whole, star = (data.given if as_given else data.cube).load(), 0j
    if as_given and data.cxy is not None:
        star = complex(*data.cxy) - complex(nx // 2, ny // 2)
    cube = whole if whole.shape == data.shape else whole[:, data.live]
    with keeping(cube, data.given.survey.constant if as_given else data.constant):
        for source in found.solution.sources[: len(found.estimates)]:
            flicker = source.flicker[bins] if np.ndim(source.flicker) else 1.0
            negative = source._replace(flux=-data.scale * source.flux, flicker=flicker)
            for channel, image in enumerate(sky.image_of(source)):
                sky.add(cube[channel], negative, channel, image, star)
    if cube is not whole:
        whole[:, data.live] = cube
    return whole


def less_sources(data: Exposures, found: Measurement) -> Exposures:
    cube = Cube(without_sources(data, found), None, data.given.shape_given)
    is_as_given = data.cxy is None and data.live.all()
    given = cube if is_as_given else replace(cube, data=without_sources(data, found, True))
    return replace(data, cube=cube, given=given)


def _images(found: Measurement) -> tuple[Array, Array]:
    """The processed frame and the map, each with and without the measured sources."""
    state, count = found.solution, len(found.estimates)
    after, is_gone = Search(state), np.arange(len(state.sources)) < count
    others = np.where(is_gone, value_at(state.residual, state.places), state.heights)
    maps = [restored(after.residual, state, heights) for heights in (state.heights, others)]
    return np.nan_to_num([after.frame(n) for n in (0, count)]), np.nan_to_num(maps)
