"""Is a peak a point source, or part of something wider?"""

import numpy as np
from scipy import ndimage

from .._base.types import Array
from .._maps.whitened.whitening import Whitening

_ONE_ARM, _TWO_ARMS = 2.6, 1.7  # deviations that noise hardly keeps up along a ray
_LEAST_SHARE = 0.2  # of the peak: more than a wrong template leaves
_DISTANCES = np.linspace(0.7, 2, 6)  # FWHM
_DIRECTIONS = 36
_APART = 5  # directions between the two arms of a ridge, at the least


def is_on_a_ridge(whitening: Whitening, image: Array, place: complex) -> bool:
    """Whether the map, less a point source at `place`, stays high along one or two rays from it.

    The rays' lowest halves count, so another source or a disk nearby does not make a ridge.
    """
    point = whitening.maps(whitening.respond([place])[:, 0] * whitening.spectrum[:, None, None])[0]
    unit = value_at(point, place)
    if not unit > 0:
        return False
    height = max(float(value_at(image, place)), 0)
    turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)[:, None]
    rays = place + turns * _DISTANCES * whitening.stack.setting.fwhm
    # Only what the point source adds is taken away: its dark ring would make a ridge of nothing.
    left = value_at(image - np.maximum(point, 0) * height / unit, rays)
    arms = np.sort(left, axis=1)[:, : len(_DISTANCES) // 2].mean(axis=1)
    first = arms.argmax()
    second = np.roll(arms, -first)[_APART : 1 - _APART].max()
    least = _LEAST_SHARE * height
    return bool(arms[first] > max(_ONE_ARM, least) or second > max(_TWO_ARMS, least))


def value_at(image: Array, place: complex | Array) -> Array:
    """Between pixels, at x + iy from the star; 0 without data."""
    where = np.atleast_1d(place)
    pixels = [where.imag + image.shape[0] // 2, where.real + image.shape[1] // 2]
    return ndimage.map_coordinates(np.nan_to_num(image), pixels, order=1).reshape(np.shape(place))
