"""The sizes that are refused: those past the package's limits, or past the free memory."""

import psutil
from joblib import cpu_count

MAX_CHANNELS = 10_000
MAX_FRAMES = 1_000_000
MAX_SIDE = 8192
_PYTHON = 3e8  # bytes of a process that has imported all that a job needs


def check_size(shape: tuple[int, ...], name: str) -> None:
    channels, frames, ny, nx = shape
    if max(ny, nx) > MAX_SIDE:
        raise ValueError(
            f"{name} has frames of {ny}×{nx} pixels and the limit is {MAX_SIDE} a side; "
            "crop them about the star"
        )
    if frames > MAX_FRAMES:
        raise ValueError(f"{name} has {frames} frames and the limit is {MAX_FRAMES}; bin them")
    if channels > MAX_CHANNELS:
        raise ValueError(
            f"{name} has {channels} channels and the limit is {MAX_CHANNELS}; bin them"
        )


def room_for(each: float) -> int:
    """How many processes can each have a core and so many bytes, in half of the free memory."""
    return int(max(min(cpu_count(), psutil.virtual_memory().available / 2 // (each + _PYTHON)), 1))


def check_memory(needed: float, shape: tuple[int, ...], job: str) -> None:
    """Refuse a job of `needed` bytes that cannot fit, and name a cube that would."""
    free, limit, process = psutil.virtual_memory().available, "", psutil.Process()
    if hasattr(process, "rlimit"):  # only Linux and FreeBSD have it
        most, _ = process.rlimit(psutil.RLIMIT_AS)
        if most != psutil.RLIM_INFINITY and (left := most - process.memory_info().vms) < free:
            free = left
            limit = f" under the address-space limit of {most / 1e9:.3g} GB (RLIMIT_AS, ulimit -v)"
    if needed > free:
        free = max(free, 0)
        share = free / needed
        frames, ny, nx = shape[-3:]
        raise MemoryError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory and {free / 1e9:.3g} GB is free"
            f"{limit}; bin the cube to {int(frames * share)} frames, or crop it to "
            f"{int((ny * nx * share) ** 0.5)} pixels a side"
        )
