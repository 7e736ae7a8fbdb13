"""The minutes in which an asset has prices, and how they lie on the clock."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import DAY, DAY_MINUTES, MINUTE
from jaxvol.data.zones import wall_clock

# One zone for each of the common rules of summer time, and one without any.
_SUMMER_RULES = ("America/New_York", "Europe/London", "Australia/Sydney", "UTC")
_PAUSE = 45  # minutes without a price, after which the next one may be an open
_CLEARLY = 1.1  # how much better the opens and closes must agree on another clock


class Stretches(NamedTuple):
    """Stretches of time in order, as whole minutes since the epoch. An end is not included."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def between(cls, start: np.ndarray, end: np.ndarray) -> "Stretches":
        """Return the minutes that stretches given in nanoseconds touch."""
        return cls(start // MINUTE, -(-end // MINUTE))

    def on(self, clock: str) -> "Stretches":
        """Return the same stretches as a zone's clocks read them."""
        start = wall_clock(self.start * MINUTE, clock) // MINUTE
        return Stretches(start, start + (self.end - self.start))

    def fold(self, period: int = DAY_MINUTES) -> np.ndarray:
        """Count how often each minute of the day, or of another period, is covered."""
        rounds, rest = np.divmod(self.end - self.start, period)
        start = self.start % period
        steps = np.bincount(start, minlength=2 * period)
        steps -= np.bincount(start + rest, minlength=2 * period)
        return np.cumsum(steps).reshape(2, period).sum(axis=0) + rounds.sum()


def first_in_each(time: np.ndarray, width: int, offset: int = 0) -> np.ndarray:
    """Return the first of some sorted times in each interval of a grid that holds any."""
    first, last = (time[[0, -1]] - offset) // width
    if last - first > len(time) // 10:
        return run_starts((time - offset) // width)
    rows = np.searchsorted(time, np.arange(first, last + 1) * width + offset)
    return rows[run_starts(rows)]


def activity(time: np.ndarray, step: int) -> Stretches:
    """Return the minutes that sorted times cover. On a grid, each covers the step before it."""
    firsts = first_in_each(time, MINUTE, step)
    start = (time[firsts] - step) // MINUTE
    end = -(-time[firsts] // MINUTE) if step >= MINUTE else start + 1
    breaks = np.flatnonzero(start[1:] > end[:-1])
    return Stretches(start[np.append(0, breaks + 1)], end[np.append(breaks, -1)])


def moves(price: np.ndarray) -> np.ndarray:
    """Flag the rows that show trading: vendors fill closed time with the last price."""
    moved = np.append(True, price[1:] != price[:-1])
    return moved if moved[1:].any() else np.ones(len(price), dtype=bool)


def circular_runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Return the start and end of each run of flags on a circle, the longest first."""
    starts = np.flatnonzero(flags & ~np.roll(flags, 1))
    ends = np.flatnonzero(flags & ~np.roll(flags, -1)) + 1
    if len(starts) and ends[0] <= starts[0]:
        ends = np.append(ends[1:], ends[0] + len(flags))
    return sorted(zip(starts.tolist(), ends.tolist(), strict=True), key=lambda r: r[0] - r[1])


def market_clock(active: Stretches, tz: str) -> str:
    """Return the zone whose summer time the opens and closes follow. In doubt it is `tz`."""
    pauses = np.flatnonzero(active.start[1:] - active.end[:-1] >= _PAUSE)
    opens = np.append(active.start[0], active.start[pauses + 1]) * MINUTE
    closes = np.append(active.end[pauses], active.end[-1]) * MINUTE
    if not len(pauses) or closes[-1] - opens[0] < 3 * DAY:  # clocks change at weekends
        return tz

    def agreement(zone: str) -> int:
        clock = wall_clock(np.append(opens, closes), zone) / MINUTE
        quarters = np.rint(clock / 15).astype(np.int64) % (DAY_MINUTES // 15)
        return sum(int(np.square(np.bincount(half)).sum()) for half in np.split(quarters, 2))

    scores = {zone: agreement(zone) for zone in dict.fromkeys((tz, *_SUMMER_RULES))}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > _CLEARLY * scores[tz] else tz
