"""The whitened search: fit the highest peaks, learn the noise again without them, and look again."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from .._base.geometry import SIGMA_PER_FWHM, centred, field, field_radius, places, value_at
from .._base.types import Array
from .._maps.trajectories import LEAST_COVERAGE
from .._model.stack import Source, Stack
from .._significance.fields import GaussianTail
from .._significance.peaks import local_peaks, looks_reversed
from .removal import ALL_TERMS, Removal
from .shape import is_on_a_ridge, smooth_emission

RESOLVED = 0.7  # FWHM: two peaks or fits that are closer are one source
SURE = 6.0, 8.0  # σ: between these a source passes from its first value to its fitted one
_TRIED = 0.03  # the false-alarm probability of the lowest peak that is fitted
_MOST_SOURCES, _MOST_ROUNDS = 60, 16
_SPOILED = 1.5  # times the noise: a leftover that shows the template to be wrong


@dataclass(frozen=True)
class Search:
    """Its maps have the frames' shape, and NaN without data."""

    removal: Removal
    first_values: Array  # each source's value in the map in which it was found
    is_reversed: bool

    @property
    def stack(self) -> Stack:
        return self.removal.stack

    @cached_property
    def values(self) -> Array:
        """Each source's value in `direct`.

        A peak of noise too would rise if the covariance were learnt without it. So a doubtful
        source keeps the value that it was found with, for which the threshold was set.
        """
        removal, where = self.removal, np.array([s.place for s in self.removal.sources], complex)
        others = np.array([value_at(one, where) for one in removal.leftovers]).reshape(
            2 * where.shape
        )
        np.fill_diagonal(others, 1)
        heights = removal.heights / others.max(axis=0, initial=1)
        doubtful = np.minimum(
            self.first_values, np.where(others.max(0, initial=1) > 1, heights, np.inf)
        )
        return doubtful + (heights - doubtful) * np.interp(heights, SURE, (0, 1))

    @cached_property
    def residual(self) -> Array:
        return self.cropped(self.removal.residual)

    @cached_property
    def direct(self) -> Array:
        return self.restored(self.residual, self.values)

    @cached_property
    def second(self) -> Array:
        maps = self.removal.maps
        return self.cropped(maps.second, maps.second_coverage)

    @cached_property
    def error(self) -> Array:
        """In the stack's units, as `flux` is."""
        return self.cropped(self.removal.maps.error * self.removal.leftovers.max(axis=0, initial=1))

    @cached_property
    def flux(self) -> Array:
        fitted = [fit.b / (fit.a or np.inf) for fit in self.removal.fits]
        return self.restored(self.residual * self.error, np.array(fitted))

    @property
    def has_outsider(self) -> bool:
        """Whether a bright source crosses only the frames' corners."""
        rim = field_radius(self.stack.frames.shape)
        return any(
            abs(s.place) > rim and v > SURE[1]
            for s, v in zip(self.removal.sources, self.values, strict=True)
        )

    @cached_property
    def sees_smooth_emission(self) -> bool:
        return smooth_emission(self.stack, self.stack.without(self.removal.sources))

    def cropped(self, sky: Array, coverage: Array | None = None) -> Array:
        shape = self.stack.frames.shape[2:]
        part, coverage = (
            centred(sky.shape, shape),
            self.removal.maps.coverage if coverage is None else coverage,
        )
        return np.where(field(shape) & (coverage[part] >= LEAST_COVERAGE - 0.01), sky[part], np.nan)

    def restored(self, image: Array, values: Array) -> Array:
        """Put each source back as a Gaussian, so that its nearest pixel has this value."""
        grid, sigma, result = places(image.shape), SIGMA_PER_FWHM * self.stack.fwhm, image.copy()
        for source, value in zip(self.removal.sources, values, strict=True):
            away = np.abs(grid - source.place)
            if away.min() < 1:
                beam = np.exp((away.min() ** 2 - away**2) / (2 * sigma**2)) * (away < 4 * sigma)
                result += beam * (value - np.nan_to_num(image.flat[away.argmin()]))
        return result


def search(stack: Stack) -> Search:
    state, fwhm, first = Removal(stack), stack.fwhm, np.zeros(0)
    grid, maps = places(state.residual.shape), state.maps
    inside = (np.abs(grid) < field_radius(stack.frames.shape)) & (maps.coverage >= LEAST_COVERAGE)
    allowed = np.isfinite(state.residual) & (np.abs(grid) >= fwhm)
    least = GaussianTail.of(maps.second, inside & allowed, fwhm).threshold(_TRIED)
    tops = [np.nanmax(image[inside & allowed], initial=0) for image in (maps.direct, maps.second)]
    is_reversed = maps.turns and looks_reversed(*tops, SURE[0])
    # With the angles reversed, the direct map holds only trails, which no point source fits.
    for _ in range(0 if is_reversed else _MOST_ROUNDS):
        image = np.where(state.residual > np.where(inside, least, SURE[1]), state.residual, 0)
        x, y, values = local_peaks(image, allowed | (image > 0), RESOLVED * fwhm)
        new = []
        for place, value in zip(grid[y, x][allowed[y, x]], values[allowed[y, x]], strict=True):
            if len(state.sources) + len(new) == _MOST_SOURCES or (new and value < new[0][1] / 2):
                break  # a lower peak may be a side lobe of the highest
            allowed &= np.abs(grid - place) > RESOLVED * fwhm  # so that none is tried twice
            if not is_on_a_ridge(state.residual, place, fwhm):  # a disk is left where it is
                new.append((_summit(state.residual, place), value))
        starts = state.sources + [Source(place, np.zeros(len(stack.frames))) for place, _ in new]
        if not new:
            starts = [_with_free_shape(state, index) for index in range(len(starts))]
            if all(one is other for one, other in zip(starts, state.sources, strict=True)):
                break
        first = np.append(first, [value for _, value in new])
        state = state.settled(starts, 1)
        while not (kept := _are_sources(state, least)).all():
            state, first = Removal(stack, list(compress(state.sources, kept))), first[kept]
            state = state.settled(state.sources, 1) if kept.any() else state
    return Search(state, first, bool(is_reversed))


def _summit(image: Array, place: complex) -> complex:
    """The top of a parabola through a peak's pixel and its neighbours, along each axis."""
    for way in (1, 1j):
        low, middle, high = value_at(image, place + way * np.array([-1, 0, 1]))
        place += way * np.clip((high - low) / 2 / max(2 * middle - low - high, 1e-9), -0.5, 0.5)
    return place


def _with_free_shape(state: Removal, index: int) -> Source:
    """A source whose template leaves rings gets a profile of its own."""
    source = state.sources[index]
    is_wrong = state.leftovers[index].max() > _SPOILED
    is_wrong |= (
        state.stack.is_gaussian and state.heights[index] > 2 * SURE[1]
    )  # no telescope's PSF is
    return (
        source._replace(shape=np.zeros(ALL_TERMS)) if is_wrong and not len(source.shape) else source
    )


def _are_sources(state: Removal, least: float) -> Array:
    """False for a fit that the others have made needless, or that repeats a brighter one."""
    where, heights = np.array([source.place for source in state.sources]), state.heights
    is_near = np.abs(where[:, None] - where) < RESOLVED * state.stack.fwhm
    return (heights > 0.7 * least) & ~(is_near & (heights[:, None] < heights)).any(axis=1)
