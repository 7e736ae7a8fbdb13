"""Paths of the variance under TickSV: given the data, or forward from what is known."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.inference.evaluation import evaluator
from jaxvol.inference.packing import Layout
from jaxvol.inference.parameters import Params
from jaxvol.inference.results.bands import PathSampler, host_generator
from jaxvol.inference.task import Task
from jaxvol.kernels import kalman
from jaxvol.kernels.kalman import Gaussian
from jaxvol.models.tick_sv.measuring.blocks import Blocks
from jaxvol.models.tick_sv.measuring.jumps import BLOCK
from jaxvol.models.tick_sv.measuring.table import minutes
from jaxvol.models.tick_sv.states import filtering
from jaxvol.models.tick_sv.states.filtering import Belief, Law

# In simulated markets a day's squared error is about this much above its first-order formula,
# which takes the weights as known and the variance as steady within each minute.
_UNDERSTATEMENT = 1.15


class Filtered:
    """The filter's output as a function of the parameters, with the data packed once."""

    def __init__(self, model: Any, ticks: Ticks, *, causal: bool) -> None:
        observations = model._observe(ticks, causal=causal)
        level = 0.0 if causal else minutes(ticks, model.step, False).first_level
        looks_ahead = ~observations.series["has_history"] & (not causal)
        added = {"looks_ahead": looks_ahead, "hindsight": looks_ahead * level}
        observations = observations._replace(series={**observations.series, **added})
        self.model, self.series = model, observations.series
        self.opens = np.cumsum(observations.lengths) - observations.lengths
        task = Task(model, ticks, observations, model._listing(0.0))
        self._evaluate = evaluator(type(model)._filter, task)

    def __call__(self, params: Params) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return each minute's filtered and predicted state, and what is known in advance."""
        return *self._evaluate(params), self.model._known(params, self.series)


def _pieces(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut intervals at whole minutes. Return each piece's interval, minute and seconds."""
    first = (grid.start // BLOCK).astype(int)
    counts = np.ceil(grid.end / BLOCK).astype(int) - first
    interval = np.repeat(np.arange(len(first)), counts)
    minute = first[interval] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    begin = np.maximum(BLOCK * minute, grid.start[interval])
    return interval, minute, np.minimum(BLOCK * (minute + 1), grid.end[interval]) - begin


def sampler(model: Any, ticks: Ticks, grid: Grid, *, smoothed: bool) -> PathSampler:
    """Return the model's `PathSampler`.

    Minutes are drawn jointly over a span if `smoothed`, and else over each interval, from the
    filter's laws at the minutes that have ended by then.
    """
    states = Filtered(model, ticks, causal=not smoothed)
    interval, minute, width = _pieces(grid)
    span = grid.span[interval]
    block = states.opens[span] + minute
    starts = run_starts(block) if smoothed else np.arange(len(block))
    row = np.repeat(np.arange(len(starts)), np.diff(np.r_[starts, len(block)]))
    series = (span if smoothed else interval)[starts]
    ends = np.minimum(BLOCK * (minute + 1), ticks.sessions.seconds[span])
    has_ended = (smoothed | (ends <= grid.end[interval]))[starts]
    layout = Layout.fitting(np.diff(np.r_[run_starts(series), len(series)]))
    last = (layout.pack(np.r_[series[1:] != series[:-1], True]) | ~layout.mask)[0]
    block, intervals = block[starts], run_starts(interval)

    @lru_cache(maxsize=1)
    def laws(*items: tuple[str, float]) -> tuple[Any, list[np.ndarray]]:
        filtered, predicted, known = states(dict(items))
        chosen = filtered.take(block, axis=0)
        chosen[~has_ended] = predicted[block[~has_ended]]
        return jnp.asarray(layout.pack(chosen)[0]), [each[block, None] for each in known]

    relevel = (
        _Relevel(minutes(ticks, model.step, False).blocks, block, series) if smoothed else None
    )

    def sample(params: Params, key: Any, paths: int) -> np.ndarray:
        rows, known = laws(*params.items())
        rng = host_generator(key)
        normals = layout.pack(rng.standard_normal((len(block), 4, paths)))[0]
        law = model._law(params, np)
        drawn = filtering.draw_backward(rows, law, last, normals)
        total = layout.unpack(np.asarray(drawn)[None])
        variance = np.exp(total + known[0], dtype=float)
        if relevel is not None:
            variance *= relevel(variance, total, law, known[1], rng)
        return np.add.reduceat(variance[row] * width[:, None], intervals).T

    return sample


class _Relevel:
    """Redraws each span's level so that its total agrees with an unbiased estimate of it.

    The filter's approximations leave a few percent of bias in a day's total, as much as its
    standard error. A weighted sum of the minutes' observations has none, and its variance is
    known, including the part that comes from having estimated the noise. The law of the
    span's mean state matters only where the day says little.
    """

    def __init__(self, table: Blocks, block: np.ndarray, span: np.ndarray) -> None:
        self.opens = run_starts(span)
        self.lengths = np.diff(np.r_[self.opens, len(span)])
        self.weight, self.floor = table.weight[block, None], table.floor[block, None]
        self.observed = self._sum(self.weight * (table.value[block, None] - self.floor))
        errors = _UNDERSTATEMENT * table.weight**2 / np.maximum(table.shape, 1e-300)
        self.error = errors[block, None]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.opens)

    def __call__(
        self, variance: Any, hidden: Any, law: Law, level_sd: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the factor for each minute of each path. `hidden` is its state's sum."""
        drawn = np.maximum(self._sum(self.weight * variance), 1e-30)
        precision = drawn**2 / np.maximum(
            self._sum(self.error * (variance + self.floor) ** 2), 1e-50
        )
        mean, spread = filtering.fresh_factor(law)
        lengths = self.lengths[:, None]
        lasting = 1 / (1 + lengths * (1 - law.decay) / 2)
        prior = 1 / (level_sd[self.opens] ** 2 + spread * lasting)
        level = self._sum(hidden) / lengths - mean
        share, spread = precision / (precision + prior), (precision + prior) ** -0.5
        measured = np.maximum(1 + share * (self.observed / drawn - 1), 0.1)
        shift = spread * rng.standard_normal(drawn.shape) - (1 - share) * level
        return np.repeat(measured * np.exp(shift - share * spread**2 / 2), self.lengths, axis=0)


def fresh_state(law: Law, level_sd: Any) -> Gaussian:
    """Return the law of the state in a span's first minute."""
    mean, variance = filtering.fresh_factor(law)
    return Gaussian((0.0, mean), ((level_sd**2, 0.0), (0.0, variance)))


def walk_forward(
    state: Gaussian, law: Law, shape: tuple[int, ...], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield `factor + level + burst` minute after minute, from a draw of `state`."""
    from scipy.special import ndtri

    root = jax.tree.map(np.asarray, kalman.cholesky([row[:2] for row in state.cov[:2]]))

    def normals(count: int) -> np.ndarray:
        # With a stream to each call, a row's numbers do not depend on how many rows follow it.
        return np.moveaxis(rng.spawn(1)[0].standard_normal((*shape, count)), -1, 0)

    start = list(normals(2))
    level, factor = (state.mean[i] + kalman.dot(root[i], start) for i in (0, 1))
    while True:
        drift, shift, burst, chance = normals(4)
        yield factor + level + law.burst_sd * burst
        shifts = chance < ndtri(law.shift_probability)
        factor = law.decay * factor + law.sd * np.sqrt(1 - law.decay**2) * drift
        factor += shifts * (law.shift_mean + law.shift_sd * shift)


def rolling_sampler(model: Any, ticks: Ticks, grid: Grid) -> PathSampler:
    """Return a sampler of each interval's variance given the minutes that ended before it."""
    states = Filtered(model, ticks, causal=True)
    interval, minute, width = _pieces(grid)
    block = states.opens[grid.span[interval]] + minute
    origin = block[run_starts(interval)]
    ahead = block - origin[interval]
    at = lru_cache(maxsize=1)(lambda *items: states(dict(items)))

    def sample(params: Params, key: Any, paths: int) -> np.ndarray:
        _, predicted, (known, _) = at(*params.items())
        weights = np.zeros((ahead.max() + 1, len(origin)))
        weights[ahead, interval] = width * np.exp(known[block])
        state = Belief.from_array(predicted[origin, None]).merged(axis=2)
        walk = walk_forward(
            state, model._law(params, np), (len(origin), paths), host_generator(key)
        )
        return np.sum([weight[:, None] * np.exp(next(walk)) for weight in weights], axis=0).T

    return sample


def future_sampler(model: Any, ticks: Ticks, sessions: Sessions, grid: Grid) -> PathSampler:
    """Return a sampler of the variance in adjoining intervals after the last tick.

    `sessions` holds the ticks' last span, then any later ones. A later span starts afresh.
    """
    states = Filtered(model, ticks, causal=True)
    interval, minute, width = _pieces(grid)
    span = grid.span[interval]
    history = minutes(ticks, model.step, True).history[np.where(span == 0, -2, -1)]
    whole = Grid(span, BLOCK * minute, BLOCK * (minute + 1))
    covariates = model._covariates(sessions, whole, history)
    at = lru_cache(maxsize=1)(lambda *items: states(dict(items)))

    def sample(params: Params, key: Any, paths: int) -> np.ndarray:
        known, level_sd = model._known(params, covariates)
        law, rng, parts = model._law(params, np), host_generator(key), []
        for rows in np.split(np.arange(len(span)), run_starts(span)[1:]):
            state = fresh_state(law, level_sd[rows[0]])
            if span[rows[0]] == 0:
                origin = states.opens[-1] + minute[rows[0]]
                state = Belief.from_array(at(*params.items())[1][origin]).merged(axis=0)
            steps = minute[rows] - minute[rows[0]]
            walk = walk_forward(state, law, (paths,), rng)
            parts.append(np.array([next(walk) for _ in range(steps[-1] + 1)])[steps])
        variance = np.exp(np.concatenate(parts) + known[:, None]) * width[:, None]
        return np.add.reduceat(variance, run_starts(interval)).T

    return sample
