"""Whether a job will fit in memory."""

from .._frames.subtraction import bytes_needed
from .._inputs import limits
from .._inputs.cubes import Cube
from .options import Options


def check_memory(frames: Cube, options: Options, processes: int) -> None:
    choices = options.choices(frames.shape[1]).values()
    needed = max(bytes_needed(frames, options.algorithm, n) for c in choices for n in c.ncomps)
    copies = max(choice.method.cube_copies for choice in choices) + (processes > 0)
    needed = (needed + 4 * copies * frames.data.size) * max(processes, 1)
    job = f"this reduction in {processes} processes" if processes > 1 else "this reduction"
    limits.check_memory(needed, frames.shape, job)
