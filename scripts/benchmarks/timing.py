"""What every benchmark shares. Run them with `python scripts/benchmark.py [NAME ...]`."""

import statistics
import time
from typing import NamedTuple

import jax
import numpy as np

from jaxvol._util.compat import enable_x64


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


def side_by_side(ours, theirs, repeats=5):
    """Return our cold and warm times, and the peer's. They take turns, lest the pace drift."""
    cold = timed(ours, 0)[0]
    rounds = [[timed(work, repeats)[1] for work in (ours, theirs)] for _ in range(5)]
    return cold, *map(statistics.median, zip(*rounds, strict=True))


def gradient_row(task, total, at, loop, target, peer="numba loop", rtols=(1e-9, 1e-6)):
    """Time the value and gradient of `total`, having checked them against those of `loop()`.

    A matrix `at` has a row for each member of a batch.
    """
    with enable_x64():
        both = jax.value_and_grad(total)
        both = jax.jit(jax.vmap(both) if at.ndim == 2 else both)
        cold, warm, theirs = side_by_side(lambda: both(at), loop, 9)
        for ours, expected, rtol in zip(both(at), loop(), rtols, strict=False):
            np.testing.assert_allclose(ours, expected, rtol)
    return Row(task, cold, warm, peer, theirs, target)


def likelihood(model, params, data):
    """Return the log-likelihood as a function of a vector, and `params` as such a vector."""

    def total(at):
        return model.log_likelihood(dict(zip(params, at, strict=True)), data)

    return total, np.array(list(params.values()))
