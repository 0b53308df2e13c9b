"""Rings about the star. On them a rotation is a phase, and the noise is nearly stationary."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, interpolate, ndimage, sparse

from ..._base.geometry import Shape, field, field_radius, offsets
from ..._base.types import Array

RINGS_PER_FWHM = 3  # a telescope passes nothing finer than one cycle a FWHM


class PolarGrid:
    """Samples a third of a FWHM apart. A map on it is an array of (..., ring, harmonic)."""

    def __init__(self, shape: Shape, fwhm: float) -> None:
        self.shape, self.fwhm, self.step = shape, fwhm, fwhm / RINGS_PER_FWHM
        self.radii = np.arange(0.5, field_radius(shape) / self.step + 1) * self.step
        halves = [fft.next_fast_len(int(np.pi * r / self.step) + 3, True) for r in self.radii]
        self.counts, self.harmonics = 2 * np.array(halves), np.arange(halves[-1])
        edges = np.append(0, self.counts.cumsum())
        self.rings = [slice(*edges[j : j + 2]) for j in range(len(halves))]
        self._spline = interpolate.CubicSpline(self.radii, np.eye(len(halves)))
        self._samplers: dict[float, sparse.csr_array] = {}

    @cached_property
    def places(self) -> Array:
        """Every sample, as x + iy from the star."""
        pairs = zip(self.radii, self.counts, strict=True)
        return np.concatenate([r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in pairs])

    def across(self, radii: Array, derivative: int = 0) -> Array:
        """The weight of each ring in the value at each of `radii`."""
        weights = self._spline(radii, derivative)
        return np.where(np.abs(weights) > 1e-4, weights, 0).astype(np.float32)

    def blur(self, centres: Array, width: float) -> Array:
        """Gaussian weights of the rings about some radii, with a deviation of `width` FWHM."""
        distance = (centres[:, None] - self.radii) / (width * self.fwhm)
        return np.where(np.abs(distance) < 4, np.exp(-(distance**2) / 2), 0).astype(np.float32)

    def smoothed(self, samples: Array, width: float) -> Array:
        """(..., sample) values under a Gaussian with a deviation of `width` FWHM."""
        series = np.zeros((*samples.shape[:-1], len(self.rings), len(self.harmonics)), np.complex64)
        for j, ring in enumerate(self.rings):
            half = self.counts[j] // 2
            series[..., j, :half] = fft.rfft(samples[..., ring], norm="forward")[..., :half]
        weights = self.blur(self.radii, width)
        series = (weights / weights.sum(axis=1)[:, None] @ series.view(np.float32)).view(
            np.complex64
        )
        series *= np.exp(-((self.harmonics * width * self.fwhm / self.radii[:, None]) ** 2) / 2)
        rows = [fft.irfft(series[..., j, :], n, norm="forward") for j, n in enumerate(self.counts)]
        return np.concatenate(rows, axis=-1)

    def sampler(self, scale: float) -> sparse.csr_array:
        """From a frame's cubic spline coefficients to the samples, at `scale` times as far."""
        if scale not in self._samplers:
            (ny, nx), places = self.shape, scale * self.places
            (rows, by_row), (columns, by_column) = _taps(places.imag, ny), _taps(places.real, nx)
            weights = (by_row[:, :, None] * by_column[:, None]).ravel()
            pixels = (rows[:, :, None] * np.int32(nx) + columns[:, None]).ravel()
            starts = np.arange(0, len(pixels) + 1, 16, dtype=np.int32)
            self._samplers[scale] = sparse.csr_array(
                (weights, pixels, starts), (len(places), ny * nx)
            )
        return self._samplers[scale]

    def nearest(self, scale: float) -> tuple[Array, Array]:
        """Each sample's pixel in a flattened frame, and whether it is on the frame."""
        (ny, nx), places = self.shape, scale * self.places
        y, x = np.rint([places.imag + ny // 2, places.real + nx // 2]).astype(int)
        inside = np.abs(places) <= field_radius(self.shape) + 2 * self.step * scale
        return y.clip(0, ny - 1) * nx + x.clip(0, nx - 1), inside

    def image(self, series: Array) -> Array:
        """A map on the frame's pixels, NaN outside the field."""
        around, read = self._reader
        # Dividing by the spline's own transform makes it pass through the samples.
        series = series * (3 / (2 + np.cos(2 * np.pi * self.harmonics / around))).astype(np.float32)
        values = fft.irfft(series, around, norm="forward")
        values = ndimage.spline_filter1d(values, axis=0, mode="reflect", output=np.float32)
        image = np.full(self.shape, np.nan)
        image[field(self.shape)] = read @ values.ravel()
        return image

    @cached_property
    def _reader(self) -> tuple[int, sparse.csr_array]:
        around, count = int(self.counts[-1]), len(self.rings)
        dy, dx = offsets(self.shape)
        places = (dx + 1j * dy)[field(self.shape)]
        rows, by_row = _taps(np.abs(places) / self.step - 0.5 - count // 2, count)
        columns, by_column = _taps(np.angle(places) * around / (2 * np.pi), None)
        weights = (by_row[:, :, None] * by_column[:, None]).ravel()
        cells = (rows[:, :, None] * np.int32(around) + columns[:, None] % np.int32(around)).ravel()
        starts = np.arange(0, len(cells) + 1, 16, dtype=np.int32)
        return around, sparse.csr_array((weights, cells, starts), (len(places), count * around))


polar_grid = lru_cache(maxsize=1)(PolarGrid)


def _taps(offset: Array, size: int | None) -> tuple[Array, Array]:
    """The four cells about each offset from the middle of `size`, and their spline weights."""
    whole = np.floor(offset)
    t = (offset - whole).astype(np.float32)
    weights = [(1 - t) ** 3, (3 * t - 6) * t**2 + 4, ((3 - 3 * t) * t + 3) * t + 1, t**3]
    cells = whole.astype(np.int32)[:, None] + np.arange(-1, 3, dtype=np.int32)
    if size is not None:
        cells += size // 2
        cells = np.minimum(np.maximum(cells, -1 - cells), 2 * size - 1 - cells).clip(0, size - 1)
    return cells, np.stack(weights, axis=1) / np.float32(6)
