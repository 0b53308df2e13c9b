"""The whitened search: find the strongest sources, take them out, and look again."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.geometry import field_radius
from .._base.parallel import meanwhile
from .._base.types import Array
from .._inputs.cubes import is_large
from .._maps.whitened.stack import Source, Stack
from .._maps.whitened.whitening import Whitening
from .bright import dominant, plain_fit, without_outsider
from .fitting import unit_height
from .removal import Removal
from .shape import is_on_a_ridge, value_at

SAME_SOURCE = 0.75  # FWHM
_SEEN = 3.0  # deviations
_MOST_OUTSIDERS = 3
_MOST_ROUNDS = 16


@dataclass(frozen=True)
class Search:
    """The maps hold what remains without the sources, and the direct one their cores too."""

    direct: Array
    opposite: Array
    frame: Array
    sources: list[Source]
    lobes: list[complex]  # peaks that a source's imperfect removal could have left
    rest: Array  # the direct map without the sources
    whitening: Whitening
    has_outsider: bool  # a bright source beyond the rim was removed

    def fitted(self, place: complex) -> complex | None:
        """The place of the source that was fitted at about this one, if any was."""
        nearest = min((s.place for s in self.sources), key=lambda p: abs(p - place), default=np.inf)
        return (
            nearest
            if abs(nearest - place) < SAME_SOURCE * self.whitening.stack.setting.fwhm
            else None
        )

    def is_ghost(self, place: complex) -> bool:
        """Whether another map's peak lies on a fitted source's track, with nothing here."""
        setting = self.whitening.stack.setting
        turns = np.exp(1j * np.deg2rad(np.ptp(setting.angles) * np.linspace(-1, 1, 200)))
        away = min((np.abs(s.place * turns - place).min() for s in self.sources), default=np.inf)
        is_seen = self.fitted(place) is not None or value_at(self.rest, place) > _SEEN
        return bool(away < setting.fwhm and not is_seen)

    def is_extended(self, place: complex, flux: float = 0) -> bool:
        """Whether a peak is on a ridge, or is smooth emission that this map has filtered out.

        A point source of its `flux`, which another map gave, would still show.
        """
        fwhm = self.whitening.stack.setting.fwhm
        rim = field_radius(self.rest.shape) - fwhm
        if self.whitening.sees_smooth_emission and abs(place) > rim:
            return True  # where the frame's edge cuts a halo, it looks sharp
        if is_on_a_ridge(self.direct, place, fwhm):
            return True
        if flux <= 0 or self.fitted(place) is not None or not self.whitening.sees_smooth_emission:
            return False
        expected = flux * unit_height(self.whitening, place)
        return bool(value_at(self.rest, place) < min(_SEEN, expected / 2 - _SEEN))


def search(stack: Stack) -> Search:
    # Small steps share threads badly, but the work of a large stack must stay open to Ctrl-C.
    pending = stack.frame if is_large(stack.frames.shape) else meanwhile(partial(stack.frame, 1))
    state, frame, fwhm = Removal(stack), pending(), stack.setting.fwhm
    given = stack
    for _ in range(_MOST_OUTSIDERS if np.nanmax(state.image, initial=0) > state.least else 0):
        if (cleaner := without_outsider(stack)) is None:
            break
        stack, state = cleaner, Removal(cleaner)
    # With the angles reversed, the direct map holds only trails, which no point source fits.
    is_reversed = np.nanmax(state.opposite, initial=0) > 1.25 * np.nanmax(state.image, initial=0)
    if not is_reversed and (place := dominant(frame, state.open, fwhm)) is not None:
        source, explained = plain_fit(stack, place)
        if explained > 0.5 and source.flux.sum() > 0:
            state.start_from(source)
        elif not is_on_a_ridge(state.image, place, fwhm):
            state.advance([place])
    is_lost = is_reversed and np.nanmax(state.opposite) > 1.25 * state.least
    before = np.inf
    for _ in range(0 if is_lost else _MOST_ROUNDS):
        misfit = state.misfit()
        is_stuck, before = misfit > 0.8 * before, misfit
        is_near = misfit < 3 or is_stuck
        mended = is_near and state.mend()
        new = state.new_peaks() if is_near and not mended else []
        if mended or new:
            before = np.inf
        elif misfit < 0.5 or is_stuck:
            break
        state.advance(new)
    return Search(
        state.restored(),
        state.opposite,
        frame,
        state.sources,
        state.lobes,
        state.image,
        state.whitening,
        stack is not given,
    )
