"""The whitened search, which is stepwise regression.

1. Add the residual map's peaks that pass one threshold and half the highest. If a bright source's
   own image explains more than such a peak, or what it leaves, add that image instead.
2. Fit all sources together, and learn the noise again without them.
3. Drop those that are not significant, or are no points, and repeat.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.geometry import (
    Array,
    about,
    centred,
    field,
    field_radius,
    places,
    separations,
    value_at,
)
from .._base.messages import advancing
from .._classical.trajectories import LEAST_COVERAGE
from .._model.emission import smooth_emission
from .._model.fit import Fit, own_image, refined
from .._model.likelihood import Likelihood
from .._model.psf import REACH
from .._model.sky import Sky, Source
from .._model.solution import BRIGHT, SHAPED, Solution, with_own_image
from .._model.stack import Stack
from .._model.trail import core_of
from .._significance.calibration import local_peaks, looks_reversed, summit
from .._significance.tail import GaussianTail
from .shape import is_on_a_ridge

RESOLVED = 0.7  # FWHM: two peaks or fits that are closer are one source
SURE = 6.0, 8.0  # σ: between these a source passes from its first value to its fitted one
TRIED, _MOST_TRIED = 0.03, 0.5  # the false-alarm probability of the lowest peak that is fitted
_APART = 2.6  # FWHM in separation, beyond which two sources hardly share their noise
_TOLERANCE = 1.5  # σ that a fit may leave of a source
_LOBE = 0.25  # the most that a PSF's lobe has of its peak
_SPOILED = 1.3  # times the noise: a leftover that calls for a source's own image
_RETRIED = 1.2  # times the S/N at which an own image was refused: where it is tried again
_EXPLAINED = 0.5  # the least correlation of a source with the pixels that it makes glare
_MOST_SOURCES, _MOST_ROUNDS = 60, 20


@dataclass(frozen=True)
class Search:
    """Its maps have the frames' shape, and NaN without data. Fluxes are in the stack's units."""

    solution: Solution
    is_reversed: bool = False

    @property
    def sky(self) -> Sky:
        return self.solution.sky

    @cached_property
    def values(self) -> Array:
        """Each source's value in `direct`.

        A peak of noise too would rise if the noise were learnt without it. So a doubtful source
        keeps the value that it was found with, for which the threshold was set.
        """
        state = self.solution
        first = np.array([source.first_value for source in state.sources])
        # Among what a brighter source leaves, the fit must rise further to be sure.
        doubt = np.array([state.leftover(place, i) for i, place in enumerate(state.places)]) ** 2
        first = np.minimum(first, state.heights)
        return credited(first / doubt, state.heights / doubt) * doubt

    @cached_property
    def residual(self) -> Array:
        return self.cropped(self.solution.residual)

    @cached_property
    def direct(self) -> Array:
        return restored(self.residual, self.solution, self.values)

    @cached_property
    def second(self) -> Array:
        found = self.solution.likelihood
        return self.cropped(found.second, found.second_coverage)

    @cached_property
    def error(self) -> Array:
        return self.cropped(self.solution.likelihood.error * self.solution.leftover_map)

    @cached_property
    def flux(self) -> Array:
        fitted = [self.flux_of(fit) for fit in self.solution.fits]
        return restored(self.residual * self.error, self.solution, np.array(fitted))

    @cached_property
    def sees_smooth_emission(self) -> bool:
        state = self.solution
        bright = [one for one in state.sources if one.reach > REACH or one.free is not None]
        return smooth_emission(self.sky, state.residuals, bright)

    def flux_of(self, fit: Fit) -> float:
        """For the assumed spectrum."""
        return (
            fit.b / (fit.a or np.inf) * self.sky.psf.flux_of(self.sky.as_seen(fit.source)[1]).mean()
        )

    def cropped(self, image: Array, coverage: Array | None = None) -> Array:
        """From an image of the polar grid's sky."""
        part = centred(image.shape, self.sky.shape)
        coverage = self.solution.likelihood.coverage if coverage is None else coverage
        is_seen = field(self.sky.shape) & (coverage[part] >= LEAST_COVERAGE - 0.01)
        return np.where(is_seen, image[part].astype(float), np.nan)


def search(
    stack: Stack, sky: Sky, known: Sequence[Source] = (), only_at: Sequence[complex] = ()
) -> Search:
    """It starts from the `known` sources, as fitted in nearly the same frames. If the frames differ
    `only_at` some places, it looks only within a FWHM of those."""
    state = Solution(stack, sky, known)
    if known:
        fits = refined(state.noise, known)
        state.fits = [fit._replace(source=one) for fit, one in zip(fits, known, strict=True)]
    radius, rim = separations(sky.grid.sky), field_radius(sky.shape)
    allowed = np.isfinite(state.residual) & (radius >= sky.fwhm)
    if sky.scales is not None:  # the model of a spectral cube leaves the corners out
        allowed &= radius < rim
    inside = allowed & (radius < rim) & (state.likelihood.coverage >= LEAST_COVERAGE)
    tail = GaussianTail.of(state.likelihood.second, inside, stack.frames.shape[1])
    # With the angles reversed, the direct map holds only trails, which no point source fits.
    if state.likelihood.turns and _is_reversed(state, inside):
        return Search(state, is_reversed=True)
    if only_at:
        is_near = np.zeros_like(allowed)
        for box, away in (about(allowed.shape, place, sky.fwhm) for place in only_at):
            is_near[box] |= away < sky.fwhm
        inside, allowed = inside & is_near, allowed & is_near

    floor, has_disk = np.where(inside, 0, np.where(allowed, SURE[1], np.inf)).astype("f4"), False
    latest: list[int] = []  # the sources that were found once all the others were gone
    for _ in advancing(range(_MOST_ROUNDS), 0, "fitting sources"):
        # Where there are many sources, more of the lower peaks are real, and they add to the noise.
        least = tail.threshold(min(TRIED * max(len(state.sources), 1) ** 2, _MOST_TRIED))
        new = _highest_peaks(state, np.maximum(floor, least), has_disk)
        new = new[: _MOST_SOURCES - len(state.sources)]
        if due := _due_own_images(state, new):
            # What was taken for a neighbour may be a lobe. If it is not, it will be found again.
            starts = [
                with_own_image(source, sky) if index in due else source
                for index, source in enumerate(state.sources)
                if not any(_is_lobe(state, i, source.place, state.heights[index]) for i in due)
            ]
            if len(starts) < len(state.sources):
                state, floor[inside] = Solution(stack, sky, starts), 0
        elif not new:
            break
        else:
            starts = state.sources + new
            for source in new:  # a place is tried again only if its peak has grown
                box, away = about(floor.shape, source.place, sky.fwhm)
                raised = np.maximum(floor[box], 1.2 * source.first_value or SURE[0])
                floor[box] = np.where(away < RESOLVED * sky.fwhm, raised, floor[box])
        state = state.spent().refitted(starts, _TOLERANCE)
        latest = [index for index, source in enumerate(starts) if not source.flux.any()]
        while state.sources:
            on_disk = _are_on_ridges(state)
            stays, has_disk = _are_significant(state, least) & ~on_disk, has_disk or any(on_disk)
            if stays.all():
                break
            state, latest = state.spent().without(~stays), []
            state = state.spent().refitted(state.sources, _TOLERANCE) if stays.any() else state
    _revalue_doubtful(state, latest)
    return Search(state)


def restored(image: Array, state: Solution, values: Array) -> Array:
    """Put each source back as a bump one FWHM wide, so that its nearest pixel has this value."""
    fwhm, result = state.sky.fwhm, image.copy()
    nearest = np.full_like(image, fwhm)
    for source, place, value in zip(state.sources, state.places, values, strict=True):
        box, away = about(image.shape, place, fwhm)
        if away.min(initial=1) < 1 and not source.in_references:
            own, top, under = away < nearest[box], away.argmin(), image[box]
            bump = np.cos(np.pi / 2 * away[own] / fwhm) / np.cos(np.pi / 2 * away.flat[top] / fwhm)
            result[box][own] = under[own] + bump**2 * (value - np.nan_to_num(under.flat[top]))
            nearest[box][own] = away[own]
    return result


def far_apart(radii: Array, fwhm: float) -> list[list[int]]:
    """Some separations' indices, in groups whose sources do not disturb one another."""
    groups: list[list[int]] = []
    for index in np.argsort(radii).tolist():
        free = [group for group in groups if radii[index] - radii[group[-1]] > _APART * fwhm]
        free[0].append(index) if free else groups.append([index])
    return groups


def credited(first: Array, heights: Array) -> Array:
    """A source's value, from that in the first map and its height once it is fitted."""
    return first + (heights - first) * np.interp(heights, SURE, (0, 1))


def highest_within(image: Array, place: complex, reach: float) -> float:
    box, away = about(image.shape, place, reach)
    return float(np.nanmax(image[box][away < reach], initial=0))


def _is_reversed(state: Solution, inside: Array) -> bool:
    def tops(maps: Likelihood) -> list[float]:
        return [np.nanmax(image[inside], initial=0) for image in (maps.direct, maps.second)]

    direct, second = tops(state.likelihood)
    if not looks_reversed(direct, second, SURE[0]):
        return False
    if state.noise.has_glare:  # noise that has learnt a source says little of which way that turns
        direct, second = tops(Likelihood(state.noise.unadapted()))
    return bool(second > direct)


def _highest_peaks(state: Solution, floor: Array, has_disk: bool) -> list[Source]:
    """The next sources to fit. A peak under half the highest may be a side lobe of that."""
    sky, star, found = state.sky, complex(*np.array(floor.shape) // 2), []
    holes = state.likelihood.of_references
    holes = np.nan_to_num(holes / state.leftover_map) if sky.n_references else holes
    for image in (state.residual, holes)[: 1 + bool(sky.n_references)]:
        least = np.maximum(floor, SURE[1]) if image is holes else floor
        peaks = local_peaks(np.where(image > least, image, 0), image > least, RESOLVED * sky.fwhm)
        for x, y, value in zip(*peaks, strict=True):
            # A source or a disk of the target's makes holes too, but beside something higher.
            place = complex(x, y) - star
            reach = 3 * sky.fwhm + np.deg2rad(np.ptp(sky.angles)) * abs(place)
            if image is not holes or value > highest_within(state.residual, place, reach):
                place, flux = summit(image, place), np.zeros(len(sky.psf.widths))
                found.append(Source(place, flux, first_value=value, in_references=image is holes))
    new = _glaring(state, floor, found)
    for source in sorted(found, key=lambda one: -one.first_value):
        if new and (source.first_value < new[0].first_value / 2 or not new[0].first_value):
            break
        if np.abs(state.places - source.place).min(initial=np.inf) < RESOLVED * sky.fwhm:
            continue
        if source.in_references or not is_on_a_ridge(state.residual, source.place, sky.fwhm):
            new.append(source)
        elif not (new or has_disk):  # a very bright source looks like a disk until it is fitted
            return [source]
    return new


def _glaring(state: Solution, floor: Array, peaks: list[Source]) -> list[Source]:
    """A bright source that hardly moves lowers its own pixels' weights, and may leave no peak.

    So the point that best explains the pixels of the highest variance is tried, if it fits them.
    """
    sky, noise, trials = state.sky, state.noise, []
    if not noise.has_glare:
        return []
    where, psf = places(sky.shape)[noise.glare], sky.psf.pixels[noise.scales.argmin()]
    for is_theirs in (False, True)[: 1 + bool(sky.n_references)]:
        source = Source(1 + 0j, np.zeros(len(noise.z)), in_references=is_theirs)
        turns, own = sky.path(source), sky.frames_of(source)
        tops = where[noise.glaring[own].argmax(axis=1)] / turns  # each frame's, on the sky
        middle = tops[np.abs(tops[:, None] - tops).sum(axis=1).argmin()]
        place, light = tops[np.abs(tops - middle) < sky.fwhm].mean(), np.zeros(noise.glaring.shape)
        light[own] = value_at(psf, where - place * turns[:, None])
        light -= light.mean(axis=0)
        match = np.vdot(light, noise.glaring) / (np.linalg.norm(light) or np.inf)
        trials.append((match / (np.linalg.norm(noise.glaring) or 1), source._replace(place=place)))
    match, source = max(trials, key=lambda trial: trial[0])
    known = (one for one in (*state.sources, *peaks) if one.in_references == source.in_references)
    is_new = all(abs(source.place - one.place) >= sky.fwhm for one in known)
    is_open = value_at(1.0 * (floor < SURE[0]), source.place) > 0.5
    return [source] if is_new and is_open and match > _EXPLAINED else []


def _due_own_images(state: Solution, new: list[Source]) -> list[int]:
    """The sources for which an image of their own is the better next term.

    It must lower χ² by more than the peaks beside it would, and by well over what chance gives.
    """
    due, highest = [], max((peak.first_value for peak in new), default=0)
    for index, (fit, height) in enumerate(zip(state.fits, state.heights, strict=True)):
        lobes = [
            peak.first_value for peak in new if _is_lobe(state, index, peak.place, peak.first_value)
        ]
        is_spoiled, is_bright = (
            state.leftovers[index].max() > _SPOILED,
            max(height, fit.height) > BRIGHT,
        )
        # The noise learns much of what a very bright source leaves, and so hides it from the map.
        is_next = bool(lobes) or (is_spoiled and highest < _LOBE**2 * height)
        is_next |= is_bright and highest < (_LOBE**2 * height if height > 5 * BRIGHT else SURE[0])
        if not (is_next and fit.source.free is None and height > SHAPED):
            continue
        has_rings = state.leftovers[index].max() > _SPOILED**2  # beyond what chance gives
        if is_bright and has_rings:
            due.append(index)
        elif lobes or height > _RETRIED * state.sources[index].refused:
            _, gain, by_chance = own_image(state.noise, state.noise.z, core_of(fit.source), fit)
            needed = (1.3 if is_bright or has_rings else 3) * by_chance + 3 * np.sqrt(by_chance)
            needed += np.sum(np.square(lobes))
            due += [index] * bool(gain / max(state.excess[index], 1) ** 2 > needed)
            if not lobes:
                state.sources[index] = fit.source._replace(refused=height)
    return due


def _is_lobe(state: Solution, index: int, place: complex, height: float) -> bool:
    """Whether a peak is near enough to a source, and faint enough, to be a part of its image."""
    is_near = abs(place - state.places[index]) < (state.sources[index].reach + 1) * state.sky.fwhm
    return bool(is_near and height < _LOBE * state.heights[index])


def _are_significant(state: Solution, least: float) -> Array:
    """False for a fit that the others have made needless, or that repeats a brighter one."""
    where, heights = state.places, state.heights
    is_near = np.abs(where[:, None] - where) < RESOLVED * state.sky.fwhm
    return (heights > 0.7 * least) & ~(is_near & (heights[:, None] < heights)).any(axis=1)


def _are_on_ridges(state: Solution) -> Array:
    image = restored(state.residual, state, state.heights)
    return np.array(
        [
            not s.in_references and is_on_a_ridge(image, s.place, state.sky.fwhm)
            for s in state.sources
        ]
    )


def _revalue_doubtful(state: Solution, latest: list[int]) -> None:
    """Sources that were found together raised each other's noise, so each doubtful one gets the
    value that it has once the others are gone. The `latest` have that already, unless what the
    others left lowered it."""
    first = np.array([source.first_value for source in state.sources])
    doubtful = np.flatnonzero((first < SURE[0]) & (state.heights < SURE[1]))
    for group in far_apart(np.abs(state.places[doubtful]), state.sky.fwhm):
        is_valued = sorted(doubtful[group]) == latest and state.leftover(state.places).max() == 1
        if len(group) < len(state.sources) and not is_valued:
            alone = state.without(np.isin(range(len(first)), doubtful[group])).likelihood.direct
            for index in doubtful[group]:
                value = highest_within(alone, state.places[index], 1.5)
                state.sources[index] = state.sources[index]._replace(first_value=value)
