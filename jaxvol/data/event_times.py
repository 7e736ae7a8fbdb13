"""The times of events such as announcements, and where they fall in a market's hours."""

from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.data.calendars import listed_between
from jaxvol.data.sessions import DAY, Sessions
from jaxvol.errors import DataError

_Moment: TypeAlias = str | datetime | np.datetime64
Times: TypeAlias = _Moment | Iterable[_Moment]
# This outlasts a week's holiday, so an event further from some sessions does not act on them.
_REACH = 10 * DAY


def as_text(option: str, times: object) -> tuple[str, ...]:
    """Return the times that an option was given, in ISO form and without repeats."""
    if isinstance(times, _Moment):
        times = [times]
    if not isinstance(times, Iterable):
        raise DataError(f"{option} takes a list of times, not {times!r}.")
    return tuple(sorted({_parsed(option, time).isoformat() for time in times}))


def _parsed(option: str, time: object) -> pd.Timestamp:
    advice = "give each with its date and its time of day, such as '2024-06-12 14:00'"
    is_dated = isinstance(time, str) and ":" in time and time[:4].isdigit()
    if is_dated or isinstance(time, datetime | np.datetime64):
        try:
            if not pd.isna(stamp := pd.Timestamp(time)):
                return stamp.as_unit("ns")
        except ValueError:
            pass
    raise DataError(f"{option} holds {time!r}, which is not a time: {advice}.")


@lru_cache(maxsize=32)  # A live feed asks each minute.
def _instants(times: tuple[str, ...], tz: str) -> np.ndarray:
    stamps = (pd.Timestamp(time) for time in times)
    aware = (s if s.tz else s.tz_localize(tz, True, "shift_forward") for s in stamps)
    return np.unique(np.array([stamp.as_unit("ns").value for stamp in aware], np.int64))


class Placed(NamedTuple):
    """Events in order, in nanoseconds. One in open hours has its own time in both first fields.

    Attributes:
        before, after: The last moment of trading up to the event, and the first from it on.
        night: The date of the session that it comes in the night before, or else NaT.
    """

    before: np.ndarray
    after: np.ndarray
    night: np.ndarray

    @classmethod
    def of(cls, times: tuple[str, ...], sessions: Sessions, since: int | None = None) -> "Placed":
        """Place the times that are near some sessions, or between a time and those.

        Times without a zone are in the sessions' own. The market's calendar decides, so an event on
        a day that the data lack does not pass for one in closed hours.
        """
        first, last = int(sessions.open[0] if since is None else since), int(sessions.close[-1])
        time = _instants(times, sessions.tz)
        time = time[(time > first - _REACH) & (time < last + _REACH)]
        night = np.full(len(time), np.datetime64("NaT"), "datetime64[D]")
        if (is_open := _is_open(sessions, time)).all():
            return cls(time, time, night)
        listed = listed_between(sessions, first - _REACH, last + _REACH)
        following = np.searchsorted(listed.open, time).clip(1, len(listed.open) - 1)
        is_open |= _is_open(listed, time)
        is_night = ~is_open & (listed.day[following] != listed.day[following - 1])
        before = np.where(is_open, time, listed.close[following - 1])
        after = np.where(is_open, time, listed.open[following])
        # Events in one closed stretch reach the market as one.
        once = np.unique(after, return_index=True)[1]
        night = np.where(is_night, listed.dates[listed.day[following]], night)
        return cls(before[once], after[once], night[once])


def _is_open(sessions: Sessions, time: np.ndarray) -> np.ndarray:
    span = np.searchsorted(sessions.open, time, "right") - 1
    return (span >= 0) & (time < sessions.close[span])
