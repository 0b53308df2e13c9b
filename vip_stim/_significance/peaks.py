"""The local peaks of a map."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._base.geometry import separations
from .._base.types import Array


class Peaks(NamedTuple):
    """Pixels and their values, highest first."""

    x: Array
    y: Array
    height: Array

    def take(self, which: Array | slice) -> "Peaks":
        return Peaks(self.x[which], self.y[which], self.height[which])


def local_peaks(image: Array, region: Array, radius: float) -> Peaks:
    """The positive pixels of `region` that are its highest within `radius` pixels."""
    radius = max(radius, 1.5)
    footprint = separations((2 * int(radius) + 1,) * 2) <= radius
    searched = np.where(region & (image > 0), image, 0)
    highest = ndimage.maximum_filter(searched, footprint=footprint, mode="constant")
    y, x = np.nonzero((searched == highest) & (searched > 0))
    return Peaks(x, y, image[y, x]).take(np.argsort(-image[y, x], kind="stable"))


def resolution_elements(image: Array, region: Array, fwhm: float) -> Array:
    """The heights of FWHM-wide apertures laid on the highest pixels without overlapping.

    Since they are laid from the top down, the count above a threshold is that of the elements
    which hold a pixel above it, and cannot rise with the threshold.
    """
    reach = int(fwhm)
    covers = separations((2 * reach + 1,) * 2) < fwhm
    taken = np.zeros(np.add(image.shape, 2 * reach), bool)
    y, x = np.nonzero(region & np.isfinite(image))
    order = np.argsort(-image[y, x], kind="stable")
    heights = []
    for row, column in zip(y[order].tolist(), x[order].tolist(), strict=True):
        if not taken[row + reach, column + reach]:
            heights.append(image[row, column])
            taken[row : row + len(covers), column : column + len(covers)] |= covers
    return np.array(heights)


def looks_reversed(direct: float, opposite: float, significant: float = 0) -> bool:
    """Whether the two maps' highest values show a source that only opposite angles align."""
    return opposite > max(1.25 * direct, significant)
