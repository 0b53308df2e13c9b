"""Fake companions, placed as VIP's ``cube_inject_companions`` places them."""

from typing import Any

import numpy as np
from scipy import fft

from .._adapters import images
from .._base.types import Array
from .._inputs import values


def add_companion(
    cube: Array, psf: Array, angles: Array, flux: Any, radius: float, theta: float, **options: Any
) -> None:
    """Add one companion to a (channel, time, y, x) array, in place."""
    flux = np.broadcast_to(flux, cube.shape[:2])
    if not options:
        for frames, template, levels in zip(cube, psf, flux, strict=True):
            _stamp(frames, template, levels, radius, np.deg2rad(theta - angles))
        return
    if options.get("transmission") is not None:
        options["transmission"] = values.as_floats(options["transmission"], "transmission")
    cube += images.companion(cube.shape, psf, angles, flux, radius, theta=theta, **options)


def _stamp(frames: Array, psf: Array, flux: Array, radius: float, directions: Array) -> None:
    """The shortcut: VIP's Fourier shift of the template, without a frame-sized copy each."""
    side, (ny, nx) = len(psf), frames.shape[1:]
    period = side + 3  # VIP's padding of an odd template
    spectrum, ramp = fft.fft2(psf, (period, period)), -2j * np.pi * fft.fftfreq(period)
    for frame, level, direction in zip(frames, flux, directions, strict=True):
        (dy, y), (dx, x) = np.modf(radius * np.sin(direction)), np.modf(radius * np.cos(direction))
        shifted = fft.ifft2(spectrum * np.outer(np.exp(ramp * dy), np.exp(ramp * dx))).real
        y0, x0 = ny // 2 + int(y) - side // 2, nx // 2 + int(x) - side // 2
        top, left = max(-y0, 0), max(-x0, 0)
        bottom, right = min(side, ny - y0), min(side, nx - x0)
        frame[y0 + top : y0 + bottom, x0 + left : x0 + right] += (
            level * shifted[top:bottom, left:right]
        )


def as_fluxes(fluxes: Any, name: str, shape: tuple[int, ...]) -> Array:
    """One flux, one a channel or one a frame, ready to broadcast to (channel, time)."""
    channels, frames = shape[:2]
    flux = values.finite(fluxes, name)
    table = tuple(n for n in np.shape(fluxes) if n != 1)
    if len(table) > 1 and table != (channels, frames):
        raise ValueError(f"{name} has shape {table}, not (channel, time) = {(channels, frames)}")
    # With as many channels as frames, a vector is by channel, as in VIP, and a row by frame.
    if len(flux) == frames and (frames != channels or np.shape(fluxes) == (1, frames)):
        return flux[None]
    if len(flux) not in (1, channels, channels * frames):
        wanted = f"{frames}, one a frame" + (f", or {channels}, one a channel" * (channels > 1))
        raise ValueError(f"{name} has {len(flux)} values; give 1 or {wanted}")
    return flux.reshape(min(len(flux), channels), -1)
