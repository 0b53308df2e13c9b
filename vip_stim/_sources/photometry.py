"""A measurement as tables, in the user's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Array
from .._inputs.psfs import aperture_flux
from .measurement import MEASURED, Measurement


def tables(
    found: Measurement,
    places: Sequence[complex],
    scale: float,
    star: Array | None,
    transmission: Array | None,
    plsc: float | None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """One row a place, and one a place and channel. `star` is its flux in each channel."""
    stack = found.whitening.stack
    setting, (channels, _, ny, nx) = stack.setting, stack.frames.shape
    stars = np.broadcast_to(np.nan if star is None else star, channels)
    rows, spectra = [], []
    # One row more, dropped below, gives even an empty table its columns and types.
    for index, (place, status) in enumerate(zip([*places, 0j], [*found.statuses, ""], strict=True)):
        # The estimate comes first, and then draws about it, so that errors follow any formula.
        path, flux = np.full(2, place), np.full((2, channels), np.nan)
        if index in found.sources:
            source, draws = found.sources[index], found.errors[index]
            draws = np.vstack([np.zeros(channels + 2), draws[~np.isnan(draws).any(axis=1)]])
            path = source.place + draws[:, -2] + 1j * draws[:, -1]
            flux = np.where(
                draws[:, :-2].any(axis=0), scale * (source.flux + draws[:, :-2]), np.nan
            )
            if source.psf is not None:  # the template was wrong, and the flux may be by as much
                doubt = np.array(list(map(aperture_flux, source.psf, setting.widths))) - 1
                flux[1:] += np.outer((-1) ** np.arange(len(flux) - 1), doubt * flux[0])
            flux /= _throughput(transmission, np.abs(path))[:, None]
        theta = np.angle(path[0], deg=True) + np.angle(path * path[0].conjugate(), deg=True)
        position = {"x": path.real + nx // 2, "y": path.imag + ny // 2, "separation": np.abs(path)}
        if plsc is not None:
            position["separation_arcsec"] = np.abs(path) * plsc
        for name, angle in (("theta", theta), ("position_angle", theta - 90)):
            position[name] = angle - 360 * (angle[0] // 360)
        live = np.isfinite(flux[0]) | np.isnan(flux[0]).all()
        brightness = _brightness(flux[:, live].mean(axis=1), stars[live].mean())
        rows.append({**_columns(position, status == MEASURED), **brightness, "status": status})
        for channel in range(channels):
            labels: dict[str, Any] = {"companion": index, "channel": channel}
            if setting.wavelengths is not None:
                labels["wavelength"] = setting.wavelengths[channel]
            spectra.append(labels | _brightness(flux[:, channel], stars[channel]))
    companions, by_channel = pd.DataFrame(rows)[:-1], pd.DataFrame(spectra)[:-channels]
    return companions, by_channel if channels > 1 else None


def _brightness(flux: Array, star: float) -> dict[str, float]:
    return _columns({"flevel": flux} | ({} if np.isnan(star) else {"contrast": flux / star}))


def _columns(quantities: dict[str, Array], has_errors: bool = True) -> dict[str, float]:
    columns: dict[str, float] = {}
    for name, draws in quantities.items():
        error = np.sqrt(np.mean((draws[1:] - draws[0]) ** 2)) if has_errors else np.nan
        columns |= {name: float(draws[0]), f"{name}_error": float(error)}
    return columns


def _throughput(transmission: Array | None, separations: Array) -> Array:
    if transmission is None:
        return np.ones(len(separations))
    shares = np.interp(separations, *transmission)
    is_known = transmission[0, 0] <= separations[0] <= transmission[0, -1] and shares[0] > 0
    return np.maximum(shares, shares[0] / 10) if is_known else np.full(len(shares), np.nan)
