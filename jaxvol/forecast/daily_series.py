"""The daily series that forecasting models read, found by name in whatever the user has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.table import VARIANCES, realized_measures

_DATES = ("trade_date", "date", "dt", "day", "time")
_SPELLINGS = {
    "rv": ("rv5", "variance", "realized_variance"),
    "bv": ("bpv", "bpv5", "bv5"),
    "rq": ("rq5",),
    "medrv": ("medrv5",),
    "rs_down": ("rvn", "rsv"),
    "rs_up": ("rvp",),
    "open": ("open_price",),
    "close": ("close_price",),
    "return": ("returns", "ret"),
}
_RECIPES: dict[str, tuple[tuple[tuple[str, ...], Callable[..., np.ndarray]], ...]] = {
    "rv": ((("c", "j"), np.add),),
    "c": ((("rv", "j"), np.subtract),),
    "jump": ((("j",), np.sign),),
    "rs_up": ((("rv", "rs_down"), lambda rv, down: np.maximum(rv - down, 0.0)),),
    "open_to_close": ((("open", "close"), lambda first, last: np.log(last / first)),),
    "overnight": ((("open", "close"), lambda first, last: np.log(first / _before(last))),),
    "return": (
        (("overnight", "open_to_close"), np.add),
        (("close",), lambda last: np.log(last / _before(last))),
    ),
}
_NOT_NEGATIVE = {*VARIANCES, "c", "j", "jump", "rq", "rs_down", "rs_up"}


def _before(x: np.ndarray) -> np.ndarray:
    return np.append(np.nan, x[:-1])


def moving_mean(x: np.ndarray, days: int) -> np.ndarray:
    """Average each value with the `days - 1` before it. The first `days - 1` results are NaN."""
    if len(x) < days:
        return np.full(len(x), np.nan)
    return np.append(np.full(days - 1, np.nan), np.convolve(x, np.ones(days), "valid") / days)


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class DailySeries:
    """Complete daily series in time order.

    Attributes:
        labels: Each day's date, or its number if dates are unknown.
        columns: The series, by name.
    """

    labels: np.ndarray
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<DailySeries of {', '.join(self.columns)} on {len(self):,} days>"

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @property
    def dated(self) -> bool:
        """Whether the labels are dates."""
        return self.labels.dtype.kind == "M"

    @property
    def index(self) -> pd.Index:
        """The labels, as the index of a table."""
        return pd.Index(self.labels, name="date" if self.dated else "day")

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each day."""
        return pd.DataFrame(self.columns, self.index)

    def take(self, rows: slice | np.ndarray) -> "DailySeries":
        """Keep the days at the given positions."""
        return DailySeries(self.labels[rows], {k: x[rows] for k, x in self.columns.items()})

    def name_day(self, row: Any) -> str:
        """Name a day in a message."""
        label = self.labels[row]
        return str(label.astype("datetime64[D]")) if self.dated else f"day {label}"

    def require(self, valid: np.ndarray, fault: str, remedy: str) -> None:
        """Raise, naming the first day that is not valid."""
        if not valid.all():
            raise DataError(f"{fault} on {self.name_day(valid.argmin())}: {remedy}.")


class DailyTable:
    """Looks columns up in ticks, a frame, a Series or a vector, under any common spelling."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Ticks):
            data = realized_measures(data)
        elif isinstance(data, DailySeries):
            data = data.to_frame()
        elif hasattr(data, "to_pandas"):
            data = data.to_pandas()
        try:
            frame = pd.DataFrame(data)
        except (TypeError, ValueError):
            raise DataError(
                f"Cannot read a {type(data).__name__} as daily data: pass a Series, or a frame "
                "such as realized_measures gives."
            ) from None
        self.given = {str(name).lower(): frame.iloc[:, i] for i, name in enumerate(frame)}
        dates = [self.given.pop(name) for name in _DATES if name in self.given]
        dated = isinstance(frame.index, pd.DatetimeIndex)
        labels = _labels(pd.Index(dates[0]) if dates and not dated else frame.index)
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]

    def find(self, name: str, derive: bool = True) -> np.ndarray | None:
        """Return a column, or what stands for it, or None."""
        key = name.lower()
        for spelling in (key, *_SPELLINGS.get(key, ())):
            if spelling in self.given:
                return self._numbers(spelling)
        for parts, recipe in _RECIPES.get(key, ()) if derive else ():
            found = [self.find(part, derive=key == "return") for part in parts]
            if all(part is not None for part in found):
                with np.errstate(all="ignore"):
                    return recipe(*found)
        return None

    def _numbers(self, key: str) -> np.ndarray:
        try:
            return self.given[key].to_numpy(float, na_value=np.nan)[self.order]
        except (TypeError, ValueError):
            raise DataError(f"The column {key!r} holds text: convert it to numbers.") from None

    def series(self, names: Sequence[str]) -> DailySeries:
        """Return the named columns on the days that have them all.

        A lone column is taken for the only one wanted, whatever its name.
        """
        names = list(dict.fromkeys(names))
        columns = {}
        for name in names:
            found = self.find(name)
            if found is None and len(names) == len(self.given) == 1:
                found = self._numbers(*self.given)
            if found is None:
                raise DataError(
                    f"The daily data have no column {name!r} (they have "
                    f"{', '.join(list(self.given)[:30]) or 'none'}): rename the one that holds "
                    "it, or pass the table that realized_measures gives."
                )
            columns[name] = found
        series = DailySeries(self.labels, columns)
        once = np.append(True, self.labels[1:] != self.labels[:-1])
        series.require(once, "There are several rows", "give one row a day, of one asset")
        complete = np.ones(len(series), bool)
        for name, x in columns.items():
            series.require(~np.isinf(x), f"{name} is infinite", "mend or drop that day")
            if name.lower() in _NOT_NEGATIVE:
                series.require(~(x < 0), f"{name} is negative", "give variances, not logs")
            complete &= ~np.isnan(x)
        if not complete.any():
            raise DataError(f"No day has a value for each of {', '.join(names)}: give more data.")
        if len(gaps := np.flatnonzero(~complete & (np.arange(len(series)) > complete.argmax()))):
            warn(
                f"Days with missing values were left out: {len(gaps):,}, the first being "
                f"{series.name_day(gaps[0])}.",
                DataWarning,
            )
        return series.take(complete)


def _labels(index: pd.Index) -> np.ndarray:
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else as_dates(index)


def as_dates(values: Any) -> np.ndarray:
    """Read ISO text, dates or times as local calendar dates, in `datetime64[ns]`."""
    try:
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if not isinstance(values, pd.DatetimeIndex):
            listed = list(values) if pd.api.types.is_list_like(values) else [values]
            values = pd.to_datetime(pd.Index(listed).astype(str), format="ISO8601")
        if not values.hasnans:
            return values.tz_localize(None).to_numpy("datetime64[D]").astype("datetime64[ns]")
    except (TypeError, ValueError, AttributeError):
        pass
    raise DataError("Some dates are missing or unreadable: write them as 2020-01-31.")
