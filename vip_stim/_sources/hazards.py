"""What blinds a map that divides by each pixel's own deviation, or stands behind a plain PCA."""

import numpy as np

from .._base.geometry import field, places, ring_medians, separations
from .._base.types import Array
from .._base.warnings import CalibrationWarning, warn
from .._inputs.cubes import Cube
from .._maps.reduction import Reduction
from .._maps.setting import Setting
from .._maps.spikes import SpikeFinder
from .._maps.trajectories import DIRECT, along_sky
from .bright import dominant

_SAMPLE = 24  # frames
# Shares of the variance that draw a warning
_SPIKES = 0.3
_NOISY_FRAMES = 0.5
_SOURCE = 0.5
_NOISY = 9.0  # times the usual frame's variance
_REMEDY = "method='whitened' is proof against that"


def warn_of_hazards(reduction: Reduction, method: str) -> bool:
    """Returns whether some frames are so noisy that they look like smooth emission."""
    cube, setting = reduction.observation.cube, reduction.setting
    channel, order = cube.shape[0] // 2, np.argsort(setting.angles, kind="stable")
    picks = order[np.linspace(0, len(order) - 1, min(len(order), _SAMPLE)).round().astype(int)]
    sample = np.concatenate([cube.read(channel, slice(t, t + 1)) for t in picks])
    known = np.isfinite(sample).all(axis=0) & field(sample.shape)
    sample = np.where(known, sample, 0)
    usual = np.sort(sample, axis=0)[len(sample) // 2]
    sample = (sample - usual).astype(np.float32)
    known &= sample.any(axis=0)
    noise = ring_medians(np.sort(np.abs(sample), axis=0)[3 * len(sample) // 4], known)
    searched = known & (noise > 0) & (separations(known.shape) >= setting.fwhm)
    if not searched.any():
        return False
    weights = np.divide(searched, noise, out=np.zeros_like(noise), where=searched)
    cost = f"can hide any planet from the {method} map"

    spikes, values = SpikeFinder(sample, known, setting.psf[channel]).find(sample)
    total = np.sum((sample * weights) ** 2)
    sample.ravel()[spikes] = values
    share = 1 - np.sum((sample * weights) ** 2) / total
    noisy = _noisy_frames(cube, channel, usual, weights, round(setting.fwhm))
    if len(noisy):
        listed = ", ".join(map(str, np.flatnonzero(reduction.observation.live)[noisy[:8]]))
        warn(
            f"{len(noisy)} frame(s) are far noisier than the rest (index {listed}"
            f"{', …' * (len(noisy) > 8)}), which {cost}. Drop them; {_REMEDY}",
            CalibrationWarning,
        )
    elif share > _SPIKES:
        warn(
            f"spikes such as cosmic rays or hot pixels hold {share:.0%} of the noise, which "
            f"{cost}. Mend them, as VIP's cube_fix_badpix_isolated does; {_REMEDY}",
            CalibrationWarning,
        )

    # A median learns nothing from a source, and of a user's function we cannot tell.
    algorithm = reduction.observation.algorithm
    if algorithm.function is None and algorithm.name != "median_sub":
        _warn_of_bright_source(sample, setting.angles[picks], setting, cost)
    return bool(len(noisy))


def _warn_of_bright_source(sample: Array, angles: Array, setting: Setting, cost: str) -> None:
    (sky,) = along_sky(Cube(sample[None]), angles, DIRECT, setting.rotation)
    frame = np.nan_to_num(sky.frame())
    place = dominant(frame, field(frame.shape) & (frame != 0), setting.fwhm)
    if place is not None:
        on_it = np.abs(places(frame.shape) - place) < 2 * setting.fwhm
        if np.sum(frame[on_it] ** 2) > _SOURCE * np.sum(sample**2) / len(sample):
            warn(
                f"a bright source near x={place.real + frame.shape[1] // 2:.0f}, "
                f"y={place.imag + frame.shape[0] // 2:.0f} outweighs the speckles, so the "
                f"subtraction fits it in their place, which {cost}. Remove it with "
                f"measure_companions; {_REMEDY}",
                CalibrationWarning,
            )


def _noisy_frames(cube: Cube, channel: int, usual: Array, weights: Array, lag: int) -> Array:
    """The indices of the noisy frames, if together they hold much of the variance."""
    rows = slice(None, None, max(weights.size // 4000, 1))
    variances = []
    for part in cube.chunks():
        left = cube.read(channel, part)[:, rows] - usual[rows]
        # A halo that is only brighter or fainter is no noise: any subtraction takes that.
        left = np.nan_to_num((left - np.roll(left, lag, axis=-1)) * weights[rows])
        # Capped, since spikes and sources touch few pixels, and a noisy frame all of them.
        squares = left.reshape(len(left), -1)[:, weights[rows].ravel() > 0] ** 2
        variances.append(
            np.partition(squares, squares.shape[1] * 3 // 4)[:, squares.shape[1] * 3 // 4]
        )
    variance = np.concatenate(variances)
    noisy = variance > _NOISY * np.median(variance)
    return np.flatnonzero(noisy & (variance[noisy].sum() > _NOISY_FRAMES * variance.sum()))
