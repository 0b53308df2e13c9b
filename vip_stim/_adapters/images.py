"""VIP's rotation, injection and S/N map."""

from typing import Any

import numpy as np

from .._base.types import Array
from . import vip


def rotated(frames: Array, angles: Array, **options: Any) -> Array:
    """Each frame turned by its angle."""
    rotate, pairs = (
        vip.load("preproc").frame_rotate,
        zip(frames, vip.off_the_diagonals(angles), strict=True),
    )
    return np.array([rotate(frame, angle, **options) for frame, angle in pairs])


def companion(
    shape: tuple[int, ...], psf: Array, angles: Array, flux: Array, radius: float, **options: Any
) -> Array:
    """A (channel, time, y, x) cube that holds one companion and nothing else."""
    # VIP checks a 4-D flux table against the number of channels alone, as this one needs.
    inject = vip.load("fm").cube_inject_companions
    return inject(np.zeros(shape), psf, angles, flux, radius, **options)


def snr(frame: Array, fwhm: float, **options: Any) -> Array:
    return vip.load("metrics").snrmap(frame, fwhm, **{"nproc": 1, "verbose": False, **options})
