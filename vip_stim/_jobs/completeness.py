"""Detection limits: the flux at which a chosen fraction of companions is found."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.progress import advancing, reporting
from .._base.warnings import CalibrationWarning, warn
from .._base.workers import workers
from .._inputs import values
from .._inputs.places import as_places
from .._maps.methods import method_named
from .._sources.measurement import MEASURED
from .circles import Circle, Limit, lay_out
from .detect import DetectionResult, detect
from .experiment import Experiment, as_seed
from .ladder import limit_by_ladder
from .measure import MeasurementResult, measure
from .options import Options, sensible_ncomp
from .pipeline import Pipeline
from .response import is_near_linear, limits_from_response
from .results import CompletenessResult

_REMOVAL_FAP = 0.01
_ENDS = ("", "_low", "_high")


def completeness_stim(
    cube: Any,
    angle_list: Any,
    psf_template: Any,
    fwhm: Any,
    rad_dists: Any = None,
    *,
    completeness: float = 0.95,
    fap: float | None = 0.01,
    n_injections: int = 100,
    remove: Any = None,
    method: str = "stim",
    ncomp: Any = None,
    algo: Any = None,
    algo_dict: Mapping[str, Any] | None = None,
    mask: Any = None,
    starphot: Any = None,
    transmission: Any = None,
    plsc: Any = None,
    n_brightest: int | None = None,
    cxy: Any = None,
    wavelengths: Any = None,
    spectrum: Any = None,
    seed: Any = None,
    nproc: int | None = 1,
    plot: bool = False,
    verbose: bool = True,
    **rot_options: Any,
) -> CompletenessResult:
    """Find, at each separation, the flux at which a given fraction of companions is detected.

    Trials inject companions into the cube and repeat `stim_detect`'s subtraction, map and
    threshold. The ``"whitened"`` map is nearly linear in flux, so a few trials give a whole curve.
    Other maps, and separations where it proves not to be, are bisected in steps of 4.4%, which
    takes four or five detections for each position.

    Parameters
    ----------
    cube, angle_list, fwhm, method, ncomp, algo, algo_dict, fap, mask, plsc, n_brightest
        As in `stim_detect`.
    cxy, wavelengths, spectrum
        As in `stim_detect`. The companions are given that `spectrum`.
    psf_template, starphot, transmission, seed, nproc, plot, verbose, **rot_options
        As in `roc_stim`. Only with `starphot` are the limits contrasts.
    rad_dists : float or array, optional
        The separations in pixels. By default every FWHM across the search region, as far as
        `transmission` covers it.
    completeness : float
        The fraction of companions to detect.
    n_injections : int
        Positions, evenly spaced around each circle. At a completeness of 0.95, the interval
        needs 72 or more to have an upper end.
    remove : optional
        Companions to measure and take out first: a `MeasurementResult`, a table with ``x`` and
        ``y``, (x, y) pairs, or True for the point sources that a whitened search lists. They
        are fitted anew in `cube`, which should still hold them.

    Returns
    -------
    CompletenessResult

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(30, 61, seed=0)
    >>> completeness_stim(
    ...     data.cube, data.angle_list, data.psf_template, data.fwhm,
    ...     method="whitened", starphot=data.starphot, seed=0, verbose=False,
    ... )
    CompletenessResult(95% reached at 6 of 6 separation(s), fap=0.01)
    """
    methods = method_named(method)
    radii = None if rad_dists is None else values.finite(rad_dists, "rad_dists", "pix")
    fraction = values.probability(completeness, "completeness")
    fap = values.false_alarm_probability(fap)
    count, nproc = values.count(n_injections, "n_injections"), values.workers(nproc)
    seed, plsc = as_seed(seed), values.plate_scale(plsc)
    if count * min(fraction, 1 - fraction) < 1 - 1e-9:
        least = int(np.ceil(1 / min(fraction, 1 - fraction) - 1e-9))
        raise ValueError(f"a completeness of {fraction:g} needs n_injections of at least {least}")
    options = Options(
        methods,
        ncomp,
        algo,
        algo_dict,
        mask,
        n_brightest,
        cxy,
        wavelengths,
        spectrum,
        **rot_options,
    )
    pipeline = Pipeline.of(cube, angle_list, fwhm, psf_template, options, nproc)
    experiment = Experiment.of(pipeline, mask, starphot, transmission)
    for radius in () if radii is None else radii:
        experiment.azimuths(radius)

    rng = np.random.default_rng(seed)
    shares = (np.arange(count) + rng.random()) / count
    with reporting(verbose):
        companions, removed = None, np.empty((0, 2))
        if (places := _to_remove(remove, pipeline, options, fap)) is not None:
            companions, _, clean = measure(experiment, places, plsc)
            experiment = replace(experiment, pipeline=pipeline.with_cube(clean))
            removed = companions.loc[companions["status"] == MEASURED, ["y", "x"]].to_numpy(float)
        science = detect(experiment.pipeline, method, fap, plsc)
        _warn_of_candidates(science)
        circles = lay_out(experiment, science, radii, shares, removed)
        limits = _limits(experiment, science, circles, fraction, rng, nproc)
    parameters = {
        "method": method,
        "completeness": fraction,
        "fap": fap,
        "plsc": plsc,
        "n_injections": count,
        "seed": seed,
        **experiment.parameters(method),
    }
    result = CompletenessResult(_table(experiment, circles, limits, plsc), parameters, companions)
    _warn_of_gaps(result)
    result._announce(plot, verbose)
    return result


def _to_remove(
    remove: Any, pipeline: Pipeline, options: Options, fap: float | None
) -> Sequence[complex] | None:
    is_flag = isinstance(remove, bool | np.bool_)
    if remove is None or (is_flag and not remove):
        return None
    if isinstance(remove, MeasurementResult):
        remove = remove.companions
    elif is_flag:
        if "whitened" not in pipeline.choices:
            whitened = copy(options)
            whitened.methods, whitened.ncomps = method_named("whitened"), {}
            algorithm, angles = pipeline.observation.algorithm, pipeline.setting.angles
            most = sensible_ncomp(algorithm, angles, pipeline.observation.cube.shape[0])
            pipeline = replace(pipeline, choices=whitened.choices(len(angles), most))
        # The paper's rule would remove a peak of noise from every other cube.
        found = detect(pipeline, "whitened", fap or _REMOVAL_FAP, None).candidates
        remove = found[~found["extended"]]
    return as_places(remove, pipeline.observation.cube.shape, "remove")


def _limits(
    experiment: Experiment,
    science: DetectionResult,
    circles: Sequence[Circle],
    fraction: float,
    rng: np.random.Generator,
    nproc: int,
) -> list[Limit]:
    limits = {}
    with workers(experiment, nproc) as run:
        if is_near_linear(experiment.pipeline, science.method, science.fap):
            limits = limits_from_response(run, experiment, science, circles, fraction, rng)
        left = [index for index in range(len(circles)) if index not in limits]
        for index in advancing(left, len(left), "separations"):
            limits[index] = limit_by_ladder(
                run, circles[index], fraction, science.method, science.fap
            )
    return [limits[index] for index in range(len(circles))]


def _table(
    experiment: Experiment, circles: Sequence[Circle], limits: Sequence[Limit], plsc: float | None
) -> pd.DataFrame:
    table, rows = pd.DataFrame({"separation": [c.radius for c in circles]}), np.array(limits)
    if plsc is not None:
        table["separation_arcsec"] = table["separation"] * plsc
    table[[f"flevel{end}" for end in _ENDS]] = rows[:, :3] * experiment.unit_flux.mean()
    if experiment.in_contrast:
        table[[f"contrast{end}" for end in _ENDS]] = rows[:, :3]
    return table.assign(
        detected=rows[:, 3],
        reached=np.isfinite(rows[:, 0]),
        resolution_elements=[circle.elements for circle in circles],
        trials=[limit.trials for limit in limits],
    )


def _warn_of_candidates(science: DetectionResult) -> None:
    if len(science.candidates):
        first = science.candidates.iloc[0]
        warn(
            f"the cube has {len(science.candidates)} candidate(s) of its own, the strongest at "
            f"x={first.x:.1f}, y={first.y:.1f}. No companion is injected on them, but they raise "
            "the limits nearby: take real ones out with remove= (--remove)",
            CalibrationWarning,
        )


def _warn_of_gaps(result: CompletenessResult) -> None:
    missed = result.limits.loc[~result.limits["reached"], "separation"]
    if len(missed):
        cause = (
            "The field may turn too little there"
            if result.parameters["method"] == "whitened"
            else "STIM saturates where the subtraction absorbs a companion: try fewer components, "
            "or method='whitened'"
        )
        warn(
            f"no flux reaches a completeness of {result.parameters['completeness']:g} at "
            f"{', '.join(f'{radius:g}' for radius in missed)} px, so the limit there is NaN. "
            + cause,
            CalibrationWarning,
        )
