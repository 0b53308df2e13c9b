"""The whitened STIM map of residuals that a user already holds."""

from typing import Any

import numpy as np

from ._adapters.derotation import Rotation
from ._inputs import limits
from ._inputs.cubes import as_cube
from ._methods import whitened_stims
from ._setting import LEAST_FRAMES, as_setting
from ._threads import blas_threads
from ._trajectories import BOTH
from ._types import Array
from ._whitening import levelled


def whitened_stim_map(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    psf_template: Any = None,
    *,
    mask: Any = None,
    **rot_options: Any,
) -> Array:
    """Whiten residuals from any algorithm in space and time, and take their STIM map.

    This is ``stim_detect(method="whitened")`` without the subtraction. It does best on a light
    one, such as PCA with one to eight components.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        Residuals before derotation, as from `residual_cube`.
    angle_list : array
        One angle a frame, in degrees.
    fwhm : float
        The PSF's width in pixels, or one a channel.
    psf_template : array, optional
        The off-axis PSF; by default a Gaussian.
    mask : float or 2-D array, optional
        The map is 0 inside this radius, or where the array is false.
    **rot_options
        As in `derotate`.

    Returns
    -------
    ndarray
        The map, in units of the noise's RMS at each separation. Its tail is
        heavier than a Gaussian's, so a value of 5 is not "5σ".

    Examples
    --------
    >>> from vip_stim import residual_cube
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(40, 61, companions=[(20, 90, 150)], seed=0)
    >>> residuals = residual_cube(data.cube, data.angle_list, ncomp=2)
    >>> image = whitened_stim_map(residuals, data.angle_list, data.fwhm, data.psf_template)
    >>> bool(image[50, 30] > 6)
    True
    """
    rotation = Rotation.parse(rot_options)
    frames = as_cube(cube, least=LEAST_FRAMES)
    setting = as_setting(
        frames, angle_list, fwhm, psf_template, 0 if mask is None else mask, rotation
    )
    limits.check_memory(10 * frames.data.size, frames.shape, "the whitening")
    frames.require_frames(LEAST_FRAMES, setting.angles)
    with blas_threads(rotation.threads):
        images = whitened_stims([frames.load(np.float32, frames.survey.scale)], setting, BOTH)
    return np.nan_to_num(levelled(images[0], images[1], setting.fwhm)[0]) * setting.region
