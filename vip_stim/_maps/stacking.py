"""From a cube, or its residuals, to the model's stack: binned, cleaned, and with its references."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.geometry import field, field_radius
from .._base.progress import advancing
from .._base.types import Array
from .._inputs.angles import count_distinct
from .._inputs.cubes import Cube
from .._kernels import pca
from .._model.stack import Stack, centred
from .outliers import FrameNoise, SpikeFinder, bridge_lone_gaps
from .reduction import Reduction
from .references import library
from .setting import Setting
from .trajectories import LEAST_COVERAGE

_ENOUGH_FRAMES = 64  # a ring has too few independent pixels for a covariance of many more
_MOST_SMEAR = 0.5  # FWHM, at the rim
_NOISY = 4.0  # times the usual variance, above which a frame counts for less in its bin
_SAMPLE = 15  # frames
_FRAME_COMPONENTS = 4


def stack_of(reduction: Reduction, ncomps: Sequence[Any], sign: int = 1) -> Stack:
    """The cube itself, or if a subtraction was asked for, its mean residuals over `ncomps`."""
    observation, setting = reduction.observation, reduction.setting.turned(sign)
    if observation.algorithm.is_plain_pca and observation.references is not None:
        return stack_of_cube(observation.cube, setting, observation.references, ncomps[-1])
    if observation.algorithm.is_plain_pca and ncomps[-1] is None:
        return stack_of_cube(observation.cube, setting)
    residuals = (reduction.residuals(ncomp, sign) for ncomp in ncomps)
    return stack_of_residuals(residuals, setting, is_whole=observation.references is not None)


def stack_of_cube(
    cube: Cube, setting: Setting, references: Cube | None = None, ncomp: int | None = None
) -> Stack:
    """With `ncomp`, only so many principal components of the references are kept."""
    bins = bins_of(setting)
    frames = _binned(cube, bins, setting.fwhm)
    if references is not None:
        frames = np.concatenate(
            [frames, library(frames, references, ncomp, np.ptp(setting.angles) > 0)], axis=1
        )
    return _stack(frames, bins, setting)


def stack_of_residuals(cubes: Iterable[Cube], setting: Setting, is_whole: bool = False) -> Stack:
    """The mean of some cubes of residuals, from any algorithm.

    What a PCA took from a source can be told from the series that the residuals lack. `is_whole`
    says that references removed the starlight: a blank frame then stands for them.
    """
    bins, total, kept = bins_of(setting), 0, []
    for cube in cubes:
        frames = _binned(cube, bins, setting.fwhm).astype(np.float32, copy=False)
        rows = (np.nan_to_num(channel).reshape(len(channel), -1) for channel in frames)
        powers, series = np.linalg.eigh([one.astype(float) @ one.T for one in rows])
        series *= (powers > 1e-6 * np.quantile(powers, 0.75, axis=1)[:, None])[:, None]
        kept.append(series @ series.swapaxes(1, 2))
        total = np.add(frames, total, out=frames)
    frames /= len(kept)
    setting = setting if len(frames) == len(setting.psf) else setting.merged()
    if is_whole:
        return _stack(np.concatenate([frames, 0 * frames[:, :1]], axis=1), bins, setting)
    return _stack(frames, bins, setting, np.mean(kept, axis=0).astype(np.float32))


def bins_of(setting: Setting) -> Array:
    """Order the frames by angle, and group a long sequence's while that hardly smears a source."""
    angles = setting.angles
    most = -(-len(angles) // _ENOUGH_FRAMES)
    if most == 1:
        return np.argsort(np.argsort(angles, kind="stable"))
    span = np.rad2deg(_MOST_SMEAR * setting.widths.min() / field_radius(setting.region.shape))
    order, bins, start, number = np.argsort(angles, kind="stable"), np.empty(len(angles), int), 0, 0
    ordered = angles[order]
    while start < len(order):
        stop = min(start + most, int(np.searchsorted(ordered, ordered[start] + span, "right")))
        bins[order[start:stop]], start, number = number, stop, number + 1
    return bins


def processed_frame(stack: Stack, frames: Array, setting: Setting) -> Array:
    """A picture of `frames`, the stack's own or like them, after a light PCA and derotation.

    The components are those of the references, if there are any. The model does not use it.
    """
    count, (ny, nx) = len(stack.angles), frames.shape[2:]
    total, weights = np.zeros((2, count, ny, nx), np.float32)
    for channel, images in enumerate(frames):
        rows, own = images.reshape(len(images), -1), stack.frames[channel].reshape(len(images), -1)
        basis = own[count:] - own[count:].mean(axis=0) if stack.n_references else own
        left = rows[:count] - (rows[count:].mean(axis=0) if stack.n_references else 0)
        most = (
            stack.n_references - 1 if stack.n_references else count_distinct(stack.angles) // 2 - 1
        )
        if stack.subtraction is None and most > 0 and basis.any():
            matrix = pca.Matrix(basis.__getitem__, *basis.shape)
            pca.project_out(left, pca.components(matrix, min(most, _FRAME_COMPONENTS)))
        sizes = np.abs(left.ravel()[:: max(left.size // 20_000, 1) | 1])
        if sizes.any():  # channels weigh as the inverse of their noise
            known = np.float32(1) if stack.missing is None else ~stack.missing[channel, :count]
            weight = known / np.median(sizes[sizes > 0])
            total += left.reshape(total.shape) * weight
            weights += weight
    total /= np.where(weights > 0, weights, np.nan)
    for part, (turned,) in setting.rotation.stream(Cube(total[None]), stack.angles, (1,)):
        weights[part] = turned
    seen = (np.isfinite(weights).mean(axis=0) >= LEAST_COVERAGE) & field((ny, nx))
    frame = np.full((ny, nx), np.nan)
    frame[seen] = (np.nanmedian if setting.collapse == "median" else np.nanmean)(
        weights[:, seen], 0
    )
    return frame


def _stack(frames: Array, bins: Array, setting: Setting, subtraction: Array | None = None) -> Stack:
    missing = np.isnan(frames)
    for images, gaps, psf in zip(frames, missing, setting.psf, strict=True):
        gaps |= np.fmin.reduce(images) == np.fmax.reduce(images)  # such as a saturated core
        centred(images, ~gaps if gaps.any() else None)
        if gaps.any():
            bridge_lone_gaps(images, gaps)
        _replace_spikes(images, ~gaps.all(axis=0), psf, setting.fwhm)
        centred(images, ~gaps if gaps.any() else None)
    known: Any = {name: getattr(setting, name) for name in ("scales", "spectrum", "is_gaussian")}
    # Starlight may need double precision, but what is left of it does not.
    single, gaps = frames.astype(np.float32, copy=False), missing if missing.any() else None
    return Stack(
        single,
        gaps,
        setting.angles,
        bins,
        setting.psf,
        setting.widths,
        **known,
        subtraction=subtraction,
    )


def _replace_spikes(frames: Array, known: Array, psf: Array, fwhm: float) -> None:
    picks = slice(None, None, -(-len(frames) // 8))
    noise = np.sqrt(np.maximum(FrameNoise(frames[picks], fwhm).variances(frames), 1))
    finder = SpikeFinder(frames[picks] / noise[picks, None, None], known, psf)
    for frame, scale in zip(frames, noise, strict=True):
        spikes, values = finder.find(frame[None] / frame.dtype.type(scale))
        frame.ravel()[spikes] = values * scale


def _binned(cube: Cube, bins: Array, fwhm: float) -> Array:
    """The frames, NaN in the gaps."""
    channels, count, ny, nx = cube.shape
    frames = np.zeros((channels, bins.max() + 1, ny, nx), cube.float_type)
    for channel, out in enumerate(frames):
        if len(out) == count:
            for part in cube.chunks():
                out[bins[part]] = cube.read(channel, part)
        else:
            _add_to_bins(cube, channel, bins, fwhm, out)
    return frames


def _add_to_bins(cube: Cube, channel: int, bins: Array, fwhm: float, out: Array) -> None:
    """Average the frames of each bin. One that is far noisier than most counts for less."""
    picks = np.linspace(0, len(bins) - 1, _SAMPLE).astype(int)
    noise = FrameNoise(np.concatenate([cube.read(channel, slice(t, t + 1)) for t in picks]), fwhm)
    totals, lost = np.zeros(len(out), out.dtype), None
    low, high = np.full((2, *out.shape[1:]), np.nan, out.dtype)
    parts = list(cube.chunks(250_000))
    for part in advancing(parts, len(parts), "binning"):
        chunk = cube.read(channel, part)
        low, high = np.fmin(low, np.fmin.reduce(chunk)), np.fmax(high, np.fmax.reduce(chunk))
        weights = _NOISY / np.maximum(noise.variances(chunk), _NOISY)
        for frame, index, weight in zip(chunk, bins[part], weights.tolist(), strict=True):
            if np.isnan(frame.sum()):
                lost = np.zeros_like(out) if lost is None else lost
                lost[index] += weight * np.isnan(frame)
                np.nan_to_num(frame, copy=False)
            out[index] += frame if weight == 1 else weight * frame
            totals[index] += weight
    counted = totals[:, None, None] - (0 if lost is None else lost)
    out /= np.where(counted > 1e-4 * totals[:, None, None], counted, np.nan)
    out[:, low == high] = np.nan  # where round-off in the averages would pass for data
