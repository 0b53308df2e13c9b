"""Least squares for a few sources together: one Gauss–Newton step (equations 8 and 9).

A source's *columns* are h and its derivatives by position and shape, each whitened by the very
operator that whitens the data. Its *parameters* are each channel's flux, x, y and any shape terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.geometry import places, value_at
from .._base.types import Array
from .covariance import Covariance
from .shapes import extent, terms
from .stack import Source

LOCATABLE = 2.5  # σ; below this a free position would only climb the noise
_REACH = 3.0  # FWHM from its track, within which a source's response is computed
_NUDGE, _LONGEST_STEP = 0.005, 0.3  # FWHM
_FLICKER = 0.1  # the prior on a source's change of brightness from frame to frame


class Fit(NamedTuple):
    """One source after a step. Variances are for a C that is exact."""

    source: Source
    b: float  # what the source alone adds to b, and
    a: float  # a at its place, both for the assumed spectrum
    distinct: float  # its flux's error if it were alone, over that among its neighbours
    step: float  # how far it moved, in standard errors
    scatter: Array  # its parameters' covariance from noise alone
    posterior: Array  # the same, with what the data cannot tell of its shape


class _Columns(NamedTuple):
    values: Array  # (column, channel, frame, pixel)
    rings: range

    def on(self, covariance: Covariance, ring: int) -> Array:
        start, pixels = covariance.rings[self.rings[0]].start, covariance.rings[ring]
        return self.values[..., pixels.start - start : pixels.stop - start]


def information(covariance: Covariance, source: Source) -> float:
    """a = hᵀ C⁻¹ h for one source, with its fluxes."""
    normal, _ = _normal_equations(covariance, [_columns(covariance, [source])])
    return float(source.flux @ normal @ source.flux)


def refined(
    covariance: Covariance, sources: Sequence[Source], spectrum: Array, freedom: Sequence[float]
) -> list[Fit]:
    """A step from the sources that `covariance` was learnt without. A new one has a flux of 0.

    `freedom` multiplies the width of each source's prior on its shape.
    """
    stack, channels, nudge = covariance.stack, len(spectrum), _NUDGE * covariance.fwhm
    bases = [terms(stack, len(s.shape)) if len(s.shape) else np.zeros(0) for s in sources]
    columns = []
    for source, basis in zip(sources, bases, strict=True):
        moved = [source._replace(place=source.place + nudge * way) for way in (0, 1, 1j)]
        one = _columns(covariance, moved + [source._replace(psf=term) for term in basis[1:]])
        one.values[1:3] = (one.values[1:3] - one.values[0]) / nudge
        columns.append(one)
    normal, score = _normal_equations(covariance, columns)

    # The fluxes come first, since the other parameters' columns are proportional to them.
    starts = np.cumsum([0] + [channels * len(one.values) for one in columns])[:-1]
    first = (starts[:, None] + np.arange(channels)).ravel()
    fluxes = _inverse(normal[np.ix_(first, first)]) @ score[first]
    fluxes = np.array([s.flux for s in sources]) + fluxes.reshape(-1, channels)
    alone = [spectrum @ normal[i : i + channels, i : i + channels] for i in starts]
    blocks, priors, pulls = [], [], []
    for source, flux, row, loose in zip(sources, fluxes, alone, freedom, strict=True):
        is_seen = row @ flux > LOCATABLE * np.sqrt(row @ spectrum)
        shared = [is_seen * flux[:, None]] * (2 + len(source.shape))
        blocks.append(linalg.block_diag(np.eye(channels), *shared))
        priors += [0] * (channels + 2) + [loose**-2] * len(source.shape)
        pulls += [0] * (channels + 2) + list(source.shape / loose**2)
    jacobian = linalg.block_diag(*blocks)
    curvature = jacobian.T @ normal @ jacobian
    posterior = _inverse(curvature + np.diag(priors))
    change, scatter = posterior @ (jacobian.T @ score - pulls), posterior @ curvature @ posterior

    fits, start = [], 0
    for source, block, flux, row, basis in zip(sources, blocks, fluxes, alone, bases, strict=True):
        own = slice(start, start := start + block.shape[1])
        step, move = change[own], complex(*change[own][channels : channels + 2])
        share = _LONGEST_STEP / max(abs(move) / stack.fwhm, _LONGEST_STEP)
        flux = flux + share * (source.flux + step[:channels] - flux)
        shape = source.shape + share * step[channels + 2 :]
        psf = basis[0] + np.tensordot(shape, basis[1:], 1) if len(shape) else None
        psf = psf if source.free is None else psf + source.free
        after = source._replace(place=source.place + share * move, flux=flux, psf=psf, shape=shape)
        by_itself = _inverse((curvature + np.diag(priors))[own, own])
        errors = (row @ one[:channels, :channels] @ row for one in (by_itself, posterior[own, own]))
        distinct = np.sqrt(next(errors) / (next(errors) or 1))
        size = np.sqrt(max(step @ curvature[own, own] @ step, 0))
        fits.append(
            Fit(
                after,
                row @ flux,
                row @ spectrum,
                distinct,
                size,
                scatter[own, own],
                posterior[own, own],
            )
        )
    return fits


def flickering(covariance: Covariance, source: Source) -> Source:
    """The source with a brightness of its own in each frame, if noise cannot explain the change."""
    stack, count = covariance.stack, len(covariance.stack.angles)
    one = _columns(covariance, [source._replace(flicker=1.0)], subtracted=False)
    normal, score = np.zeros((count, count)), np.zeros(count)
    for j in one.rings:
        g = one.on(covariance, j)[0, :, :count] * source.flux[:, None, None].astype(np.float32)
        mixed = np.tensordot(covariance.K[j], g, 1)
        normal += covariance.Q[j, :count, :count] * (g @ mixed.swapaxes(1, 2)).sum(axis=0)
        u = covariance.weighted(covariance.z[..., covariance.rings[j]], j)
        score += np.einsum("ctp,ctp->t", g, u[:, :count])
    score -= (source.flicker - np.ones(count)) / _FLICKER**2
    change = np.linalg.solve(normal + np.eye(count) / _FLICKER**2, score)
    change -= np.average(change, weights=np.bincount(stack.bins))
    # The gain in χ² has about `count` degrees of freedom.
    if np.ndim(source.flicker) == 0 and change @ normal @ change < 2 * count + 25:
        return source
    return source._replace(flicker=source.flicker + change)


def free_image(covariance: Covariance, residuals: Array, source: Source) -> tuple[Array, float]:
    """What to add to a source's template, and the size of that step in standard errors.

    The direction is the mean of the residuals about the source, in which a neighbour is smeared.
    """
    assert source.psf is not None
    stack, grid = covariance.stack, places(source.psf.shape)
    taper = np.clip(len(grid) // 2 - np.abs(grid), 0, stack.fwhm) / stack.fwhm
    image = np.zeros(source.psf.shape)
    for out, frames, weights, flux in zip(image, residuals, covariance.W, source.flux, strict=True):
        total = np.zeros(grid.shape)
        for frame, at in zip(frames, stack.path(source.place), strict=False):
            weight = value_at(weights, at + grid) ** 2
            out += weight * value_at(frame, at + grid)
            total += weight
        out *= taper * (flux > 0) / (total * abs(flux) + 1e-30)
    normal, score = _normal_equations(
        covariance, [_columns(covariance, [source._replace(psf=image)])]
    )
    b, a = source.flux @ score, source.flux @ normal @ source.flux or np.inf
    return image * b / a, abs(b) / np.sqrt(a)


def _columns(covariance: Covariance, images: Sequence[Source], subtracted: bool = True) -> _Columns:
    """L M h for some unit sources at about one place."""
    stack, first = covariance.stack, images[0]
    reach = max(extent(len(first.shape)), _REACH)
    rings = covariance.rings_near(abs(first.place), reach)
    side = max((stack.psf if one.psf is None else one.psf).shape[-1] for one in images)
    box = stack.box(first.place, side // 2 + 2)
    size = covariance.rings[rings[-1]].stop - covariance.rings[rings[0]].start
    values = np.empty((len(images), *stack.frames.shape[:2], size), np.float32)
    for image, column in zip(images, values, strict=True):
        for channel, out in enumerate(column):
            track = stack.track(image, channel, box)
            if subtracted:
                track = stack.subtracted(track, channel, box)
            elif stack.missing is not None:
                track[stack.missing[channel][:, *box]] = 0
            out[...] = covariance.whitened(track, channel, box, rings)
    return _Columns(values, rings)


def _normal_equations(covariance: Covariance, columns: Sequence[_Columns]) -> tuple[Array, Array]:
    """Hᵀ C⁻¹ H and Hᵀ C⁻¹ d, with a row for each source, column and channel."""
    channels = len(covariance.z)
    ends = np.cumsum([channels * len(one.values) for one in columns])
    rows = np.split(np.arange(ends[-1]), ends[:-1])
    normal, score = np.zeros((ends[-1],) * 2), np.zeros(ends[-1])
    for j, pixels in enumerate(covariance.rings):
        if not (here := [i for i, one in enumerate(columns) if j in one.rings]):
            continue
        g = np.concatenate([columns[i].on(covariance, j) for i in here])
        which, flat = np.concatenate([rows[i] for i in here]), g.reshape(len(g) * channels, -1)
        products = flat @ (covariance.Q[j] @ g).reshape(flat.shape).T
        normal[np.ix_(which, which)] += products * np.tile(covariance.K[j], (len(g), len(g)))
        u = covariance.weighted(covariance.z[..., pixels], j)
        score[which] += np.einsum("kctp,ctp->kc", g, u).ravel()
    return normal, score


def _inverse(matrix: Array) -> Array:
    """A parameter that the data do not touch, such as a dead channel's flux, gets 0."""
    sizes = np.sqrt(np.maximum(matrix.diagonal(), 0))
    scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scale = np.outer(scale, scale)
    return np.linalg.pinv(matrix * scale, 1e-6, hermitian=True) * scale
