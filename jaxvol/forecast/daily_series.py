"""Complete daily series, as the daily models hold them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.errors import DataError

Date = str | date | np.datetime64
Dates = Date | Iterable[Date]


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
        notes: How they were derived, in sentences.
        settled: What a fit to other days settled for these, such as a starting variance. None
            unless a fit was applied to them.
    """

    labels: np.ndarray
    columns: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()
    settled: dict[str, float] | None = None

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
        columns = {name: x[rows] for name, x in self.columns.items()}
        return replace(self, labels=self.labels[rows], columns=columns)

    def name_day(self, row: int | np.integer) -> str:
        """Name a day in a message."""
        label = self.labels[row]
        return str(label.astype("datetime64[D]")) if self.dated else f"day {label}"

    def require(self, valid: np.ndarray, fault: str, remedy: str) -> None:
        """Raise, naming the first day that is not valid."""
        if not valid.all():
            raise DataError(f"{fault} on {self.name_day(valid.argmin())}: {remedy}.")


def as_dates(values: Dates | pd.Index) -> np.ndarray:
    """Read ISO text, dates or times as local calendar dates, in `datetime64[ns]`."""
    try:
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if not isinstance(values, pd.DatetimeIndex):
            listed = [values] if isinstance(values, Date) else list(values)
            values = pd.to_datetime(pd.Index(listed).astype(str), format="ISO8601")
        if not values.hasnans:
            return values.tz_localize(None).to_numpy("datetime64[D]").astype("datetime64[ns]")
    except (TypeError, ValueError, AttributeError):
        pass
    raise DataError("Some dates are missing or unreadable: write them as 2020-01-31.")
