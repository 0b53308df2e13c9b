"""How long the noise along a trajectory remembers itself."""

from typing import Any

import numpy as np
from scipy import fft

from .._base.geometry import field
from .._base.types import Array
from .._inputs import values
from .._inputs.cubes import Cube, as_cube
from .._inputs.regions import as_annulus

_BLOCK_VALUES = 1_000_000


def autocorrelation(cube_der: Any, *, radius: Any = None) -> Array:
    """The normalised autocorrelation over time, averaged over trajectories.

    Parameters
    ----------
    cube_der : array, (time, y, x) or (channel, time, y, x)
        Derotated residuals, in the order of observation. Missing samples make no pairs.
    radius : float or (inner, outer), optional
        Use only this disc or annulus about the star; by default the whole field.

    Returns
    -------
    ndarray
        One value for each lag from 0 frames, where it is 1; NaN where gaps leave no pair.
    """
    cube = as_cube(cube_der, "cube_der", least=3)
    wanted = field(cube.shape) if radius is None else as_annulus(radius, cube.shape)
    _, frames, ny, nx = cube.shape
    products, pairs = np.zeros((2, frames))
    step = max(_BLOCK_VALUES // (frames * nx), 1)
    for rows in (slice(start, start + step) for start in range(0, ny, step)):
        strip = Cube(
            cube.data[:, :, rows], None if cube.hidden is None else cube.hidden[:, :, rows]
        )
        for channel in strip.channels:
            usable = wanted[rows] & ~channel.survey.constant[0]
            series = channel.load(float, channel.survey.scale)[0][:, usable]
            series = series[:, np.isfinite(series).any(axis=0)]
            scores = (series - np.nanmean(series, axis=0)) / np.nanstd(series, axis=0)
            products += _lagged_sums(np.nan_to_num(scores))
            pairs += np.rint(_lagged_sums(np.isfinite(series)))
    if not pairs[0]:
        raise ValueError("cube_der has no trajectory that varies")
    # The taper makes this the usual estimate, which divides every lag by the full length.
    taper = 1 - np.arange(frames) / frames
    return np.divide(products * taper, pairs, out=np.full(frames, np.nan), where=pairs > 0)


def correlation_length(cube_der: Any, threshold: float = 0.2, *, radius: Any = None) -> int:
    """The number of frames over which the mean autocorrelation stays above `threshold`.

    Lag 0 counts, so white noise gives 1. `cube_der` and `radius` are as in `autocorrelation`.

    Examples
    --------
    >>> correlation_length(np.random.default_rng(0).normal(size=(50, 9, 9)))
    1
    """
    threshold = values.probability(threshold, "threshold")
    # The lags of series with zero mean sum to nothing, so one of them is below any threshold.
    found = autocorrelation(cube_der, radius=radius)
    above = found[: np.argmax(found <= threshold)]
    return int(np.flatnonzero(np.isfinite(above)).max(initial=0)) + 1


def _lagged_sums(series: Array) -> Array:
    power = np.abs(fft.rfft(series, 2 * len(series), axis=0)) ** 2
    return fft.irfft(power.sum(axis=1))[: len(series)]
