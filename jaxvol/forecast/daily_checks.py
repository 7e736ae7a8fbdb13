"""Which rows of daily series a model may take for days, and whether new ones are like the old."""

import math
from collections.abc import Sequence

import numpy as np

from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.reading.daily_tables import days_apart, period_name
from jaxvol.realized.table import VARIANCES

RANGE_NOTE = "The daily variance is estimated from each day's high and low."
ONE_SET_OF_RANGES = (
    "Of the fitted days and the new ones, only one set has its variance from daily highs "
    "and lows, which is a noisier measure. Give data of one kind, or fit again."
)
_NOT_NEGATIVE = {*VARIANCES, "c", "j", "jump", "rq", "rs_down", "rs_up"}
# Percent are 100 times decimals, and no market's volatility changes by a factor of 30.
_UNIT_CHANGE = 30.0
# No traded price stands still for so many days in a row.
_SUSPENDED = 10


def complete_days(days: DailySeries) -> np.ndarray:
    """Flag the days that have every value. Those before the first go without a warning."""
    complete = np.ones(len(days), bool)
    for name, x in days.columns.items():
        days.require(~np.isinf(x), f"{name} is infinite", "mend or drop that day")
        if name.lower() in _NOT_NEGATIVE:
            days.require(~(x < 0), f"{name} is negative", "give variances, not logs")
        complete &= ~np.isnan(x)
    cause = ", or flat or impossible bars," if RANGE_NOTE in days.notes else ""
    _warn_left_out(
        days, ~complete & np.maximum.accumulate(complete), f"Days with missing values{cause}"
    )
    return complete


def trading_days(days: DailySeries, used: np.ndarray, variances: Sequence[str]) -> np.ndarray:
    """Flag the `used` rows, less those that stand for a longer period or for no trading at all."""
    apart, idle = np.zeros(len(days)), np.zeros(len(days), bool)
    if days.dated and used.any():
        apart[used] = days_apart(days.labels[used])
        if usual := np.median(apart[used]):
            raise DataError(
                f"The rows are {period_name(usual)}, and these models forecast days: give daily "
                "data, or in Python drop the dates, so that each row counts as one step."
            )
    for name, x in days.columns.items():
        if name in {"rv", "c", *variances} - {"j"}:
            idle |= x == 0
        elif name == "return":
            run = np.cumsum(x != 0)
            idle |= (x == 0) & (np.bincount(run, x == 0)[run] >= _SUSPENDED)
    idle &= not idle[used].all()  # a series of nothing but zeros is the model's to refuse
    _warn_left_out(days, idle & used, "Zeros, as for days before a listing or in a suspension,")
    _warn_left_out(days, apart > 0, "Rows that are a week or more apart")
    return used & ~idle & (apart == 0)


def _warn_left_out(days: DailySeries, rows: np.ndarray, what: str) -> None:
    if rows.any():
        first = days.name_day(rows.argmax())
        warn(f"{what} were left out: {rows.sum():,}, the first being {first}.", DataWarning)


def warn_if_unlike(fitted: DailySeries, new: DailySeries) -> None:
    """Warn if new data are not measured as those were that a model was fitted to."""
    if (RANGE_NOTE in fitted.notes) != (RANGE_NOTE in new.notes):
        warn(ONE_SET_OF_RANGES, DataWarning)
    for name in sorted(fitted.columns.keys() & new.columns.keys()):
        is_variance = name.lower() in VARIANCES or name == "c"
        before, now = (abs(x[name][x[name] != 0]) for x in (fitted, new))
        if (is_variance or name in ("overnight", "return")) and len(before) and len(now):
            change, power = np.median(now) / np.median(before), 2 if is_variance else 1
            if abs(math.log(change)) > power * math.log(_UNIT_CHANGE):
                warn(
                    f"{name} is typically {change:.3g} times that of the fitted days. Give the "
                    "new data in the same units: decimals or percent.",
                    DataWarning,
                )
                return
