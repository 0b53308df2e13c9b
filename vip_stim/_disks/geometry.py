"""A model of a disk, fitted by least squares through the sky and the noise (equation D7)."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._base.geometry import Array, centred, places, value_at
from .._base.messages import StimWarning, progress, warn
from .._detection.frame import derotated_residuals
from .._detection.search import Search
from .._model.fit import pseudo_inverse
from .._model.likelihood import Likelihood
from .._model.noise import Noise
from .._prepare import values as checks
from .fitting import OPAQUE
from .imaging import Disk, blurred
from .ring import conventional, first_guesses, ring

Model = Callable[..., Any]  # from named values to an image before the PSF, in the cube's units
_NUDGE = 1e-3  # of a value, or of 1 if it is 0: the step for its derivative
_MOST_STEPS, _SETTLED = 25, 0.3  # standard errors
# The image has fitted some of the noise. Without this factor, rings miss by so many errors RMS.
_SELECTION_BIAS = 1.4
_PHOTOMETRY = 0.02  # of the flux, which the PSF's model leaves unsure
_TURNS = np.exp(2j * np.pi * np.arange(36) / 36)


class Geometry(NamedTuple):
    values: dict[str, float]
    covariance: Array
    image: Array  # as the telescope sees it, on the frames' pixels
    residual: Array  # the derotated frames less the starlight and the model
    misfit: float  # the RMS of the disk's image less this one on the emission, in errors


def as_start(model: object, start: Mapping[str, float] | None) -> dict[str, float]:
    if model is not None and not callable(model):
        raise TypeError(f"model must be a function from named values to an image, not {model!r}")
    if model is not None and not start:
        raise ValueError(
            "a model needs a start: a dict of the values to fit, by its arguments' names"
        )
    if start is not None and not isinstance(start, Mapping):
        raise TypeError(f"start must be a dict of values by name, not a {type(start).__name__}")
    if model is None:
        checks.refuse_unknown(start or {}, [*signature(ring).parameters][1:], "the ring's start")
    return {name: checks.number(value, f"start[{name!r}]") for name, value in (start or {}).items()}


def fitted_model(
    search: Search, disk: Disk, model: Model | None, start: Mapping[str, float]
) -> Geometry:
    """First to the disk's image, which is fast; and from there to the frames."""
    data, sky = search.data, search.sky
    part, psf = centred(disk.image.shape, sky.shape), disk.psf / disk.psf.sum()
    region = data.region & np.isfinite(search.residual) & (disk.passed[part] > OPAQUE)
    image, error, emission = (
        disk.image[part] * data.scale,
        disk.error[part] * data.scale,
        disk.emission[part] & region,
    )
    if model is None and not emission.any():
        raise ValueError(
            "no emission is significant, so there is no ring to fit; give a model and its start"
        )
    draw = partial(ring, sky.shape) if model is None else _checked(model, sky.shape)

    def seen(values: Mapping[str, float]) -> Array:
        return blurred(draw(**values), psf)

    def to_image(first: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        def misses(shares: Array) -> Array:
            return ((seen(dict(zip(first, shares * sizes, strict=True))) - image) / error)[region]

        sizes = _sizes(first)
        best = optimize.least_squares(
            misses, [*first.values()] / sizes, diff_step=_NUDGE, max_nfev=30, ftol=1e-3
        )
        return best.cost, dict(zip(first, best.x * sizes, strict=True))

    starts = [dict(start)]
    if model is None:
        total = image[emission].sum()
        guesses = first_guesses(emission * image / error, data.fwhm)
        starts = [guess | {"flux": total} | dict(start) for guess in guesses]
    values = min(map(to_image, starts), key=lambda one: one[0])[1]
    values, covariance = _to_frames(
        search, disk, draw, conventional(values) if model is None else values
    )
    if model is None:
        signs = np.sign([*values.values()]) * np.sign([*(values := conventional(values)).values()])
        covariance = covariance * np.outer(signs, signs)
    misses = ((seen(values) - image) / error)[emission if emission.any() else region]
    # A model that misses the disk is as much less sure as if the noise were that much higher.
    misfit = float(np.sqrt(np.mean(misses**2)))
    residual = disk.frame[part] * data.scale - seen(values)
    if not sky.n_references:  # the starlight then depends on the disk, so it is fitted again
        change = -disk.fluxes
        change[part] += draw(**values) / (data.scale * disk.psf.sum())
        stack, state = disk.stack.less(sky.forward(change, disk.spectrum)), disk.points.solution
        left = derotated_residuals(stack, sky, state.sources) * data.scale / disk.passed
        residual = (left / search.solution.likelihood.coverage.clip(1e-3))[part]
    covariance *= max(misfit, 1) ** 2
    return Geometry(values, covariance, seen(values) * region, residual * region, misfit)


def _to_frames(
    search: Search, disk: Disk, draw: Model, start: Mapping[str, float]
) -> tuple[dict[str, float], Array]:
    """Levenberg–Marquardt steps. The noise is that of the frames without the disk's image, so a
    model that does not fit cannot change it."""
    sky, names, sources = search.sky, [*start], disk.points.solution.sources
    noise = Noise(disk.stack, sky).fit(disk.stack.residuals(sky, sources), False)
    part, unit = centred(sky.grid.sky, sky.shape), search.data.scale * disk.psf.sum()

    def on_sky(vector: Array) -> Array:
        fluxes = np.zeros(sky.grid.sky)
        fluxes[part] = draw(**dict(zip(names, vector.tolist(), strict=True))) / unit
        return fluxes

    def whitened(fluxes: Array) -> Array:
        return noise.whiten(sky.forward(fluxes, disk.spectrum), overwrite=True)

    data = noise.z + whitened(disk.fluxes)

    def left_by(vector: Array) -> tuple[float, Array]:
        weighted = noise.weighted(left := data - whitened(on_sky(vector)))
        return float(np.sum(left * weighted, dtype=float)), weighted

    vector, damping = np.array([*start.values()], float), 1e-3
    chi2, weighted = left_by(vector)
    for _ in progress(range(_MOST_STEPS), 0, "fitting the model"):
        here, nudges = on_sky(vector), _NUDGE * _sizes(dict(zip(names, vector, strict=True)))
        slopes = [(on_sky(vector + step) - here) / step.sum() for step in np.diag(nudges)]
        columns = np.array([whitened(slope) for slope in slopes])
        flat = columns.reshape(len(columns), -1)
        normal = np.array([flat @ noise.weighted(one).ravel() for one in columns], float)
        score = flat @ weighted.ravel()
        for _ in range(6):
            step = pseudo_inverse(normal + damping * np.diag(normal.diagonal())) @ score
            if (trial := left_by(vector + step))[0] < chi2:
                break
            damping *= 10
        gain, damping = chi2 - trial[0], damping / 10
        if gain > 0:
            vector, (chi2, weighted) = vector + step, trial
        if gain < _SETTLED**2 + 1e-3 * max(chi2 - np.sum(noise.z * noise.weighted(noise.z)), 0):
            break
    else:
        warn(
            "the model was still changing when its fit ended; give a start that is nearer",
            StimWarning,
        )
    covariance = pseudo_inverse(normal)
    scaled = covariance @ (flat @ noise.weighted(whitened(here)).ravel())  # if it were brighter
    covariance *= _SELECTION_BIAS**2 * _excess(
        noise, np.tensordot(covariance, slopes, 1), covariance
    )
    covariance += _PHOTOMETRY**2 * np.outer(scaled, scaled)
    unseen = np.flatnonzero(normal.diagonal() <= 0)
    covariance[unseen, unseen] = np.inf
    return dict(zip(names, vector.tolist(), strict=True)), covariance


def _excess(noise: Noise, estimators: Array, covariance: Array) -> Array:
    """C is only an estimate, so this is each covariance's measured size over the formal one.

    A value's error is its estimator's product with b. So that is applied to a b of noise alone,
    at many turns.
    """
    likelihood = Likelihood(noise)
    twin, grid = np.nan_to_num(likelihood.second * likelihood.sigma), places(noise.sky.grid.sky)
    draws = [np.tensordot(estimators, value_at(twin, grid * turn), 2) for turn in _TURNS]
    formal = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    ratios = np.mean(np.square(draws), axis=0) / formal
    # One value's ratio rests on few independent turns, and all share much of it.
    ratios = np.sqrt(np.maximum(ratios, max(ratios.mean(), 1)))
    return np.outer(ratios, ratios)


def _sizes(values: Mapping[str, float]) -> Array:
    return np.array([abs(value) if abs(value) > 1e-30 else 1 for value in values.values()])


def _checked(model: Model, shape: tuple[int, ...]) -> Model:
    def draw(**values: float) -> Array:
        image = np.asarray(model(**values), float)
        if image.shape != shape or not np.isfinite(image).all():
            raise ValueError(
                f"model must return a finite image of the frames' shape {shape}, but for {values} "
                f"it gave one of {image.shape} with {np.sum(~np.isfinite(image))} other values"
            )
        return image

    return draw
