"""The small-sample S/N of Mawet et al. (2014) at every pixel, from sparse aperture weights."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

_BLOCK_CELLS = 1_000_000
# The weights grow as the cube of the frame's side. Blocks past this are rebuilt on each call.
_KEPT_BYTES = 300e6
_LEAST_COVERAGE = 0.5


class _Block(NamedTuple):
    """Pixels that have the same number of apertures on their ring."""

    y: np.ndarray
    x: np.ndarray
    weights: sparse.csr_array  # (pixel × aperture, frame pixel); a pixel's own comes first


def snr_of(frame: np.ndarray, fwhm: float) -> np.ndarray:
    """S/N between one FWHM and the frame's rim; NaN elsewhere, and where `frame` is 0 or NaN.

    The star is at (ny // 2, nx // 2). An aperture with gaps is scaled up to its full area, or
    left out if it is mostly gap.
    """
    half = max(frame.shape) // 2 + int(fwhm) + 2
    inside = tuple(slice(half - n // 2, half - n // 2 + n) for n in frame.shape)
    square = np.zeros((2 * half + 1,) * 2, frame.dtype)
    square[inside] = frame
    missing = np.isnan(square)
    square = np.where(missing, 0, square / (np.nanmax(np.abs(square)) or 1))
    # The weights cover one quadrant; the frame's four quarter turns give the rest.
    pixels, gaps = _quarter_turns(square), _quarter_turns(missing) if missing.any() else None
    turned = np.full((*square.shape, 4), np.nan)
    for y, x, weights in _rings(len(square), min(frame.shape), fwhm).blocks():
        fluxes = (weights @ pixels).reshape(len(y), -1, 4)
        coverage = np.ones(fluxes.shape)
        if gaps is not None:
            coverage -= (weights @ gaps).reshape(fluxes.shape) / (np.pi * fwhm**2 / 4)
        turned[y, x] = _student_t(fluxes, coverage)
    result = np.fmax.reduce([np.rot90(turned[..., k], -k) for k in range(4)])
    result[square == 0] = np.nan
    return result[inside]


def _quarter_turns(image: np.ndarray) -> np.ndarray:
    return np.stack([np.rot90(image, k).ravel() for k in range(4)], axis=1, dtype=float)


def _student_t(fluxes: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """The first aperture against the others, along axis 1."""
    usable = coverage >= _LEAST_COVERAGE
    with np.errstate(divide="ignore", invalid="ignore"):
        fluxes = np.where(usable, fluxes / coverage, 0)
        rest, used = fluxes[:, 1:], usable[:, 1:]
        n = used.sum(axis=1)
        mean = rest.sum(axis=1) / n
        std = np.sqrt((used * (rest - mean[:, None]) ** 2).sum(axis=1) / (n - 1))
        t = (fluxes[:, 0] - mean) / (std * np.sqrt(1 + 1 / n))
        # On a flat ring the deviation is only round-off.
        return np.where(usable[:, 0] & (std > 1e-12 * np.abs(mean)), t, np.nan)


class _Rings:
    """The apertures of every pixel in one quadrant of a padded square frame."""

    def __init__(self, side: int, narrowest: int, fwhm: float) -> None:
        self._side, self._fwhm = side, fwhm
        dy, dx = np.indices((side, side)) - side // 2
        # These are rounded as in VIP, so that a pixel or an aperture on a limit falls the same way.
        radius = np.sqrt(dx**2 + dy**2)
        outer = fwhm + (narrowest / 2 - 1.5 * fwhm)
        y, x = np.nonzero((radius >= fwhm) & (radius < outer) & (dx > 0) & (dy >= 0))
        step = np.arcsin(fwhm / 2 / radius[y, x]) * 2
        counts = np.floor(2 * np.pi / step).astype(int)
        self._groups = []
        for count in np.unique(counts):
            members = np.flatnonzero(counts == count)
            pieces = -(-len(members) * count * (int(fwhm) + 2) ** 2 // _BLOCK_CELLS)
            for part in np.array_split(members, min(pieces, len(members))):
                self._groups.append((y[part], x[part], step[part], count))
        self._kept: dict[int, _Block] = {}
        self._bytes = 0

    def blocks(self) -> Iterator[_Block]:
        for index, group in enumerate(self._groups):
            block = self._kept.get(index)
            if block is None:
                block = self._build(*group)
                if self._bytes < _KEPT_BYTES:
                    self._kept[index] = block
                    self._bytes += 12 * block.weights.nnz
            yield block

    def _build(self, y: np.ndarray, x: np.ndarray, step: np.ndarray, count: int) -> _Block:
        middle = self._side // 2
        clockwise = np.exp(-1j * step[:, None] * np.arange(count))
        centres = (((x - middle) + 1j * (y - middle))[:, None] * clockwise).ravel()
        rows, columns, areas = _overlaps(
            centres.imag + middle, centres.real + middle, self._fwhm / 2
        )
        touched = areas > 1e-13
        pixels = (rows[:, :, None] * self._side + columns[:, None, :])[touched]
        starts = np.append(0, touched.sum(axis=(1, 2)).cumsum()).astype(np.int32)
        shape = (len(centres), self._side**2)
        return _Block(y, x, sparse.csr_array((areas[touched], pixels, starts), shape))


_rings = lru_cache(maxsize=1)(_Rings)


def _overlaps(
    y: np.ndarray, x: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns about each circle, and its exact area in each of those pixels."""

    def along(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells = np.floor(centre - radius + 0.5)[:, None] + np.arange(np.ceil(2 * radius) + 2)
        edges = np.clip(cells - 0.5 - centre[:, None], -radius, radius)
        # The signed area under the circle from its centre to each edge.
        under = edges * np.sqrt(radius**2 - edges**2) + radius**2 * np.arcsin(edges / radius)
        return cells[:, :-1].astype(np.int32), edges, under / 2

    (rows, v, under_v), (columns, u, under_u) = along(y), along(x)
    v, under_v, u, under_u = v[:, :, None], under_v[:, :, None], u[:, None], under_u[:, None]
    # The signed area between the centre and each pixel corner.
    cut = (np.abs(under_v) + np.abs(under_u) - np.pi * radius**2 / 4) * np.sign(v * u)
    corners = np.where(v**2 + u**2 <= radius**2, v * u, cut)
    return rows, columns, np.diff(np.diff(corners, axis=1), axis=2)
