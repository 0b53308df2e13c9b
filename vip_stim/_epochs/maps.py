"""The sources in the epochs' maps: those that one night shows, and those that only all do."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._base.messages import StimWarning, warn
from .._io.astrometry import COLUMNS
from .epoch import SINGLE_SHARE, Epoch, scalings
from .matching import Matcher, TrackedSource
from .motion import YEAR, Background, Orbits, Star
from .published import Followed, with_verdict
from .result import CUTOUT_PIXELS, CUTOUT_REACH, left_out
from .stacking import COMPLETE, N_NOISE_SETS, NoiseLaw, OrbitStack, worth_trying
from .verdict import Verdict

_MOST_STACKED = 20  # sources; more than that are a disk's, or an artefact's
_TOO_NEAR = 3.0  # FWHM: orbits left out within this are in the summary, but draw no warning


class InMaps(NamedTuple):
    sources: list[Followed]
    threshold: float  # of the stack, which takes two maps
    stacked_map: Array | None
    parameters: dict[str, Any]


def searched(
    nights: list[Epoch], target: Star, mass: float, fap: float, rng: np.random.Generator
) -> InMaps:
    if len(nights) < 2:
        alone = (
            TrackedSource(Verdict(), [s], np.array([s.place]), np.zeros((1, 2)), False, None)
            for night in nights
            for s in night.listed
        )
        listed = [_described(source, nights, np.ones((1, 1)), None) for source in alone]
        plsc = nights[0].plsc if nights else None
        return InMaps(
            listed, np.nan, None, {"plsc": plsc, "n_unconfirmed": 0, "covered_within": None}
        )
    mjd = np.array([night.mjd for night in nights])
    years = (mjd - mjd[0]) / YEAR
    motions = Orbits(years, mass, target.distance), Background(years, target.drift(mjd))
    guesses, depths = scalings(nights)

    stack = OrbitStack(nights, *motions, worth_trying(guesses, depths), rng)
    coverage = _coverage(stack)
    if coverage["complete_beyond"] > _TOO_NEAR * stack.fwhm:
        warn(left_out(coverage), StimWarning)
    matcher = Matcher(nights, *motions, guesses, rng)
    sources = matcher.listed_sources()
    (peak, *noise), image = stack.search(1 + N_NOISE_SETS)
    law = NoiseLaw.of(np.array([one.value for one in noise]))
    threshold = law.threshold((1 - SINGLE_SHARE) * fap)
    for _ in range(_MOST_STACKED):
        if peak.value <= threshold:
            break
        sources.append(matcher.stacked_source(peak))
        (peak,), _ = stack.search()
    if peak.value > threshold:
        warn(
            f"the stack was stopped at {_MOST_STACKED} sources, and holds more; is there a disk, "
            "or an artefact that the epochs share?",
            StimWarning,
        )

    used = {(s.epoch, s.place) for source in sources for s in source.sightings}
    parameters = {
        "plsc": stack.step,
        "middle_epoch": nights[stack.anchor].mjd,
        **coverage,
        "highest_left": peak.value,
        "highest_left_fap": min(law.fap(peak.value) / (1 - SINGLE_SHARE), 1.0),
        "n_unconfirmed": sum((s.epoch, s.place) not in used for n in nights for s in n.listed),
    }
    described = [_described(source, nights, guesses, law) for source in sources]
    return InMaps(described, threshold, image, parameters)


def _coverage(stack: OrbitStack) -> dict[str, Any]:
    """Beyond which separation nearly all orbits are tried, and what share is within it."""
    last = max((n for n, ring in enumerate(stack.rings) if ring.covered < COMPLETE), default=-1)
    within = stack.rings[: last + 1]
    shares, radii = [ring.covered for ring in within], [ring.separation for ring in within]
    return {
        "n_orbits": sum(len(ring.tracks) * ring.n_angles for ring in stack.rings),
        "complete_beyond": stack.rings[0].separation + (last + 0.5) * stack.step,
        "covered_within": float(np.average(shares, weights=radii)) if within else None,
    }


def _described(
    source: TrackedSource, nights: list[Epoch], guesses: Array, law: NoiseLaw | None
) -> Followed:
    """Its cut-outs have their stack first."""
    seen = {sighting.epoch: sighting for sighting in source.sightings}
    best = max(source.sightings, key=lambda sighting: sighting.value)
    axis = np.linspace(-1, 1, CUTOUT_PIXELS) * CUTOUT_REACH * max(night.fwhm for night in nights)
    rows, images, weights = [], [], np.zeros(len(nights))
    for night, place, errors in zip(nights, source.track, source.spread, strict=True):
        is_known = bool(np.isfinite(place))
        images.append(night.cutout((place if is_known else best.place) - axis + 1j * axis[:, None]))
        value = images[-1][CUTOUT_PIXELS // 2, CUTOUT_PIXELS // 2]
        corr, status = np.nan, "predicted" if is_known else "not seen"
        if sighting := seen.get(night.number):
            errors = np.sqrt(sighting.covariance.diagonal())
            value, status = sighting.value, sighting.status
            corr = sighting.covariance[0, 1] / errors.prod()
        weights[night.number] = night.weight_of(place) if is_known and np.isfinite(value) else 0
        astrometry = zip(COLUMNS, (place.real, place.imag, *errors, corr), strict=True)
        rows.append({"epoch": night.mjd, **dict(astrometry), "value": value, "status": status})

    shares = guesses * weights
    shares /= np.linalg.norm(shares, axis=1, keepdims=True) + 1e-300
    totals = shares @ np.nan_to_num([row["value"] for row in rows])  # equation E4
    stacked = np.tensordot(shares[totals.argmax()], np.nan_to_num(images), 1)
    # Each way to be found has its share of the false alarms, so either passes just at `fap`.
    if law is None:
        value, chance = best.value, best.fap
    elif source.peak is None:
        value = max(totals.max(), best.value)
        chance = min(sighting.fap for sighting in source.sightings) * len(nights) / SINGLE_SHARE
        chance = min(chance, law.fap(totals.max()) / (1 - SINGLE_SHARE))
    else:
        # Along the stack's own track, since each epoch's peak has the best of its noise.
        snr = [night.snr(source.peak.track[[night.number]])[0] for night in nights]
        value = max(source.peak.value, np.max(shares @ snr))
        chance = law.fap(source.peak.value) / (1 - SINGLE_SHARE)
    row = {
        "value": value,
        "fap": chance,
        "stacked": source.peak is not None,
        "ambiguous": source.is_ambiguous,
    }
    errors = np.array([nights[s.epoch].full_covariance(s) for s in source.sightings])
    followed = Followed(row, pd.DataFrame(rows), errors, np.array([stacked, *images]))
    return with_verdict(followed, source.verdict)
