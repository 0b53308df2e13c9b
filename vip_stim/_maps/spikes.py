"""Cosmic rays and hot pixels: whatever is much sharper than the telescope allows."""

import numpy as np

from .._base.geometry import ring_medians
from .._base.types import Array

_SIGNIFICANT = 4.5  # deviations of the sharpness
_MEAN_ABSOLUTE = np.sqrt(2 / np.pi)  # of a unit Gaussian


def sharpness(frames: Array) -> Array:
    """What each pixel has over the quadratic surface through its neighbours; 0 at the border."""
    across = frames[:, 2:] + frames[:, :-2]
    across *= -0.5
    across += frames[:, 1:-1]
    result = np.zeros_like(frames)
    inner = result[:, 1:-1, 1:-1]
    np.add(across[..., 2:], across[..., :-2], out=inner)
    inner *= -0.5
    inner += across[..., 1:-1]
    return result


class SpikeFinder:
    """Learns the usual sharpness at each separation from a few finite residual frames."""

    def __init__(self, sample: Array, known: Array, psf: Array) -> None:
        typical = np.abs(sharpness(sample)).mean(axis=0)
        self._limit = ring_medians(typical, known & (typical > 0)) * np.float32(
            _SIGNIFICANT / _MEAN_ABSOLUTE
        )
        middle = len(psf) // 2
        core = psf[None, middle - 1 : middle + 2, middle - 1 : middle + 2]
        # Twice as sharp as a point source, whose core must never be taken for a spike.
        self._ratio = 0.2 + 2 * sharpness(core)[0, 1, 1] / max(np.median(core), 0.01 * core.max())

    def find(self, frames: Array) -> tuple[Array, Array]:
        """The spikes' indices in the flattened frames, and the values that should be there."""
        sharp = np.abs(sharpness(frames))
        suspects = np.flatnonzero(sharp > self._limit)
        around = neighbours(frames, suspects)
        usual, limit = np.median(around, axis=1), self._limit.ravel()[suspects % self._limit.size]
        is_spike = np.abs(frames.ravel()[suspects] - usual) > limit
        is_spike &= sharp.ravel()[suspects] > self._ratio * np.median(np.abs(around), axis=1)
        return suspects[is_spike], usual[is_spike]


def neighbours(frames: Array, indices: Array) -> Array:
    """The eight values around some pixels of the flattened frames."""
    nx = frames.shape[-1]
    steps = np.array([-1, 1, -nx, nx, -nx - 1, -nx + 1, nx - 1, nx + 1])
    return frames.ravel().take(indices[:, None] + steps, mode="clip")
