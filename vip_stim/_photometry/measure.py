"""A measurement as a result: its tables, its warnings, and the cube without the companions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array, value_at
from .._base.messages import AngleWarning, StimWarning, warn
from .._detection.detect import processed_frame, warn_of_strangers
from .._detection.search import Search, restored
from .._detection.shape import is_on_emission
from .._detection.stacking import psf_of, sky_of
from .._prepare import values
from .._prepare.conditions import warn_of_conditions
from .._prepare.cubes import Cube, keeping
from .._prepare.exposures import Exposures
from . import measurement
from .measurement import MEASURED, Measurement
from .result import MeasurementResult

_STEP = 1e-3  # of a standard error, for the derivatives that carry errors through a formula
_EXTENDED = 1.3  # times the PSF's width; other seeing or a little smear gives up to 1.2
_REASONS = {
    measurement.OUTSIDE: "is outside the field, in a gap or on the star",
    measurement.REPEATED: "is the same source as another row",
    measurement.UNSETTLED: "has a fit that does not settle within a FWHM of it; is it extended?",
}


class Calibrations(NamedTuple):
    """What turns a fit into a published number, and how well each is known."""

    scale: float  # the cube's units over the stack's
    is_passed: Callable[[complex], bool]  # whether the coronagraph's throughput is known there
    star: Array | None  # its flux in each channel
    plsc: float | None
    wavelengths: Array | None
    janskys: tuple[float, float] | None  # the total for a flux of 1, and its relative error
    cxy_error: float = 0.0
    plsc_error: float = 0.0
    north_error: float = 0.0
    starphot_error: Any = 0.0  # one number, or one a channel; the same in all if the star errs


def tables(
    found: Measurement, known: Calibrations
) -> tuple[pd.DataFrame, pd.DataFrame | None, Array | None]:
    """One row a place; and for a cube with channels, the spectra and their covariances."""
    (channels, _, ny, nx), places = found.solution.stack.frames.shape, found.places
    rows, spectra, covariances = [], [], []
    # One row more, dropped below, gives even an empty table its columns and types.
    for index, (place, status) in enumerate(zip([*places, 0j], [*found.statuses, ""], strict=True)):
        flux, covariance = np.full(channels, np.nan), np.zeros((channels + 2,) * 2)
        width = np.nan
        if index in found.estimates:
            place, flux, covariance, _, width = found.estimates[index]
            flux = np.where(covariance.diagonal()[:-2] * known.is_passed(place), flux, np.nan)
        # Each quantity is an array: the estimate, and then its value after a small step along
        # each independent source of error. So errors and correlations follow any formula.
        values, vectors = np.linalg.eigh(_correlation(covariance))
        roots = np.sqrt(covariance.diagonal())[:, None] * vectors * np.sqrt(values.clip(0))
        steps = _STEP * np.eye(channels + 8)[:, 1:]
        fit, (star_x, star_y, scale, north, star) = steps[:, :-5] @ roots.T, steps[:, -5:].T
        moved = place + fit[:, -2] + 1j * fit[:, -1]
        fluxes = known.scale * (flux + fit[:, :-2])
        offset = moved + known.cxy_error * (star_x + 1j * star_y)
        stars = (np.nan if known.star is None else known.star) + np.zeros(fluxes.shape)
        stars += star[:, None] * known.starphot_error

        theta = np.angle(place, deg=True) + np.angle(offset * np.conj(place), deg=True)
        position = {
            "x": offset.real + nx // 2,
            "y": offset.imag + ny // 2,
            "separation": abs(offset),
        }
        last: dict[str, float] = {}
        if known.plsc is not None:
            sky = offset * (known.plsc + known.plsc_error * scale)
            sky *= np.exp(1j * np.deg2rad(known.north_error * north))
            position["separation_arcsec"] = abs(sky)
            last = _columns({"ra_offset": -sky.real, "dec_offset": sky.imag}, status == MEASURED)
            products = _covariance(np.column_stack([-sky.real, sky.imag]))
            last["radec_corr"] = _correlation(products)[0, 1] if status == MEASURED else np.nan
        for name, angle in (
            ("theta", theta),
            ("position_angle", theta - 90 + known.north_error * north),
        ):
            position[name] = angle - 360 * (angle[0] // 360)
        live = np.isfinite(flux) | np.isnan(flux).all()
        first, magnitude = _brightness(fluxes[:, live].mean(axis=1), stars[:, live].mean(axis=1))
        position_columns = _columns(position, status == MEASURED)
        rows.append({**position_columns, **first, "status": status, **last, **magnitude})
        rows[-1] |= {"companion": index, "candidate": index, "extended": bool(width > _EXTENDED)}
        if known.janskys is not None:
            (gain, doubt), level, error = known.janskys, first["flevel"], first["flevel_error"]
            rows[-1] |= {
                "flux_jy": gain * level,
                "flux_jy_error": gain * np.hypot(error, doubt * level),
            }
        covariances.append(_covariance(fluxes))
        for channel in range(channels):
            labels: dict[str, Any] = {"companion": index, "channel": channel}
            if known.wavelengths is not None:
                labels["wavelength"] = known.wavelengths[channel]
            first, magnitude = _brightness(fluxes[:, channel], stars[:, channel])
            spectra.append(labels | first | magnitude)
    if channels == 1:
        return pd.DataFrame(rows)[:-1], None, None
    return pd.DataFrame(rows)[:-1], pd.DataFrame(spectra)[:-channels], np.array(covariances)[:-1]


def _brightness(flux: Array, star: Array) -> tuple[dict[str, float], dict[str, float]]:
    if np.isnan(star[0]):
        return _columns({"flevel": flux}), {}
    magnitude = -2.5 * np.log10(np.where(flux > 0, flux / star, np.nan))
    return _columns({"flevel": flux, "contrast": flux / star}), _columns({"delta_mag": magnitude})


def _columns(quantities: dict[str, Array], has_errors: bool = True) -> dict[str, float]:
    columns: dict[str, float] = {}
    for name, nudged in quantities.items():
        error = np.linalg.norm(nudged[1:] - nudged[0]) / _STEP if has_errors else np.nan
        columns |= {name: float(nudged[0]), f"{name}_error": float(error)}
    return columns


def _covariance(values: Array) -> Array:
    changes = (values[1:] - values[0]) / _STEP
    return changes.T @ changes


def _correlation(covariance: Array) -> Array:
    sizes = np.sqrt(covariance.diagonal())
    return covariance / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)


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
    return np.nan_to_num([processed_frame(after, n) for n in (0, count)]), np.nan_to_num(maps)
