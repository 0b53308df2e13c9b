"""The detection methods: from residuals to a map and its opposite-angles twin."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.geometry import field
from .._base.threads import blas_threads
from .._base.types import Array
from .._frames.subtraction import DEFAULT_NCOMP
from .._inputs import values
from .._inputs.cubes import Cube
from .._kernels.snr import snr_of
from .reduction import Reduction
from .setting import Setting
from .trajectories import BOTH, along_sky
from .whitening import levelled, whitened

# One image for each of the reduction's signs, NaN without data.
Maker = Callable[[Reduction, Sequence[Any]], list[Array]]


@dataclass(frozen=True)
class Method:
    make: Maker
    ncomps: tuple[int, ...] = (DEFAULT_NCOMP,)  # several if it combines them
    label: str = "STIM"
    needs_median: bool = False
    cube_copies: int = 0  # held besides the cube and its residuals
    tail: str = "stim"  # the map whose noise peaks have the same law
    ceiling: Maker | None = None  # a map that is nowhere lower, to take that tail from


class Choice(NamedTuple):
    """A method with its numbers of components."""

    method: Method
    ncomps: tuple[Any, ...]

    def images(self, source: Reduction) -> list[Array]:
        with blas_threads(source.setting.rotation.threads):
            return self.method.make(source, self.ncomps)


def _stim(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    """With several ``ncomp``, the mean of their maps."""
    return [np.mean(_stims(source, ncomps, sign), axis=0) for sign in source.signs]


def _stims(source: Reduction, ncomps: Sequence[Any], sign: int) -> Array:
    return np.array([source.trajectories(ncomp, sign).detection() for ncomp in ncomps])


def _median_stim(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    return [source.trajectories(ncomps[0], sign).detection("median") for sign in source.signs]


def _snr(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    setting = source.setting
    frames = [source.trajectories(ncomps[0], sign).frame(setting.collapse) for sign in source.signs]
    return [snr_of(np.where(field(frame.shape), frame, 0), setting.fwhm) for frame in frames]


def _slimask(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    setting = source.setting
    n = setting.n_brightest or round(5 * np.pi * setting.fwhm**2 / 4)
    images = []
    for sign in source.signs:
        maps = _stims(source, ncomps, sign)
        ranked = np.sort(np.nan_to_num(maps[:, setting.region], nan=-np.inf))
        brightest = maps >= ranked[:, -n:][:, 0, None, None]
        images.append(maps.mean(axis=0) * brightest.mean(axis=0))
    return images


def _whitened(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    images = []
    for group in source.sharing_residuals(BOTH):
        cubes = (source.residuals(ncomp, group[0]).load() for ncomp in ncomps)
        images += whitened_stims(cubes, source.setting, group)
    return levelled(images[0], images[1], source.setting.fwhm)[: len(source.signs)]


def whitened_stims(cubes: Iterable[Array], setting: Setting, signs: Sequence[int]) -> list[Array]:
    total = whitened(cubes, setting.angles, setting.psf, setting.widths)
    return [
        one.detection() for one in along_sky(Cube(total), setting.angles, signs, setting.rotation)
    ]


METHODS = {
    "stim": Method(_stim),
    "stim-median": Method(_median_stim, label="median STIM", needs_median=True, cube_copies=1),
    "snr": Method(_snr, label="S/N", tail="snr"),
    "whitened": Method(_whitened, (1, 2, 4, 8), "whitened STIM", cube_copies=1, tail="whitened"),
    "slimask": Method(_slimask, tuple(range(5, 26, 2)), "SLIMask", ceiling=_stim),
}


def method_named(name: Any) -> dict[str, Method]:
    name = values.choice(name, "method", METHODS)
    return {name: METHODS[name]}


def label(name: str) -> str:
    return METHODS[name].label if name in METHODS else name
