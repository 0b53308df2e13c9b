"""The paper's bounds on the tail of a trajectory's mean."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._inputs import values
from ._samples import as_sample, ccdf

_LEAST_ABOVE = 5  # a level that fewer values exceed says little of the tail


class BoundConstants(NamedTuple):
    """The pair ``c_tilde``, ``c_bar`` of `tail_bound`."""

    c_tilde: float
    c_bar: float


def tail_bound(
    epsilon: Any, n_frames: int, c_tilde: float, c_bar: float, *, sigma: float = 1, tau: float = 1
) -> Array:
    """The paper's bound on the chance that a trajectory's mean reaches `epsilon`.

    With e = epsilon / sigma it is ``tau * exp(-c_tilde * min(c_bar * e**2, e) * n_frames / tau)``,
    capped at 1: Gaussian up to e = 1 / c_bar, and exponential beyond.

    Parameters
    ----------
    epsilon : float or array
        Levels in the processed frame or, with ``sigma=1``, in the STIM map.
    n_frames : int
        The length of a trajectory.
    c_tilde, c_bar : float
        The constants that the theory leaves unknown; see `fit_tail_bound`.
    sigma : float
        The standard deviation of one frame's noise.
    tau : float
        The length of dependence in frames, as from `correlation_length`; 1 if there is none.

    Examples
    --------
    >>> tail_bound([0.5, 1], 20, c_tilde=0.5, c_bar=1, tau=2).round(4)
    array([0.573 , 0.0135])
    """
    blocks, tau = _independent_blocks(n_frames, tau)
    levels = np.maximum(values.finite(epsilon, "epsilon"), 0) / values.positive(sigma, "sigma")
    shape = np.minimum(values.positive(c_bar, "c_bar") * levels**2, levels)
    bound = tau * np.exp(-values.positive(c_tilde, "c_tilde") * shape * blocks)
    return np.minimum(bound, 1).reshape(np.shape(epsilon))


def fit_tail_bound(
    sample: Any, n_frames: int, *, sigma: float = 1, tau: float = 1, radius: Any = None
) -> BoundConstants:
    """The constants of the tightest `tail_bound` that lies above a sample's complementary CDF.

    They describe the sample up to its fifth-highest value. They prove nothing beyond it, and
    make no detection threshold: `vip_stim.stim_threshold` does.

    Parameters
    ----------
    sample, radius
        Noise, such as the opposite-angles map; as in `qq_fit`.
    n_frames, sigma, tau
        As in `tail_bound`.
    """
    blocks, tau = _independent_blocks(n_frames, tau)
    scaled = as_sample(sample, radius) / values.positive(sigma, "sigma")
    positive = np.sort(scaled[scaled > 0])
    if len(positive) < 4 * _LEAST_ABOVE:
        raise ValueError(f"sample has {len(positive)} positive values, too few to show a tail")
    levels = np.unique(positive[positive < positive[-_LEAST_ABOVE]])
    decay = -np.log(ccdf(scaled, levels)["fraction"].to_numpy() / tau) / blocks
    # For each place of the knee, the largest c_tilde that stays above every point. The best
    # is the one that leaves the least area between bound and sample, in the logarithm.
    widths = np.diff(levels, prepend=0)
    best = (-np.inf, 0.0, 0.0)
    for knee in np.linspace(0, levels[-1], 201)[1:]:
        shape = np.minimum(levels**2 / knee, levels)
        c_tilde = np.min(decay / shape)
        best = max(best, (c_tilde * shape @ widths, c_tilde, 1 / knee))
    return BoundConstants(float(best[1]), float(best[2]))


def _independent_blocks(n_frames: Any, tau: Any) -> tuple[float, float]:
    n_frames, tau = values.count(n_frames, "n_frames"), values.number(tau, "tau")
    if not 1 <= tau <= n_frames:
        raise ValueError(f"tau must lie between 1 and the {n_frames} frames, not {tau:g}")
    return n_frames / tau, tau
