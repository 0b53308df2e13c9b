"""From fitted sources to published numbers, with the errors of the fit and of the calibrations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._detection.candidates import is_extended_at
from .measurement import MEASURED, Measurement

_STEP = 1e-3  # of a standard error, for the derivatives that carry errors through a formula


class Conversions(NamedTuple):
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
    fitted: Measurement, known: Conversions
) -> tuple[pd.DataFrame, pd.DataFrame | None, Array | None]:
    """One row a place; and for a cube with channels, the spectra and their covariances."""
    (channels, _, ny, nx), places = fitted.solution.stack.frames.shape, fitted.places
    rows, spectra, covariances = [], [], []
    # One row more, dropped below, gives even an empty table its columns and types.
    for index, (place, status) in enumerate(
        zip([*places, 0j], [*fitted.statuses, ""], strict=True)
    ):
        flux, covariance = np.full(channels, np.nan), np.zeros((channels + 2,) * 2)
        if index in fitted.estimates:
            place, flux, covariance, _ = fitted.estimates[index]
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
        is_extended = index in fitted.estimates and is_extended_at(fitted.search, place)
        rows[-1] |= {"companion": index, "candidate": index, "extended": is_extended}
        if known.janskys is not None:
            (gain, uncertainty), level, error = (
                known.janskys,
                first["flevel"],
                first["flevel_error"],
            )
            rows[-1] |= {
                "flux_jy": gain * level,
                "flux_jy_error": gain * np.hypot(error, uncertainty * level),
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
