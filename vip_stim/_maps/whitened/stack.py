"""The residuals that are whitened, and what a point source looks like in them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.geometry import field_radius
from ..._base.progress import advancing
from ..._base.types import Array
from ..._inputs.cubes import Cube
from ..._kernels.gaps import mean_over_time
from ..._kernels.stamps import add_stamps
from ..reduction import Reduction
from ..setting import Setting
from ..trajectories import DIRECT, along_sky

_ENOUGH_FRAMES = 64  # a ring has too few independent pixels for a covariance of many more
_MOST_SMEAR = 0.5  # FWHM, at the rim
_BAD_FRAME = 4.0  # times the usual variance

Box = tuple[slice, slice]


class Source(NamedTuple):
    place: complex  # x + iy from the star, after derotation
    flux: Array  # in each channel, in the units of the stack
    psf: Array | None = None  # its own templates, if they differ from the setting's


@dataclass(frozen=True)
class Stack:
    frames: Array  # (channel, time, y, x), with zero mean over time; NaN in the gaps
    mixing: Array  # (channel, time, time): what the subtraction did to each pixel's series
    bins: Array  # which of these frames each observed one went into
    setting: Setting
    light: Any = 1.0  # a source's relative brightness, by channel and observed frame

    @classmethod
    def of(cls, reduction: Reduction, ncomps: Sequence[Any], sign: int = 1) -> "Stack":
        """The mean of the residuals for each of `ncomps`, under this sign of the angles."""
        algorithm = reduction.observation.algorithm
        setting = replace(reduction.setting, angles=sign * reduction.setting.angles)
        is_plain = not algorithm.options.keys() & {"cube_ref", "mask_center_px"}
        if is_plain and all(map(algorithm.has_shortcut, ncomps)):
            return cls.of_cube(reduction.observation.cube, setting, ncomps)
        return cls.of_residuals((reduction.residuals(n, sign) for n in ncomps), setting)

    @classmethod
    def of_cube(cls, cube: Cube, setting: Setting, ncomps: Sequence[int]) -> "Stack":
        """The mean of the PCA residuals for each of `ncomps`; with none, only the mean goes."""
        bins = bins_of(setting)
        frames = _binned(cube, bins)
        count = frames.shape[1]
        removed = np.mean([np.arange(count) < min(n, count - 2) for n in ncomps or [0]], axis=0)
        grams = np.array([_gram(channel) if removed.any() else np.eye(count) for channel in frames])
        if setting.scales is not None:  # speckles stay alike only if all channels are treated alike
            grams[:] = np.sum(
                grams / np.maximum(np.einsum("ctt->c", grams), 1e-300)[:, None, None], 0
            )
        vectors = np.linalg.eigh(grams)[1][..., ::-1]
        mixing = _centred(np.eye(count) - (vectors * removed) @ vectors.swapaxes(1, 2))
        for channel, matrix in zip(frames, mixing, strict=True):
            _mix(matrix, channel, np.isnan(channel))
        # Starlight may need double precision, but what is left of it does not.
        return cls(frames.astype(np.float32, copy=False), mixing.astype(np.float32), bins, setting)

    @classmethod
    def of_residuals(cls, cubes: Iterable[Cube], setting: Setting) -> "Stack":
        """The mean of some cubes of residuals, from any algorithm.

        What a PCA took from a source can be told from the series that the residuals lack.
        """
        bins, total, kept = bins_of(setting), None, []
        for cube in cubes:
            frames = _binned(cube, bins).astype(np.float32, copy=False)
            powers, vectors = np.linalg.eigh([_gram(channel) for channel in frames])
            vectors *= (powers > 1e-6 * np.quantile(powers, 0.75, axis=1)[:, None])[:, None]
            kept.append(vectors @ vectors.swapaxes(1, 2))
            total = frames if total is None else np.add(total, frames, out=total)
        assert total is not None
        for channel in total:
            channel -= mean_over_time(channel).astype(np.float32)
            channel /= len(kept)
        if len(total) != len(setting.psf):
            setting = setting.merged()
        return cls(total, _centred(np.mean(kept, axis=0)).astype(np.float32), bins, setting)

    @property
    def angles(self) -> Array:
        return self._per_bin(self.setting.angles)

    def frame(self, threads: int | None = None) -> Array:
        """The processed frame. Channels are merged first, each weighing as its inverse noise."""
        rotation, collapse = self.setting.rotation, self.setting.collapse
        rotation = replace(rotation, threads=threads or rotation.threads)
        found = along_sky(
            Cube(_merged(self.frames)), self.angles, DIRECT, rotation, collapse == "median"
        )
        return found[0].frame(collapse)

    def without(self, sources: Sequence[Source], channel: int) -> Array:
        """A copy of one channel's frames, less what these sources put in them."""
        frames = self.frames[channel].copy()
        for source in sources:
            psf = (self.setting.psf if source.psf is None else source.psf)[channel]
            box = self.box(source.place, len(psf) // 2 + 1)
            model = self.track(source.place, channel, box, psf)
            _mix(source.flux[channel] * self.mixing[channel], model, np.isnan(frames[:, *box]))
            frames[:, *box] -= model
        return frames

    def box(self, place: complex, margin: int) -> Box:
        """The part of the frames that a source crosses."""
        path, (ny, nx) = place * np.exp(-1j * np.deg2rad(self.angles)), self.frames.shape[2:]
        rows, columns = (
            slice(max(int(low) + n // 2 - margin - 1, 0), min(int(high) + n // 2 + margin + 2, n))
            for low, high, n in (
                (path.imag.min(), path.imag.max(), ny),
                (path.real.min(), path.real.max(), nx),
            )
        )
        return rows, columns

    def track(self, place: complex, channel: int, box: Box, psf: Array) -> Array:
        """A source of unit flux in that part of each frame, before any subtraction."""
        (rows, columns), (channels, count, ny, nx) = box, self.frames.shape
        frames = np.zeros((count, rows.stop - rows.start, columns.stop - columns.start), np.float32)
        middle = complex(columns.start + frames.shape[2] // 2, rows.start + frames.shape[1] // 2)
        light = self._per_bin(np.broadcast_to(self.light, (channels, len(self.bins)))[channel])
        angles = self.angles
        # Two places, a deviation to each side, stand for the smear within a bin.
        spread = np.sqrt(self._per_bin((self.setting.angles - angles[self.bins]) ** 2))
        sides = (-1, 1) if count < len(self.bins) else (0,)
        for side in sides:
            path = place * np.exp(-1j * np.deg2rad(angles + side * spread))
            path += complex(nx // 2, ny // 2) - middle
            add_stamps(frames, psf, light / len(sides), path)
        return frames

    def _per_bin(self, values: Array) -> Array:
        return np.bincount(self.bins, values) / np.bincount(self.bins)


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


def _binned(cube: Cube, bins: Array) -> Array:
    """The frames, NaN in the gaps and at pixels that never change."""
    channels, count, ny, nx = cube.shape
    frames = np.zeros((channels, bins.max() + 1, ny, nx), cube.float_type)
    for channel, out in enumerate(frames):
        if len(out) == count:
            for part in cube.chunks():
                out[bins[part]] = cube.read(channel, part)
        else:
            _add_to_bins(cube, channel, bins, out)
        out[:, np.fmin.reduce(out) == np.fmax.reduce(out)] = np.nan
    return frames


def _add_to_bins(cube: Cube, channel: int, bins: Array, out: Array) -> None:
    """Average the frames of each bin. One that is far noisier than most counts for less."""
    stride = max(out[0].size // 2000, 1) | 1
    picks = np.linspace(0, len(bins) - 1, 15).astype(int)
    sample = np.nan_to_num([cube.read(channel, slice(t, t + 1)).ravel()[::stride] for t in picks])
    usual = np.median(sample, axis=0)
    allowed = _BAD_FRAME * np.median(np.mean((sample - usual) ** 2, axis=1)) or np.inf
    totals, lost = np.zeros(len(out), out.dtype), None
    parts = list(cube.chunks())
    for part in advancing(parts, len(parts), "binning"):
        chunk = cube.read(channel, part)
        variances = np.mean(
            np.nan_to_num(chunk.reshape(len(chunk), -1)[:, ::stride] - usual) ** 2, 1
        )
        for frame, index, variance in zip(chunk, bins[part], variances, strict=True):
            weight = allowed / variance if variance > allowed else 1
            if np.isnan(frame.sum()):
                lost = np.zeros_like(out) if lost is None else lost
                lost[index] += weight * np.isnan(frame)
                np.nan_to_num(frame, copy=False)
            out[index] += frame if weight == 1 else weight * frame
            totals[index] += weight
    counted = totals[:, None, None] - (0 if lost is None else lost)
    out /= np.where(counted > 1e-4 * totals[:, None, None], counted, np.nan)


def _merged(frames: Array) -> Array:
    if len(frames) == 1:
        return frames
    total, weights = np.zeros((2, *frames.shape[1:]), np.float32)
    for channel in frames:
        sizes = np.abs(channel.ravel()[:: max(channel.size // 20_000, 1) | 1])
        if (sizes > 0).any():
            weight = ~np.isnan(channel) / np.median(sizes[sizes > 0])
            total += np.nan_to_num(channel) * weight
            weights += weight
    return (total / np.where(weights > 0, weights, np.nan))[None]


def _gram(frames: Array) -> Array:
    """The products of the frames with one another, with each gap at its pixel's mean."""
    series, gram = frames.reshape(len(frames), -1), np.zeros((len(frames),) * 2)
    for start in range(0, series.shape[1], 4096):
        block = series[:, start : start + 4096].astype(float)
        if np.isnan(block.sum()):
            np.copyto(block, mean_over_time(block), where=np.isnan(block))
        gram += block @ block.T
    return gram


def _centred(mixing: Array) -> Array:
    return mixing - mixing.mean(axis=1, keepdims=True)


def _mix(matrix: Array, frames: Array, missing: Array) -> None:
    """Multiply each pixel's series by a matrix, in place, with its gaps at its mean."""
    has_gaps, matrix = missing.any(), matrix.astype(frames.dtype)
    if has_gaps:
        frames[missing] = np.nan
        np.copyto(frames, mean_over_time(frames), where=missing)
    series = frames.reshape(len(frames), -1)
    for start in range(0, series.shape[1], 4096):
        series[:, start : start + 4096] = matrix @ series[:, start : start + 4096]
    if has_gaps:
        frames[missing] = np.nan
