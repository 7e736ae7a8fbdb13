"""Finds the series that daily models read in whatever the user has, by name or by derivation."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.data.unfinished import whole_days
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_checks import RANGE_NOTE, complete_days, trading_days
from jaxvol.forecast.daily_series import DailySeries, as_dates
from jaxvol.reading.cleaning.daily_prices import clean_prices, log_price as _log
from jaxvol.reading.columns.headerless import content
from jaxvol.reading.columns.names import bar_columns, normal
from jaxvol.reading.findings import Findings
from jaxvol.reading.options import Options
from jaxvol.realized.candles import candle_variance
from jaxvol.realized.jumps.splits import Adjustments, Nights, given_ratios, is_wanted, price_ratios
from jaxvol.realized.table import realized_measures

DailyData: TypeAlias = Ticks | DailySeries | pd.DataFrame | pd.Series | ArrayLike

_DATES = ("trade_date", "date", "dt", "day", "time", "datetime", "timestamp")
_SPELLINGS = {
    "rv": ("rv5", "variance", "realized_variance"),
    "bv": ("bpv", "bpv5", "bv5"),
    "rq": ("rq5",),
    "medrv": ("medrv5",),
    "rs_down": ("rvn", "rsv"),
    "rs_up": ("rvp",),
    "adj_close": ("adjclose", "adjusted_close", "adjusted"),
    "previous_close": (
        "preclose",
        "prevclose",
        "prevcloseprice",
        "前收盘",
        "前收盘价",
        "昨收",
        "昨收价",
    ),
    "return": ("returns", "ret", "log_return"),
}
# The returns that span a night.
_NIGHTLY = ("overnight", "return")
# A vendor's adjustment below this is a dividend or rounding, and is left in the return.
_LEAST_VENDOR_SPLIT = math.log(1.04)
# A return that an adjustment widens by this much had none to take out.
_SPLIT_TWICE = 0.15
# A daily standard deviation above the first is in percent, and above the second in no known unit.
_MOST_DECIMAL, _MOST_PERCENT = 0.1, 10.0
# A normal distribution's standard deviation over its median absolute value.
_MEDIAN_TO_DEVIATION = 1.4826
# Highs and lows may miss the open and the close by this much in log price, through rounding.
_ROUNDING = 0.005
# Returns are taken to be decimals if all but this share are this small, as a stock's are.
_WILDEST, _SMALL_MOVE = 0.01, 0.07
# The wildest real move seldom exceeds the rest of that share by more than this factor.
_BEYOND_TAIL = 5


def _before(x: np.ndarray) -> np.ndarray:
    return np.append(np.nan, x[:-1])


def _parkinson(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    width = _log(high) - _log(low)
    return np.where(width > 0, width**2 / (4 * math.log(2)), np.nan)


def _candle(first: np.ndarray, high: np.ndarray, low: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return NaN for a bar that has no range, or whose range lacks its open or close."""
    by_range = np.where(np.isnan(first + last), _parkinson(high, low), np.nan)
    first, high, low, last = map(_log, (first, high, low, last))
    outside = np.maximum(np.maximum(first, last) - high, low - np.minimum(first, last))
    sound = (high > low) & (outside <= _ROUNDING)
    return np.where(sound, candle_variance(high - low, last - first), by_range)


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
    frame = DailySeries(table.labels, columns).to_frame()
    frame.attrs = table.attrs
    return frame


class DailyTable:
    """Looks columns up in ticks, a frame, a Series or a vector, under any common spelling."""

    def __init__(self, data: object, adjust: Adjustments = True) -> None:
        # A model's own series have been through this already.
        self.known = data if isinstance(data, DailySeries) else None
        self.adjust = adjust if is_wanted(adjust) and self.known is None else False
        self.sessions: Sessions | None = None
        if isinstance(data, Ticks):
            self.sessions = (data := whole_days(data)).sessions
            data, self.adjust = realized_measures(data, adjust=adjust), False
        frame = _as_frame(data)
        self.given = {_key(name): frame.iloc[:, i] for i, name in enumerate(frame)}
        dates = [self.given.pop(name) for name in _DATES if name in self.given]
        dated = isinstance(frame.index, pd.DatetimeIndex)
        labels = _labels(pd.Index(dates[0]) if dates and not dated else frame.index)
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]
        self.attrs = dict(data.attrs) if isinstance(data, pd.DataFrame | pd.Series) else {}
        names = list(self.given)
        self._bar = {role: names[i] for role, i in bar_columns(names).items()}
        self._spelled = {normal(name): name for name in reversed(names)}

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
        """Return a given column as numbers, in time order. Prices are cleaned."""
        return self._prices[key] if key in self._bar.values() else self._numbers(key)

    def _numbers(self, key: str) -> np.ndarray:
        try:
            return self.given[key].to_numpy(float, na_value=np.nan)[self.order]
        except (TypeError, ValueError):
            raise DataError(f"The column {key!r} holds text: convert it to numbers.") from None

    @cached_property
    def _prices(self) -> dict[str, np.ndarray]:
        """The bars by column, cleaned by the rules that were on if `read_daily` read them."""
        options = Options(clean=self.attrs.get("clean", self.known is None))
        days = self.labels.astype("datetime64[D]") if self.labels.dtype.kind == "M" else self.labels
        prices = {role: self._numbers(key) for role, key in self._bar.items()}
        prices = clean_prices(prices, days, options, findings := Findings("The daily data"))
        findings.warn()
        return {self._bar[role]: values for role, values in prices.items()}

    def _spelling(self, key: str) -> str | None:
        if key in self.given:
            return key
        names = (self._spelled.get(normal(name)) for name in (key, *_SPELLINGS.get(key, ())))
        known = next(filter(None, names), None) if key in _SPELLINGS else None
        return known or self._bar.get("price" if key == "close" else key)

    def _unadjusted(self, name: str, derive: bool = True) -> np.ndarray | None:
        key = _key(name)
        if spelling := self._spelling(key):
            return self.column(spelling)
        for parts, recipe in _RECIPES.get(key, ()) if derive else ():
            found = [self._unadjusted(part, derive=key == "return") for part in parts]
            # Some days have no jump, so a j that is never zero is a ticker among many.
            is_ticker = parts == ("c", "j") and not np.any(found[1] == 0)
            if all(part is not None for part in found) and not is_ticker:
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

    @cached_property
    def _price_deviation(self) -> float:
        """The usual daily standard deviation as a decimal, if there are closes to show it."""
        close = self._unadjusted("close")
        moves = np.abs(np.diff(_log(np.ones(1) if close is None else close)))
        return _MEDIAN_TO_DEVIATION * np.median(moves[moves > 0]) if np.any(moves > 0) else 0.0

    def _unit(self, key: str) -> float:
        """Return 100 if that return is in percent, else 1."""
        if not self._is_ready_made(key):
            return 1.0
        halfway = math.sqrt(100) * self._price_deviation
        return 100.0 if self._usual_deviation > (halfway or _MOST_DECIMAL) else 1.0

    def _taken_out(self, key: str) -> np.ndarray | float:
        """A table's `adjustment` has been taken out of its returns, but not of its prices."""
        return self._earlier_ratios if self._is_ready_made(key) else 1.0

    @cached_property
    def ratios(self) -> np.ndarray:
        """Each night's old price over its new one, which is 1 but for splits and rolls."""
        key = "overnight" if self.has("overnight") else "return"
        gap, rv = self._unadjusted(key), self._unadjusted("rv")
        if gap is None or not len(gap) or self.adjust is False:
            return self._earlier_ratios
        gap = np.where(np.isinf(gap), np.nan, gap) / self._unit(key) - np.log(self._taken_out(key))
        size = self._deviation / self._unit("return" if self.has("return") else key)
        nights = Nights(self.labels, gap, size, None if rv is None else np.sqrt(abs(rv)))
        if "adjustment" in self.given or not self._knows_unit(key, nights):
            given = given_ratios(nights, self.adjust)
            return np.where(np.isnan(given), self._earlier_ratios, given)
        vendor = 1.0 if self._is_ready_made(key) else self._vendor_ratios(gap)
        return price_ratios(nights, self.adjust, "jv.forecast.daily_measures", vendor)

    def _knows_unit(self, key: str, nights: Nights) -> bool:
        """Whether splits can be sought. A calm asset's percent are like a wild one's decimals."""
        if self._usual_deviation > _MOST_PERCENT:
            return False
        moves = np.nan_to_num(abs(nights.gap))
        if not self._is_ready_made(key) or self._price_deviation or self._unit(key) > 1:
            return True
        tail = np.quantile(moves, 1 - _WILDEST, method="lower")
        if tail >= _SMALL_MOVE and moves.max() > _BEYOND_TAIL * tail and self.adjust is True:
            day = DailySeries(self.labels, {}).name_day(moves.argmax())
            warn(
                f"The return of {nights.gap[moves.argmax()]:.3g} on {day} was kept, since the "
                "returns may be in percent. If they are decimals and it is no real move, give the "
                "closes too.",
                DataWarning,
            )
        return bool(tail < _SMALL_MOVE)

    def _vendor_ratios(self, gap: np.ndarray) -> np.ndarray:
        """Return the splits that an adjusted close, or an adjusted previous close, shows."""
        close, adjusted, previous = map(self._unadjusted, ("close", "adj_close", "previous_close"))
        shift = np.zeros(len(gap))
        if close is not None and adjusted is not None:
            shift = pd.Series(_log(adjusted) - _log(close)).ffill().diff().to_numpy()
        if close is not None and previous is not None:
            stated = _before(_log(close)) - _log(previous)
            if np.mean(abs(stated) < _ROUNDING) > 0.5:  # else the two are adjusted differently
                shift = np.where(abs(stated) > _LEAST_VENDOR_SPLIT, stated, shift)
        is_split = (abs(shift) > _LEAST_VENDOR_SPLIT) & ~(
            abs(gap + shift) > abs(gap) + _LEAST_VENDOR_SPLIT
        )
        return np.exp(np.where(is_split, shift, 0.0))

    @property
    def is_from_prices(self) -> bool:
        """Whether the table has no variance or return in units of its own."""
        return not any(map(self._spelling, ("rv", "c", *_NIGHTLY)))

    @property
    def has_range_variance(self) -> bool:
        """Whether `rv` is that of daily bars' ranges."""
        if self.known is not None:
            return RANGE_NOTE in self.known.notes
        for parts, recipe in _RECIPES["rv"][1:]:
            if all(map(self._spelling, parts)) and (rv := self._unadjusted("rv")) is not None:
                ranges = recipe(*map(self._unadjusted, parts))
                return np.allclose(rv, ranges, atol=0, equal_nan=True)
        return False

    def lone(self, name: str) -> np.ndarray | None:
        """Return the only column, whatever its name, unless that says that it holds prices."""
        if len(self.given) != 1 or self._bar:
            return None
        values = self.column(*self.given)
        if name not in _NIGHTLY:
            return values
        held = "close" if content(values) == "close" else name
        return DailyTable(pd.DataFrame({held: values}, self.labels)).find(name)

    def holding(self, held: str) -> list[str]:
        """List the columns that move as a "close", a "return" or an "rv" does."""
        numeric = (key for key, x in self.given.items() if pd.api.types.is_numeric_dtype(x))
        varied = (key for key in numeric if key != "adjustment" and self.given[key].nunique() > 1)
        found = [key for key in varied if content(self._numbers(key)) == held]
        # Volumes move as variances do, but are far larger.
        return [k for k in found if held != "rv" or self.given[k].median() < _MOST_PERCENT**2]

    def _missing(self, name: str) -> DataError:
        alike = {"rv": ["rv"], "return": ["close", "return"]}.get(name, [])
        if not self.has("close") and (assets := [k for held in alike for k in self.holding(held)]):
            remedy = f"if each column is an asset, read one with symbol={assets[0]!r}"
        elif not self.has("close") or (self._spelling("rv") and not self.has_range_variance):
            remedy = "rename the one that holds it, or pass the table that realized_measures gives"
        elif self.has("rv"):
            remedy = "daily bars serve only HAR, in levels or logs, and GARCH or PooledHAR"
        else:
            remedy = "closes serve only GARCH and PooledHAR, and HAR needs each day's high and low"
        present = ", ".join(list(self.given)[:30]) or "none"
        return DataError(f"The daily data have no column {name!r} (they have {present}): {remedy}.")

    def series(self, names: Sequence[str], variances: Sequence[str] = ()) -> DailySeries:
        """Return the named columns on the days that have them all.

        A lone column is taken for the only one wanted. `variances` are those of the names that
        stand for a day's variance, whatever they are called.
        """
        names, columns = list(dict.fromkeys(names)), {}
        once = np.append(True, self.labels[1:] != self.labels[:-1])[: len(self.labels)]
        days = DailySeries(self.labels, {})
        days.require(once, "There are several rows", "read one row a day, with read_daily")
        for name in names:
            found = self.find(name) if len(days) else self._unadjusted(name)
            if found is None and len(names) == 1:
                found = self.lone(name)
            if found is None:
                raise self._missing(name)
            columns[name] = found
        ranged = "rv" in names and self.has_range_variance
        series = DailySeries(self.labels, columns, (RANGE_NOTE,) if ranged else ())
        complete = complete_days(series)
        if self.known is None:
            for name in dict.fromkeys(variances):
                self._check_variance(name, columns[name])
            complete = trading_days(series, complete, variances)
        else:
            series = replace(series, notes=self.known.notes, settled=self.known.settled)
        if not complete.any():
            raise DataError(f"No day has a value for each of {', '.join(names)}: give more data.")
        return series.take(complete)

    def _check_variance(self, name: str, values: np.ndarray) -> None:
        if self._spelling(_key(name)) in self._bar.values():
            raise DataError(f"{name} holds prices, not variances: closes serve only GARCH.")
        if not (name == "rv" and self.has("rv")) and content(values) == "close":
            warn(
                f"The values of {name} move as little as prices do, and were fitted as variances. "
                "Closes serve only GARCH. If they are variances, call the column rv.",
                DataWarning,
            )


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
