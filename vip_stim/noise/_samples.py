"""The distribution of a sample, or of the pixels in part of an image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._base.types import Array
from .._inputs import values
from .._inputs.regions import as_annulus

LAWS = ("norm", "laplace")


@dataclass(frozen=True, repr=False, eq=False)
class QQFit:
    """A sample's quantiles against a law's.

    Attributes
    ----------
    dist : str
        The law.
    theoretical, observed : ndarray
        The standard law's quantiles, and the sorted sample.
    loc, scale : float
        Intercept and slope of the least-squares line through them.
    r2 : float
        Their squared correlation: 1 for a perfect fit.
    """

    dist: str
    theoretical: Array
    observed: Array
    loc: float
    scale: float
    r2: float

    def __repr__(self) -> str:
        return f"QQFit({self.dist!r}, {len(self.observed)} values, r2={self.r2:.4f})"


def qq_fit(sample: Any, dist: str = "norm", *, radius: Any = None) -> QQFit:
    """Compare a sample with the Gaussian or the Laplace law, quantile by quantile.

    Parameters
    ----------
    sample : array
        Any values; missing ones are left out.
    dist : {"norm", "laplace"}
        The law.
    radius : float or (inner, outer), optional
        For an image or a cube: use only this disc or annulus about the star, in pixels.

    Examples
    --------
    >>> sample = np.random.default_rng(0).laplace(size=5000)
    >>> qq_fit(sample, "laplace").r2 > 0.99 > qq_fit(sample, "norm").r2
    True
    """
    dist = values.choice(dist, "dist", LAWS)
    (theoretical, observed), (scale, loc, r) = stats.probplot(as_sample(sample, radius), dist=dist)
    return QQFit(dist, theoretical, observed, float(loc), float(scale), float(r**2))


def ccdf(sample: Any, levels: Any = None, *, radius: Any = None) -> pd.DataFrame:
    """The empirical complementary CDF: the ``fraction`` of a sample above each ``level``.

    Parameters
    ----------
    sample, radius
        As in `qq_fit`.
    levels : array, optional
        By default every value in the sample.

    Examples
    --------
    >>> ccdf([1, 2, 3, 4], levels=[0, 3])
       level  fraction
    0    0.0      1.00
    1    3.0      0.25
    """
    ordered = np.sort(as_sample(sample, radius, must_vary=False))
    levels = np.unique(ordered) if levels is None else values.finite(levels, "levels")
    above = len(ordered) - np.searchsorted(ordered, levels, side="right")
    return pd.DataFrame({"level": levels, "fraction": above / len(ordered)})


def as_sample(sample: Any, radius: Any = None, must_vary: bool = True) -> Array:
    array = values.as_floats(sample, "sample")
    if radius is not None:
        if array.ndim < 2:
            raise ValueError(f"radius needs an image, but sample has shape {array.shape}")
        array = array[..., as_annulus(radius, array.shape)]
    array = array[np.isfinite(array)]
    least = 3 if must_vary else 1
    if array.size < least:
        raise ValueError(f"sample has {array.size} finite values; at least {least} are needed")
    if must_vary and not np.ptp(array):
        raise ValueError(f"sample is constant: all its values are {array[0]:g}")
    return array
