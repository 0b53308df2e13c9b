"""The maps of residuals that a user already holds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from .._frames.derotation import Rotation
from .._inputs import values
from .._inputs.angles import as_angles
from .._inputs.cubes import Cube, as_cube
from .._inputs.regions import as_region
from .._maps.trajectories import (
    BOTH,
    COLLAPSES,
    OPPOSITE,
    Trajectories,
    along_sky,
    already_derotated,
)
from .._significance.calibration import MapPair, opposite_maximum
from .._significance.tail import StudentTail


def stim_map(cube_der: Any, *, collapse: str = "mean", ddof: int = 0) -> Array:
    """Divide each pixel's mean over time by its standard deviation (Pairet et al. 2019).

    Parameters
    ----------
    cube_der : array, (time, y, x) or (channel, time, y, x)
        Derotated residuals. NaN, infinite and masked values do not count as samples.
    collapse : {"mean", "median"}
        The numerator.
    ddof : int
        The variance is divided by ``T - ddof``: 0 is VIP's map, 1 the paper's equation.

    Returns
    -------
    ndarray
        The map. It is 0 outside the circle that fits the frame, at constant pixels, and
        where over half of the samples are missing.

    Examples
    --------
    >>> cube = np.array([1.0, 3.0])[:, None, None] * np.ones((5, 5))
    >>> float(stim_map(cube)[2, 2])
    2.0
    """
    frames, collapse, ddof = _checked(cube_der, "cube_der", collapse, ddof)
    found = already_derotated(frames, collapse == "median")
    return found.stim(collapse, ddof).astype(frames.float_type)


def inverse_stim_map(
    cube: Any, angle_list: Any, *, collapse: str = "mean", ddof: int = 0, **rot_options: Any
) -> Array:
    """The STIM map under opposite angles, which shows what noise alone can do.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        Residuals before derotation, as from `residual_cube`.
    angle_list : array
        One angle a frame, in degrees, with the sign that aligns the sky.
    collapse, ddof
        As in `stim_map`.
    **rot_options
        As in `derotate`; ``nproc`` is the number of threads.

    Returns
    -------
    ndarray
        As ``stim_map(derotate(cube, -angle_list))``, but without holding that cube, and with
        constant pixels taken for gaps.
    """
    residuals = Residuals(cube, angle_list, collapse, ddof, rot_options)
    (found,) = residuals.trajectories(OPPOSITE)
    return found.stim(residuals.collapse, residuals.ddof).astype(residuals.cube.float_type)


def normalized_stim_map(
    cube: Any,
    angle_list: Any,
    mask: Any = None,
    *,
    collapse: str = "mean",
    ddof: int = 0,
    **rot_options: Any,
) -> Array:
    """The STIM map divided by the highest value of the opposite-angles map.

    Noise alone exceeds 1 somewhere in half of all such maps. For a threshold with a known
    false-alarm probability, use `stim_threshold` with ``fap``.

    Parameters
    ----------
    cube, angle_list, collapse, ddof, **rot_options
        As in `inverse_stim_map`.
    mask : float or 2-D array, optional
        Where to take that highest value: outside this radius in pixels, or where the array
        is true.

    Returns
    -------
    ndarray
        The map. Trajectories with gaps are scaled down to the noise of whole ones.

    Examples
    --------
    >>> from vip_stim import residual_cube
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(40, 61, companions=[(20, 90, 400)], seed=0)
    >>> residuals = residual_cube(data.cube, data.angle_list, ncomp=5)
    >>> bool(normalized_stim_map(residuals, data.angle_list, mask=4)[50, 30] > 1.5)
    True
    """
    residuals = Residuals(cube, angle_list, collapse, ddof, rot_options)
    region = as_region(mask, residuals.cube.shape)
    pair = residuals.maps()
    highest = opposite_maximum(pair, region)
    if highest <= 0:
        raise ValueError(f"the opposite-angles map is at most {highest:.3g} inside mask; widen it")
    return np.nan_to_num(pair.direct / highest).astype(residuals.cube.float_type)


class Residuals:
    """The checked arguments of a function that derotates residuals."""

    def __init__(
        self, cube: Any, angle_list: Any, collapse: Any, ddof: Any, rot_options: Mapping[str, Any]
    ) -> None:
        self.rotation = Rotation.parse(rot_options)
        self.cube, self.collapse, self.ddof = _checked(cube, "cube", collapse, ddof)
        self.angles = as_angles(angle_list, self.cube.shape[1], must_rotate=True)

    def trajectories(self, signs: Sequence[int]) -> list[Trajectories]:
        return along_sky(self.cube, self.angles, signs, self.rotation, self.collapse == "median")

    def maps(self) -> MapPair:
        direct, opposite = (t.detection(self.collapse, self.ddof) for t in self.trajectories(BOTH))
        # The knee follows the map's scale, so that ddof changes no detection.
        count = self.cube.require_frames(self.ddof + 1)
        is_plain = self.collapse == "mean" and self.cube.shape[0] == 1
        shape = StudentTail(np.sqrt(1 - self.ddof / count))
        return MapPair(direct, opposite, shape, None, count if is_plain else None)


def _checked(cube: Any, name: str, collapse: Any, ddof: Any) -> tuple[Cube, str, int]:
    ddof = values.count(ddof, "ddof", least=0)
    frames = as_cube(cube, name, least=max(ddof + 1, 2))
    return frames, values.choice(collapse, "collapse", COLLAPSES), ddof
