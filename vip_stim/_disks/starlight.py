"""The starlight in a frame, from references, fitted so that a disk cannot bend it (equation D6).

A frame is split into bands of spatial frequency. In each, a pixel weighs as one over the local
power of what the fit leaves, so wherever a disk has light on that scale the pixel hardly counts.
Speckles fill the field at the finest scales, and so they set the coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._base.geometry import SIGMA_PER_FWHM, Array, radial_mean, ring_medians, separations
from .._model.fit import pseudo_inverse

_SCALES = 0.7, 2.0, 5.0, 10.0  # FWHM: the Gaussians that part the bands, and the last band's size
_SPECKLED = 2  # so many of the finest bands hold speckles
_ROUNDS, _BEFORE_SKY = 8, 3
_USUAL = 4.0  # times a ring's median power, which the local power must pass to lower a weight
# A reference's own noise biases its coefficient towards 0. So a ring counts half where the
# starlight's power is this many times that of what the fit leaves.
_DILUTED = 100.0
_ZONE_RATIO = 1.6  # between the separations at which the finest band is fitted again


class Starless(NamedTuple):
    frames: Array  # (frame, y, x), less their starlight; 0 in the gaps
    halo: Array  # (y, x): how much smooth starlight may be left


def without_starlight(frames: Array, references: Array, fwhm: float) -> Starless:
    """Of some (frame, y, x) values that see the sky at nearly one angle. Gaps are NaN.

    The model is any sum of the references, and a flat sky.
    """
    has_data = np.isfinite(frames)
    known: Array = has_data.any(axis=0) & np.isfinite(references).any(axis=0)
    (frames, _), (references, mean) = _filled(frames, known), _filled(references, known)
    basis = np.array([*(references - mean)[:-1], mean, known], np.float32)
    targets, terms = (_bands(one, known, fwhm) for one in (frames - mean, basis))
    goals = [band.mean(axis=0) for band in targets]
    speckles = [_on_rings(band[-2] ** 2, known, fwhm) for band in terms[:_SPECKLED]]

    coefficients = np.zeros(len(basis), np.float32)
    for turn in range(_ROUNDS):
        left = [y - np.tensordot(coefficients, x, 1) for y, x in zip(goals, terms, strict=True)]
        usual = [_on_rings(ring_medians(band**2, known), known, fwhm) for band in left[:-1]]
        weights = [
            known / (_local(band**2, scale, fwhm) * (turn > 0) + _USUAL * floor) / scale**2
            for band, floor, scale in zip(left, usual, _SCALES, strict=False)
        ]
        if turn >= _BEFORE_SKY:
            # A disk only adds light, so the sky starts low, and dark pixels keep their weight.
            lit = left[-1] - np.quantile(left[-1][known], 0.2) * (turn == _BEFORE_SKY)
            power = _local(_USUAL * lit.clip(0) ** 2, 1, fwhm) + _USUAL * usual[-1]
            weights.append(known / power / _SCALES[-1] ** 2)
        shares = [s / (s + _DILUTED * floor) for s, floor in zip(speckles, usual, strict=False)]
        used = [w * share for w, share in zip(weights, [*shares, 1, 1], strict=False)]
        count = len(basis) - (turn < _BEFORE_SKY)
        solved = _least_squares([x[:count] for x in terms], targets, used)
        coefficients[:count] = solved.mean(axis=0)

    bands = [y - np.tensordot(solved, x, 1) for y, x in zip(targets, terms, strict=True)]
    bands[0] -= _by_zones(terms[0][:-1], bands[0], weights[0], fwhm)
    # The halo is taken to be as well matched as the best ring of speckles, where no disk is.
    mismatch = np.sqrt(np.min((usual[1] / speckles[1])[known]))
    halo = ndimage.gaussian_filter(mean - np.quantile(mean[known], 0.2), fwhm).clip(0)
    return Starless(np.sum(bands, axis=0) * has_data, mismatch * halo)


def _filled(frames: Array, known: Array) -> tuple[Array, Array]:
    """With each gap at its pixel's mean; and that mean."""
    mean = np.nansum(frames, axis=0) / np.isfinite(frames).sum(axis=0).clip(1) * known
    return np.where(np.isfinite(frames) & known, frames, mean).astype("f4"), mean.astype("f4")


def _bands(images: Array, known: Array, fwhm: float) -> list[Array]:
    """Differences of Gaussians, and the rest. They add up to the (image, y, x) values."""
    bands, sharper = [], images
    for scale in _SCALES[:-1]:
        sigma = SIGMA_PER_FWHM * scale * fwhm
        both = ndimage.gaussian_filter([*images, known.astype("f4")], sigma, axes=(1, 2))
        smooth = both[:-1] / both[-1].clip(1e-3) * known
        bands.append(sharper - smooth)
        sharper = smooth
    return [*bands, sharper]


def _on_rings(power: Array, known: Array, fwhm: float) -> Array:
    """Its mean by separation; never 0, and high where nothing is known."""
    mean = radial_mean(power, known, 2 * fwhm)
    return np.nan_to_num(mean, nan=np.nanmax(mean)) + 1e-9 * np.nanmax(mean) + 1e-30


def _local(power: Array, scale: float, fwhm: float) -> Array:
    return ndimage.gaussian_filter(power, fwhm * max(1.5 * SIGMA_PER_FWHM * scale, 1), truncate=3)


def _least_squares(terms: list[Array], targets: list[Array], weights: list[Array]) -> Array:
    """(frame, term) coefficients, from as many bands as have `weights`."""
    normal, scores = 0.0, 0.0
    for x, y, w in zip(terms, targets, weights, strict=False):
        x, y = x.reshape(len(x), -1).astype(float), y.reshape(len(y), -1)
        weighted = x * w.ravel()
        normal, scores = normal + weighted @ x.T, scores + y @ weighted.T
    return (scores @ pseudo_inverse(np.asarray(normal))).astype(np.float32)


def _by_zones(terms: Array, left: Array, weights: Array, fwhm: float) -> Array:
    """What the references explain of the finest band, with coefficients that change outward.

    Far from the star that gives back the noise which the references brought.
    """
    steps = np.log(np.maximum(separations(weights.shape) / fwhm / 2, 1)) / np.log(_ZONE_RATIO)
    explained = np.zeros_like(left)
    for zone in range(int(steps.max()) + 2):
        share = (1 - np.abs(steps - zone)).clip(0)
        if (at := share * weights > 0).sum() > len(terms):
            solved = _least_squares([terms[:, at]], [left[:, at]], [(share * weights)[at]])
            explained[:, at] += share[at] * (solved @ terms[:, at])
    return explained
