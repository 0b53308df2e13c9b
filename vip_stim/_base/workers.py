"""Spreading trials over joblib's workers, which get the shared data once."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from .progress import reporting

Run = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]


@contextmanager
def workers(shared: Any, nproc: int) -> Iterator[Run]:
    """Yield ``run(work, tasks)``, which gives ``work(shared, *task)`` for each task, in order."""
    # One process is joblib's own default, which an enclosing parallel_config may replace.
    n_jobs = None if nproc == 1 else nproc
    backend, configured = get_active_backend()
    client = getattr(backend, "client", None)
    on_dask = client is not None and backend.effective_n_jobs(n_jobs or configured) > 1
    if client is not None and on_dask:
        # Local processes need no such step: joblib maps large arrays into them.
        (shared,) = client.scatter([shared], broadcast=True, hash=False)

    streams = backend.supports_return_generator
    with Parallel(n_jobs, return_as="generator" if streams else "list") as parallel:
        running: list[Any] = []

        def run(work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
            results = parallel(delayed(_quietly)(work, shared, *task) for task in tasks)
            running[:] = [results] if streams else []
            return iter(results)

        try:
            yield run
        finally:
            for results in running:  # after Ctrl-C or an error, this stops the workers
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*tasks", module="joblib")
                    results.close()


def _quietly(work: Callable[..., Any], *arguments: Any) -> Any:
    with reporting(False):
        return work(*arguments)
