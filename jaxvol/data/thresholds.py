"""Daily thresholds in log price, and the variance that a crossing of one stands for."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.kernels.crossing import Levels

_HAR_LAGS = (1, 5, 22)
# The longest lag, and then 40 days to regress on.
HAR_DAYS = 62
# A day's weight in the weighted mean, against that of the day after it.
_DECAY = 0.6
MIN_EVENTS = 10
# Returns that cut a session into this many parts are taken to be free of noise.
_SPARSE_RETURNS = 50
# A session's spread is the median of so many sessions about it.
_SPREAD_DAYS = 11
# A move of this many times the others' root mean square is a jump, which so many rounds find.
_JUMP_DEVIATIONS, _JUMP_ROUNDS = 3.5, 10


def daily_paths(ticks: Ticks, levels: np.ndarray) -> list[list[Levels]]:
    """Split one level for each tick by session, and within it by span."""
    days: list[list[Levels]] = [[] for _ in ticks.sessions.dates]
    for day, (first, last) in zip(ticks.sessions.day, pairwise(ticks.offsets), strict=True):
        days[day].append(Levels(levels[first:last]))
    return days


def moves(day: Sequence[Levels]) -> np.ndarray:
    """Return the sizes of a session's price changes, without the zeros."""
    return np.abs(np.concatenate([np.diff(path.levels) for path in day]))


def realized_threshold(day: Sequence[Levels], events: float, floor: float = 0.0) -> float:
    """Return the largest threshold whose event count is nearest to `events`; NaN if flat.

    This is eq. 18 of Li, Nolte, Nolte and Yu (2025). The count is not monotone in the threshold,
    so bisection only finds the neighbourhood. That is searched in steps of 1%, and around the
    best point in steps of 0.2%. The result is raised to the smallest move that it fires on,
    which changes no event.
    """
    if not len(sizes := moves(day)):
        return np.nan
    low = floor = max(floor, sizes.min())
    high = max(floor, *(np.ptp(path.levels) for path in day))
    tried: dict[float, int] = {}

    def count(thresholds: np.ndarray) -> np.ndarray:
        thresholds = np.maximum(thresholds, floor)
        counts = np.sum([path.counts(thresholds) for path in day], axis=0)
        tried.update(zip(thresholds, counts, strict=True))
        return counts

    def nearest() -> float:
        return min(tried, key=lambda threshold: (abs(tried[threshold] - events), -threshold))

    while high > 1.05 * low:
        points = low * (high / low) ** (np.arange(6) / 5)
        enough = np.r_[0, np.flatnonzero(count(points[1:-1]) >= events) + 1][-1]
        low, high = points[enough : enough + 2]
    count(low * 1.01 ** np.arange(-6, 18))
    count(nearest() * 1.002 ** np.r_[-4:0, 1:5])
    best = nearest()
    fired = np.concatenate([np.abs(np.diff(path.at_events(best))) for path in day])
    return float(fired.min() if len(fired) else best)


def spread(day: Sequence[Levels]) -> float:
    """Return a session's effective bid-ask spread; NaN if its price hardly changes.

    It is twice the noise's standard deviation, and at least the typical price change.
    """
    if len(sizes := moves(day)) < MIN_EVENTS:
        return np.nan
    step = -(-len(sizes) // _SPARSE_RETURNS)
    sparse = sum(np.sum((p.levels[step:] - p.levels[:-step]) ** 2) for p in day) / step
    noise = max(np.sum(sizes**2) - sparse, 0.0) / (2 * len(sizes))
    return float(max(np.median(sizes), 2 * np.sqrt(noise)))


def spreads(days: Sequence[Sequence[Levels]]) -> np.ndarray:
    """Return the median spread about each session, so that one thin day does not decide it."""
    daily = pd.Series([spread(day) for day in days])
    return daily.rolling(_SPREAD_DAYS, center=True, min_periods=1).median().fillna(0.0).to_numpy()


def predict_thresholds(
    realized: np.ndarray, window: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast each day's threshold from the realized ones of earlier days.

    The squared threshold follows a HAR regression (eqs. 19 and 20 of Li et al.) on the last
    `window` days, or on all of them. An exponentially weighted mean stands in while there are
    fewer than `HAR_DAYS`, and when the HAR forecast is not within half the smallest and twice
    the largest value seen, so that a forecast is always positive. Missing days are skipped.

    Returns:
        The forecasts, NaN without any history, and whether each came from the HAR regression.
    """
    known = np.isfinite(realized)
    squares = pd.Series((realized[known] / np.median(realized[known][:1])) ** 2)
    means = [squares.rolling(days).mean() for days in _HAR_LAGS]
    design, values = np.column_stack([np.ones(len(squares)), *means]), squares.to_numpy()
    forecast, is_har = np.full(len(values) + 1, np.nan), np.zeros(len(values) + 1, bool)
    longest = max(_HAR_LAGS)
    for seen in range(1, len(values) + 1):
        first = 0 if window is None else max(seen - window, 0)
        history = values[first:seen]
        forecast[seen] = np.average(history, weights=_DECAY ** np.arange(len(history))[::-1])
        if len(history) >= HAR_DAYS:
            slopes = np.linalg.lstsq(design[first + longest - 1 : seen - 1], history[longest:])[0]
            if history.min() / 2 <= (har := design[seen - 1] @ slopes) <= 2 * history.max():
                forecast[seen], is_har[seen] = har, True
    earlier = np.cumsum(known) - known
    return np.sqrt(forecast[earlier]) * realized[known][0], is_har[earlier]


def carried_forward(realized: np.ndarray, first: float) -> np.ndarray:
    """Return for each day the exponentially weighted mean of the earlier days' thresholds."""
    squares = pd.Series(np.append(first, realized[:-1]) ** 2)
    return np.sqrt(squares.ewm(alpha=1 - _DECAY).mean().to_numpy())


def bias_correction(
    ticks: Ticks, events: Sequence[np.ndarray], squares: Sequence[np.ndarray]
) -> float:
    """Return the variance that passes between events, as a multiple of the squared threshold.

    Trades overshoot a threshold and noise triggers it early. Returns between the ticks a short
    delay after consecutive events hold the overshoot, but not the noise that selected the event.
    Their own noise is taken out through the autocovariance of returns over that delay, and
    jumps by truncation. The delay is 3% of the mean duration, and from 1 to 15 seconds.

    Args:
        ticks: The prices.
        events: For each span, the positions in it of its first tick and its events.
        squares: For each span, the squared log threshold of each completed spell.
    """
    last_events = ticks.offsets[:-1] + [row[-1] for row in events]
    elapsed = (ticks.time[last_events] - ticks.time[ticks.offsets[:-1]]) / SECOND
    delay = settling_time(elapsed.sum() / sum(map(len, squares)))
    ratios, noise = [], 0.0
    for (first, last), at, square in zip(pairwise(ticks.offsets), events, squares, strict=True):
        if len(square):
            time, price = ticks.time[first:last], ticks.price[first:last]
            own_ratios, own_noise = delayed_moves(time, price, at, square, delay)
            ratios.append(own_ratios)
            noise += own_noise
    ratio = np.concatenate(ratios)
    return float(without_jumps(ratio).mean() - 2 * noise / len(ratio))


def settling_time(mean_duration: float) -> int:
    """Return the nanoseconds after an event by which the noise that selected it has passed."""
    return round(np.clip(0.03 * mean_duration, 1.0, 15.0)) * SECOND


def delayed_moves(
    time: np.ndarray, price: np.ndarray, events: np.ndarray, squares: np.ndarray, delay: int
) -> tuple[np.ndarray, float]:
    """Return a span's squared delayed returns, and their summed noise variances, over `squares`."""
    after = np.minimum(np.searchsorted(time, time[events] + delay), len(time) - 1)
    ratios = np.diff(np.log(price[after])) ** 2 / squares
    sampled = np.unique(np.searchsorted(time, np.arange(time[0], time[-1], delay)))
    returns = np.diff(np.log(price[sampled]))
    if len(returns) <= MIN_EVENTS:
        return ratios, 0.0
    limit = 4 * np.sqrt(squares.mean()) + 4 * np.median(np.abs(returns))
    returns = np.where(np.abs(returns) > limit, 0.0, returns)
    return ratios, -np.mean(returns[1:] * returns[:-1]) * np.sum((np.diff(after) > 0) / squares)


def without_jumps(ratios: np.ndarray) -> np.ndarray:
    """Keep the moves that are no jump beside the kept ones, or beside the threshold."""
    mean = np.quantile(ratios, 0.75)
    for _ in range(_JUMP_ROUNDS):
        kept = ratios[ratios <= _JUMP_DEVIATIONS**2 * max(mean, 1.0)]
        mean = kept.mean()
    return kept
