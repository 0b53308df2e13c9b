"""From an observed cube to its maps: the one path that detection and injections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ._adapters.algorithms import Algorithm, as_algorithm
from ._adapters.derotation import ROT_OPTIONS, Rotation
from ._adapters.subtraction import (
    Subtractor,
    blank,
    bytes_needed,
    for_cube,
    for_frames,
    working_scale,
)
from ._calibration import MapPair
from ._gaps import mean_over_time
from ._geometry import separations
from ._inputs import limits, values
from ._inputs.cubes import Cube, as_cube
from ._methods import Method
from ._setting import LEAST_FRAMES, Setting, as_setting
from ._threads import blas_threads
from ._trajectories import BOTH, COLLAPSES, DIRECT, Trajectories, along_sky
from ._types import Array


class Choice(NamedTuple):
    """A method with its numbers of components."""

    method: Method
    ncomps: tuple[Any, ...]


@dataclass(frozen=True)
class Pipeline:
    """Checked inputs. The cube is a float32 copy, divided by `scale`."""

    cube: Array
    scale: float
    live: Array  # which of the frames given it holds: those that are not all NaN
    constant: Array  # (channel, y, x): pixels that never change, such as a saturated core
    algorithm: Algorithm
    setting: Setting
    choices: Mapping[str, Choice]

    def with_opposite_angles(self) -> "Pipeline":
        return replace(self, setting=replace(self.setting, angles=-self.setting.angles))

    def parameters(self, method: str | None = None) -> dict[str, Any]:
        """The settings, for a result's record. Without `method`, ``ncomp`` is by method."""
        options = {
            key: f"array of shape {value.shape}" if getattr(value, "ndim", 0) > 1 else value
            for key, value in self.algorithm.options.items()
        }
        region = self.setting.region
        ncomps = {name: n[0] if len(n) == 1 else n for name, (_, n) in self.choices.items()}
        return {
            "algo": self.algorithm.name,
            "algo_dict": options,
            "ncomp": (ncomps[method] if method else ncomps) if self.algorithm.takes_ncomp else None,
            "n_brightest": self.setting.n_brightest,
            "fwhm": self.setting.fwhm,
            "inner_radius": float(separations(region.shape)[region].min()),
            "n_pixels": int(region.sum()),
            "imlib": self.setting.rotation.imlib,
            "rot_options": dict(self.setting.rotation.options),
            "n_channels": self.cube.shape[0],
            "n_frames": self.cube.shape[1],
            "rotation": float(np.ptp(self.setting.angles)),
        }


class Reduction:
    """One cube's passage through a pipeline. Methods share its decomposition and derotations."""

    def __init__(
        self, pipeline: Pipeline, signs: Sequence[int] = BOTH, cube: Array | None = None
    ) -> None:
        self.setting, self.scale = pipeline.setting, pipeline.scale
        self._pipeline, self._signs = pipeline, signs
        self._cube = pipeline.cube if cube is None else cube
        choices = pipeline.choices.values()
        self._median = self.setting.collapse == "median" or any(
            choice.method.needs_median for choice in choices
        )
        self._most = max(n if values.is_integer(n) else 0 for c in choices for n in c.ncomps)
        self._subtractors: dict[int, Subtractor] = {}
        self._trajectories: dict[tuple[Any, int], Trajectories] = {}

    def images(self, name: str, ncomps: Sequence[Any] = ()) -> list[Array]:
        """A method's map for each sign; `ncomps` picks some of those in the pipeline."""
        choice = self._pipeline.choices[name]
        with blas_threads(self.setting.rotation.threads):
            return choice.method.make(self, ncomps or choice.ncomps, self._signs)

    def pair(self, name: str, ncomps: Sequence[Any] = ()) -> MapPair:
        method, default = self._pipeline.choices[name]
        direct, opposite = self.images(name, ncomps)
        channels, frames = self._cube.shape[:2]
        n_samples = frames if self._pipeline.algorithm.mixes_channels else channels * frames
        pair = MapPair(direct, opposite, method.tail_shape(n_samples, self.setting.fwhm))
        if method.ceiling is None:
            return pair
        direct, opposite = method.ceiling(self, ncomps or default, BOTH)
        return replace(pair, ceiling=MapPair(direct, opposite))

    def frame(self, name: str) -> Array:
        """The processed frame in the cube's units, at the middle of the method's ``ncomp``."""
        ncomps = self._pipeline.choices[name].ncomps
        with blas_threads(self.setting.rotation.threads):
            found = self.trajectories(ncomps[len(ncomps) // 2], 1)
        return found.frame(self.setting.collapse) * self.scale

    def classical_frame(self) -> Array:
        """The processed frame after only each pixel's mean over time is subtracted."""
        residuals = self._cube.copy()
        for channel in residuals:
            channel -= mean_over_time(channel).astype(channel.dtype)
        (found,) = along_sky(Cube(residuals), self.setting.angles, DIRECT, self.setting.rotation)
        return found.frame() * self.scale

    def sharing_residuals(self, signs: Sequence[int]) -> list[Sequence[int]]:
        return [(sign,) for sign in signs] if self._pipeline.algorithm.reads_the_sign else [signs]

    def residuals(self, ncomp: Any, sign: int) -> Array:
        algorithm, constant = self._pipeline.algorithm, self._pipeline.constant
        sign = sign if algorithm.reads_the_sign else 1
        if sign not in self._subtractors:
            angles, widths = sign * self.setting.angles, self.setting.widths
            self._subtractors[sign] = Subtractor(self._cube, angles, algorithm, widths, self._most)
        found = self._subtractors[sign].residuals(ncomp)
        blank(found, constant, np.nan)
        return found

    def trajectories(self, ncomp: Any, sign: int) -> Trajectories:
        if (ncomp, sign) not in self._trajectories:
            signs = next(group for group in self.sharing_residuals(self._signs) if sign in group)
            residuals, setting = Cube(self.residuals(ncomp, sign)), self.setting
            found = along_sky(residuals, setting.angles, signs, setting.rotation, self._median)
            self._trajectories.update({(ncomp, s): t for s, t in zip(signs, found, strict=True)})
        return self._trajectories[ncomp, sign]


def build_pipeline(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    psf_template: Any,
    methods: Mapping[str, Method],
    *,
    ncomp: Any,
    algo: Any,
    algo_dict: Mapping[str, Any] | None,
    mask: Any,
    rot_options: Mapping[str, Any],
    n_brightest: Any = None,
    processes: int = 0,
) -> Pipeline:
    """Check everything, cheapest first. `processes` will each reduce a copy of the cube."""
    options = dict(algo_dict or {})
    values.refuse_unknown(
        rot_options, ROT_OPTIONS, "this function (the algorithm's go in algo_dict)"
    )
    if ncomp is not None and "ncomp" in options:
        raise ValueError("ncomp is given both as an argument and in algo_dict; keep one")
    ncomp = options.pop("ncomp", ncomp)
    repeated_fwhm = options.pop("fwhm", fwhm)
    algorithm = as_algorithm(algo, options)
    # Options that VIP would apply after the subtraction are applied here.
    afterwards = {} if algorithm.function else algorithm.options
    if unused := sorted(afterwards.keys() & {"smooth", "weights"}):
        raise ValueError(f"{unused[0]} acts on VIP's final frame, which is not used here; drop it")
    inherited = {key: afterwards[key] for key in ROT_OPTIONS if key in afterwards}
    rotation = Rotation.parse({**inherited, **rot_options})
    collapse = values.choice(afterwards.get("collapse", "mean"), "collapse", COLLAPSES)

    frames = as_cube(cube, least=LEAST_FRAMES)
    setting = as_setting(frames, angle_list, fwhm, psf_template, mask, rotation)
    if not np.allclose(values.finite(repeated_fwhm, "fwhm", "pix").mean(), setting.fwhm):
        raise ValueError("algo_dict has a fwhm that differs from the argument; keep one")
    if n_brightest is not None:
        n_brightest = values.count(n_brightest, "n_brightest")
    choices = _choices(methods, ncomp, algorithm, frames.shape[1])
    needed = max(bytes_needed(frames, algorithm, n) for c in choices.values() for n in c.ncomps)
    copies = max(method.cube_copies for method in methods.values()) + (processes > 0)
    needed = (needed + 4 * copies * frames.data.size) * max(processes, 1)
    job = f"this reduction in {processes} processes" if processes > 1 else "this reduction"
    limits.check_memory(needed, frames.shape, job)

    n_frames = frames.require_frames(LEAST_FRAMES, setting.angles)
    if frames.survey.constant.all():
        raise ValueError("the cube's frames are all the same")
    scale = working_scale(frames, algorithm)
    algorithm = for_cube(algorithm, frames, scale)
    choices = _choices(methods, ncomp, algorithm, n_frames)
    for choice in choices.values():
        for n in choice.ncomps:
            algorithm.check_ncomp(n, n_frames, frames.shape[0])
    clean, live = frames.load(np.float32, scale), np.asarray(frames.survey.live_frames.any(axis=0))
    if not live.all():
        clean, algorithm = clean[:, live], for_frames(algorithm, live)
    setting = replace(
        setting, angles=setting.angles[live], collapse=collapse, n_brightest=n_brightest
    )
    return Pipeline(clean, scale, live, frames.survey.constant, algorithm, setting, choices)


def _choices(
    methods: Mapping[str, Method], ncomp: Any, algorithm: Algorithm, n_frames: int
) -> dict[str, Choice]:
    by_method = ncomp if isinstance(ncomp, Mapping) else dict.fromkeys(methods, ncomp)
    values.refuse_unknown(by_method, methods, "ncomp, a dict by method")
    return {
        name: Choice(method, _ncomps(name, method, by_method.get(name), algorithm, n_frames))
        for name, method in methods.items()
    }


def _ncomps(name: str, method: Method, given: Any, algorithm: Algorithm, n_frames: int) -> Any:
    combines = len(method.ncomps) > 1
    if not algorithm.takes_ncomp:
        return (None,)
    given = algorithm.own_ncomp if given is None else given
    if given is None:
        if not combines:
            return method.ncomps
        return tuple(n for n in method.ncomps if n <= n_frames // 2) or (1, 2)
    if np.ndim(given) == 0 or (isinstance(given, tuple) and not combines and algorithm.by_annulus):
        return (given,)
    ncomps = tuple(sorted({values.count(n, "ncomp") for n in given}))
    if len(ncomps) != 1 and not (combines and ncomps):
        raise ValueError(
            f"method {name!r} takes one ncomp, not {list(given)}; only 'whitened' and 'slimask' "
            "combine several, and roc_stim takes a dict by method"
        )
    return ncomps
