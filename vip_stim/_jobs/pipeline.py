"""From an observed cube to its maps: the one path that detection and injections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.geometry import separations
from .._base.types import Array
from .._frames.observation import Observation
from .._inputs import values
from .._inputs.cubes import Cube, as_cube
from .._maps.methods import Choice
from .._maps.reduction import Reduction
from .._maps.setting import LEAST_FRAMES, Setting, as_setting
from .._maps.trajectories import BOTH
from .memory import check_memory
from .options import Options


@dataclass(frozen=True)
class Pipeline:
    """Checked inputs."""

    observation: Observation
    setting: Setting
    choices: Mapping[str, Choice]

    @classmethod
    def of(
        cls, cube: Any, angle_list: Any, fwhm: Any, psf: Any, options: Options, processes: int = 0
    ) -> "Pipeline":
        """Check everything, cheapest first. `processes` will each reduce a copy of the cube."""
        frames = as_cube(cube, least=LEAST_FRAMES)
        setting = as_setting(frames, angle_list, fwhm, psf, options.mask, options.rotation)
        repeated = fwhm if options.repeated_fwhm is None else options.repeated_fwhm
        if not np.allclose(values.finite(repeated, "fwhm", "pix").mean(), setting.fwhm):
            raise ValueError("algo_dict has a fwhm that differs from the argument; keep one")
        check_memory(frames, options, processes)

        n_frames = frames.require_frames(LEAST_FRAMES, setting.angles)
        observation, choices = Observation.of(frames, options.algorithm), options.choices(n_frames)
        for choice in choices.values():
            for ncomp in choice.ncomps:
                observation.algorithm.check_ncomp(ncomp, n_frames, frames.shape[0])
        setting = replace(
            setting,
            angles=setting.angles[observation.live],
            collapse=options.collapse,
            n_brightest=options.n_brightest,
        )
        return cls(observation, setting, choices)

    def with_opposite_angles(self) -> "Pipeline":
        return replace(self, setting=replace(self.setting, angles=-self.setting.angles))

    def reduce(self, signs: Sequence[int] = BOTH, cube: Array | None = None) -> Reduction:
        """Start the observed cube, or another in its place, down the stages."""
        observation = (
            self.observation if cube is None else replace(self.observation, cube=Cube(cube))
        )
        choices = self.choices.values()
        most = max(n if values.is_integer(n) else 0 for c in choices for n in c.ncomps)
        median = any(choice.method.needs_median for choice in choices)
        return Reduction(observation, self.setting, signs, most, median)

    def parameters(self, method: str | None = None) -> dict[str, Any]:
        """The settings, for a result's record. Without `method`, ``ncomp`` is by method."""
        cube, algorithm = self.observation.cube, self.observation.algorithm
        options = {
            key: f"array of shape {value.shape}" if getattr(value, "ndim", 0) > 1 else value
            for key, value in algorithm.options.items()
        }
        region = self.setting.region
        ncomps = {name: n[0] if len(n) == 1 else n for name, (_, n) in self.choices.items()}
        return {
            "algo": algorithm.name,
            "algo_dict": options,
            "ncomp": (ncomps[method] if method else ncomps) if algorithm.takes_ncomp else None,
            "n_brightest": self.setting.n_brightest,
            "fwhm": self.setting.fwhm,
            "inner_radius": float(separations(region.shape)[region].min()),
            "n_pixels": int(region.sum()),
            "imlib": self.setting.rotation.imlib,
            "rot_options": dict(self.setting.rotation.options),
            "n_channels": cube.shape[0],
            "n_frames": cube.shape[1],
            "rotation": float(np.ptp(self.setting.angles)),
        }
