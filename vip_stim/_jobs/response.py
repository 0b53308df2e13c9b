"""Limits of the whitened map from its response to a few companions, several in each cube.

Whether a faint source is found is nearly settled by the search's first map, which is cheap, and
nearly linear in flux. Trials read that map. The whole search then corrects and checks the outcome.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.progress import advancing
from .._base.workers import Run, Work
from .circles import Circle, Limit
from .detect import DetectionResult
from .experiment import Experiment, are_detected
from .first_map import METHOD, Background, first_values
from .pipeline import Pipeline
from .ring_model import RingModel

_APART = 2.9  # FWHM between the circles of one cube; there companions move each other by 0.05σ
_MOST_PILOTS = 6
_SPREAD_OUT, _BATCH = 6, 4  # trials evenly round a circle, and in each round after them
_TRIED_SHARE = 0.16  # of the positions in those rounds; half to twice that, as the doubt asks
_SETTLED = 0.12
_MOST_STIFFNESS = 3.5
_MOST_CHECKED = 12  # circles; the others take their correction from these
_FIRST_RATIO, _FIRST_STRIDE, _RESOLUTION = -0.05, 0.08, 0.045  # logarithms of a level
_LEAST_RATIO, _MOST_RATIO = np.log(0.5), np.log(1.2)
_WITNESS_ERROR = 0.02  # of one position's ratio, as that of its circle


def is_near_linear(pipeline: Pipeline, method: str, fap: float | None) -> bool:
    """The threshold must also hold still, as one from the opposite map's peaks does not."""
    reads_the_sign = pipeline.observation.algorithm.reads_the_sign
    return method == METHOD and fap is not None and not reads_the_sign


def limits_from_response(
    run: Run,
    experiment: Experiment,
    science: DetectionResult,
    circles: Sequence[Circle],
    fraction: float,
    rng: np.random.Generator,
) -> dict[int, Limit]:
    """By the circle's index; those that fail a check are left out."""
    survey = _Survey(run, experiment, science, circles)
    survey.find_scales()
    survey.sample(fraction)
    brackets = survey.check(fraction)
    if not brackets:
        return {}
    checked = sorted(brackets, key=lambda i: circles[i].radius)
    radii, (missed, found) = (
        [circles[i].radius for i in checked],
        np.transpose([brackets[i] for i in checked]),
    )
    limits = {}
    for index, ring in survey.rings.items():
        ratio = np.interp(ring.circle.radius, radii, (missed + found) / 2)
        width = np.interp(ring.circle.radius, radii, found - missed)
        limit = ring.limit(fraction, ratio, np.hypot(_WITNESS_ERROR, width / np.sqrt(12)), rng)
        limits[index] = limit._replace(trials=survey.counts[index])
    return limits


class _Survey:
    """The circles that are still thought near linear, and the trials on them."""

    def __init__(
        self, run: Run, experiment: Experiment, science: DetectionResult, circles: Sequence[Circle]
    ) -> None:
        self._run, self._circles, self._fap = run, circles, science.fap
        self._fwhm = experiment.pipeline.setting.fwhm
        self.counts = [0] * len(circles)
        background = Background(experiment.pipeline, science)
        self._first_map = background.first_map
        self.rings: dict[int, RingModel] = {}
        for index, circle in enumerate(circles):
            if 0 < circle.guess < np.inf and (seen := background.on(circle)):
                self.rings[index] = RingModel(circle, seen, science.threshold, self._fwhm)

    def find_scales(self) -> None:
        """Bring one companion on each circle to about the threshold."""
        where = {i: int(np.argsort(r.need)[len(r.need) // 2]) for i, r in self.rings.items()}
        levels = {i: np.log(ring.circle.guess) for i, ring in self.rings.items()}
        for _ in range(_MOST_PILOTS):
            self._try({i: [(where[i], level)] for i, level in levels.items()})
            last = {i: self.rings[i].trials[-1] for i in levels}
            levels = {
                i: t.level + 1.2 * t.shortfall for i, t in last.items() if abs(t.shortfall) > 0.4
            }
        self._drop(levels)

    def sample(self, fraction: float) -> None:
        """Try evenly spaced positions, then those that decide the limit."""
        size = len(self._circles[0].thetas)
        # Each circle starts at another place, so that companions in one cube lie far apart.
        shares = np.arange(count := min(_SPREAD_OUT, size)) / count
        self._try_at_limits(
            {i: ((shares + 0.13 * i) % 1 * size).astype(int).tolist() for i in self.rings}
        )
        rounds = max(round(size * _TRIED_SHARE / _BATCH), 2)
        for number in range(2 * rounds):
            if number == 1:
                self._bend(fraction)
            settled = 0 if number < rounds / 2 else _SETTLED if number < rounds else 2 * _SETTLED
            rings = {i: ring for i, ring in self.rings.items() if ring.doubt(fraction) >= settled}
            self._try_at_limits({i: ring.in_doubt(fraction, _BATCH) for i, ring in rings.items()})

    def _bend(self, fraction: float) -> None:
        """Brighter companions where the level is known show if the response flattens there."""
        rings = self.rings
        for count in (1, 2):  # one position is too little to give up a circle for
            known = {i: ring.witnesses(fraction)[count - 1 :][:count] for i, ring in rings.items()}
            if all(len(positions) == count for positions in known.values()):
                self._try({i: [(p, rings[i].mean[p] + 0.3) for p in known[i]] for i in rings})
            rings = {i: ring for i, ring in rings.items() if ring.stiffness > _MOST_STIFFNESS}
        self._drop(rings)

    def check(self, fraction: float) -> dict[int, list[float]]:
        """Bisect with the whole search, at one position on each of some circles.

        Returns the log ratios to the first map's level at which it was last missed and found.
        """
        ordered = sorted(self.rings, key=lambda i: self._circles[i].radius)
        if len(ordered) > _MOST_CHECKED:  # closer together near the star, where the ratio changes
            picks = np.linspace(0, 1, _MOST_CHECKED) ** 1.7 * (len(ordered) - _MOST_CHECKED)
            ordered = [ordered[n + round(extra)] for n, extra in enumerate(picks)]
        brackets: dict[int, list[float]] = {}
        for attempt in range(2):
            pending = [i for i in ordered if i not in brackets]
            known = {i: self.rings[i].witnesses(fraction)[: attempt + 1][-1] for i in pending}
            brackets |= self._bisect(known)
        self._drop([i for i in ordered if i not in brackets])
        return brackets

    def _bisect(self, where: Mapping[int, int]) -> dict[int, list[float]]:
        brackets = {i: [-np.inf, np.inf] for i in where}
        while ratios := {i: r for i in brackets if (r := _next_ratio(*brackets[i])) is not None}:
            plan = {i: [(where[i], self.rings[i].mean[where[i]] + r)] for i, r in ratios.items()}
            for index, _, _, is_found in self._inject(plan, are_detected, METHOD, self._fap):
                brackets[index][bool(is_found)] = ratios[index]
        return {i: bracket for i, bracket in brackets.items() if np.isfinite(bracket).all()}

    def _try_at_limits(self, positions: Mapping[int, Sequence[int]]) -> None:
        self._try({i: [(p, self.rings[i].mean[p]) for p in some] for i, some in positions.items()})

    def _try(self, plan: Mapping[int, Sequence[tuple[int, float]]]) -> None:
        for index, position, level, value in self._inject(plan, first_values, self._first_map):
            self.rings[index].add(position, level, value)
        for index in plan:
            self.rings[index].update()

    def _inject(
        self, plan: Mapping[int, Sequence[tuple[int, float]]], work: Work, *arguments: Any
    ) -> Iterator[tuple[int, int, float, Any]]:
        """Each circle's (position, log level) pairs, as (circle, position, level, outcome)."""
        cubes = [
            [
                (i, position, float(np.exp(level)))
                for i, (position, level) in zip(group, row, strict=True)
            ]
            for group in _interleaved({i: self._circles[i].radius for i in plan}, self._fwhm)
            for row in zip(*(plan[i] for i in group), strict=True)
        ]
        circles = self._circles
        tasks = [
            ([(circles[i].radius, circles[i].thetas[p], level) for i, p, level in cube], *arguments)
            for cube in cubes
        ]
        outcomes = advancing(self._run(work, tasks), len(tasks), "injecting") if tasks else ()
        for cube, outcome in zip(cubes, outcomes, strict=True):
            for companion, one in zip(cube, outcome, strict=True):
                self.counts[companion[0]] += 1
                yield *companion, one

    def _drop(self, indices: Container[int]) -> None:
        self.rings = {i: ring for i, ring in self.rings.items() if i not in indices}


def _interleaved(radii: Mapping[int, float], fwhm: float) -> list[list[int]]:
    """The fewest groups of circles that are far enough apart to share a cube."""
    groups: list[list[int]] = []
    for index in sorted(radii, key=radii.__getitem__):
        free = [group for group in groups if radii[index] - radii[group[-1]] >= _APART * fwhm]
        if free:
            min(free, key=lambda group: radii[group[-1]]).append(index)
        else:
            groups.append([index])
    return groups


def _next_ratio(missed: float, found: float) -> float | None:
    """Step outward, ever further, until both are known, then halve. None when it is over."""
    if np.isinf(missed) and np.isinf(found):
        return _FIRST_RATIO
    if np.isinf(found):
        higher = missed + max(_FIRST_STRIDE, missed - _FIRST_RATIO)
        return min(higher, _MOST_RATIO) if missed < _MOST_RATIO else None
    if np.isinf(missed):
        lower = found - max(_FIRST_STRIDE, _FIRST_RATIO - found)
        return max(lower, _LEAST_RATIO) if found > _LEAST_RATIO else None
    return (missed + found) / 2 if found - missed > _RESOLUTION else None
