"""Bad highs and lows of intraday bars: single prints that no price around them comes near."""

from itertools import pairwise

import numpy as np

# A wick is bad beyond this many ranges of the bars around it, and this far in log price.
_RANGES, _LEAST = 12.0, 0.005
# A segment's first bar holds the opening auction, and may reach this much further.
_AT_THE_OPEN = 3.0
# The quantile of the ranges that are not zero which stands for their size.
_TYPICAL = 0.7


def typical_range(high: np.ndarray, low: np.ndarray) -> float:
    """Return the usual range of some bars in log price, or infinity if they show none."""
    ranges = np.log(high[(high > low) & (low > 0)] / low[(high > low) & (low > 0)])
    return float(np.quantile(ranges, _TYPICAL, method="lower")) if len(ranges) else np.inf


def without_bad_wicks(
    bars: dict[str, np.ndarray], around: np.ndarray, is_first: np.ndarray
) -> tuple[dict[str, np.ndarray], int]:
    """Return the highs and lows with each bad one moved to its bar's body, and their number.

    Args:
        bars: The columns `price`, `high` and `low`, and `open` if there is one.
        around: The range in log price that the bars around each make plausible.
    """
    close = bars["price"]
    opening = np.where(bars.get("open", close) > 0, bars.get("open", close), close)
    top, bottom = np.maximum(opening, close), np.minimum(opening, close)
    reach = np.maximum(_RANGES * np.maximum(around, np.log(top / bottom)), _LEAST)
    factor = np.exp(np.where(is_first, _AT_THE_OPEN, 1.0) * reach)
    is_high, is_low = bars["high"] > top * factor, bars["low"] < bottom / factor
    mended = {
        "high": np.where(is_high, top, bars["high"]),
        "low": np.where(is_low, bottom, bars["low"]),
    }
    return mended, int(is_high.sum() + is_low.sum())


def mend_sample(bars: dict[str, np.ndarray], offsets: np.ndarray) -> int:
    """Mend a sample's bars, by their segment's and neighbours' ranges. Return how many."""
    high, low, around = bars["high"], bars["low"], np.empty(len(bars["price"]))
    for rows in (slice(*ends) for ends in pairwise(offsets)):
        around[rows] = typical_range(high[rows], low[rows])
    ranges = np.pad(np.log(np.maximum(high / low, 1.0)), 1)
    around = np.maximum(around, np.maximum(ranges[2:], ranges[:-2]))
    mended, count = without_bad_wicks(bars, around, np.isin(np.arange(len(high)), offsets))
    bars |= mended
    return count
