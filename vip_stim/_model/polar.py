"""Rings about the star, on which a rotation is a phase: the fast way to add along the sky."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from .._base.geometry import Array, Shape, field, places
from .._base.parallel import for_each

_SAMPLES_PER_FWHM = 3  # a telescope passes nothing finer than one cycle a FWHM
_TOGETHER = 4  # frames that share one pass through a sparse matrix


class PolarGrid:
    """Rings out to the corners of a frame of this `shape`, and a square `sky` that holds them."""

    def __init__(self, shape: Shape, fwhm: float) -> None:
        self.shape, self.step = shape, fwhm / _SAMPLES_PER_FWHM
        self.sky = (2 * int(np.hypot(shape[0], shape[1]) / 2) + 1,) * 2
        self.radii = np.arange(0.5, self.sky[0] / 2 / self.step + 1) * self.step
        halves = [fft.next_fast_len(int(np.pi * r / self.step) + 3, True) for r in self.radii]
        self.counts, self.orders = 2 * np.array(halves), np.arange(halves[-1])
        self._around = 4 * fft.next_fast_len(halves[-1] // 2 + 1, True)  # samples of a summed ring

    def harmonics(self, splines: Array) -> list[Array]:
        """Each ring's (harmonic, frame) Fourier series, from frames' cubic spline coefficients."""
        return self.streamed(splines.__getitem__, len(splines))

    def streamed(self, read: Callable[[slice], Array], count: int) -> list[Array]:
        """`harmonics` of so many frames, which are `read` a few at a time."""
        sampler, ends = self._sampler, self.counts.cumsum()[:-1]
        found = [np.empty((samples // 2, count), np.complex64) for samples in self.counts]

        def fill(part: slice) -> None:
            samples = sampler @ read(part).reshape(-1, sampler.shape[1]).T
            for ring, out in zip(np.split(samples, ends), found, strict=True):
                out[:, part] = fft.rfft(ring, axis=0, norm="forward")[:-1]

        step = max(_TOGETHER, 2**19 // sampler.shape[1])
        for_each(fill, [slice(start, min(start + step, count)) for start in range(0, count, step)])
        return found

    def phases(self, angles: Array) -> Array:
        """exp(−imθ), as (harmonic, frame): what derotates frames with these angles in degrees."""
        return np.exp(-1j * self.orders[:, None] * np.deg2rad(angles)).astype(np.complex64)

    def added(self, harmonics: list[Array], phases: Array) -> Array:
        """The frames' sum on the sky, each turned by its `phases`."""
        series = np.zeros((len(self.radii), len(self.orders)), np.complex64)
        for row, ring in zip(series, harmonics, strict=True):
            row[: len(ring)] = np.einsum("kt,kt->k", ring, phases[: len(ring)])
        series *= self._unblurring
        values = fft.irfft(series, self._around, norm="forward")
        values = ndimage.spline_filter1d(values, axis=0, mode="reflect", output=np.float32)
        turns = np.stack([np.roll(values, -k * self._around // 4, axis=1) for k in range(4)], -1)
        image = np.zeros(self.sky, np.float32)
        image.ravel()[self._quadrants] = found = self._reader @ turns.reshape(-1, 4)
        image.ravel()[image.size // 2] = found[self._quadrants == image.size // 2].mean()
        return image

    def spread(self, image: Array, phases: Array) -> Array:
        """The adjoint of `harmonics` followed by `added`: a sky image, as each frame has it."""
        image = image.astype(np.float32)
        image[self.sky[0] // 2, self.sky[1] // 2] /= 4  # which all quadrants hold
        turns = (self._reader.T @ image.ravel()[self._quadrants]).reshape(len(self.radii), -1, 4)
        values = sum(np.roll(turns[..., k], k * self._around // 4, axis=1) for k in range(4))
        values = ndimage.spline_filter1d(values, axis=0, mode="reflect", output=np.float32)
        series = fft.rfft(values)[:, : len(self.orders)] * self._unblurring
        samples = [
            fft.irfft(row[: count // 2, None] * phases[: count // 2].conj(), count, axis=0)
            for row, count in zip(series, self.counts, strict=True)
        ]
        return (self._sampler.T @ np.concatenate(samples)).T.reshape(-1, *self.shape)

    @cached_property
    def _unblurring(self) -> Array:
        """Dividing by the spline's own transform makes it pass through the samples."""
        return (3 / (2 + np.cos(2 * np.pi * self.orders / self._around))).astype(np.float32)

    @cached_property
    def _sampler(self) -> sparse.csr_array:
        pairs, (ny, nx) = zip(self.radii, self.counts, strict=True), self.shape
        where = np.concatenate([r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in pairs])
        y, x = where.imag + ny // 2, where.real + nx // 2
        inside = (np.abs(y - (ny - 1) / 2) <= ny / 2) & (np.abs(x - (nx - 1) / 2) <= nx / 2)
        return _interpolator(y, x, self.shape, inside, wraps=False)

    @cached_property
    def _quadrants(self) -> Array:
        """(pixel, turn): the flat indices of a quarter of the sky, and of its quarter turns."""
        where, cells = places(self.sky), np.arange(self.sky[0] ** 2).reshape(self.sky)
        first = field(self.sky) & (((where.real > 0) & (where.imag >= 0)) | (where == 0))
        return np.stack([np.rot90(cells, turn)[first] for turn in range(4)], axis=1)

    @cached_property
    def _reader(self) -> sparse.csr_array:
        where, around = places(self.sky).ravel()[self._quadrants[:, 0]], self._around
        ring, turn = np.abs(where) / self.step - 0.5, np.angle(where) * around / (2 * np.pi)
        return _interpolator(ring, turn, (len(self.radii), around), np.isfinite(ring), wraps=True)


polar_grid = lru_cache(maxsize=1)(PolarGrid)


def _interpolator(y: Array, x: Array, shape: Shape, kept: Array, wraps: bool) -> sparse.csr_array:
    """From a grid's cubic spline coefficients to its values at (y, x); 0 where not `kept`."""
    (rows, by_row), (columns, by_column) = _taps(y[kept]), _taps(x[kept])
    rows = rows.clip(0, shape[0] - 1)
    columns = columns % shape[1] if wraps else columns.clip(0, shape[1] - 1)
    weights = (by_row[:, :, None] * by_column[:, None]).ravel()
    cells = (rows[:, :, None] * np.int32(shape[1]) + columns[:, None]).ravel()
    starts = np.append(0, 16 * kept.cumsum()).astype(np.int32)
    return sparse.csr_array((weights, cells, starts), (len(y), shape[0] * shape[1]))


def _taps(position: Array) -> tuple[Array, Array]:
    """The four cells about each position, and the cubic B-spline's weights on them."""
    whole = np.floor(position)
    t = (position - whole).astype(np.float32)
    weights = [(1 - t) ** 3, (3 * t - 6) * t**2 + 4, ((3 - 3 * t) * t + 3) * t + 1, t**3]
    cells = whole.astype(np.int32)[:, None] + np.arange(-1, 3, dtype=np.int32)
    return cells, np.stack(weights, axis=1) / np.float32(6)
