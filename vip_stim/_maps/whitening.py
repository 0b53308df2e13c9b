"""Residuals filtered in space and time so that a faint point source stands out most.

No step before `levelled` knows the sign of the angles, so noise behaves alike in the direct
and the opposite map.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft, linalg

from .._base.geometry import centred, field_radius, radial_mean, separations
from .._base.types import Array
from .._inputs.cubes import Cube

_CLIP = 3.0  # standard deviations
_RING_SPACING = 2.0  # FWHM between the rings that each have a covariance over time
_SHRINKAGE = 0.3  # share of that covariance replaced by its diagonal
_GROUP = 100  # a ring has too few independent pixels for a covariance of more frames
_LEVEL_WIDTH = 1.5  # FWHM
_LEVEL_CLIP = 2.5


def whitened(cubes: Iterable[Array], angles: Array, psf: Array, fwhm: Array) -> Array:
    """Whiten (channel, time, y, x) residuals, overwriting them, and add them up."""
    total = None
    for cube in cubes:
        if total is None:
            total = np.zeros(cube.shape, np.float32)
        for channel, out in enumerate(total):
            merged = len(total) != len(psf)  # by mSDI
            template = psf.mean(axis=0) if merged else psf[channel]
            _add_whitened(
                cube[channel], out, angles, template, fwhm.mean() if merged else fwhm[channel]
            )
        del cube  # before the next is made
    assert total is not None
    return total


def _add_whitened(frames: Array, out: Array, angles: Array, psf: Array, fwhm: float) -> None:
    survey = Cube(frames[None]).survey
    frames /= survey.scale
    missing = np.isnan(frames)
    missing |= survey.constant
    live = np.flatnonzero(~missing.all(axis=(1, 2)))
    if live.size:
        standardise(frames, missing)
        match_psf(frames, psf, fwhm)
        standardise(frames, missing)
        # Each group spans the whole rotation, whatever order the frames came in.
        order, groups = live[np.argsort(angles[live], kind="stable")], -(-len(live) // _GROUP)
        for group in (order[start::groups] for start in range(groups)):
            out[group] += decorrelated(frames[group], fwhm)
    out[missing] = np.nan


def standardise(frames: Array, missing: Array) -> None:
    """Give each pixel zero mean and unit variance over time; clip outliers and zero the gaps."""
    count = np.maximum(len(frames) - missing.sum(axis=0), 1)
    frames[missing] = 0
    frames -= (frames.sum(axis=0, dtype=float) / count).astype(frames.dtype)
    frames[missing] = 0
    std = np.sqrt(np.einsum("tyx,tyx->yx", frames, frames) / count)
    frames /= np.where(std > 0, std, 1).astype(frames.dtype)
    np.clip(frames, -_CLIP, _CLIP, out=frames)


def match_psf(frames: Array, psf: Array, fwhm: float) -> None:
    """Filter each frame by the PSF's transform over the frames' radial power spectrum."""
    ny, nx = frames.shape[1:]
    period = fft.next_fast_len(max(ny, nx) + int(4 * fwhm), real=True)
    size, parts = (period, period), list(Cube(frames[None]).chunks())
    power = sum((np.abs(fft.rfft2(frames[part], size)) ** 2).sum(axis=0) for part in parts)
    rings = np.rint(period * np.hypot(fft.fftfreq(period)[:, None], fft.rfftfreq(period)))
    rings = rings.astype(int)
    spectrum = np.bincount(rings.ravel(), np.ravel(power)) / np.bincount(rings.ravel())
    # Resampled frames have frequencies with no noise, where only the template's would pass.
    spectrum = spectrum / spectrum.max() + 1e-4

    template = np.pad(psf, period // 2)
    template = fft.ifftshift(template[centred(template.shape, size)])
    gain = (fft.rfft2(template).conj() / spectrum[rings]).astype(np.complex64)
    for part in parts:
        frames[part] = fft.irfft2(fft.rfft2(frames[part], size) * gain, size)[:, :ny, :nx]


def decorrelated(frames: Array, fwhm: float) -> Array:
    """Multiply each pixel's time series by the inverse of its ring's covariance between frames.

    That weights down bad frames, and whatever lasts longer than a companion's passage.
    """
    series = frames.reshape(len(frames), -1)
    result = np.zeros_like(series)
    last = max(int(field_radius(frames.shape) / (_RING_SPACING * fwhm)), 1)
    position = np.minimum(separations(frames.shape).ravel() / (_RING_SPACING * fwhm), last)
    for ring in range(last + 1):
        # Neighbouring rings overlap and share each pixel, which leaves no seams.
        share = (1 - np.abs(position - ring)).astype(series.dtype)
        pixels = np.flatnonzero((share > 0) & series.any(axis=0))
        if not pixels.size:
            continue
        samples = series[:, pixels]
        weighted = samples * share[pixels]
        covariance = (weighted @ samples.T / share[pixels].sum()).astype(float)
        variance = np.diag(covariance)
        floored = np.maximum(variance, 0.01 * variance.mean())  # a frame that misses this ring
        inverse = linalg.inv((1 - _SHRINKAGE) * covariance + _SHRINKAGE * np.diag(floored))
        inverse /= np.sqrt(np.trace(inverse @ covariance @ inverse) / len(frames))
        result[:, pixels] += inverse.astype(series.dtype) @ weighted
    return result.reshape(frames.shape)


def levelled(direct: Array, opposite: Array, fwhm: float) -> list[Array]:
    """Divide both maps by their noise at each separation: the lower of their two RMS.

    A companion raises only one of the two. And one divisor keeps the maps alike: the opposite
    map over its own RMS would have the shorter tail, and give too low a threshold.
    """
    variance = np.fmin(_clipped_variance(direct, fwhm), _clipped_variance(opposite, fwhm))
    noise = np.sqrt(np.where(variance > 0, variance, np.nan))
    return [direct / noise, opposite / noise]


def _clipped_variance(image: Array, fwhm: float) -> Array:
    known, squares = np.isfinite(image), image**2
    variance = radial_mean(squares, known, _LEVEL_WIDTH * fwhm)
    for _ in range(3):
        clipped = np.minimum(squares, _LEVEL_CLIP**2 * variance)
        variance = radial_mean(clipped, known, _LEVEL_WIDTH * fwhm)
    return variance
