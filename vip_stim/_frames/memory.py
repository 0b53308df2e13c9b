"""The memory that a whitened search needs, to within a factor 2 of the peak."""

import numpy as np

from .._base.geometry import Array
from .._kernels.pca import solver_bytes
from .._prepare.binning import bins_of
from .._prepare.cubes import Cube, is_large
from .._prepare.library import MOST_FRAMES
from .._prepare.limits import check_memory, room_for
from .exposures import Exposures

_WORTH_A_PROCESS = 1e8  # bytes, as of 60×250×250: two processes then gain more than they cost


def whitening_bytes(frames: Cube, angles: Array, fwhm: float, has_references: bool) -> float:
    channels, _, ny, nx = frames.shape
    count = bins_of(angles, fwhm, frames.shape).max() + 1 + (MOST_FRAMES + 2) * has_references
    pixels, coarse = count * ny * nx, min(2.5 / fwhm, 1) ** 2
    # The stack, a copy without the sources, and a few whitened ones. Then one channel at work.
    each = (8 if frames.float_type is np.float32 else 13) + 14 * coarse
    return channels * pixels * each + 16 * pixels + 500 * ny * nx + 2 * block_bytes(frames)


def cube_bytes(frames: Cube) -> int:
    return frames.size * np.dtype(frames.float_type).itemsize


def block_bytes(frames: Cube) -> int:
    """The frames being read, in both precisions."""
    return 20 * min(frames.size // frames.shape[0], max(250_000, frames.shape[2] * frames.shape[3]))


def held_bytes(frames: Cube, processes: int) -> int:
    """The copies of the cube. Each of the `processes` injects into its own, and a large cube stays
    where it is unless workers must be sent it."""
    return cube_bytes(frames) * (processes + (processes > 1 or not is_large(frames.shape)))


def require_room(needed: float, frames: Cube, processes: int = 0) -> None:
    job = f"this reduction in {processes} processes" if processes > 1 else "this reduction"
    check_memory(needed + held_bytes(frames, processes), frames.shape, job)


def require_room_for_search(data: Exposures, processes: int = 0) -> None:
    each = whitening_bytes(data.cube, data.angles, data.widths.min(), data.references is not None)
    require_room(each * max(processes, 1), data.cube, processes)


def processes_that_fit(data: Exposures) -> int:
    """As many as there are cores and memory for; 1 if the job is too small to gain."""
    each = whitening_bytes(data.cube, data.angles, data.widths.min(), data.references is not None)
    return room_for(each + 2 * cube_bytes(data.cube)) if each > _WORTH_A_PROCESS else 1


def require_room_for_a_map(frames: Cube, angles: Array, fwhm: float, has_references: bool) -> None:
    """Refuse, before it is read, a cube that fits neither a search nor a streamed STIM map."""
    channels, count, ny, nx = frames.shape
    streamed = solver_bytes(count, ny * nx, min(count, 10), 4) + 100 * channels * ny * nx
    require_room(min(streamed, whitening_bytes(frames, angles, fwhm, has_references)), frames)
