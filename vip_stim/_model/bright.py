"""What only a bright source shows: its own image, and its brightness in each frame (equation 11).

Each is a linear least squares under a Gaussian prior. Each takes `z`, the whitened residuals.
"""

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from .._base.geometry import value_at
from .._base.types import Array
from .fit import Fit
from .noise import Noise
from .psf import BAND
from .sky import Source
from .trail import Trail, core_of, take_from

_FLICKER = 0.1  # the prior on a source's change of brightness from frame to frame
_STEPS = 12  # of conjugate gradients; each new fit of the noise takes so many more


def own_image(noise: Noise, z: Array, source: Source, fit: Fit) -> tuple[Source, float, float]:
    """The source with a better image, the fall in χ², and what noise alone would give of that.

    If it had one, the step is taken out of `z`, in place. If not, this is only a trial.
    """
    psf, is_trial = noise.sky.psf, source.free is None
    leeway = psf.leeway(source.reach)
    white = np.zeros(leeway.shape) if source.free is None else source.free
    source = source._replace(free=white)
    trail, flux = Trail(noise, source), source.flux[:, None, None]

    def forward(values: Array) -> Array:
        return trail.forward(flux * psf.deviation(values.reshape(white.shape), source.reach))

    def backward(whitened: Array) -> Array:
        images = trail.adjoint(trail.weighted(whitened))
        return psf.deviation_adjoint(flux * images, source.reach).ravel()

    # The preconditioner evens out how well the data know each sample, and each frequency.
    frequency = psf.frequencies(white.shape[-1])
    band, gain = frequency < BAND, noise.gain(frequency)
    transfer = np.abs(fft.rfft2(psf.image(source.reach))) ** 2
    gain /= np.sqrt(np.sum(gain**2 * transfer) / np.sum(transfer))
    known = (fit.b * leeway) ** 2 / (fit.a or np.inf) / np.sum(psf.image() ** 2) / band.mean()
    known *= _weights_about(noise, source)
    scale, softening = (1 + known) ** -0.5, band / np.maximum(gain, 0.3) ** 2

    def preconditioned(values: Array) -> Array:
        spectrum = fft.rfft2(scale * values.reshape(white.shape)) * (softening + ~band)
        return (scale * fft.irfft2(spectrum, white.shape[1:])).ravel()

    size, gradient = (white.size,) * 2, backward(trail.of(z)) - white.ravel()
    normal = LinearOperator(size, lambda values: values + backward(forward(values)), dtype=float)
    guide = LinearOperator(size, preconditioned, dtype=float)
    step, _ = cg(normal, gradient, rtol=0.03 if is_trial else 1e-3, maxiter=_STEPS, M=guide)
    if not is_trial:
        take_from(z, trail.pixels, forward(step))
    by_chance = band.mean() * np.sum(known / (1 + known))
    return source._replace(free=white + step.reshape(white.shape)), step @ gradient, by_chance


def _weights_about(noise: Noise, source: Source) -> Array:
    """The noise's weight on each sample of a source's image, over that on its core."""
    sky, side = noise.sky, noise.sky.psf.image(source.reach).shape[-1]
    samples = (np.indices((side, side)).T - side // 2) @ np.array([1, 1j]) / sky.psf.oversampling
    path = sky.path(source)[:: -(-len(sky.path(source)) // 8)]
    where = path[:, None, None] + samples
    by_ring = np.einsum("jtt->j", noise.Q)
    weights = value_at(noise.weights(0), where) * np.interp(np.abs(where), noise.radii, by_ring)
    weights = weights.mean(axis=0)
    return weights / (weights[side // 2, side // 2] or np.inf)


def flickering(noise: Noise, z: Array, source: Source) -> tuple[Source, float]:
    """The source with a brightness of its own in each frame, if noise cannot explain the change,
    and the fall in χ². The step is taken out of `z`, in place."""
    sky, which, steady = (
        noise.sky,
        noise.sky.frames_of(source),
        core_of(source)._replace(flicker=1.0),
    )
    spread = 1 if source.in_references else _FLICKER  # each reference may be of another star
    trail, count = Trail(noise, steady), len(sky.path(source))
    own = trail.by_frame(source.flux[:, None, None] * sky.image_of(steady))
    normal = np.zeros((count, count))
    for j, part in trail.rings:
        g = own[:, part, which]
        mixed = np.tensordot(noise.K[j], g, 1)
        normal += noise.Q[j, which, which] * (g.reshape(-1, count).T @ mixed.reshape(-1, count))
    score = np.einsum("cpt,cpt->t", own, trail.weighted(trail.of(z)))[which].astype(float)
    score -= (source.flicker - np.ones(count)) / spread**2
    change = np.linalg.solve(normal + np.eye(count) / spread**2, score)
    change -= np.average(change, weights=None if source.in_references else np.bincount(sky.bins))
    gain = float(change @ normal @ change)
    if np.ndim(source.flicker) == 0 and gain < 2 * count + 25:  # it has `count` degrees of freedom
        return source, 0
    own[..., which] *= change
    take_from(z, trail.pixels, own)
    return source._replace(flicker=source.flicker + change), gain
