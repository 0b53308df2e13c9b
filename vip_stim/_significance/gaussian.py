"""How high the highest peak of a smooth Gaussian map can be."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.geometry import separations
from .._base.types import Array
from .._maps.whitened.whitening import emphasis
from .tail import Tail


@dataclass(frozen=True)
class GaussianTail(Tail):
    """The expected number of islands above a height, on a lattice of pixels, ring by ring."""

    deviations: Array
    pixels: Array
    edges: Array  # pairs of neighbours with one pixel searched and one not
    roughness: float  # √((1 - ρ) / (1 + ρ)), for a correlation ρ between neighbours

    @classmethod
    def of(cls, noise: Array, region: Array, fwhm: float) -> "GaussianTail":
        """For the pixels of `region`, in a whitened map as smooth as `noise`."""
        noise, padded = np.clip(noise, -4, 4), np.pad(region, 1).astype(np.int8)
        pairs = (noise[1:], noise[:-1]), (noise[:, 1:], noise[:, :-1])
        steps, sums = (sum(np.nansum((a + sign * b) ** 2) for a, b in pairs) for sign in (-1, 1))
        exposed = 4 - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]
        rings = np.rint(separations(region.shape)[region]).astype(int)
        pixels, edges = np.bincount(rings), np.bincount(rings, exposed[region])
        deviations = emphasis(np.arange(len(pixels)) / fwhm)
        return cls(deviations, pixels, edges, float(np.sqrt(steps / (sums or 1))))

    def fap(self, height: float) -> float:
        heights = np.clip(
            height / self.deviations, 1, 37
        )  # peaks are islands only if they are high
        above = special.ndtr(-heights)
        # The chance that the next pixel along a row or a column is below, if this one is above.
        last = 2 * special.owens_t(heights, self.roughness) / above
        whole = self.pixels / max(self.pixels.sum(), 1)
        islands = above @ (self.pixels * last**2 + self.edges / 2 * last * (1 - last) + whole)
        return float(-np.expm1(-islands))
