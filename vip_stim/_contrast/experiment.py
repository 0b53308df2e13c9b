"""An observation into which companions are injected, and the places where they may go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._base.geometry import Array, about, field_radius, radial_mean, separations, to_xy
from .._base.messages import StimWarning, warn
from .._classical.recipe import Recipe
from .._classical.reduction import Reduction
from .._classical.trajectories import BOTH
from .._detection.detect import Detection, maps_of
from .._detection.stacking import psf_of, sky_of
from .._model.sky import Source
from .._prepare import values
from .._prepare.cubes import is_large, keeping, view
from .._prepare.exposures import Exposures
from .._significance.calibration import TooFewPeaksError, calibrate

_AZIMUTHS = np.arange(0, 360, 0.25)

Companion = tuple[float, float, float]  # separation, theta and level


@dataclass(frozen=True)
class Experiment:
    """What each trial needs. A companion's *level* is its flux, or with `starphot` its contrast."""

    data: Exposures
    recipe: Recipe

    @classmethod
    def of(cls, data: Exposures, recipe: Recipe) -> "Experiment":
        psf_of(data)  # once, for all workers
        cube = data.cube
        if is_large(cube.shape):  # joblib crashes on a flipped view of a mapped file
            cube = replace(
                view(cube.read, cube.shape, cube.float_type), shape_given=cube.shape_given
            )
        return cls(replace(data, cube=cube, given=cube), recipe)

    @property
    def inner(self) -> float:
        """The least separation."""
        options = self.recipe.algorithm.options
        return max(
            self.data.inner, options.get("mask_center_px") or 0, options.get("radius_int") or 0
        )

    def parameters(self, method: str | None = None) -> dict[str, Any]:
        return {**self.recipe.parameters(method), **self.data.parameters()}

    def azimuths(self, radius: float, may_be_empty: bool = False) -> Array:
        """The directions, finely spaced, in which a companion at `radius` would be searched."""
        shape, fwhm = self.data.region.shape, self.data.fwhm
        outer = field_radius(shape) - fwhm / 2
        if radius > outer:
            raise ValueError(
                f"rad_dists of {radius:g} px is outside the field: a companion's core stays in "
                f"these frames only up to {outer:g} px"
            )
        first, last = self.data.transmission.span
        if not first <= radius <= last:
            raise ValueError(
                f"rad_dists of {radius:g} px is outside transmission, which runs from "
                f"{first:g} to {last:g} px; extend it"
            )
        azimuths = _AZIMUTHS
        if self.data.has_mask_image:
            x, y = np.rint(to_xy(shape, radius, azimuths)).astype(int)
            azimuths = azimuths[
                self.data.region[y.clip(0, shape[-2] - 1), x.clip(0, shape[-1] - 1)]
            ]
        if radius < self.inner or not (azimuths.size or may_be_empty):
            edge = f", which ends at {self.inner:g} px" if radius < self.inner else ""
            raise ValueError(f"rad_dists of {radius:g} px is inside the mask{edge}")
        return azimuths

    @staticmethod
    def arc(radius: float, azimuths: Array) -> float:
        """The length in pixels that some of the `azimuths` cover."""
        return 2 * np.pi * radius * len(azimuths) / len(_AZIMUTHS)

    def peak(self, radius: float, level: float) -> float:
        """The companion's brightest pixel before any subtraction, in the cube's units."""
        share = self.data.transmission.at(radius * np.exp(1j * np.deg2rad(_AZIMUTHS[::20]))).mean()
        return float(level * share * self.data.unit_flux.mean() * psf_of(self.data).pixels.max())

    def injected(self, companions: Sequence[Companion], signs: Sequence[int] = BOTH) -> Reduction:
        """Of the cube with companions of these separations, thetas and levels."""
        data, sky, cube = self.data, sky_of(self.data), self.data.cube.load()
        with keeping(cube, data.constant):
            for radius, theta, level in companions:
                source = Source(radius * np.exp(1j * np.deg2rad(theta)), level * data.unit_flux)
                for channel, frames in enumerate(cube):
                    sky.add(frames, source, channel)
        return Reduction(data.with_cube(cube), self.recipe, signs)

    def warn_if_contrast(self, radius: float, level: float) -> None:
        """A flux far too small to show in this cube was probably meant as a contrast."""
        cube = self.data.cube
        steps = np.abs(np.diff(cube.read(cube.shape[0] // 2, slice(2)), axis=0))
        noise = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0
        if self.data.starphot is None and 0 < level < 1 and self.peak(radius, level) < 1e-3 * noise:
            warn(
                f"flevel={level:g} looks like a contrast, but without starphot it is a flux in the "
                "cube's units, and far below the noise; give starphot, the star's flux",
                StimWarning,
            )


def are_detected(
    experiment: Experiment,
    companions: Sequence[Companion],
    method: str,
    fap: float | None,
    known: Sequence[Source] | None = None,
) -> list[bool]:
    """Whether each passes the threshold of a cube that holds them all.

    If the cube's own sources are `known`, a whitened search adds only the companions to them.
    """
    where = [radius * np.exp(1j * np.deg2rad(theta)) for radius, theta, _ in companions]
    start = {} if known is None else {"known": known, "only_at": where}
    data, pair = experiment.data, maps_of(experiment.injected(companions), method, **start).pair
    try:
        threshold = calibrate(pair, data.region, data.fwhm, data.angles, fap).threshold
    except TooFewPeaksError:  # a very bright companion can swamp a small field
        threshold = np.inf
    return [value > threshold for value in values_on(pair.direct, companions, data)]


def values_on(image: Array, companions: Sequence[Companion], data: Exposures) -> list[float]:
    centres = (map(float, to_xy(image.shape, radius, theta)) for radius, theta, _ in companions)
    return [highest_near(image, data.region, x, y, data.fwhm) for x, y in centres]


def highest_near(image: Array, region: Array, x: float, y: float, fwhm: float) -> float:
    """The highest searched pixel in the FWHM-wide aperture on a position; NaN if none has data."""
    box, away = about(image.shape, complex(x - image.shape[1] // 2, y - image.shape[0] // 2), fwhm)
    near = (away <= max(fwhm / 2, 0.5**0.5)) & region[box]
    return float(np.fmax.reduce(image[box][near], initial=np.nan))


def as_seed(seed: Any) -> int:
    """An integer that repeats the run, also when none was given."""
    if values.is_integer(seed):
        return values.count(seed, "seed", least=0)
    if seed is not None and not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        raise TypeError(f"seed must be an integer or a numpy.random.Generator, not {seed!r}")
    return int(np.random.default_rng(seed).integers(2**32))


class Circle(NamedTuple):
    radius: float
    thetas: Array
    elements: float  # how many FWHM of it may be used
    guess: float  # a level whose peak is ten times the noise there
    azimuths: Array  # all that may be used, finely spaced


class Limit(NamedTuple):
    """The level that reaches a fraction, its interval, and the fraction found at it."""

    level: float = np.nan
    low: float = np.nan
    high: float = np.nan
    detected: float = np.nan
    trials: int = 0
    checks: int = 0  # the injections behind `detected`
    is_pooled: bool = False  # some of those were on neighbouring circles


def lay_out(
    experiment: Experiment,
    science: Detection,
    radii: Array | None,
    shares: Array,
    removed: Array,
) -> list[Circle]:
    """Positions at these `shares` of the way round each circle; by default, one every FWHM.

    None is in a gap, where the cube itself passes the threshold, or on a `removed` (y, x).
    """
    data, shape = experiment.data, science.region.shape
    fwhm, frame = data.fwhm, np.nan_to_num(science.maps.frame)
    if not experiment.recipe.algorithm.keeps_units:
        frame = np.nan_to_num(Reduction(data, experiment.recipe).classical_frame()) / 3
    noise, away = radial_mean(np.abs(frame), science.region, fwhm), separations(shape)
    searched = KDTree(np.argwhere(science.region))
    passing = np.argwhere(
        science.region & (science.maps.pair.direct > science.calibration.threshold)
    )
    lit = KDTree(np.concatenate([passing, removed]))

    circles = []
    for radius in _every_fwhm(experiment, science.region) if radii is None else radii:
        azimuths = experiment.azimuths(radius, may_be_empty=radii is None)
        pixels = np.column_stack(to_xy(shape, radius, azimuths)[::-1])
        is_free = (searched.query(pixels)[0] <= 1) & (lit.query(pixels)[0] > fwhm)
        free = azimuths[is_free]
        if free.size:
            peak, level = experiment.peak(radius, 1), noise.flat[np.abs(away - radius).argmin()]
            thetas = np.quantile(free, shares, method="inverted_cdf")
            guess = float(10 * level / peak) if peak else np.inf
            circles.append(Circle(radius, thetas, experiment.arc(radius, free) / fwhm, guess, free))
        elif radii is not None:
            raise ValueError(
                f"at rad_dists of {radius:g} px the map has no data, or a source at every position"
            )
    if not circles:
        raise ValueError(
            "no separation is both searched and free of sources; widen the mask, or give rad_dists"
        )
    return circles


def _every_fwhm(experiment: Experiment, region: Array) -> Array:
    """From the first separation at which a companion's whole core is searched, to the last."""
    fwhm, searched = experiment.data.fwhm, separations(region.shape)[region]
    inner, outer = float(searched.min()), float(searched.max())
    # A ring of pixels starts up to a pixel outside the radius that masked it.
    inner = experiment.inner if inner < experiment.inner + 1 else inner
    margin = min(fwhm, max(outer - inner, 0)) / 2
    first, last = inner + margin, min(outer - margin, field_radius(region.shape) - fwhm / 2)
    if experiment.data.transmission.table is not None:
        start, stop = experiment.data.transmission.span
        if start > last or stop < first:
            raise ValueError(
                f"transmission runs from {start:g} to {stop:g} px, and the search from {first:g} "
                f"to {last:g} px; its first row must be in pixels"
            )
        first, last = max(first, start), min(last, stop)
    radii = np.minimum(first + fwhm * np.arange((last - first + 1e-9) // fwhm + 1), last)
    return radii[[experiment.peak(radius, 1) > 0 for radius in radii]]
