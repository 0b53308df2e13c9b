"""A detection threshold for users who already hold residuals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.types import Array
from .._inputs import values
from .._inputs.angles import check_rotation
from .._inputs.regions import as_fwhm, as_region
from .._significance.calibration import Calibration, calibrate, warn_of_doubts
from .maps import Residuals


@dataclass(frozen=True, repr=False, eq=False)
class ThresholdResult:
    """A threshold with the maps behind it.

    Attributes
    ----------
    threshold : float
    fap : float or None
        Its false-alarm probability; None for the paper's rule.
    detection_map, inverse_map : ndarray
        The map that it applies to, and the opposite-angles map.
    region : ndarray
        True at the pixels that were searched.
    """

    threshold: float
    fap: float | None
    detection_map: Array
    inverse_map: Array
    region: Array
    _calibration: Calibration = field(kw_only=True)

    def fap_of(self, value: float) -> float:
        """The chance that a planet-free map exceeds `value`; NaN if it cannot be estimated."""
        return self._calibration.fap(values.number(value, "value"))

    def __repr__(self) -> str:
        return f"ThresholdResult(threshold={self.threshold:.4g}, fap={self.fap})"


def stim_threshold(
    cube: Any,
    angle_list: Any,
    mask: Any = None,
    *,
    fap: float | None = None,
    fwhm: Any = None,
    full_output: bool = False,
    collapse: str = "mean",
    ddof: int = 0,
    **rot_options: Any,
) -> Any:
    """The level above which a STIM map's pixel is a detection.

    Parameters
    ----------
    cube, angle_list, collapse, ddof, **rot_options
        As in `inverse_stim_map`.
    mask : float or 2-D array, optional
        Where to search: outside this radius in pixels, or where the array is true. By default
        outside `fwhm` if that is given, else everywhere.
    fap : float, optional
        The probability that a planet-free map exceeds the threshold anywhere in that region.
        None is the paper's rule, the highest value of the opposite-angles map, which half of
        all planet-free maps exceed.
    fwhm : float, optional
        The PSF's width in pixels; `fap` needs it.
    full_output : bool
        Return a `ThresholdResult`. If the cube has gaps, apply the threshold to its
        ``detection_map``, in which short trajectories are scaled down.

    Returns
    -------
    float or ThresholdResult

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(30, 61, 61))
    >>> angles = np.linspace(0, 90, 30)
    >>> stim_threshold(noise, angles, fap=0.01, fwhm=4) > stim_threshold(noise, angles, mask=4)
    True
    """
    fap = values.false_alarm_probability(fap)
    if fap is not None and fwhm is None:
        raise ValueError("fap needs fwhm, the PSF's width in pixels, to tell peaks apart")
    residuals = Residuals(cube, angle_list, collapse, ddof, rot_options)
    shape, angles = residuals.cube.shape, residuals.angles
    width = None if fwhm is None else float(as_fwhm(fwhm, shape).mean())
    region = as_region(mask, shape, width)
    if width is not None:
        check_rotation(angles, width, region)
    pair = residuals.maps()
    found = calibrate(pair, region, width, angles, fap)
    if width is not None:
        warn_of_doubts(pair, found, region, width, angles)
    if not full_output:
        return found.threshold
    direct, opposite = np.nan_to_num([pair.direct, pair.opposite])
    region &= np.isfinite(pair.direct)
    return ThresholdResult(found.threshold, fap, direct, opposite, region, _calibration=found)
