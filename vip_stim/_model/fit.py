"""Least squares for a few sources together: one Gauss–Newton step (equations 10 and 11).

A source's *columns* are h and its derivatives by position and shape, each whitened by the very
operator that whitens the data. Its *parameters* are each channel's flux, x, y and any shape terms.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.threads import for_each
from .._base.types import Array
from .noise import Noise
from .psf import N_TERMS
from .sky import Source
from .trail import Trail, core_of

LOCATABLE = 2.5  # σ; below this a free position would only climb the noise
_MOST_LEVERAGE = 0.8
_NUDGE, _LONGEST_STEP = 0.005, 0.3  # FWHM
# The shape terms' prior deviation, with a template and without, until the data ask for more.
_TIGHT, _LOOSE = 0.3, 1.5


class Fit(NamedTuple):
    """One source after a step. Variances are for a C that is exact."""

    source: Source
    b: float  # what the source alone adds to b, and
    a: float  # a at its place, both for the assumed spectrum
    throughput: float  # the share of it that the noise would not learn
    distinct: float  # its flux's error if it were alone, over that among its neighbours
    step: float  # how far it moved, in standard errors
    scatter: Array  # its parameters' covariance from noise alone
    posterior: Array  # the same, with what the data cannot tell of its shape

    @property
    def height(self) -> float:
        return self.b * self.distinct / np.sqrt(self.a or np.inf)


class Columns:
    """L h for unit flux: of a source, and if it `moves` of its derivatives by x, y and shape."""

    def __init__(self, noise: Noise, source: Source, moves: bool = False) -> None:
        source = core_of(source)
        terms = noise.sky.psf.terms(source.reach) if moves and len(source.shape) else ()
        trail, own, nudge = Trail(noise, source), noise.sky.image_of(source), _NUDGE * noise.fwhm
        first, *others = trail.forward(np.array([own, *terms]))
        nudged = (source._replace(place=source.place + nudge * way) for way in (1, 1j) * moves)
        slopes = [(trail.forward(own, one) - first) / np.float32(nudge) for one in nudged]
        self.noise, self.pixels, self.rings = noise, trail.pixels, trail.rings
        self.values = np.array([first, *slopes, *others])  # (column, channel, pixel, frame)
        self._z = trail.of(noise.z)
        weighted = trail.weighted(self._z).reshape(len(first), -1, 1)
        # Hᵀ C⁻¹ d, with a row for each column and channel
        self.score = (self.values.reshape(*self.values.shape[:2], 1, -1) @ weighted).ravel()

    def products(self, other: "Columns") -> Array:
        """Hᵀ C⁻¹ H′, which only the pixels that both cross add to."""
        noise, (count, channels) = self.noise, self.values.shape[:2]
        found = np.zeros((count, channels, len(other.values), channels))
        shared, own, theirs = np.intersect1d(self.pixels, other.pixels, True, True)
        for j, part in noise.grid.split(shared):
            g = self.values[:, :, part] if other is self else self.values.take(own[part], axis=2)
            h = g if other is self else other.values.take(theirs[part], axis=2)
            h = (h.reshape(-1, h.shape[-1]) @ noise.Q[j]).reshape(len(h) * channels, -1)
            products = g.reshape(count * channels, -1) @ h.T
            found += products.reshape(found.shape) * noise.K[j][:, None]
        return found.reshape(count * channels, -1)

    def throughput(self, spectrum: Array, a: float) -> float:
        """1 − ℓ of equation 9."""
        if not a > 0:
            return 1
        frames, crosses = self._z.shape[-1], []
        for j, part in self.rings:
            g = np.tensordot(self.noise.K[j] * np.float32(spectrum), self.values[0, :, part], 1)
            crosses.append(g.reshape(-1, frames).T @ self._z[:, part].reshape(-1, frames))
        lost = self.noise.leverage(
            crosses - np.mean(crosses, axis=1, keepdims=True), [j for j, _ in self.rings]
        )
        return 1 - float(np.clip(lost / a, 0, _MOST_LEVERAGE))


def information(noise: Noise, source: Source) -> tuple[float, float]:
    """a = hᵀ C⁻¹ h for one source with its fluxes, and the 1 − ℓ of equation 9."""
    whitened = Columns(noise, source)
    a = float(source.flux @ whitened.products(whitened) @ source.flux)
    return a, whitened.throughput(source.flux, a)


def explained(noise: Noise, source: Source) -> float:
    """The fall in χ² if only a new source's fluxes were fitted, or 0 for a hole."""
    normal, score = _normal_equations([Columns(noise, source)])
    return float(score @ _inverse(normal) @ score) * bool(score @ noise.spectrum > 0)


def refined(noise: Noise, sources: Sequence[Source]) -> list[Fit]:
    """A step from the sources that `noise` was learnt without. A new one has a flux of 0."""
    sky, spectrum, channels = noise.sky, noise.spectrum, len(noise.spectrum)
    whitened = for_each(partial(Columns, noise, moves=True), sources)
    normal, score = _normal_equations(whitened)

    # The fluxes come first, since the other parameters' columns are proportional to them.
    starts = np.cumsum([0] + [channels * len(one.values) for one in whitened])[:-1]
    first = (starts[:, None] + np.arange(channels)).ravel()
    fluxes = _inverse(normal[np.ix_(first, first)]) @ score[first]
    fluxes = np.array([s.flux for s in sources]) + fluxes.reshape(-1, channels)
    alone = [spectrum @ normal[i : i + channels, i : i + channels] for i in starts]
    blocks = []
    for source, flux, row in zip(sources, fluxes, alone, strict=True):
        is_seen = row @ flux > LOCATABLE * np.sqrt(max(row @ spectrum, 0))
        shared = [is_seen * flux[:, None]] * (2 + len(source.shape))
        blocks.append(linalg.block_diag(np.eye(channels), *shared))
    jacobian = linalg.block_diag(*blocks)
    curvature, score = jacobian.T @ normal @ jacobian, jacobian.T @ score
    ends = np.cumsum([block.shape[1] for block in blocks])
    owns = [slice(end - block.shape[1], end) for end, block in zip(ends, blocks, strict=True)]
    shapes = np.concatenate([np.pad(s.shape, (channels + 2, 0)) for s in sources])
    priors = _priors(curvature, score, shapes, owns, channels + 2, sky.psf.has_template)
    posterior = _inverse(curvature + np.diag(priors))
    change, scatter = posterior @ (score - priors * shapes), posterior @ curvature @ posterior

    fits = []
    for source, own, flux, row, one in zip(sources, owns, fluxes, alone, whitened, strict=True):
        step, move = change[own], complex(*change[own][channels : channels + 2])
        share = _LONGEST_STEP / max(abs(move) / sky.fwhm, _LONGEST_STEP)
        flux = flux + share * (source.flux + step[:channels] - flux)
        shape = source.shape + share * step[channels + 2 :]
        after = source._replace(place=source.place + share * move, flux=flux, shape=shape)
        by_itself = _inverse((curvature + np.diag(priors))[own, own])
        single, joint = (
            row @ c[:channels, :channels] @ row for c in (by_itself, posterior[own, own])
        )
        distinct = np.sqrt(max(single, 0) / joint) if joint > 0 else 0
        size = np.sqrt(max(step @ curvature[own, own] @ step, 0))
        b, a = row @ flux, max(row @ spectrum, 0)
        passed = one.throughput(spectrum, a)
        fits.append(
            Fit(after, b, a, passed, distinct, size, scatter[own, own], posterior[own, own])
        )
    return fits


def _priors(
    curvature: Array, score: Array, shapes: Array, owns: list[slice], free: int, has_template: bool
) -> Array:
    """Each parameter's prior precision; the first `free` of each source have none.

    The shape's prior widens as far as the data show it to be too narrow. That is the evidence
    update of MacKay (1992, Neural Comput. 4, 415), with the usual width worth one sample.
    """
    priors, usual = np.zeros(len(score)), (_TIGHT if has_template else _LOOSE) ** 2
    for own in owns:
        prior, terms = priors[own], slice(free, free + N_TERMS)
        prior[free:], prior[terms] = 1, 1 / usual
        for _ in range(6 * (len(prior) > free)):
            covariance = _inverse(curvature[own, own] + np.diag(prior))
            shape = (shapes[own] + covariance @ (score[own] - prior * shapes[own]))[terms]
            measured = N_TERMS - prior[free] * covariance.diagonal()[terms].sum()
            prior[terms] = (1 + np.clip(measured, 0, N_TERMS)) / (usual + shape @ shape)
        prior[terms] = np.minimum(prior[terms], 1 / usual)
    return priors


def _normal_equations(whitened: Sequence[Columns]) -> tuple[Array, Array]:
    """Hᵀ C⁻¹ H and Hᵀ C⁻¹ d, with a row for each source, column and channel."""
    ends = np.cumsum([len(one.score) for one in whitened])
    rows = [slice(end - len(one.score), end) for end, one in zip(ends, whitened, strict=True)]
    normal = np.zeros((ends[-1],) * 2)

    def fill(pair: tuple[int, int]) -> None:
        i, j = pair
        normal[rows[i], rows[j]] = products = whitened[i].products(whitened[j])
        normal[rows[j], rows[i]] = products.T

    for_each(fill, list(combinations_with_replacement(range(len(whitened)), 2)))
    return normal, np.concatenate([one.score for one in whitened], dtype=float)


def _inverse(matrix: Array) -> Array:
    """A parameter that the data do not touch, such as a dead channel's flux, gets 0."""
    sizes = np.sqrt(np.maximum(matrix.diagonal(), 0))
    scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scale = np.outer(scale, scale)
    powers, modes = np.linalg.eigh((matrix + matrix.T) / 2 * scale)
    kept = powers > 1e-6 * powers[-1]  # single precision leaves the others any sign
    return (modes[:, kept] / powers[kept]) @ modes[:, kept].T * scale
