"""Paths of the variance under the stochastic price duration model, given data or afresh."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.durations import Durations
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.contract import DAY_POINTS, PathSampler, Reversion
from jaxvol.inference.packing import pad_rows, padded_size
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import host_generator
from jaxvol.kernels import kalman
from jaxvol.kernels.cpu.host import host_device
from jaxvol.kernels.kalman import Gaussian, Matrix, Vector
from jaxvol.kernels.laws import exit_time
from jaxvol.kernels.recurrence import linear_recurrence
from jaxvol.models.event_readings import Running
from jaxvol.models.sizes import MOST_SIMULATED
from jaxvol.models.spd import filtering
from jaxvol.models.spd.likelihood import SPDLikelihood

# Within a spell the variance is drawn at least this often, in seconds.
_PIECE = 60.0
# For this long after the last tick, the lack of an event still counts as evidence.
_PATIENCE = 300.0
# Exit times are drawn ahead, about this many at a time.
_SUPPLY = 8192

_BackwardLaws = tuple[Gaussian, Vector, Matrix]


class _Rows(NamedTuple):
    """The spells of each *stretch*: a whole span if smoothed, else one interval of the grid.

    A stretch is drawn jointly, given the data up to its end. Its last row is the spell that is
    still running then.

    Attributes:
        source: The completed spell whose filtered state this row has, or follows if running.
        is_first: Whether the spell is its span's first.
        waited: For a running spell, its age over its credit.
        length: Of a completed spell, or for a running one of the spell before it.
    """

    span: np.ndarray
    start: np.ndarray
    source: np.ndarray
    is_running: np.ndarray
    is_first: np.ndarray
    waited: np.ndarray
    length: np.ndarray


class _Pieces(NamedTuple):
    """Time cut at every event, interval edge and minute."""

    row: np.ndarray
    interval: np.ndarray
    width: np.ndarray
    middle: np.ndarray


def sampler(model: SPDLikelihood, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
    """Return the model's `PathSampler`."""
    if data.credit is None:
        raise DataError("Only price durations give a volatility: use price_durations.")
    sessions = model._sessions(data)
    rows, pieces = _cut(data, grid, smoothed)
    filtered = model._evaluator(type(model)._filter, data)
    clock = model._clock(sessions.time_of_day(rows.span, rows.start), sessions.length)
    row_starts, interval_starts = run_starts(pieces.row), run_starts(pieces.interval)
    shape = _WithinSpells(rows, pieces, row_starts)

    @lru_cache(maxsize=1)
    def laws(*items: tuple[str, float]) -> tuple[_BackwardLaws, np.ndarray]:
        params = dict(items)
        level = np.full(len(rows.span), params["mu"] + model._log_curve(params, clock, xp=np))
        states = jax.tree.map(lambda entry: entry[rows.source], filtered(params)[0])
        columns = (states, rows.length, rows.is_first, rows.is_running, rows.waited * np.exp(level))
        return _row_laws(model._factors(params), *pad_rows(columns)), level

    def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
        backward, level = laws(*params.items())
        factors = model._factors(params)
        states_rng, shape_rng = host_generator(key).spawn(2)
        normals = states_rng.standard_normal((len(level), len(factors.speeds), paths))
        drawn = _draw(backward, factors.variance_weights, pad_rows(normals))
        log_variance = np.asarray(drawn, float)[: len(level)] + level[:, None]
        variance = np.exp(log_variance)[pieces.row] * pieces.width[:, None]
        if model.interpolate:
            variance *= shape.draw(log_variance, factors, shape_rng)
        return np.add.reduceat(variance, interval_starts).T

    return sample


def reversion(
    model: SPDLikelihood,
    params: HostParams,
    data: Durations,
    span: np.ndarray,
    time: np.ndarray,
    running: Running,
) -> Reversion:
    """Return the variance of the spells that run at some times, given how long they have lasted."""
    sessions, factors = model._sessions(data), model._factors(params)

    def level_at(time_of_day: np.ndarray) -> np.ndarray:
        curve = model._log_curve(params, model._clock(time_of_day, sessions.length), xp=np)
        return np.exp(params["mu"] + curve + np.zeros_like(time_of_day))

    filtered = model._evaluate(type(model)._filter, params, data)[0]
    states = jax.tree.map(lambda entry: entry[running.before], filtered)
    level = level_at(sessions.time_of_day(span, time))
    waited, is_running = running.age / running.credit * level, np.ones(len(span), bool)
    columns = states, data.values[running.before], running.before < 0, is_running, waited
    states = _row_laws(factors, *pad_rows(columns))[0]

    def mean_of(weights: Vector) -> np.ndarray:
        mean, variance = (
            np.asarray(x, float)[: len(span), 0] for x in kalman.project(states, weights)
        )
        return np.exp(mean + variance / 2)

    moving, *lasting = factors.variance_weights
    day, kappa = mean_of([0.0, *lasting]), params["kappa"]
    # A spell holds its variance, and calm ones last longest. So if the factor is renewed within a
    # spell, the variance over time is below its median as far as it is otherwise above.
    renewals = kappa * running.credit / (level * day)
    renewed = -np.expm1(-renewals)
    excess = float(moving) ** 2 * (renewals * (1 - renewed) / renewed - 0.5)
    usual = level_at(DAY_POINTS).mean() * day * np.exp(excess)
    return Reversion(level * mean_of(factors.variance_weights), usual, kappa * renewed / renewals)


def _cut(data: Durations, grid: Grid, smoothed: bool) -> tuple[_Rows, _Pieces]:
    assert data.credit is not None and data.tail_credit is not None
    rows, pieces, rows_before = [], [], 0
    for span in np.unique(grid.span):
        begin, end = data.offsets[span : span + 2]
        intervals = np.arange(*np.searchsorted(grid.span, [span, span + 1]))
        ends = grid.end[intervals]
        starts = np.r_[data.start[begin:end], data.tail_start[span]]
        edges = np.unique(np.r_[np.arange(0, ends[-1], _PIECE), ends, starts[1:]])
        middle = (edges[1:] + edges[:-1]) / 2
        spell, interval = np.searchsorted(starts[1:], middle), np.searchsorted(ends, middle)
        stretch = np.zeros_like(interval) if smoothed else interval
        opens_row = (np.diff(spell, prepend=-1) != 0) | (np.diff(stretch, prepend=-1) != 0)
        row = rows_before + np.cumsum(opens_row) - 1
        pieces.append(_Pieces(row, intervals[interval], np.diff(edges), middle))
        spell, stretch, rows_before = spell[opens_row], stretch[opens_row], row[-1] + 1
        is_running = np.diff(stretch, append=-1) != 0
        last_tick = data.tail_start[span] + data.tail[span]
        watched = last_tick if smoothed else np.minimum(ends[stretch], last_tick + _PATIENCE)
        credit = np.r_[data.credit[begin:end], data.tail_credit[span]]
        waited = np.where(is_running, np.maximum(watched - starts[spell], 0.0) / credit[spell], 0)
        source = np.clip(begin + spell - is_running, 0, len(data) - 1)
        known = (source, is_running, spell == 0, waited, data.values[source])
        rows.append(_Rows(np.full(len(spell), span), starts[spell], *known))
    return (
        _Rows(*map(np.concatenate, zip(*rows, strict=True))),
        _Pieces(*map(np.concatenate, zip(*pieces, strict=True))),
    )


@jax.jit
def _row_laws(
    factors: filtering.LatentFactors,
    states: Gaussian,
    length: Array,
    is_first: Array,
    is_running: Array,
    waited: Array,
) -> _BackwardLaws:
    """Return each row's filtered state, with the decay and noise that lead to the next row."""
    decay = factors.decay(length, is_first)
    ahead = kalman.predict(states, decay, kalman.stationary_noise(decay, factors.correlation))
    running = filtering.still_waiting(ahead, factors.variance_weights, waited)
    states = jax.tree.map(lambda a, b: jnp.where(is_running, a, b), running, states)
    decay = factors.decay(length, is_running)
    laws = (states, decay, kalman.stationary_noise(decay, factors.correlation))
    return jax.tree.map(lambda entry: entry[:, None], laws)


@jax.jit
def _draw(backward: _BackwardLaws, weights: Vector, normals: Array) -> Array:
    states, decay, noise = backward
    drawn = kalman.draw_backward(states, decay, noise, tuple(normals.swapaxes(0, 1)))
    return kalman.dot(weights, drawn)


_autoregression = jax.jit(linear_recurrence)


class _WithinSpells:
    """How the variance moves within spells, as a factor that averages 1 over each.

    It is a free Ornstein-Uhlenbeck path, bent to pass through the spells' log variances at their
    midpoints.
    """

    def __init__(self, rows: _Rows, pieces: _Pieces, row_starts: np.ndarray) -> None:
        self.row, self.row_starts = pieces.row, row_starts
        self.share = (pieces.width / np.bincount(pieces.row, pieces.width)[pieces.row])[:, None]
        span = rows.span[pieces.row]
        self.gaps = np.where(np.diff(span, prepend=-1), np.inf, np.diff(pieces.middle, prepend=0))
        centre = self._mean(pieces.middle[:, None])[:, 0]
        offset = pieces.middle - centre[pieces.row]
        other = np.clip(pieces.row + np.sign(offset).astype(int), 0, len(centre) - 1)
        apart = rows.is_running[np.minimum(other, pieces.row)]
        self.other = np.where(apart, pieces.row, other)
        distance = centre[self.other] - centre[pieces.row]
        self.pull = (offset / np.where(distance == 0, np.inf, distance))[:, None]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.share * values, self.row_starts)

    def draw(
        self, log_variance: np.ndarray, factors: filtering.LatentFactors, rng: np.random.Generator
    ) -> np.ndarray:
        decay = np.exp(-factors.speeds[0] * self.gaps)[:, None]
        normals = rng.standard_normal((len(decay), log_variance.shape[1]))
        shocks = factors.variance_weights[0] * np.sqrt(1 - decay**2) * normals
        with jax.default_device(host_device()):
            path = np.asarray(_autoregression(*pad_rows((decay, shocks))), float)[: len(decay)]
        miss = log_variance - self._mean(path)
        factor = np.exp(path + self.pull * (miss[self.other] - miss[self.row]))
        return factor / self._mean(factor)[self.row]


def simulate(
    model: SPDLikelihood,
    params: HostParams,
    credit: np.ndarray,
    extent: Sessions | np.ndarray,
    seed: int,
) -> Durations:
    """Simulate a series for each span of some sessions, or of each given number of spells."""
    rng, count = np.random.default_rng(seed), len(credit)
    if isinstance(extent, Sessions):
        sessions, seconds, most = extent, extent.seconds, np.full(count, np.inf)
    else:
        sessions, seconds, most = None, np.full(count, np.inf), extent
    factors = model._factors(params)
    speeds, correlation = np.array(factors.speeds, float), np.array(factors.correlation, float)
    span, now, state = np.arange(count), np.zeros(count), np.zeros((count, len(speeds)))
    decay, supply = np.zeros_like(state), np.empty(0)
    spells: list[tuple[np.ndarray, ...]] = []
    while len(span):
        noise = correlation * (1 - decay[:, :, None] * decay[:, None, :])
        values, vectors = np.linalg.eigh(noise)
        shocks = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(state.shape)
        state = decay * state + np.einsum("nij,nj->ni", vectors, shocks)
        clock = None
        if sessions is not None:
            clock = model._clock(sessions.time_of_day(span, now), sessions.length)
        level = params["mu"] + model._log_curve(params, clock, xp=np)
        variance = np.exp(level + state @ factors.variance_weights)
        if len(supply) < len(span):
            with jax.default_device(host_device()):
                supply = np.asarray(_exit_times(rng.random(padded_size(count + _SUPPLY))), float)
        duration, supply = credit[span] * supply[: len(span)] / variance, supply[len(span) :]
        trades = np.ones(len(span), int)
        if model.trades:
            level = params["mu_trade"] - model._log_curve(params, clock, "_trade", np)
            expected = np.minimum(duration / np.exp(level + state @ factors.trade_weights), 1e9)
            shape = params["shape"] * np.maximum(expected, 1)
            error = np.maximum(rng.gamma(shape, 1 / shape), 1e-3)
            trades = np.maximum(np.rint(expected / error), 1).astype(int)
        going = (now + duration < seconds[span]) & (len(spells) < most[span])
        spells.append((span, now, duration, trades, variance, going))
        if len(spells) * count > MOST_SIMULATED or len(spells) > MOST_SIMULATED // 100:
            raise DataError("These parameters make too many events: raise the threshold.")
        span, now, state = span[going], (now + duration)[going], state[going]
        decay = np.exp(-duration[going, None] * speeds)

    columns = [np.concatenate(column) for column in zip(*spells, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    span, start, duration, trades, variance, done = (column[order] for column in columns)
    durations = Durations(
        values=duration[done],
        offsets=np.r_[0, np.cumsum(np.bincount(span[done], minlength=count))],
        start=start[done],
        tail_start=start[~done],
        tail=np.zeros(count) if sessions is None else seconds - start[~done],
        credit=credit[span[done]],
        tail_credit=credit,
        threshold=np.sqrt(credit),
        sessions=sessions,
        covariates={"true_variance": variance[done]},
        tail_covariates={"true_variance": variance[~done]},
    )
    if not model.trades:
        return durations
    seen = np.rint(trades[~done] * durations.tail / duration[~done]).astype(int)
    return replace(durations, trades=trades[done], tail_trades=seen)


_exit_times = jax.jit(exit_time.quantile)
