"""Ordered, bounded work on threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from ecgarc.errors import Error

if TYPE_CHECKING:
    from concurrent.futures import Future

Item = TypeVar("Item")
Result = TypeVar("Result")

# Called with the work done and the work in all, in any one unit.
Progress = Callable[[int, int], None]

# Results are taken in order, by a caller that has work of its own and waits its turn for a core. Meanwhile
# each thread needs further tasks to go on with.
TASKS_PER_THREAD = 4


def thread_count(jobs: int | None) -> int:
    """`jobs`, or the cores that this process may use."""
    if jobs is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(jobs, Integral) or jobs < 1:
        raise Error(f"jobs must be a whole number, at least 1, not {jobs!r}: leave it out to use all cores")
    return int(jobs)


class _BlasLimit:
    """BLAS's thread count belongs to the process, so overlapping calls share one limit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        import numpy  # noqa: F401 - only a loaded library can be limited
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._limiter = threadpool_limits(1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


# Analysis runs under this: BLAS's own threads would compete with ours, and could change its rounding.
single_blas_thread = _BlasLimit().held


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    jobs: int | None = None,
    tasks_per_thread: int = TASKS_PER_THREAD,
) -> Generator[Result, None, None]:
    """`map` on `jobs` threads. Items are drawn in the caller's thread, only a few ahead of the results.

    An exception surfaces at its item's place. Closing the generator drops the tasks not yet started.
    """
    threads = thread_count(jobs)
    if threads == 1:
        yield from map(function, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ecgarc")
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= threads * tasks_per_thread:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
