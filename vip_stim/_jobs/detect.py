"""From an observed cube to a list of candidates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.progress import reporting
from .._base.warnings import CalibrationWarning, warn
from .._inputs import values
from .._maps.methods import method_named
from .._significance.calibration import calibrate, warn_of_doubts
from .._sources.candidates import find_candidates
from .._sources.hazards import warn_of_hazards
from .options import Options
from .pipeline import Pipeline, look
from .results import DetectionResult


def stim_detect(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    psf_template: Any = None,
    *,
    method: str = "stim",
    ncomp: Any = None,
    algo: Any = None,
    algo_dict: Mapping[str, Any] | None = None,
    fap: float | None = 0.01,
    mask: Any = None,
    plsc: Any = None,
    n_brightest: int | None = None,
    cxy: Any = None,
    wavelengths: Any = None,
    spectrum: Any = None,
    nproc: int | None = 1,
    plot: bool = False,
    verbose: bool = True,
    **rot_options: Any,
) -> DetectionResult:
    """Subtract the starlight, make a detection map, set its threshold and list what passes.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        The observed frames, with the star at `cxy`. They may have gaps.
    angle_list : array
        One derotation angle a frame, in degrees.
    fwhm : float
        The PSF's width in pixels, or one a channel.
    psf_template : array, optional
        The off-axis PSF, for ``method="whitened"`` and for fitting positions; by default a
        Gaussian.
    method : {"stim", "stim-median", "snr", "whitened", "slimask"}
        The map. ``"stim"`` is the paper's, and ``"whitened"`` goes deepest.
    ncomp : int or sequence of int, optional
        Principal components; 10 by default. ``"whitened"`` combines (1, 2, 4, 8) and
        ``"slimask"`` range(5, 26, 2), or the values that you list. All three defaults stop
        at half the number of distinct angles, and that of ``"whitened"`` with `wavelengths` at 1.
    algo, algo_dict : optional
        The subtraction and its options, as in `residual_cube`; by default VIP's ``pca``.
    fap : float or None
        The probability that a planet-free cube gives any candidate. None is the paper's
        rule, the opposite map's highest value, for which that probability is one half. For
        ``"slimask"`` it is an upper limit.
    mask : float or 2-D array, optional
        Where to search: outside this radius in pixels, or where the array is true. By default
        outside one FWHM.
    plsc : float, optional
        Arcseconds a pixel.
    n_brightest : int, optional
        How many pixels of each map ``"slimask"`` counts; by default 5 resolution elements.
    cxy : (x, y), optional
        The star, in pixels counted from 0; by default ``(nx // 2, ny // 2)``. The frames, and an
        array `mask`, are shifted to put it there. Positions are pixels of the returned maps.
    wavelengths : array, optional
        One a channel, in any one unit and any order. ``"whitened"`` then uses the way speckles
        move with wavelength. A single `fwhm` or `psf_template` is that of the shortest.
    spectrum : array, optional
        The companion's expected flux in each channel, in the cube's units up to a factor. It
        weights the channels of a whitened map; with `wavelengths` it is flat by default.
    nproc : int
        Threads.
    plot, verbose : bool
        Show the figure; print the candidates, and progress on long work.
    **rot_options
        As in `derotate`.

    Returns
    -------
    DetectionResult

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(40, 61, companions=[(20, 90, 400)], seed=0)
    >>> result = stim_detect(data.cube, data.angle_list, data.fwhm, ncomp=5, verbose=False)
    >>> result.candidates[["x", "y"]].round()
          x     y
    0  30.0  50.0
    """
    fap, plsc = values.false_alarm_probability(fap), values.plate_scale(plsc)
    options = Options(
        method_named(method),
        ncomp,
        algo,
        algo_dict,
        mask,
        n_brightest,
        cxy,
        wavelengths,
        spectrum,
        nproc=nproc,
        **rot_options,
    )
    pipeline = Pipeline.of(cube, angle_list, fwhm, psf_template, options)
    with reporting(verbose):
        result = detect(pipeline, method, fap, plsc)
    result._announce(plot, verbose)
    return result


def detect(
    pipeline: Pipeline, method: str, fap: float | None, plsc: float | None
) -> DetectionResult:
    reduction, setting = pipeline.reduce(), pipeline.setting
    pair, frame, whitened = look(reduction, pipeline.choices[method])
    calibration = calibrate(pair, setting.region, setting.fwhm, setting.angles, fap)
    warn_of_doubts(pair, calibration, setting.region, setting.fwhm, setting.angles)
    is_noisy = whitened is None and warn_of_hazards(reduction, method)
    candidates, side_lobes, judge = find_candidates(
        pair.direct, calibration, reduction, frame, whitened, plsc
    )
    if judge is not None and judge.has_outsider:
        warn(
            "a bright source lies in the frames' corners, outside the field, and candidates near "
            "it may be its rings; use frames that are wide enough to hold it",
            CalibrationWarning,
        )
    is_fooled = whitened is None and judge is not None and judge.whitening.sees_smooth_emission
    _warn_of_emission(candidates, method, is_fooled and not is_noisy)
    return DetectionResult(
        candidates=candidates,
        side_lobes=side_lobes,
        detection_map=np.nan_to_num(pair.direct),
        inverse_map=np.nan_to_num(pair.opposite),
        threshold=calibration.threshold,
        frame=np.nan_to_num(frame),
        region=setting.region & np.isfinite(pair.direct),
        method=method,
        fap=fap,
        parameters={"method": method, "fap": fap, "plsc": plsc, **pipeline.parameters(method)},
    )


def _warn_of_emission(candidates: pd.DataFrame, method: str, is_fooled: bool) -> None:
    count = int(candidates["extended"].sum())
    if count:
        found = f"{count} candidate(s) are wider than a point source (see the column extended)"
    elif is_fooled and len(candidates):
        found = "smooth emission turns with the sky"
    else:
        return
    remedy = "" if method == "whitened" else "; method='whitened' filters out smooth emission"
    warn(
        f"{found}. A disk or a wind-driven halo is not noise, so fap does not hold on it{remedy}",
        CalibrationWarning,
    )
