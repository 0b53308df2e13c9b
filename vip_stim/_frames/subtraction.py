"""Residuals before derotation, from a cube that may have gaps and several channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.geometry import field, separations
from .._base.progress import advancing
from .._base.types import Array
from .._base.warnings import StimWarning, warn
from .._inputs.cubes import Cube, as_cube
from .._kernels.gaps import mean_over_time
from .._kernels.pca import Decomposition
from .algorithms import CUBE_OPTIONS, Algorithm

DEFAULT_NCOMP = 10


class Subtractor:
    """Runs one algorithm on one (channel, time, y, x) cube, for any of several ``ncomp``.

    The algorithms refuse NaN, so empty frames are left out and other gaps are given their
    pixel's mean. The residuals have NaN wherever the cube has.
    """

    def __init__(
        self, cube: Array, angles: Array, algorithm: Algorithm, fwhm: Array | None, most: int = 0
    ) -> None:
        self._cube, self._angles, self._algorithm, self._fwhm = cube, angles, algorithm, fwhm
        self._most = most
        self._decompositions: dict[int, Decomposition] = {}

    def residuals(self, ncomp: Any) -> Array:
        if self._algorithm.mixes_channels:
            return self._subtract(None, ncomp)
        if len(self._cube) == 1:
            return self._subtract(0, ncomp)
        result = np.empty_like(self._cube)
        for channel in advancing(range(len(result)), len(result), "subtracting"):
            result[channel] = self._subtract(channel, ncomp)[0]
        return result

    def _subtract(self, channel: int | None, ncomp: Any) -> Array:
        cube = self._cube if channel is None else self._cube[channel : channel + 1]
        if not np.isnan(cube.min()):
            return self._run(cube, slice(None), channel, ncomp)
        missing = np.isnan(cube)
        live = ~missing.all(axis=(0, 2, 3))
        if not live.any():
            return cube.copy()
        found = self._run(_filled(cube[:, live]), live, channel, ncomp)
        if len(found) != len(cube):  # the channels were merged
            missing = np.asarray(missing.all(axis=0, keepdims=True))
        if not live.all():
            found = np.take(found, np.maximum(live.cumsum() - 1, 0), axis=1)
        found[missing] = np.nan
        return found

    def _run(self, cube: Array, live: Any, channel: int | None, ncomp: Any) -> Array:
        options = dict(for_frames(self._algorithm, live).options)
        if self._algorithm.function is None:
            for key in options.keys() & CUBE_OPTIONS:
                options[key] = options[key] if channel is None else options[key][channel]
        if self._algorithm.has_shortcut(ncomp):
            assert channel is not None
            return self._decomposition(cube[0], channel, ncomp, options).residuals(ncomp)[None]
        if self._algorithm.takes_ncomp:
            options["ncomp"] = int(ncomp) if isinstance(ncomp, np.integer) else ncomp
        if self._algorithm.takes_fwhm and self._fwhm is not None:
            options["fwhm"] = float(self._fwhm.mean() if channel is None else self._fwhm[channel])
        found = self._algorithm.run(cube if len(cube) > 1 else cube[0], self._angles[live], options)
        return found.reshape(-1, *cube.shape[1:])

    def _decomposition(
        self, cube: Array, channel: int, ncomp: int, options: Mapping[str, Any]
    ) -> Decomposition:
        if channel in self._decompositions:
            return self._decompositions[channel]
        library = options.get("cube_ref")
        if options.get("mask_center_px"):
            outside = separations(cube.shape) >= options["mask_center_px"]
            cube, library = cube * outside, None if library is None else library * outside
        found = Decomposition(cube, cube if library is None else library, max(ncomp, self._most))
        if self._most:
            self._decompositions[channel] = found
        return found


def for_cube(algorithm: Algorithm, cube: Cube, scale: float) -> Algorithm:
    """Check the options that depend on the cube, and clean and scale those that are cubes."""
    if algorithm.function is not None:
        return algorithm
    options = dict(algorithm.options)
    channels = cube.shape[0]
    if "scale_list" in options and (channels == 1 or len(options["scale_list"]) != channels):
        raise ValueError(
            f"scale_list has {len(options['scale_list'])} values but cube has {channels} "
            "channel(s); mSDI needs a (channel, time, y, x) cube and one value a channel"
        )
    for key in options.keys() & CUBE_OPTIONS:
        other = as_cube(options[key], key, least=1)
        if (other.shape[0], *other.shape[2:]) != (channels, *cube.shape[2:]):
            raise ValueError(
                f"{key} has shape {other.shape_given}, whose frames or channels differ from "
                f"those of cube, {cube.shape_given}"
            )
        if key == "cube_sig" and other.shape != cube.shape:
            raise ValueError(f"cube_sig has {other.shape[1]} frames but cube has {cube.shape[1]}")
        # VIP takes the signal from frames that it has already standardised.
        unit = 1 if key == "cube_sig" and algorithm.standardises else scale
        options[key] = _filled(other.load(cube.float_type, unit))
    if algorithm.name.startswith("nmf") and options.get("handle_neg", "mask") == "mask":
        _warn_of_dropped_pixels(algorithm.name, cube, options.get("cube_ref"))
    return replace(algorithm, options=options, unit=scale)


def _warn_of_dropped_pixels(name: str, cube: Cube, reference: Array | None) -> None:
    dropped = cube.survey.low <= 0
    if name == "nmf_annular" and reference is not None:
        dropped |= reference.min(axis=1) <= 0
    searched = field(cube.shape) & ~cube.survey.constant & ~np.isnan(cube.survey.low)
    if count := (dropped & searched).sum():
        warn(
            f"{name} leaves out {count} of the field's {searched.sum()} pixels, which reach zero "
            "or less in some frame; handle_neg='subtr_min' or 'null' keeps them",
            StimWarning,
        )


def for_frames(algorithm: Algorithm, kept: Any) -> Algorithm:
    """Drop frames from the one option that has an image for each."""
    if algorithm.function is not None or "cube_sig" not in algorithm.options:
        return algorithm
    signal = algorithm.options["cube_sig"][:, kept]
    return replace(algorithm, options={**algorithm.options, "cube_sig": signal})


def bytes_needed(cube: Cube, algorithm: Algorithm, ncomp: Any, itemsize: int = 4) -> float:
    """A rough peak for the clean copy, the residuals and the algorithm's own arrays."""
    _, frames, ny, nx = cube.shape
    copies = 2.5 if algorithm.has_shortcut(ncomp) or not algorithm.takes_ncomp else 8
    return copies * cube.data.size * itemsize + 8 * min(frames, ny * nx) ** 2


def blank(residuals: Array, constant: Array, value: float) -> None:
    """Erase what the subtraction left on the cube's constant pixels, which is not the sky's."""
    if len(residuals) != len(constant):  # the channels were merged
        constant = np.all([constant], axis=1)
    for frames, pixels in zip(residuals, constant, strict=True):
        frames[:, pixels] = np.where(np.isnan(frames[:, pixels]), np.nan, value)


def working_scale(cube: Cube, algorithm: Algorithm) -> float:
    """What to divide an extreme cube by, so that its squares fit single precision."""
    # A user's options and NMF's penalties carry the cube's units in ways that we cannot rescale.
    opaque = algorithm.function or algorithm.options.get("nmf_args")
    return 1.0 if opaque and abs(np.log2(cube.survey.scale)) < 32 else cube.survey.scale


def _filled(cube: Array) -> Array:
    """Fill a (channel, time, y, x) array's gaps, in place, with each pixel's mean or 0."""
    for channel in cube:
        np.copyto(channel, mean_over_time(channel), where=np.isnan(channel))
    return cube
