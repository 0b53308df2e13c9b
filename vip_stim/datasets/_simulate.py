"""A coronagraphic ADI sequence from Fourier optics."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.geometry import field_radius, offsets, separations, to_xy
from .._base.types import Array
from .._inputs import limits, values
from .._inputs.psfs import as_psf
from .._inputs.regions import as_fwhm
from .._inputs.spectra import as_wavelengths
from ._dataset import ADISequence

_AIRY_FWHM = 1.029  # in λ/D
_PLSC = 0.02719
# Wavefront errors in radians rms: those that never change, and those that drift.
_STATIC_RMS = 0.25
_DRIFTING_RMS = 0.08
_CHROMATIC = 0.3  # of those: an unrelated error that comes with each factor e in wavelength


def simulate_adi(
    n_frames: int = 60,
    size: int = 101,
    *,
    rotation: float = 80.0,
    fwhm: float = 4.0,
    companions: Sequence[tuple[float, float, float]] = (),
    lifetimes: Sequence[float] = (1.0, 10.0, 100.0),
    starphot: float = 1e6,
    background: float = 10.0,
    read_noise: float = 3.0,
    wavelengths: Any = None,
    seed: Any = None,
) -> ADISequence:
    """Simulate pupil-tracking frames behind an ideal coronagraph.

    The pupil carries a static wavefront error and Gaussian errors that drift, each with a
    power-law spectrum. The static part gives every pixel a fixed field and the rest adds a
    circular Gaussian one, so its intensity follows the modified Rician law.

    Parameters
    ----------
    n_frames, size : int
        Number of frames, and their side in pixels.
    rotation : float
        Total field rotation in degrees; it is fastest mid-sequence, as at transit.
    fwhm : float
        Width of the Airy core in pixels.
    companions : sequence of (separation, theta, flevel)
        In pixels, degrees, and photons a frame in a one-FWHM aperture.
    lifetimes : sequence of float
        The 1/e time in frames of each drifting error. They share its power equally.
    starphot : float
        The unocculted star's photons a frame in a one-FWHM aperture.
    background, read_noise : float
        Sky photons a pixel, whose mean is subtracted again, and the read noise.
    wavelengths : array, optional
        Make a (channel, time, y, x) cube. Each channel sees the same pupil errors, so speckles
        move outward with wavelength, and a chromatic part, so they never quite line up. `fwhm`
        is the shortest wavelength's; the result has a `fwhm` and a template for each channel.
        Star and companions have flat spectra.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same sequence.

    Examples
    --------
    >>> simulate_adi(20, 41, companions=[(12, 90, 500)], seed=0)
    ADISequence(20 frames of 41×41, fwhm=4, 1 known companion(s))
    """
    channels = 1 if wavelengths is None else max(np.size(values.data_of(wavelengths)), 1)
    wavelengths = as_wavelengths(wavelengths, channels)
    scales = np.ones(1) if wavelengths is None else wavelengths / wavelengths.min()
    shape = (channels, values.count(n_frames, "n_frames", 2), values.count(size, "size"), size)
    limits.check_size(shape, "the simulation")
    limits.check_memory(4 * np.prod(shape, dtype=float), shape, "the simulation")
    widths = as_fwhm(as_fwhm(fwhm, (1, *shape[1:])) * scales, shape)
    starphot = values.positive(starphot, "starphot")
    times = np.array([values.positive(time, "lifetimes") for time in np.atleast_1d(lifetimes)])
    if min(values.number(background, "background"), values.number(read_noise, "read_noise")) < 0:
        raise ValueError("background and read_noise cannot be negative")
    table = _companion_table(companions, shape)
    rng = np.random.default_rng(seed)

    transit = np.arctan(np.linspace(-1, 1, n_frames))
    angles = values.number(rotation, "rotation", "deg") * transit / np.ptp(transit)
    telescopes = [_Telescope(size, width, widths.min(), widths.max()) for width in widths]
    errors, chromatic = (telescopes[0].errors(times, rng) for _ in range(2))
    cube = np.empty(shape, np.float32)
    for frames, angle, error in zip(cube.swapaxes(0, 1), angles, errors, strict=False):
        other = next(chromatic) if channels > 1 else 0
        for frame, telescope, scale in zip(frames, telescopes, scales, strict=True):
            # A path difference is a smaller phase at a longer wavelength.
            light = starphot * telescope.image((error + _CHROMATIC * np.log(scale) * other) / scale)
            for radius, theta, flux in table[["separation", "theta", "flevel"]].to_numpy():
                light += flux * telescope.image(telescope.tilt(radius, theta - angle))
            frame[...] = rng.poisson(light + background) - background
            frame += rng.normal(0, read_noise, frame.shape)
    psfs = np.array([telescope.psf for telescope in telescopes])
    if wavelengths is None:
        return ADISequence(cube[0], angles, psfs[0], float(widths[0]), _PLSC, starphot, table)
    return ADISequence(cube, angles, psfs, widths, _PLSC, starphot, table, wavelengths=wavelengths)


class _Telescope:
    """A round pupil, imaged by a matrix Fourier transform."""

    def __init__(self, size: int, fwhm: float, least_fwhm: float, most_fwhm: float) -> None:
        self.resolution = fwhm / _AIRY_FWHM  # pixels per λ/D
        # Enough samples that the image does not repeat within the frame.
        across = max(2 * int(size / (least_fwhm / _AIRY_FWHM)), 32) | 1
        self.v, self.u = (axis / across for axis in offsets((across, across)))
        self.pupil = np.hypot(self.u, self.v) <= 0.5
        pixels = offsets((size, size))[0] / self.resolution
        self.transform = np.exp(-2j * np.pi * pixels * self.u)
        self.gain = 1.0

        half = min(int(4 * most_fwhm), (size - 1) // 2)
        core = slice(size // 2 - half, size // 2 + half + 1)
        airy = self.image(np.ones(self.pupil.shape))[core, core]
        self.psf = as_psf(airy, 1, np.array([fwhm]))[0]
        self.gain = self.psf.max() / airy.max()

    def image(self, wave: Array) -> Array:
        return self.gain * np.abs(self.transform @ (self.pupil * wave) @ self.transform.T) ** 2

    def tilt(self, radius: float, theta: float) -> Array:
        slope = np.cos(np.deg2rad(theta)) * self.u + np.sin(np.deg2rad(theta)) * self.v
        return np.exp(2j * np.pi * radius / self.resolution * slope)

    def errors(self, lifetimes: Array, rng: np.random.Generator) -> Iterator[Array]:
        """The wave that passes the coronagraph in each frame, to first order in the errors."""
        across = len(self.pupil)
        cycles = np.fft.ifftshift(separations((2 * across, 2 * across))) / 2
        amplitude = (1 + (cycles / 2) ** 2) ** -0.65
        amplitude /= np.sqrt(2 * np.sum(amplitude**2))

        def screen() -> Array:
            # Phase and amplitude errors together, so the speckles have no point symmetry.
            noise = rng.standard_normal((*amplitude.shape, 2)).view(complex)[..., 0]
            return np.fft.fft2(amplitude * noise)[:across, :across]

        static = _STATIC_RMS * screen()
        drifting = np.array([screen() for _ in lifetimes])
        memory = np.exp(-1 / lifetimes)[:, None, None]
        while True:
            wave = static + _DRIFTING_RMS * drifting.sum(axis=0) / np.sqrt(len(lifetimes))
            yield wave - wave[self.pupil].mean()  # the coronagraph removes the flat part
            fresh = np.array([screen() for _ in lifetimes])
            drifting = memory * drifting + np.sqrt(1 - memory**2) * fresh


def _companion_table(companions: Any, shape: tuple[int, ...]) -> pd.DataFrame:
    rows = values.as_floats(companions, "companions")
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 3):
        raise ValueError("companions must be a list of (separation, theta, flevel)")
    radius, theta, flux = rows.reshape(-1, 3).T
    if not (
        (radius >= 0) & (radius < field_radius(shape)) & (flux >= 0) & np.isfinite(theta)
    ).all():
        raise ValueError(
            f"companions must lie within {field_radius(shape)} px and have no negative flux"
        )
    x, y = to_xy(shape, radius, theta)
    return pd.DataFrame(
        {"x": x, "y": y, "separation": radius, "theta": theta % 360, "flevel": flux}
    )
