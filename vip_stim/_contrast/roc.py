"""The paper's ROC experiment: inject one companion at a time, and score every method on it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array, distances, to_xy
from .._base.messages import StimWarning, advancing, warn
from .._base.parallel import blas_threads, workers
from .._classical.hazards import shadow
from .._classical.recipe import Recipe
from .._classical.trajectories import DIRECT
from .._detection.detect import maps_of
from .._prepare import values
from .._prepare.exposures import Exposures
from .._significance.calibration import resolution_elements
from .._significance.rates import roc_curve
from .experiment import Experiment, as_seed, highest_near
from .results import ROCResult

# In FWHM. Between the two, the companion's brightness sets how far its wings reach.
_WINGS, _WIDEST_WINGS = 1.5, 4.0


class _Score(NamedTuple):
    value: float
    false: Array  # the height of every resolution element away from the companion


class ROCRequest(NamedTuple):
    radii: tuple[float, float]
    levels: tuple[float, float]
    n_injections: int
    opposite_angles: bool
    seed: int

    @classmethod
    def of(
        cls, rad_dists: Any, flevel: Any, n_injections: Any, opposite_angles: Any, seed: Any
    ) -> "ROCRequest":
        radii, levels = (
            values.interval(rad_dists, "rad_dists", "pix"),
            values.interval(flevel, "flevel"),
        )
        count = values.count(n_injections, "n_injections")
        return cls(radii, levels, count, bool(opposite_angles), as_seed(seed))


def roc_experiment(data: Exposures, recipe: Recipe, wanted: ROCRequest, nproc: int) -> ROCResult:
    radii, levels, count, is_negated, seed = wanted
    if data.starphot is not None and levels[1] > 1:
        raise ValueError(
            f"with starphot, flevel is a contrast, and {levels[1]:g} outshines the star"
        )
    experiment = Experiment.of(data.with_opposite_angles() if is_negated else data, recipe)
    experiment.warn_if_contrast(radii[1], levels[1])
    trials = _draw(experiment, radii, levels, count, seed)
    tasks = list(trials[["separation", "theta", "flevel"]].itertuples(index=False, name=None))
    with workers(experiment, nproc) as run:
        scores = list(advancing(run(_trial, tasks), count, "injecting"))
    parameters = {
        "methods": list(recipe.methods),
        "rad_dists": radii,
        "flevel": levels,
        "n_injections": count,
        "opposite_angles": is_negated,
        "seed": seed,
        **experiment.parameters(),
    }
    return _gather(trials, scores, parameters)


def _draw(
    experiment: Experiment,
    radii: tuple[float, float],
    levels: tuple[float, float],
    count: int,
    seed: int,
) -> pd.DataFrame:
    for limit in radii:
        experiment.azimuths(limit)
    for between in np.arange(*radii, 0.5):
        experiment.azimuths(between)
    # A row a trial, so that a longer run begins with the trials of a shorter one.
    for_radius, for_theta, for_level = np.random.default_rng(seed).random((count, 3)).T
    radius, level = np.interp(for_radius, (0, 1), radii), np.interp(for_level, (0, 1), levels)
    theta = np.array(
        [
            np.quantile(experiment.azimuths(r), share, method="inverted_cdf")
            for r, share in zip(radius, for_theta, strict=True)
        ]
    )
    x, y = to_xy(experiment.data.shape, radius, theta)
    return pd.DataFrame({"x": x, "y": y, "separation": radius, "theta": theta, "flevel": level})


def _trial(experiment: Experiment, radius: float, theta: float, level: float) -> dict[str, _Score]:
    data, recipe = experiment.data, experiment.recipe
    reduction = experiment.injected([(radius, theta, level)], DIRECT)
    shape, fwhm = data.region.shape, data.fwhm
    x, y = map(float, to_xy(shape, radius, theta))
    beyond_core = data.region & (distances(shape, x, y) > _WINGS * fwhm)
    lobes = shadow(shape, x, y, fwhm, float(np.ptp(data.angles)), _WIDEST_WINGS)

    scores = {}
    for name, method in recipe.methods.items():
        if method.uses_model:
            seen = maps_of(reduction, name)
            image, frame = seen.pair.direct, seen.frame
        else:
            with blas_threads(1):
                (image,) = method.make(reduction, recipe.ncomps[name])
            frame = reduction.frame(recipe.ncomps[name])
        peak = experiment.peak(radius, level)
        if level and not recipe.algorithm.keeps_units:
            peak = highest_near(frame, data.region, x, y, fwhm)
        clear = beyond_core & ~(np.abs(frame) < peak * lobes)
        false = resolution_elements(image, clear, fwhm)
        scores[name] = _Score(highest_near(image, data.region, x, y, fwhm), false)
    return scores


def _gather(
    trials: pd.DataFrame, scores: list[dict[str, _Score]], parameters: dict[str, Any]
) -> ROCResult:
    curves, rows, at_zero = [], [], {}
    for name in parameters["methods"]:
        found = np.array([score[name].value for score in scores])
        false = [score[name].false for score in scores]
        highest = np.array([heights.max(initial=-np.inf) for heights in false])
        if blind := np.isnan(found).sum():
            warn(
                f"{blind} of {len(found)} companions fell where the {name} map has no data, and "
                "count as missed",
                StimWarning,
            )
        curves.append(roc_curve(found, false).assign(method=name))
        rows.append(trials.assign(method=name, value=found, highest_false=highest))
        at_zero[name] = float(np.mean(found > highest.max()))
    curve = pd.concat(curves, ignore_index=True).set_index("method").reset_index()
    table = pd.concat(rows).sort_index(kind="stable").rename_axis("trial")
    return ROCResult(
        curve, table.set_index("method", append=True).reset_index(), at_zero, parameters
    )
