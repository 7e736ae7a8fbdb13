"""Simulated ticks together with the truth behind them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Sessions, Step
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError

# The night undoes this share of the drift so far, so that long runs keep their price level.
_NIGHTLY_PULL = 0.05


class Day(NamedTuple):
    """One span of a design.

    Attributes:
        variance: The variance of the log price in each second.
        seconds: The ticks' times since the open, in order.
        log_price: The continuous part of the log price at those times, from 0 at the open.
        noise: What microstructure adds to it.
    """

    variance: np.ndarray
    seconds: np.ndarray
    log_price: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """Simulated ticks with their true volatility, in the units and on the index of a fit's.

    Attributes:
        ticks: What an observer sees.
        jumps: The true jumps: their `size` in log price, by time.
        variance: For each span, the variance of the log price in each second.
    """

    ticks: Ticks
    jumps: pd.DataFrame
    variance: list[np.ndarray]

    def __repr__(self) -> str:
        return f"<Market of {self.ticks!r} with {len(self.jumps)} jumps>"

    def spot_volatility(self, every: Step = "5min") -> pd.Series:
        """Return the root of each interval's mean variance, annualised."""
        sessions = self.ticks.sessions
        grid = sessions.grid(every)
        edges = np.searchsorted(grid.span, np.arange(len(self.variance) + 1))
        parts = [
            np.diff(accumulated(variance, np.r_[0.0, grid.end[begin:end]]))
            for variance, begin, end in zip(self.variance, edges[:-1], edges[1:], strict=True)
        ]
        rate = np.concatenate(parts) / (grid.end - grid.start)
        index = sessions.stamps(grid.span, grid.start)
        return pd.Series(np.sqrt(rate * sessions.year_seconds), index, name="volatility")

    def integrated_variance(self) -> pd.Series:
        """Return the variance of each session's log return without jumps."""
        sessions = self.ticks.sessions
        totals = np.bincount(sessions.day, [variance.sum() for variance in self.variance])
        return pd.Series(totals, sessions.index, name="variance")


def accumulated(variance: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the variance from the open to each time, given that of each second."""
    return np.interp(seconds, np.arange(len(variance) + 1), np.r_[0.0, np.cumsum(variance)])


def brownian(variance: np.ndarray, seconds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a log price at the given times, from 0 at the open."""
    steps = np.diff(accumulated(variance, seconds), prepend=0.0)
    return np.cumsum(np.sqrt(np.maximum(steps, 0.0)) * rng.standard_normal(len(seconds)))


def ornstein_uhlenbeck(kappa: float, shocks: np.ndarray, start: float) -> np.ndarray:
    """Return `x[t] = exp(-kappa) x[t-1] + shocks[t]`, with `x[-1] = start`."""
    from scipy.signal import lfilter

    decay = np.exp(-kappa)
    return lfilter([1.0], [1.0, -decay], shocks, zi=[decay * start])[0]


def assemble(
    days: Iterable[Day],
    sessions: Sessions,
    rng: np.random.Generator,
    *,
    jumps_a_day: float,
    jump_size: float,
    price: float,
    tick_size: float | None,
) -> Market:
    """Add normal jumps and noise to each day's price, round it, and stamp it in microseconds."""
    if not price > 0 or not (tick_size is None or 0 < tick_size < price / 10):
        raise DataError("price must be positive, and tick_size positive and far below it.")
    level = np.log(price)
    times, prices, variances, jump_times, jump_sizes = [], [], [], [], []
    for opening, day in zip(sessions.open, days, strict=True):
        when = np.sort(rng.uniform(0, len(day.variance), rng.poisson(jumps_a_day)))
        sizes = jump_size * rng.standard_normal(len(when))
        jumped = np.r_[0.0, np.cumsum(sizes)][np.searchsorted(when, day.seconds)]
        efficient = level + day.log_price + jumped
        stamps = opening + np.rint(day.seconds * 1e6).astype(np.int64) * 1000
        distinct = np.diff(stamps, prepend=-1) > 0
        times.append(stamps[distinct])
        prices.append(np.exp(efficient + day.noise)[distinct])
        variances.append(day.variance)
        jump_times.append(opening + (when * SECOND).astype(np.int64))
        jump_sizes.append(sizes)
        level = efficient[-1] - _NIGHTLY_PULL * (efficient[-1] - np.log(price))
    observed = np.concatenate(prices)
    if tick_size is not None:
        observed = np.round(np.maximum(np.rint(observed / tick_size), 1) * tick_size, 12)
    offsets = np.cumsum([0, *map(len, times)])
    ticks = Ticks(np.concatenate(times), observed, sessions, offsets, symbol="SIM")
    index = sessions.localize(np.concatenate(jump_times))
    return Market(ticks, pd.DataFrame({"size": np.concatenate(jump_sizes)}, index), variances)
