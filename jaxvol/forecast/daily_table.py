"""Finds the series that daily models read in whatever the user has, by name or by derivation."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_series import DailySeries, as_dates
from jaxvol.realized.candles import candle_variance
from jaxvol.realized.jumps.splits import Adjustments, Nights, given_ratios, is_wanted, price_ratios
from jaxvol.realized.table import VARIANCES, realized_measures

DailyData: TypeAlias = Ticks | DailySeries | pd.DataFrame | pd.Series | ArrayLike

RANGE_NOTE = "The daily variance is estimated from each day's high and low."
_DATES = ("trade_date", "date", "dt", "day", "time", "datetime", "timestamp")
_SPELLINGS = {
    "rv": ("rv5", "variance", "realized_variance"),
    "bv": ("bpv", "bpv5", "bv5"),
    "rq": ("rq5",),
    "medrv": ("medrv5",),
    "rs_down": ("rvn", "rsv"),
    "rs_up": ("rvp",),
    **{name: (f"{name}_price", f"px_{name}") for name in ("open", "high", "low")},
    "close": ("close_price", "close/last", "px_last", "last", "price", "settle", "adj_close"),
    "adj_close": ("adjclose", "adjusted_close", "adjusted"),
    "return": ("returns", "ret"),
}
_PRICES = {
    spelling
    for name in ("open", "high", "low", "close", "adj_close")
    for spelling in (name, *_SPELLINGS[name])
}
_NOT_NEGATIVE = {*VARIANCES, "c", "j", "jump", "rq", "rs_down", "rs_up"}
# The returns that span a night.
_NIGHTLY = ("overnight", "return")
# A vendor's adjustment below this is a dividend or rounding, and is left in the return.
_LEAST_VENDOR_SPLIT = math.log(1.04)
# A return that an adjustment widens by this much had none to take out.
_SPLIT_TWICE = 0.15
# A daily standard deviation above the first is in percent, and above the second in no known unit.
_MOST_DECIMAL, _MOST_PERCENT = 0.1, 10.0
# A normal law's standard deviation over its median absolute value.
_MEDIAN_TO_DEVIATION = 1.4826
# Highs and lows may miss the open and the close by this much in log price, through rounding.
_ROUNDING = 0.005
# Percent are 100 times decimals, and no market's volatility changes by a factor of 30.
_UNIT_CHANGE = 30.0


def _log(price: np.ndarray) -> np.ndarray:
    """Vendors write 0 for a price that they lack."""
    return np.log(np.where((price > 0) & (price < np.inf), price, np.nan))


def _before(x: np.ndarray) -> np.ndarray:
    return np.append(np.nan, x[:-1])


def _parkinson(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    width = _log(high) - _log(low)
    return np.where(width > 0, width**2 / (4 * math.log(2)), np.nan)


def _candle(first: np.ndarray, high: np.ndarray, low: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return NaN for a bar that has no range, or whose range lacks its open or close."""
    first, high, low, last = map(_log, (first, high, low, last))
    outside = np.maximum(np.maximum(first, last) - high, low - np.minimum(first, last))
    sound = (high > low) & (outside <= _ROUNDING)
    return np.where(sound, candle_variance(high - low, last - first), np.nan)


_Recipe = tuple[tuple[str, ...], Callable[..., np.ndarray]]
_RECIPES: dict[str, tuple[_Recipe, ...]] = {
    "rv": (
        (("c", "j"), np.add),
        (("open", "high", "low", "close"), _candle),
        (("high", "low"), _parkinson),
    ),
    "c": ((("rv", "j"), np.subtract),),
    "jump": ((("j",), np.sign),),
    "rs_up": ((("rv", "rs_down"), lambda rv, down: np.maximum(rv - down, 0.0)),),
    "open_to_close": ((("open", "close"), lambda first, last: _log(last) - _log(first)),),
    "overnight": ((("open", "close"), lambda first, last: _log(first) - _before(_log(last))),),
    "return": (
        (("overnight", "open_to_close"), np.add),
        (("close",), lambda last: _log(last) - _before(_log(last))),
    ),
}


def daily_measures(data: DailyData, *, adjust: Adjustments = True) -> pd.DataFrame:
    """Return daily data as the daily models read them, with splits and rolls taken out.

    The table gains what can be derived of `rv` (from daily bars, by their range), `overnight`,
    `open_to_close` and `return`. `adjustment` is each night's old price over its new one.

    Args:
        data: A table with a row a day, of measures, prices or bars; or ticks.
        adjust: As in `realized_measures`.
    """
    table = DailyTable(data, adjust)
    columns = {}
    for name in table.given:
        with suppress(DataError):  # Text, such as a symbol.
            columns[name] = table.column(name)
    for name in ("rv", "open_to_close", *_NIGHTLY):
        if (found := table.find(name)) is not None:
            columns[name] = found
    if any(map(table.has, _NIGHTLY)):
        columns["adjustment"] = table.ratios
    elif adjust is not True and adjust is not False:
        raise DataError("These data have no prices or overnight returns: leave out adjust.")
    return DailySeries(table.labels, columns).to_frame()


class DailyTable:
    """Looks columns up in ticks, a frame, a Series or a vector, under any common spelling."""

    def __init__(self, data: object, adjust: Adjustments = True) -> None:
        # A model's own series have been through this already.
        self.known = data if isinstance(data, DailySeries) else None
        self.adjust = adjust if is_wanted(adjust) and self.known is None else False
        if isinstance(data, Ticks):
            data, self.adjust = realized_measures(data, adjust=adjust), False
        frame = _as_frame(data)
        self.given = {_key(name): frame.iloc[:, i] for i, name in enumerate(frame)}
        dates = [self.given.pop(name) for name in _DATES if name in self.given]
        dated = isinstance(frame.index, pd.DatetimeIndex)
        labels = _labels(pd.Index(dates[0]) if dates and not dated else frame.index)
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]

    def has(self, name: str) -> bool:
        """Tell whether a column is there or can be derived."""
        return self._unadjusted(name) is not None

    def find(self, name: str) -> np.ndarray | None:
        """Return a column, or what stands for it, or None."""
        found, key = self._unadjusted(name), _key(name)
        if found is None or key not in _NIGHTLY:
            return found
        shift = np.log(self.ratios / self._taken_out(key))
        if self._spelling(key) and not self._spelling("overnight") and self.has("overnight"):
            # Ready-made returns beside raw prices may be free of splits already.
            plain = found / self._unit(key)
            shift = np.where(abs(plain + shift) > abs(plain) + _SPLIT_TWICE, 0.0, shift)
        return found + self._unit(key) * shift

    def column(self, key: str) -> np.ndarray:
        """Return a given column as numbers, in time order."""
        try:
            return self.given[key].to_numpy(float, na_value=np.nan)[self.order]
        except (TypeError, ValueError):
            raise DataError(f"The column {key!r} holds text: convert it to numbers.") from None

    def _spelling(self, key: str) -> str | None:
        return next((name for name in (key, *_SPELLINGS.get(key, ())) if name in self.given), None)

    def _unadjusted(self, name: str, derive: bool = True) -> np.ndarray | None:
        key = _key(name)
        if spelling := self._spelling(key):
            return self.column(spelling)
        for parts, recipe in _RECIPES.get(key, ()) if derive else ():
            found = [self._unadjusted(part, derive=key == "return") for part in parts]
            if all(part is not None for part in found):
                return recipe(*found)
        return None

    @cached_property
    def _earlier_ratios(self) -> np.ndarray:
        ratios = self._unadjusted("adjustment")
        return np.ones(len(self.labels)) if ratios is None else np.where(ratios > 0, ratios, 1.0)

    @cached_property
    def _deviation(self) -> np.ndarray:
        """An estimate of each day's standard deviation, in the unit of the returns."""
        rv, returns = self._unadjusted("rv"), self._unadjusted("return")
        if returns is None and rv is not None:
            return np.sqrt(abs(rv))
        moves = self._unadjusted("overnight") if returns is None else returns
        return _MEDIAN_TO_DEVIATION * np.abs(np.nan if moves is None else moves)

    @cached_property
    def _usual_deviation(self) -> float:
        moved = self._deviation[self._deviation > 0]
        return float(np.median(moved)) if len(moved) else 0.0

    def _is_ready_made(self, key: str) -> bool:
        """Tell whether a return that spans a night was given, not derived from prices."""
        return bool(
            self._spelling(key) or (self._spelling("overnight") and self.has("open_to_close"))
        )

    def _unit(self, key: str) -> float:
        """Return 100 if that return is in percent, else 1."""
        return 100.0 if self._is_ready_made(key) and self._usual_deviation > _MOST_DECIMAL else 1.0

    def _taken_out(self, key: str) -> np.ndarray | float:
        """A table's `adjustment` has been taken out of its returns, but not of its prices."""
        return self._earlier_ratios if self._is_ready_made(key) else 1.0

    @cached_property
    def ratios(self) -> np.ndarray:
        """Each night's old price over its new one, which is 1 but for splits and rolls."""
        key = "overnight" if self.has("overnight") else "return"
        gap, rv = self._unadjusted(key), self._unadjusted("rv")
        if gap is None or self.adjust is False:
            return self._earlier_ratios
        gap = np.where(np.isinf(gap), np.nan, gap) / self._unit(key) - np.log(self._taken_out(key))
        size = self._deviation / self._unit("return" if self.has("return") else key)
        nights = Nights(self.labels, gap, size, None if rv is None else np.sqrt(abs(rv)))
        if "adjustment" in self.given or self._usual_deviation > _MOST_PERCENT:
            given = given_ratios(nights, self.adjust)
            return np.where(np.isnan(given), self._earlier_ratios, given)
        vendor = 1.0 if self._is_ready_made(key) else self._vendor_ratios()
        return price_ratios(nights, self.adjust, "jv.forecast.daily_measures", vendor)

    def _vendor_ratios(self) -> np.ndarray | float:
        """Return the splits that an adjusted close shows."""
        close, adjusted = self._unadjusted("close"), self._unadjusted("adj_close")
        if close is None or adjusted is None:
            return 1.0
        factor = pd.Series(_log(adjusted) - _log(close)).ffill().diff().to_numpy()
        return np.exp(np.where(abs(factor) > _LEAST_VENDOR_SPLIT, factor, 0.0))

    @property
    def has_range_variance(self) -> bool:
        """Whether `rv` is that of daily bars' ranges."""
        for parts, recipe in _RECIPES["rv"][1:]:
            if all(map(self._spelling, parts)) and (rv := self._unadjusted("rv")) is not None:
                ranges = recipe(*map(self._unadjusted, parts))
                return np.allclose(rv, ranges, atol=0, equal_nan=True)
        return False

    def _lone(self, name: str) -> np.ndarray | None:
        """Return the only column, whatever its name, unless that says that it holds prices."""
        if len(self.given) != 1 or self.given.keys() & _PRICES:
            return None
        if name not in _NIGHTLY:
            return self.column(*self.given)
        return DailyTable(pd.DataFrame({name: self.column(*self.given)}, self.labels)).find(name)

    def _missing(self, name: str) -> DataError:
        if not self.has("close") or (self._spelling("rv") and not self.has_range_variance):
            remedy = "rename the one that holds it, or pass the table that realized_measures gives"
        elif self.has("rv"):
            remedy = "daily bars serve only HAR, in levels or logs, and GARCH"
        else:
            remedy = "closes serve only GARCH, and HAR needs each day's high and low"
        present = ", ".join(list(self.given)[:30]) or "none"
        return DataError(f"The daily data have no column {name!r} (they have {present}): {remedy}.")

    def series(self, names: Sequence[str]) -> DailySeries:
        """Return the named columns on the days that have them all.

        A lone column is taken for the only one wanted.
        """
        names, columns = list(dict.fromkeys(names)), {}
        once = np.append(True, self.labels[1:] != self.labels[:-1])[: len(self.labels)]
        days = DailySeries(self.labels, {})
        days.require(once, "There are several rows", "give one row a day, of one asset")
        for name in names:
            found = self.find(name) if len(days) else self._unadjusted(name)
            if found is None and len(names) == 1:
                found = self._lone(name)
            if found is None:
                raise self._missing(name)
            columns[name] = found
        complete = np.ones(len(days), bool)
        for name, x in columns.items():
            days.require(~np.isinf(x), f"{name} is infinite", "mend or drop that day")
            if name.lower() in _NOT_NEGATIVE:
                days.require(~(x < 0), f"{name} is negative", "give variances, not logs")
            complete &= ~np.isnan(x)
        if not complete.any():
            raise DataError(f"No day has a value for each of {', '.join(names)}: give more data.")
        ranged = "rv" in names and self.has_range_variance
        if len(gaps := np.flatnonzero(~complete & (np.arange(len(days)) > complete.argmax()))):
            cause = "missing values, or flat or impossible bars," if ranged else "missing values"
            warn(
                f"Days with {cause} were left out: {len(gaps):,}, the first being "
                f"{days.name_day(gaps[0])}.",
                DataWarning,
            )
        if self.known is not None:
            series = DailySeries(self.labels, columns, self.known.notes, self.known.settled)
        else:
            series = DailySeries(self.labels, columns, (RANGE_NOTE,) if ranged else ())
        return series.take(complete)


def warn_if_unlike(fitted: DailySeries, new: DailySeries) -> None:
    """Warn if new data are not measured as those were that a model was fitted to."""
    if (RANGE_NOTE in fitted.notes) != (RANGE_NOTE in new.notes):
        warn(
            "Of the fitted days and the new ones, only one set has its variance from daily highs "
            "and lows, which is a noisier measure. Give data of one kind, or fit again.",
            DataWarning,
        )
    for name in sorted(fitted.columns.keys() & new.columns.keys()):
        is_variance = name.lower() in VARIANCES or name == "c"
        before, now = (abs(x[name][x[name] != 0]) for x in (fitted, new))
        if (is_variance or name in _NIGHTLY) and len(before) and len(now):
            change, power = np.median(now) / np.median(before), 2 if is_variance else 1
            if abs(math.log(change)) > power * math.log(_UNIT_CHANGE):
                warn(
                    f"{name} is typically {change:.3g} times that of the fitted days. Give the "
                    "new data in the same units: decimals or percent.",
                    DataWarning,
                )
                return


def _key(name: object) -> str:
    """Stooq writes <OPEN>, and Yahoo Adj Close."""
    return "_".join(str(name).strip("<>").lower().split())


def _as_frame(data: object) -> pd.DataFrame:
    if isinstance(data, DailySeries):
        return data.to_frame()
    try:
        frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    except (TypeError, ValueError):
        raise DataError(
            f"Cannot read a {type(data).__name__} as daily data: pass a Series, or a frame such "
            "as realized_measures or read_daily gives."
        ) from None
    if frame.columns.nlevels == 2:  # yfinance has a level for the ticker.
        lone = [level for level in (1, 0) if frame.columns.unique(level).size == 1]
        if not lone:
            raise DataError("The columns have two levels, as for several assets: select one.")
        return frame.droplevel(lone[0], axis=1)
    return frame


def _labels(index: pd.Index) -> np.ndarray:
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else as_dates(index)
