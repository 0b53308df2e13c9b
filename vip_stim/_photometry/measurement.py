"""Fluxes and positions of chosen sources, with their covariance (equations 10 and 11)."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.geometry import Array, field_radius, value_at
from .._detection.search import RESOLVED, Search
from .._frames.exposures import Exposures
from .._model.fit import Fit
from .._model.psf import N_TERMS
from .._model.sky import Source
from .._model.solution import Solution, shaped, with_empirical_psf
from .._prepare.angles import step_between
from .smear import Smear, fitted_smear, shared_smear

MEASURED, FAINT = "measured", "not detected"
OUTSIDE, REPEATED, UNSETTLED = "outside the data", "repeated", "unsettled"
_TOLERANCE = 0.1  # standard errors
_SAME = 0.4  # FWHM: two fits that are closer share one source
_MISFIT = 1e-6  # the chance of the shape terms' χ², below which they are taken to be real
_LEFT = 1.3  # times the noise: what a smeared source leaves if it still needs an empirical PSF
_UNLIKE = 0.02  # the least RMS difference from the PSF, as a share of it, that matters
# What the PSF's model leaves unsure however bright the source, in flux and in FWHM: as it is, and
# with an empirical PSF. They are the RMS misses of the sweep's draws above S/N 1,000.
_FLOOR, _EMPIRICAL_FLOOR = (0.005, 0.002), (0.02, 0.005)
_REGISTERED = 0.015, 0.015  # the same from the errors of the frames' shifts,
_ALIASED = 0.03  # and in flux from interpolating frames with two pixels a FWHM
NO_TEMPLATE_ERROR = 0.05  # the same for a flux without a template, on real speckles


class Estimate(NamedTuple):
    place: complex
    flux: Array  # in each channel
    covariance: Array  # of those fluxes, x and y
    is_unlike: bool  # its image differs from the template


@dataclass(frozen=True, eq=False)
class Measurement:
    places: list[complex]  # that were asked for
    statuses: list[str]
    estimates: dict[int, Estimate]  # by the index of the place
    solution: Solution  # these sources come first, and then any others that were found
    search: Search
    smear: float | None = None  # degrees turned during each exposure, if the sources tell
    is_disk_fitted: bool = False  # the frames are without an image of the extended light

    def is_of(self, places: Sequence[complex]) -> bool:
        """Whether these are the places that were asked for, or those that were fitted."""
        fitted = [
            self.estimates[i].place if i in self.estimates else p for i, p in enumerate(self.places)
        ]
        is_same = partial(np.allclose, places, rtol=0, atol=1e-9)
        return len(places) == len(fitted) and (is_same(self.places) or is_same(fitted))


def measure_sources(search: Search, places: Sequence[complex]) -> Measurement:
    """A place that cannot be measured is dropped, and the rest are fitted again."""
    fwhm, covered = search.sky.fwhm, np.isfinite(search.residual)
    statuses: list[str] = []
    for index, place in enumerate(places):
        is_inside = fwhm / 2 <= abs(place) <= field_radius(covered.shape) - fwhm / 2
        kept = [p for p, status in zip(places[:index], statuses, strict=True) if status == MEASURED]
        if not is_inside or value_at(covered * 1.0, place) < 0.5:
            statuses.append(OUTSIDE)
        else:
            is_repeat = any(abs(place - other) < _SAME * fwhm for other in kept)
            statuses.append(REPEATED if is_repeat else MEASURED)

    while rows := [index for index, status in enumerate(statuses) if status == MEASURED]:
        asked = np.array([places[row] for row in rows])
        state = _fitted(asked, search.solution)
        where = state.places[: len(rows)]
        moved = np.abs(where - asked) / fwhm
        shared = np.tril(np.abs(where[:, None] - where) < _SAME * fwhm, -1).any(axis=1)
        is_steady = np.array([_is_steady(fit) for fit in state.fits[: len(rows)]])
        badness = np.where(shared | (moved > 1) | ~is_steady, 1 + shared + moved, 0)
        if badness.any():
            statuses[rows[badness.argmax()]] = REPEATED if shared[badness.argmax()] else UNSETTLED
            continue
        step = step_between(search.data.angles) if search.data.smear is None else 0
        blur = _of_resampling(search.data)
        smears = [fitted_smear(state, index, step) for index in range(len(rows))]
        if any(one.degrees for one in smears):
            state = _smeared(state, smears)
        estimates = {
            row: _estimate(state, i, np.hypot(blur, (smears[i].flux_error, 0)))
            for i, row in enumerate(rows)
        }
        for row, estimate in estimates.items():
            statuses[row] = MEASURED if estimate.covariance[-1, -1] else FAINT
        return Measurement(
            list(places), statuses, estimates, state, search, shared_smear(smears, step)
        )
    return Measurement(list(places), statuses, {}, search.solution, search)


def _is_steady(fit: Fit) -> bool:
    """Whether its last step was within its error, or the floor of that."""
    return fit.step < 10 * _TOLERANCE * max(1, _EMPIRICAL_FLOOR[0] * fit.height)


def _fitted(asked: Array, state: Solution) -> Solution:
    """A source for each place, and then the others in the cube, which would disturb them."""
    sky, others, is_split = state.sky, [], False
    starts = [Source(place, np.zeros(len(sky.psf.widths))) for place in asked]
    distances = np.abs(asked - state.places[:, None]) / sky.fwhm
    for number in np.argsort(distances.min(axis=1)).tolist():
        source, away = state.sources[number], distances[number]
        deviation = [
            i for i in np.argsort(away).tolist() if away[i] < 1 and not starts[i].flux.any()
        ]
        shared = [i for i in deviation if away[i] < RESOLVED]
        if not source.is_companion or not deviation:
            others.append(source)
        elif len(shared) > 1:
            for index in shared:
                starts[index], is_split = Source(asked[index], source.flux / len(shared)), True
        else:
            starts[deviation[0]] = source
    starts = [shaped(source, sky) for source in starts] + others
    return (Solution(state.stack, sky, starts) if is_split else state).refitted(
        starts, _TOLERANCE, _EMPIRICAL_FLOOR[0] / 2
    )


def _smeared(state: Solution, smears: list[Smear]) -> Solution:
    """Fitted again. The shape that a source had stood in for its smear, and so starts afresh."""

    def refitted(starts: list[Source]) -> Solution:
        fresh = Solution(state.stack, state.sky, starts)
        return fresh.refitted(starts, _TOLERANCE, _EMPIRICAL_FLOOR[0] / 2)

    starts = list(state.sources)
    for index, (source, smear) in enumerate(zip(starts, smears, strict=False)):
        if smear.degrees:
            fresh = source._replace(shape=0 * source.shape, deviation=None)
            starts[index] = fresh._replace(place=state.places[index], smear=smear.degrees)
    after = refitted(starts)
    starts = [
        with_empirical_psf(now, state.sky)
        if now.deviation is None and before.deviation is not None and after.leftover(place) > _LEFT
        else now
        for now, before, place in zip(after.sources, state.sources, after.places, strict=True)
    ]
    return after if all(map(operator.is_, starts, after.sources)) else refitted(starts)


def _of_resampling(data: Exposures) -> Array:
    """What shifting the frames leaves unsure, in flux and in FWHM."""
    is_interpolated = bool(np.any(data.offsets != np.round(data.offsets)))
    aliased = _ALIASED * (2 / data.fwhm) ** 3 * is_interpolated
    return np.hypot((aliased, aliased / 3), np.multiply(_REGISTERED, data.registration.has_moved))


def _estimate(state: Solution, index: int, unsure: Array) -> Estimate:
    """With what else is `unsure`, in flux and in FWHM."""
    sky, fit = state.sky, state.fits[index]
    source, size, (place, image) = fit.source, len(fit.source.flux) + 2, sky.as_seen(fit.source)
    excess = np.nan_to_num(
        state.excess[index] * max(state.leftover(place, index), state.leftovers[index][0]),
        posinf=0,
    )
    covariance = fit.posterior[:size, :size] * excess**2

    flux, floor = (
        source.flux * sky.psf.flux_of(image),
        _FLOOR if source.deviation is None else _EMPIRICAL_FLOOR,
    )
    floor = floor if sky.psf.has_template else (max(floor[0], NO_TEMPLATE_ERROR), floor[1])
    if covariance[-1, -1]:
        covariance[:-2, :-2] += np.outer(flux, flux) * (floor[0] ** 2 + unsure[0] ** 2)
        covariance[-2:, -2:] += np.eye(2) * (floor[1] ** 2 + unsure[1] ** 2) * sky.fwhm**2

    terms, shape = slice(size, size + N_TERMS), source.shape[:N_TERMS]
    misfit = shape @ np.linalg.pinv(fit.scatter[terms, terms] * excess**2) @ shape
    is_real = source.deviation is not None or special.chdtrc(N_TERMS, misfit) < _MISFIT
    usual = sky.image_of(
        source._replace(
            deviation=None, shape=source.shape * (np.arange(len(source.shape)) >= N_TERMS)
        )
    )
    change = image / sky.psf.flux_of(image)[:, None, None] - usual
    is_large = np.linalg.norm(change) > _UNLIKE * np.linalg.norm(usual)
    is_unlike = bool(is_real and is_large and sky.psf.has_template)
    return Estimate(place, flux, covariance, is_unlike)
