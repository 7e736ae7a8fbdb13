"""The open time after the last tick, for forecasts."""

from dataclasses import replace

import numpy as np

from jaxvol.data.calendars import continued
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step, step_nanoseconds
from jaxvol.errors import DataError


def future_of(
    known: Sessions, now: int, horizon: Step | None, every: Step | None
) -> tuple[Sessions, Grid]:
    """Return the last session and the next, and a grid from a time in the last known segment."""
    sessions = continued(known, known.dates[-1], 1)
    return sessions, _tiled(sessions, np.maximum(now - sessions.open, 0) / SECOND, horizon, every)


def _tiled(
    sessions: Sessions, begins: np.ndarray, horizon: Step | None, every: Step | None
) -> Grid:
    """Tile the open time from so many seconds into each segment, to the horizon or a close."""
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
