"""Follow a source through the epochs, and say whether it moves as a companion or a distant star.

Each kind of motion is sampled through the place where the source was seen best, and scored by what
the other epochs show along it. The likelier kind says which sightings are the source's, and the
χ² of both kinds on those sightings gives the verdict.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.geometry import Array
from .epoch import RESOLVED, Epoch, Sighting
from .motion import Background, Motion, Orbits, explore, gaussian
from .stacking import Peak
from .verdict import ODDS, Positions, Verdict, judged

_TOLERANCE = 0.2  # FWHM, 1σ, by which a track may miss its source: four times the usual centring
# The chances that a source has vanished from an epoch, and that it is at the edge of detection
# whatever its brightness was, as in another filter.
_VANISHED, _FADED, _FADED_SNR = 0.02, 0.08, 3.5
_FLUX_SCATTER = 0.5  # in the log of the flux between epochs, with long tails
_FLUX_RANGE = 5.0  # in the log of the flux, over which unrelated sources are spread
_STRANGERS = 0.2  # unrelated sources that a field is expected to hold, if it shows no other
_SEEN = 2.5  # S/N: a lower peak beside a track is too often noise to give a position
# A lone candidate is dropped if the other epochs are this much likelier without it, unless its S/N
# is one that no speckle reaches. Single searches' false alarms are seen up to 6.5.
_REFUTED, _BEYOND_DOUBT = -np.log(2), 7.0


class Reading(NamedTuple):
    """What the epochs show of a source, if it has one kind of motion."""

    motion: Motion
    evidence: float
    cubes: Array  # (sample, axis), with the anchor's offset first
    tracks: Array  # (sample, epoch)
    best: Array  # (epoch,)
    sightings: list[Sighting]
    is_ambiguous: bool  # another listed source would do as well in some epoch


class TrackedSource(NamedTuple):
    verdict: Verdict
    sightings: list[Sighting]
    track: Array  # its place in every epoch, seen or not
    spread: Array  # (epoch, 2): the errors of the places where it was not seen
    is_ambiguous: bool
    peak: Peak | None  # if it was the stack that found it


@dataclass
class Matcher:
    epochs: list[Epoch]
    orbits: Orbits
    background: Background
    scalings: Array
    rng: np.random.Generator

    def listed_sources(self) -> list[TrackedSource]:
        """Those that some epoch shows by itself. The clearest matches are made first."""
        left = [source for epoch in self.epochs for source in epoch.sure]
        left.sort(key=lambda source: -source.value)
        readings: dict[int, list[Reading]] = {}
        found = []
        while left:
            claimed: set[int] = set()
            for seed in left:
                # A source that is already part of a clear track needs no reading of its own.
                if id(seed) not in readings and id(seed) not in claimed:
                    fluxes = self._fluxes([seed])
                    readings[id(seed)] = self._readings(seed, fluxes, left)
                if id(seed) in readings:
                    its = readings[id(seed)][0]
                    # Any two sources that are near enough lie on some orbit.
                    is_narrow = its.motion is self.background or len(its.sightings) > 2
                    if is_narrow and not its.is_ambiguous:
                        claimed |= set(map(id, its.sightings))
            seeds = (seed for seed in left if id(seed) in readings)
            seed = max(seeds, key=lambda seed: readings[id(seed)][0].evidence)
            source = self._judged(seed, readings[id(seed)], None)
            taken = source.sightings
            is_refuted = len(taken) == 1 and readings[id(seed)][0].evidence < _REFUTED
            if not is_refuted or seed.value > _BEYOND_DOUBT:
                found.append(source)
            left = [source for source in left if not any(source is other for other in taken)]
            readings = {
                key: pair
                for key, pair in readings.items()
                if not any(self._shares(reading.sightings, taken) for reading in pair)
            }
        return found

    def stacked_source(self, peak: Peak) -> TrackedSource:
        """The source of a track that passed the stack's threshold."""
        along = [
            Sighting(e.number, place, np.eye(2), float(e.snr(np.array([place]))[0]), "map")
            for e, place in zip(self.epochs, peak.track, strict=True)
            if e.weight_at(place)
        ]
        top = max(along, key=lambda sighting: sighting.value)
        epoch = self.epochs[top.epoch]
        seed = epoch.peak_near(top.place) or top._replace(
            covariance=(epoch.fwhm / 4) ** 2 * np.eye(2)
        )
        source = self._judged(seed, self._readings(seed, self._fluxes(along), [], peak), peak)
        for sighting in along:
            self.epochs[sighting.epoch].exclude(sighting.place, sighting.value)
        return source

    def _shares(self, some: list[Sighting], others: list[Sighting]) -> bool:
        return any(
            a.epoch == b.epoch and abs(a.place - b.place) < self.epochs[a.epoch].fwhm
            for a in some
            for b in others
        )

    def _weights(self, sightings: list[Sighting]) -> Array:
        """The S/N of a unit flux, as (guess, sighting)."""
        weights = [self.epochs[s.epoch].weight_of(s.place) for s in sightings]
        return np.maximum(self.scalings[:, [s.epoch for s in sightings]] * weights, 1e-100)

    def _fluxes(self, sightings: list[Sighting]) -> Array:
        """Σb / Σa, for each guess at how the flux changes."""
        weights = self._weights(sightings)
        return np.maximum(weights @ [s.value for s in sightings] / np.sum(weights**2, axis=1), 1e-9)

    def _readings(
        self, seed: Sighting, fluxes: Array, listed: list[Sighting], peak: Peak | None = None
    ) -> list[Reading]:
        """For both kinds of motion, the likelier first."""
        others = [epoch for epoch in self.epochs if epoch.number != seed.epoch]
        rivals = {e.number: [s for s in listed if s.epoch == e.number] for e in others}
        odds = {e: self._match_odds(seed, fluxes, some) for e, some in rivals.items() if some}

        def ratios(epoch: Epoch, places: Array) -> Array:
            """Likelihood ratios, as (place, option): the map, and then each listed source."""
            found = self._map_ratio(epoch, places, fluxes)[:, None]
            if not (some := rivals[epoch.number]):
                return found
            misses = np.abs(places[:, None] - [s.place for s in some]) / (_TOLERANCE * epoch.fwhm)
            # Student's law with 6 degrees of freedom, whose wings lead the sampler in.
            return np.hstack([found, odds[epoch.number] / (1 + misses**2 / 6) ** 4])

        def reading(motion: Motion) -> Reading:
            def log_likelihood(cubes: Array) -> Array:
                tracks = self._tracks(motion, seed, cubes)
                logs = sum(np.log(ratios(e, tracks[:, e.number]).sum(axis=1)) for e in others)
                if peak is not None and peak.motion is motion:
                    # The stack's track can be too narrow to be found again, so walls lead to it.
                    away = np.abs(tracks - peak.track) / [e.fwhm for e in self.epochs]
                    seen = [e.weight_at(peak.track[e.number]) > 0 for e in self.epochs]
                    logs = logs - np.maximum(away - 1, 0) ** 2 @ seen / _TOLERANCE**2 / 2
                return np.asarray(logs)

            found = explore(log_likelihood, motion.dims + 2, self.rng)
            tracks = self._tracks(motion, seed, found.samples)
            best = self._tracks(motion, seed, found.best)
            sightings, is_ambiguous = [seed], False
            for epoch in others:
                places = tracks[:, epoch.number]
                options = ratios(epoch, places)
                shares = np.mean(options / options.sum(axis=1, keepdims=True), axis=0)[1:]
                if shares.sum() > 0.5:
                    chosen = ratios(epoch, best[[epoch.number]])[0, 1:].argmax()
                    sightings.append(rivals[epoch.number][chosen])
                    is_ambiguous |= shares[chosen] < 0.9 * shares.sum()
                elif peak is not None or found.evidence > ODDS:
                    near = epoch.peak_near(best[epoch.number])
                    if near is not None and near.value > _SEEN:
                        agree = np.abs(places - near.place) < RESOLVED * epoch.fwhm
                        sightings += [near] * bool(agree.mean() > 0.5)
            sightings.sort(key=lambda sighting: sighting.epoch)
            return Reading(
                motion, found.evidence, found.samples, tracks, best, sightings, is_ambiguous
            )

        both = reading(self.background), reading(self.orbits)
        return sorted(both, key=lambda one: -one.evidence)

    def _anchors(self, seed: Sighting, cubes: Array) -> Array:
        error = np.sqrt(np.trace(self.epochs[seed.epoch].full_covariance(seed)) / 2)
        return seed.place + error * gaussian(cubes)

    def _tracks(self, motion: Motion, seed: Sighting, cubes: Array) -> Array:
        single = cubes[..., 2:].astype(np.float32)  # whose sines are several times faster
        return motion.tracks(seed.epoch, self._anchors(seed, cubes), single)

    def _map_ratio(self, epoch: Epoch, places: Array, fluxes: Array) -> Array:
        """How much likelier the map is with the source at these places than without; 1 in a gap.

        For an expected S/N μ and a map's value z, that is exp(zμ − μ²/2). It is averaged over both
        guesses at the flux, and over half and twice each.
        """
        weight, z = epoch.weight_beside(places), epoch.snr(places).clip(max=epoch.cap + 1)
        mu = np.outer(fluxes * self.scalings[:, epoch.number], [0.5, 1, 2]).reshape(-1, 1) * weight
        usual = np.exp(np.maximum(z * mu - mu**2 / 2, -50)).mean(axis=0)
        faded = np.exp(z * _FADED_SNR - _FADED_SNR**2 / 2)
        ratio = _VANISHED + _FADED * faded + (1 - _VANISHED - _FADED) * usual
        # Among what a bright source has left, the map can speak against a source but not for one.
        ratio = np.where(epoch.weight_at(places) > 0, ratio, np.minimum(ratio, 1))
        return np.where(weight > 0, ratio, 1)

    def _match_odds(self, seed: Sighting, fluxes: Array, some: list[Sighting]) -> Array:
        """That each of an epoch's sources is the seed's and no stranger, if a track hits it."""
        epoch = self.epochs[some[0].epoch]
        by_place = epoch.area / (len(some) - 1 + _STRANGERS) / (2 * np.pi * _TOLERANCE**2)
        change = np.log([s.value for s in some] / self._weights(some) / fluxes[:, None])
        by_flux = _FLUX_RANGE / (2 * _FLUX_SCATTER) / (1 + (change / _FLUX_SCATTER) ** 2) ** 1.5
        # A stranger is a background star, which the seed's own epoch may have had to show.
        drift = self.background.drift[seed.epoch] - self.background.drift[epoch.number]
        home, then = self.epochs[seed.epoch], np.array([s.place for s in some]) + drift
        unseen = [
            self._map_ratio(home, np.array([place]), self._fluxes([source]))[0]
            for place, source in zip(then, some, strict=True)
        ]
        return by_place * by_flux.mean(axis=0) / np.array(unseen)

    def _judged(self, seed: Sighting, readings: list[Reading], peak: Peak | None) -> TrackedSource:
        """The verdict. The source's places are then closed to others."""
        first, second = readings
        sightings, is_orbit = first.sightings, first.motion is self.orbits
        seen, places = (
            np.array([s.epoch for s in sightings]),
            np.array([s.place for s in sightings]),
        )
        errors = np.array([self.epochs[s.epoch].full_covariance(s) for s in sightings])
        verdict = judged(
            self.orbits,
            self.background,
            Positions(seen, places, errors),
            seen.tolist().index(seed.epoch),
            self.rng,
            first.cubes if is_orbit else None,
        )
        # That takes the sightings for granted, but the other kind may do without some of them.
        widths = np.array([self.epochs[e].fwhm for e in seen])
        is_clear = (
            first.evidence - second.evidence > ODDS and (verdict.kind == "companion") == is_orbit
        )
        if np.any(np.abs(second.best[seen] - places) > RESOLVED * widths) and not is_clear:
            verdict = verdict._replace(kind="unclear")
        track = first.best.copy()
        misses = first.tracks - track
        spread = np.sqrt([np.mean(misses.real**2, axis=0), np.mean(misses.imag**2, axis=0)]).T
        if len(sightings) == 1 and peak is None:  # either kind of motion would be a guess
            track[:], spread[:] = complex(np.nan, np.nan), np.nan
        track[seen] = places
        for epoch, place, errors in zip(self.epochs, track, spread, strict=True):
            if epoch.number in seen or errors.max() < epoch.fwhm / 2:
                epoch.exclude(place, 0)
        return TrackedSource(verdict, sightings, track, spread, first.is_ambiguous, peak)
