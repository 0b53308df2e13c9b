"""Speckle-subtraction algorithms, VIP's or a user's, behind one checked interface."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._adapters import subtraction as vip
from .._base.geometry import centred
from .._base.types import Array
from .._inputs import values
from .derotation import FAST, ROT_OPTIONS

_OURS_TO_SET = ("cube", "angle_list", "full_output", "verbose")
# Options of `pca` that the shortcut applies, or that cannot change its residuals.
_SHORTCUT = {"cube_ref", "mask_center_px", "fwhm", "collapse", "check_memory", *ROT_OPTIONS}


@dataclass(frozen=True)
class Algorithm:
    """An algorithm with its options, all but ``ncomp``."""

    name: str
    function: Callable[..., Any] | None  # None for VIP's, which go by name
    options: Mapping[str, Any]
    takes_ncomp: bool
    takes_fwhm: bool
    own_ncomp: Any = None  # the default of a user's function, which comes before ours

    @property
    def mixes_channels(self) -> bool:
        """Whether it wants a 4-D cube whole, and not one channel at a time."""
        return self.function is not None or "scale_list" in self.options

    @property
    def reads_the_sign(self) -> bool:
        """Whether its residuals change when the angles are negated."""
        return self.function is None and self.name == "ipca"

    @property
    def by_annulus(self) -> bool:
        """Whether a tuple may give its ``ncomp`` for each annulus."""
        return self.function is not None or self.name.endswith("_annular")

    @property
    def keeps_units(self) -> bool:
        """Whether its residuals are known to be in the cube's units."""
        return self.function is None and "scaling" not in self.options

    def has_shortcut(self, ncomp: Any) -> bool:
        plain = self.function is None and self.name == "pca" and self.options.keys() <= _SHORTCUT
        return plain and values.is_integer(ncomp)

    def check_ncomp(self, ncomp: Any, n_frames: int, n_channels: int) -> None:
        if not self.takes_ncomp or self.function is not None:
            return
        if np.ndim(ncomp) and (self.name == "pca" or isinstance(ncomp, list)):
            raise ValueError(
                f"{self.name} with several ncomp ({ncomp}) yields no single cube of residuals; "
                "give one value"
            )
        is_special = (
            ncomp == "auto" and self.by_annulus if isinstance(ncomp, str) else 0 < np.min(ncomp) < 1
        )
        if np.ndim(ncomp) or is_special:
            return
        values.count(ncomp, "ncomp")
        reference = self.options.get("cube_ref")
        most = n_frames - 1 if reference is None else reference.shape[-3]
        if reference is not None and (self.name != "pca" or "ref_strategy" in self.options):
            most += n_frames - 1  # the library also holds the cube's own frames
        if "scale_list" in self.options:
            most = (most + 1) * n_channels - 1
        if ncomp > most:
            raise ValueError(
                f"ncomp={ncomp} is too many for {n_frames} frames"
                + ("" if reference is None else f" and {reference.shape[-3]} reference frames")
                + f"; it can be at most {most}"
            )

    def run(self, cube: Array, angles: Array, options: Mapping[str, Any]) -> Array:
        """Residuals before derotation. `cube` is finite; the algorithm gets a copy."""
        if self.function is None:
            return _run_vip(self.name, cube, angles, dict(options))
        result = self.function(cube.copy(), angles.copy(), **options)
        if not isinstance(result, np.ndarray) or result.shape not in (cube.shape, cube.shape[-3:]):
            found = getattr(result, "shape", type(result).__name__)
            raise ValueError(
                f"algo {self.name} must return the residuals before derotation, an array of "
                f"shape {cube.shape}, but it returned {found}"
            )
        return np.ma.filled(result.astype(cube.dtype), np.nan)


def as_algorithm(algo: Any, options: Mapping[str, Any]) -> Algorithm:
    """Check an algorithm and its options; `options` holds neither ncomp nor fwhm."""
    if isinstance(algo, functools.partial) and not algo.args and vip.is_vips(algo.func):
        if {"ncomp", "fwhm"} & algo.keywords.keys():
            raise TypeError("give ncomp and fwhm as arguments, not inside functools.partial")
        algo, options = algo.func, {**algo.keywords, **options}
    if algo is None or isinstance(algo, str) or vip.is_vips(algo):
        name = "pca" if algo is None else getattr(algo, "__name__", algo)
        if name not in vip.ALGORITHMS:
            raise ValueError(
                f"algo {name!r} is not supported; choose from {', '.join(vip.ALGORITHMS)}, or "
                "pass your own function that returns residuals before derotation"
            )
        return _vip_algorithm(name, options)
    if not callable(algo):
        raise TypeError(f"algo must be a function or the name of one of VIP's, not {algo!r}")
    name = getattr(algo, "__name__", type(algo).__name__)
    parameters = inspect.signature(algo, follow_wrapped=False).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if not takes_any:
        values.refuse_unknown(options, list(parameters)[2:], name)
    takes_ncomp, takes_fwhm = (takes_any or key in parameters for key in ("ncomp", "fwhm"))
    takes_fwhm &= "fwhm" not in getattr(algo, "keywords", ())  # bound by functools.partial
    own = getattr(parameters.get("ncomp"), "default", getattr(algo, "keywords", {}).get("ncomp"))
    own = None if own is inspect.Parameter.empty else own
    return Algorithm(name, algo, dict(options), takes_ncomp, takes_fwhm, own)


def _vip_algorithm(name: str, given: Mapping[str, Any]) -> Algorithm:
    if name != "pca" or not given.keys() <= _SHORTCUT:  # plain PCA does not import VIP at all
        values.refuse_unknown(
            given, [*dict.fromkeys([*vip.option_names(name), *ROT_OPTIONS])], name
        )
    options = {k: v for k, v in given.items() if v is not None and k not in _OURS_TO_SET}
    if "scale_list" in options:
        options["scale_list"] = values.finite(options["scale_list"], "scale_list")
    if "batch" in options:
        raise ValueError(f"{name} with `batch` keeps no residuals before derotation; drop `batch`")
    adimsdi = getattr(options.get("adimsdi"), "value", options.get("adimsdi"))
    if "scale_list" in options and name in ("pca", "ipca") and adimsdi == "double":
        raise ValueError(
            "double-pass mSDI returns no residuals before derotation; use adimsdi='single'"
        )
    if "scale_list" in options and name == "xloci" and adimsdi != "double":
        raise ValueError("xloci with scale_list returns residuals only with adimsdi='double'")
    return Algorithm(name, None, options, name not in ("median_sub", "xloci"), True)


def _run_vip(name: str, cube: Array, angles: Array, options: dict[str, Any]) -> Array:
    ny, nx = cube.shape[-2:]
    needs_square = name == "ipca" or options.keys() & {"mask_center_px", "radius_int", "scale_list"}
    if ny != nx and needs_square:
        return _run_on_square(name, cube, angles, options)
    if name != "ipca" and "scale_list" not in options:
        # Nobody reads this derotation, so ask for the cheapest.
        options = {k: v for k, v in options.items() if k == "nproc" or k not in ROT_OPTIONS}
        options.update(imlib="skimage", interpolation="nearneig")
    elif options.get("imlib") == FAST:
        del options["imlib"]
    if name.startswith("nmf"):
        options.setdefault("random_state", 0)
    return vip.residuals(name, cube, angles, options)


def _run_on_square(name: str, cube: Array, angles: Array, options: dict[str, Any]) -> Array:
    """VIP's cube masks swap x and y, so crop to the square that holds the field."""
    side = min(cube.shape[-2:])
    rows, columns = centred(cube.shape, (side, side))

    def crop(value: Any) -> Any:
        is_image = isinstance(value, np.ndarray) and value.shape[-2:] == cube.shape[-2:]
        return value[..., rows, columns] if is_image else value

    options = {key: crop(value) for key, value in options.items()}
    if "source_xy" in options:
        x, y = options["source_xy"]
        options["source_xy"] = (x - columns.start, y - rows.start)
    square = _run_vip(name, crop(cube), angles, options)
    residuals = np.zeros((*square.shape[:-2], *cube.shape[-2:]), cube.dtype)
    residuals[..., rows, columns] = square
    return residuals
