"""Finding the flux at which a given number of positions give a detection, in few trials."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

STEPS_PER_DOUBLING = 16
_FIRST_BATCH = 8
_REACH = 12 * STEPS_PER_DOUBLING  # on each side of step 0


class Ladder:
    """Positions tried at fluxes on a geometric ladder, whose steps are integers.

    A position found at one step is presumed found at all higher ones, so each round of a
    bisection tries only the positions still in doubt. STIM saturates, which can break that
    presumption: `confirmed` checks it.
    """

    def __init__(self, attempt: Callable[[Sequence[int], int], Iterable[bool]], size: int) -> None:
        self._attempt, self._size = attempt, size
        self._tried: dict[tuple[int, int], bool] = {}
        self._missed_at, self._found_at = np.full(size, -np.inf), np.full(size, np.inf)

    def lowest_step(
        self, wanted: int, start: int, among: Sequence[int] | None = None
    ) -> int | None:
        """The lowest step at which `wanted` of the positions are found, if there is one."""
        positions = np.arange(self._size) if among is None else np.array(among)

        def is_enough(step: int) -> bool:
            # The hardest go first, in growing batches, until the answer cannot change.
            batch = _FIRST_BATCH
            while True:
                found = self._found_at[positions] <= step
                in_doubt = positions[~found & (self._missed_at[positions] < step)]
                if found.sum() >= wanted or found.sum() + len(in_doubt) < wanted:
                    return bool(found.sum() >= wanted)
                order = np.argsort(-self._missed_at[in_doubt], kind="stable")
                self._try(in_doubt[order][:batch].tolist(), step)
                batch *= 2

        low = high = start
        while not is_enough(high):
            low, high = high, high + STEPS_PER_DOUBLING
            if high > _REACH:
                return None
        stride = STEPS_PER_DOUBLING // 4  # going down, every position is in doubt again
        while low > -_REACH and is_enough(low):
            low, high, stride = low - stride, low, min(2 * stride, STEPS_PER_DOUBLING)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high

    def confirmed(self, wanted: int, start: int) -> int | None:
        """As `lowest_step`, with every position really tried at the step that is returned."""
        step, stride = self.lowest_step(wanted, start), 1
        while step is not None and self.count_at(step) < wanted:
            # The positions that were lost here must be found again higher up.
            higher = self.lowest_step(wanted, step)
            if higher is None or step + stride > _REACH:
                return None
            step, stride = max(higher, step + stride), 2 * stride
        return step

    def count_at(self, step: int) -> int:
        self._try([i for i in range(self._size) if (i, step) not in self._tried], step)
        return sum(self._tried[i, step] for i in range(self._size))

    def _try(self, positions: Sequence[int], step: int) -> None:
        if not positions:
            return
        for position, found in zip(positions, self._attempt(positions, step), strict=True):
            self._tried[position, step] = found
            if found:
                self._found_at[position] = min(self._found_at[position], step)
            else:
                self._missed_at[position] = max(self._missed_at[position], step)
                if self._found_at[position] < step:
                    self._found_at[position] = np.inf
