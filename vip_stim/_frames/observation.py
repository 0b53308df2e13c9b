"""A clean cube, with the algorithm that will subtract its starlight."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._inputs.cubes import Cube
from .algorithms import Algorithm
from .subtraction import for_cube, for_frames, working_scale


@dataclass(frozen=True)
class Observation:
    cube: Cube  # in float32, divided by `scale`
    scale: float
    live: Array  # which of the frames given it holds: those that are not all NaN
    constant: Array  # (channel, y, x): pixels that never change, such as a saturated core
    algorithm: Algorithm

    @classmethod
    def of(cls, frames: Cube, algorithm: Algorithm) -> "Observation":
        if frames.survey.constant.all():
            raise ValueError("the cube's frames are all the same")
        scale = working_scale(frames, algorithm)
        algorithm = for_cube(algorithm, frames, scale)
        clean, live = frames.load(np.float32, scale), frames.survey.live_frames.any(axis=0)
        if not live.all():
            clean, algorithm = clean[:, live], for_frames(algorithm, live)
        return cls(Cube(clean), scale, np.asarray(live), frames.survey.constant, algorithm)
