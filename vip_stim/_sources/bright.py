"""A source so bright that the template's errors matter, fitted on the frames themselves."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from .._base.geometry import centred, field_radius, places, ring_medians, separations
from .._base.types import Array
from .._maps.whitened.stack import Box, Source, Stack
from .fitting import solve

_DOMINANT = 15.0  # deviations of the processed frame
_EXTENT = 7  # FWHM
_RINGS_PER_FWHM = 3
_STEPS = 4
_DESIGN_VALUES, _MOST_STRIPS = 4_000_000, 4  # a larger fit is made in strips, to save memory
_SAMPLE = 24  # frames
_SIGNIFICANT = 5.0  # times the power that the same fit finds in noise


def dominant(frame: Array, searched: Array, fwhm: float) -> complex | None:
    """The top of a source so bright that it sets the whitening, and is flattened by it."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(frame), fwhm / 4)
    bright = searched & (smooth > _DOMINANT * ring_medians(np.abs(smooth), searched) / 0.6745)
    return places(frame.shape)[bright][smooth[bright].argmax()] if bright.any() else None


def without_outsider(stack: Stack) -> Stack | None:
    """Remove a bright source that crosses only the frames' corners, but lights the rim."""
    channels, count, ny, nx = stack.frames.shape
    grid, half = places((ny, nx)), int(np.hypot(ny, nx) / 2) + 2
    corners, side = np.abs(grid) > field_radius((ny, nx)) - 2, 2 * half + 1
    sums = np.zeros((2, side * side))
    for t in range(0, count, -(-count // _SAMPLE)):
        on_sky = grid[corners] * np.exp(1j * np.deg2rad(stack.angles[t])) + half * (1 + 1j)
        cells = (np.rint(on_sky.imag) * side + np.rint(on_sky.real)).astype(int)
        values = stack.frames[channels // 2, t][corners]
        for total, weights in zip(sums, (np.nan_to_num(values), np.isfinite(values)), strict=True):
            total += np.bincount(cells, weights, side * side)
    width = stack.setting.fwhm / 4
    total, seen = ndimage.gaussian_filter(sums.reshape(2, side, side), (0, width, width))
    if not (covered := seen > 0.5).any():
        return None
    sky = np.where(covered, total / np.sqrt(np.maximum(seen, 0.5)), 0)
    place = complex(places(sky.shape).flat[sky.argmax()])
    is_bright = sky.max() > _DOMINANT * np.median(np.abs(sky[covered])) / 0.6745
    if not is_bright or abs(place) < field_radius((ny, nx)) - 1:
        return None
    source, explained = plain_fit(stack, place)
    if explained < 0.5 or source.flux.sum() <= 0 or abs(source.place) < field_radius((ny, nx)) - 1:
        return None
    for is_round in (True, False):
        source = with_own_wings(stack, [source], 0, is_round)
    return replace(stack, frames=np.array([stack.without([source], c) for c in range(channels)]))


def plain_fit(stack: Stack, place: complex) -> tuple[Source, float]:
    """Least squares with no whitening, and the share of the power near it that is explained."""
    setting, channels = stack.setting, range(len(stack.frames))
    box, nudges = stack.box(place, int(2 * setting.widths.max())), 0.01 * np.array([0, 1, 1j])
    flux, explained = np.zeros(len(channels)), 0.0
    for _ in range(_STEPS):
        normal, target, total, found = np.zeros((2, 2)), np.zeros(2), 0.0, 0.0
        for c in channels:
            data, psf = stack.frames[c][:, *box], setting.psf[c]
            tracks = np.array([stack.track(place + nudge, c, box, psf) for nudge in nudges])
            reach = ndimage.maximum_filter(tracks[0].max(axis=0), 2 * int(setting.widths[c]) + 1)
            near = np.isfinite(data) & (reach > psf.max() / 4)
            unit, *moved = (np.tensordot(stack.mixing[c], one, 1)[near] for one in tracks)
            values = data[near].astype(float)
            flux[c] = values @ unit / (unit @ unit or np.inf)
            slopes = flux[c] * (np.array(moved) - unit) / nudges[1].real
            normal, target = normal + slopes @ slopes.T, target + slopes @ (values - flux[c] * unit)
            total, found = total + values @ values, found + flux[c] ** 2 * (unit @ unit)
        step = complex(*solve(normal, target))
        place, explained = place + step / max(abs(step), 1), found / (total or np.inf)
    return Source(place, flux), explained


def with_own_wings(stack: Stack, sources: Sequence[Source], index: int, is_round: bool) -> Source:
    """Add to one source's template what its removal left.

    Rings take little from a neighbour. A free image takes more, though the neighbour turns about
    the source while the PSF's own pattern does not.
    """
    source, templates = sources[index], []
    psfs = stack.setting.psf if source.psf is None else source.psf
    half = max(int(_EXTENT * stack.setting.widths.max()), psfs.shape[-1] // 2)
    radius = separations((2 * half + 1,) * 2)
    for channel, psf in enumerate(psfs):
        template = np.zeros(radius.shape)
        template[centred(radius.shape, psf.shape)] = psf
        templates.append(template)
        if source.flux[channel] > 0:
            left = _Left(stack, stack.without(sources, channel), source.place, channel, half)
            template += (left.rings if is_round else left.image)(radius) / source.flux[channel]
    return source._replace(psf=np.array(templates))


def without_flicker(stack: Stack, sources: Sequence[Source], index: int) -> tuple[Stack, Source]:
    """Take one source's changes of flux out of the stack, if they are more than noise."""
    source, frames, flux = sources[index], stack.frames, sources[index].flux.copy()
    for channel, psf in enumerate(stack.setting.psf if source.psf is None else source.psf):
        left = stack.without(sources, channel)
        here, opposite = (
            _Left(stack, left, place, channel, len(psf) // 2)
            for place in (source.place, -source.place)
        )
        (changes, gain), (_, of_noise) = here.flicker(psf), opposite.flicker(psf)
        if gain > _SIGNIFICANT * of_noise:
            frames = frames.copy() if frames is stack.frames else frames
            frames[channel][:, *here.box] -= here.seen(psf, changes - changes.mean())
            flux[channel] += changes.mean()
    return replace(stack, frames=frames), source._replace(flux=flux)


class _Left:
    """One channel's frames about a source's track, with weights against the noise."""

    def __init__(
        self, stack: Stack, frames: Array, place: complex, channel: int, half: int
    ) -> None:
        self._stack, self._place, self._channel = stack, place, channel
        self._mixing, self._fwhm = stack.mixing[channel], stack.setting.widths[channel]
        self.box = box = stack.box(place, half)
        known, frames = np.isfinite(frames), np.nan_to_num(frames)
        variance = ring_medians(np.mean(frames**2, axis=0), known.sum(axis=0) > 0)[box]
        self._values = frames[:, *box]
        self._weights = known[:, *box] / np.where(variance > 0, variance, np.inf)

    def seen(self, template: Array, fluxes: Array | float = 1.0, box: Box | None = None) -> Array:
        track = self._stack.track(self._place, self._channel, box or self.box, template)
        return np.tensordot(self._mixing * fluxes, track, 1)

    def flicker(self, psf: Array) -> tuple[Array, float]:
        """The flux that is left in each frame, and how much of the power that explains."""
        track = self._stack.track(self._place, self._channel, self.box, psf)
        flat, weighted = (one.reshape(len(track), -1) for one in (track, track * self._weights))
        normal = (self._mixing.T @ self._mixing) * (weighted @ flat.T).astype(float)
        normal += 1e-3 * normal.diagonal().mean() * np.eye(len(track))
        target = np.sum(track * self._back(self._values), axis=(1, 2))
        changes = solve(normal, target)
        return changes, float(changes @ target)

    def rings(self, radius: Array) -> Array:
        centres = np.arange(_RINGS_PER_FWHM * _EXTENT - 1)[:, None, None]
        rings = np.exp(-((radius * _RINGS_PER_FWHM / self._fwhm - centres) ** 2))
        (rows, columns), height = self.box, self._values.shape[1]
        normal, target = np.zeros((len(rings),) * 2), np.zeros(len(rings))
        strips = min(-(-len(rings) * self._values.size // _DESIGN_VALUES), height, _MOST_STRIPS)
        for start, stop in pairwise(np.linspace(0, height, strips + 1).astype(int).tolist()):
            box = slice(rows.start + start, rows.start + stop), columns
            roots = self._weights[:, start:stop] ** 0.5
            design = np.empty((len(rings), roots.size), np.float32)
            for row, ring in zip(design, rings, strict=True):
                row[:] = (self.seen(ring, box=box) * roots).ravel()
            normal += design @ design.T
            target += design @ (self._values[:, start:stop] * roots).astype(np.float32).ravel()
            del design, row
        return np.tensordot(np.linalg.lstsq(normal, target, rcond=1e-6)[0], rings, 1)

    def image(self, radius: Array) -> Array:
        """A few steps of steepest descent, on the pixels whose error stands above the noise."""
        (rows, columns), (ny, nx) = self.box, self._stack.frames.shape[2:]
        corner = complex(columns.start - nx // 2, rows.start - ny // 2)
        path = self._place * np.exp(-1j * np.deg2rad(self._stack.angles)) - corner

        def gathered(frames: Array) -> Array:
            pairs = zip(frames, (at + places(radius.shape) for at in path), strict=True)
            stamps = [ndimage.map_coordinates(f, [p.imag, p.real], order=1) for f, p in pairs]
            return np.sum(stamps, axis=0)

        left, image, total = self._values, np.zeros(radius.shape), gathered(self._weights)
        inside = (radius < len(radius) // 2) & (total > 0)
        power = gathered(self._back(left)) ** 2 / np.where(inside, total, np.inf)
        power = ndimage.gaussian_filter(power, self._fwhm / 2)
        inside &= power > _SIGNIFICANT * np.quantile(power[inside], 0.25)
        for _ in range(2 * _STEPS):
            step = inside * gathered(self._back(left)) / (total + 0.1 * total.max())
            seen = self.seen(step)
            amount = np.sum(left * seen * self._weights) / (np.sum(seen**2 * self._weights) or 1)
            image, left = image + amount * step, left - amount * seen
        return image

    def _back(self, frames: Array) -> Array:
        return np.tensordot(self._mixing.T, frames * self._weights, 1)
