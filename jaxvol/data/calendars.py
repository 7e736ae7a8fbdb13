"""Session names to open hours."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxvol.data.exchanges import Exchange, exchange, exchange_codes
from jaxvol.data.sessions import (
    CALENDAR_DAYS,
    DAY,
    DAY_MINUTES,
    MINUTE,
    NAT,
    SECOND,
    TRADING_DAYS,
    Sessions,
    union,
)
from jaxvol.data.zones import instants, split_clock, wall_clock
from jaxvol.errors import DataError, DataWarning, warn

INFERRED = " (inferred)"
_HOURS = re.compile(r"\s*(\d\d?):([0-5]\d)\s*[-\u2013]\s*(\d\d?):([0-5]\d)\s*")
_ROUND_THE_CLOCK = {"24/7": "00:00-24:00", "fx": "17:00-17:00"}
# Exchanges without a calendar of their own, and one that keeps the same hours and holidays.
_TWINS = {"XNSE": "XBOM", "NSE": "XBOM", "XSHE": "XSHG", "SZSE": "XSHG"}
_MARGIN = 10  # days listed on either side, so that a holiday week still holds a regular session
_LONGEST_CLOSURE = 50  # days that the search for the next sessions allows for
_NYSE_SECONDS = 23_400
_FULL_NYSE_DAYS = 240  # every year has at least so many


def session_name(session: str) -> str:
    """Return the usual spelling of a session, checking that it exists."""
    name = str(session).strip()
    if name.lower() in _ROUND_THE_CLOCK:
        return name.lower()
    if is_hours(name):
        _minutes(name)
        return name
    known = exchange_codes() | _TWINS
    if name.upper() in known:
        return known[name.upper()]
    alike = [known[code] for code in difflib.get_close_matches(name.upper(), known, 1)]
    raise DataError(
        f"The session {session!r} is unknown. Use an exchange_calendars code such as "
        f"{[*alike, 'XNYS'][0]!r}, '24/7', 'fx', or hours such as '09:00-17:30' with tz."
    )


def is_exchange(name: str) -> bool:
    """Whether a session is an exchange's, and so knows its holidays."""
    return not (name in _ROUND_THE_CLOCK or name.endswith(INFERRED) or is_hours(name))


def is_hours(name: str) -> bool:
    """Whether a session is given as hours, and so has no zone of its own."""
    return all(_HOURS.fullmatch(part) for part in name.split(","))


def session_zone(name: str, time: int) -> str | None:
    """Return the zone of a session, if it has one, given any time in its data."""
    if is_exchange(name):
        return _exchange(name, time, time).tz
    return "America/New_York" if name == "fx" else None


def spell_hours(minutes: Sequence[int] | np.ndarray) -> str:
    """Write opens and closes, in minutes from any midnight, as `session` takes them."""
    spans = []
    for opens, closes in np.reshape(minutes, (-1, 2)):
        limits = (opens % DAY_MINUTES, (closes - 1) % DAY_MINUTES + 1)
        spans.append("-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in limits))
    return ",".join(spans)


def _minutes(hours: str) -> np.ndarray:
    """Return each span's open and close in minutes from the midnight that starts its last day."""
    fields = np.array([match.groups() for match in _HOURS.finditer(hours)], dtype=int)
    clock = (fields[:, ::2] * 60 + fields[:, 1::2]).ravel()
    minutes = clock + DAY_MINUTES * np.cumsum(np.diff(clock, prepend=-1) <= 0)
    if clock.max() > DAY_MINUTES or minutes[-1] - minutes[0] > DAY_MINUTES:
        raise DataError(
            f"The session {hours!r} does not fit in a day. Write hours in order, such as "
            "'09:00-11:30,12:30-15:00'."
        )
    return (minutes - DAY_MINUTES if minutes[-1] > DAY_MINUTES else minutes).reshape(-1, 2)


def _exchange(name: str, first: int, last: int) -> Exchange:
    years = (
        pd.Timestamp(first - 2 * _MARGIN * DAY).year,
        pd.Timestamp(last + 2 * _MARGIN * DAY).year,
    )
    return exchange(name, *years)


def daily_limits(dates: np.ndarray, minutes: Sequence[int] | np.ndarray, clock: str) -> np.ndarray:
    """Return the instants that lie so many minutes after midnight on a clock, a row a date."""
    readings = dates.astype(np.int64)[:, None] * DAY + np.ravel(minutes) * MINUTE
    return instants(readings.ravel(), clock).reshape(readings.shape)


def dates_around(first: int, last: int) -> np.ndarray:
    """List the dates from some days before the instant `first` to some days after `last`."""
    return np.arange(first // DAY - _MARGIN, last // DAY + _MARGIN + 1).astype("datetime64[D]")


def _holidays_known(name: str, first: int, last: int) -> tuple[np.datetime64, np.datetime64]:
    """Return the range of dates, near two instants, in which an exchange's holidays are known."""
    calendar, dates = _exchange(name, first, last), dates_around(first, last)
    least, most = calendar.known_from or dates[0], calendar.known_to or dates[-1]
    return np.datetime64(least, "D"), np.datetime64(most, "D")


def holiday_doubt(name: str, dates: np.ndarray) -> str:
    """Return a warning if some sorted dates lie beyond an exchange's known holidays, or nothing."""
    if not is_exchange(name) or not len(dates):
        return ""
    least, most = _holidays_known(name, *(dates[[0, -1]].astype(np.int64) * DAY).tolist())
    if least <= dates[0] and dates[-1] <= most:
        return ""
    beyond = f"after {most}" if dates[-1] > most else f"before {least}"
    return (
        f"The holidays of {name} are not known {beyond}, so every weekday then has its usual "
        "hours. A newer exchange_calendars may know them."
    )


def schedule(name: str, tz: str, first: int, last: int, also: np.ndarray | None = None) -> Sessions:
    """List every session from some days before the instant `first` to some days after `last`.

    The dates in `also` get the usual hours if the calendar calls them closed. So do its trading
    weekdays outside the years whose holidays it knows.
    """
    extra = () if also is None else tuple(also.astype(np.int64).tolist())
    return _schedule(name, tz, first - first % DAY, last - last % DAY, extra)


@lru_cache(maxsize=16)  # the assets of a panel share their days
def _schedule(name: str, tz: str, first: int, last: int, extra: tuple[int, ...]) -> Sessions:
    dates, also = dates_around(first, last), np.array(extra, "datetime64[D]")
    if is_exchange(name):
        return _from_limits(name, tz, *_exchange_limits(name, first, last, also))
    if name == "fx":
        dates = np.union1d(dates[np.is_busday(dates)], also)
    minutes, clock = _minutes(_ROUND_THE_CLOCK.get(name, name)), session_zone(name, first) or tz
    listed = _from_limits(name, tz, dates, daily_limits(dates, minutes, clock))
    if name in _ROUND_THE_CLOCK and listed.tz == tz:
        return listed
    return replace(listed, hours=tuple(minutes.ravel().tolist()), clock=clock)


def _exchange_limits(
    name: str, first: int, last: int, also: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates of sessions, and for each its open, break start, break end and close."""
    calendar, wanted = _exchange(name, first, last), dates_around(first, last)
    dates, limits = calendar.dates, calendar.limits.copy()
    unbroken = (limits[:, 1] == NAT) | (limits[:, 2] >= limits[:, 3])
    unbroken |= limits[:, 1] <= limits[:, 0]
    limits[unbroken, 1:3] = limits[unbroken, 3:]
    least, most = _holidays_known(name, first, last)
    unknown = ((wanted < least) | (wanted > most)) & np.is_busday(wanted, calendar.weekmask)
    added = np.setdiff1d(np.union1d(also, wanted[unknown]), dates)
    if len(added):
        zone = calendar.tz
        clock = wall_clock(limits.ravel(), zone).reshape(limits.shape)
        minutes = (clock - dates.astype(np.int64)[:, None] * DAY) // MINUTE
        # Of the five sessions around a date, the second longest has the usual hours of its time.
        near = np.clip(np.searchsorted(dates, added)[:, None] + np.arange(-2, 3), 0, len(dates) - 1)
        lengths = np.argsort((minutes[:, 3] - minutes[:, 0])[near], axis=1)
        regular = near[np.arange(len(added)), lengths[:, -2]]
        readings = added.astype(np.int64)[:, None] * DAY + minutes[regular] * MINUTE
        dates = np.append(dates, added)
        limits = np.vstack([limits, instants(readings.ravel(), zone).reshape(readings.shape)])
    order = np.argsort(dates)
    order = order[(dates[order] >= wanted[0]) & (dates[order] <= wanted[-1])]
    if not len(order):
        raise DataError(f"{name} has no session near {wanted[_MARGIN]}. Check the dates.")
    return dates[order], limits[order]


def _from_limits(name: str, tz: str, dates: np.ndarray, limits: np.ndarray) -> Sessions:
    opens, closes = limits[:, ::2], limits[:, 1::2]
    real = closes > opens
    per_year = CALENDAR_DAYS if name == "24/7" else TRADING_DAYS
    spans = (opens[real], closes[real], np.nonzero(real)[0])
    listed = Sessions(name, split_clock(tz)[0], per_year, dates, *spans, 0.0, 0.0)
    return listed.take(np.arange(real.sum())).measured()


def closed_limits(sessions: Sessions, closed: Sequence[int], clock: str) -> np.ndarray:
    """Return the start and end of some daily closed hours, a row each time that they occur."""
    dates = dates_around(int(sessions.open[0]), int(sessions.close[-1]))
    return daily_limits(dates, closed, clock).reshape(-1, 2)


def listed_between(sessions: Sessions, first: int, last: int) -> Sessions:
    """Do as `schedule` does for the market of some sessions, with the same closed hours.

    Sessions given as hours or inferred from data know no holidays. They skip Saturdays and
    Sundays unless `sessions` holds one.
    """
    name = sessions.name.removesuffix(INFERRED)
    if sessions.hours:
        dates = dates_around(first, last)
        limits = daily_limits(dates, sessions.hours, sessions.clock)
        listed = _from_limits(name, sessions.tz, dates, limits)
    else:
        listed = schedule(session_name(name), sessions.tz, first, last)
    if sessions.closed:
        listed = listed.without(*closed_limits(listed, sessions.closed, sessions.clock).T)
    if not is_hours(name):
        return listed
    weekday = listed.index.day_of_week
    is_open = (weekday < 5) | weekday.isin(sessions.index.day_of_week)
    return listed.take(np.flatnonzero(is_open[listed.day]))


def next_sessions(sessions: Sessions, count: int = 1, *, again: bool = False) -> Sessions:
    """Return the `count` sessions that follow the last of `sessions`, with the same closed hours.

    Args:
        again: Begin with the last of `sessions`, with all of its spans.
    """
    if count < 1:
        raise DataError(f"count must be at least 1, not {count}.")
    first = int(sessions.close[-1])
    first, last = first - 2 * DAY if again else first, first + (2 * count + _LONGEST_CLOSURE) * DAY
    ahead = listed_between(sessions, first, last)
    later = ahead.dates >= sessions.dates[-1] + np.timedelta64(0 if again else 1, "D")
    days = np.flatnonzero(later)[:count]
    if len(days) < count:
        raise DataError(
            f"The {ahead.name} calendar lists too few sessions after {sessions.dates[-1]}."
        )
    chosen = ahead.take(np.flatnonzero(np.isin(ahead.day, days)))
    if doubt := holiday_doubt(sessions.name, chosen.dates):
        warn(doubt, DataWarning)
    spans = {field: getattr(chosen, field) for field in ("dates", "open", "close", "day")}
    return replace(sessions, **spans)


def continued(known: Sessions, since: np.datetime64, count: int) -> Sessions:
    """Return the known sessions from a date on, the rest of the last one, and `count` more."""
    coming = next_sessions(known, count + 1, again=True)
    kept = known.take(np.flatnonzero(known.dates[known.day] >= since))
    return union([kept, coming.take(np.flatnonzero(coming.open >= known.close[-1]))])


def simulated_sessions(days: int) -> Sessions:
    """Return the first `days` full-length NYSE sessions from 2020 on, to simulate in."""
    if days < 1:
        raise DataError(f"days must be at least 1, not {days}.")
    calendar = exchange("XNYS", 2020, 2021 + days // _FULL_NYSE_DAYS)
    opens, closes = calendar.limits[:, 0], calendar.limits[:, -1]
    full = np.flatnonzero(closes - opens == _NYSE_SECONDS * SECOND)[:days]
    dates = calendar.dates[full]
    spans = (opens[full], closes[full], np.arange(days))
    length = float(_NYSE_SECONDS)
    return Sessions("XNYS", "America/New_York", TRADING_DAYS, dates, *spans, length, length)


def weekday_sessions(days: int) -> Sessions:
    """Do as `simulated_sessions` does on every weekday, which needs no exchange's calendar."""
    hours, zone = "09:30-16:00", "America/New_York"
    dates = np.busday_offset(np.datetime64("2020-01-02"), np.arange(days))
    opens, closes = daily_limits(dates, _minutes(hours), zone).T
    length = float(_NYSE_SECONDS)
    return Sessions(
        hours, zone, TRADING_DAYS, dates, opens, closes, np.arange(days), length, length
    )
