"""The ends of risk forecasts, and the sessions, nights and closed days that lie before each."""

from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data import calendars
from jaxvol.data.sessions import CALENDAR_DAYS, DAY, SECOND, TRADING_DAYS, Sessions
from jaxvol.errors import DataError, DataWarning, held_warnings, warn
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.models.tick_sv.inferring.standing import Asked

# No calendar is looked up further ahead than this many years.
_MOST_YEARS = 5
# The days of the week on which an asset trades are those of its first rows, so many.
FIRST_ROWS = 20
_WEEK, _FRIDAY = 7, 4


class Stretch(NamedTuple):
    """What lies between a close and each of some ends.

    Attributes:
        nights: The number of sessions that have opened.
        closed: The further days, such as weekends, on which the market was closed.
        open: The open time, in regular sessions.
        announced: What announcements add to the nights, in sessions' variance.
    """

    nights: np.ndarray
    closed: np.ndarray
    open: np.ndarray
    announced: np.ndarray | float = 0.0


class Ends(NamedTuple):
    """Some ends, and the `Stretch` from the close of the last price's session to each.

    Attributes:
        sessions, times: With known hours: that session, those to come, and the ends in nanoseconds.
    """

    index: pd.Index
    stretch: Stretch
    sessions: Sessions | None = None
    times: np.ndarray | None = None


def per_year(asset: DailyAsset) -> int:
    """Return the sessions in a year."""
    if asset.hours is not None:
        return asset.hours.per_year
    return CALENDAR_DAYS if asset.days.dated and _weekdays(asset).all() else TRADING_DAYS


def _weekdays(asset: DailyAsset) -> np.ndarray:
    """Return on which days of the week an asset trades, from Monday."""
    counts = np.bincount(pd.DatetimeIndex(asset.days.labels[:FIRST_ROWS]).day_of_week, None, _WEEK)
    has_no_friday = counts.sum() == FIRST_ROWS and not counts[_FRIDAY]
    return (counts > 1) | (np.arange(_WEEK) < _FRIDAY + (not has_no_friday))


def ends_of(asset: DailyAsset, asked: Asked) -> Ends:
    """Return the ends after an asset's last close. Without hours, no holiday is known."""
    if asset.hours is not None:
        day = np.searchsorted(asset.hours.dates, asset.days.labels[-1], "right")
        hours = asset.hours.take(np.flatnonzero(asset.hours.day < day))
        return ends_in(hours, int(hours.close[-1]), asked)
    counts, last = np.array(asked.days, int), asset.days.labels[-1]
    if not asset.days.dated:
        if asked.until:
            raise DataError("These days have no dates, so until cannot apply: give days.")
        return Ends(pd.Index(last + counts, name="end"), Stretch(counts, 0 * counts, counts))
    last, weekdays = last.astype("datetime64[D]"), _weekdays(asset).tolist()
    if asked.until:
        dates = np.array([_stamp(each).date() for each in asked.until], "datetime64[D]")
        counts = np.busday_count(last + 1, dates + 1, weekdays)
        _require_later(counts > 0, asked, f"the last close, of {last}")
    _check_reach(counts.max() / per_year(asset))
    dates = np.busday_offset(last, counts, "backward", weekdays)
    index = pd.DatetimeIndex(dates.astype("datetime64[ns]"), name="end")
    return Ends(index, Stretch(counts, (dates - last).astype(int) - counts, counts))


def ends_in(known: Sessions, now: int, asked: Asked) -> Ends:
    """Return the ends after a time in the last of some sessions. One in closed hours moves back."""
    wanted = np.array([_nanoseconds(each, known.tz) for each in asked.until], np.int64)
    count = max(asked.days) if asked.days else int(wanted.max() - now) // DAY + 1
    _check_reach(count / (known.per_year if asked.days else CALENDAR_DAYS))
    with held_warnings():  # More sessions are looked up than are needed.
        sessions = calendars.continued(known, known.dates[-1], max(count, _WEEK))
    closes = sessions.close[np.diff(sessions.day, append=-1) != 0]
    if asked.days:
        times = closes[closes > now][np.array(asked.days) - 1]
    else:
        is_date = np.array(list(map(_is_date, asked.until)))
        dates = np.array([_stamp(each).date() for each in asked.until], "datetime64[D]")
        day = np.searchsorted(sessions.dates, dates, "right") - 1
        wanted = np.where(is_date, np.where(day < 0, now, closes[day]), wanted)
        span = np.searchsorted(sessions.open, wanted) - 1
        times = np.where(span < 0, now, np.minimum(wanted, sessions.close[span]))
        _require_later(
            times > now, asked, f"the last price, at {known.localize(np.array([now]))[0]}"
        )
    day = sessions.day[np.searchsorted(sessions.open, times) - 1]
    if doubt := calendars.holiday_doubt(sessions.name, sessions.dates[: day.max() + 1]):
        if asked.until:
            raise DataError(f"until lies beyond the calendar: give days instead. {doubt}")
        warn(doubt, DataWarning)
    opened = open_seconds(sessions, int(closes[0]), times) / sessions.open_seconds
    closed = (sessions.dates[day] - sessions.dates[0]).astype(int) - day
    return Ends(
        sessions.localize(times).rename("end"), Stretch(day, closed, opened), sessions, times
    )


def open_seconds(sessions: Sessions, begin: int, ends: np.ndarray) -> np.ndarray:
    """Return for how long the market is open from a time to each of some others."""
    lengths = np.minimum(sessions.close, ends[:, None]) - np.maximum(sessions.open, begin)
    return np.maximum(lengths, 0).sum(axis=1) / SECOND


def after_each_day(asset: DailyAsset, count: int) -> Stretch:
    """Return the stretch of so many sessions after each of an asset's days, as `ends_of` has it."""
    counts, hours = np.full(len(asset.days), count), asset.hours
    if not asset.days.dated:
        return Stretch(counts, 0 * counts, counts)
    origins = asset.days.labels.astype("datetime64[D]")
    if hours is None or not calendars.is_exchange(hours.name):
        dates = np.busday_offset(origins, count, "backward", _weekdays(asset).tolist())
        return Stretch(counts, (dates - origins).astype(int) - count, counts)
    # The days may begin before the sessions that are at hand, as a live feed's do.
    first = hours.take(np.flatnonzero(hours.day == 0))
    shift = int((origins[0] - first.dates[0]).astype(int)) * DAY
    first = replace(first, dates=origins[:1], open=first.open + shift, close=first.close + shift)
    with held_warnings():
        listed = calendars.continued(first, origins[0], int(np.ptp(origins).astype(int)) + count)
    at = np.searchsorted(listed.dates, origins, "right") - 1
    opened = np.cumsum(np.bincount(listed.day, listed.seconds)) / listed.open_seconds
    closed = (listed.dates[at + count] - origins).astype(int) - count
    return Stretch(counts, closed, opened[at + count] - opened[at])


def _stamp(moment: str | date | np.datetime64) -> pd.Timestamp:
    try:
        if not pd.isna(stamp := pd.Timestamp(moment)):
            return stamp
    except ValueError:
        pass
    raise DataError(f"until takes times such as '2025-03-21 16:00', not {moment!r}.")


def _is_date(moment: str | date | np.datetime64) -> bool:
    """Tell whether it names a day, and so that day's close. A midnight without a zone does."""
    stamp = _stamp(moment)
    is_spelled_out = isinstance(moment, str) and ":" in moment
    return stamp.tz is None and stamp == stamp.normalize() and not is_spelled_out


def _nanoseconds(moment: str | date | np.datetime64, zone: str) -> int:
    stamp = _stamp(moment)
    _check_reach(stamp.year - pd.Timestamp.max.year + 2 * _MOST_YEARS)
    if stamp.tz is None:
        stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return int(stamp.as_unit("ns").value) + DAY * _is_date(moment)


def _require_later(is_later: np.ndarray, asked: Asked, last: str) -> None:
    if not is_later.all():
        raise DataError(
            f"until={str(asked.until[int(is_later.argmin())])!r} is in the past, or the market "
            f"stays closed until then: give a time after {last}."
        )


def _check_reach(years: float) -> None:
    if years > _MOST_YEARS:
        raise DataError(
            f"That end lies beyond the calendar, which reaches {_MOST_YEARS} years ahead."
        )
