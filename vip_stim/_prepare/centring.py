"""A star that is not on the central pixel: moving it there, and noticing it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from .._base.geometry import Array, Shape
from .._base.messages import StimWarning, warn
from . import values
from .cubes import Cube
from .symmetry import distant_star, stray_star

_SAMPLE = 40  # frames in which the star is sought
_REACH = 16  # FWHM about the central pixel, likewise
_TURNED = 20  # degrees, over which a companion that outshines the halo plainly moves
_USUAL_FWHM = 4.0  # pixels; a halo's centre depends little on the scale at which it is smoothed
# Pixels on each side that undistorting interpolates from. Its fraction of a pixel changes across
# the frame, and with fewer so would the peak of a PSF that is only two pixels wide.
_WIDE = 6
_SIX = np.arange(-2, 4)  # the pixels nearest to a place between 0 and 1


def as_cxy(cxy: Any, shape: Shape) -> tuple[float, float]:
    """The star's (x, y) in pixels counted from 0. None is the central pixel."""
    ny, nx = shape[-2:]
    place = values.finite((nx // 2, ny // 2) if cxy is None else cxy, "cxy", "pix")
    if place.size != 2:
        raise ValueError(f"cxy must be the star's (x, y), two numbers, not {place.size}")
    x, y = place.tolist()
    if not (0 <= x <= nx - 1 and 0 <= y <= ny - 1):
        raise ValueError(
            f"cxy of ({x:g}, {y:g}) is outside the frames, where x runs from 0 to {nx - 1} and y "
            f"from 0 to {ny - 1}"
        )
    return x, y


def recentred(cube: Cube, cxy: Any) -> Cube:
    """A view whose frames are shifted as they are read, so that `cxy` is the central pixel.

    Each pixel is a gap just if its nearest source is one, or lies outside the frame.
    """
    whole, fraction = _shift(cxy, cube.shape)
    if not any(whole + fraction):
        return cube
    return _Recentred(cube.data, cube.hidden, cube.shape_given, cube, whole, fraction)


def recentred_mask(mask: Any, cxy: Any) -> Any:
    """A search mask moved as the frames are, and false where they are empty. A radius stays."""
    if mask is None or (image := values.as_floats(mask, "mask", "pix").squeeze()).ndim != 2:
        return mask
    return _moved(np.nan_to_num(image) != 0, _shift(cxy, image.shape)[0], False)


def shifted(frames: Array, shift: tuple[float, float]) -> Array:
    """Move what is `shift`, an (x, y), away from a pixel onto it."""
    whole = np.floor(np.add(shift[::-1], 0.5)).astype(int)
    for axis, fraction in enumerate((shift[::-1] - whole).tolist(), 1):
        frames = _interpolated(frames, fraction, axis) if fraction else frames
    return _moved(frames, tuple(whole.tolist()), np.nan)


def undistorting(
    star: tuple[float, float], terms: Array, columns: Array, rows: Array, height: int
) -> Callable[[Array], Array]:
    """A function that takes (time, y, x) frames of this `height` to square pixels.

    `columns` and `rows` are those pixels' offsets (X, Y) from the star, and ``terms[k, i, j]``
    multiplies XⁱYʲ in the frames' own offset along x (k = 0) or y. The frames are interpolated
    along their rows and then along the new columns (Catmull & Smith 1980). Values keep their
    surface brightness, so pixels of the same area keep a source's flux.
    """
    margin = np.arange(1, 4 * _WIDE)
    longer = np.concatenate([rows[0] - margin[::-1], rows, rows[-1] + margin])
    x, y = (star[k] + polynomial.polygrid2d(columns, longer, terms[k]) for k in (0, 1))  # (X, Y)
    wanted = y[:, len(margin) : -len(margin)]
    low = int(np.clip(wanted.min() - _WIDE, 0, height - 1))
    high = int(np.clip(wanted.max() + _WIDE + 2, low + 1, height))
    # Where each new column crosses each of the frames' rows.
    crossings = [np.interp(np.arange(low, high), *line) for line in zip(y, x, strict=True)]
    across, along = _sampling(np.transpose(crossings)), _sampling(wanted - low)
    return lambda frames: along(across(frames[:, low:high]).swapaxes(1, 2)).swapaxes(1, 2)


def _sampling(at: Array) -> Callable[[Array], Array]:
    """A function that gives each row of some frames at its own places, a row of `at`.

    As in `_interpolated`, a place is a gap just if its nearest pixel is one, and beside a gap
    the known among the six nearest are used.
    """
    nearest = np.floor(at + 0.5).astype(int)
    fraction, rows = at - nearest, np.arange(len(at))[:, None]
    # Mirrored so that the fraction is positive, and one set of nodes serves every place.
    side, nodes = np.where(fraction < 0, -1, 1), np.arange(1 - _WIDE, _WIDE + 1)
    # Lagrange's weights: the product over all nodes, less each one's own factor.
    away = np.abs(fraction).clip(1e-12) - nodes[:, None, None]
    spans = np.subtract.outer(nodes, nodes) + np.eye(len(nodes))
    weights = away.prod(axis=0) / (away * spans.prod(axis=1)[:, None, None])

    def sample(frames: Array) -> Array:
        padded = np.pad(frames, [(0, 0), (0, 0), (1, 1)], constant_values=np.nan)

        def index(pixels: Array) -> Array:
            return (pixels + 1).clip(0, padded.shape[-1] - 1)

        result = np.zeros((len(frames), *at.shape), frames.dtype)
        for node, weight in zip(nodes, weights, strict=True):
            result += weight * padded[:, rows, index(nearest + side * node)]
        t, y, x = np.nonzero(np.isnan(result) > np.isnan(padded[:, rows, index(nearest)]))
        near = padded[t, y, index(nearest[y, x] + side[y, x] * _SIX[:, None])]
        known = ~np.isnan(near)
        result[t, y, x] = (
            _beside_gaps(np.abs(fraction[y, x]), known) * np.where(known, near, 0)
        ).sum(axis=0)
        return result

    return sample


def flipped(frames: Array, axis: str | None, fill: float = np.nan) -> Array:
    """Reverse "x" or "y" about the central pixel. An even frame loses its first column or row."""
    if axis is None:
        return frames
    number = -1 if axis == "x" else -2
    step = -(1 - frames.shape[number] % 2)
    return _moved(np.flip(frames, number), (0, step) if axis == "x" else (step, 0), fill)


def warn_if_off_centre(cube: Cube, fwhm: Any) -> None:
    """Warn if the starlight is plainly centred elsewhere than on the central pixel."""
    channels, frames, ny, nx = cube.shape
    width = float(np.broadcast_to(fwhm, channels)[channels // 2])
    reach = int(_REACH * width)
    rows, columns = (slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in (ny, nx))
    times = np.linspace(0, frames - 1, min(frames, _SAMPLE)).round().astype(int)
    sample = [cube.read(channels // 2, slice(t, t + 1))[0, rows, columns].copy() for t in times]
    offset = stray_star(np.array(sample), width)
    if offset is not None:
        x, y = nx // 2 + offset[1], ny // 2 + offset[0]
        warn(
            f"the star seems to be near ({x:.1f}, {y:.1f}), {np.hypot(*offset):.1f} px from the "
            f"central pixel ({nx // 2}, {ny // 2}), so companions will be misplaced or lost; "
            "measure its position and pass it as cxy=(x, y)",
            StimWarning,
        )


def warn_if_stated_star_is_off(
    cube: Array, angles: Array, references: Array | None, cxy: Any, fwhm: Any, source: str
) -> None:
    """Warn if the halo is far from `cxy`, where the keywords in `source` put the star."""
    width = _USUAL_FWHM if fwhm is None or np.min(fwhm) < 1 else float(np.mean(fwhm))
    star, reach = np.array(as_cxy(cxy, cube.shape))[::-1], int(_REACH * width)
    rows, columns = (slice(max(n - reach, 0), n + reach + 1) for n in star.round().astype(int))

    def some(items: Array) -> Array:
        return np.linspace(0, len(items) - 1, min(len(items), _SAMPLE)).round().astype(int)

    def sample(frames: Array) -> Array:
        frames = frames[len(frames) // 2] if frames.ndim > 3 else frames
        frames = (frames if frames.ndim > 2 else frames[None])[..., rows, columns]
        return np.nan_to_num(
            frames[some(frames)].astype(float), nan=np.nan, posinf=np.nan, neginf=np.nan
        )

    library = None if references is None else sample(references)
    place = star - (rows.start, columns.start)
    frames, turns = sample(cube), angles[some(angles)]
    offset = distant_star(frames, turns, library, place, width)
    if offset is None and np.ptp(turns) > _TURNED:
        offset = stray_star(frames[np.argsort(turns, kind="stable")], width, place)
        offset = offset if offset is not None and np.hypot(*offset) > 0.75 * width else None
    if offset is not None:
        warn(
            f"the halo's centre is {np.hypot(*offset):.1f} px from the star's pixel in "
            f"{source.partition(';')[0]}, by ({offset[1]:+.1f}, {offset[0]:+.1f}) in the returned "
            "frames' (x, y), so companions will be misplaced or lost. Were the frames trimmed or "
            "shifted since? Measure the star's position and give it as cxy (--cxy)",
            StimWarning,
        )


@dataclass(frozen=True)
class _Recentred(Cube):
    source: Any = None
    whole: tuple[int, ...] = (0, 0)
    fraction: tuple[float, ...] = (0, 0)

    @cached_property
    def _channels(self) -> list[Cube]:
        return [
            _Recentred(one.data, one.hidden, one.shape_given, one, self.whole, self.fraction)
            for one in self.source.channels
        ]

    def read(self, channel: int, frames: slice, scale: float = 1.0) -> Array:
        chunk = given = self.source.read(channel, frames, scale)
        if any(self.fraction):
            # A saturated or zeroed zone keeps its values, and lends none to its neighbours.
            fixed = self.source.survey.constant[channel]
            fixed = fixed & (~fixed & ~np.isnan(given)).any(axis=(1, 2), keepdims=True)
            chunk = np.where(fixed, np.nan, given)
            for axis, fraction in enumerate(self.fraction, 1):
                chunk = _interpolated(chunk, fraction, axis) if fraction else chunk
            np.copyto(chunk, given, where=fixed)
        return _moved(chunk, self.whole, np.nan)


def _shift(cxy: Any, shape: Shape) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The star's (dy, dx) from the central pixel, in whole pixels and at most half of one."""
    offset = np.array(as_cxy(cxy, shape))[::-1] - np.array(shape[-2:]) // 2
    whole = np.floor(offset + 0.5).astype(int)
    return tuple(whole.tolist()), tuple((offset - whole).tolist())


def _moved(frames: Array, whole: tuple[int, ...], fill: Any) -> Array:
    axes = list(zip(whole, frames.shape[-2:], strict=True))
    to, source = ([slice(max(s * d, 0), n + min(s * d, 0)) for d, n in axes] for s in (-1, 1))
    moved = np.full_like(frames, fill)
    moved[..., to[0], to[1]] = frames[..., source[0], source[1]]
    return moved


def _interpolated(frames: Array, fraction: float, axis: int) -> Array:
    """The values `fraction` of a pixel further along, from those known among the six nearest.

    A polynomial through them conserves flux and centroid, and unlike a spline or a Fourier shift
    carries nothing further than three pixels.
    """
    nodes, weights = _stencils(fraction)
    result = ndimage.correlate1d(
        frames, weights[-1], axis, mode="constant", cval=np.nan, origin=-3 - nodes[0]
    )
    beside_gap = np.unravel_index(np.flatnonzero(np.isnan(result) > np.isnan(frames)), frames.shape)
    index = [each[:, None] for each in beside_gap]
    along = index[axis] + nodes
    index[axis] = along.clip(0, frames.shape[axis] - 1)
    near = frames[*index]
    known = (along == index[axis]) & ~np.isnan(near)
    result[beside_gap] = (weights[known @ 2 ** np.arange(6)] * np.where(known, near, 0)).sum(axis=1)
    return result


@lru_cache(8)
def _stencils(fraction: float) -> tuple[Array, Array]:
    """The six nearest pixels, and Lagrange's weights for each set of them, indexed by its bits."""
    known = np.arange(64) >> np.arange(6)[:, None] & 1 == 1
    step = -1 if fraction < 0 else 1
    weights = _beside_gaps(np.full(64, abs(fraction)), known[::step])[::step]
    return (step * _SIX)[::step], weights.T.copy()


def _beside_gaps(fraction: Array, known: Array) -> Array:
    """(node, place): Lagrange's weights for those of the six nearest pixels that are `known`."""
    is_between = known[:3].any(axis=0) & known[3:].any(axis=0)
    nearest_first = np.argsort(np.abs(_SIX), kind="stable")
    rank = known[nearest_first].cumsum(axis=0)[np.argsort(nearest_first)]
    # More than a line would extrapolate wildly.
    used = known & (is_between | (rank <= 2))
    weights = used.astype(float)
    for i, j in permutations(range(6), 2):
        weights[i] *= np.where(used[j], (fraction - _SIX[j]) / (i - j), 1)
    return weights
