"""From an observed cube to its maps: the one path that detection and injections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.geometry import separations
from .._base.parallel import threaded
from .._base.types import Array
from .._frames.algorithms import CUBE_OPTIONS, Algorithm
from .._frames.observation import Observation
from .._inputs import values
from .._inputs.centring import as_cxy, recentred, recentred_mask, warn_if_off_centre
from .._inputs.cubes import Cube, as_cube, warn_of_dim_frames
from .._inputs.spectra import require_light, warn_if_speckles_disagree
from .._maps.methods import Choice
from .._maps.reduction import Reduction
from .._maps.setting import LEAST_FRAMES, Setting, as_setting
from .._maps.trajectories import BOTH
from .._maps.whitened.stack import Stack
from .._significance.calibration import MapPair
from .._sources.search import Search, search
from .memory import check_memory
from .options import Options


class Look(NamedTuple):
    """What one method sees in a cube."""

    pair: MapPair
    frame: Array  # the processed frame, in the cube's units
    search: Search | None  # of a whitened map


def look(reduction: Reduction, choice: Choice) -> Look:
    if choice.method.make is not None:
        return Look(MapPair.of(reduction, choice), reduction.frame(choice.ncomps), None)
    with threaded(reduction.setting.rotation.threads):
        found = search(Stack.of(reduction, choice.ncomps))
        pair = MapPair(found.direct, found.opposite, None)
        if reduction.observation.algorithm.reads_the_sign and -1 in reduction.signs:
            # Such residuals are not Gaussian along the sky, so only their twin shows their tail.
            twin = search(Stack.of(reduction, choice.ncomps, -1))
            pair = MapPair.of_unit_maps(found.direct, twin.direct, len(reduction.setting.angles))
    return Look(pair, found.frame * reduction.observation.scale, found)


@dataclass(frozen=True)
class Pipeline:
    """Checked inputs."""

    observation: Observation
    setting: Setting
    choices: Mapping[str, Choice]
    cxy: tuple[float, float] | None  # where the star was, if the user said

    @classmethod
    def of(
        cls, cube: Any, angle_list: Any, fwhm: Any, psf: Any, options: Options, processes: int = 0
    ) -> "Pipeline":
        """Check everything, cheapest first. `processes` will each reduce a copy of the cube."""
        frames, mask, algorithm = as_cube(cube, least=LEAST_FRAMES), options.mask, options.algorithm
        cxy = None if options.cxy is None else as_cxy(options.cxy, frames.shape)
        if cxy is not None:
            frames, algorithm = recentred(frames, cxy), _recentred(algorithm, frames, cxy)
            mask = recentred_mask(mask, cxy) if np.shape(mask)[-2:] == frames.shape[2:] else mask
        setting = as_setting(
            frames,
            angle_list,
            fwhm,
            psf,
            mask,
            options.rotation,
            options.wavelengths,
            options.spectrum,
        )
        repeated = options.repeated_fwhm
        if repeated is not None and not np.allclose(
            *(values.finite(f, "fwhm", "pix").mean() for f in (repeated, fwhm))
        ):
            raise ValueError("algo_dict has a fwhm that differs from the argument; keep one")
        check_memory(frames, setting, options, processes)

        frames.require_frames(LEAST_FRAMES, setting.angles)
        observation = Observation.of(frames, algorithm)
        if setting.spectrum is not None:
            require_light(frames, setting.spectrum)
        setting = replace(
            setting,
            angles=setting.angles[observation.live],
            collapse=options.collapse,
            n_brightest=options.n_brightest,
        )
        choices = options.checked_choices(observation.algorithm, setting.angles, frames.shape[0])
        warn_of_dim_frames(frames)
        if cxy is None:
            warn_if_off_centre(observation.cube, setting.widths)
        if setting.scales is not None:
            warn_if_speckles_disagree(frames, setting.scales, "wavelengths")
        if algorithm.function is None and "scale_list" in algorithm.options:
            warn_if_speckles_disagree(frames, 1 / algorithm.options["scale_list"], "scale_list")
        return cls(observation, setting, choices, cxy)

    def with_opposite_angles(self) -> "Pipeline":
        return replace(self, setting=replace(self.setting, angles=-self.setting.angles))

    def with_cube(self, cube: Array) -> "Pipeline":
        """With another (channel, time, y, x) cube, like the observation's, in its place."""
        return replace(self, observation=replace(self.observation, cube=Cube(cube)))

    def reduce(self, signs: Sequence[int] = BOTH) -> Reduction:
        choices = self.choices.values()
        most = max(n if values.is_integer(n) else 0 for c in choices for n in c.ncomps)
        median = any(choice.method.needs_median for choice in choices)
        return Reduction(self.observation, self.setting, signs, most, median)

    def parameters(self, method: str | None = None) -> dict[str, Any]:
        """The settings, for a result's record. Without `method`, ``ncomp`` is by method."""
        cube, algorithm, setting = self.observation.cube, self.observation.algorithm, self.setting
        options = {
            key: f"array of shape {value.shape}" if getattr(value, "ndim", 0) > 1 else value
            for key, value in algorithm.options.items()
        }
        region = setting.region
        ncomps = {name: n[0] if len(n) == 1 else n for name, (_, n) in self.choices.items()}
        return {
            "algo": algorithm.name,
            "algo_dict": options,
            "ncomp": (ncomps[method] if method else ncomps) if algorithm.takes_ncomp else None,
            "n_brightest": setting.n_brightest,
            "fwhm": setting.fwhm,
            "inner_radius": float(separations(region.shape)[region].min()),
            "n_pixels": int(region.sum()),
            "imlib": setting.rotation.imlib,
            "rot_options": dict(setting.rotation.options),
            "n_channels": cube.shape[0],
            "n_frames": cube.shape[1],
            "rotation": float(np.ptp(setting.angles)),
            "cxy": self.cxy,
            "wavelengths": None if setting.wavelengths is None else setting.wavelengths.tolist(),
            "spectrum": None if setting.spectrum is None else setting.spectrum.tolist(),
        }


def _recentred(algorithm: Algorithm, frames: Cube, cxy: tuple[float, float]) -> Algorithm:
    """Move the options that are in the frames' pixels as the frames are moved."""
    if algorithm.function is not None:
        return algorithm
    options, (ny, nx) = dict(algorithm.options), frames.shape[2:]
    for key in options.keys() & CUBE_OPTIONS:
        other = as_cube(options[key], key, least=1)
        if other.shape[2:] == (ny, nx):  # any other shape is refused later
            options[key] = recentred(other, cxy).load(other.float_type)
    if "source_xy" in options:
        x, y = options["source_xy"]
        options["source_xy"] = (round(x - cxy[0] + nx // 2), round(y - cxy[1] + ny // 2))
    if "mask_rdi" in options:
        masks = options["mask_rdi"]
        moved = [
            recentred_mask(mask, cxy).astype(float) for mask in np.reshape(masks, (-1, ny, nx))
        ]
        options["mask_rdi"] = tuple(moved) if np.ndim(masks) > 2 else moved[0]
    return replace(algorithm, options=options)
