"""Session names to open hours."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.data.sessions import DAY, NAT, SECOND, Sessions
from jaxvol.data.zones import instants, wall_clock
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from exchange_calendars import ExchangeCalendar

MINUTE = 60 * SECOND
INFERRED = " (inferred)"
_HOURS = re.compile(r"\s*(\d\d?):([0-5]\d)\s*[-\u2013]\s*(\d\d?):([0-5]\d)\s*")
_ROUND_THE_CLOCK = {"24/7": "00:00-24:00", "fx": "17:00-17:00"}
_MARGIN = 10  # days listed on either side, so that a holiday week still holds a regular session


def session_name(session: str) -> str:
    """Return the usual spelling of a session, checking that it exists."""
    name = str(session).strip()
    if name.lower() in _ROUND_THE_CLOCK:
        return name.lower()
    if is_hours(name):
        _minutes(name)
        return name
    import exchange_calendars

    for known in exchange_calendars.get_calendar_names():
        if known.lower() == name.lower():
            return exchange_calendars.resolve_alias(known)
    raise DataError(
        f"session={session!r} is unknown. Use an exchange_calendars code such as 'XNYS', '24/7', "
        "'fx', or hours such as '09:00-17:30' with tz."
    )


def is_hours(name: str) -> bool:
    """Whether a session is given as hours, and so has no zone of its own."""
    return all(_HOURS.fullmatch(part) for part in name.split(","))


def session_zone(name: str, time: int) -> str | None:
    """Return the zone of a session, if it has one, given any time in its data."""
    if name == "24/7" or is_hours(name):
        return None
    return "America/New_York" if name == "fx" else str(_exchange(name, time, time).tz)


def _minutes(hours: str) -> np.ndarray:
    """Return each span's open and close in minutes from the midnight that starts its last day."""
    fields = np.array([match.groups() for match in _HOURS.finditer(hours)], dtype=int)
    clock = (fields[:, ::2] * 60 + fields[:, 1::2]).ravel()
    minutes = clock + 1440 * np.cumsum(np.diff(clock, prepend=-1) <= 0)
    if clock.max() > 1440 or minutes[-1] - minutes[0] > 1440:
        raise DataError(
            f"session={hours!r} does not fit in a day. Write hours in order, such as "
            "'09:00-11:30,12:30-15:00'."
        )
    return (minutes - 1440 * (minutes[-1] > 1440)).reshape(-1, 2)


def _exchange(name: str, first: int, last: int) -> "ExchangeCalendar":
    years = (
        pd.Timestamp(first - 2 * _MARGIN * DAY).year,
        pd.Timestamp(last + 2 * _MARGIN * DAY).year,
    )
    return _calendar(name, *years)


@lru_cache(maxsize=16)
def _calendar(name: str, first_year: int, last_year: int) -> "ExchangeCalendar":
    import exchange_calendars

    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)
    try:
        try:
            return exchange_calendars.get_calendar(name, start=start, end=end)
        except ValueError:  # some calendars know their holidays for a range of years only
            kind = exchange_calendars.get_calendar(name)
            start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
            return exchange_calendars.get_calendar(name, start=start, end=end)
    except (ValueError, LookupError, exchange_calendars.errors.CalendarError):
        raise DataError(
            f"The {name} calendar does not cover {first_year} to {last_year}. Check the dates, or "
            "give hours such as session='09:00-17:30' with tz."
        ) from None


def schedule(name: str, tz: str, first: int, last: int) -> Sessions:
    """List every session from some days before the instant `first` to some days after `last`."""
    dates = np.arange(first // DAY - _MARGIN, last // DAY + _MARGIN + 1).astype("datetime64[D]")
    if name in _ROUND_THE_CLOCK or is_hours(name):
        dates = dates[np.is_busday(dates)] if name == "fx" else dates
        minutes = _minutes(_ROUND_THE_CLOCK.get(name, name))
        clock = dates.astype(np.int64)[:, None] * DAY + minutes.ravel() * MINUTE
        limits = instants(clock.ravel(), session_zone(name, first) or tz).reshape(clock.shape)
    else:
        hours = _exchange(name, first, last).schedule.loc[dates[0] : dates[-1]]
        if not len(hours):
            raise DataError(f"{name} has no session near {dates[_MARGIN]}. Check the dates.")
        dates = hours.index.to_numpy("datetime64[D]")
        columns = ("open", "break_start", "break_end", "close")
        limits = np.stack([hours[c].to_numpy("datetime64[ns]").view(np.int64) for c in columns], 1)
        unbroken = (limits[:, 1] == NAT) | (limits[:, 2] >= limits[:, 3])
        unbroken |= limits[:, 1] <= limits[:, 0]
        limits[unbroken, 1:3] = limits[unbroken, 3:]
    opens, closes = limits[:, ::2], limits[:, 1::2]
    real = closes > opens
    length, open_seconds = (
        float(np.quantile(width, 0.5, method="higher")) / SECOND
        for width in (closes[:, -1] - opens[:, 0], (closes - opens).sum(axis=1))
    )
    per_year = 365 if name == "24/7" else 252
    spans = (opens[real], closes[real], np.nonzero(real)[0])
    return Sessions(name, tz, per_year, dates, *spans, length, open_seconds)


def infer_sessions(time: np.ndarray, tz: str, bar: int = 0) -> Sessions:
    """Make one session a calendar day over the hours that sorted times cover.

    A day has the usual hours, unless its own ticks run beyond them or stop well short of them.
    `bar` is the length of the bar that ends at each time.
    """
    days = np.arange(time[0] // DAY - 2, time[-1] // DAY + 3)
    midnight = instants(days * DAY, tz)
    edges = np.searchsorted(time, midnight, side="right" if bar else "left")
    used = np.flatnonzero(np.diff(edges))
    first, last = time[edges[used]] - bar, time[edges[used + 1] - 1]
    base = days[used] * DAY
    start = np.maximum((wall_clock(first, tz) - base) // MINUTE, 0)
    end = np.clip(-((base - wall_clock(last, tz)) // MINUTE), start + 1, 1440)
    usual_start = int(np.quantile(start, 0.25, method="lower"))
    usual_end = max(int(np.quantile(end, 0.5, method="higher")), usual_start + 1)
    slack = np.maximum(20, 5 * (end - start) / np.diff(edges)[used])
    start = np.where(start - usual_start <= slack, np.minimum(start, usual_start), start)
    end = np.where(usual_end - end <= slack, np.maximum(end, usual_end), end)
    opens = np.minimum(instants(base + start * MINUTE, tz), first + bar)
    closes = np.maximum(instants(base + end * MINUTE, tz), last)
    usual = np.lexsort((start, end - start))[len(used) // 2]  # a day of median length
    name = "-".join(f"{m // 60:02}:{m % 60:02}" for m in (start[usual], end[usual])) + INFERRED
    length = 60.0 * float(end[usual] - start[usual])
    dates = days[used].astype("datetime64[D]")
    return Sessions(name, tz, 252, dates, opens, closes, np.arange(len(used)), length, length)


def next_sessions(sessions: Sessions, count: int = 1) -> Sessions:
    """Return the `count` sessions that follow the last of `sessions`.

    Sessions given as hours or inferred from data know no holidays. They skip Saturdays and
    Sundays unless `sessions` holds one.
    """
    if count < 1:
        raise DataError(f"count must be at least 1, not {count}.")
    name, last = session_name(sessions.name.removesuffix(INFERRED)), int(sessions.close[-1])
    ahead = schedule(name, sessions.tz, last, last + (2 * count + 50) * DAY)
    later = ahead.dates > sessions.dates[-1]
    if is_hours(name):
        weekday = ahead.index.day_of_week
        later &= (weekday < 5) | weekday.isin(sessions.index.day_of_week)
    days = np.flatnonzero(later)[:count]
    if len(days) < count:
        raise DataError(f"The {name} calendar ends too soon: upgrade exchange_calendars.")
    chosen = ahead.take(np.flatnonzero(np.isin(ahead.day, days)))
    spans = {field: getattr(chosen, field) for field in ("dates", "open", "close", "day")}
    return replace(sessions, **spans)


def simulated_sessions(days: int) -> Sessions:
    """Return the first `days` full-length NYSE sessions from 2020 on, to simulate in."""
    import exchange_calendars

    if days < 1:
        raise DataError(f"days must be at least 1, not {days}.")
    end = f"{2021 + days // 240}-12-31"
    hours = exchange_calendars.get_calendar("XNYS", start="2020-01-01", end=end).schedule
    opens, closes = (hours[c].to_numpy("datetime64[ns]").view(np.int64) for c in ("open", "close"))
    full = np.flatnonzero(closes - opens == 23_400 * SECOND)[:days]
    dates = hours.index.to_numpy("datetime64[D]")[full]
    spans = (opens[full], closes[full], np.arange(days))
    return Sessions("XNYS", "America/New_York", 252, dates, *spans, 23_400.0, 23_400.0)
