"""The level that each position on a circle needs, from trials at some of them.

The map without a companion says how far each position is from the threshold: its *need*. The level
is nearly in proportion to that, and to the speckles that the position crosses. What is left varies
along the circle, and is taken for a Gaussian process.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array
from .circles import Circle, Limit
from .first_map import Surroundings

# Deviations of a level's logarithm. The trials choose one of each of the first two.
_SMOOTH, _ROUGH = (0.04, 0.1, 0.25), (0.02, 0.04, 0.08, 0.16, 0.32)
_POWERS, _POWER_ERRORS = np.array([1, 0.8]), np.array([0.15, 0.25])
_OWN = 0.015  # of one position, from where the pixels fall
_CROSSTALK = 0.01  # of one trial, from the other companions in its cube
_SMOOTH_LENGTH = 0.6  # radians
_ROUGH_LENGTH = 0.5  # FWHM
_LONGEST_STEP = np.log(8)
_DRAWS = 1000


class Trial(NamedTuple):
    position: int
    level: float  # its logarithm
    shortfall: float  # log of the position's need over what the companion gave


class RingModel:
    """`mean` is the logarithm of the level at which each position is expected to be found."""

    def __init__(self, circle: Circle, seen: Surroundings, threshold: float, fwhm: float) -> None:
        self.circle, self._noise, self._shape = circle, seen.noise, seen.shape
        self.trials: list[Trial] = []
        self.need = np.log(np.clip(((threshold - seen.noise) / seen.shape).min(axis=1), 0.05, 50))
        turns = np.exp(1j * np.deg2rad(circle.thetas))
        chords = np.abs(turns[:, None] - turns)
        lengths = _SMOOTH_LENGTH, _ROUGH_LENGTH * fwhm / circle.radius
        self._kernels = np.array([np.exp(-((chords / length) ** 2) / 2) for length in lengths])
        # A free scale, powers of the need and of the speckles, and each position's own part.
        terms = np.array([self.need, seen.speckles])
        terms -= terms.mean(axis=1, keepdims=True)
        self._prior = np.log(circle.guess) + _POWERS @ terms
        self._fixed = 9 + (terms.T * _POWER_ERRORS**2) @ terms + _OWN**2 * np.eye(len(turns))
        self.mean, self._covariance = self._prior, self._fixed

    def add(self, position: int, level: float, value: float) -> None:
        """Note the map's value on a companion."""
        given = np.min((value - self._noise[position]) / self._shape[position])
        shortfall = self.need[position] - np.log(given) if given > 0 else np.inf
        shortfall = np.clip(shortfall, -_LONGEST_STEP, _LONGEST_STEP)
        self.trials.append(Trial(position, np.log(level), float(shortfall)))

    @property
    def stiffness(self) -> float:
        """The power of the map's rise that the level goes with: 1 if linear, inf if saturated."""
        run, rise = 0.12, 0.1  # a weak prior
        near = sorted(trial for trial in self.trials if abs(trial.shortfall) < 0.35)
        for one, other in itertools.pairwise(near):
            if one.position == other.position:
                run, rise = run + other.level - one.level, rise + one.shortfall - other.shortfall
        return max(run / rise, 1) if rise > 0 else np.inf

    def update(self) -> None:
        """Carry each trial to the threshold along the response, and fit the circle to them."""
        positions, levels, shortfalls = map(np.array, zip(*self.trials, strict=True))
        steps = np.clip(min(self.stiffness, 3) * shortfalls, -_LONGEST_STEP, _LONGEST_STEP)
        found = levels + steps - self._prior[positions]
        errors = np.diag(_CROSSTALK**2 + (0.2 * steps) ** 2 + (0.5 * steps**2) ** 2)
        sizes, tried = np.array([*itertools.product(_SMOOTH, _ROUGH)]), np.ix_(positions, positions)
        choices = (
            np.tensordot(sizes**2, self._kernels[:, positions][..., positions], 1)
            + self._fixed[tried]
            + errors
        )
        weights = np.linalg.solve(choices, found[None, :, None])[..., 0]
        misfits = weights @ found + np.linalg.slogdet(choices)[1]
        # Of the choices that fit about as well as the best, the roughest claims the least.
        fitting = np.flatnonzero(misfits < misfits.min() + 1)
        best = fitting[np.argmax(sizes[fitting, 1] - 1e-3 * misfits[fitting])]
        prior = np.tensordot(sizes[best] ** 2, self._kernels, 1) + self._fixed
        links = prior[positions]
        self.mean = self._prior + weights[best] @ links
        self._covariance = prior - links.T @ np.linalg.solve(choices[best], links)

    def in_doubt(self, fraction: float, count: int) -> list[int]:
        """The positions whose trials would say most about the limit."""
        covariance, limit, chosen = self._covariance.copy(), self._quantile(fraction), []
        for _ in range(count):
            spread = np.sqrt(np.maximum(np.diag(covariance), 1e-8))
            chosen.append(int(np.argmax(np.log(spread) - ((self.mean - limit) / spread) ** 2 / 2)))
            links = covariance[chosen[-1]].copy()
            covariance -= np.outer(links, links) / (links[chosen[-1]] + _CROSSTALK**2)
        return chosen

    def doubt(self, fraction: float) -> float:
        """The variance of the number found at the limit, over that of as many random trials."""
        found = special.ndtr((self._quantile(fraction) - self.mean) / self._spread)
        return float(np.mean(found * (1 - found)) / (fraction * (1 - fraction)))

    def witnesses(self, fraction: float) -> list[int]:
        """The positions, led by those that are well known and about as hard as the limit."""
        faults = 9 * self._spread + np.abs(self.mean - self._quantile(fraction))
        return np.argsort(faults, kind="stable").tolist()

    def limit(self, fraction: float, ratio: float, error: float, rng: np.random.Generator) -> Limit:
        """With every level moved by `ratio`, a logarithm that is known to within `error`.

        The interval is that of the order statistics, over all levels that the trials allow.
        """
        size, level = len(self.mean), self._quantile(fraction)
        root = np.linalg.cholesky(self._covariance + 1e-8 * np.eye(size))
        draws = self.mean + rng.standard_normal((_DRAWS, size)) @ root.T
        draws += ratio + error * rng.standard_normal((_DRAWS, 1))
        ordered = np.pad(np.exp(np.sort(draws)), [(0, 0), (1, 1)], constant_values=(0, np.inf))
        # How many positions lie below the true limit is binomial.
        rows, chances = np.arange(_DRAWS), special.bdtr(np.arange(size + 1), size, fraction)
        below = np.searchsorted(chances, (rows + 0.5) / _DRAWS)
        low = np.quantile(ordered[rows, below], 0.025, method="lower")
        high = np.quantile(ordered[rows, below + 1], 0.975, method="higher")
        found = float(np.exp(level + ratio))
        return Limit(found, min(low, found), max(high, found), fraction, len(self.trials))

    @property
    def _spread(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._covariance), 1e-8))

    def _quantile(self, fraction: float) -> float:
        """The log level at which this fraction of the positions is expected to be found."""
        spread = self._spread
        low, high = np.min(self.mean - 5 * spread), np.max(self.mean + 5 * spread)
        for _ in range(2):
            levels = np.linspace(low, high, 33)
            found = special.ndtr((levels[:, None] - self.mean) / spread).mean(axis=1)
            above = np.clip(np.searchsorted(found, fraction), 1, 32)
            low, high = levels[above - 1 : above + 1]
        return float(np.interp(fraction, found, levels))
