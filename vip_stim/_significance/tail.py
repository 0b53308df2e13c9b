"""How high the highest noise peak of a map can be, from the peaks of a map like it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy import optimize, special

from .._base.types import Array

_laguerre = cache(special.roots_genlaguerre)


class TailShape(Protocol):
    def __call__(self, height: Array, radius: Array) -> Array:
        """Put heights at these separations on a scale where the noise's tail is exponential."""


@dataclass(frozen=True)
class StudentTail:
    """Gaussian well below `knee` and a power law well above it, at every separation.

    A mean over a deviation, both from the same frames, has this shape with a knee at 1.
    """

    knee: float = 1.0

    def __call__(self, height: Array, radius: Array) -> Array:
        return np.log1p((np.maximum(height, 0) / self.knee) ** 2) * np.ones_like(radius)


@dataclass(frozen=True)
class SmallSampleTail:
    """Student's law with as many degrees of freedom as an S/N map has at each separation."""

    fwhm: float

    def __call__(self, height: Array, radius: Array) -> Array:
        apertures = np.floor(np.pi / np.arcsin(self.fwhm / 2 / np.maximum(radius, self.fwhm)))
        chance = special.stdtr(apertures - 2, -np.maximum(height, 0))
        return special.ndtri(np.maximum(chance, 1e-300)) ** 2


class Tail(ABC):
    """The law of the highest peak in a map of noise."""

    @abstractmethod
    def fap(self, height: float) -> float: ...

    def threshold(self, fap: float) -> float:
        def surplus(log_height: float) -> float:
            return float(np.log(max(self.fap(np.exp(log_height)), 1e-300) / fap))

        if surplus(-30) <= 0:
            return 0.0
        return np.inf if surplus(30) > 0 else float(np.exp(optimize.brentq(surplus, -30, 30)))


@dataclass(frozen=True)
class PeakTail(Tail):
    """A map's peaks as a Poisson process, fitted on the scale that makes them exponential."""

    shape: TailShape
    n_peaks: int  # how many were fitted
    base: float  # the next peak below them
    excess: float  # their summed excess over it
    radii: Array  # of the rings to search
    exposure: Array  # each ring's area over the area that the peaks came from

    @classmethod
    def fit(cls, peaks: Array, weights: Array, shape: TailShape, searched: Array) -> "PeakTail":
        """Fit all but the last of some `peaks`, given highest first and on the shape's scale.

        `searched` holds the separation of every pixel that the prediction is for.
        """
        count = len(peaks) - 1
        excess = count * np.average(peaks[:-1] - peaks[-1], weights=weights[:-1])
        radii, areas = np.unique(np.round(2 * searched) / 2, return_counts=True)
        return cls(shape, count, peaks[-1], excess, radii, weights.mean() * areas / areas.sum())

    def fap(self, height: float) -> float:
        """The chance that a new map has a peak above `height`, with the fit's error included.

        For k peaks, `excess` over the true scale is Gamma(k) and the true mean count above
        `base` is Gamma(k + 1), whatever the scale and the rate are. The integral over the
        second is closed, and that over the first is a Laguerre quadrature.
        """
        k = self.n_peaks
        above = np.maximum(self.shape(np.array(height), self.radii) - self.base, 0) / self.excess
        # The slowest decay, exp(-least × node), goes into the weight: far tails stay exact.
        least = above.min()
        nodes, weights = _laguerre(40, k - 1)
        nodes = nodes / (1 + least)
        rate = np.exp(-nodes[:, None] * above) @ self.exposure
        chance = -np.expm1(-(k + 1) * np.log1p(rate))
        return float(np.average(chance * np.exp(least * nodes), weights=weights) / (1 + least) ** k)
