"""One channel's frames, levelled, filtered for its PSF, and sampled on rings."""

import numpy as np
from scipy import fft, ndimage

from ..._base.geometry import field, ring_medians
from ..._base.parallel import spread
from ..._base.types import Array
from ..._kernels.rotation import derotate_frames
from ..spikes import SpikeFinder, neighbours
from .polar import PolarGrid
from .stack import Box

_PRIOR_FRAMES = 60  # what a ring's median variance is worth beside a pixel's own
_BAND = 1.25  # cycles a FWHM: no telescope passes more
_LOWEST = 0.15  # below which a point source has little power, and a halo much
_SKY_BAND = 0.5  # where smooth emission is looked for
_SKY_STEP = 1 / (3 * _SKY_BAND)  # FWHM
_SKY_ALLOWED = 1.2  # times the power that noise adds up to along the sky
_FLOOR = 1e-4  # of the highest power
_CHUNK_PIXELS = 400_000


class SpatialFilter:
    """Learnt from some residual frames, which it overwrites. `samples` is (sample, time)."""

    def __init__(
        self, frames: Array, angles: Array, psf: Array, fwhm: float, grid: PolarGrid, scale: float
    ) -> None:
        self._psf, self._fwhm, self._grid, self._scale = psf, fwhm, grid, scale
        count, ny, nx = frames.shape
        step = max(_CHUNK_PIXELS // (ny * nx), 1)
        parts = [slice(start, start + step) for start in range(0, count, step)]
        missing = _bridge(frames)
        pixels, inside = grid.nearest(scale)
        self.known = inside[:, None]  # (sample, time), or one column for all frames
        usable: Array = np.ones((ny, nx), bool)
        if missing is not None:
            self.known = self.known & ~missing.reshape(count, -1).T[pixels]
            usable = missing.sum(axis=0) < count
        self.weights, self.frame_weights = _level(frames, missing, usable, psf, parts)

        size, (fy, fx) = self._frequencies((ny, nx))
        series = np.empty((count, len(fy), len(fx)), np.float32)

        def forward(part: slice) -> Array:
            series[part] = _transform(frames[part] * self.weights, size, series.shape[1:])
            return np.einsum("tyx,tyx->yx", series[part], series[part])

        power = sum(spread(forward, parts)) / count
        self._bin = max(fy[1], fx[1])
        spectrum = self._profile(power, fy, fx)
        # Resampled frames have frequencies with no noise, where only the template's would pass.
        floor = _FLOOR * spectrum.max() + 1e-30
        sky, opposite = self._smooth_skies(series, angles, size)
        excess = self._sky_excess(sky, spectrum + floor)
        self._spectrum = spectrum * excess + floor
        # A halo that outweighs the noise at every frequency shows only against the opposite angles.
        unlike = np.sum(sky**2) / (np.sum(opposite**2) or np.inf)
        self.sky_excess = float(max(np.sqrt(excess.max()), unlike))
        gain, sampler = self._gain(fy, fx), grid.sampler(scale)
        self.samples = np.empty((sampler.shape[0], count), np.float32)

        def backward(part: slice) -> None:
            filtered = _restore(series[part] * gain, size, (ny, nx))
            self.samples[:, part] = sampler @ filtered.reshape(len(filtered), -1).T

        spread(backward, parts)
        self.peak = float(np.sum(gain * self._template(fy, fx)) / np.prod(size))

    def respond(self, tracks: Array, box: Box, samples: slice) -> Array:
        """The (..., sample, time) values of (..., time, y, x) images that are 0 outside `box`."""
        size, (fy, fx) = self._frequencies(tracks.shape[-2:])
        series = _transform(tracks * self.weights[box], size, (len(fy), len(fx)))
        filtered = _restore(series * self._gain(fy, fx), size, tracks.shape[-2:])
        pixels = np.arange(self.weights.size).reshape(self.weights.shape)[box].ravel()
        found = (
            self._grid.sampler(self._scale)[samples][:, pixels]
            @ filtered.reshape(-1, len(pixels)).T
        )
        return np.moveaxis(found.reshape(-1, *tracks.shape[:-2]), 0, -2)

    def _frequencies(self, shape: tuple[int, ...]) -> tuple[list[int], list[Array]]:
        """The padded size, and the frequencies that matter along each axis, in cycles a pixel."""
        size = [fft.next_fast_len(n, True) for n in shape]
        return size, [
            np.arange(min(n, int(2 * n * _BAND / self._fwhm) + 1)) / (2 * n) for n in size
        ]

    def _profile(self, power: Array, fy: Array, fx: Array) -> Array:
        rings = np.rint(np.hypot(fy[:, None], fx) / self._bin).astype(int).ravel()
        total, count = (
            ndimage.gaussian_filter1d(np.bincount(rings, w), 1.0)
            for w in (power.ravel(), np.ones(power.size))
        )
        return total / count

    def _template(self, fy: Array, fx: Array) -> Array:
        pixels = 2 * np.pi * (np.arange(len(self._psf)) - len(self._psf) // 2)
        return np.cos(fy[:, None] * pixels) @ self._psf @ np.cos(pixels[:, None] * fx)

    def _gain(self, fy: Array, fx: Array) -> Array:
        frequency = np.hypot(fy[:, None], fx)
        noise = np.interp(frequency / self._bin, np.arange(len(self._spectrum)), self._spectrum)
        spline = np.outer(2 + np.cos(2 * np.pi * fy), 2 + np.cos(2 * np.pi * fx)) / 9
        gain = self._template(fy, fx) / (noise * spline) * (frequency * self._fwhm < _BAND)
        gain *= -np.expm1(-((frequency * self._fwhm / _LOWEST) ** 4))
        return (gain * self._spectrum.min()).astype(np.float32)

    def _smooth_skies(self, series: Array, angles: Array, size: list[int]) -> list[Array]:
        """The frames' low frequencies on a coarse grid, added under each sign of the angles."""
        step, waves = _SKY_STEP * self._fwhm, []
        half = min(self.weights.shape) // 2 // step
        for n, padded, kept in zip(self.weights.shape, size, series.shape[1:], strict=True):
            modes = np.arange(min(int(2 * padded * _SKY_BAND / self._fwhm) + 1, kept))
            pixels = n // 2 + 0.5 + step * np.arange(-half, half + 1)
            waves.append(np.cos(np.pi * pixels[:, None] * modes / padded).astype(np.float32))
            waves[-1][:, 0] *= np.sqrt(0.5)
        coarse = waves[0] @ series[:, : waves[0].shape[1], : waves[1].shape[1]] @ waves[1].T
        turned = derotate_frames(coarse, angles, (1, -1))
        return [frames.sum(axis=0) * field(coarse.shape) for frames in turned]

    def _sky_excess(self, sky: Array, spectrum: Array) -> Array:
        """How much to distrust each low frequency for emission that turns with the sky.

        A wind-driven halo or a disk is faint in one frame, but adds up as a planet does.
        """
        frequency = np.arange(len(sky)) / (2 * len(sky) * _SKY_STEP * self._fwhm)
        found = self._profile(fft.dctn(sky) ** 2, frequency, frequency)
        last = max(min(int(0.9 * _SKY_BAND / self._fwhm / self._bin), len(found), len(spectrum)), 1)
        ratio, excess = found[:last] / spectrum[:last], np.ones(len(spectrum))
        usual = np.median(ratio[last // 2 :])
        if usual > 0:
            excess[:last] = np.maximum(ratio / (_SKY_ALLOWED * usual), 1) ** 2
        return excess


def _transform(frames: Array, size: list[int], kept: tuple[int, ...]) -> Array:
    """The cosine transform, which unlike Fourier's puts no step at the frame's edge."""
    padding = [(0, padded - n) for padded, n in zip(size, frames.shape[-2:], strict=True)]
    frames = np.pad(frames, [(0, 0)] * (frames.ndim - 2) + padding, "symmetric")
    rows = fft.dct(frames, axis=-2, norm="ortho", overwrite_x=True)[..., : kept[0], :]
    return fft.dct(rows, norm="ortho", overwrite_x=True)[..., : kept[1]]


def _restore(series: Array, size: list[int], shape: tuple[int, ...]) -> Array:
    rows = fft.idct(series, n=size[1], norm="ortho")[..., : shape[1]]
    return fft.idct(rows, n=size[0], axis=-2, norm="ortho")[..., : shape[0], :]


def _bridge(frames: Array) -> Array | None:
    """Fill lone gaps from their neighbours and the others with 0. Returns those others."""
    if not np.isnan(frames.sum()):
        return None
    missing = np.isnan(frames)
    around = missing.astype(np.uint8)
    around[:, 1:-1] += around[:, 2:] + around[:, :-2]
    around[..., 1:-1] += around[..., 2:] + around[..., :-2]
    lone = np.flatnonzero(missing & (around <= 3))
    values = neighbours(frames, lone)
    count = np.maximum(np.isfinite(values).sum(axis=1), 1)
    fill = np.where(
        count == 8,
        values[:, :4].sum(1) / 2 - values[:, 4:].sum(1) / 4,
        np.nansum(values, 1) / count,
    )
    frames[missing] = 0
    frames.ravel()[lone], missing.ravel()[lone] = fill, False
    return missing if missing.any() else None


def _level(
    frames: Array, missing: Array | None, usable: Array, psf: Array, parts: list[slice]
) -> tuple[Array, Array]:
    """Scale the frames alike and mend their spikes, in place. Returns the weight that each pixel
    still needs, and the one that each frame was given."""
    count, stride = len(frames), max(frames[0].size // 2000, 1) | 1
    sample = np.abs(frames.reshape(count, -1)[:, ::stride])
    typical = np.median(sample, axis=0)
    relative = np.minimum(sample[:, typical > 0] / typical[typical > 0], 100)
    noise = np.sort(relative, axis=1)[:, : -(-9 * relative.shape[1] // 10)].sum(axis=1)
    frame_weights = np.divide(
        np.median(noise),
        np.maximum(noise, np.median(noise)),
        out=np.ones(count, np.float32),
        where=noise > 0,
    )
    frames *= frame_weights[:, None, None]
    finder = SpikeFinder(frames[:: -(-count // 8)], usable, psf)

    def mend(part: slice) -> Array:
        spikes, values = finder.find(frames[part])
        frames[part].ravel()[spikes] = values
        return np.einsum("tyx,tyx->yx", frames[part], frames[part])

    squares = sum(spread(mend, parts))
    seen = count - (0 if missing is None else missing.sum(axis=0))
    usual = ring_medians(squares / np.maximum(seen, 1), usable)
    variance = (squares + _PRIOR_FRAMES * usual) / (seen + _PRIOR_FRAMES)
    weights = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    return weights.astype(np.float32), frame_weights
