"""Residuals before derotation, from a cube that may have gaps and several channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._gaps import mean_over_time
from .._geometry import separations
from .._inputs import limits
from .._inputs.angles import as_angles
from .._inputs.cubes import Cube, as_cube
from .._inputs.regions import as_fwhm
from .._progress import advancing
from .._types import Array
from .algorithms import Algorithm, as_algorithm
from .pca import Decomposition

DEFAULT_NCOMP = 10
_CUBE_OPTIONS = ("cube_ref", "cube_sig")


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
            for key in options.keys() & _CUBE_OPTIONS:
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
    for key in options.keys() & _CUBE_OPTIONS:
        other = as_cube(options[key], key, least=1)
        if (other.shape[0], *other.shape[2:]) != (channels, *cube.shape[2:]):
            raise ValueError(
                f"{key} has shape {other.shape_given}, whose frames or channels differ from "
                f"those of cube, {cube.shape_given}"
            )
        options[key] = _filled(other.load(cube.float_type, scale))
    return replace(algorithm, options=options)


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


def residual_cube(cube: Any, angle_list: Any, algo: Any = None, **algo_dict: Any) -> Array:
    """Subtract the starlight, and return the residuals before derotation.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        The observed frames.
    angle_list : array
        One angle a frame, in degrees.
    algo : function or str, optional
        VIP's ``pca`` (the default), ``pca_annular``, ``median_sub``, ``nmf``,
        ``nmf_annular``, ``xloci`` or ``ipca``, or its name; or your own
        ``algo(cube, angle_list, **algo_dict)`` that returns residuals.
    **algo_dict
        The algorithm's options. ``ncomp`` (10 by default) and ``fwhm`` reach only the
        algorithms that take them.

    Returns
    -------
    ndarray
        Shaped as `cube`, or (time, y, x) after mSDI, with NaN where `cube` lacks data and 0
        where it is constant.

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(n_frames=20, size=41, seed=0)
    >>> residuals = residual_cube(data.cube, data.angle_list, ncomp=5)
    >>> residuals.shape, bool(residuals.std() < data.cube.std() / 3)
    ((20, 41, 41), True)
    """
    ncomp, fwhm = algo_dict.pop("ncomp", None), algo_dict.pop("fwhm", None)
    algorithm = as_algorithm(algo, algo_dict)
    ncomp = next(n for n in (ncomp, algorithm.own_ncomp, DEFAULT_NCOMP) if n is not None)
    frames = as_cube(cube)
    angles = as_angles(angle_list, frames.shape[1])
    widths = None if fwhm is None else as_fwhm(fwhm, frames.shape)
    itemsize = np.dtype(frames.float_type).itemsize
    needed = bytes_needed(frames, algorithm, ncomp, itemsize)
    limits.check_memory(needed, frames.shape, "the subtraction")
    n_frames = frames.require_frames(2)
    scale = working_scale(frames, algorithm)
    algorithm = for_cube(algorithm, frames, scale)
    algorithm.check_ncomp(ncomp, n_frames, frames.shape[0])

    clean = frames.load(frames.float_type, scale)
    residuals = Subtractor(clean, angles, algorithm, widths).residuals(ncomp)
    blank(residuals, frames.survey.constant, 0)
    residuals *= scale
    return (
        residuals.reshape(frames.shape_given) if residuals.shape == frames.shape else residuals[0]
    )


def blank(residuals: Array, constant: Array, value: float) -> None:
    """Erase what the subtraction left on the cube's constant pixels, which is not the sky's."""
    if len(residuals) != len(constant):  # the channels were merged
        constant = np.all([constant], axis=1)
    for frames, pixels in zip(residuals, constant, strict=True):
        frames[:, pixels] = np.where(np.isnan(frames[:, pixels]), np.nan, value)


def working_scale(cube: Cube, algorithm: Algorithm) -> float:
    """What to divide an extreme cube by, so that its squares fit single precision."""
    # These carry the cube's units in ways that we cannot rescale for them.
    in_cube_units = algorithm.options.keys() & {"scaling", "thr", "atol"}
    exponent = abs(np.log2(cube.survey.scale))
    return 1.0 if exponent < 32 and (algorithm.function or in_cube_units) else cube.survey.scale


def _filled(cube: Array) -> Array:
    """Fill a (channel, time, y, x) array's gaps, in place, with each pixel's mean or 0."""
    for channel in cube:
        np.copyto(channel, mean_over_time(channel), where=np.isnan(channel))
    return cube
