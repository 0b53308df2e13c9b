"""The modified Rician law of speckle intensities."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from .._inputs import values
from ._samples import as_sample

# In log-likelihood a value: far above round-off, and far below what any sample can show.
_LEAST_GAIN = 1e-10


class RicianFit(NamedTuple):
    """The pair ``i_c``, ``i_s`` of `modified_rician`."""

    i_c: float
    i_s: float


def modified_rician(i_c: Any, i_s: Any) -> Any:
    """The law of a speckle's intensity, as a frozen `scipy.stats` distribution.

    It is the squared modulus of a fixed field plus a circular Gaussian one, which makes it a
    scaled noncentral χ² with two degrees of freedom.

    Parameters
    ----------
    i_c : float
        Intensity of the static, coherent field. At 0 the law is exponential.
    i_s : float
        Mean intensity of the random field.

    Examples
    --------
    >>> law = modified_rician(i_c=3, i_s=2)
    >>> float(law.mean()), float(law.var())
    (5.0, 16.0)
    """
    i_c, i_s = _checked(i_c, i_s)
    return stats.ncx2(2, 2 * i_c / i_s, scale=i_s / 2)


def fit_modified_rician(sample: Any) -> RicianFit:
    """Maximum-likelihood ``i_c`` and ``i_s`` of raw intensities, such as one pixel over time.

    Missing values are left out. Negative ones are refused: the law does not describe
    residuals, or frames whose sky or read noise rivals the speckles.

    Examples
    --------
    >>> sample = modified_rician(3, 2).rvs(50_000, random_state=0)
    >>> np.round(fit_modified_rician(sample)).tolist()
    [3.0, 2.0]
    """
    intensities = as_sample(sample)
    if intensities.min() < 0:
        raise ValueError(
            f"sample has {(intensities < 0).sum()} negative values, which the modified Rician "
            "law cannot give; fit raw intensities, not residuals"
        )
    mean = intensities.mean()
    scaled = intensities / mean

    # At the maximum i_c + i_s is the sample's mean, which leaves one unknown.
    def cost(log_s: float) -> float:
        s = np.exp(log_s)
        c = 1 - s
        bessel = np.log(special.i0e(2 * np.sqrt(scaled * c) / s))
        return float(log_s + np.mean((np.sqrt(scaled) - np.sqrt(c)) ** 2 / s - bessel))

    best = optimize.minimize_scalar(cost, bounds=(-40, 0), options={"xatol": 1e-9})
    # The cost is flat at i_c = 0, where the search stops a hair short and round-off would pick
    # the winner. A static field must earn its place.
    share = np.exp(best.x) if cost(0) - best.fun > _LEAST_GAIN else 1.0
    return RicianFit(float(mean * (1 - share)), float(mean * share))


def subexponential_norm(i_c: Any, i_s: Any) -> float:
    """The ψ₁ norm of the modified Rician law: the supremum over p ≥ 1 of (E Xᵖ)^(1/p) / p.

    The supremum is at p = 1, so the norm is the mean, ``i_c + i_s``. The paper's bound of
    ``6 i_s`` therefore holds only where ``i_c <= 5 i_s``.

    Examples
    --------
    >>> subexponential_norm(i_c=3, i_s=2)
    5.0
    """
    # The density is log-concave, so its moments grow no faster than an exponential law's:
    # (E Xᵖ)^(1/p) ≤ Γ(p + 1)^(1/p) E X ≤ p E X.
    return sum(_checked(i_c, i_s))


def _checked(i_c: Any, i_s: Any) -> tuple[float, float]:
    coherent = values.number(i_c, "i_c")
    if coherent < 0:
        raise ValueError(f"i_c is an intensity and cannot be {coherent:g}")
    return coherent, values.positive(i_s, "i_s")
