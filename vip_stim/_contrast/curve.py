"""Detection limits: the flux at which a chosen fraction of companions is found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.geometry import Array
from .._base.messages import CalibrationWarning, progress, warn
from .._base.types import Seed
from .._base.workers import workers
from .._detection.result import DetectionResult
from .._detection.search import Search
from .._frames.conditions import warn_of_smear
from .._frames.exposures import Exposures
from .._photometry.measure import flux_scale, janskys
from .._photometry.measurement import MEASURED
from .._prepare import values
from .._prepare.values import as_seed
from .circles import Circle, Limit, lay_out
from .experiment import Experiment
from .five_sigma import from_frame, from_model
from .ladder import limit_by_ladder
from .response import limits_from_model, lowest_tried
from .results import CompletenessResult

_MOST_BISECTED = 50_000  # circles times a frame's pixels; more would take many minutes unasked
_ENDS = ("", "_low", "_high")


class CurveRequest(NamedTuple):
    radii: Array | None
    fraction: float
    fap: float | None
    n_injections: int  # positions on each circle
    seed: int

    @classmethod
    def of(
        cls,
        rad_dists: ArrayLike | None,
        completeness: float,
        fap: float | None,
        n_injections: int,
        seed: Seed,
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
    science: DetectionResult,
    search: Search | None,
    wanted: CurveRequest,
    companions: pd.DataFrame | None,
    nproc: int,
    on_disk: Callable[[Circle, Limit], Limit],
) -> CompletenessResult:
    """`science` is the detection in the experiment's cube, from which `companions` were removed,
    and `search` is its model if the map is whitened. `on_disk` corrects a limit on a circle that
    crosses the emission of a disk that was removed."""
    data, method = experiment.data, science.method
    rng, removed = np.random.default_rng(wanted.seed), np.empty((0, 2))
    shares = (np.arange(wanted.n_injections) + rng.random()) / wanted.n_injections
    if companions is not None:
        removed = companions.loc[companions["status"] == MEASURED, ["y", "x"]].to_numpy(float)
    _warn_of_candidates(science)
    emission = (
        np.zeros_like(data.region) if data.removed_disk is None else data.removed_disk.emission
    )
    is_whole = emission.any() and wanted.radii is not None and experiment.recipe is None
    if not is_whole:
        removed = np.concatenate([removed, np.argwhere(emission)])
    circles = lay_out(experiment, science, wanted.radii, shares, removed)
    warn_of_smear(data, max(circle.radius for circle in circles))

    limits: dict[int, Limit] = {}
    levels, losses = None, [1.0] * len(circles)
    with workers(experiment, nproc) as run:
        if search is not None and search.pair.tail_shape is None:  # its noise is Gaussian
            arguments = science, search, circles, wanted.fraction, wanted.fap, rng
            limits, levels, losses = limits_from_model(run, experiment, *arguments)
        left = [index for index in range(len(circles)) if index not in limits]
        if left and levels is not None:
            is_too_long = wanted.radii is None and len(left) * data.region.size > _MOST_BISECTED
            _warn_of_bisection([circles[index] for index in left], is_too_long)
            if is_too_long:
                limits |= dict.fromkeys(left, Limit(np.nan, np.nan, np.nan, np.nan, 0, 0, False))
                left = []
        for index in progress(left, len(left), "separations"):
            limits[index] = limit_by_ladder(
                run, circles[index], wanted.fraction, method, wanted.fap
            )
        if search is None:
            five_sigma = from_frame(run, experiment, science.frame, circles, method)
        elif search.pair.tail_shape is not None:  # its fluxes are unknown, and ρ was not measured
            five_sigma = np.full(len(circles), np.nan)
        else:
            five_sigma = from_model(search, circles, losses, lowest_tried(search, wanted.fap))
    for index, circle in enumerate(circles if is_whole else ()):
        if (limit := on_disk(circle, limits[index])) is not limits[index]:
            limits[index], five_sigma[index] = limit, np.nan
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
    limit_map = (
        None if levels is None else np.where(emission, np.nan, levels * data.unit_flux.mean())
    )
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
    share = table["resolution_elements"] * data.fwhm / (2 * np.pi * table["separation"])
    return table.assign(visible=share.round(3))


def _warn_of_bisection(circles: Sequence[Circle], is_too_long: bool) -> None:
    cost = f"takes up to {5 * len(circles[0].thetas)} searches for each"
    then = (
        f"so it is NaN there; name them in rad_dists to have them bisected, which {cost}"
        if is_too_long
        else f"so it is bisected there, which {cost}; to avoid that, leave them out of rad_dists"
    )
    radii = ", ".join(f"{circle.radius:.3g}" for circle in circles)
    warn(f"injections did not bear out the model's limit at {radii} px, {then}", CalibrationWarning)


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
