"""Fake companions, placed as VIP's ``cube_inject_companions`` places them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from .._geometry import field_radius, to_xy
from .._inputs import limits, values
from .._inputs.angles import as_angles
from .._inputs.cubes import as_cube
from .._inputs.psfs import as_psf
from .._inputs.regions import as_fwhm
from .._types import Array
from . import vip
from .derotation import FAST

_VIP_OPTIONS = ("imlib", "interpolation", "transmission", "radial_gradient")


class Injection(NamedTuple):
    """A cube with companions, and a table of where they lie after derotation."""

    cube: Array
    positions: pd.DataFrame


def inject_companions(
    cube: Any,
    psf_template: Any,
    angle_list: Any,
    flevel: Any,
    rad_dists: Any,
    theta: Any = 0,
    *,
    n_branches: int = 1,
    fwhm: Any = None,
    **options: Any,
) -> Injection:
    """Add companions that turn with the field to a copy of the cube.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        The observed frames.
    psf_template : array
        The off-axis PSF at any scale: one image, or one a channel.
    angle_list : array
        One angle a frame, in degrees.
    flevel : float or array
        Flux in a one-FWHM aperture; a negative flux removes a source. As in VIP, an array
        gives one flux a frame or, for a 4-D cube, one a channel or a (channel, time) table.
    rad_dists, theta : float or array
        Separations in pixels, and angles in degrees from +x toward +y. Arrays are paired.
    n_branches : int
        Repeat each companion at this many evenly spaced angles.
    fwhm : float, optional
        Diameter of the aperture that `flevel` refers to; by default fitted to the PSF. Without
        it, a template within 10% of normalised is taken as already so.
    **options
        VIP's ``imlib``, ``interpolation``, ``transmission`` and ``radial_gradient``.

    Returns
    -------
    Injection
        ``.cube``, and ``.positions``, a table of ``x``, ``y``, ``separation`` and ``theta``.

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(n_frames=20, size=41, seed=0)
    >>> injection = inject_companions(data.cube, data.psf_template, data.angle_list, 500, 12, 90)
    >>> injection.positions
          x     y  separation  theta
    0  20.0  32.0        12.0   90.0
    """
    values.refuse_unknown(options, _VIP_OPTIONS, "inject_companions")
    if options.get("imlib") == FAST:
        del options["imlib"]
    frames = as_cube(cube, least=1)
    angles = as_angles(angle_list, frames.shape[1])
    psf = as_psf(
        psf_template, frames.shape[0], None if fwhm is None else as_fwhm(fwhm, frames.shape)
    )
    flux = as_fluxes(flevel, "flevel", frames.shape)
    radii, thetas = (
        values.finite(rad_dists, "rad_dists", "pix"),
        values.finite(theta, "theta", "deg"),
    )
    if len(radii) != len(thetas) and 1 not in (len(radii), len(thetas)):
        raise ValueError(f"rad_dists has {len(radii)} values but theta has {len(thetas)}")
    if radii.min() < 0 or radii.max() >= field_radius(frames.shape):
        raise ValueError(
            f"rad_dists {radii.tolist()} must lie inside the field, whose radius is "
            f"{field_radius(frames.shape)} px"
        )
    branches = np.linspace(0, 360, values.count(n_branches, "n_branches"), endpoint=False)
    radii, thetas = (a.ravel() for a in np.broadcast_arrays(radii, thetas + branches[:, None]))
    limits.check_memory(8 * frames.data.size, frames.shape, "the injected cube")

    result = frames.load(frames.float_type)
    for radius, angle in zip(radii, thetas, strict=True):
        add_companion(result, psf, angles, flux, radius, angle, **options)
    x, y = to_xy(frames.shape, radii, thetas)
    table = pd.DataFrame({"x": x, "y": y, "separation": radii, "theta": thetas % 360})
    return Injection(result.reshape(frames.shape_given), table)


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
    # VIP checks a 4-D flux table against the number of channels alone, as this one needs.
    cube += vip.load("fm").cube_inject_companions(
        np.zeros(cube.shape), psf, angles, flux, radius, theta=theta, **options
    )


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
    if len(flux) not in (1, channels, channels * frames):
        wanted = f"{frames}, one a frame" if channels == 1 else f"{channels}, one a channel"
        raise ValueError(f"{name} has {len(flux)} values; give 1 or {wanted}")
    return flux.reshape(min(len(flux), channels), -1)
