"""The open time after the last tick, for forecasts."""

from dataclasses import replace

import numpy as np

from jaxvol.data.calendars import next_sessions
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step, step_nanoseconds
from jaxvol.errors import DataError


def sessions_ahead(sessions: Sessions) -> Sessions:
    """Return the last span and those of the next session."""
    last, following = sessions.take(np.array([len(sessions.open) - 1])), next_sessions(sessions)
    joined = {
        name: np.r_[getattr(last, name), getattr(following, name) + (name == "day")]
        for name in ("open", "close", "day")
    }
    return replace(last, dates=np.r_[last.dates, following.dates], **joined)


def future_grid(sessions: Sessions, now: float, horizon: Step | None, every: Step | None) -> Grid:
    """Tile the open time from `now` in the first span, to the horizon or the next close."""
    begins = np.r_[now, np.zeros(len(sessions.open) - 1)]
    spans = np.flatnonzero(begins < sessions.seconds)
    spans = spans[sessions.day[spans] == sessions.day[spans[0]]]
    lengths = (sessions.seconds - begins)[spans]
    if horizon is not None:
        wanted = step_nanoseconds(horizon) / SECOND
        if wanted > lengths.sum():
            raise DataError(
                f"The horizon {horizon!r} runs past the close, {lengths.sum() / 60:g} minutes "
                "away: leave it out, or use a daily model such as HAR."
            )
        lengths = np.clip(wanted - (np.cumsum(lengths) - lengths), 0, lengths)
    opens = sessions.open[spans]
    window = replace(sessions, open=opens, close=opens + np.rint(lengths * SECOND).astype(int))
    grid = window.grid(every)
    span = spans[grid.span]
    return Grid(span, begins[span] + grid.start, begins[span] + grid.end)
