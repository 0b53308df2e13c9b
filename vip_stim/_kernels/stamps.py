"""An image laid on each frame at a fractional position, by VIP's Fourier shift, and the adjoint."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


class Windows(NamedTuple):
    """A rectangle of one `size` in each frame, and inside it."""

    corners: np.ndarray  # (2, frame): its first row and column
    size: tuple[int, int]

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray, shape: tuple[int, ...]) -> "Windows":
        """The least that hold what the frames have from the pixels `low` to `high`, inclusive."""
        size = np.minimum((high - low).max(axis=1) + 1, shape)
        return cls(low.clip(0, (shape - size)[:, None]), (int(size[0]), int(size[1])))

    @classmethod
    def around(cls, paths: np.ndarray, half: int, shape: tuple[int, ...]) -> "Windows":
        """For stamps that reach `half` pixels from their (path, frame) places."""
        wholes = _split(paths, shape)[1]
        return cls.between(wholes.min(axis=1) - half, wholes.max(axis=1) + half, shape)

    @property
    def box(self) -> tuple[slice, slice]:
        """What holds them all."""
        (top, left), (bottom, right) = self.corners.min(axis=1), self.corners.max(axis=1)
        return slice(top, bottom + self.size[0]), slice(left, right + self.size[1])

    def joined(self) -> "Windows":
        """The `box`, in every frame."""
        rows, columns = self.box
        size = int(rows.stop - rows.start), int(columns.stop - columns.start)
        return Windows(0 * self.corners + [[rows.start], [columns.start]], size)

    def of(self, image: np.ndarray) -> np.ndarray:
        """One image, as (frame, y, x) through each."""
        return sliding_window_view(image, self.size)[*self.corners]


class Stamps:
    """From an odd, square image to its copies in some `windows`, with each frame's `flux`.

    `paths` are (path, frame) places, x + iy from the pixel (ny // 2, nx // 2), whose copies are
    added. The image has `oversampling` samples across a pixel, and is read at the pixels' centres.
    """

    def __init__(
        self,
        side: int,
        flux: np.ndarray,
        paths: np.ndarray,
        shape: tuple[int, ...],
        oversampling: int = 1,
        windows: Windows | None = None,
        dtype: type | np.dtype = np.float32,
    ) -> None:
        half = (side // oversampling + (oversampling > 1)) // 2
        self.side, self.windows = side, windows or Windows.around(paths, half, shape)
        period, (fractions, wholes) = side + 3, _split(paths, shape)  # VIP pads a template so
        # Along each axis the shift is a circulant matrix, which for a small stamp beats an FFT.
        ramps = np.exp(-2j * np.pi * fft.rfftfreq(period) * oversampling * fractions[..., None])
        kernels = fft.irfft(ramps, period).astype(dtype)
        kernels[0] *= flux[:, None]
        starts = self.windows.corners[:, None] - (wholes - half)
        self._matrices, self._checks = [], []
        for kernel, start, size, fraction in zip(
            kernels, starts[..., None], self.windows.size, fractions, strict=True
        ):
            pixels, lags = start + np.arange(size), np.arange(oversampling * (size - 1), -side, -1)
            line = np.take_along_axis(kernel, (lags + oversampling * start) % period, axis=2)
            matrix = sliding_window_view(line, side, axis=2)[:, :, ::-oversampling].copy()
            is_inside = (pixels >= 0) & (pixels <= 2 * half)
            matrix[~is_inside] = 0
            self._matrices.append(matrix)
            self._checks.append(
                is_inside * (1 - 2 * (pixels % 2)) * np.sin(np.pi * fraction)[..., None]
            )
        self._flux = flux

    def forward(self, images: np.ndarray) -> np.ndarray:
        """From (..., y, x) to (..., frame, y, x)."""
        total = None
        for rows, columns in zip(*self._matrices, strict=True):
            down = rows.reshape(-1, self.side) @ images.astype(rows.dtype)
            shifted = down.reshape(*images.shape[:-2], *rows.shape) @ columns.swapaxes(1, 2)
            total = shifted if total is None else np.add(total, shifted, out=total)
        return np.asarray(total)

    def adjoint(self, stamps: np.ndarray) -> np.ndarray:
        pairs, side = zip(*self._matrices, strict=True), self.side
        return np.sum(
            [r.reshape(-1, side).T @ (stamps @ c).reshape(-1, side) for r, c in pairs], axis=0
        )

    def corner_mode(self, image: np.ndarray) -> np.ndarray:
        """What VIP's shift has less than `forward`: the mode at both axes' Nyquist frequencies is
        the one that they do not shift separately."""
        signs, (down, across) = 1 - 2 * (np.arange(self.side) % 2), self._checks
        down = down * (self._flux[:, None] * (signs @ image @ signs) / (self.side + 3) ** 2)
        dtype = self._matrices[0].dtype
        return np.einsum("nty,ntx->tyx", down.astype(dtype), across.astype(dtype))


def add_stamps(
    frames: np.ndarray, psf: np.ndarray, flux: np.ndarray, paths: np.ndarray, oversampling: int = 1
) -> None:
    """Add a `psf` to (frame, y, x) values in place, along one or more paths."""
    paths, step = np.atleast_2d(paths), max(2**17 // psf.size, 1)
    for part in (slice(start, start + step) for start in range(0, len(frames), step)):
        laid = Stamps(
            len(psf), flux[part], paths[:, part], frames.shape[1:], oversampling, None, frames.dtype
        )
        stamps, (ny, nx) = laid.forward(psf), laid.windows.size
        if oversampling == 1:
            stamps -= laid.corner_mode(psf)
        for frame, stamp, y, x in zip(frames[part], stamps, *laid.windows.corners, strict=True):
            frame[y : y + ny, x : x + nx] += stamp


def _split(paths: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """As VIP does: into fractions, and the pixels nearer the star. Each is (2, path, frame)."""
    fractions, wholes = np.modf([paths.imag, paths.real])
    return fractions, wholes.astype(int) + np.array(shape)[:, None, None] // 2
