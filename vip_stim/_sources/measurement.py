"""Fluxes and positions of chosen sources, with errors from the noise at their separations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.geometry import field_radius
from .._base.types import Array
from .._maps.whitened.stack import Source, Stack
from .._maps.whitened.whitening import Whitening
from .fitting import LOCATABLE, Fit, Gauge, solve
from .removal import Removal, leftover
from .search import SAME_SOURCE, search
from .shape import value_at

MEASURED, FAINT = "measured", "not detected"
OUTSIDE, REPEATED, UNSETTLED = "outside the data", "repeated", "unsettled"
_MOST_ROUNDS = 20
_TOLERANCE = 0.1  # deviations of the map
_RESOLVED = 0.4  # FWHM: two fits that are closer share one source
_TURNS = 360
_BEYOND_NOISE = 5.5  # deviations


@dataclass(frozen=True)
class Measurement:
    """`errors` holds, for each source, draws of (each channel's flux, x, y) less the truth."""

    statuses: list[str]  # of every place that was asked for
    sources: dict[int, Source]  # by the index of the place
    errors: dict[int, Array]
    whitening: Whitening  # learnt without them, and without any other source that was found
    others: list[Source]
    is_reversed: bool


def measure_sources(stack: Stack, places: Sequence[complex]) -> Measurement:
    """A place that cannot be measured is dropped, and the rest are fitted again."""
    found, fwhm = search(stack), stack.setting.fwhm
    covered = np.isfinite(found.rest)
    statuses: list[str] = []
    tops = [np.nanmax(image, initial=0) for image in (found.direct, found.opposite)]
    is_reversed = bool(tops[1] > max(1.25 * tops[0], _BEYOND_NOISE))
    for index, place in enumerate(places):
        is_inside = fwhm / 2 <= abs(place) <= field_radius(covered.shape) - fwhm / 2
        kept = [p for p, status in zip(places[:index], statuses, strict=True) if status == MEASURED]
        if not is_inside or value_at(covered * 1.0, place) < 0.5:
            statuses.append(OUTSIDE)
        else:
            is_repeat = any(abs(place - other) < _RESOLVED * fwhm for other in kept)
            statuses.append(REPEATED if is_repeat else MEASURED)

    while True:
        rows = [index for index, status in enumerate(statuses) if status == MEASURED]
        starts = _starts([places[row] for row in rows], found.sources, stack)
        if not rows:
            return Measurement(statuses, {}, {}, found.whitening, found.sources, is_reversed)
        fit, whitening, is_steady = _settle(stack, starts)
        where = np.array([source.place for source in fit.sources[: len(rows)]])
        moved = np.abs(where - [places[row] for row in rows]) / fwhm
        shared = np.tril(np.abs(where[:, None] - where) < _RESOLVED * fwhm, -1).any(axis=1)
        doubt = np.where(shared | (moved > 1) | ~is_steady[: len(rows)], 1 + shared + moved, 0)
        if not doubt.any():
            break
        statuses[rows[doubt.argmax()]] = REPEATED if shared[doubt.argmax()] else UNSETTLED

    errors = _errors(whitening.stack, whitening, fit)
    for row, height in zip(rows, fit.heights, strict=False):
        statuses[row] = MEASURED if height > LOCATABLE else FAINT
    sources, draws = (
        dict(zip(rows, fit.sources, strict=False)),
        dict(zip(rows, errors, strict=False)),
    )
    return Measurement(statuses, sources, draws, whitening, fit.sources[len(rows) :], is_reversed)


def _starts(places: Sequence[complex], found: Sequence[Source], stack: Stack) -> list[Source]:
    """A source for each place, and then the others in the cube, which would disturb them."""
    starts, others = [Source(place, np.zeros(len(stack.frames))) for place in places], []
    distances = [np.abs(np.array(places) - source.place) / stack.setting.fwhm for source in found]
    for number in np.argsort([away.min(initial=np.inf) for away in distances]).tolist():
        source, away = found[number]._replace(psf=None), distances[number]
        free = [i for i in np.argsort(away).tolist() if away[i] < 1 and not starts[i].flux.any()]
        shared = [i for i in free if away[i] < SAME_SOURCE]
        if len(shared) > 1:
            for index in shared:
                starts[index] = Source(places[index], source.flux / len(shared))
        elif free:
            starts[free[0]] = source
        else:
            others.append(source)
    return starts + others


def _settle(stack: Stack, sources: list[Source]) -> tuple[Fit, Whitening, Array]:
    """Fit, and learn the noise again without the fit, until the two agree."""
    state, before = Removal(stack, sources), np.inf
    for _ in range(_MOST_ROUNDS):
        fit = state.refit()
        sources, whitening = fit.sources, state.whitening
        gauges = [Gauge(whitening, source.place) for source in sources]
        misfit = np.array(
            [
                g.misfit(whitening.series[0])
                if height > LOCATABLE
                else g.height(whitening.series[0])
                for g, height in zip(gauges, fit.heights, strict=True)
            ]
        )
        # Single precision and the template's own error set a floor under a bright source.
        misfit = np.abs(misfit) / np.maximum(fit.heights / 300, state.spoilage)
        is_stuck, before = misfit.max() > 0.9 * before, misfit.max()
        if (before < 5 * _TOLERANCE or is_stuck) and state.mend():
            before = np.inf
        elif before < _TOLERANCE:
            break
    return fit, whitening, misfit < 5 * _TOLERANCE


def _errors(stack: Stack, whitening: Whitening, fit: Fit) -> Array:
    """What the fit would have been off by, had it met the noise of other azimuths.

    Both signs of the angles give such noise. The result is (source, draw, fluxes and x and y).
    """
    fwhm, count = stack.setting.fwhm, len(fit.sources)
    places = np.array([source.place for source in fit.sources])
    turns = 2 * np.pi * np.arange(_TURNS) / _TURNS
    gauges = [Gauge(whitening, place) for place in places]
    readings = np.concatenate([g.by_channel(whitening.series, turns).sum(-1) for g in gauges], 1)
    free: Array = np.ones((count, len(stack.frames) + 2), bool)
    free[fit.heights <= LOCATABLE, -2:] = False
    draws, free = np.zeros((free.size, 2 * _TURNS)), free.ravel()
    draws[free] = solve(fit.jacobian[np.ix_(free, free)], np.concatenate(readings, 1)[free])

    maps, errors = whitening.maps(), draws.reshape(count, -1, 2 * _TURNS).swapaxes(1, 2)
    slopes = _true_slopes(stack, whitening, fit)
    for error, place, height, slope in zip(errors, places, fit.heights, slopes, strict=True):
        circle = place * np.exp(1j * turns)
        has_data = np.array([value_at(np.isfinite(one) * 1.0, circle) > 0.5 for one in maps])
        # Where a source was fitted, the fit has taken the noise with it.
        has_data[0] &= np.abs(circle[:, None] - places).min(axis=1) > 0.75 * fwhm
        error *= np.max(leftover(maps[0], place, height, fwhm)) / slope
        error[~has_data.ravel()] = np.nan
    return errors


def _true_slopes(stack: Stack, whitening: Whitening, fit: Fit) -> Array:
    """The share of an error in each flux that still shows once the whitening has adapted to it."""
    units = [whitening.respond([s.place], s.psf)[0, 0] for s in fit.sources]
    before = [Gauge(whitening, source.place) for source in fit.sources]
    spectrum = whitening.spectrum[:, None, None]
    steps = [1 / max(g.height(u * spectrum), 1e-30) for g, u in zip(before, units, strict=True)]
    left = spectrum * np.tensordot(steps, units, 1)
    pairs = zip(fit.sources, steps, strict=True)
    adapted = Whitening(stack, [s._replace(flux=s.flux - k * whitening.spectrum) for s, k in pairs])
    slopes = [
        (Gauge(adapted, g.place).height(adapted.series[0]) - g.height(whitening.series[0]))
        / max(g.height(left), 1e-30)
        for g in before
    ]
    return np.clip(slopes, 0.3, 1)
