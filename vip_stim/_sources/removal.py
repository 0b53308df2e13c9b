"""The sources found so far, and the whitening and the maps without them."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._base.geometry import places, separations
from .._base.types import Array
from .._maps.whitened.stack import Source, Stack
from .._maps.whitened.whitening import Whitening
from .._significance.fields import GaussianTail
from .._significance.peaks import local_peaks
from .bright import with_own_wings, without_flicker
from .fitting import Fit, Gauge, refine, unit_height
from .shape import is_on_a_ridge

_REMOVAL_FAP = 0.03
_RESOLVED = 0.7  # FWHM
_MOST_SOURCES = 30
_MOST_MENDS = 4
_MOST_RISE = 3.0  # times: what a noise peak near the star can gain by being left out
_DOUBTFUL = 5.5, 7.5  # deviations: noise reaches the first in 1 of 5,000 maps of 100 px
_FLICKERING = 5.0  # deviations in one frame: a source whose changes of flux would show
_MISMATCH = 0.1  # the most that a wrong template leaves, as a share of the source
_SPOILED = 2.0  # times the noise: a leftover that shows the template to be wrong
_WINGS = 0.02  # over the cube of the distance in FWHM: what a mended template may still leave


class Removal:
    def __init__(self, stack: Stack, sources: Sequence[Source] = ()) -> None:
        self.stack, self.fwhm = stack, stack.setting.fwhm
        self.sources = list(sources)
        self.lobes: list[complex] = []
        self.heights, self.mended = np.zeros((2, len(sources)))
        self.first_values = np.full(len(sources), np.inf)  # a source that is given is not in doubt
        self._whiten()
        self.places = places(self.image.shape)
        self.open = np.isfinite(self.image) & (separations(self.image.shape) >= self.fwhm)
        self.least = GaussianTail.of(self.opposite, self.open, self.fwhm).threshold(_REMOVAL_FAP)

    def misfit(self) -> float:
        """How far from level and flat the map is on the sources, in deviations of what is there."""
        series = self.whitening.series[0]
        pairs = zip(self.sources, self.spoilage, strict=True)
        return max(
            (Gauge(self.whitening, s.place).misfit(series) / noise for s, noise in pairs), default=0
        )

    def new_peaks(self) -> list[complex]:
        """Point-like peaks above `least`. One at a stronger one's separation may be its ghost."""
        high = np.where(self.image > self.least, self.image, 0)
        if not high[self.open].any():
            return []
        taken = [source.place for source in self.sources] + self.lobes
        x, y, _ = local_peaks(high, ~self._near(taken, self.fwhm), self.fwhm)
        x, y = x[self.open[y, x]], y[self.open[y, x]]
        found: list[complex] = []
        for place in self.places[y, x]:
            if len(self.sources) + len(found) == _MOST_SOURCES:
                break
            if all(abs(abs(place) - abs(other)) > 1.5 * self.fwhm for other in found):
                if is_on_a_ridge(self.image, place, self.fwhm):
                    self.open &= ~self._near([place], self.fwhm)  # a disk is left where it is
                else:
                    found.append(place)
        return found

    def start_from(self, source: Source) -> None:
        self.sources = [source]
        self.heights, self.mended = np.zeros((2, 1))
        self.first_values = self._values([source.place])
        self._whiten()
        self.advance([])

    def mend(self) -> bool:
        """Steady a bright source. If it leaves a pattern, give it its own profile, then image."""
        is_bright = self.heights > _FLICKERING * np.sqrt(self.stack.frames.shape[1])
        # What lies beside a doubtful source is not of its making, but a disk's or the noise's.
        is_sure = np.maximum(self.first_values, self.heights / _MOST_RISE) > _DOUBTFUL[1]
        is_spoiled = is_sure & self._leave_a_pattern(self.fwhm)
        may_be_two = is_spoiled & (self.mended == 0)
        if self.stack.setting.is_gaussian:  # which no telescope's PSF is
            is_spoiled |= (_MISMATCH * self.heights > _SPOILED) & (self.mended == 0)
        is_due = (is_spoiled & (self.mended < _MOST_MENDS)) | (is_bright & (self.mended == 0))
        due = np.flatnonzero(is_due)
        for index in due[:1].tolist():
            if may_be_two[index] and self._split(index):
                continue
            stack, source = self.stack, self.sources[index]
            before = unit_height(self.whitening, source.place)
            if is_spoiled[index]:
                is_round = self.mended[index] < 2
                self.sources[index] = with_own_wings(self.stack, self.sources, index, is_round)
            self.stack, self.sources[index] = without_flicker(self.stack, self.sources, index)
            self.mended[index] += 1
            self._whiten()
            # These fits are not whitened, so they can take in a halo and put it back as noise.
            if _SPOILED * unit_height(self.whitening, source.place) < before:
                self.stack, self.sources[index], self.mended[index] = stack, source, _MOST_MENDS
                self._whiten()
        return bool(due.size)

    def refit(self) -> Fit:
        """One more fit of the same sources, whatever becomes of them."""
        fit = refine(self.whitening, self.sources)
        self.sources, self.heights = fit.sources, fit.heights
        self._whiten()
        return fit

    def advance(self, new: Sequence[complex]) -> None:
        """Fit these places with the known sources, keep what is a source, and whiten again."""
        starts = self.sources + [Source(place, np.zeros(len(self.stack.frames))) for place in new]
        values = self._values(new)
        fit = refine(self.whitening, starts)
        where = np.array([source.place for source in fit.sources])
        flux = np.array([source.flux.sum() for source in fit.sources])
        away = np.abs(where[:, None] - where) / self.fwhm
        reach = (
            np.where([source.psf is None for source in fit.sources], 0, _WINGS)
            / np.maximum(away, 1) ** 3
        )
        is_lobe = (flux[:, None] < reach * flux).any(axis=1) & (flux > 0)
        is_repeat = ((away < _RESOLVED) & (flux[:, None] < flux)).any(axis=1)
        kept = (fit.heights > 0.7 * self.least) & ~is_lobe & ~is_repeat
        self.lobes += list(where[is_lobe])
        self.open &= ~self._near([starts[i].place for i in np.flatnonzero(~kept)], self.fwhm / 2)

        self.sources, self.heights = (
            [fit.sources[i] for i in np.flatnonzero(kept)],
            fit.heights[kept],
        )
        self.first_values = np.append(self.first_values, values)[kept]
        self.mended = np.append(self.mended, np.zeros(len(new)))[kept]
        self._whiten()
        # A clear source swells the noise that it is first fitted in, which hides how bright it is.
        if (values > _DOUBTFUL[1]).any() and self.sources:
            self.advance([])

    def restored(self) -> Array:
        """The map with each source's core put back.

        Its height over the noise without it overstates a doubtful source: a noise peak too would
        rise if it were left out. So that keeps the value it was found with, unless it rose by
        more than noise can, and only one that is beyond doubt gets its whole height.
        """
        direct = self.image.copy()
        for source, first in zip(self.sources, self.first_values, strict=True):
            series = self.whitening.respond([source.place], source.psf)[:, 0]
            (alone,) = self.whitening.maps(series * source.flux[:, None, None])
            core = np.fmax(alone, 0) * self._near([source.place], self.fwhm)
            height = core.max(initial=1e-9)
            value = max(first, height / _MOST_RISE)
            left = np.nan_to_num(self.image.flat[core.argmax()])
            direct += core * np.interp(value, _DOUBTFUL, (min((value - left) / height, 1), 1))
        return direct

    def _split(self, index: int) -> bool:
        """Take a source for a close pair, if two fit where one does not."""
        source, noise = self.sources[index], self.whitening.maps()[0]
        around = np.where(self._near([source.place], 1.5 * self.fwhm), np.nan_to_num(noise), 0)
        side = np.exp(1j * np.angle(self.places.flat[around.argmax()] - source.place))
        halves = [Source(source.place + k * side * self.fwhm, source.flux / 2) for k in (-0.2, 0.7)]
        trial = Removal(self.stack, self.sources[:index] + self.sources[index + 1 :] + halves)
        for _ in range(3):
            trial.refit()
            first, second = trial.sources[-2:]
            if abs(first.place - second.place) < _RESOLVED * self.fwhm:
                return False
        fainter, brighter = np.sort(trial.heights[-2:])
        is_clean = not trial._leave_a_pattern(1.5 * self.fwhm)[-2:].any()
        if not is_clean or fainter < max(_DOUBTFUL[1], brighter / 4):
            return False
        self.first_values = np.append(np.delete(self.first_values, index), trial.heights[-2:])
        self.mended = np.append(np.delete(self.mended, index), [0, 0])
        self.sources, self.heights = trial.sources, trial.heights
        self._whiten()
        return True

    def _leave_a_pattern(self, radius: float) -> Array:
        """For each source, whether its removal leaves rings, or a peak within `radius`."""
        cores = [self.image[self._near([source.place], radius)] for source in self.sources]
        peaks = np.array([np.nanmax(core, initial=0) for core in cores])
        return (self.spoilage > _SPOILED) | (peaks * self.spoilage > self.least)

    def _values(self, centres: Sequence[complex]) -> Array:
        near = (self._near([centre], self.fwhm / 2 + 0.5) for centre in centres)
        return np.array([np.nanmax(self.image[pixels], initial=0) for pixels in near])

    def _whiten(self) -> None:
        self.whitening = Whitening(self.stack, self.sources)
        image, self.opposite = self.whitening.maps()
        pairs = zip(self.sources, self.heights, strict=True)
        leftovers = [leftover(image, source.place, height, self.fwhm) for source, height in pairs]
        self.spoilage = np.array([np.max(one) for one in leftovers])
        self.image = image / np.max(np.broadcast_arrays(1.0, *leftovers), axis=0)

    def _near(self, centres: Sequence[complex], radius: float) -> Array:
        near = np.zeros(self.image.shape, bool)
        for centre in centres:
            near |= np.abs(self.places - centre) < radius
        return near


def leftover(image: Array, place: complex, height: float, fwhm: float) -> Array | float:
    """The noise in rings about a removed source, over the map's own.

    A wrong template leaves rings, and a planet fills too little of one to move its median.
    """
    if _MISMATCH * height < _SPOILED:
        return 1.0
    thirds = 3 * np.abs(places(image.shape) - place) / fwhm
    near = np.isfinite(image) & (thirds < 30)
    rings, values = thirds[near].astype(int), np.abs(image[near])
    present = np.unique(rings)
    if not present.size:
        return 1.0
    noise = np.array([np.median(values[rings == ring]) for ring in present]) / 0.6745
    # What noise alone does to the median of so few independent values is allowed for.
    noise = ndimage.maximum_filter1d(noise / (1 + 1.5 / np.sqrt(1 + 2 * present)), 3)
    return np.clip(np.interp(thirds, present + 0.5, noise, right=1), 1, _MISMATCH * height)
