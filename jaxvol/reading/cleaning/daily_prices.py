"""Daily prices that cannot be right: outliers, and closes that only repeat the open."""

import math

import numpy as np
import pandas as pd

from jaxvol.reading.cleaning.outliers import LONELY, find_outliers, only_spikes
from jaxvol.reading.cleaning.rules import DEVIATIONS
from jaxvol.reading.findings import Findings, first_of
from jaxvol.reading.options import Options

# Each role's prices, in time order.
Prices = dict[str, np.ndarray]

_AROUND = 45  # days, a month on either side, that show what is usual
# A price stands alone in its bar if it is this many times as far from the others as they spread.
_ALONE = 4
# A bar that spans a factor of five is more likely in two units than real.
_TWO_UNITS = math.log(5)
# With its point shifted, an outlier must come within this share of the distance that makes one.
_MENDED = 0.25
# A close within this share of the range from the open is at the open. One real close in nine is.
_AT_THE_OPEN = 0.1
_MOST_NAMED = 5


def log_price(price: np.ndarray) -> np.ndarray:
    """Return logs, or NaN. Vendors write 0 for a price that they lack."""
    return np.log(np.where((price > 0) & (price < np.inf), price, np.nan))


def clean_prices(prices: Prices, days: np.ndarray, options: Options, findings: Findings) -> Prices:
    """Return the prices as the rules leave them, and count the days that each changes."""
    prices = {role: np.array(values, float) for role, values in prices.items()}
    if prices and options.applies("outlier"):
        _mend_outliers(prices, days, options, findings)
    if prices and options.applies("stale_close"):
        _mend_stale_closes(prices, days, options, findings)
    return prices


def _around(x: np.ndarray) -> "pd.api.typing.Rolling":
    return pd.Series(x).rolling(_AROUND, center=True, min_periods=1)


def _mend_outliers(prices: Prices, days: np.ndarray, options: Options, findings: Findings) -> None:
    """Shift an outlier's decimal point if that brings it among its neighbours, or else void it."""
    logs = pd.DataFrame({role: log_price(values) for role, values in prices.items()})
    since_close = logs.assign(before=logs.iloc[:, -1].shift())
    reach = (since_close.max(axis=1) - since_close.min(axis=1)).to_numpy()
    usual = _around(np.where(reach > 0, reach, np.nan)).median().to_numpy()
    limit, said = np.fmax(DEVIATIONS * usual, LONELY), {}
    for find in (_spikes, _alone):
        for role, price in prices.items():
            expected = find(logs, role, limit)
            for row in np.flatnonzero(~np.isnan(expected)):
                miss = math.log(price[row]) - expected[row]
                power = round(miss / math.log(10))
                fits = power and abs(miss - power * math.log(10)) < _MENDED * limit[row]
                old, price[row] = price[row], price[row] / 10.0**power if fits else np.nan
                verdict = f"read as {price[row]:.6g}" if fits else "left out"
                name = role.replace("price", "close")
                said[row] = f"the {name} {old:.6g} on {days[row]} ({verdict})"
            logs[role] = log_price(price)
    findings.dropped["outlier"] += len(said)
    if said:
        named = first_of([said[row] for row in sorted(said)], _MOST_NAMED)
        findings.doubt(
            f"Some prices are outliers, or in another unit: {named}. {options.switch('outlier')}"
        )


def _spikes(logs: pd.DataFrame, role: str, limit: np.ndarray) -> np.ndarray:
    """Where a series leaps away and back, as ticks' outliers do, return what it lies between."""
    rows = np.flatnonzero(logs[role].notna())
    x, expected = logs[role].to_numpy()[rows], np.full(len(logs), np.nan)
    if len(x) > 2:
        flagged = find_outliers(np.exp(x), np.array([0, len(x)]), DEVIATIONS)
        # For all that one side shows, a first or last day may hold a split or a crash.
        ends = logs.iloc[rows[[0, -1]]]
        flagged[[0, -1]] &= (ends.max(axis=1) - ends.min(axis=1)).to_numpy() > _TWO_UNITS
        flagged = only_spikes(np.exp(x), flagged)
        between = np.interp(rows, rows[~flagged], x[~flagged])
        expected[rows] = np.where(abs(x - between) > LONELY, between, np.nan)
    return expected


def _alone(logs: pd.DataFrame, role: str, limit: np.ndarray) -> np.ndarray:
    """Where a price is far from the rest of its bar, and those agree, return their middle."""
    others = logs.drop(columns=role)
    high, low = others.max(axis=1), others.min(axis=1)
    away = np.maximum(logs[role] - high, low - logs[role])
    is_alone = (others.count(axis=1) > 1) & (away > np.maximum(limit, _ALONE * (high - low)))
    # Where most days are so, the column is on another basis, as adjusted closes are.
    is_alone &= _around(is_alone).mean() < 0.5
    return np.where(is_alone, (high + low) / 2, np.nan)


def _mend_stale_closes(
    prices: Prices, days: np.ndarray, options: Options, findings: Findings
) -> None:
    """Where most bars close at their open and the next opens elsewhere, it is the true close."""
    if len(prices) < 4:
        return
    first, high, low, last = (prices[role] for role in ("open", "high", "low", "price"))
    body, following = abs(last - first), np.append(first[1:], np.nan)
    at_open = (body < _AT_THE_OPEN * (high - low)) & (low > 0)
    stale = at_open & (_around(at_open & (abs(following - last) > body)).mean().to_numpy() > 0.5)
    stale &= stale.sum() > _AROUND // 4  # fewer may be chance
    findings.dropped["stale_close"] += int(stale.sum())
    if stale.any():
        last[stale] = np.clip(np.where(following > 0, following, np.nan), low, high)[stale]
        findings.doubt(
            f"{stale.sum():,} bars from {days[stale.argmax()]} on close at their open, so each "
            f"one's close was taken from the next open. {options.switch('stale_close')}"
        )
