"""The data d, and h: what a point source adds to them (equations 1 and 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.geometry import value_at
from .._base.types import Array
from .._kernels.stamps import add_stamps

Box = tuple[slice, slice]
WHOLE: Box = slice(None), slice(None)


class Source(NamedTuple):
    place: complex  # x + iy from the star, after derotation
    flux: Array  # in each channel, in the units of the stack
    psf: Array | None = None  # its own templates, if they differ from the stack's
    shape: Array = np.zeros(0)  # the coefficients of the terms that make them differ
    flicker: Any = 1.0  # its relative brightness in each science frame
    free: Array | None = None  # the part of `psf` that is a free image


@dataclass(frozen=True)
class Stack:
    """The science frames and then any references, less their mean.

    A long sequence's exposures are averaged into fewer frames: `bins` says into which.
    """

    frames: Array  # (channel, frame, y, x); 0 in the gaps
    missing: Array | None  # like `frames`: true in the gaps
    lone: Array | None  # true in gaps so small that they count as data once they are filled
    exposure_angles: Array  # degrees
    bins: Array
    psf: Array  # (channel, y, x), with unit flux in a one-FWHM aperture
    widths: Array  # each channel's FWHM
    scales: Array | None = None  # each channel's wavelength over the shortest
    spectrum: Array | None = None  # the source's expected flux in each channel
    subtraction: Array | None = None  # (channel, frame, frame): what a PCA did to each pixel
    light: Any = 1.0  # the sky's transparency, by channel and exposure
    smear: Any = 0.0  # degrees turned during each exposure
    transmission: Array | None = None  # (y, x): the coronagraph's
    is_gaussian: bool = False  # no template was given

    @property
    def fwhm(self) -> float:
        return float(self.widths.mean())

    @cached_property
    def angles(self) -> Array:
        """One for each science frame."""
        return self.per_frame(self.exposure_angles)

    @property
    def n_references(self) -> int:
        return self.frames.shape[1] - len(self.angles)

    def per_frame(self, values: Array) -> Array:
        return np.bincount(self.bins, values) / np.bincount(self.bins)

    def path(self, place: complex, turn: Any = 0.0) -> Array:
        """Where a point of the sky is on the detector in each science frame."""
        return place * np.exp(-1j * np.deg2rad(self.angles + turn))

    def box(self, place: complex, margin: int) -> Box:
        """The part of the frames that a source crosses."""
        path, (ny, nx) = self.path(place), self.frames.shape[2:]
        rows, columns = (
            slice(*np.clip([along.min() - margin, along.max() + margin + 2], 0, n).astype(int))
            for along, n in ((path.imag + ny // 2, ny), (path.real + nx // 2, nx))
        )
        return rows, columns

    def track(self, source: Source, channel: int, box: Box) -> Array:
        """h of equation 2, as (frame, y, x) in `box`: a source of unit flux. References get 0."""
        (rows, columns), (_, count, ny, nx) = box, self.frames.shape
        frames = np.zeros((count, rows.stop - rows.start, columns.stop - columns.start), np.float32)
        corner = complex(nx // 2 - columns.start, ny // 2 - rows.start)
        corner -= complex(frames.shape[2] // 2, frames.shape[1] // 2)
        self.add(frames[: len(self.angles)], source, channel, 1, corner)
        return frames

    def add(self, frames: Array, source: Source, channel: int, flux: float, star: complex) -> None:
        """Add flux·h to the science frames, in place. `star` is counted from their middle pixel."""
        light = np.broadcast_to(self.light, (len(self.psf), len(self.bins)))[channel]
        light = flux * self.per_frame(light) * source.flicker * self.dimming(source.place)
        # Two images, one standard deviation to each side, stand for the turn within a frame.
        offsets = self.exposure_angles - self.angles[self.bins]
        blur = np.sqrt(self.per_frame(offsets**2 + self.smear**2 / 12))
        sides = (-1, 1) if np.deg2rad(blur.max()) * abs(source.place) > 1e-3 else (0,)
        psf = (self.psf if source.psf is None else source.psf)[channel]
        for side in sides:
            add_stamps(frames, psf, light / len(sides), self.path(source.place, side * blur) + star)

    def dimming(self, place: complex) -> Any:
        """The coronagraph's transmission along a track, over its mean there."""
        if self.transmission is None:
            return 1.0
        shares = value_at(self.transmission, self.path(place))
        return shares / shares.mean() if shares.any() else 1.0

    def subtracted(self, frames: Array, channel: int, box: Box = WHOLE) -> Array:
        """M of equation 3: do to some frames what was done to the data. M is symmetric."""
        known = None if self.missing is None else ~self.missing[channel][:, *box]
        frames = centred(frames, known)
        if self.subtraction is not None:
            frames = centred(np.tensordot(self.subtraction[channel], frames, 1), known)
        return frames

    def without(self, sources: Sequence[Source]) -> Array:
        """The frames less some sources: d − Σ f·h."""
        frames = self.frames.copy()
        for source in sources:
            side = (self.psf if source.psf is None else source.psf).shape[-1]
            box = self.box(source.place, side // 2 + 2)
            for channel, flux in enumerate(source.flux):
                model = self.subtracted(self.track(source, channel, box), channel, box)
                frames[channel][:, *box] -= np.float32(flux) * model
        return frames


def centred(frames: Array, known: Array | None) -> Array:
    """Subtract each pixel's mean over its known samples, and put 0 in the gaps, in place."""
    if known is None:
        frames -= frames.mean(axis=0)
    else:
        frames[~known] = 0
        frames -= frames.sum(axis=0) / np.maximum(known.sum(axis=0), 1).astype(frames.dtype)
        frames *= known
    return frames
