"""Light that is wider than the PSF and turns with the sky, as a wind-driven halo or a disk does.

It is faint in one frame, but adds up along the sky as a planet does, so C must know of it.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from .._base.geometry import Array, field, field_radius, ring_medians, separations
from .._base.parallel import blocks, in_threads
from .._kernels.rotation import derotate_frames
from .sky import Sky, Source

SMOOTH = 0.45  # cycles a FWHM, below which it is looked for
_STEP = 1 / (3 * SMOOTH)  # FWHM between the pixels of the frames that are turned
_ALLOWED = 1.5  # times the usual power, which the few lowest modes reach by chance
_EMISSION = 2.0  # times the power under opposite angles; noise alone reached 1.6 in 60 sequences


def sky_excess(modes: Array, angles: Array, shape: tuple[int, ...], fwhm: float) -> Array:
    """E of equation 7, at each of some frames' (frame, y, x) cosine modes.

    It is the power of their sum on the sky over that of one frame, as a share of that ratio at
    the finer scales, where a point source or noise has set it.
    """
    half = int(field_radius(shape) / (_STEP * fwhm))
    frequencies, waves = [], []
    for n, count in zip(shape, modes.shape[1:], strict=True):
        frequencies.append(np.arange(count) * fwhm / (2 * n))
        k = np.flatnonzero(frequencies[-1] < 1.1 * SMOOTH)
        x = n // 2 + 0.5 + _STEP * fwhm * np.arange(-half, half + 1)
        waves.append(np.float32(np.cos(np.pi * x[:, None] * k / n) * np.where(k, 1, np.sqrt(0.5))))
    rows, columns = map(np.array, waves)
    modes, inside = modes[:, : rows.shape[1], : columns.shape[1]], field((len(rows),) * 2)

    def power(images: Array) -> Array:
        return np.sum(fft.dctn(images * inside, axes=(1, 2)) ** 2, axis=0)

    def summed(part: slice) -> Array:
        frames = rows @ modes[part] @ columns.T
        return np.array([derotate_frames(frames, angles[part], (1,))[0].sum(axis=0), power(frames)])

    sky, powers = reduce(np.add, in_threads(summed, blocks(len(modes), inside.size)))
    step = 1 / (2 * len(sky) * _STEP)
    rings = np.rint(np.hypot(*np.indices(sky.shape))).astype(int).ravel()
    last = max(int(SMOOTH / step), 2)
    added, single = (
        ndimage.gaussian_filter1d(np.bincount(rings, one.ravel()), 1.0)[:last]
        for one in (power(sky[None]), powers)
    )
    ratio = added / (single + 1e-30)
    excess = np.maximum(ratio / (_ALLOWED * np.median(ratio[last // 2 :]) or np.inf), 1)
    at = np.hypot(frequencies[0][:, None], frequencies[1]) / step
    return np.interp(at, np.arange(len(excess)), excess, right=1)


def smooth_emission(sky: Sky, residuals: Array, bright: Sequence[Source] = ()) -> bool:
    """Whether light that is wider than the PSF, such as a wind-driven halo, turns with the sky.

    The separations that the wings of `bright` sources reach are left out.
    """
    count, step = len(sky.angles), sky.fwhm
    coarse = step * np.arange(-(half := int(field_radius(residuals.shape) / step)), half + 1)
    rows, columns = (
        np.exp(-(((np.arange(n) - n // 2 - coarse[:, None]) / step) ** 2) / 2).astype(np.float32)
        for n in residuals.shape[2:]
    )
    frames = rows @ residuals[:, :count].sum(axis=0) @ columns.T
    frames /= ring_medians(np.sqrt(np.mean(frames**2, axis=0)), field(frames.shape)) + 1e-30
    skies = derotate_frames(frames, sky.angles, (1, -1)).sum(axis=1) * field(frames.shape)
    for source in bright:
        skies *= np.abs(separations(frames.shape) - abs(source.place) / step) > source.reach + 2
    return bool(np.sum(skies[0] ** 2) > _EMISSION * np.sum(skies[1] ** 2))
