"""Where a star lies, from the point symmetry of its halo."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._base.geometry import Array

_LEAST_FRAMES = 4  # two at each end of the sequence
_LEAST_AREA = 10  # in FWHM², of the part of an image that is compared with its reflection
# In FWHM: midway between the 1/3 by which real halos miss their stars and the 2/3 to be caught.
_LEAST_OFFSET = 0.5
# The asymmetry about the central pixel must be this many times that about the estimate,
_LEAST_GAIN = 1.5
_LEAST_EVIDENCE = 100  # and its logarithm times the area, a log-likelihood ratio, this large.
# In FWHM: of 200 simulated halos about their true stars, 4 seemed over 1 away and none this far.
_FAR = 1.25


class _Centre(NamedTuple):
    offset: Array  # (dy, dx) in FWHM
    symmetry: float  # the image's correlation with its reflection about that point
    plain: bool  # the central pixel is clearly worse


def stray_star(frames: Array, fwhm: float, expected: Array | None = None) -> Array | None:
    """The star's (dy, dx) from the central pixel, or the `expected` (y, x), if it is plainly off.

    `frames` span the sequence, have NaN for gaps, and are overwritten.
    """
    step = max(int(fwhm / 2), 1)
    expected = np.array(frames.shape[1:]) // 2 if expected is None else expected
    middle = (expected - (step - 1) / 2) / step
    width = fwhm / step
    # Pixels without data, and images without contrast, give NaN, which passes no test.
    with np.errstate(all="ignore"):
        frames = _binned(frames, step)
        if len(frames) < _LEAST_FRAMES:
            return None

        def centre(image: Callable[[Array, float], Array], part: Array = frames) -> _Centre:
            return _centre(np.log(image(part, width)), middle, width)

        def stays(image: Callable[[Array, float], Array], within: float) -> bool:
            """A star stays put, while a companion that outshines it turns with the sky."""
            third = max(len(frames) // 3, 2)
            early, late = centre(image, frames[:third]), centre(image, frames[-third:])
            return np.hypot(*(early.offset - late.offset)) < within

        light = centre(_light)
        # Static speckles break a halo's symmetry, and pull its centre by up to a FWHM or so.
        smooth = light.symmetry > 0.9
        if not smooth and light.symmetry > 0.4:  # with less, it is noise or residuals
            flicker = centre(_flicker)
            if flicker.plain and stays(_flicker, 0.6):
                return flicker.offset * fwhm
        if light.plain and (smooth or np.hypot(*light.offset) > 1.5) and stays(_light, 0.3):
            return light.offset * fwhm
    return None


def distant_star(
    frames: Array, angles: Array, references: Array | None, star: Array, fwhm: float
) -> Array | None:
    """The halo's (dy, dx) from `star`, a (y, x), if it is plainly over a FWHM away.

    The frames have NaN for gaps. Those of a space telescope hardly flicker and may be only one or
    two, so this asks the light alone, and a larger offset of it than `stray_star` does.
    """
    step = max(int(fwhm / 2), 1)
    middle, width = (star - (step - 1) / 2) / step, fwhm / step

    def centre(part: Array) -> _Centre:
        binned = _binned(part.copy(), step, must_vary=False)
        # Smoothed until the speckles, which break its symmetry, merge into the halo.
        return _centre(np.log(_light(binned, 3 * width)), middle, width)

    def has_data(part: Array) -> Any:
        return np.isfinite(part).any(axis=(1, 2))

    frames, angles = frames[has_data(frames)], angles[has_data(frames)]
    with np.errstate(all="ignore"):
        if not len(frames) or not (light := centre(frames)).plain or np.hypot(*light.offset) < _FAR:
            return None
        # A companion may outshine the halo. But the references lack it, and it turns with the sky.
        if references is not None and has_data(references).any():
            other = centre(references)
            if other.plain and np.hypot(*(other.offset - light.offset)) < 0.5:
                return light.offset * fwhm
        third, order = max(len(frames) // 3, 1), np.argsort(angles)
        early, late = order[:third], order[-third:]
        arc = np.hypot(*light.offset) * np.deg2rad(angles[late].mean() - angles[early].mean())
        drift = np.hypot(*(centre(frames[early]).offset - centre(frames[late]).offset))
        return light.offset * fwhm if drift < min(arc / 3, 0.5) else None


def _binned(frames: Array, step: int, must_vary: bool = True) -> Array:
    """Means of blocks of known pixels, scaled to at most 1, in the frames that have any."""
    low, high = np.fmin.reduce(frames), np.fmax.reduce(frames)
    frames /= np.fmax.reduce(np.fmax(-low, high), axis=None)
    known = ~np.isnan(frames) & ((low < high) | (not must_vary))
    frames[~known] = 0

    def total(cube: Array) -> Array:
        for _ in "yx":
            end = cube.shape[1] // step * step
            cube = np.add.reduce([cube[:, i:end:step] for i in range(step)], dtype=np.float32)
            cube = cube.swapaxes(1, 2)
        return cube

    count = total(known)
    return (total(frames) / count)[count.any(axis=(1, 2))]


def _light(frames: Array, width: float) -> Array:
    """The static light above the sky, with a pedestal that keeps noise out of its logarithm."""
    image = _smoothed(_median(frames), width)
    sky, typical = np.nanquantile(image, [0.02, 0.5])
    return np.maximum(image - sky, 0) + (typical - sky)


def _flicker(frames: Array, width: float) -> Array:
    """The variance from frame to frame over the light.

    A pinned speckle varies as the product of its own light and the halo of the changing
    wavefront. The ratio leaves that halo, which is symmetric even where the speckles are not.
    """
    steps = np.abs(np.diff(frames, axis=0))
    steps = np.minimum(steps, 4 * _median(steps))  # cosmic rays and passing sources
    variance = _smoothed(np.nansum(steps**2, axis=0) / (steps >= 0).sum(axis=0), width)
    if np.isnan(variance).all():
        return variance
    light, detector = _light(frames, width), np.nanquantile(variance, 0.1)
    return np.maximum(variance - detector, 0) / light + _median((variance / light).reshape(-1, 1))


def _median(frames: Array) -> Array:
    """Over the first axis, ignoring NaN; many times faster than ``np.nanmedian``."""
    count = len(frames) - np.isnan(frames).sum(axis=0, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2])
    return np.take_along_axis(np.sort(frames, axis=0), middle, axis=0).mean(axis=0, dtype=float)


def _smoothed(image: Array, width: float) -> Array:
    known = ~np.isnan(image)
    total, weight = (
        ndimage.gaussian_filter(each, width / 4) for each in (np.nan_to_num(image), known * 1.0)
    )
    return np.where(known, total / weight, np.nan)


def _centre(image: Array, middle: Array, width: float) -> _Centre:
    """Correlate the image with its reflection about every half pixel, by convolutions."""
    known = np.isfinite(image)
    image = np.where(known, image - image[known].sum() / known.sum(), 0)
    shape = [fft.next_fast_len(2 * n, real=True) for n in image.shape]
    ones, first, second = fft.rfft2([known, image, image**2], shape)
    count, *sums = fft.irfft2([ones * ones, ones * first, ones * second, first * first], shape)
    mean, square, product = sums / count
    area, variance = count / width**2, square - mean**2
    usable = (area > _LEAST_AREA) & (variance > 0.1 * (image**2).sum() / known.sum())
    match = np.where(usable, (product - mean**2) / variance, 0).clip(1e-9 - 1, 1 - 1e-9)

    # Fisher's z less five standard errors: a small overlap matches well by chance.
    score = np.where(usable, np.arctanh(match) - 5 / np.sqrt(area), -np.inf)
    y, x = np.unravel_index(score.argmax(), shape)
    best = match[y, x]
    before = np.array([match[y - 1, x], match[y, x - 1]])
    after = np.array([match[(y + 1) % shape[0], x], match[y, (x + 1) % shape[1]]])
    to_summit = ((before - after) / (2 * (before + after - 2 * best))).clip(-1, 1)
    offset = (np.add((y, x), to_summit) / 2 - middle) / width

    gain = (1 - ndimage.map_coordinates(match, 2 * middle[:, None], order=1)[0]) / (1 - best)
    plain = gain > _LEAST_GAIN and area[y, x] * np.log(gain) > _LEAST_EVIDENCE
    return _Centre(offset, best, plain and best > 0.6 and np.hypot(*offset) > _LEAST_OFFSET)
