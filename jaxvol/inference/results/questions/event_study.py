"""Volatility around events, in event time, over what is usual at those times of day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.event_times import Placed
from jaxvol.data.sessions import DAY, MAX_GRID, SECOND, Sessions, Step, step_nanoseconds
from jaxvol.data.zones import instants, wall_clock
from jaxvol.errors import DataError, DataWarning, warn

# An event is compared with this many other days, the nearest, which share its calm or wild weeks.
_CONTROLS = 20
# An interval counts if this share of it is measured. A thin asset's is mostly gaps between trades.
_MEASURED = 0.01


class Stretches(NamedTuple):
    """Measurements of the variance in stretches of time, in order. Times are nanoseconds."""

    start: np.ndarray
    end: np.ndarray
    variance: np.ndarray

    def volatility(self, start: np.ndarray, length: int) -> np.ndarray:
        """Return the root of the variance per second in some intervals, or NaN if unmeasured."""
        edges = np.column_stack([self.start, self.end]).ravel() - self.start[0]

        def within(amounts: np.ndarray) -> np.ndarray:
            totals = np.append(0.0, np.cumsum(amounts)).repeat(2)[1:-1]
            begun = start - self.start[0]
            return np.interp(begun + length, edges, totals) - np.interp(begun, edges, totals)

        seconds = within((self.end - self.start) / SECOND)
        seconds[seconds < _MEASURED * length / SECOND] = np.nan
        # A measurement net of noise can be negative.
        return np.sqrt(np.maximum(within(self.variance), 0.0) / seconds)


class Window(NamedTuple):
    """The intervals' starts from the event, and their length, in nanoseconds."""

    offsets: np.ndarray
    length: int

    @classmethod
    def of(cls, before: Step, after: Step, every: Step) -> "Window":
        length = step_nanoseconds(every)
        counts = [0 if _is_zero(x) else -(-step_nanoseconds(x) // length) for x in (before, after)]
        if not 0 < sum(counts) <= MAX_GRID // _CONTROLS:
            raise DataError(f"That window has {sum(counts):,} intervals: change it, or every.")
        return cls(length * np.arange(-counts[0], counts[1]), length)


def _is_zero(length: Step) -> bool:
    try:
        return pd.Timedelta(length) == pd.Timedelta(0)
    except (TypeError, ValueError):
        return False


def event_study(
    measured: Stretches, sessions: Sessions, times: tuple[str, ...], window: Window, level: float
) -> pd.DataFrame:
    """See `Intraday.event_study`."""
    from scipy.special import stdtrit

    events = Placed.of(times, sessions)
    starts = np.where(window.offsets < 0, events.before[:, None], events.after[:, None])
    starts += window.offsets
    own = measured.volatility(starts, window.length)
    if not (is_seen := np.isfinite(own).any(axis=1)).any():
        raise DataError("No event falls in these sessions: check the dates, and their zone.")
    is_inside = (events.after >= sessions.open[0]) & (events.after < sessions.close[-1])
    if len(lacking := events.after[is_inside & ~is_seen]):
        first = sessions.localize(lacking)[0]
        warn(f"Events without data: {len(lacking)}, the first at {first:%F %H:%M}.", DataWarning)
    windows = np.sort([starts[:, 0], starts[:, -1] + window.length]).T
    usual = np.array(
        [_usual(measured, sessions, x, windows, window.length) for x in starts[is_seen]]
    )
    ratios = pd.DataFrame(own[is_seen] / np.where(usual[:, 0] > 0, usual[:, 0], np.nan))
    if not (count := ratios.count().to_numpy()).any():
        raise DataError(
            "No other day is free of events at those times, so nothing tells what is usual: "
            "give more days, or a shorter window."
        )
    mean = ratios.mean().to_numpy()
    # The scatter holds each event's error in what is usual, but not the part that events share.
    shared = pd.DataFrame(usual[:, 1]).mean().to_numpy() / max(len(sessions.dates) / _CONTROLS, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.sqrt((ratios.sem().to_numpy() / mean) ** 2 + shared)
        factor = np.exp(stdtrit(count - 1, (1 + level) / 2) * error)
    if count.max() < 2:
        warn("One event shows no scatter, so there is no band: give two or more.", DataWarning)
    columns = {"ratio": mean, "lower": mean / factor, "upper": mean * factor, "events": count}
    return pd.DataFrame(columns, pd.to_timedelta(window.offsets, "ns").rename("from_event"))


def _usual(
    measured: Stretches, sessions: Sessions, starts: np.ndarray, events: np.ndarray, length: int
) -> np.ndarray:
    """Return the mean volatility at the same clock times on other days, and its relative variance.

    Args:
        events: Where the window of each event begins and ends. No such time counts as usual.
    """
    clock = wall_clock(starts, sessions.tz)
    today = sessions.dates[sessions.day[np.searchsorted(sessions.open[1:], starts[-1], "right")]]
    shifts = (sessions.dates - today).astype(np.int64)
    # Enough days are tried that some are left where events are frequent.
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")][: 5 * _CONTROLS]
    others = instants((clock + DAY * shifts[:, None]).ravel(), sessions.tz).reshape(len(shifts), -1)
    begun = np.searchsorted(events[:, 0], others + length)
    ended = np.searchsorted(events[:, 1], others, "right")
    found = np.where(begun > ended, np.nan, measured.volatility(others, length))
    nearest = pd.DataFrame(np.where(np.isfinite(found).cumsum(axis=0) <= _CONTROLS, found, np.nan))
    return np.array([nearest.mean(), (nearest.sem() / nearest.mean()).fillna(0.0) ** 2])
