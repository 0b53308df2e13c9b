"""Least squares for a source at every position at once (equations 4, 6 and 7).

    b(p) = h(p)ᵀ C⁻¹ d,   a(p) = h(p)ᵀ C⁻¹ h(p),   flux = b / a,   detection = b / σ_b

If C were exact, σ_b would be √a. It is learnt, so σ_b is measured. The images here are of the
polar grid's `sky`, which reaches to the frames' corners.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._base.geometry import field, field_radius, radial_mean, separations, value_at
from .._base.types import Array
from .covariance import Covariance
from .fit import information
from .polar import polar_grid
from .stack import Source

_POOLED = 0.8  # FWHM: σ of the Gaussian that pools the rings' correlations between frames
_NORMALISED = 5.0  # FWHM: the full width of the rings over which a map is brought to unit variance
_TREND = 2.0  # FWHM: the full width of the rings over which σ_b² gives the trend of a
_SEEN = 0.05  # the least share of the frames that must hold a position
_PROBE_RATIO = 1.5  # between the separations at which a is computed


class Maps:
    """`direct` and `second` have unit variance where there is only noise, and NaN without data.

    `second` is made with opposite angles if the field turns, and else with one of the references
    in the place of the science frames.
    """

    def __init__(self, covariance: Covariance) -> None:
        self.covariance, stack = covariance, covariance.stack
        self._grid = grid = polar_grid(stack.frames.shape[2:], float(stack.widths.min()))
        count, half_field = len(stack.angles), field_radius(grid.shape) / 2
        self.turns = bool(
            not stack.n_references or np.deg2rad(np.ptp(stack.angles)) * half_field > stack.fwhm
        )
        phases = grid.phases(stack.angles)
        rings = grid.harmonics(self._correlated(np.arange(count + (not self.turns))))

        science = [ring[:, :count] for ring in rings]
        b, variance = grid.added(science, phases), self._variance(science, phases)
        shares, weights = self._coverage(phases)
        self.coverage, self._weights = shares[0], weights[0]
        if self.turns:
            other, others_variance = grid.added(science, phases.conj()), variance
        else:
            held_out, middle = [ring[:, count:] for ring in rings], phases[:, [count // 2]]
            other, others_variance = grid.added(held_out, middle), self._variance(held_out, middle)
            shares[1], weights[1] = shares[0], weights[0]
        sigmas = np.sqrt(np.where(shares > _SEEN, weights * [variance, others_variance], np.nan))
        sigmas[~(sigmas > 0)] = np.nan
        pair = np.array([b, other]) / sigmas
        levels = [self._level(pair)] * 2 if self.turns else [self._level(one[None]) for one in pair]
        self.direct, self.second = pair / levels
        self.sigma, self._expected = sigmas[0] * levels[0], variance
        self.second_coverage = shares[1]

    @cached_property
    def error(self) -> Array:
        """The flux's standard error, σ_b / (a·(1 − ℓ)), so that flux = `direct` × `error`.

        a is computed exactly at a few separations. Between them it follows the trend of σ_b².
        """
        stack, radius = self.covariance.stack, separations(self._grid.sky)
        inner, outer = stack.fwhm / 2, max(field_radius(self._grid.shape) - stack.fwhm, stack.fwhm)
        radii = np.geomspace(inner, outer, int(np.log(outer / inner) / np.log(_PROBE_RATIO)) + 2)
        # With few frames σ_b² is noisy from one ring to the next, and a is not.
        has_data = (self._expected > 0) & (self.coverage > 0.5)
        logs = np.log(np.where(has_data, self._expected, 1))
        shape = np.exp(radial_mean(logs, has_data, _TREND * stack.fwhm)) * self._weights

        def ratio_at(place: complex) -> Any:
            probe = Source(place, self.covariance.spectrum)
            return information(self.covariance, probe) / value_at(shape, place)

        known: dict[float, Any] = {}
        powers = []  # beside a gap, a falls more slowly than the weights: by a power of coverage
        for r in radii:
            circle = r * np.exp(2j * np.pi * np.arange(16) / 16)
            covered = value_at(self.coverage, circle)
            best, edge = covered.round(1).argmax(), np.where(covered > 0.5, covered, 2).argmin()
            if covered[best] > 0.5:
                known[r] = ratio_at(circle[best])
                if covered[best] > 0.95 and covered[edge] < 0.8:
                    powers.append(np.log(ratio_at(circle[edge]) / known[r]) / np.log(covered[edge]))
        ratio = np.interp(radius, *np.transpose(list(known.items()) or [(0, np.nan)]))
        ratio = ratio * self.coverage.clip(0.5, 1) ** np.clip(np.median(powers or 0), -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.sigma / (ratio * shape * self.covariance.throughput(radius))

    def _correlated(self, frames: Array) -> Array:
        """C⁻¹d in some frames, correlated with the PSF and summed over channels, as splines."""
        stack, (ny, nx) = self.covariance.stack, self._grid.shape
        half = stack.psf.shape[-1] // 2
        size = [fft.next_fast_len(max(n, half + 1) + half, True) for n in (ny, nx)]
        by_row, by_column = fft.fftfreq(size[0])[:, None], fft.rfftfreq(size[1])
        spline = (2 + np.cos(2 * np.pi * by_row)) * (2 + np.cos(2 * np.pi * by_column)) / 9
        centre = np.exp(-2j * np.pi * half * (by_row + by_column))
        light = np.broadcast_to(stack.light, (len(stack.psf), len(stack.bins)))
        total = np.zeros((len(frames), *spline.shape), np.complex64)
        for c, images in enumerate(self.covariance.solved(frames)):
            images[: len(stack.angles)] *= stack.per_frame(light[c])[:, None, None]
            kernel = (
                self.covariance.spectrum[c] * fft.rfft2(stack.psf[c], size).conj() * centre / spline
            )
            for start in range(0, len(frames), 8):  # a few at a time stay in the cache
                part = slice(start, start + 8)
                total[part] += fft.rfft2(images[part], size) * kernel.astype(np.complex64)
        return fft.irfft2(total, size, overwrite_x=True)[:, :ny, :nx]

    def _variance(self, rings: list[Array], phases: Array) -> Array:
        """The variance of b at each separation, Σₖ Pₖ·eₖ* Γ eₖ (equation 6).

        P is a ring's power at harmonic k, Γ its frames' correlation and eₖ their phases. That uses
        every frame's samples, where the map itself has only a few independent ones.
        """
        grid, fwhm = self._grid, self.covariance.stack.fwhm
        powers = [np.sum(ring.real**2 + ring.imag**2, axis=1) for ring in rings]
        parts = [np.concatenate([ring.real, ring.imag]) for ring in rings]
        shapes = np.array([x.T @ x / (p.sum() or 1) for x, p in zip(parts, powers, strict=True)])
        pool = np.exp(-(((grid.radii[:, None] - grid.radii) / (_POOLED * fwhm)) ** 2) / 2)
        pool *= grid.counts * np.array([power.any() for power in powers])
        pool = np.where(pool > 1e-4, pool, 0) / np.maximum(pool.sum(axis=1), 1e-9)[:, None]
        waves = np.array([phases.real, phases.imag])
        profile = []
        for power, shape in zip(powers, np.tensordot(np.float32(pool), shapes, 1), strict=True):
            e = waves[:, : len(power)]
            terms = power * np.einsum("kmt,kmt->m", e @ shape, e)
            profile.append(max(2 * terms.sum() - terms[0], 0))  # harmonics ±k, and 0
        return np.interp(separations(grid.sky), grid.radii, np.sqrt(profile)) ** 2

    def _coverage(self, phases: Array) -> tuple[Array, Array]:
        """For both signs of the angles: the share of the frames that hold each position, and its
        weight over the mean at its separation."""
        grid, stack = self._grid, self.covariance.stack
        count, channels = len(stack.angles), np.flatnonzero(self.covariance.spectrum)
        held = np.zeros((2, 1 if stack.missing is None else count, *grid.shape), np.float32)
        for c in channels.tolist():
            known = 1 if stack.missing is None else ~stack.missing[c, :count]
            weights = self.covariance.weights(c)
            held[0] += known * (weights > 0) / np.float32(len(channels))
            held[1] += known * (weights / (weights.mean() or 1))
        held[1] /= radial_mean(held[1].mean(axis=0), held[0, 0] >= 0, grid.step) + 1e-30
        # A source is not a point: it feels the weights over about the square of the PSF.
        ndimage.gaussian_filter(held, (0, 0, *[0.25 * stack.fwhm] * 2), truncate=3, output=held)
        phases = phases.mean(axis=1, keepdims=True) if stack.missing is None else phases / count

        def along_tracks(frames: Array) -> Array:
            rings = grid.harmonics(frames)
            return np.array([grid.added(rings, turn) for turn in (phases, phases.conj())])

        shares, weights = map(along_tracks, held)
        usual = radial_mean(weights[0], field(grid.sky), grid.step)
        return shares, np.maximum(weights, 0) / np.where(usual > 0, usual, np.inf)

    def _level(self, images: Array) -> Array:
        """γ of equation 6: the maps' RMS near each separation."""
        # Capped at 3σ, so that a source hardly raises its own noise; that loses 0.5% of the rest.
        known, width = np.isfinite(images).sum(axis=0), _NORMALISED * self.covariance.stack.fwhm
        variance = np.ones(known.shape)
        for _ in range(2):
            squares = np.nansum(np.minimum(images**2, 9 * variance), axis=0) / 0.995
            variance = radial_mean(squares / np.maximum(known, 1), known > 0, width)
        return np.sqrt(np.where(variance > 0, variance, np.nan))
