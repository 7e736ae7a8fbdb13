"""What else a block's ticks say about its variance: short steps, ranges, trades and volume."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.measuring.averages import divide
from jaxvol.models.tick_sv.measuring.blocks import average
from jaxvol.models.tick_sv.measuring.jumps import Split
from jaxvol.models.tick_sv.measuring.signature import STEPS
from jaxvol.models.tick_sv.measuring.walks import Clock

SQUARES, RANGE, TICKS, CHANGES, VOLUME = "squares at", "range", "ticks", "price changes", "volume"
# Garman and Klass's weights on the squared range and the squared return.
_RANGE_WEIGHT, _RETURN_WEIGHT = 0.5, 2 * math.log(2) - 1
# A step of one second costs twice as much as this one, and holds little more.
_SHORTEST_STEP = 2


class Reading(NamedTuple):
    """One gauge in every block, `(spans, blocks)`.

    Attributes:
        value: A rate per second, in the gauge's own units.
        exposure: How much was seen, in proportion to the precision; 0 where nothing was.
    """

    value: np.ndarray
    exposure: np.ndarray


def is_activity(name: str) -> bool:
    """Whether a gauge counts trading. The others measure price moves, and so the variance."""
    return name in (TICKS, CHANGES, VOLUME)


def names_on_offer(ticks: Ticks, shortest: int, step: int) -> Iterator[str]:
    """Yield the gauges that these ticks have, given their shortest useful step."""
    first = max(shortest, _SHORTEST_STEP)
    between = min(STEPS, key=lambda each: abs(math.log(each**2 / (first * step))))
    yield from (f"{SQUARES} {each} s" for each in sorted({first, between}) if each < step)
    if "high" in ticks.extra and "low" in ticks.extra:
        yield RANGE
    yield TICKS
    yield CHANGES
    if "size" in ticks.extra:
        yield VOLUME


def step_of(name: str) -> int:
    """Return the sampling step of a gauge of squares."""
    return int(name.split()[-2])


def squares(total: np.ndarray, seconds: np.ndarray, squared_seconds: np.ndarray) -> Reading:
    """Return a reading from the sums of squared returns, of their lengths, and of those squared."""
    # Unequal returns weigh as fewer equal ones.
    return Reading(divide(total, seconds), divide(seconds**2, squared_seconds))


def bar_variance(
    before: np.ndarray, close: np.ndarray, high: np.ndarray, low: np.ndarray
) -> np.ndarray:
    """Return Garman and Klass's variance of bars, with the log close before each as its open.

    The close is a log too. The result is NaN where the high or the low is no price.
    """
    high, low = (np.log(np.where(x > 0, x, np.nan)) for x in (high, low))
    top, bottom = np.maximum(before, close), np.minimum(before, close)
    width = np.maximum(high, top) - np.minimum(low, bottom)
    return _RANGE_WEIGHT * width**2 - _RETURN_WEIGHT * (close - before) ** 2


def read(name: str, ticks: Ticks, split: Split, *, causal: bool) -> Reading:
    """Return a gauge's reading. Ticks that lack its columns give one without exposure."""
    clock = split.walks[0].clock
    if name.startswith(SQUARES):
        averages = average(split.walks, step_of(name), causal=causal)
        value, signal = averages.returns.value, averages.returns.signal
        return squares(*map(averages.total, (value**2, signal, signal**2)))
    if name == RANGE and "high" in ticks.extra and "low" in ticks.extra:
        return _range(ticks, split, clock)
    if name == TICKS:
        counts = np.ones(len(ticks))
    elif name == CHANGES:
        counts = np.where(np.diff(ticks.price, prepend=0.0) != 0, 1.0, 0.0)
    elif name == VOLUME and "size" in ticks.extra:
        counts = np.maximum(np.nan_to_num(ticks.extra["size"].astype(float)), 0.0)
    else:
        return Reading(*np.zeros((2, *clock.table)))
    # The ticks of a jump count too: they tell one that starts a busy spell from one that does not.
    total = clock.total(split.moves.when, np.add.reduceat(counts, split.moves.tick))
    watched = _watched(ticks, split, clock)
    return Reading(divide(total, watched), watched / clock.block)


def _range(ticks: Ticks, split: Split, clock: Clock) -> Reading:
    second, gap = (np.concatenate([walk[k] for walk in split.walks]) for k in (0, 1))
    close, high, low = np.log(ticks.price), ticks.extra["high"], ticks.extra["low"]
    variance = bar_variance(np.r_[close[0], close[:-1]], close, high, low)[split.keep]
    is_bar = (gap > 0) & np.isfinite(variance)
    seconds = clock.total(second[is_bar], gap[is_bar])
    rate = divide(clock.total(second[is_bar], variance[is_bar]), seconds)
    return Reading(rate, clock.total(second[is_bar]))


def _watched(ticks: Ticks, split: Split, clock: Clock) -> np.ndarray:
    """Return the seconds of each block in which ticks were being counted.

    A block without a tick is left out: the cause may be a halt, or a fault of the feed.
    """
    opens = ticks.sessions.open
    first = (ticks.time[ticks.offsets[:-1]] - opens) / SECOND
    starts = clock.block * np.arange(clock.table[1])
    ends = np.minimum(starts + clock.block, ticks.sessions.seconds[:, None])
    seconds = np.maximum(ends - np.maximum(starts, first[:, None]), 0.0)
    return np.where(clock.total(split.moves.when) > 0, seconds, 0.0)
