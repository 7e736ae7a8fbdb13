"""From a noisy log price to what each block of time says about its variance.

docs/tick-sv-method.md derives every formula here. Comments give its equation numbers.

Ticks are averaged over each sampling step, which damps the noise and loses little else. A Kalman
filter for a random walk plus noise runs over these averages with their exact covariances. Each
block's score and information are then restated as one Gamma observation,

    value ~ Gamma(shape, mean = variance per second + floor),

where `floor` is the part that noise contributes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.arrays import ArrayLibrary
from jaxvol._util.run_lengths import run_lengths
from jaxvol.models.tick_sv.measuring.averages import LONG, MEDIUM, SHORT, Averager, divide
from jaxvol.models.tick_sv.measuring.noisy_walk import Filter, Returns, Statistics
from jaxvol.models.tick_sv.measuring.walks import Walk

# The working ratio of noise to variance, in steps: where it starts, and its limits. Any ratio
# leaves the statistics unbiased. Above the limit the filter's memory would outlast its lead-in.
_FIRST_RATIO, _RATIO_LIMITS = 0.5, (0.02, 300.0)
# Filtering again at the ratio just found gains nothing after this many passes.
PASSES = 3
# The variance per second that stands for no price change so far.
NOTHING = 1e-24
# A return below this is rounding error in the mean of equal prices.
_NO_MOVE = 1e-12
# A stale price says that the variance is small, not that it is zero. So no floor is below this
# share of the local variance, and no block's shape is capped below `_LEAST_SHAPE`.
_STALE_FLOOR, _LEAST_SHAPE = 0.02, 0.05
# A value net of noise can be negative, and far below zero the likelihood would rise without bound.
LOWEST_IN_FLOORS = -3.0
# The share of the information on the noise that is taken to be left at least, once the
# variance's is projected out. It keeps the inflation finite where the two look alike.
_LEAST_OWN_INFO = 1e-3
# Shares of the scale with the noise in it. The scale is at least the first of the mean squared
# error, a price that moves by less than the first is frozen, and the local variance is at least
# the second, so that an overestimate of the noise cannot take it to zero.
_FROZEN, _LEAST_LOCAL = 0.01, 0.25
# A block is wild if its mean square exceeds twice the scale by this many standard errors.
_WILD_ERRORS = 4.0
# The prior deviation of the noise's variance, in units of one step's variance.
_NOISE_PRIOR = 3.0
# How far, relative to the longer estimate, the noise is first guessed to stray over each shorter
# memory, and the limits of the relative variance that the data may put in place of that guess.
_NOISE_SPREADS, _STRAYING_LIMITS = {MEDIUM: 0.7, SHORT: 0.3}, (0.002, 2.0)
# Where there is no noise, its size is measured against this share of the scale.
_NO_NOISE = 1e-6
# The noise by time of day: the information that a factor of 1 is worth, and the factor's limits.
# Spreads at the open are several times the usual.
_PATTERN_PRIOR, _PATTERN_LIMITS = 5.0, (0.3, 10.0)


class Blocks(NamedTuple):
    """Arrays `(spans, blocks)`.

    Attributes:
        value, shape, floor: The Gamma observation. `shape` is 0 in a block without one.
        local: A rough variance per second, from the blocks around.
        log_density: The normal log density of the block's returns at `local`.
        noise: The variance of one tick's noise.
        inflation: The factor by which not knowing the noise widens the variance of a sum of blocks.
        lasting: The relative variance of the error that it causes in all the blocks of a week.
    """

    value: np.ndarray
    shape: np.ndarray
    floor: np.ndarray
    local: np.ndarray
    log_density: np.ndarray
    noise: np.ndarray
    inflation: np.ndarray
    lasting: np.ndarray

    @property
    def net(self) -> np.ndarray:
        """The unbiased estimate of the variance per second."""
        return self.value - self.floor

    @property
    def precision(self) -> np.ndarray:
        """One over the variance of `net`, in units of the local variance."""
        return self.shape * (self.local / (self.local + self.floor)) ** 2


class Averages(NamedTuple):
    """Returns between the mean prices of sampling steps, and the block that each is put in."""

    returns: Returns
    block: np.ndarray
    table: tuple[int, int]

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return the sum over each block of a value for each return; by default their number."""
        size = self.table[0] * self.table[1]
        return np.bincount(self.block, values, size).reshape(self.table).astype(float)


class Steps(NamedTuple):
    """The mean log price of sampling steps, and one over their number of ticks.

    Attributes:
        early, late: The seconds' worth of variance that goes to the return before, and after.
        shared: That which the two returns have in common.
    """

    mean: np.ndarray
    noise: np.ndarray
    early: np.ndarray
    late: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(
        cls,
        levels: np.ndarray,
        count: np.ndarray,
        whole: np.ndarray,
        once: np.ndarray,
        late: np.ndarray,
    ) -> "Steps":
        """Take sums over the ticks: of levels, and of gaps times the powers 0 to 2 of (1)."""
        return cls(levels / count, 1 / count, whole - 2 * once + late, late, once - late)


def between(earlier: Steps, later: Steps, is_linked: np.ndarray, xp: ArrayLibrary = np) -> Returns:
    """Return (2). A return `is_linked` if another ends where it begins."""
    return Returns(
        value=later.mean - earlier.mean,
        signal=later.early + earlier.late,
        signal_link=xp.where(is_linked, earlier.shared, 0.0),
        noise=later.noise + earlier.noise,
        noise_link=xp.where(is_linked, -earlier.noise, 0.0),
    )


def average(walks: Sequence[Walk], step: int, *, causal: bool) -> Averages:
    """Average the price over each step that holds a tick.

    A return goes to the block of its last tick if `causal`, and else to that of its middle.
    """
    parts = threads.each(partial(_average, step=step, causal=causal), walks)
    *columns, block = map(np.concatenate, zip(*parts, strict=True))
    return Averages(Returns(*columns), block, walks[0].clock.table)


def _average(walk: Walk, *, step: int, causal: bool) -> tuple[np.ndarray, ...]:
    # A tick at the very open, such as a first bar's open, is not averaged with one a step later.
    stands_alone = (walk.gap[:-1] == 0) & (walk.gap[1:] >= step)
    starts = np.flatnonzero(np.r_[True, (np.diff(walk.second // step) > 0) | stands_alone])
    counts = run_lengths(starts, len(walk.gap))
    # (1) The share of a step's ticks that come before each price change, and so do not hold it.
    missed = (np.arange(len(walk.gap)) - np.repeat(starts, counts)) / np.repeat(counts, counts)
    weighted = walk.gap * missed
    whole, once, late = (
        np.add.reduceat(x, starts) for x in (walk.gap, weighted, weighted * missed)
    )
    steps = Steps.of(np.add.reduceat(walk.level, starts), counts, whole, once, late)

    span = walk.second[starts] // walk.clock.stride
    later = np.flatnonzero(span[1:] == span[:-1]) + 1
    earlier = later - 1
    is_linked = np.diff(later, prepend=-1) == 1
    before, after = (Steps(*(x[at] for x in steps)) for at in (earlier, later))
    returns = between(before, after, is_linked)
    if causal:
        # Whether a step has ended is known only at its end, not at its last tick.
        when = (walk.second[starts[later]] // step + 1) * step - 1
    else:
        centres = walk.second[starts] + walk.second[starts + counts - 1]
        when = (centres[later] + centres[earlier] + 2) // 4
    return *returns, when // walk.clock.block


def has_moved(returns: Returns) -> np.ndarray:
    """Tell which returns are more than rounding error."""
    return abs(returns.value) > _NO_MOVE


def summarise(averages: Averages, step: int, means: Averager) -> Blocks:
    """Return each block's observation."""
    count, moved = averages.total(), averages.total(has_moved(averages.returns))
    noise_filter = Filter(averages.returns, averages.block, count.size)

    def statistics(working: np.ndarray) -> Statistics:
        return Statistics(*(column.reshape(count.shape) for column in noise_filter(working)))

    return observe(statistics, count, moved, step, means)


def observe(
    statistics: Callable[[np.ndarray], Statistics],
    count: np.ndarray,
    moved: np.ndarray,
    step: int | np.ndarray,
    means: Averager,
) -> Blocks:
    """Return each block's observation, given its number of returns and of those that moved.

    Args:
        statistics: Runs the noise filter at each block's working ratio.
    """
    xp = means.xp
    working = xp.full(count.shape, _FIRST_RATIO) * step
    for _ in range(PASSES):
        stats = statistics(working)
        noise, borrowed, local = _local_estimates(stats, count, working, step, means)
        working = working_ratio(noise, local, step, xp)

    leak = divide(stats.info_vn, stats.info_vv)
    floor = xp.maximum(_floor(noise * leak, local, xp), _STALE_FLOOR * local)
    net = divide(stats.signal, stats.info_vv) - noise * leak  # (4)
    value = xp.maximum(net + floor, LOWEST_IN_FLOORS * floor)
    shape = xp.where(local > NOTHING, stats.info_vv * (1 + floor / local) ** 2, 0.0)  # (5)
    # However many ticks repeat a price, a block knows no more than its price changes tell.
    changes = means.ratio(moved, count, MEDIUM) * count
    shape = xp.minimum(shape, xp.maximum(changes / 2, _LEAST_SHAPE))
    own = xp.maximum(stats.info_nn - stats.info_vn * leak, _LEAST_OWN_INFO * stats.info_nn)
    cost = means.ratio(stats.info_vn * leak, own, MEDIUM)
    inflation = 1 + (1 - borrowed) * cost  # (8)
    cost = means.ratio(stats.info_vn * leak, own, LONG)
    lasting = borrowed * cost / (means.sums(stats.info_vv, LONG) + cost + 1)  # (9)
    density = -(count * xp.log(2 * np.pi * local) + stats.log_variance + stats.squares / local) / 2
    return Blocks(value, shape, floor, local, density, noise, inflation, lasting)


def working_ratio(
    noise: np.ndarray, local: np.ndarray, step: int | np.ndarray, xp: ArrayLibrary = np
) -> np.ndarray:
    """Return the ratio of noise to variance at which to run the noise filter."""
    return step * xp.clip(noise / local / step, *_RATIO_LIMITS)


def _floor(leaked: np.ndarray, local: np.ndarray, xp: ArrayLibrary) -> np.ndarray:
    """Return (5a), which gives the Gamma law the skewness of the statistic."""
    share = xp.clip(leaked / local, 0.0, 1.0)
    return xp.maximum(leaked, 0.0) * (1 - share / 2) / (1 + share**2 / 2)


def _local_estimates(
    stats: Statistics,
    count: np.ndarray,
    working: np.ndarray,
    step: int | np.ndarray,
    means: Averager,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the noise's variance, the share of it that other days supply, and the variance.

    The noise may come out below zero, which keeps the variance unbiased where there is none.
    """
    xp, leak = means.xp, divide(stats.info_vn, stats.info_vv)
    # The scale is the variance if the working ratio is right, and positive whatever it is.
    unit = 1 + working * leak
    least = xp.maximum(_FROZEN * means.nested(stats.squares, count), NOTHING)
    scale = xp.maximum(means.nested(stats.signal * unit, stats.info_vv * unit**2), least)

    # A block far wilder than its neighbours says little about their noise.
    some = xp.maximum(count, 1)
    wild = stats.squares / some / (2 + _WILD_ERRORS * xp.sqrt(2 / some))
    # Nor does a frozen price, which would otherwise seem to measure it exactly.
    is_frozen = (means.sums(stats.squares, SHORT) < _FROZEN * scale * some) | (least <= NOTHING)
    weight = xp.where(is_frozen, 0.0, xp.maximum(scale, wild) ** -2)
    score = weight * (stats.noise - leak * stats.signal)  # (6)
    info = weight * xp.maximum(stats.info_nn - leak * stats.info_vn, 0.0)
    noise, borrowed = _pooled_noise(score, info, scale, step, means)

    net = (stats.signal - stats.info_vn * noise) * unit**2
    local = xp.maximum(means.nested(net, stats.info_vv * unit**2), _LEAST_LOCAL * scale)
    return noise, borrowed, local


def _pooled_noise(
    score: np.ndarray, info: np.ndarray, scale: np.ndarray, step: int | np.ndarray, means: Averager
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise by (7), and the share of it that the long memory supplies."""

    def long_run(score: np.ndarray, info: np.ndarray) -> np.ndarray:
        # Weighting by precision alone would let quiet days, whose noise is low, set the mean.
        pooled = means.sums(info * scale, LONG) + 1 / ((_NOISE_PRIOR * step) ** 2 * scale)
        return means.sums(score * scale, LONG) / pooled

    pattern = _noise_pattern(score, info, long_run(score, info), means)
    score, info = score * pattern, info * pattern**2
    noise = usual = long_run(score, info)
    borrowed = means.xp.ones_like(score)
    for memory, spread in _NOISE_SPREADS.items():
        size = means.xp.sqrt((noise**2 + usual**2) / 2 + (_NO_NOISE * scale) ** 2)
        errors = (score - info * noise) * size
        prior = 0.5 / (size**2 * _straying(errors, info * size**2, memory, spread, means))
        precision = means.others(info, memory) + prior
        noise = (means.others(score, memory) + prior * noise) / precision
        borrowed *= prior / precision
    return noise * pattern, borrowed


def _straying(
    errors: np.ndarray, info: np.ndarray, memory: float, guess: float, means: Averager
) -> np.ndarray:
    """Return the relative variance of the noise over a memory, from its errors' covariances."""
    seen, expected = (means.sums(x * means.others(x, memory), LONG) for x in (errors, info))
    return means.xp.clip((2 * seen + guess**-2) / (expected + guess**-4), *_STRAYING_LIMITS)


def _noise_pattern(
    score: np.ndarray, info: np.ndarray, level: np.ndarray, means: Averager
) -> np.ndarray:
    """Return the factor by which the noise at each time of day exceeds the usual."""
    seen, expected = means.at_this_time(score * level), means.at_this_time(info * level**2)
    return means.xp.clip((seen + _PATTERN_PRIOR) / (expected + _PATTERN_PRIOR), *_PATTERN_LIMITS)
