"""From a noisy log price to what each minute says about its variance.

Ticks are averaged over each sampling step, which damps the noise and loses little else. A Kalman
filter for a random walk plus noise runs over these averages with their exact covariances. Each
minute's score and information are then restated as one Gamma observation,

    value ~ Gamma(shape, mean = variance a second + floor),

where `floor` is the part that noise contributes. Nothing here depends on the model's parameters.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.models.tick_sv.measuring.jumps import BLOCK, Walk
from jaxvol.models.tick_sv.measuring.noisy_walk import Filter, Returns, Statistics

# Memories in minutes, from long to short. Each estimate is shrunk towards the one before.
# The short ones leave a minute out of its own estimate: weights that follow its error bias it.
_MEMORIES = (2000.0, 60.0, 6.0)
# How far, relative to the longer estimate, the noise is first guessed to stray over a shorter one.
_NOISE_SPREADS = (0.7, 0.3)
_PASSES = 3
# The variance a second that stands for no price change so far.
_NOTHING = 1e-24


class Blocks(NamedTuple):
    """Arrays `(spans, minutes)`.

    Attributes:
        value, shape, floor: The Gamma observation. `shape` is 0 in a minute without one.
        local: A rough variance a second, from the minutes around.
        log_density: The normal log density of the minute's returns at `local`.
        noise: The variance of one tick's noise.
        weight: The minute's weight in a day's total. It is 1 on average, and 0 without a shape.
    """

    value: np.ndarray
    shape: np.ndarray
    floor: np.ndarray
    local: np.ndarray
    log_density: np.ndarray
    noise: np.ndarray
    weight: np.ndarray


class Averages(NamedTuple):
    """Returns between the mean prices of sampling steps, and the minute that each is put in."""

    returns: Returns
    block: np.ndarray
    table: tuple[int, int]


def average(walks: Sequence[Walk], step: int, *, causal: bool) -> Averages:
    """Average the price over each step that holds a tick.

    A return goes to the minute of its last tick if `causal`, and else to that of its middle.
    """
    parts = threads.each(partial(_average, step=step, causal=causal), walks)
    *columns, block = map(np.concatenate, zip(*parts, strict=True))
    last, stride = int(walks[-1].second[-1]), walks[-1].stride
    return Averages(Returns(*columns), block, (last // stride + 1, stride // BLOCK))


def _average(walk: Walk, *, step: int, causal: bool) -> tuple[np.ndarray, ...]:
    starts = run_starts(walk.second // step)
    counts = run_lengths(starts, len(walk.gap))
    # The share of a step's ticks that come before each price change, and so do not hold it.
    missed = (np.arange(len(walk.gap)) - np.repeat(starts, counts)) / np.repeat(counts, counts)
    weighted = walk.gap * missed
    whole, once, late = (
        np.add.reduceat(x, starts) for x in (walk.gap, weighted, weighted * missed)
    )
    early, shared = whole - 2 * once + late, once - late
    means = np.add.reduceat(walk.level, starts) / counts

    span = walk.second[starts] // walk.stride
    later = np.flatnonzero(span[1:] == span[:-1]) + 1
    earlier = later - 1
    is_linked = np.diff(later, prepend=-1) == 1
    returns = Returns(
        value=means[later] - means[earlier],
        signal=early[later] + late[earlier],
        signal_link=is_linked * shared[earlier],
        noise=1 / counts[later] + 1 / counts[earlier],
        noise_link=is_linked * -1 / counts[earlier],
    )
    if causal:
        # Whether a step has ended is known only at its end, not at its last tick.
        when = (walk.second[starts[later]] // step + 1) * step - 1
    else:
        centres = walk.second[starts] + walk.second[starts + counts - 1]
        when = (centres[later] + centres[earlier] + 2) // 4
    return *returns, when // BLOCK


def summarise(averages: Averages, step: int, *, causal: bool) -> Blocks:
    """Return each minute's observation. If `causal`, none uses a later minute's ticks."""
    ratio = np.full(averages.table, 0.5 * step)
    count = np.bincount(averages.block, minlength=ratio.size).reshape(ratio.shape)
    statistics = Filter(averages.returns, averages.block, ratio.size)
    for _ in range(_PASSES):
        working = ratio
        stats = Statistics(*(column.reshape(ratio.shape) for column in statistics(working)))
        noise, borrowed, local = _local_estimates(stats, count, working, step, causal)
        ratio = np.clip(noise / local, 0.02 * step, 300.0 * step)

    seen = stats.info_vv > 0
    info = np.where(seen, stats.info_vv, 1.0)
    leak = stats.info_vn / info
    # Not knowing the noise exactly adds to the error of the variance.
    own = np.maximum(stats.info_nn - stats.info_vn * leak, 1e-3 * stats.info_nn + 1e-300)
    inflation = 1 + (1 - borrowed) * _ratio(stats.info_vn * leak, own, _MEMORIES[1], causal)
    # A stale price says that the variance is small, not that it is zero.
    floor = np.maximum(noise * leak, 0.0) + 0.02 * local
    value = np.maximum(stats.signal / info - noise * leak + floor, -3 * floor)
    shape = (local > _NOTHING) * stats.info_vv * (1 + floor / local) ** 2 / inflation
    # However many ticks repeat a price, a minute knows no more than its price changes tell.
    moved = np.bincount(averages.block, np.abs(averages.returns.value) > 1e-12, ratio.size)
    most = _ratio(moved.reshape(ratio.shape), count * 1.0, _MEMORIES[1], causal) * count
    shape = np.minimum(shape, np.maximum(most / 2, 0.05))
    density = -0.5 * (
        count * np.log(2 * np.pi * local) + stats.log_variance + stats.squares / local
    )
    # Busy minutes tend to be volatile too, so the weights must level off, or bias a total.
    weight = _relative(shape, causal)
    weight = _relative(weight / (weight + 0.4), causal)
    return Blocks(value, shape, floor, local, density, noise, weight)


def _local_estimates(
    stats: Statistics, count: np.ndarray, ratio: np.ndarray, step: int, causal: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the noise's variance, the share of it that other days supply, and the variance.

    The noise may come out below zero, which keeps the variance unbiased where there is none.
    """
    unit = 1 + ratio * stats.info_vn / np.where(stats.info_vv > 0, stats.info_vv, 1.0)
    least = np.maximum(0.01 * _nested(stats.squares, count * 1.0, causal), _NOTHING)
    scale = np.maximum(_nested(stats.signal * unit, stats.info_vv * unit**2, causal), least)

    # The statistic for the noise with the minute's own variance projected out.
    leak = stats.info_vn / np.where(stats.info_vv > 0, stats.info_vv, 1.0)
    # A minute far wilder than its neighbours says little about their noise.
    some = np.maximum(count, 1)
    wild = stats.squares / some / (2 + 4 * np.sqrt(2 / some))
    # Nor does a frozen price, which would otherwise seem to measure it exactly.
    is_frozen = _smooth(stats.squares, _MEMORIES[-1], causal) < 0.01 * scale * np.maximum(count, 1)
    weight = np.where(is_frozen | (least <= _NOTHING), np.inf, np.maximum(scale, wild)) ** -2
    score = weight * (stats.noise - leak * stats.signal)
    info = weight * np.maximum(stats.info_nn - leak * stats.info_vn, 0.0)

    def long_run(score: np.ndarray, info: np.ndarray) -> np.ndarray:
        # Weighting by precision alone would let quiet days, whose noise is low, set the mean.
        pooled = _smooth(info * scale, _MEMORIES[0], causal) + 1 / (9 * step**2 * scale)
        return _smooth(score * scale, _MEMORIES[0], causal) / pooled

    pattern = _noise_pattern(score, info, long_run(score, info), causal)
    score, info = score * pattern, info * pattern**2
    noise = usual = long_run(score, info)
    borrowed = np.ones_like(score)
    for memory, spread in zip(_MEMORIES[1:], _NOISE_SPREADS, strict=True):
        size = np.sqrt((noise**2 + usual**2) / 2 + (1e-6 * scale) ** 2)
        errors = (score - info * noise) * size
        prior = 0.5 / (size**2 * _straying(errors, info * size**2, memory, spread, causal))
        precision = _smooth(info, memory, causal) - info + prior
        noise = (_smooth(score, memory, causal) - score + prior * noise) / precision
        borrowed *= prior / precision
    noise *= pattern

    net = (stats.signal - stats.info_vn * noise) * unit**2
    local = np.maximum(_nested(net, stats.info_vv * unit**2, causal), 0.25 * scale)
    return noise, borrowed, local


def _straying(
    errors: np.ndarray, info: np.ndarray, memory: float, guess: float, causal: bool
) -> np.ndarray:
    """Return the relative variance of the noise over a memory, from its errors' covariances."""
    seen, expected = (
        _smooth(x * (_smooth(x, memory, causal) - x), _MEMORIES[0], causal) for x in (errors, info)
    )
    return np.clip((2 * seen + guess**-2) / (expected + guess**-4), 0.002, 2.0)


def _noise_pattern(
    score: np.ndarray, info: np.ndarray, level: np.ndarray, causal: bool
) -> np.ndarray:
    """Return the factor by which the noise at each time of day exceeds the usual."""
    parts = score * level, info * level**2
    if causal:
        pooled = (np.cumsum(np.r_[0 * x[:1], x[:-1]], axis=0) for x in parts)
    else:
        pooled = (x.sum(axis=0, keepdims=True) for x in parts)
    seen, expected = (_smooth(each, 3.0, causal=False) for each in pooled)
    return np.clip((seen + 5) / (expected + 5), 0.3, 10.0)


def _nested(total: np.ndarray, weight: np.ndarray, causal: bool) -> np.ndarray:
    """Return the local mean of `total / weight`, over as short a memory as the weights allow."""
    mean = _ratio(total, weight, _MEMORIES[0], causal)
    for memory in _MEMORIES[1:]:
        pooled = _smooth(total, memory, causal) - total + 10 * mean
        mean = pooled / (_smooth(weight, memory, causal) - weight + 10)
    return mean


def _relative(values: np.ndarray, causal: bool) -> np.ndarray:
    """Return values over their local mean."""
    return values / np.maximum(_ratio(values, np.ones_like(values), _MEMORIES[-1], causal), 1e-300)


def _ratio(total: np.ndarray, weight: np.ndarray, memory: float, causal: bool) -> np.ndarray:
    return _smooth(total, memory, causal) / np.maximum(_smooth(weight, memory, causal), 1e-300)


def _smooth(values: np.ndarray, memory: float, causal: bool) -> np.ndarray:
    """Return exponentially weighted sums. Only the longest memory reaches across spans."""
    from scipy.linalg.lapack import dpttrs
    from scipy.signal import lfilter

    rows, decay = values.reshape(1, -1) if memory == _MEMORIES[0] else values, np.exp(-1 / memory)
    if causal:
        return lfilter([1.0], [1.0, -decay], rows).reshape(values.shape)
    # The matrix of weights, decay^|i - j|, has a tridiagonal inverse with these known factors.
    pivots = np.full(rows.shape[1], 1 / (1 - decay**2))
    pivots[-1] = 1.0
    return dpttrs(pivots, np.full(len(pivots) - 1, -decay), rows.T)[0].T.reshape(values.shape)
