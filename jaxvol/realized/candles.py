"""The optimal candlestick estimator of Li, Wang and Zhang (2024), with its exact interval."""

import math
from functools import cache, lru_cache

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_probability
from jaxvol.data.sessions import Step, step_nanoseconds
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.jumps.jump_tests import STALE_SHARE
from jaxvol.realized.returns import Returns, ratio
from jaxvol.realized.sampling import Prices, Sampler, need_ticks

# The paper's weights, and the variance of one candle's size over that of its return.
RANGE_WEIGHT, RETURN_WEIGHT = 0.811, 0.369
RELATIVE_VARIANCE = 0.0625
# The distribution of a size is held at this many multiples of this width, up to four deviations.
_CELLS, _CELL = 2000, 0.002
# The mean of more candles than this is all but normal, so it is that of so many, narrowed.
_MOST_CONVOLVED = 256


def _size(width: np.ndarray, move: np.ndarray) -> np.ndarray:
    return RANGE_WEIGHT * np.maximum(width, abs(move)) - RETURN_WEIGHT * abs(move)


def candle_variance(width: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Estimate candles' variances from their log ranges and returns, without bias if Brownian."""
    return _size(width, move) ** 2 / (1 + RELATIVE_VARIANCE)


def candle_sizes(sampler: Sampler, every: Step | int, shift: float = 0.0) -> Returns:
    """Return 0.811 range - 0.369 |return| for each step, which estimates its standard deviation.

    A candle of ticks opens at the price in force when it starts.
    """
    row, left, right, end = sampler.steps(every, shift)
    filled = right > left
    first = np.where(filled, left + 1, left)
    opening = sampler.bars["open"][first] if sampler.bars else sampler.price[left]
    edges = np.column_stack([first, right + 1]).ravel()
    high, low = (
        extreme(opening, extreme.reduceat(np.append(prices, 0.0), edges)[::2])
        for extreme, prices in (
            (np.maximum, sampler.bars.get("high", sampler.price)),
            (np.minimum, sampler.bars.get("low", sampler.price)),
        )
    )
    sizes = np.where(filled, _size(high - low, sampler.price[right] - opening), 0.0)
    count = np.bincount(row, minlength=len(sampler.index))
    return Returns(sizes, count, sampler.index, sampler.sessions.localize(end))


def candlestick_volatility(
    data: Prices, every: Step = "5min", *, interval: Step | None = None, level: float = 0.9
) -> pd.DataFrame:
    """Estimate annualised spot volatility from the open, high, low and close of log prices.

        volatility = mean over the interval's candles of (0.811 range - 0.369 |return|) / sqrt(time)

    The source is Li, Wang and Zhang (2024). The band is the shortest that holds the truth with
    chance `level`, for any number of candles, if volatility is constant in the interval. Few ticks
    in a candle make its range too small, and a wide bid-ask spread makes it too large.

    Args:
        data: Ticks, or bars with open, high and low.
        every: The length of a candle.
        interval: The length of a row, by default one candle.

    Returns:
        `volatility`, `lower` and `upper`, indexed by each interval's start.
    """
    check_probability("level", level)
    step_nanoseconds(every)
    ticks = need_ticks(data, "The candlestick estimator")
    sampler = Sampler.of(ticks, every if interval is None else interval)
    if not sampler.has_ranges:
        raise DataError("These bars lack open, high or low: read those columns, or pass ticks.")
    candles = candle_sizes(sampler, every)
    if (flat := np.sum(candles.values == 0) / max(len(candles.values), 1)) > STALE_SHARE:
        warn(f"{flat:.0%} of candles hold no price change: use longer ones.", DataWarning)
    estimate = ratio(candles.total(candles.values), np.sqrt(candles.count * sampler.years))
    counts, which = np.unique(np.maximum(candles.count, 1), return_inverse=True)
    factors = np.array([interval_factors(int(count), level) for count in counts])[which]
    lower, upper = estimate * factors.T
    return pd.DataFrame({"volatility": estimate, "lower": lower, "upper": upper}, sampler.index)


@cache
def _one_candle() -> np.ndarray:
    """The chance that one candle's size is each multiple of `_CELL`, for a standard Brownian path.

    The joint density of range and absolute return comes from the method of images.
    """
    size = np.arange(_CELLS)[:, None] * _CELL
    nodes, weights = np.polynomial.legendre.leggauss(32)
    widest = size / (RANGE_WEIGHT - RETURN_WEIGHT)
    move = widest * (nodes + 1) / 2
    span = (size + RETURN_WEIGHT * move) / RANGE_WEIGHT
    density = np.zeros_like(move)
    for k in range(-15, 16):
        near, far = 2 * k * span + move, 2 * (k + 1) * span - move
        density += np.exp(-(near**2) / 2) * (
            2 * k**2 * (span - move) * (near**2 - 1) - k * (k + 1) * near
        ) + k * (k + 1) * far * np.exp(-(far**2) / 2)
    # Below a size of 0.25 the chance is nil, and the series has not converged.
    chance = np.where(size > 0.25, np.maximum(density, 0.0) * widest, 0.0) @ weights
    return chance / chance.sum()


@lru_cache(maxsize=1024)
def interval_factors(candles: int, level: float) -> tuple[float, float]:
    """Return the shortest interval for truth / estimate from the mean of so many candles."""
    exact = min(candles, _MOST_CONVOLVED)
    one = _one_candle()
    size = len(one) * exact
    chance = np.maximum(np.fft.irfft(np.fft.rfft(one, size) ** exact, size), 0.0)
    mean = (np.arange(size) + 0.5) * _CELL / exact
    mean = 1 + (mean - 1) * math.sqrt(exact / candles)
    below, cdf = np.linspace(0, 1 - level, 2001)[1:-1], np.cumsum(chance)
    lower, upper = (1 / np.interp(p, cdf, mean) for p in (below + level, below))
    best = np.argmin(upper - lower)
    return float(lower[best]), float(upper[best])
