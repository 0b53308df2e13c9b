"""Work in parallel: threads within a map, and joblib's workers or a Dask cluster for trials."""

import logging
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from .geometry import Array
from .messages import advancing, ignoring, reporting

_BLOCK = 2**18
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
_lock = threading.Lock()
_limit = ExitStack()
_users = 0
Work = Callable[..., Any]
Tasks = Sequence[tuple[Any, ...]]
Run = Callable[[Work, Tasks], Iterator[Any]]

_MOST_LOSSES = 10  # in a row with no result between them; then the cluster is given up


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Sums then run in the same order in every worker, and workers do not crowd each other.

    The limit is process-wide, so the first thread in sets it and the last one out lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=count, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


_threads: ContextVar[tuple[int, Any]] = ContextVar("threads", default=(1, None))


@contextmanager
def threaded(count: int) -> Iterator[None]:
    """Let `in_threads` use so many. BLAS gets one, so that no result depends on their number."""
    pool = ThreadPoolExecutor(count, initializer=_threads.set, initargs=((1, None),))
    with blas_threads(1), pool:
        token = _threads.set((count, pool))
        try:
            yield
        finally:
            _threads.reset(token)


def in_threads(
    work: Callable[[Any], Any], parts: Iterable[Any], count: int | None = None
) -> Iterator[Any]:
    """Map in order, with only a few results in memory at a time. Its work is not split again."""
    count, shared = _threads.get() if count is None else (count, None)
    if count == 1 or (isinstance(parts, Sized) and len(parts) < 2):
        yield from map(work, parts)
        return
    with nullcontext(shared) if shared else ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Any]] = deque()
        for part in parts:
            pending.append(pool.submit(work, part))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def for_each(work: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """`in_threads`, to the end."""
    return list(in_threads(work, parts))


def blocks(count: int, size: int) -> list[slice]:
    """Parts of so many frames of `size` values, which stay in the processor's cache."""
    step = max(_BLOCK // size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def by_blocks(work: Callable[[Array], Array], frames: Array, out: Array) -> Array:
    """Fill `out` with `work` on a few frames at a time. The parts do not depend on the threads."""

    def fill(part: slice) -> None:
        out[part] = work(frames[part])

    for_each(fill, blocks(len(frames), max(frames[0].size, out[0].size)))
    return out


def by_rows(work: Callable[..., Array], *frames: Array) -> Array:
    """The image that `work` makes of (..., y, x) arrays, from a few of their rows at a time."""
    parts = blocks(frames[0].shape[-2], frames[0][..., 0, :].size)
    found = for_each(lambda rows: work(*(one[..., rows, :] for one in frames)), parts)
    return np.concatenate(found, axis=-2)


def by_channels(
    work: Callable[[Array, int], Array], cube: Array, out: Array, step: str | None = None
) -> Array:
    """`by_blocks` on each channel, whose index `work` gets too. A `step` shows progress."""
    parts = [
        *product(range(len(cube)), blocks(cube.shape[1], max(cube[0, 0].size, out[0, 0].size)))
    ]

    def fill(part: tuple[int, slice]) -> None:
        out[part] = work(cube[part], part[0])

    done = in_threads(fill, parts)
    deque(advancing(done, len(parts), step) if step else done, 0)
    return out


@contextmanager
def workers(shared: Any, nproc: int) -> Iterator[Run]:
    """Yield ``run(work, tasks)``, which gives ``work(shared, *task)`` for each task, in order."""
    backend, _ = get_active_backend()
    if hasattr(backend, "client"):
        with closing(_Cluster(backend, shared)) as cluster, backend.retrieval_context():
            yield cluster.run
        return

    # One process is joblib's own default, which an enclosing parallel_config may replace.
    n_jobs = None if nproc == 1 else nproc
    streams = backend.supports_return_generator
    with Parallel(n_jobs, return_as="generator" if streams else "list") as parallel:
        running: list[Any] = []

        def run(work: Work, tasks: Tasks) -> Iterator[Any]:
            # joblib maps large arrays into its processes, so they are not copied for each task.
            results = parallel(delayed(_quietly)(work, shared, task) for task in tasks)
            running[:] = [results] if streams else []
            return iter(results)

        try:
            yield run
        finally:
            for results in running:  # after Ctrl-C or an error, this stops the workers
                with ignoring(".*tasks", "joblib"):
                    results.close()


class _Cluster:
    """Tasks on the client of joblib's Dask backend, which itself cannot survive lost data.

    The shared data are the result of a task, not scattered, so the scheduler can make them
    again when the workers that held them go. What a restart cancels is submitted anew.
    """

    def __init__(self, backend: Any, shared: Any) -> None:
        self.client, self.patience = backend.client, backend.wait_for_workers_timeout
        self.submit = partial(self.client.submit, **{**backend.submit_kwargs, "pure": False})
        self.shared = shared
        self.remote: Any = None
        self.futures: deque[Any] = deque()

    def run(self, work: Work, tasks: Tasks) -> Iterator[Any]:
        done = losses = 0
        while done < len(tasks):
            try:
                self._start(work, tasks[done:])
                while self.futures:
                    yield self._next()
                    done, losses = done + 1, 0
            except CancelledError:
                losses += 1
                if losses == _MOST_LOSSES or self.client.status != "running":
                    raise
                self.close()

    def close(self) -> None:
        """Dask drops the tasks and data that no future refers to."""
        for future in filter(None, [*self.futures, self.remote]):
            future.release()
        self.futures.clear()
        self.remote = None

    def _start(self, work: Work, tasks: Tasks) -> None:
        import cloudpickle  # type: ignore[import-untyped]  # Dask installs it

        if self.remote is None:
            with ignoring("Sending large graph"):
                self.remote = self.submit(pickle.loads, cloudpickle.dumps(self.shared))
        # Inside a partial, Dask does not take a task's tuples and strings for its own keys.
        self.futures = deque(
            self.submit(partial(_quietly, work, task=task), self.remote) for task in tasks
        )

    def _next(self) -> Any:
        from distributed import wait

        try:
            wait(self.futures[0], self.patience or None)
        except TimeoutError:
            if not self.client.nthreads():  # a batch queue may take hours, so this is no error
                logging.getLogger("vip_stim").warning("Waiting: the Dask cluster has no workers")
        result = self.futures[0].result()
        self.futures.popleft()
        return result


def _quietly(work: Work, shared: Any, task: tuple[Any, ...]) -> Any:
    with reporting(False), threaded(1):  # a forked worker would inherit a pool without threads
        return work(shared, *task)
