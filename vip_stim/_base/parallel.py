"""Spreading the pieces of one calculation over threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .threads import blas_threads

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def threaded(count: int) -> Iterator[None]:
    """Give the calls of `spread` within this many threads, each with a serial BLAS."""
    with blas_threads(1), ThreadPoolExecutor(count) as pool:
        token = _pool.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def spread(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    pool = _pool.get()
    return list(map(work, items) if pool is None else pool.map(work, items))


def meanwhile(work: Callable[[], Any]) -> Callable[[], Any]:
    """Start some work on a spare thread, if there is one, and return a call for its result."""
    pool = _pool.get()
    return work if pool is None else pool.submit(work).result
