"""How high the highest noise peak of a map can be, from the peaks of a map like it."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ._types import Array

_laguerre = cache(special.roots_genlaguerre)


class TailShape(NamedTuple):
    """A tail like Student's: Gaussian well below `knee`, and a power law well above it.

    A mean over a deviation, both from the same frames, has this shape with a knee at 1.
    """

    knee: float = 1.0
    n_peaks: int = 20  # how many of the highest peaks follow it

    def straighten(self, height: float | Array) -> Array:
        """A scale on which the tail is exponential."""
        return np.log1p((np.maximum(height, 0) / self.knee) ** 2)

    def height(self, straightened: float) -> float:
        return float(self.knee * np.sqrt(np.expm1(straightened)))


STIM_TAIL = TailShape()


@dataclass(frozen=True)
class Tail:
    """A map's peaks as a Poisson process, fitted on the scale that makes them exponential."""

    shape: TailShape
    n_peaks: int  # how many were fitted
    base: float  # the next peak below them
    excess: float  # their summed excess over it
    exposure: float  # the area to search over the area that they came from

    @classmethod
    def fit(cls, heights: Array, weights: Array, shape: TailShape) -> "Tail":
        """Fit all but the last of some positive peaks, given highest first."""
        straight, count = shape.straighten(heights), len(heights) - 1
        excess = count * np.average(straight[:-1] - straight[-1], weights=weights[:-1])
        return cls(shape, count, straight[-1], excess, weights.mean())

    def fap(self, height: float) -> float:
        """The chance that a new map has a peak above `height`."""
        return self._chance(max(float(self.shape.straighten(height)) - self.base, 0) / self.excess)

    def threshold(self, fap: float) -> float:
        above = 0.0
        if self._chance(0) > fap:
            # The mean count of peaks bounds the chance of any, and has an inverse.
            most = (2 * self.exposure * (self.n_peaks + 1) / fap) ** (1 / self.n_peaks) - 1
            above = optimize.brentq(lambda a: np.log(self._chance(a) / fap), 0, most)
        with np.errstate(over="ignore"):
            return self.shape.height(self.base + above * self.excess)

    def _chance(self, above: float) -> float:
        """The chance of a peak at `above` × `excess` over `base`, with the fit's error included.

        For k peaks, `excess` over the true scale is Gamma(k) and the true mean count above
        `base` is Gamma(k + 1), whatever the scale and the rate are. The integral over the
        second is closed, and that over the first is a Laguerre quadrature.
        """
        k = self.n_peaks
        nodes, weights = _laguerre(40, k - 1)
        # The factor exp(-above × node) is moved into the weight, which keeps far tails exact.
        share = np.exp(-nodes * above / (1 + above))
        chance = -np.expm1(-(k + 1) * np.log1p(self.exposure * share))
        return float(np.average(chance / share, weights=weights) * (1 + above) ** -k)
