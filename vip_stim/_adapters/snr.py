"""VIP's ``snrmap``, or its fast equal."""

from typing import Any

import numpy as np

from .._inputs import limits, values
from .._inputs.cubes import as_frame
from .._inputs.regions import as_fwhm
from .._snr import snr_of
from .._types import Array
from . import vip

_VIP_ONLY = (
    "approximated",
    "known_sources",
    "array2",
    "use2alone",
    "exclude_negative_lobes",
    "plot",
)


def snr_map(array: Any, fwhm: Any, **options: Any) -> Array:
    """The S/N of each pixel against the apertures at its separation (Mawet et al. 2014).

    Parameters
    ----------
    array : 2-D array
        A processed frame. NaN, infinite and masked pixels are left out of the apertures.
    fwhm : float
        The apertures' diameter in pixels.
    **options
        ``approximated``, ``known_sources``, ``array2``, ``use2alone``,
        ``exclude_negative_lobes`` and ``plot`` send the call to VIP's slower ``snrmap``,
        with ``nproc`` and ``verbose``.

    Returns
    -------
    ndarray
        The map. It is 0 within a FWHM of the star, within half a FWHM of the rim, and where
        `array` is 0 or missing.

    Examples
    --------
    >>> frame = np.random.default_rng(0).normal(size=(41, 41))
    >>> frame[29:32, 19:22] += 5
    >>> bool(snr_map(frame, fwhm=4)[30, 20] > 8)
    True
    """
    if not options.get("plot"):  # VIP hands the rest to its plot
        values.refuse_unknown(options, (*_VIP_ONLY, "nproc", "verbose"), "snr_map")
    limits.check_size((1, 1, 1, 1, *np.shape(array))[-4:], "array")
    frame = as_frame(array, "array")
    width = float(as_fwhm(fwhm, (1, *frame.shape))[0])
    if np.isnan(frame).all():
        raise ValueError("array has no finite pixel")
    wanted = [name for name in _VIP_ONLY if np.any(options.get(name, False))]
    if not wanted:
        return np.nan_to_num(snr_of(frame, width))
    if "array2" in wanted:
        options["array2"] = as_frame(options["array2"], "array2")
    if np.isnan(frame).any() or ("array2" in wanted and np.isnan(options["array2"]).any()):
        raise ValueError(f"{wanted[0]} needs VIP's snrmap, which cannot take missing pixels")
    return vip.load("metrics").snrmap(frame, width, **{"nproc": 1, "verbose": False, **options})
