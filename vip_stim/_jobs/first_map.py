"""The map in which a whitened search first meets a faint companion, and what lies under it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._base.geometry import places
from .._base.types import Array
from .._maps.whitened.stack import Source, Stack
from .._maps.whitened.whitening import Whitening
from .circles import Circle
from .detect import DetectionResult
from .experiment import Companion, Experiment, aperture_radius, values_on
from .pipeline import Pipeline, look

METHOD = "whitened"
_FRAMES, _CHANNELS = 16, 4  # enough to show where the speckles are strong


class FirstMap(NamedTuple):
    """The search takes out the cube's own `sources`, and lowers the map where they leave rings."""

    sources: list[Source]
    damping: Array | float


class Surroundings(NamedTuple):
    """Of each position on a circle."""

    noise: Array  # (position, pixel): the map in its aperture; -inf without data
    shape: Array  # what a companion of unit height adds to those pixels
    speckles: Array  # the logarithm of the residuals' deviation along its track


def first_values(
    experiment: Experiment, companions: Sequence[Companion], first: FirstMap
) -> list[float]:
    pipeline = experiment.injected(companions)
    stack = Stack.of(pipeline.reduce(), pipeline.choices[METHOD].ncomps)
    image = Whitening(stack, first.sources).maps()[0] * first.damping
    return values_on(image, companions, pipeline.setting)


class Background:
    """That map without any injection."""

    def __init__(self, pipeline: Pipeline, science: DetectionResult) -> None:
        found = look(pipeline.reduce(), pipeline.choices[METHOD]).search
        assert found is not None
        self._whitening, self._fwhm = found.whitening, pipeline.setting.fwhm
        image, stack = found.whitening.maps()[0], found.whitening.stack
        # A peak that the search removed but does not list is noise, which a companion adds to.
        lit = places(image.shape)[found.direct > science.threshold]
        sources = [s for s in found.sources if (np.abs(lit - s.place) < self._fwhm).any()]
        damping = np.divide(found.rest, image, out=np.ones(image.shape), where=np.abs(image) > 0)
        self._damping = damping if sources else np.ones(image.shape)
        self.first_map = FirstMap(sources, damping if sources else 1.0)
        if len(sources) < len(found.sources):
            self._whitening = Whitening(stack, sources)
            image = self._whitening.maps()[0]
        self._image = np.where(science.region, image * self._damping, np.nan)
        self._star = complex(image.shape[1] // 2, image.shape[0] // 2)
        self._weights, self._known = _weights(stack, sources)

    def on(self, circle: Circle) -> Surroundings | None:
        """None if a companion there leaves no mark."""
        reach = aperture_radius(self._fwhm)
        centres = circle.radius * np.exp(1j * np.deg2rad(circle.thetas))[:, None]
        pixels = np.round(centres) + places((2 * int(reach + 1.5) + 1,) * 2).ravel()
        noise = self._read(self._image, pixels, np.nan)
        noise[np.abs(pixels - centres) > reach] = np.nan

        # One response, from a position with all its data, is turned to the others.
        whitening, model = self._whitening, centres[np.isfinite(noise).sum(axis=1).argmax(), 0]
        series = whitening.respond([model])[:, 0] * whitening.spectrum[:, None, None]
        near = places((2 * (half := int(3 * reach) + 3) + 1,) * 2) + np.round(model)
        response = np.nan_to_num(self._read(whitening.maps(series)[0], near, 0))
        turned = pixels * model / centres - np.round(model) + complex(half, half)
        shape = ndimage.map_coordinates(response, [turned.imag, turned.real], mode="nearest")
        if not (height := shape[np.isfinite(noise)].max(initial=0)) > 0:
            return None

        tracks = centres * np.exp(-1j * np.deg2rad(whitening.stack.angles))
        known = [
            self._read(frame, track, 0) for frame, track in zip(self._known, tracks.T, strict=True)
        ]
        weights = np.sum(self._read(self._weights, tracks, 0) * np.transpose(known), axis=1)
        weights *= self._read(self._damping, centres[:, 0], 1) ** 2
        speckles = -np.log(np.maximum(weights / (np.median(weights) or 1), 0.01)) / 2
        return Surroundings(
            np.nan_to_num(noise, nan=-np.inf), np.maximum(shape / height, 0.01), speckles
        )

    def _read(self, image: Array, where: Array, beyond: float) -> Array:
        """The pixels nearest to some places."""
        pixels = np.round(where + self._star)
        return ndimage.map_coordinates(image, [pixels.imag, pixels.real], float, 0, cval=beyond)


def _weights(stack: Stack, sources: Sequence[Source]) -> tuple[Array, Array]:
    """The inverse variance of the residuals at a PSF's scale, and where each frame has data."""
    (channels, count, *shape), fwhm = stack.frames.shape, stack.setting.fwhm
    weights, known = np.zeros(shape), np.zeros((count, *shape), bool)
    spectrum = np.ones(channels) if stack.setting.spectrum is None else stack.setting.spectrum
    lit = np.flatnonzero(spectrum > 0)
    for channel in lit[:: -(-len(lit) // _CHANNELS)]:
        frames = stack.without(sources, channel)
        known |= np.isfinite(frames)
        frames = frames[:: -(-count // _FRAMES)]
        fine, coarse = (
            ndimage.gaussian_filter(np.nan_to_num(frames), (0, fwhm / n, fwhm / n)) for n in (5, 2)
        )
        power, share = (
            ndimage.gaussian_filter(np.mean(part, axis=0, dtype=float), fwhm / 2)
            for part in (np.square(fine - coarse) * np.isfinite(frames), np.isfinite(frames))
        )
        inverse = np.divide(share, power, out=np.zeros(shape), where=power > 0)
        weights += spectrum[channel] ** 2 * inverse
    return weights, known
