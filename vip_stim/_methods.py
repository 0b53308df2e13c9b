"""The detection methods: from residuals to a map and its opposite-angles twin."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ._adapters.subtraction import DEFAULT_NCOMP
from ._geometry import field
from ._inputs import values
from ._inputs.cubes import Cube
from ._setting import Setting
from ._snr import snr_of
from ._tail import SmallSampleTail, StudentTail, TailShape
from ._trajectories import BOTH, Trajectories, along_sky
from ._types import Array
from ._whitening import levelled, whitened


class Source(Protocol):
    """Residuals of one cube, for any ``ncomp`` and either sign of the angles."""

    setting: Setting
    scale: float  # the residuals are in the cube's units divided by this

    def residuals(self, ncomp: Any, sign: int) -> Array:
        """A new (channel, time, y, x) array."""

    def trajectories(self, ncomp: Any, sign: int) -> Trajectories: ...

    def sharing_residuals(self, signs: Sequence[int]) -> list[Sequence[int]]:
        """The signs, grouped by the residuals that they derotate."""


# One image for each sign asked for, NaN without data.
Maker = Callable[[Source, Sequence[Any], Sequence[int]], list[Array]]


def _stim_tail(n_samples: int, fwhm: float) -> TailShape:
    return StudentTail()


def _whitened_tail(n_samples: int, fwhm: float) -> TailShape:
    return StudentTail(np.sqrt(n_samples))  # STIM over its RMS, which is about 1 / √T


def _snr_tail(n_samples: int, fwhm: float) -> TailShape:
    return SmallSampleTail(fwhm)


@dataclass(frozen=True)
class Method:
    make: Maker
    ncomps: tuple[int, ...] = (DEFAULT_NCOMP,)  # several if it combines them
    label: str = "STIM"
    needs_median: bool = False
    cube_copies: int = 0  # held besides the cube and its residuals
    tail_shape: Callable[[int, float], TailShape] = _stim_tail  # of its noise peaks
    ceiling: Maker | None = None  # a map that is nowhere lower, to take that tail from


def _stim(source: Source, ncomps: Sequence[Any], signs: Sequence[int]) -> list[Array]:
    """With several ``ncomp``, the mean of their maps."""
    return [np.mean(_stims(source, ncomps, sign), axis=0) for sign in signs]


def _stims(source: Source, ncomps: Sequence[Any], sign: int) -> Array:
    return np.array([source.trajectories(ncomp, sign).detection() for ncomp in ncomps])


def _median_stim(source: Source, ncomps: Sequence[Any], signs: Sequence[int]) -> list[Array]:
    return [source.trajectories(ncomps[0], sign).detection("median") for sign in signs]


def _snr(source: Source, ncomps: Sequence[Any], signs: Sequence[int]) -> list[Array]:
    setting = source.setting
    frames = [source.trajectories(ncomps[0], sign).frame(setting.collapse) for sign in signs]
    return [snr_of(np.where(field(frame.shape), frame, 0), setting.fwhm) for frame in frames]


def _slimask(source: Source, ncomps: Sequence[Any], signs: Sequence[int]) -> list[Array]:
    setting = source.setting
    n = setting.n_brightest or round(5 * np.pi * setting.fwhm**2 / 4)
    images = []
    for sign in signs:
        maps = _stims(source, ncomps, sign)
        ranked = np.sort(np.nan_to_num(maps[:, setting.region], nan=-np.inf))
        brightest = maps >= ranked[:, -n:][:, 0, None, None]
        images.append(maps.mean(axis=0) * brightest.mean(axis=0))
    return images


def _whitened(source: Source, ncomps: Sequence[Any], signs: Sequence[int]) -> list[Array]:
    images = []
    for group in source.sharing_residuals(BOTH):
        cubes = (source.residuals(ncomp, group[0]) for ncomp in ncomps)
        images += whitened_stims(cubes, source.setting, group)
    return levelled(images[0], images[1], source.setting.fwhm)[: len(signs)]


def whitened_stims(cubes: Iterable[Array], setting: Setting, signs: Sequence[int]) -> list[Array]:
    total = whitened(cubes, setting.angles, setting.psf, setting.widths)
    return [
        one.detection() for one in along_sky(Cube(total), setting.angles, signs, setting.rotation)
    ]


METHODS = {
    "stim": Method(_stim),
    "stim-median": Method(_median_stim, label="median STIM", needs_median=True, cube_copies=1),
    "snr": Method(_snr, label="S/N", tail_shape=_snr_tail),
    "whitened": Method(
        _whitened, (1, 2, 4, 8), "whitened STIM", cube_copies=1, tail_shape=_whitened_tail
    ),
    "slimask": Method(_slimask, tuple(range(5, 26, 2)), "SLIMask", ceiling=_stim),
}


def method_named(name: Any) -> dict[str, Method]:
    name = values.choice(name, "method", METHODS)
    return {name: METHODS[name]}
