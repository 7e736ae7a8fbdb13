"""When a market is open, and clock grids over that time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.errors import DataError

SECOND = 1_000_000_000
MILLISECOND = SECOND // 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
DAY_MINUTES = DAY // MINUTE
# Days since the epoch, which was a Thursday, leave these remainders when divided by seven.
SATURDAY, SUNDAY = 2, 3
# The sessions in a year of a market that closes at weekends, and of one that does not.
TRADING_DAYS, CALENDAR_DAYS = 252, 365
# A missing time, as NumPy and pandas store it.
NAT = -(2**63)
MAX_GRID = 50_000_000

Step = str | timedelta


def step_nanoseconds(every: object) -> int:
    """Read a length of time such as "5min"."""
    advice = "give a positive length of time with its unit, such as '5min' or '30s'"
    has_unit = isinstance(every, timedelta | np.timedelta64) or (
        isinstance(every, str) and any(letter.isalpha() for letter in every)
    )
    try:
        step = pd.Timedelta(every) if has_unit else pd.NaT
        nanoseconds = 0 if pd.isna(step) else int(step.as_unit("ns").value)
    except (ValueError, OverflowError):
        nanoseconds = 0
    if nanoseconds <= 0:
        raise DataError(f"{every!r} is not an interval: {advice}.")
    return nanoseconds


@cache
def _zoned(tz: str) -> pd.DatetimeTZDtype:
    return pd.DatetimeTZDtype("ns", tz)


class Grid(NamedTuple):
    """Intervals that tile spans, in order. Times are seconds since the span's open."""

    span: np.ndarray
    start: np.ndarray
    end: np.ndarray


@saveable
@dataclass(frozen=True, eq=False)
class Sessions:
    """The open hours of the days that hold data.

    A *span* is an unbroken stretch of open time: a whole session, or the part before or after
    a lunch break. No return or duration crosses from one span to the next.

    Attributes:
        name: What the user asked for, such as "XNYS", or a description of inferred hours.
        tz: The zone in which times are reported.
        per_year: Sessions in a year, for annualising.
        dates: The date of each session, `datetime64[D]`.
        open, close: Each span's limits in int64 nanoseconds since the epoch, UTC.
        day: For each span, its position in `dates`.
        length: Seconds from open to close of a regular session, breaks included.
        open_seconds: Seconds for which a regular session is open, breaks left out.
        hours: Unless `name` tells them, the usual opens and closes in turn, as minutes from the
            midnight that starts the session's date.
        closed: The starts and ends in turn of the hours that the data showed to be closed, as
            minutes from midnight.
        clock: The zone whose midnights those two count from.
    """

    name: str
    tz: str
    per_year: int
    dates: np.ndarray
    open: np.ndarray
    close: np.ndarray
    day: np.ndarray
    length: float
    open_seconds: float
    hours: tuple[int, ...] = ()
    closed: tuple[int, ...] = ()
    clock: str = ""

    @property
    def seconds(self) -> np.ndarray:
        """The length of each span."""
        return (self.close - self.open) / SECOND

    @property
    def year_seconds(self) -> float:
        """Open seconds in a year: variance per second times this is annualised."""
        return self.per_year * self.open_seconds

    @property
    def index(self) -> pd.DatetimeIndex:
        """The session dates, as the index of a daily table."""
        return pd.DatetimeIndex(self.dates.astype("datetime64[ns]"), name="date")

    def time_of_day(self, span: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Map seconds since a span's open to [0, 1] over a regular session."""
        day_open = self.open[np.searchsorted(self.day, self.day)]
        since_open = ((self.open - day_open) / SECOND)[span] + seconds
        return np.clip(since_open / self.length, 0.0, 1.0)

    def stamps(self, span: np.ndarray, seconds: np.ndarray) -> pd.DatetimeIndex:
        """Map seconds since a span's open to zone-aware times."""
        return self.localize(self.open[span] + np.rint(seconds * SECOND).astype(np.int64))

    def localize(self, nanoseconds: np.ndarray) -> pd.DatetimeIndex:
        """Map nanoseconds since the epoch to zone-aware times."""
        return pd.DatetimeIndex(nanoseconds.view(np.int64), dtype=_zoned(self.tz), name="time")

    def grid(self, every: Step | None) -> Grid:
        """Tile each span from its open; its last interval may be short. None gives whole spans."""
        widths = self.close - self.open
        step = int(widths.max()) if every is None else step_nanoseconds(every)
        counts = -(-widths // step)
        if (total := counts.sum(dtype=float)) > MAX_GRID:
            raise DataError(
                f"every={every!r} makes {total:,.0f} intervals and the limit is {MAX_GRID:,}: "
                "use a longer interval or fewer days."
            )
        span = np.repeat(np.arange(len(widths)), counts)
        start = (np.arange(len(span)) - (np.cumsum(counts) - counts)[span]) * step
        return Grid(span, start / SECOND, np.minimum(start + step, widths[span]) / SECOND)

    def take(self, spans: np.ndarray) -> "Sessions":
        """Keep the spans at the given increasing positions."""
        days, day = np.unique(self.day[spans], return_inverse=True)
        return replace(
            self, dates=self.dates[days], open=self.open[spans], close=self.close[spans], day=day
        )

    def without(self, starts: np.ndarray, ends: np.ndarray) -> "Sessions":
        """Cut out stretches of time that are in order and apart, and measure a session anew."""
        limit = np.iinfo(np.int64)
        left_from, left_to = np.append(limit.min, ends), np.append(starts, limit.max)
        first = np.searchsorted(left_to, self.open, side="right")
        counts = np.searchsorted(left_from, self.close) - first
        span = np.repeat(np.arange(len(counts)), counts)
        left = first[span] + np.arange(len(span)) - (np.cumsum(counts) - counts)[span]
        opens = np.maximum(self.open[span], left_from[left])
        closes = np.minimum(self.close[span], left_to[left])
        cut = replace(self.take(span), open=opens, close=closes)
        return cut.take(np.flatnonzero(closes > opens)).measured()

    def usual_day(self) -> "Sessions":
        """Return the last of the sessions that come nearest to the regular length."""
        off = np.abs(np.bincount(self.day, self.seconds) - self.open_seconds)
        return self.take(np.flatnonzero(self.day == np.flatnonzero(off == off.min())[-1]))

    def measured(self) -> "Sessions":
        """Set `length` and `open_seconds` to those of the median session."""
        firsts = np.searchsorted(self.day, np.arange(len(self.dates)))
        lengths = (np.maximum.reduceat(self.close, firsts) - self.open[firsts]) / SECOND
        length, open_seconds = (
            float(np.quantile(seconds, 0.5, method="higher"))
            for seconds in (lengths, np.bincount(self.day, self.seconds))
        )
        return replace(self, length=length, open_seconds=open_seconds)


def union(parts: Sequence[Sessions]) -> Sessions:
    """Return the spans of any of some sessions of one market."""
    columns = zip(*((each.open, each.close, each.dates[each.day]) for each in parts), strict=True)
    opens, closes, dates = map(np.concatenate, columns)
    order = np.lexsort((-closes, opens))
    kept = order[np.unique(opens[order], return_index=True)[1]]
    dates, day = np.unique(dates[kept], return_inverse=True)
    return replace(parts[0], dates=dates, open=opens[kept], close=closes[kept], day=day)
