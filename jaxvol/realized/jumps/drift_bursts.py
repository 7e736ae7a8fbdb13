"""The drift-burst test of Christensen, Oomen and Reno (2022): flash moves that are not jumps."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count, check_probability
from jaxvol.data.sessions import SECOND, Step, step_nanoseconds
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.noise import KERNELS
from jaxvol.realized.returns import ratio
from jaxvol.realized.sampling import Prices, Sampler, need_ticks

# Newey and West (1994): the constant of Parzen's best bandwidth. highfrequency caps its result.
_PARZEN_LAGS, _MOST_NOISE_LAGS = 2.6614, 20
# The integrals of Parzen's kernel and of its square over (-1, 1).
_PARZEN_AREA, _PARZEN_SQUARED_AREA = 0.75, 151 / 280
# A move's share of its own variance estimate, per unit of t^2. Above this, ticks are too few for
# the approximation to hold, and |t| can hardly pass 3.
_MOST_OVERLAP = 0.1
_LONGEST_PREAVERAGE = 100


class _Tests(NamedTuple):
    """The tests of one span. `tail` is the chance of a larger t at that one time."""

    t: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    tail: np.ndarray
    overlap: np.ndarray


def drift_burst_test(
    data: Prices,
    every: Step = "1min",
    *,
    level: float = 0.99,
    bandwidth: Step = "5min",
    variance_bandwidth: Step = "15min",
    preaverage: int = 5,
) -> pd.DataFrame:
    """Find when the price ran one way too fast for its volatility: Christensen, Oomen and Reno.

        drift = sum exp(-age / h) y / h,    t = drift sqrt(2 h / variance)

    y are the tick returns so far, averaged with triangular weights against noise. The variance is
    2 / H times the Parzen long-run sum of squares of exp(-age / H) y. Both are of the log price
    per second, and start from 0 at each open. No later tick enters. A jump raises the variance
    along with the drift, so it is no burst. t is that of highfrequency's driftBursts.

    The p-value departs from the paper, which simulates the largest of a day's t. Here t is first
    made normal, allowing for the start of the session and for a variance estimated from the same
    few ticks. The largest of a day's values then follows Siegmund's (1985) approximation for an
    Ornstein-Uhlenbeck process on a grid.

    Args:
        data: Ticks. It takes a trade every few seconds, or else longer bandwidths.
        every: The time between tests.
        level: The chance that a day without a burst has no time flagged.
        bandwidth, variance_bandwidth: h and H.
        preaverage: k, for weights that rise from 1 to k and fall again. 1 averages nothing.

    Returns:
        A row for each time: `day`, `t`, `drift`, `variance`, `p_value` (which allows for the
        day's many tests) and `burst`. t is NaN until the price has moved.
    """
    check_probability("level", level, 0.5)
    step, short, long = (
        step_nanoseconds(x) / SECOND for x in (every, bandwidth, variance_bandwidth)
    )
    if long < short:
        raise DataError("variance_bandwidth must be at least as long as bandwidth.")
    if check_count("preaverage", preaverage) > _LONGEST_PREAVERAGE:
        raise DataError(f"preaverage must be at most {_LONGEST_PREAVERAGE}, not {preaverage}.")
    sampler = Sampler.of(need_ticks(data, "The drift-burst test"))
    sessions = sampler.sessions
    grid = sessions.grid(every)
    spans = []
    for span, times in enumerate(np.split(grid.end, np.flatnonzero(np.diff(grid.span)) + 1)):
        rows = slice(*sampler.offsets[span : span + 2])
        seconds = (sampler.time[rows] - sessions.open[span]) / SECOND
        past = _Past(seconds, times)
        spans.append(_test_span(past, np.diff(sampler.price[rows]), short, long, preaverage))
    tests = _Tests(*map(np.concatenate, zip(*spans, strict=True)))
    if not np.mean(tests.overlap < _MOST_OVERLAP) > 0.5:
        warn(
            "Most of the time ticks are too few for the drift-burst test to find anything. "
            "Lengthen bandwidth and variance_bandwidth, or give denser ticks.",
            DataWarning,
        )
    day = sessions.day[grid.span]
    p_value = _largest_of_day(tests.tail, np.bincount(day)[day], step / short)
    columns = {"t": tests.t, "drift": tests.drift, "variance": tests.variance, "p_value": p_value}
    return pd.DataFrame(
        {"day": sessions.index[day], **columns, "burst": p_value < 1 - level},
        sessions.stamps(grid.span, grid.end),
    )


class _Past:
    """Sums over the returns that have ended by each of evenly spaced times (but for the last).

    A return's age counts from its start.
    """

    def __init__(self, seconds: np.ndarray, times: np.ndarray) -> None:
        self.start, self.times = seconds[:-1], times
        self.elapsed = np.maximum(times - seconds[0], 0.0)
        self.cell = np.minimum(np.searchsorted(times, seconds[1:]), len(times) - 1)
        self._weights: dict[float, np.ndarray] = {}

    def total(self, terms: np.ndarray | float, rate: float = 0.0) -> np.ndarray:
        """Return the sum of exp(-rate age) times each term, in one pass."""
        from scipy.signal import lfilter

        if rate not in self._weights:
            self._weights[rate] = np.exp(rate * (self.start - self.times[self.cell]))
        fresh = np.bincount(self.cell, terms * self._weights[rate], len(self.times))
        sums = lfilter([1.0], [1.0, -math.exp(-rate * self.times[0])], fresh)
        if len(sums) > 1:
            sums[-1] = fresh[-1] + sums[-2] * math.exp(rate * (self.times[-2] - self.times[-1]))
        return sums


def _lagged(x: np.ndarray, lag: int) -> np.ndarray:
    return np.append(np.zeros(lag), x)[: len(x)]


def _test_span(past: _Past, returns: np.ndarray, short: float, long: float, k: int) -> _Tests:
    from scipy.special import stdtr

    weights = np.convolve(np.ones(k), np.ones(k)) / k**2
    y = np.convolve(np.append(returns, 0.0), weights)[: len(returns)]
    y[: len(weights) - 1] = 0.0
    lags = np.maximum(len(weights) - 1 + _noise_lags(past, returns, short), 1)
    # The autocovariances of y, for returns of unit variance without noise.
    shared = np.append(np.correlate(weights, weights, "full")[len(weights) - 1 :], 0.0)
    squares, captured = past.total(y**2, 2 / long), np.full(len(lags), shared[0])
    for lag in range(1, lags.max()):
        weight = 2 * KERNELS["parzen"](np.minimum(lag / lags, 1.0))
        older = _lagged(y, lag) * np.exp((_lagged(past.start, lag) - past.start).clip(max=0) / long)
        squares += weight * past.total(y * older, 2 / long)
        captured += weight * shared[min(lag, len(weights))]
    drift, variance = past.total(y, 1 / short) / short, np.maximum(2 * squares / long, 0.0)
    t = ratio(drift * math.sqrt(2 * short), np.sqrt(variance))

    # Scale t by the parts of the two variances that the kernels hold so early in the span.
    filled_short, filled_long = (-np.expm1(-2 * past.elapsed / h) for h in (short, long))
    square = t**2 * captured * ratio(filled_long, filled_short)
    # Taking the drift's own part out of the variance leaves a Student ratio.
    in_drift, in_variance, in_both, in_spread = (
        past.total(1.0, rate) for rate in (2 / short, 2 / long, 2 / short - 2 / long, 4 / long)
    )
    overlap = _PARZEN_AREA * lags * ratio(in_drift, in_variance * in_both)
    own = np.minimum(overlap, _MOST_OVERLAP)
    student = np.sqrt(square * (1 - own) / np.maximum(1 - own * square, own))
    freedom = ratio(in_variance**2, in_spread * _PARZEN_SQUARED_AREA * lags)
    return _Tests(t, drift, variance, stdtr(np.maximum(freedom - 1, 1.0), -student), overlap)


def _noise_lags(past: _Past, returns: np.ndarray, bandwidth: float) -> np.ndarray:
    """Choose each test's lags from the noise's autocovariances so far, as Newey and West do."""
    count = past.total(1.0, 1 / bandwidth)
    reach = np.rint(4 * (count / 100) ** 0.16).astype(int)
    ended, orders = past.total(1.0), np.arange(1, reach.max() + 2)
    products = np.array([past.total(returns * _lagged(returns, h)) for h in orders])
    means = np.where(orders[:, None] <= reach + 1, products, 0.0)
    means /= np.maximum(ended - orders[:, None], 1)
    # The noise's autocovariance at lag i is minus the sum over j of j times the returns' at i + j.
    noise = np.maximum(orders - orders[:, None] + 1, 0) @ means
    long_run, curvature = 2 * noise.sum(axis=0) - noise[0], 2 * (orders - 1) ** 2 @ noise
    best = _PARZEN_LAGS * np.nan_to_num(ratio(abs(curvature), abs(long_run))) ** 0.4 * count**0.2
    return np.minimum(np.rint(best), _MOST_NOISE_LAGS).astype(int)


def _largest_of_day(tail: np.ndarray, tests: np.ndarray, spacing: float) -> np.ndarray:
    """Return the chance that a day's largest |t| is so large, for tests `spacing` h apart."""
    from scipy.special import ndtr, ndtri

    def density(x: np.ndarray) -> np.ndarray:
        return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)

    # The approximation is for high levels: below 1 it would fall again.
    z = np.clip(-ndtri(tail), 1.0, 37.0)
    half = z * math.sqrt(spacing / 2)
    # Siegmund's nu: the share of a continuous path's crossings that a grid sees.
    seen = (ndtr(half) - 0.5) / (half * (half * ndtr(half) + density(half)))
    crossings = np.minimum(spacing * z * density(z) * seen, tail)
    return np.maximum(-np.expm1(-2 * (tail + (tests - 1) * crossings)), 2 * tail)
