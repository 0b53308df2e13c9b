"""Is a peak a point source, or part of something wider?"""

import numpy as np
from scipy import ndimage

from .._base.geometry import field, field_radius, places, ring_medians
from .._base.types import Array
from .._kernels.rotation import derotate_frames
from .._model.stack import Stack

_SHORE = 1.5  # deviations
_SADDLE = 0.25  # of the peak, where that is more
_LONGEST = 4.2  # FWHM; in noise, 700 faint point sources reached 3.8
_EMISSION = 4.0  # times the power under opposite angles; noise alone reaches 2.5


def is_on_a_ridge(image: Array, place: complex, fwhm: float) -> bool:
    """Whether the island about a place in a whitened map is longer than a point source's.

    The map has a dark ring about each source, which parts it from a disk or a neighbour.
    """
    grid, image = places(image.shape), np.nan_to_num(image)
    top = np.where(np.abs(grid - place) <= max(fwhm / 2, 1), image, 0).argmax()
    if image.flat[top] <= _SHORE:
        return False
    islands, _ = ndimage.label(image > max(_SHORE, _SADDLE * image.flat[top]))
    island = grid[islands == islands.flat[top]]
    end = island[np.abs(island - grid.flat[top]).argmax()]
    return bool(np.abs(island - end).max() > _LONGEST * fwhm)


def with_joined(extended: Array, peaks: list[tuple[int, int]], image: Array) -> Array:
    """Flag too the peaks that the map joins to an extended one, as a ring's curved ends."""
    flags = extended.copy()
    for index in np.flatnonzero(~extended & extended.any()).tolist():
        islands, _ = ndimage.label(image > _SADDLE * image[peaks[index]], np.ones((3, 3)))
        labels = np.array([islands[peak] for peak in peaks])
        flags[index] = extended[labels == labels[index]].any()
    return flags


def smooth_emission(stack: Stack, residuals: Array) -> bool:
    """Whether light that is wider than the PSF, such as a wind-driven halo, turns with the sky."""
    count, step = len(stack.angles), stack.fwhm
    coarse = step * np.arange(-(half := int(field_radius(residuals.shape) / step)), half + 1)
    rows, columns = (
        np.exp(-(((np.arange(n) - n // 2 - coarse[:, None]) / step) ** 2) / 2).astype(np.float32)
        for n in residuals.shape[2:]
    )
    frames = rows @ residuals[:, :count].sum(axis=0) @ columns.T
    frames /= ring_medians(np.sqrt(np.mean(frames**2, axis=0)), field(frames.shape)) + 1e-30
    skies = derotate_frames(frames, stack.angles, (1, -1)).sum(axis=1) * field(frames.shape)
    return bool(np.sum(skies[0] ** 2) > _EMISSION * np.sum(skies[1] ** 2))
