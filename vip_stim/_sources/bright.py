"""A source so bright that the template's errors matter, fitted on the frames themselves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._base.geometry import centred, places, ring_medians, separations
from .._base.types import Array
from .._maps.whitened.stack import Box, Source, Stack
from .fitting import solve

_DOMINANT = 15.0  # deviations of the processed frame
_EXTENT = 7  # FWHM
_RINGS_PER_FWHM = 3
_STEPS = 4


def dominant(frame: Array, searched: Array, fwhm: float) -> complex | None:
    """The top of a source so bright that it sets the whitening, and is flattened by it."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(frame), fwhm / 4)
    bright = searched & (smooth > _DOMINANT * ring_medians(np.abs(smooth), searched) / 0.6745)
    return places(frame.shape)[bright][smooth[bright].argmax()] if bright.any() else None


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
    radius, box = separations((2 * half + 1,) * 2), stack.box(source.place, half)
    for channel, psf in enumerate(psfs):
        template = np.zeros(radius.shape)
        template[centred(radius.shape, psf.shape)] = psf
        templates.append(template)
        if source.flux[channel] > 0:
            left = _Left(stack, sources, index, channel, box)
            template += (left.rings if is_round else left.image)(radius) / source.flux[channel]
    return source._replace(psf=np.array(templates))


def without_flicker(stack: Stack, sources: Sequence[Source], index: int) -> Stack:
    """The stack with one source's changes of flux from frame to frame taken out."""
    source, frames = sources[index], stack.frames.copy()
    for channel, psf in enumerate(stack.setting.psf if source.psf is None else source.psf):
        box, mixing = stack.box(source.place, len(psf) // 2), stack.mixing[channel]
        left = _Left(stack, sources, index, channel, box)
        track = stack.track(source.place, channel, box, psf)
        weighted = (track * left.weights).reshape(len(track), -1)
        values = (left.values * left.weights).reshape(len(track), -1)
        normal = (mixing.T @ mixing) * (weighted @ weighted.T)
        normal += 1e-3 * normal.diagonal().mean() * np.eye(len(track))
        changes = solve(normal.astype(float), np.sum(weighted * (mixing.T @ values), axis=1))
        frames[channel][:, *box] -= np.tensordot(mixing * (changes - changes.mean()), track, 1)
    return replace(stack, frames=frames)


class _Left:
    """One channel without the sources, about the track of one, with weights against the noise."""

    def __init__(
        self, stack: Stack, sources: Sequence[Source], index: int, channel: int, box: Box
    ) -> None:
        self._stack, self._where = stack, (sources[index].place, channel, box)
        left = stack.without(sources, channel)
        known, left = np.isfinite(left), np.nan_to_num(left, copy=False)
        variance = ring_medians(np.mean(left**2, axis=0), known.sum(axis=0) > 0)[box]
        self.values = left[:, *box]
        self.weights = known[:, *box] / np.sqrt(np.where(variance > 0, variance, np.inf))

    def rings(self, radius: Array) -> Array:
        fwhm = self._stack.setting.widths[self._where[1]]
        centres = np.arange(_RINGS_PER_FWHM * _EXTENT - 1)[:, None, None]
        rings = np.exp(-((radius * _RINGS_PER_FWHM / fwhm - centres) ** 2))
        design = np.empty((len(rings), self.weights.size), np.float32)
        for row, ring in zip(design, rings, strict=True):
            row[:] = (self._seen(ring) * self.weights).ravel()
        normal, target = design @ design.T, design @ (self.values * self.weights).ravel()
        return np.tensordot(np.linalg.lstsq(normal.astype(float), target, rcond=1e-6)[0], rings, 1)

    def image(self, radius: Array) -> Array:
        """A few steps of steepest descent, which take the plain errors and leave the doubtful."""
        (place, channel, (rows, columns)), stack = self._where, self._stack
        corner = complex(
            columns.start - stack.frames.shape[3] // 2, rows.start - stack.frames.shape[2] // 2
        )
        path = place * np.exp(-1j * np.deg2rad(stack.angles)) - corner

        def gathered(frames: Array) -> Array:
            pixels = (at + places(radius.shape) for at in path)
            pairs = zip(frames, pixels, strict=True)
            return np.sum(
                [ndimage.map_coordinates(f, [p.imag, p.real], order=1) for f, p in pairs], 0
            )

        squares, left, image = self.weights**2, self.values.copy(), np.zeros(radius.shape)
        total = gathered(squares)
        share = (radius < len(radius) // 2) / (total + (0.1 * total.max() or np.inf))
        for _ in range(2 * _STEPS):
            step = share * gathered(np.tensordot(stack.mixing[channel].T, left * squares, 1))
            seen = self._seen(step)
            amount = np.sum(left * seen * squares) / (np.sum(seen**2 * squares) or np.inf)
            image, left = image + amount * step, left - amount * seen
        return image

    def _seen(self, template: Array) -> Array:
        track = self._stack.track(*self._where, template)
        return np.tensordot(self._stack.mixing[self._where[1]], track, 1)
