"""The detection methods: from residuals to a map and its opposite-angles twin."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.geometry import Array, field
from .._kernels.snr import snr_of
from .._prepare import values
from .._prepare.cubes import Cube, as_frame
from .reduction import DEFAULT_NCOMP, Reduction

# One image for each of the reduction's signs, NaN without data.
Maker = Callable[[Reduction, Sequence[Any]], list[Array]]


@dataclass(frozen=True)
class Method:
    make: Maker
    ncomps: tuple[int, ...] = (DEFAULT_NCOMP,)  # several if it combines them
    label: str = "STIM"
    needs_median: bool = False
    tail: str = "stim"  # the map whose noise peaks have the same law
    ceiling: Maker | None = None  # a map that is nowhere lower, to take that tail from
    uses_model: bool = False  # the whitened search takes the place of `make`


def _stim(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    """With several ``ncomp``, the mean of their maps."""
    return [np.mean(_stims(source, ncomps, sign), axis=0) for sign in source.signs]


def _stims(source: Reduction, ncomps: Sequence[Any], sign: int) -> Array:
    return np.array([source.trajectories(ncomp, sign).detection() for ncomp in ncomps])


def _median_stim(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    return [source.trajectories(ncomps[0], sign).detection("median") for sign in source.signs]


def _snr(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    frames = [
        source.trajectories(ncomps[0], sign).frame(source.recipe.collapse) for sign in source.signs
    ]
    return [snr_of(np.where(field(frame.shape), frame, 0), source.data.fwhm) for frame in frames]


def _slimask(source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
    n = source.recipe.n_brightest or round(5 * np.pi * source.data.fwhm**2 / 4)
    images = []
    for sign in source.signs:
        maps = _stims(source, ncomps, sign)
        ranked = np.sort(np.nan_to_num(maps[:, source.data.region], nan=-np.inf))
        brightest = maps >= ranked[:, -n:][:, 0, None, None]
        images.append(maps.mean(axis=0) * brightest.mean(axis=0))
    return images


METHODS = {
    "stim": Method(_stim),
    "stim-median": Method(_median_stim, label="median STIM", needs_median=True),
    "snr": Method(_snr, label="S/N", tail="snr"),
    "whitened": Method(_stim, (1, 2, 4, 8), "whitened STIM", uses_model=True),
    "slimask": Method(_slimask, tuple(range(5, 26, 2)), "SLIMask", ceiling=_stim),
}


def method_named(name: Any) -> dict[str, Method]:
    name = values.choice(name, "method", METHODS)
    return {name: METHODS[name]}


def label(name: str) -> str:
    return METHODS[name].label if name in METHODS else name


def as_methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        named = list(methods.items())
    else:
        named = [
            (m if isinstance(m, str) else getattr(m, "__name__", "custom"), m) for m in methods
        ]
    if not named:
        raise ValueError("methods is empty; name at least one")
    if len(dict(named)) < len(named):
        raise ValueError(
            f"methods repeats a name: {[name for name, _ in named]}; pass a dict to name them"
        )
    return {
        str(name): Method(_UserMap(str(name), m), label=str(name))
        if callable(m)
        else next(iter(method_named(m).values()))
        for name, m in named
    }


@dataclass(frozen=True)
class _UserMap:
    name: str
    function: Callable[..., Any]

    def __call__(self, source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
        return [self._map(source, ncomps[0], sign) for sign in source.signs]

    def _map(self, source: Reduction, ncomp: Any, sign: int) -> Array:
        parameters = inspect.signature(self.function).parameters
        residuals, angles = (
            source.residuals(ncomp, sign).load() * source.recipe.unit,
            sign * source.data.angles,
        )
        options = {"fwhm": source.data.fwhm} if "fwhm" in parameters else {}
        required = [
            name
            for name, p in parameters.items()
            if p.default is p.empty and p.kind < p.VAR_POSITIONAL and name != "fwhm"
        ]
        takes_angles = len(required) > 1
        if not takes_angles:
            residuals = source.recipe.rotation.whole(Cube(residuals), angles, constant_is_gap=True)
        cube = residuals[0] if len(residuals) == 1 else residuals
        result = self.function(*((cube, angles) if takes_angles else (cube,)), **options)
        image = as_frame(result, f"the result of method {self.name}")
        if image.shape != source.data.region.shape:
            raise ValueError(
                f"method {self.name} must return a map of shape {source.data.region.shape}, "
                f"not {image.shape}"
            )
        return image
