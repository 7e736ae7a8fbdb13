"""From draws of the variance in each interval to estimates with bands."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol._util.progress import progress_bar
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler
from jaxvol.inference.devices import Placement
from jaxvol.inference.parameters import HostParams

# Draws are kept in float32 for this many cells at a time: 128 MB.
_CELLS = 2**25
# Each thread has working arrays of its own.
_MOST_THREADS = 4
# Each thread gets this many draws at a time, so that few wait for the slowest and few are held.
_DRAWS_A_THREAD = 4
_MAX_INTERVALS_A_DAY = 200_000


class PathDraws(NamedTuple):
    """Which paths to draw: `paths` at each set of parameters.

    The band comes from `band`. The estimate is the mean over `centre`, or else over `band`.
    """

    band: Sequence[HostParams]
    paths: int
    centre: Sequence[HostParams] = ()


def host_generator(key: Array) -> np.random.Generator:
    """Return NumPy's generator for a JAX key. On a CPU it draws normals several times faster."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def draw_paths(
    sample: PathSampler, draws: Sequence[HostParams], paths: int, seed: int
) -> Iterator[np.ndarray]:
    """Yield `paths` rows for each set of parameters. Row `i` uses the same noise in every call."""
    placement = Placement.current()

    def draw(number: int) -> np.ndarray:
        key = jax.random.fold_in(jax.random.key(seed), number)
        return np.asarray(sample(draws[number], key, paths))

    # The first call compiles and fills the sampler's caches, so it runs alone.
    numbers, width = range(len(draws)), min(placement.workers, _MOST_THREADS)
    yield from map(draw, numbers[:1])
    for at in range(1, len(draws), _DRAWS_A_THREAD * width):
        yield from placement.each(draw, numbers[at : at + _DRAWS_A_THREAD * width], width)


def _summarise(
    sample: PathSampler,
    plan: PathDraws,
    level: float,
    seed: int,
    on_draw: Callable[[], object],
) -> np.ndarray:
    """Return the rows mean, lower and upper of what `sample` draws."""
    total = np.zeros(())
    kept = []
    for which, draws in enumerate((plan.centre, plan.band)):
        for rows in draw_paths(sample, draws, plan.paths, seed):
            if which == 0 or not plan.centre:
                total = total + rows.mean(axis=0, dtype=float) / len(draws)
            if which == 1 and np.isfinite(rows).all():
                kept.append(rows.astype(np.float32))
            on_draw()
    # A few normal draws of the parameters may fall where the model is undefined.
    if not np.isfinite(total).all() or 2 * len(kept) < len(plan.band):
        raise DataError("The variance is not finite at these parameters: check the fit's status.")
    if len(kept) * plan.paths == 1:
        return np.stack([total] * 3)
    ordered = np.concatenate(kept)
    kept.clear()
    ordered.sort(axis=0)
    # The rank (n + 1) p leaves a new draw below it with probability p, however few the draws.
    ranks = np.clip(np.array([1 - level, 1 + level]) / 2 * (len(ordered) + 1), 1, len(ordered)) - 1
    below = np.minimum(ranks.astype(int), len(ordered) - 2)
    lower, upper = ordered[below] + (ranks - below)[:, None] * (ordered[below + 1] - ordered[below])
    return np.stack([total, np.minimum(lower, total), np.maximum(upper, total)])


def variance_bands(
    build: Callable[[Grid], PathSampler],
    sessions: Sessions,
    grid: Grid,
    plan: PathDraws,
    level: float,
    seed: int,
) -> np.ndarray:
    """Summarise a grid a few sessions at a time, so that memory does not grow with it."""
    day = sessions.day[grid.span]
    a_day = int(np.bincount(day).max())
    if a_day > _MAX_INTERVALS_A_DAY:
        raise DataError(
            f"That makes {a_day:,} intervals a session and the limit is "
            f"{_MAX_INTERVALS_A_DAY:,}: use a longer interval."
        )
    days = max(_CELLS // (a_day * len(plan.band) * plan.paths), 1)
    edges = np.searchsorted(day, np.arange(0, day[-1] + days + 1, days))
    parts = [Grid(*(column[a:b] for column in grid)) for a, b in pairwise(edges)]
    with progress_bar(len(parts) * (len(plan.band) + len(plan.centre)), "bands") as bar:
        return np.hstack([_summarise(build(part), plan, level, seed, bar.update) for part in parts])
