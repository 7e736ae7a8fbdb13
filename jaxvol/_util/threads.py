"""Work on several cores. NumPy and JAX release the interpreter while they compute."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Each thread has working arrays of its own, and all share one interpreter.
_MOST_THREADS = 16


def cores() -> int:
    """Return how many threads are worth starting."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)


def free_cores() -> int:
    """Return `cores`, or 1 in a thread of `each`, whose siblings have the others."""
    return 1 if threading.current_thread().name.startswith(__name__) else cores()


@contextmanager
def beside(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on a thread of its own during a `with` block, which then waits for it."""
    with ThreadPoolExecutor(1, __name__) as pool:
        done = pool.submit(copy_context().run, work)
        yield
        done.result()


def each(work: Callable[[T], R], items: Iterable[T], workers: int | None = None) -> list[R]:
    """Do `work` on each item, on up to `workers` threads; by default, one for each free core."""
    items = list(items)
    workers = min(workers or free_cores(), len(items))
    if workers <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(workers, __name__)
    try:
        # Each item sees the caller's context variables, such as where its warnings are held.
        calls = [(copy_context(), item) for item in items]
        return list(pool.map(lambda call: call[0].run(work, call[1]), calls))
    finally:
        pool.shutdown(cancel_futures=True)
