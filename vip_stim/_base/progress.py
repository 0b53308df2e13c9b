"""Progress bars for long loops, where the caller asked for them."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_DELAY = 1  # seconds


class _Bars:
    """A bar for a loop that outlasts a second, on a terminal or in a notebook."""

    def __init__(self) -> None:
        self._depth = 0

    def __call__(self, items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
        in_notebook = "ipykernel" in sys.modules
        # A notebook cannot redraw two lines, so there only the outermost loop shows.
        shown = not self._depth if in_notebook else sys.stderr.isatty()
        self._depth += 1
        try:
            yield from tqdm(items, label, total, leave=False, delay=_DELAY, disable=not shown)
        finally:
            self._depth -= 1


_bars: ContextVar[_Bars | None] = ContextVar("bars", default=None)


@contextmanager
def reporting(verbose: bool) -> Iterator[None]:
    """Show or hide the progress of the loops within."""
    token = _bars.set(_Bars() if verbose else None)
    try:
        yield
    finally:
        _bars.reset(token)


def advancing(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    bars = _bars.get()
    return iter(items) if bars is None else bars(items, total, label)
