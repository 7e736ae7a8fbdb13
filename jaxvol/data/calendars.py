"""Session names to open hours."""

import numpy as np

from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.errors import DataError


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
