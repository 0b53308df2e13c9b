"""Speckle statistics for your own data, after section 3 of Pairet et al. (2019).

VIP's frames and our maps hold 0 outside the field, so give a ``radius`` that leaves those pixels
out.
"""

from ._bounds import BoundConstants, fit_tail_bound, tail_bound
from ._rician import RicianFit, fit_modified_rician, modified_rician, subexponential_norm
from ._samples import QQFit, ccdf, qq_fit
from ._temporal import autocorrelation, correlation_length

__all__ = [
    "BoundConstants",
    "QQFit",
    "RicianFit",
    "autocorrelation",
    "ccdf",
    "correlation_length",
    "fit_modified_rician",
    "fit_tail_bound",
    "modified_rician",
    "qq_fit",
    "subexponential_norm",
    "tail_bound",
]
