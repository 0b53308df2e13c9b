"""How long loops tell a listener of their progress, without printing anything themselves."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Listener = Callable[[Iterable[Any], int, str], Iterator[Any]]
Item = TypeVar("Item")

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(verbose: bool) -> Iterator[None]:
    """Hand the progress of the loops within to the reporter, or to nobody."""
    from ._report import ProgressBars

    token = _listener.set(ProgressBars() if verbose else None)
    try:
        yield
    finally:
        _listener.reset(token)


def advancing(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    listener = _listener.get()
    return iter(items) if listener is None else listener(items, total, label)
