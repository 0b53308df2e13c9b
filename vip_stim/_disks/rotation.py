"""A disk from the field's rotation alone. The noise is learnt again after each step."""

import numpy as np
from scipy import ndimage

from .._base.geometry import SIGMA_PER_FWHM, Array, field_radius, from_profile, value_at
from .._detection.frame import derotated_residuals
from .._detection.search import Search
from .._model.fit import refined
from .._model.likelihood import Likelihood
from .._model.noise import Noise
from .._model.sky import Source
from .._model.stack import Stack
from .._significance.tail import GaussianTail
from .curvature import RingCurvature
from .deconvolution import Canvas, descended, measured_noise
from .fitting import SELECTION_BIAS, STEPS, ImageFit, threshold_of

_KAPPA = 1.7  # chosen on the benchmark's tuning disks
_PLAIN_ROUNDS = 3
_COVERED = 0.8  # the least share of the frames that must hold a pixel of the image
# What is lost or gained because a disk is its own reference, as shares of its circle's mean and of
# its own light. They cover the misses of the benchmark's disks.
_UNSEEN, _SUBTRACTED = 0.4, 0.12
_CIRCLE = np.exp(2j * np.pi * np.arange(360) / 360)


class RotationFit(ImageFit):
    """`stack` is the data less the image."""

    curvature: RingCurvature

    def __init__(self, search: Search, sources: list[Source], strength: float) -> None:
        super().__init__(search, Canvas(search.sky), sources, strength * _KAPPA)
        self.curvature = RingCurvature(self.canvas, self.sky)
        self.learn()
        self._first, self._noise_maps = self.significance(), self.canvas.matched(self._twin)
        self._noise_maps /= self.prior.sigma
        # Q would learn a bright, wide disk whole, so the first steps weigh all frames alike.
        for _ in range(_PLAIN_ROUNDS):
            self.learn(is_adapted=False)
            self.step(self.prior.rings(self.canvas, self.b))
        self.learn()

    def learn(self, is_adapted: bool = True) -> None:
        canvas, sky = self.canvas, self.sky
        noise = Noise(self.stack, sky).fit(self.stack.residuals(sky, self.sources), False)
        self._likelihood = likelihood = Likelihood(noise if is_adapted else noise.unadapted())
        self.curvature.weigh(likelihood.noise)
        a, self.b = self.curvature.information(), canvas.from_sky(likelihood.b)
        self._twin = canvas.from_sky(likelihood.second * likelihood.sigma)  # b of noise alone
        radius, coverage = np.abs(canvas.places), canvas.from_sky(likelihood.second_coverage)
        seen = coverage > 0.8 * coverage[radius < field_radius(sky.shape)].max()
        sigma = measured_noise(canvas, a, self._twin, seen & (radius > sky.fwhm))
        # Where frames end, the curvature is far from the truth, and an edge would grow into a disk.
        covered = value_at(likelihood.coverage, canvas.places)
        self.prior = self._prior(a, sigma, canvas.inside & (covered > _COVERED * covered.max()))

    def step(self, known: Array | float = 0.0) -> float:
        """`known` is as in `Prior.penalties`."""
        canvas, curvature, prior = self.canvas, self.curvature, self.prior
        penalties, noise = (
            prior.penalties(canvas, curvature, self.fluxes, known),
            self._likelihood.noise,
        )
        best = descended(canvas, curvature, prior, penalties, self.fluxes, self.b, STEPS)
        move = best - self.fluxes
        whole, own = canvas.drawn(move), canvas.drawn(move * ~prior.is_free)
        light = self.sky.forward(canvas.to_sky(own), self.spectrum)
        # The curvature is approximate, so the exact one says how far to go.
        z = noise.whiten(light)
        exact, rough = np.vdot(z, noise.weighted(z)), np.vdot(own, curvature(own))
        squares = np.vdot(whole, curvature(whole)) * (exact / rough if rough > 0 else 1)
        gain = np.vdot(whole, self.b) - np.vdot(penalties, move)
        share = np.float32(np.clip(gain / squares, 0, 1) if squares > 0 else 0)
        light *= share
        self.stack = self.stack.less(light)
        return self._moved(share * move, share**2 * squares)

    def image(self) -> tuple[Array, Array]:
        """Without any light that is the same all around a circle, which the data cannot hold."""
        fluxes, sharp = super().image()
        smooth = ndimage.gaussian_filter(fluxes, SIGMA_PER_FWHM * self.sky.fwhm)
        radii = np.arange(len(fluxes) // 2)
        least = value_at(smooth, radii[:, None] * _CIRCLE).min(axis=1).clip(0)
        pedestal = from_profile(fluxes.shape, radii, least)
        return fluxes - pedestal, sharp - pedestal

    def heights(self) -> Array:
        return np.maximum(self._first, self.significance() - SELECTION_BIAS)

    def threshold(self, region: Array, fap: float) -> float:
        maps, count = self._noise_maps, self.stack.frames.shape[1]
        tails = [GaussianTail.of(one, region, count, maps[:, region]) for one in maps[1:]]
        return threshold_of(tails, fap)

    def less_image(self) -> Stack:
        return self.stack

    def left(self) -> Array:
        total = derotated_residuals(self.stack, self.sky, self.sources)
        return total / (self._likelihood.coverage * self.passed).clip(1e-3)

    def scatter(self) -> Array:
        coverage = value_at(self._likelihood.coverage, self.canvas.places)
        return super().scatter() / np.sqrt(coverage.clip(0.05, 1))

    def unknown(self, image: Array) -> Array:
        radii = np.arange(len(image) // 2)
        means = value_at(image, radii[:, None] * _CIRCLE).mean(axis=1)
        # Nearer the star, a circle that is as bright as one farther out may have gone whole.
        means = np.maximum.accumulate(means[::-1])[::-1]
        return np.hypot(_UNSEEN * from_profile(image.shape, radii, means), _SUBTRACTED * image)

    def _add(self, move: Array) -> None:
        light = self.sky.forward(self.canvas.to_sky(self.canvas.drawn(move)), self.spectrum)
        self.stack = self.stack.less(light)
        super()._add(move)

    def _refit_sources(self) -> None:
        self.sources = [fit.source for fit in refined(self._likelihood.noise, self.sources)]
        self.learn()
