"""Companion or background star? From positions alone, by each motion's evidence (equation E3)."""

from typing import NamedTuple

import numpy as np

from .._base.geometry import Array
from .motion import Background, Orbits, explore, gaussian, whitened, whiteners

ODDS = np.log(30)  # that a verdict needs
_MISFIT = 9.0  # χ² a degree of freedom: errors three times those stated fit neither kind


class Positions(NamedTuple):
    """Of one source."""

    seen: Array  # the numbers of their epochs
    places: Array
    covariances: Array


class Verdict(NamedTuple):
    kind: str = "unclear"
    chi2_orbit: float = np.nan
    chi2_background: float = np.nan
    elements: Array = np.full((3, 2), np.nan)  # (a, e, i) × (5th, 95th percentile)
    # The positions' log density under either motion, with the first anywhere in 1 arcsec².
    evidence: float = 0.0


def judged(
    orbits: Orbits,
    background: Background,
    positions: Positions,
    anchor: int,
    rng: np.random.Generator,
    start: Array | None = None,
) -> Verdict:
    """Orbits are drawn through the position number `anchor`. Any at the `start` are tried too.

    Some orbit fits almost any slow motion, but few do: the evidence counts how few.
    """
    if len(positions.seen) < 2:
        return Verdict()
    chi2_background, of_background = background.fit(*positions)
    chi2_orbit, of_orbit, elements = _orbit_fit(orbits, positions, anchor, rng, start)
    freedom, odds = 2 * len(positions.seen) - 2, of_orbit - of_background
    misfit = max((chi2_orbit if odds > 0 else chi2_background) / freedom, 1)
    kind = "unclear"
    if abs(odds) > ODDS * misfit and misfit < _MISFIT:
        kind = "companion" if odds > 0 else "background"
    if kind == "background" or chi2_orbit > _MISFIT * freedom:
        elements = Verdict().elements
    areas = np.sum(np.log(2 * np.pi * np.sqrt(np.linalg.det(positions.covariances))))
    evidence = np.logaddexp(of_orbit, of_background) - np.log(2) - areas
    return Verdict(kind, chi2_orbit, chi2_background, elements, float(evidence))


def _orbit_fit(
    orbits: Orbits, positions: Positions, anchor: int, rng: np.random.Generator, start: Array | None
) -> tuple[float, float, Array]:
    """The least χ², the evidence as `Background.fit` gives it, and the range of the elements."""
    (seen, places, covariances), least = positions, np.inf
    whiten, error = whiteners(covariances), np.sqrt(np.trace(covariances[anchor]) / 2)

    def log_likelihood(cubes: Array) -> Array:
        nonlocal least
        through, single = places[anchor] + error * gaussian(cubes), cubes[:, 2:].astype(np.float32)
        misses = orbits.tracks(seen[anchor], through, single)[:, seen] - places
        chi2 = np.sum(whitened(misses, whiten) ** 2, axis=(1, 2))
        least = min(least, chi2.min())
        # The anchor's prior is its own error, which must not count twice.
        return (np.abs(gaussian(cubes)) ** 2 - chi2) / 2

    found = explore(log_likelihood, Orbits.dims + 2, rng)
    evidence = found.evidence + np.log(2 * np.pi * error**2)
    if start is not None and least > 4 * len(seen):
        # Over several periods the fit has many minima. A better one is taken to be as wide.
        again = explore(log_likelihood, Orbits.dims + 2, rng, start)
        evidence += max(again.highest - found.highest, 0)
        found = max(found, again, key=lambda one: one.highest)
    elements = orbits.elements(
        places[anchor] + error * gaussian(found.samples), found.samples[:, 2:]
    )
    return float(least), float(evidence), np.percentile(elements, [5, 95], axis=1).T
