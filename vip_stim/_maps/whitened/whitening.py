"""The noise of a stack, learnt once and then applied to it and to any model of a source."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..._base.geometry import centred, radial_mean, separations
from ..._base.progress import advancing
from ..._base.types import Array
from ..trajectories import LEAST_COVERAGE
from .polar import RINGS_PER_FWHM, polar_grid
from .spatial import SpatialFilter
from .stack import Source, Stack

_NEIGHBOURHOOD = 1.2  # FWHM: the deviation of the Gaussian in which a variance is pooled
_BAND = 0.8  # the same across rings, for a covariance
_LEVELLING = 6.0  # FWHM: the full width of the rings over which a map is brought to unit RMS
_CLIP = 3.5  # deviations
_FRAME_SHRINKAGE, _CHANNEL_SHRINKAGE = 0.2, 0.02  # of a covariance towards its diagonal
_EMISSION = 4.0  # times the noise's smooth power along the sky; clean sequences reach 2.5
_EMPHASIS = 0.05
REACH = 3  # FWHM from its track, within which a source's response is computed


class Whitening:
    """A linear filter that is learnt from a stack without some sources.

    A *series* is an array of (..., channel, ring, harmonic): each channel, whitened over time and
    derotated. `series` holds the stack's own, for both signs of the angles.
    """

    def __init__(self, stack: Stack, removed: Sequence[Source] = ()) -> None:
        setting, self.stack = stack.setting, stack
        channels, count = stack.frames.shape[:2]
        self._scales = np.ones(channels) if setting.scales is None else setting.scales
        grid = self.grid = polar_grid(
            stack.frames.shape[2:], float(np.min(setting.widths / self._scales))
        )
        angles = stack.angles
        self._phases = np.exp(-1j * grid.harmonics[:, None] * np.deg2rad(angles)).astype(
            np.complex64
        )

        self._filters = []
        samples = np.empty((channels, len(grid.places), count), np.float32)
        for c in advancing(range(channels), channels, "filtering"):
            arguments = setting.psf[c], setting.widths[c], grid, self._scales[c]
            self._filters.append(SpatialFilter(stack.without(removed, c), angles, *arguments))
            samples[c], self._filters[c].samples = self._filters[c].samples, np.empty(0)
        self._known = np.array(np.broadcast_arrays(*(one.known for one in self._filters)))
        self._frame_weights = np.array([one.frame_weights for one in self._filters])[:, None]
        self._emission = float(np.median([one.sky_excess for one in self._filters]))
        self._level_locally(samples)
        self._learn_covariances(samples)

        # From each channel's rings to the sky's, weighted by what a source is worth there.
        self._amplitudes = self._source_amplitudes()
        spectrum = np.ones(channels) if setting.spectrum is None else setting.spectrum
        self.spectrum = (spectrum / spectrum.max()).astype(np.float32)
        self._worth = self._amplitudes * self.spectrum[:, None]
        self._to_sky = None
        if setting.scales is not None:
            self._to_sky = np.array([grid.across(grid.radii / scale) for scale in self._scales])
        self.series = np.zeros((2, channels, len(grid.rings), len(grid.harmonics)), np.complex64)
        self._noise = self._derotate_all(samples)
        self._excess = self._unevenness()

    @property
    def sees_smooth_emission(self) -> bool:
        return self._emission > _EMISSION

    def maps(self, series: Array | None = None) -> list[Array]:
        """The direct and the opposite map, in units of the noise; NaN without data."""
        combined = self._combined(self.series if series is None else series) / self._noise[:, None]
        return [
            self.grid.image(one) * excess
            for one, excess in zip(combined, self._excess, strict=False)
        ]

    def respond(
        self, places: Sequence[complex], psf: Array | None = None, signs: Sequence[int] = (1,)
    ) -> Array:
        """The series of unit sources that lie close together, as (sign, source, ...)."""
        stack, grid, result = (
            self.stack,
            self.grid,
            np.zeros((len(signs), len(places), *self.series.shape[1:]), np.complex64),
        )
        for c, spatial in enumerate(self._filters):
            width = stack.setting.widths[c]
            near = np.flatnonzero(
                np.abs(grid.radii * self._scales[c] - abs(places[0])) < REACH * width
            )
            if not near.size:
                continue
            rows = slice(grid.rings[near[0]].start, grid.rings[near[-1]].stop)
            box = stack.box(places[0], int((REACH + 0.5) * width))
            template = (stack.setting.psf if psf is None else psf)[c]
            side = min(len(template), 2 * int(REACH * width) + 1)
            template = template[centred(template.shape, (side, side))]
            tracks = np.array([stack.track(place, c, box, template) for place in places])
            samples = spatial.respond(tracks, box, rows) @ stack.mixing[c].T
            samples *= self._weights[c, rows, None] * self._frame_weights[c] * self._known[c, rows]
            indices, factors = self._clipped[c]
            first, last = np.searchsorted(
                indices, np.array([rows.start, rows.stop]) * samples.shape[-1]
            )
            row, frame = np.divmod(indices[first:last], samples.shape[-1])
            samples[:, row - rows.start, frame] *= factors[first:last]
            for j in near.tolist():
                ring = slice(grid.rings[j].start - rows.start, grid.rings[j].stop - rows.start)
                turned = self._over_time(samples[:, ring], j, c)
                result[:, :, c, j, : turned.shape[1]] = self._derotated(turned, signs)
        return result

    def probe(self, radius: float) -> Array:
        """Weights of (value or slope, channel, channel, ring) that read a series at a separation.

        The first channel is the one whose flux is asked for, and the second the series' own.
        """
        radii = radius / self._scales
        across = np.array(
            [self.grid.across(radii, order) / self._scales[:, None] ** order for order in (0, 1)]
        )
        noise = np.interp(radius, self.grid.radii, self._noise)
        return np.einsum(
            "kcj,cj,jcd->kcdj", across, self._amplitudes / noise, self._between_channels
        )

    def _level_locally(self, samples: Array) -> None:
        """Give every neighbourhood unit variance, and weight down the outliers."""
        grid, self._clipped = self.grid, []
        self._weights = np.empty(samples.shape[:2], np.float32)
        for values, known, weights in zip(samples, self._known, self._weights, strict=True):
            if not known.all():
                values *= known
            share = known.mean(axis=1, dtype=np.float32)
            squares = np.einsum("st,st->s", values, values) / values.shape[1]
            starts = [ring.start for ring in grid.rings]
            usual = np.add.reduceat(np.sqrt(squares), starts) / np.maximum(
                np.add.reduceat(np.sqrt(share), starts), 1
            )
            usual = np.repeat(usual**2, grid.counts).astype(np.float32)
            relative = np.divide(squares, usual, out=np.zeros_like(squares), where=usual > 0)
            total, count = grid.smoothed(np.array([relative, share]), _NEIGHBOURHOOD)
            variance = usual * np.maximum(total / np.maximum(count, 0.05), 0.1)
            weights[:] = np.divide(
                1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0
            )
            values *= weights[:, None]
            outliers = np.flatnonzero(np.abs(values) > _CLIP)
            factors = _CLIP / np.abs(values.ravel()[outliers])
            values.ravel()[outliers] *= factors
            self._clipped.append((outliers, factors))

    def _learn_covariances(self, samples: Array) -> None:
        grid, (channels, _, count) = self.grid, samples.shape
        self._between_channels = np.broadcast_to(
            np.eye(channels, dtype=np.float32), (len(grid.rings), channels, channels)
        )
        if self.stack.setting.scales is not None:
            flat = [samples[:, ring].reshape(channels, -1) for ring in grid.rings]
            shares = np.array([self._known[:, ring].mean(axis=(1, 2)) for ring in grid.rings])
            self._between_channels = self._inverses(
                [one @ one.T for one in flat], shares, _CHANNEL_SHRINKAGE
            )

        def gram(j: int) -> Array:
            values = samples[:, grid.rings[j]]
            if channels == 1 or self.stack.setting.scales is None:
                return values.reshape(-1, count).T @ values.reshape(-1, count)
            mixed = np.tensordot(self._between_channels[j], values, 1)
            return mixed.reshape(-1, count).T @ values.reshape(-1, count)

        shares = np.array([self._known[:, ring].mean(axis=(0, 1)) for ring in grid.rings])
        self._between_frames = self._inverses(
            list(map(gram, range(len(grid.rings)))), shares, _FRAME_SHRINKAGE
        )

    def _inverses(self, grams: Sequence[Array], shares: Array, shrinkage: float) -> Array:
        """Each ring's inverse covariance, from the products of the known samples near it."""
        grid, size = self.grid, len(grams[0])
        nodes = np.append(grid.radii[:-1:RINGS_PER_FWHM], grid.radii[-1])
        weights = grid.blur(nodes, _BAND)
        covariance = (
            (weights @ np.reshape(grams, (len(grams), -1))).reshape(-1, size, size).astype(float)
        )
        seen = np.sqrt(np.maximum(weights @ (shares * grid.counts[:, None]), 1))
        covariance /= seen[:, :, None] * seen[:, None]
        variances = np.einsum("ntt->nt", covariance)  # a view
        usual = variances.mean(axis=1)[:, None] + 1e-30
        added = shrinkage / (1 - shrinkage) * np.maximum(variances, 0.25 * usual)
        variances += added
        inverses = np.linalg.inv(covariance / usual[..., None]).astype(np.float32)
        between = np.array(
            [np.interp(grid.radii, nodes, row) for row in np.eye(len(nodes))], np.float32
        )
        return np.tensordot(between.T, inverses, 1)

    def _source_amplitudes(self) -> Array:
        """What the expected source gives in each (channel, ring), against the noise there."""
        grid, spectrum = self.grid, self.stack.setting.spectrum
        starts = [ring.start for ring in grid.rings]
        seen = self._known.any(axis=2) & (self._weights > 0)
        counts = np.add.reduceat(seen, starts, axis=1)
        if spectrum is None or len(spectrum) == 1:
            return (counts > 0).astype(np.float32)
        levels = [
            f.weights.ravel()[grid.nearest(s)[0]] * f.peak
            for f, s in zip(self._filters, self._scales, strict=True)
        ]
        worth = np.add.reduceat(levels * self._weights * seen, starts, axis=1) / np.maximum(
            counts, 1
        )
        return (worth / (worth.max() or 1)).astype(np.float32)

    def _over_time(self, samples: Array, ring: int, channels: int | slice) -> Array:
        """One ring's (..., sample, time) values, whitened, as (..., harmonic, time)."""
        values = samples @ self._between_frames[ring]
        known = self._known[channels, self.grid.rings[ring]]
        values *= self._frame_weights[channels] * known
        # The filter is matched to what the subtraction leaves of a source, not to all of it.
        values = values @ self.stack.mixing[channels]
        values *= known
        return fft.rfft(values, axis=-2, norm="forward")[..., :-1, :]

    def _derotated(self, turned: Array, signs: Sequence[int]) -> Array:
        phases = self._phases[: turned.shape[-2]]
        return np.array(
            [np.einsum("...mt,mt->...m", turned, phases if s > 0 else phases.conj()) for s in signs]
        )

    def _combined(self, series: Array) -> Array:
        mixed = (
            np.einsum("jcd,...djm->...cjm", self._between_channels, series)
            if self._to_sky is not None
            else series
        )
        mixed = mixed * self._worth[..., None]
        return (mixed if self._to_sky is None else self._to_sky @ mixed).sum(axis=-3)

    def _derotate_all(self, samples: Array) -> Array:
        """Fill in `series`, and return the deviation that the map should have on each ring."""
        grid, count = self.grid, samples.shape[2]
        on_sky = [np.zeros((n // 2, count), np.complex64) for n in grid.counts]

        def turn(j: int) -> Array:
            turned = self._over_time(samples[:, grid.rings[j]], j, slice(None))
            self.series[:, :, j, : turned.shape[1]] = self._derotated(turned, (1, -1))
            return turned

        for j, turned in enumerate(map(turn, range(len(on_sky)))):
            if self._to_sky is None:
                on_sky[j] = np.einsum("c,cmt->mt", self._worth[:, j], turned)
                continue
            shares = (self._to_sky[:, :, j] * self._worth[:, j, None]).T @ self._between_channels[j]
            reached = np.flatnonzero(shares.any(axis=1))
            parts = np.tensordot(shares[reached], np.ascontiguousarray(turned).view(np.float32), 1)
            for i, part in zip(reached, parts.view(np.complex64), strict=True):
                on_sky[i][: len(part)] += part[: len(on_sky[i])]
        return self._expected_noise(on_sky)

    def _expected_noise(self, on_sky: list[Array]) -> Array:
        """The frames' covariance, read along each harmonic's phases and weighted by its power.

        That uses every sample of a ring, where the map itself has only a few independent ones.
        """
        grid = self.grid

        def moments(turned: Array) -> tuple[Array, Array]:
            parts = np.concatenate(
                [turned.real[:1] * np.float32(np.sqrt(0.5)), turned.real[1:], turned.imag[1:]]
            )
            squares = np.einsum("mt,mt->m", parts, parts)
            power = squares[: len(turned)].copy()
            power[1:] += squares[len(turned) :]
            return 2 * power, parts.T @ parts / (power.sum() + np.float32(1e-30))

        powers, grams = zip(*map(moments, on_sky), strict=True)
        weights = grid.blur(grid.radii, _BAND) * grid.counts * np.array([p.any() for p in powers])
        weights /= np.maximum(weights.sum(axis=1), 1e-9)[:, None]
        shapes = np.tensordot(weights.astype(np.float32), np.array(grams), 1)
        cos, sin = np.ascontiguousarray(self._phases.real), np.ascontiguousarray(self._phases.imag)

        def variance(j: int) -> float:
            waves = cos[: len(powers[j])], sin[: len(powers[j])]
            return float(powers[j] @ sum(np.einsum("mt,mt->m", w @ shapes[j], w) for w in waves))

        found = np.array(list(map(variance, range(len(powers)))))
        return np.sqrt(np.where(found > 0, found, np.inf)).astype(np.float32)

    def _unevenness(self) -> list[Array]:
        """What levels each map where gaps, or the model of its noise, leave it uneven."""
        grid, factors = self.grid, [np.ones(self.grid.shape)] * 2
        live = self._worth.any(axis=1)
        if self._known.shape[2] > 1 or not live.all():
            shares = np.zeros((2, *self.series.shape[1:]), np.complex64)
            for j, ring in enumerate(grid.rings):
                known = np.broadcast_to(
                    self._known[:, ring], (*self._known[:, ring].shape[:2], len(self._phases[0]))
                )
                turned = fft.rfft(known.astype(np.float32), axis=1, norm="forward")[:, :-1]
                shares[:, :, j, : turned.shape[1]] = (
                    self._derotated(turned, (1, -1)) / turned.shape[2]
                )
            shares = shares[:, live] if self._to_sky is None else (self._to_sky @ shares)[:, live]
            for index, share in enumerate(shares.sum(axis=1) / max(live.sum(), 1)):
                image = grid.image(share)
                usual = grid.image(share * (grid.harmonics == 0))
                enough = (image >= LEAST_COVERAGE) & (usual > 0)
                factors[index] = np.sqrt(
                    np.where(enough, usual, np.nan) / np.where(enough, image, 1)
                )
        self._excess = factors
        # Capped at 3σ, so that a source hardly raises its own level; that loses 0.5% of the noise.
        squares = np.minimum(np.square(self.maps()), 9) / 0.995
        known = np.isfinite(squares).sum(axis=0)
        squares = np.nansum(squares, axis=0) / np.maximum(known, 1)
        variance = radial_mean(squares, known > 0, _LEVELLING * grid.fwhm)
        level = emphasis(separations(grid.shape) / self.stack.setting.fwhm)
        return [
            factor * level / np.sqrt(np.where(variance > 0, variance, np.nan)) for factor in factors
        ]


def emphasis(separation: Array) -> Array:
    """The map's deviation at each separation, in FWHM.

    At 1 everywhere, nearly all false alarms would be spent on the long outer rings. This slope
    gives each ring about the same share, and so favours the place where planets are.
    """
    return (np.maximum(separation, 1) / 5) ** -_EMPHASIS
