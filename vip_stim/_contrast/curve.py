"""Detection limits: the flux at which a chosen fraction of companions is found, and that of 5σ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._base.geometry import Array, aperture, known_value_at
from .._base.messages import CalibrationWarning, advancing, warn
from .._base.parallel import Run, workers
from .._classical.trajectories import DIRECT
from .._detection.detect import Detection
from .._detection.search import credited
from .._photometry.measure import flux_scale, janskys
from .._photometry.measurement import MEASURED
from .._prepare import values
from .._prepare.conditions import warn_of_conditions
from .._prepare.exposures import Exposures
from .experiment import Circle, Experiment, Limit, as_seed, lay_out
from .ladder import limit_by_ladder
from .response import error_levels, limits_from_model, lowest_tried
from .results import CompletenessResult

_MOST_BISECTED = 50_000  # circles times a frame's pixels; more would take many minutes unasked
_ENDS = ("", "_low", "_high")
_BRANCHES = 3


class CurveRequest(NamedTuple):
    radii: Array | None
    fraction: float
    fap: float | None
    n_injections: int  # positions on each circle
    seed: int

    @classmethod
    def of(
        cls, rad_dists: Any, completeness: Any, fap: Any, n_injections: Any, seed: Any
    ) -> "CurveRequest":
        radii = None if rad_dists is None else values.finite(rad_dists, "rad_dists", "pix")
        fraction = values.probability(completeness, "completeness")
        count = values.count(n_injections, "n_injections")
        if count * min(fraction, 1 - fraction) < 1 - 1e-9:
            least = int(np.ceil(1 / min(fraction, 1 - fraction) - 1e-9))
            raise ValueError(
                f"a completeness of {fraction:g} needs n_injections of at least {least}"
            )
        return cls(radii, fraction, values.false_alarm_probability(fap), count, as_seed(seed))


def contrast_curve(
    experiment: Experiment,
    science: Detection,
    wanted: CurveRequest,
    companions: pd.DataFrame | None,
    nproc: int,
) -> CompletenessResult:
    """`science` is the search of the experiment's cube, from which `companions` were removed."""
    data, recipe, (method,) = experiment.data, experiment.recipe, experiment.recipe.methods
    rng, removed = np.random.default_rng(wanted.seed), np.empty((0, 2))
    shares = (np.arange(wanted.n_injections) + rng.random()) / wanted.n_injections
    if companions is not None:
        removed = companions.loc[companions["status"] == MEASURED, ["y", "x"]].to_numpy(float)
    _warn_of_candidates(science)
    circles = lay_out(experiment, science, wanted.radii, shares, removed)
    warn_of_conditions(data, max(circle.radius for circle in circles))

    limits: dict[int, Limit] = {}
    found, levels, losses = science.maps.search, None, [1.0] * len(circles)
    with workers(experiment, nproc) as run:
        if found is not None and not recipe.algorithm.reads_the_sign:
            arguments = science, circles, wanted.fraction, wanted.fap, rng
            limits, levels, losses = limits_from_model(run, experiment, *arguments)
        left = [index for index in range(len(circles)) if index not in limits]
        if left and levels is not None:
            is_too_long = wanted.radii is None and len(left) * data.region.size > _MOST_BISECTED
            _warn_of_bisection([circles[index] for index in left], is_too_long)
            if is_too_long:
                limits |= dict.fromkeys(left, Limit(np.nan, np.nan, np.nan, np.nan, 0, 0, False))
                left = []
        for index in advancing(left, len(left), "separations"):
            limits[index] = limit_by_ladder(
                run, circles[index], wanted.fraction, method, wanted.fap
            )
        if found is None:
            five_sigma = from_frame(run, experiment, science.maps.frame, circles, method)
        else:
            five_sigma = from_model(
                error_levels(data, found), circles, losses, lowest_tried(science)
            )
    parameters = {
        "method": method,
        "completeness": wanted.fraction,
        "fap": wanted.fap,
        "n_injections": wanted.n_injections,
        "seed": wanted.seed,
        **experiment.parameters(method),
        **flux_scale(data),
    }
    table = _table(data, circles, [limits[index] for index in range(len(circles))], five_sigma)
    limit_map = None if levels is None else levels * data.unit_flux.mean()
    result = CompletenessResult(table, parameters, companions, limit_map)
    _warn_of_gaps(result)
    return result


def _table(
    data: Exposures, circles: Sequence[Circle], limits: Sequence[Limit], five_sigma: Array
) -> pd.DataFrame:
    table, rows = pd.DataFrame({"separation": [c.radius for c in circles]}), np.array(limits)
    unit, has_star = data.unit_flux.mean(), data.starphot is not None
    if data.plsc is not None:
        table["separation_arcsec"] = table["separation"] * data.plsc
    table[[f"flevel{end}" for end in _ENDS]] = rows[:, :3] * unit
    if has_star:
        table[[f"contrast{end}" for end in _ENDS]] = rows[:, :3]
    table = table.assign(
        detected=rows[:, 3],
        reached=np.isfinite(rows[:, 0]),
        resolution_elements=[circle.elements for circle in circles],
        trials=[limit.trials for limit in limits],
        checks=[limit.checks for limit in limits],
        pooled=[limit.is_pooled for limit in limits],
        flevel_5sigma=five_sigma * unit,
    )
    if has_star:
        table = table.assign(contrast_5sigma=five_sigma, delta_mag=-2.5 * np.log10(rows[:, 0]))
    if (scale := janskys(data)) is not None:
        table["flux_jy"] = scale[0] * table["flevel"]
        table["flux_jy_error"] = scale[1] * table["flux_jy"]
        table["flux_jy_5sigma"] = scale[0] * table["flevel_5sigma"]
    return table


def _warn_of_bisection(circles: Sequence[Circle], is_too_long: bool) -> None:
    cost = f"takes up to {5 * len(circles[0].thetas)} searches for each"
    then = (
        f"so it is NaN there; name them in rad_dists to have them bisected, which {cost}"
        if is_too_long
        else f"so it is bisected there, which {cost}; to avoid that, leave them out of rad_dists"
    )
    radii = ", ".join(f"{circle.radius:.3g}" for circle in circles)
    warn(f"injections did not bear out the model's limit at {radii} px, {then}", CalibrationWarning)


def _warn_of_candidates(science: Detection) -> None:
    if len(science.candidates):
        first = science.candidates.iloc[0]
        warn(
            f"the cube has {len(science.candidates)} candidate(s) of its own, the strongest at "
            f"x={first.x:.1f}, y={first.y:.1f}. No companion is injected on them, but they raise "
            "the limits nearby: take real ones out with remove= (--remove)",
            CalibrationWarning,
        )


def _warn_of_gaps(result: CompletenessResult) -> None:
    limits = result.limits
    missed = limits.loc[~limits["reached"] & (limits["trials"] > 0), "separation"]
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


def from_frame(
    run: Run, experiment: Experiment, frame: Array, circles: Sequence[Circle], method: str
) -> Array:
    """The levels of Mawet et al. (2014, ApJ 792, 97), which allow for a small sample of noise.

    Their equation 9: one resolution element against the n others on its circle follows Student's
    law with n − 1 degrees of freedom, times √(1 + 1/n). Only the searched arc has any.
    """
    others = np.maximum(np.floor([circle.elements + 1e-9 for circle in circles]) - 1, 2)
    penalty = -special.stdtrit(others - 1, special.ndtr(-5)) * np.sqrt(1 + 1 / others)
    return penalty * _frame_noise(run, experiment, frame, circles, method)


def from_model(
    error: Array, circles: Sequence[Circle], losses: Sequence[float], tried: float
) -> Array:
    """The levels at which a whitened search gives a ``value`` of 5 on average.

    That map's noise is measured on every frame, so it is no small sample. `error` is the level of
    a 1σ source at each pixel, and `losses` are each circle's ρ (equation 13). A peak
    under `tried` is not fitted.
    """
    heights, found = np.linspace(0, 20, 201), []
    noise = special.ndtri((np.arange(64) + 0.5) / 64)[:, None]
    for circle, loss in zip(circles, losses, strict=True):
        sizes = known_value_at(error, circle.radius * np.exp(1j * np.deg2rad(circle.thetas)))
        first = heights / loss + noise
        shown = np.where(first < tried, first, credited(first, heights + noise)).mean(axis=0)
        found.append(np.interp(5, shown, heights) * np.sqrt(np.mean(sizes**2)) or np.nan)
    return np.array(found)


def _frame_noise(
    run: Run, experiment: Experiment, frame: Array, circles: Sequence[Circle], method: str
) -> list[float]:
    """σ as a level, as VIP's ``contrast_curve`` defines it: the scatter of one-FWHM apertures
    around a circle of the processed frame, over the share of an injected flux that reaches it."""
    fwhm, tasks, noises = experiment.data.fwhm, [], []
    for circle in circles:
        thetas = np.quantile(
            circle.azimuths,
            np.arange(0, 1, 1 / max(int(circle.elements), 3)),
            method="inverted_cdf",
        )
        noises.append(
            np.std([_aperture(frame, circle.radius, theta, fwhm) for theta in thetas], ddof=1)
        )
        # `guess` has a peak of ten times the noise; half of that is about a 5σ source.
        tasks += [
            (circle.radius, theta, circle.guess / 2, method)
            for theta in thetas[:: -(-len(thetas) // _BRANCHES)]
        ]
    usable = [task for task in tasks if 0 < task[2] < np.inf]
    gains: dict[float, list[float]] = {circle.radius: [] for circle in circles}
    for (radius, theta, level, _), flux in zip(usable, run(_recovered, usable), strict=True):
        gains[radius].append((flux - _aperture(frame, radius, theta, fwhm)) / level)
    means = [sum(gains[circle.radius]) / max(len(gains[circle.radius]), 1) for circle in circles]
    return [noise / gain if gain > 0 else np.nan for noise, gain in zip(noises, means, strict=True)]


def _recovered(
    experiment: Experiment, radius: float, theta: float, level: float, method: str
) -> float:
    reduction, recipe = experiment.injected([(radius, theta, level)], DIRECT), experiment.recipe
    return _aperture(reduction.frame(recipe.ncomps[method]), radius, theta, experiment.data.fwhm)


def _aperture(frame: Array, radius: float, theta: float, fwhm: float) -> float:
    return float(
        np.nansum(frame * aperture(frame.shape, radius * np.exp(1j * np.deg2rad(theta)), fwhm))
    )
