"""A, which takes points or an image on the sky to the frames (equations 1 and 2)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._base.geometry import Array, Shape, value_at
from .._kernels.stamps import Stamps, Windows, add_stamps
from .polar import PolarGrid, polar_grid
from .psf import PSF, REACH


class Source(NamedTuple):
    place: complex  # x + iy from the star, after derotation
    flux: Array  # in each channel
    shape: Array = np.zeros(0)  # the coefficients of the PSF's terms, if they are fitted
    reach: float = REACH  # FWHM, out to which its light is followed
    deviation: Array | None = (
        None  # what `PSF.deviation` makes its empirical PSF from, if it has one
    )
    flicker: Any = 1.0  # its relative brightness in each frame that it is in
    smear: float = 0.0  # degrees turned during each exposure, beside what the sky's `smear` says
    first_value: float = 0.0  # in the map that it was found in
    in_references: bool = False  # it is a reference star's, and stays where it is on the detector
    is_dark: bool = False  # it turns with the sky, but is a lack of light: `flux` is what it lacks

    @property
    def is_companion(self) -> bool:
        return not (self.in_references or self.is_dark)


@dataclass(frozen=True)
class Sky:
    """The frames are the science frames, and then any references, in which the sky has no light.

    A long sequence's exposures are averaged into fewer frames: `bins` says into which.
    """

    psf: PSF
    shape: Shape  # of a frame
    exposure_angles: Array  # degrees
    bins: Array
    n_references: int = 0
    light: Any = 1.0  # the sky's transparency, by channel and exposure
    smear: Any = 0.0  # degrees turned during each exposure
    transmission: Array | None = None  # the coronagraph's: (channel, y, x), or (1, y, x)
    scales: Array | None = None  # each channel's wavelength over the shortest

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm

    @cached_property
    def angles(self) -> Array:
        """One for each science frame."""
        return self._per_frame(self.exposure_angles)

    @cached_property
    def grid(self) -> PolarGrid:
        return polar_grid(self.shape, float(self.psf.widths.min()))

    def unbinned(self) -> "Sky":
        """For the exposures as the user holds them."""
        return replace(self, bins=np.arange(len(self.bins)), n_references=0)

    def point(self, source: Source, channel: int) -> Array:
        """f·h of equation 2, as one channel's (frame, y, x) values."""
        frames = np.zeros((len(self.angles) + self.n_references, *self.shape), np.float32)
        self.add(frames, source, channel)
        return frames

    def add(
        self,
        frames: Array,
        source: Source,
        channel: int,
        image: Array | None = None,
        star: complex | Array = 0j,
    ) -> None:
        """Add a source to frames in place, with its `image` if that is at hand. The star may be
        off their central pixel."""
        image = self.image_of(source)[channel] if image is None else image
        flux, paths = source.flux[channel] * self._lit(source, channel), self._paths(source)
        own, fineness = frames[self.frames_of(source)], self.psf.oversampling
        add_stamps(own, image, flux / len(paths), paths + star, fineness)

    def stamps(self, source: Source, channel: int, windows: Windows) -> Stamps:
        """h for unit flux, as a linear function of the source's image."""
        paths, fineness = self._paths(source), self.psf.oversampling
        side = 2 * int(source.reach * self.psf.widths[channel]) * fineness + 1
        light = self._lit(source, channel) / len(paths)
        return Stamps(side, light, paths, self.shape, fineness, windows)

    def windows(self, source: Source, channel: int) -> Windows:
        """Where its light falls."""
        half = int(source.reach * self.psf.widths[channel])
        return Windows.around(self._paths(source), half, self.shape)

    def frames_of(self, source: Source) -> slice:
        return slice(len(self.angles), None) if source.in_references else slice(len(self.angles))

    def image_of(self, source: Source) -> Array:
        """The PSF as this source has it (equation 11)."""
        image = self.psf.image(source.reach)
        if len(source.shape):
            image = image + np.tensordot(
                source.shape, self.psf.terms(source.reach)[: len(source.shape)], 1
            )
        if source.deviation is not None:
            image = image + self.psf.deviation(source.deviation, source.reach)
        return image

    def as_seen(self, source: Source) -> tuple[complex, Array]:
        """A source's place, and its image about that with the flux that it has for a `flux` of 1.

        An empirical PSF may lean to one side, as when the star is off the central pixel.
        """
        if source.deviation is None:
            return source.place, self.image_of(source)
        image, offset = self.psf.centred(self.image_of(source), source.reach)
        return source.place + offset * complex(np.mean(source.place / self.path(source))), image

    def path(self, source: Source, turn: float | Array = 0.0) -> Array:
        """Where a source is on the detector in each frame that holds it."""
        angles = self.angles + turn
        if source.in_references:
            angles = np.full(self.n_references, self.angles.mean())
        return source.place * np.exp(-1j * np.deg2rad(angles))

    def forward(self, image: Array, spectrum: Array) -> Array:
        """A x: the (channel, frame, y, x) light of a flux in each pixel of the grid's `sky`."""
        turned, count = self.grid.spread(image, self.phases), len(self.angles)
        frames = np.zeros((len(spectrum), count + self.n_references, *self.shape), np.float32)
        for channel, out in enumerate(frames):
            passed = turned * self._passed(channel)
            kernel = spectrum[channel].astype(np.float32) * self._kernels[channel].conj()
            light = fft.irfft2(fft.rfft2(passed, self._padded) * kernel, self._padded)
            out[:count] = light[:, : self.shape[0], : self.shape[1]]
            out[:count] *= self._light[channel, :, None, None]
        return frames

    def adjoint(self, frames: Array, spectrum: Array) -> Array:
        """Aᵀ: from (channel, frame, y, x) values to an image of the grid's `sky`."""
        return self.grid.added(
            lambda part: self.correlated(frames[:, part], spectrum, part), self.phases[None]
        )[0]

    def correlated(self, frames: Iterable[Array], spectrum: Array, part: Array | slice) -> Array:
        """Aᵀ before derotation: each frame's match to a point, as cubic spline coefficients.

        Each channel gives the same `part` of the frames.
        """
        # Channels are added in Fourier space, unless each has a transmission of its own.
        are_apart = self.transmission is not None and len(self.transmission) > 1
        light = np.pad(self._light, [(0, 0), (0, self.n_references)], constant_values=1)[:, part]
        total: Any = 0

        def image(waves: Array, channel: int) -> Array:
            rows = fft.ifft(waves, axis=1, overwrite_x=True)[:, : self.shape[0]]
            return fft.irfft(rows, self._padded[1])[..., : self.shape[1]] * self._passed(channel)

        for channel, images in enumerate(frames):
            scale = light[channel, :, None, None] * np.float32(spectrum[channel])
            # One axis at a time, so that the padding's rows are not transformed.
            spectra = fft.fft(fft.rfft(images * scale, self._padded[1]), self._padded[0], axis=1)
            spectra *= self._kernels[channel]
            spectra = image(spectra, channel) if are_apart else spectra
            total = np.add(spectra, total, out=spectra) if channel else spectra
        return total if are_apart else image(total, 0)

    @cached_property
    def phases(self) -> Array:
        """What derotates each (harmonic, frame) of a ring, and smears it."""
        smear = np.sinc(self.grid.orders[:, None] * self._turns / 360).astype(np.float32)
        return self.grid.phases(self.angles) * smear

    def _lit(self, source: Source, channel: int) -> Array:
        """A source's light in each frame that holds it."""
        if source.in_references:
            return source.flicker * np.ones(self.n_references)
        light = self._light[channel] * source.flicker * (-1 if source.is_dark else 1)
        if self.transmission is None:
            return light
        return light * value_at(self._passed(channel), self.path(source), "nearest")

    def _paths(self, source: Source) -> Array:
        """The turn within a frame is a row of images ¼ FWHM apart, with the same variance."""
        turns = np.hypot(self._turns, source.smear)
        length = np.deg2rad(turns.max()) * abs(source.place) / self.fwhm
        if source.in_references or length < 1e-3:
            return self.path(source)[None]
        nodes = np.linspace(-1, 1, 2 + int(4 * length))
        return self.path(source, np.outer(nodes / (np.sqrt(12) * nodes.std()), turns))

    def _passed(self, channel: int) -> Any:
        return (
            1 if self.transmission is None else self.transmission[channel % len(self.transmission)]
        )

    def _per_frame(self, values: Array) -> Array:
        return np.bincount(self.bins, values) / np.bincount(self.bins)

    @cached_property
    def _light(self) -> Array:
        light = np.broadcast_to(self.light, (len(self.psf.widths), len(self.bins)))
        return np.array([self._per_frame(one) for one in light], np.float32)

    @cached_property
    def _turns(self) -> Array:
        """Degrees: the even turn that blurs as much as each frame's exposures and their smear."""
        offsets = self.exposure_angles - self.angles[self.bins]
        return np.sqrt(self._per_frame(12 * offsets**2 + self.smear**2))

    @cached_property
    def _padded(self) -> list[int]:
        half = self.psf.pixels.shape[-1] // 2
        return [fft.next_fast_len(max(n, half + 1) + half, True) for n in self.shape]

    @cached_property
    def _kernels(self) -> Array:
        """Each channel's PSF in Fourier space, conjugated, over a cubic spline's transform."""
        half = self.psf.pixels.shape[-1] // 2
        by_row, by_column = fft.fftfreq(self._padded[0])[:, None], fft.rfftfreq(self._padded[1])
        spline = (2 + np.cos(2 * np.pi * by_row)) * (2 + np.cos(2 * np.pi * by_column)) / 9
        centre = np.exp(-2j * np.pi * half * (by_row + by_column)) / spline
        return np.array(
            [fft.rfft2(psf, self._padded).conj() * centre for psf in self.psf.pixels], np.complex64
        )
