"""A whitened map's limits, read from the model and checked by injection (equation 11).

A source at p just passes the threshold τ when its flux is ρ·(τ − map(p))·error(p). The factor ρ,
near 1, is what a source of that brightness loses to the covariance that is learnt with it there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.geometry import places, value_at
from .._base.progress import advancing
from .._base.types import Array
from .._base.workers import Run
from .._pipeline.detection import Detection, look
from .._pipeline.pipeline import Pipeline
from .._significance.calibration import calibrate
from .._significance.rates import binomial_interval, quantile_ranks
from .circles import Circle, Limit
from .experiment import Companion, Experiment, values_on

METHOD = "whitened"
_ROUNDS = 2, 4, 7  # searches that measure ρ roughly, then well, and then check the limits
_APART = 2.9  # FWHM between the circles that share a search
_ROOM = 18  # FWHM of a circle that each companion on it gets
_POOLED = 20  # checks, the fewest that a row's `detected` rests on


class _Injected(NamedTuple):
    circle: int
    level: float
    noise: float  # the map there without it
    error: float  # as a level
    value: float  # the map there with it
    is_detected: bool


def is_near_linear(pipeline: Pipeline, method: str) -> bool:
    return method == METHOD and not pipeline.observation.algorithm.reads_the_sign


def limits_from_model(
    run: Run,
    experiment: Experiment,
    science: Detection,
    circles: Sequence[Circle],
    fraction: float,
    fap: float | None,
    rng: np.random.Generator,
) -> tuple[dict[int, Limit], Array]:
    """The limits on the circles where the checks bear them out, and the level at every pixel."""
    assert science.look.search is not None
    found, setting = science.look.search, experiment.pipeline.setting
    threshold, grid = science.calibration.threshold, places(science.region.shape)
    error = found.error * experiment.pipeline.observation.scale / experiment.unit_flux.mean()
    error = error / experiment.transmission.mean(grid, setting.angles)
    radii = np.array([circle.radius for circle in circles])

    def read(image: Array, index: int, thetas: Array | float) -> Array:
        where = radii[index] * np.exp(1j * np.deg2rad(thetas))
        return value_at(image, where) / np.maximum(value_at(np.isfinite(image) * 1.0, where), 1e-9)

    def inject(count: int, levels: Array, are_hard: bool) -> list[_Injected]:
        plans = _plans(circles, levels, count, setting.fwhm, rng, needed if are_hard else None)
        tasks = [([(radii[i], theta, levels[i]) for i, theta in plan], fap) for plan in plans]
        results = advancing(run(_trial, tasks), len(tasks), "injecting")
        return [
            _Injected(
                i,
                levels[i],
                float(read(found.residual, i, theta)),
                float(read(error, i, theta)),
                *one,
            )
            for plan, result in zip(plans, results, strict=True)
            for (i, theta), one in zip(plan, result, strict=True)
        ]

    needed = [
        np.maximum(threshold - read(found.residual, i, c.thetas), 0) * read(error, i, c.thetas)
        for i, c in enumerate(circles)
    ]
    # A curve with many circles needs a few searches to reach each of them once.
    least = len(_groups(radii, setting.fwhm))
    levels, ratios = 1.1 * np.array([np.quantile(one, fraction) for one in needed]), []
    for count in _ROUNDS[:2]:
        trials = inject(max(count, least), levels, True)
        ratios = [_ratios(trials, index, radii / setting.fwhm) for index in range(len(circles))]
        each = [np.outer(n, ratio) for n, ratio in zip(needed, ratios, strict=True)]
        tried, levels = levels, np.array([np.quantile(one, fraction) for one in each])
    # Where the limit still moves by half, the map is far from linear in flux.
    levels[~(np.abs(levels - tried) < 0.5 * tried)] = np.nan
    checks = inject(max(_ROUNDS[2], least), levels, False)

    limits = {}
    for index in np.flatnonzero(levels > 0).tolist():
        away = np.abs(radii[[check.circle for check in checks]] - radii[index])
        hits = np.array([check.is_detected for check in checks])
        own, pooled = hits[away == 0], hits[away <= np.sort(away)[:_POOLED][-1]]
        if any(_refutes(some, fraction) for some in (own, pooled)):
            continue
        count = sum(one.circle == index for one in (*trials, *checks))
        low, high = _interval(needed[index], ratios[index], levels[index], fraction)
        noise = np.sqrt(np.mean(read(error, index, circles[index].thetas) ** 2))
        sigma = noise * np.median(ratios[index])
        limits[index] = Limit(
            levels[index],
            low,
            high,
            pooled.mean(),
            count,
            len(pooled),
            len(pooled) > len(own),
            sigma,
        )
    order = np.argsort(radii)
    factor = np.interp(np.abs(grid), radii[order], np.array([np.median(r) for r in ratios])[order])
    return limits, np.where(
        science.region, factor * np.maximum(threshold - found.residual, 0) * error, np.nan
    )


def _trial(
    experiment: Experiment, companions: Sequence[Companion], fap: float | None
) -> list[tuple[float, bool]]:
    """Each companion's value when the search first met it, and whether it is listed."""
    pipeline, setting = experiment.pipeline, experiment.pipeline.setting
    seen = look(experiment.injected(companions).reduce(), pipeline.choices[METHOD])
    assert seen.search is not None
    threshold = calibrate(seen.pair, setting.region, setting.fwhm, setting.angles, fap).threshold
    first = seen.search.restored(seen.search.residual, seen.search.first_values)
    values, finals = (values_on(image, companions, setting) for image in (first, seen.pair.direct))
    # A source that passes only once it is fitted had just enough flux, whatever its first value.
    return [
        (max(value, min(final, threshold)), final > threshold)
        for value, final in zip(values, finals, strict=True)
    ]


def _groups(radii: Array, fwhm: float) -> list[list[int]]:
    """The circles, in groups whose companions do not disturb one another."""
    groups: list[list[int]] = []
    for index in np.argsort(radii).tolist():
        free = [group for group in groups if radii[index] - radii[group[-1]] > _APART * fwhm]
        free[0].append(index) if free else groups.append([index])
    return groups


def _plans(
    circles: Sequence[Circle],
    levels: Array,
    count: int,
    fwhm: float,
    rng: np.random.Generator,
    needed: Sequence[Array] | None,
) -> list[list[tuple[int, float]]]:
    """For each search, its companions' circles and thetas: with `needed`, in the harder half."""
    groups, plans = _groups(np.array([circle.radius for circle in circles]), fwhm), []
    for turn in range(count):
        plan = []
        for index in (i for i in groups[turn % len(groups)] if levels[i] > 0):
            thetas, number = circles[index].thetas, max(int(circles[index].elements / _ROOM), 1)
            hard = (
                np.ones(len(thetas))
                if needed is None
                else needed[index] >= np.median(needed[index])
            )
            order = np.roll(np.arange(len(thetas)), rng.integers(len(thetas)))
            for arc in np.array_split(order, min(2 * number, len(order)))[::2]:
                plan.append((index, thetas[rng.choice(arc[hard[arc] == hard[arc].max()])]))
        plans += [plan] * bool(plan)
    return plans


def _ratios(trials: Sequence[_Injected], index: int, separations: Array) -> Array:
    """Draws of ρ for one circle: its median near there, times the scatter among all trials."""
    rises = np.nan_to_num([one.value - one.noise for one in trials]).clip(0.5)
    logs = np.log([one.level / (one.error or np.inf) + 1e-30 for one in trials] / rises)
    # ρ changes quickly near the star and slowly far from it.
    where, nodes = 1 / separations[[one.circle for one in trials]], 1 / separations
    weights = np.exp(-(((nodes[:, None] - where) / 0.05) ** 2) / 2) + 1e-30
    trend = weights @ logs / weights.sum(axis=1)
    scatter = logs - trend[[one.circle for one in trials]]
    return np.exp(trend[index] + np.append(scatter, 0))


def _refutes(hits: Array, fraction: float) -> bool:
    """Whether so few were detected that even half as much again of the missed share is excluded."""
    return (
        bool(binomial_interval(np.array(hits.sum()), len(hits))[1] < fraction - 0.1)
        if len(hits)
        else True
    )


def _interval(needed: Array, ratios: Array, level: float, fraction: float) -> tuple[float, float]:
    """From the positions' order statistics, widened by the error of ρ."""
    middle, least, most = quantile_ranks(fraction, len(needed))
    ordered, doubt = np.sort(needed), 2 * np.std(np.log(ratios)) / np.sqrt(min(len(ratios), 4))
    with np.errstate(divide="ignore"):
        ends = np.log(np.concatenate([[0], ordered, [np.inf]])[[least, most]] / ordered[middle - 1])
    low, high = level * np.exp([-1, 1] * np.hypot(ends, doubt))
    return float(low), float(high)
