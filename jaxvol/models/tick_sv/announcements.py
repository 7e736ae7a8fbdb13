"""Times at which the user expects news."""

from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.errors import DataError

# The seconds since an announcement where there has been none. Its effect is then nil.
NEVER = 1e9


def as_text(times: object) -> tuple[str, ...]:
    """Return times in ISO form and without repeats, as a model holds them."""
    if isinstance(times, str | datetime | np.datetime64):
        times = [times]
    if not isinstance(times, Iterable):
        raise DataError(f"announcements takes a list of times, not {times!r}.")
    return tuple(sorted({_parsed(time).isoformat() for time in times}))


def _parsed(time: object) -> pd.Timestamp:
    advice = "give each with its date and its time of day, such as '2024-06-12 14:00'"
    is_dated = isinstance(time, str) and ":" in time and time[:4].isdigit()
    if is_dated or isinstance(time, datetime | np.datetime64):
        try:
            if not pd.isna(stamp := pd.Timestamp(time)):
                return stamp
        except ValueError:
            pass
    raise DataError(f"announcements holds {time!r}, which is not a time: {advice}.")


def instants(times: tuple[str, ...], tz: str) -> np.ndarray:
    """Return the times in nanoseconds, in order. Those without a zone are in `tz`."""
    stamps = (pd.Timestamp(time) for time in times)
    aware = (s if s.tz else s.tz_localize(tz, True, "shift_forward") for s in stamps)
    return np.sort(np.array([stamp.as_unit("ns").value for stamp in aware], np.int64))


def since(
    times: tuple[str, ...], sessions: Sessions, span: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    """Return the seconds since the latest announcement before each of some times in spans."""
    now = sessions.open[span] + np.rint(seconds * SECOND).astype(np.int64)
    if not times:
        return np.full(now.shape, NEVER)
    known = instants(times, sessions.tz)
    latest = np.searchsorted(known, now) - 1
    return np.where(latest >= 0, (now - known[latest]) / SECOND, NEVER)
