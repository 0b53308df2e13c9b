"""How a companion and a distant star move, and how well each fits some positions.

A place is ΔRA + iΔDec from the star, in arcseconds East and North. A track is a place for each
epoch, along the last axis. Both kinds of motion make tracks from points of a unit cube, in which
their prior is uniform, so one sampler serves both. The equations are those of docs/epochs.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from .._base.geometry import Array
from .._kernels.kepler import MOST_ECCENTRIC, in_plane

YEAR = 365.25  # days
_GM_SUN = 39.476926  # au³/yr², from the IAU's nominal value
MASS_RANGE = 0.2  # of the star's mass, either way: about twice the error of an isochrone's
OWN_MOTION = 0.005  # arcsec/yr on each axis, 1σ: a star 1.5 kpc away that moves at 35 km/s
_FAST_SHARE, _FAST = 0.02, 3.0  # some are nearer, or of the halo, and move so many times faster
# Enough that the least χ² is found to about 1, and the evidence to a factor of about 2.
_DRAWS, _WALKERS, _MOVES, _MOST_STAGES = 4096, 256, 6, 30


class Star(NamedTuple):
    """The target, in barycentric ICRS axes."""

    position: Array  # au
    velocity: Array  # au/yr
    mjd: float | None  # of the position, if the user said
    distance: float  # pc

    @classmethod
    def of(cls, star: Any) -> "Star":
        from astropy.coordinates import SkyCoord

        if not isinstance(star, SkyCoord):
            raise TypeError(f"star must be an astropy SkyCoord, not a {type(star).__name__}")
        if star.size != 1:
            raise ValueError(f"star must be one star, but this SkyCoord holds {star.size}")
        if star.data.norm().unit.physical_type != "length":
            raise ValueError(
                "star has no distance, which sets its parallax and the size of orbits; give "
                "SkyCoord(..., distance=19.6 * u.pc), or distance=Distance(parallax=...)"
            )
        motion = star.data.differentials.get("s")
        if motion is None or len(motion.components) < 2:
            raise ValueError(
                "star has no proper motion, which tells a companion from a background star; give "
                "SkyCoord(..., pm_ra_cosdec=..., pm_dec=...)"
            )
        position = star.icrs.cartesian.xyz.to_value("au").ravel()
        distance = float(star.icrs.distance.to_value("pc").item())
        if not (distance >= 1 and np.isfinite(position).all()):
            raise ValueError(
                f"star needs a finite position and a distance of at least 1 pc, not {distance:g} pc"
            )
        velocity = star.icrs.velocity.d_xyz.to_value("au/yr").ravel()
        if not np.isfinite(velocity).all():
            raise ValueError("star's proper motion and radial velocity must be finite")
        mjd = None if star.obstime is None else float(np.ravel(star.obstime.mjd)[0])
        return cls(position, velocity, mjd, distance)

    def drift(self, mjd: Array) -> Array:
        """The track of a star at rest at infinity, from 0 at the first date (equation E2)."""
        from astropy.coordinates import get_body_barycentric
        from astropy.time import Time

        # Read as TDB, a date needs no table of leap seconds. The minute's error moves nothing.
        dates = Time(mjd, format="mjd", scale="tdb")
        earth = get_body_barycentric("earth", dates, ephemeris="builtin").xyz.to_value("au").T
        years = (mjd - (mjd[0] if self.mjd is None else self.mjd)) / YEAR
        sight = self.position + years[:, None] * self.velocity - earth
        sight /= np.linalg.norm(sight, axis=1, keepdims=True)
        ra = np.arctan2(sight[:, 1], sight[:, 0])
        east = np.column_stack([-np.sin(ra), np.cos(ra), 0 * ra])
        return 3600 * np.rad2deg(1.0) * ((east + 1j * np.cross(sight, east)) @ sight[0])


@dataclass(frozen=True)
class Orbits:
    """Bound orbits: at any tilt, uniform in log a, in eccentricity and in time (equation E1).

    The cube's axes are, at the anchor's epoch: the sine of the companion's elevation above the
    plane of the sky; the eccentricity; the mean anomaly; the direction of motion about the line
    to the star; and the star's mass. An orbit's mirror image in the sky's plane looks the same.
    """

    dims: ClassVar[int] = 5
    years: Array
    mass: float  # solar masses
    distance: float  # pc

    def tracks(self, anchor: int, place: complex | Array, cube: Array) -> Array:
        """Those that pass through `place` at epoch number `anchor`."""
        place = np.asarray(place, np.result_type(cube, np.complex64))[..., None]
        cube = cube[..., None]
        sine, cosine, e, mean, heading, start, a = self._shape(place, np.moveaxis(cube, -2, 0))
        gm = _GM_SUN * self.mass * (1 + MASS_RANGE * (2 * cube[..., 4, :] - 1))
        elapsed = (self.years - self.years[anchor]).astype(cube.dtype)
        # In the orbit's plane, with the anchor at 1.
        turned = in_plane(mean + np.sqrt(gm / a**3) * elapsed, e) * (1 / start)
        sideways = (1j * np.cos(heading) - sine * np.sin(heading)) / cosine
        return place * (turned.real + turned.imag * sideways)

    def elements(self, place: complex | Array, cube: Array) -> Array:
        """Semi-major axis in au, eccentricity, and inclination in degrees, as in orbitize!."""
        _, cosine, e, _, heading, _, a = self._shape(place, cube.T)
        return np.array([a, e, np.rad2deg(np.arccos(-cosine * np.cos(heading)))])

    def _shape(self, place: complex | Array, axes: Array) -> tuple[Array, ...]:
        sine, e = 0.9999 * axes[0], MOST_ECCENTRIC * axes[1]
        cosine, mean, heading = np.sqrt(1 - sine**2), 2 * np.pi * axes[2], 2 * np.pi * axes[3]
        start = in_plane(mean, e)
        a = np.maximum(np.abs(place), 1e-6) * self.distance / cosine / np.abs(start)
        return sine, cosine, e, mean, heading, start, a


@dataclass(frozen=True)
class Background:
    """Distant stars (equation E2). The cube's axes are their own motion East and North."""

    dims: ClassVar[int] = 2
    years: Array
    drift: Array

    def tracks(self, anchor: int, place: complex | Array, cube: Array) -> Array:
        own = OWN_MOTION * gaussian(cube)[..., None] * (self.years - self.years[anchor])
        return np.asarray(place)[..., None] + self.drift - self.drift[anchor] + own

    def fit(self, seen: Array, places: Array, covariances: Array) -> tuple[float, float]:
        """The least χ² of equation E3, by linear least squares; and the evidence: the log of
        exp(−χ²/2), integrated over the track's place in arcsec² and its own motion's prior."""
        whiten, fits = whiteners(covariances), []
        data = np.append(whitened(places - self.drift[seen], whiten), [0, 0])
        for share, speed in ((1 - _FAST_SHARE, OWN_MOTION), (_FAST_SHARE, _FAST * OWN_MOTION)):
            lever = speed * (self.years[seen] - self.years[seen].mean())
            design = np.concatenate([whiten, whiten * lever[:, None, None]], axis=2).reshape(-1, 4)
            design = np.vstack([design, np.eye(4)[2:]])
            chi2 = np.sum((data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2)
            volume = np.log(2 * np.pi * share) - np.linalg.slogdet(design.T @ design)[1] / 2
            fits.append((volume - chi2 / 2, chi2))
        return float(fits[0][1]), float(logsumexp([evidence for evidence, _ in fits]))


Motion = Orbits | Background


def gaussian(cube: Array) -> Array:
    """A complex number with unit variance on each axis, from the cube's first two axes."""
    normal = ndtri(cube[..., :2].clip(1e-6, 1 - 1e-6))
    return normal[..., 0] + 1j * normal[..., 1]


def whiteners(covariances: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariances))


def whitened(misses: Array, whiten: Array) -> Array:
    """(..., epoch) offsets as (..., epoch, 2) numbers of standard errors."""
    return whiten[..., 0] * misses.real[..., None] + whiten[..., 1] * misses.imag[..., None]


class Posterior(NamedTuple):
    samples: Array  # (walker, axis)
    best: Array
    highest: float  # the log likelihood of `best`
    evidence: float  # the log of the likelihood's mean over the prior


def explore(
    log_likelihood: Callable[[Array], Array],
    dims: int,
    rng: np.random.Generator,
    start: Array | None = None,
) -> Posterior:
    """Sample a likelihood over the unit cube, by tempered sequential Monte Carlo.

    Its power rises from 0 to 1 in stages. Each resamples the walkers, and moves them by Metropolis
    steps along the difference of two others. The cube's faces are joined, so no step leaves it.
    With `start` in the place of the prior's draws, the evidence means nothing.
    """
    cube = rng.random((_DRAWS, dims)) if start is None else start
    logs, power, evidence = log_likelihood(cube), 0.0, 0.0
    best, highest = cube[logs.argmax()].copy(), logs.max()
    for stage in range(_MOST_STAGES):
        # The longest step that leaves half as many independent samples as there are walkers.
        steps = (1 - power) * 0.6 ** np.arange(40)
        weights = np.exp(steps[:, None] * (logs - logs.max()))
        is_safe = weights.sum(axis=1) ** 2 >= _WALKERS / 2 * np.sum(weights**2, axis=1)
        chosen = 0 if stage == _MOST_STAGES - 1 else int(is_safe.argmax())
        evidence += logsumexp(steps[chosen] * logs) - np.log(len(logs))
        kept = rng.choice(len(cube), _WALKERS, p=weights[chosen] / weights[chosen].sum())
        cube, logs, power = cube[kept], logs[kept], power + steps[chosen]
        for _ in range(_MOVES if chosen else 2 * _MOVES):
            one, other = rng.integers(_WALKERS, size=(2, _WALKERS))
            reach = 0.03 ** rng.random((_WALKERS, 1))
            trial = (cube + reach * (cube[one] - cube[other])) % 1
            found = log_likelihood(trial)
            if found.max() > highest:
                best, highest = trial[found.argmax()], found.max()
            taken = power * (found - logs) > -rng.exponential(size=_WALKERS)
            cube[taken], logs[taken] = trial[taken], found[taken]
        if not chosen:
            break
    return Posterior(cube, best, float(highest), float(evidence))
