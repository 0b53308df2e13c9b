"""The detection methods: from residuals to a map and its opposite-angles twin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.geometry import field
from .._base.threads import blas_threads
from .._base.types import Array
from .._frames.subtraction import DEFAULT_NCOMP
from .._inputs import values
from .._kernels.snr import snr_of
from .reduction import Reduction

# One image for each of the reduction's signs, NaN without data.
Maker = Callable[[Reduction, Sequence[Any]], list[Array]]


@dataclass(frozen=True)
class Method:
    make: Maker | None  # None for the whitened map, which a search for sources makes
    ncomps: tuple[int, ...] = (DEFAULT_NCOMP,)  # several if it combines them
    label: str = "STIM"
    needs_median: bool = False
    tail: str = "stim"  # the map whose noise peaks have the same law
    ceiling: Maker | None = None  # a map that is nowhere lower, to take that tail from


class Choice(NamedTuple):
    """A method with its numbers of components."""

    method: Method
    ncomps: tuple[Any, ...]

    def images(self, source: Reduction) -> list[Array]:
        assert self.method.make is not None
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


METHODS = {
    "stim": Method(_stim),
    "stim-median": Method(_median_stim, label="median STIM", needs_median=True),
    "snr": Method(_snr, label="S/N", tail="snr"),
    "whitened": Method(None, (1, 2, 4, 8), "whitened STIM"),
    "slimask": Method(_slimask, tuple(range(5, 26, 2)), "SLIMask", ceiling=_stim),
}


def method_named(name: Any) -> dict[str, Method]:
    name = values.choice(name, "method", METHODS)
    return {name: METHODS[name]}


def label(name: str) -> str:
    return METHODS[name].label if name in METHODS else name
