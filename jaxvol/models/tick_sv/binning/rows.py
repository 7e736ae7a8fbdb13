"""Ticks of any number of assets in one table, and the bins that they fall in."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND, Grid, Sessions
from jaxvol.data.ticks import Ticks

ROLES = ("price", "size", "open", "high", "low")
# 1970-01-01 was a Thursday.
WEEK, _EPOCH_WEEKDAY = 7, 3


@saveable
@dataclass(frozen=True, eq=False)
class Rows:
    """Ticks: their nanoseconds, the number of their asset, and those of `ROLES` that they have."""

    time: np.ndarray
    asset: np.ndarray
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, at: np.ndarray | slice) -> "Rows":
        return Rows(self.time[at], self.asset[at], {k: v[at] for k, v in self.columns.items()})

    @classmethod
    def of(cls, ticks: Ticks, at: slice, asset: int = 0) -> "Rows":
        time, given = ticks.time[at], {"price": ticks.price, **ticks.extra}
        columns = {role: np.asarray(given[role][at], float) for role in ROLES if role in given}
        return cls(time, np.full(len(time), asset, np.int32), columns)

    @classmethod
    def none(cls) -> "Rows":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int32), {"price": np.zeros(0)})

    @classmethod
    def joined(cls, *parts: "Rows") -> "Rows":
        roles = [role for role in ROLES if any(role in part.columns for part in parts)]
        return cls(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.asset for part in parts]),
            {role: np.concatenate([part.column(role) for part in parts]) for role in roles},
        )

    @property
    def price(self) -> np.ndarray:
        return self.columns["price"]

    def column(self, role: str) -> np.ndarray:
        """Return a column, which is NaN if the ticks lack it."""
        return self.columns[role] if role in self.columns else np.full(len(self), np.nan)

    def in_order(self, key: np.ndarray) -> "Rows":
        """Sort stably by a key."""
        return self[np.argsort(key, kind="stable")] if (key[1:] < key[:-1]).any() else self


def next_bin(ticks: Ticks, bin: int) -> int:
    """Return when the first whole bin after the last tick begins."""
    open, length = int(ticks.sessions.open[-1]), bin * SECOND
    return open - (open - int(ticks.time[-1])) // length * length


class ByAsset(NamedTuple):
    """Each asset's first and last row, among rows in order of asset. State has a row an asset."""

    asset: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, asset: np.ndarray) -> "ByAsset":
        first = run_starts(asset)
        return cls(asset[first], first, first + run_lengths(first, len(asset)) - 1)

    def before(self, values: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the value of the row before each. The state holds that before an asset's first."""
        earlier = np.empty_like(values)
        earlier[1:], earlier[self.first] = values[:-1], state[self.asset]
        return earlier

    def after(self, values: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the state with each asset's last value."""
        following = state.copy()
        following[self.asset] = values[self.last]
        return following


@dataclass(frozen=True, eq=False)
class Calendar:
    """Consecutive bins of some trading segments, which `Sessions` calls spans."""

    sessions: Sessions
    grid: Grid
    bin: int

    @classmethod
    def of(cls, sessions: Sessions, bin: int) -> "Calendar":
        """Return all the bins of some sessions."""
        return cls(sessions, sessions.grid(f"{bin}s"), bin)

    def part(self, at: slice | np.ndarray) -> "Calendar":
        return Calendar(self.sessions, Grid(*(column[at] for column in self.grid)), self.bin)

    def of_segments(self, first: int, last: int) -> "Calendar":
        return self.part(slice(*self.grid.span.searchsorted([first, last + 1])))

    @property
    def size(self) -> int:
        return len(self.grid.span)

    @property
    def seconds(self) -> np.ndarray:
        return self.grid.end - self.grid.start

    @property
    def opens(self) -> np.ndarray:
        """Which bins are the first of their segment."""
        return self.grid.start == 0

    @property
    def closes(self) -> np.ndarray:
        """Which bins are the last of their segment."""
        return self.grid.end == self.sessions.seconds[self.grid.span]

    @property
    def starts(self) -> np.ndarray:
        """When each bin begins, in nanoseconds."""
        return self.sessions.open[self.grid.span] + self.grid.start.astype(np.int64) * SECOND

    @property
    def ends(self) -> np.ndarray:
        """When each bin ends, in nanoseconds."""
        return self.starts + np.rint(self.seconds * SECOND).astype(np.int64)

    @property
    def time_of_day(self) -> np.ndarray:
        """The middle of each bin, from 0 to 1 over a regular session."""
        return self.sessions.time_of_day(self.grid.span, (self.grid.start + self.grid.end) / 2)

    @property
    def slots(self) -> int:
        """The number of bins in a regular session."""
        return int(np.ceil(self.sessions.length / self.bin))

    @cached_property
    def slot(self) -> np.ndarray:
        """Each bin's number in a regular session."""
        slot = (self.time_of_day * self.sessions.length // self.bin).astype(int)
        return np.minimum(slot, self.slots - 1)

    @property
    def day(self) -> np.ndarray:
        return self.sessions.day[self.grid.span]

    @property
    def weekday(self) -> np.ndarray:
        """Each bin's day of the week, from Monday."""
        return ((self.sessions.dates.astype(int) + _EPOCH_WEEKDAY) % WEEK)[self.day]

    def row(self, segment: np.ndarray, bin: np.ndarray) -> np.ndarray:
        """Return the position of bins, given by their segment and their number in that."""
        first = np.searchsorted(self.grid.span, np.arange(len(self.sessions.open)))
        opening = first - (self.grid.start.take(first, mode="clip") // self.bin).astype(int)
        return opening[segment] + bin

    def clock(self, segment: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the second that holds each time, or ends at it, counted through all the bins."""
        every = np.arange(len(self.sessions.open))
        opening = self.bin * self.row(every, np.zeros_like(every))
        return opening[segment] + np.maximum(time - self.sessions.open[segment] - 1, 0) // SECOND
