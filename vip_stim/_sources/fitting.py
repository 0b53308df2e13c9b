"""Fluxes and positions for which the whitened map is level and flat on each source."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._maps.whitened.stack import Source
from .._maps.whitened.whitening import REACH, Whitening

_NUDGE = 0.005  # FWHM, for the derivatives
_LONGEST_STEP = 0.3  # FWHM
_SHORT_STEP = 0.02
_MOST_STEPS = 6
_PEAK_WIDTH = 0.3  # FWHM: turns the map's slope into about as many deviations as its value
LOCATABLE = 2.5  # deviations; below this a free position would only climb the noise


class Gauge:
    """Reads a series at one place: each channel's value, then the slopes outward and around."""

    def __init__(self, whitening: Whitening, place: complex) -> None:
        self._whitening, self.place = whitening, place
        weights = whitening.probe(abs(place))
        self._rings = np.flatnonzero(weights.any(axis=(0, 1, 2)))
        self._values, slopes = weights[..., self._rings]
        self._slopes = np.tensordot(whitening.spectrum, np.array([slopes, self._values]), (0, 1))
        self._slopes *= _PEAK_WIDTH * whitening.grid.fwhm

    def by_channel(self, series: Array, turns: Array | float = 0.0) -> Array:
        """(..., reading, turn, channel): each channel's share, at the place turned by `turns`."""
        harmonics = self._whitening.grid.harmonics[:, None]
        waves = np.where(harmonics, 2, 1) * np.exp(1j * harmonics * (np.angle(self.place) + turns))
        near = series[..., self._rings, :]
        values, around = (
            (near @ waves).real,
            (near @ (1j * harmonics * waves)).real / abs(self.place),
        )
        outward = np.einsum(
            "kcj,...cjt->...ktc", np.append(self._values, self._slopes[:1], 0), values
        )
        return np.append(outward, np.einsum("kcj,...cjt->...ktc", self._slopes[1:], around), -3)

    def read(self, series: Array) -> Array:
        return self.by_channel(series).sum(axis=(-2, -1))

    def height(self, series: Array) -> float:
        """The map's value."""
        return float(self.read(series)[:-2] @ self._whitening.spectrum)

    def misfit(self, series: Array) -> float:
        return float(np.abs([self.height(series), *self.read(series)[-2:]]).max())


def unit_height(whitening: Whitening, place: complex) -> float:
    """The map's value on a source of the plain template, with a flux of 1."""
    return Gauge(whitening, place).height(whitening.respond([place])[0, 0])


class Fit(NamedTuple):
    sources: list[Source]
    heights: Array  # of each source alone, in deviations of the map that was fitted
    jacobian: Array  # every source's readings against every source's fluxes, x and y
    settled: Array  # whether the last step was short


def refine(whitening: Whitening, sources: Sequence[Source]) -> Fit:
    """Gauss–Newton steps through a fixed whitening, from the sources that it was learnt without.

    A new source has a flux of 0. Sources that reach one another are solved together.
    """
    fwhm, count = whitening.grid.fwhm, len(sources)
    places, fluxes = (
        np.array([s.place for s in sources]),
        np.array([s.flux for s in sources], float),
    )
    channels, nudges = fluxes.shape[1], _NUDGE * fwhm * np.array([0, 1, 1j])
    psfs = [source.psf for source in sources]
    is_flux = np.tile(np.arange(channels + 2) < channels, count)
    responses = [whitening.respond(p + nudges, psf)[0] for p, psf in zip(places, psfs, strict=True)]
    whole = whitening.series[0] + sum(
        f[:, None, None] * r[0] for f, r in zip(fluxes, responses, strict=True)
    )

    for attempt in range(_MOST_STEPS):
        gauges = [Gauge(whitening, place) for place in places]
        readings = np.concatenate([gauge.read(whole) for gauge in gauges])
        # (source read, reading, source that responds, nudge, channel)
        unit = np.zeros((count, channels + 2, count, 3, channels))
        for i, j in np.argwhere(
            np.abs(np.abs(places)[:, None] - np.abs(places)) < 2 * REACH * fwhm
        ):
            unit[i, :, j] = gauges[i].by_channel(responses[j])[..., 0, :].swapaxes(0, 1)
        flat = unit.reshape(len(readings), count, 3, channels)
        by_flux = flat[:, :, 0].reshape(len(readings), -1)
        fluxes = solve(by_flux[is_flux], readings[is_flux]).reshape(count, channels)
        heights = np.einsum("k,ikic,ic->i", whitening.spectrum, unit[:, :-2, :, 0], fluxes)

        by_place = (
            np.einsum("rsnc,sc->rsn", flat[:, :, 1:] - flat[:, :, :1], fluxes) / nudges[1].real
        )
        jacobian = np.append(flat[:, :, 0], by_place, axis=2).reshape(len(readings), -1)
        free = is_flux | np.repeat(heights > LOCATABLE, channels + 2)
        change: Array = np.zeros(len(readings))
        change[free] = solve(
            jacobian[np.ix_(free, free)], (readings - by_flux @ fluxes.ravel())[free]
        )
        change = change.reshape(count, -1)
        steps = change[:, -2] + 1j * change[:, -1]
        shares = _LONGEST_STEP / np.maximum(np.abs(steps) / fwhm, _LONGEST_STEP)
        fluxes, places = fluxes + shares[:, None] * change[:, :-2], places + shares * steps
        places *= np.clip(np.abs(places), *whitening.grid.radii[[0, -1]]) / np.abs(places)
        # The fit is linear over a step that is short, or that changes the map by little.
        settled = (np.abs(steps) < _SHORT_STEP * fwhm) | (
            heights * (np.abs(steps) / fwhm) ** 2 < 0.03
        )
        if settled.all() or attempt == _MOST_STEPS - 1:
            break
        responses = [
            whitening.respond(p + nudges, psf)[0] for p, psf in zip(places, psfs, strict=True)
        ]
    return Fit(list(map(Source, places, fluxes, psfs)), heights, jacobian, settled)


def solve(matrix: Array, vector: Array) -> Array:
    """A dead channel, or a place without data, is left at 0."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    found = np.linalg.lstsq(matrix / sizes, vector, rcond=1e-5)[0]
    return (found.T * matrix.any(axis=0) / sizes).T
