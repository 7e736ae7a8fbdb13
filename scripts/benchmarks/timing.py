"""What every benchmark shares. Run them with `python scripts/benchmark.py [NAME ...]`."""

import statistics
import time
from typing import NamedTuple

import jax


class Row(NamedTuple):
    """One side-by-side result, in seconds. The target is met if `theirs / warm >= target`."""

    task: str
    cold: float
    warm: float
    peer: str
    theirs: float
    target: float


def timed(work, repeats=5):
    """Return the time of the first call of `work`, and the median of `repeats` further calls."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return times[0], statistics.median(times[1:] or times)
