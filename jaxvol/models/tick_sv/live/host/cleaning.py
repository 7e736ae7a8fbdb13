"""Cleaning ticks as they come, by rules that need no later block.

Rows are in order of lane and then of time. A `LiveTail` holds what the rules need of earlier ones.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol._util.saving import saveable
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.live.host.rows import HIGH, LOW, OPEN, PRICE, ROLES, SIZE, LiveRows
from jaxvol.models.tick_sv.measuring import freezes
from jaxvol.reading.cleaning import ordering
from jaxvol.reading.cleaning.outliers import LONELY

# Ticks in the median on each side of a spike, which outvotes a run of two bad ones.
_SIDE = 3
# A spike lies this many typical price changes from both medians, and at least this far in logs.
_SPIKE_IN_CHANGES, _LEAST_SPIKE = 30.0, 0.005
# It also stands out by this many mean deviations of its block: twice what the reader asks, since
# a wild minute has real prints that pass the limits above.
_SPIKE_IN_SPREADS = 20.0
# With no later tick to compare, a bar's close or a first price is bad only beyond this.
_ABSURD = 0.4


@saveable
@dataclass(eq=False)
class LiveTail:
    """For each lane.

    Attributes:
        raw: The last log prices, bad ones too, `(lanes, _SIDE)`.
        stood, stood_since: The last price before freezes are dropped, and when it began.
        rows, prices: The number of such rows, and of runs of one price among them.
        starts: The row at which each of the latest runs began, as a ring.
        time, price: The last tick that was kept. The time is 0 before a span's first.
        first: The time of the span's first.
    """

    raw: np.ndarray
    stood: np.ndarray
    stood_since: np.ndarray
    rows: np.ndarray
    prices: np.ndarray
    starts: np.ndarray
    time: np.ndarray
    price: np.ndarray
    first: np.ndarray

    @classmethod
    def fresh(cls, lanes: int) -> "LiveTail":
        stood, price = np.full((2, lanes), np.nan)
        since, rows, prices, time, first = np.zeros((5, lanes), np.int64)
        starts = np.zeros((lanes, freezes.LATEST + 1), np.int64)
        raw = np.full((lanes, _SIDE), np.nan)
        return cls(raw, stood, since, rows, prices, starts, time, price, first)

    def open_span(self) -> None:
        self.stood[:], self.time[:] = np.nan, 0


class Lanes(NamedTuple):
    """Where each lane that has rows begins and ends among them."""

    lane: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, rows: LiveRows) -> "Lanes":
        first = run_starts(rows.lane)
        return cls(rows.lane[first], first, first + run_lengths(first, len(rows)) - 1)

    def before(self, values: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """Return the value of the row before each, given every lane's last."""
        earlier = np.empty_like(values)
        earlier[1:], earlier[self.first] = values[:-1], tail[self.lane]
        return earlier


def spike_limit(ticks: Ticks) -> float:
    """Return how far a log price of this asset must stand out to be a spike."""
    changes = np.abs(np.diff(np.log(ticks.price)))
    return max(_SPIKE_IN_CHANGES * float(np.median(changes[changes > 0])), _LEAST_SPIKE)


def without_ties(rows: LiveRows, open: int, length: int, *, median: bool) -> LiveRows:
    """Merge a lane's rows that share a stamp as the reader does, in a span of this length."""
    if not (rows.time[1:] == rows.time[:-1]).any():
        return rows
    key = rows.lane * np.int64(length + 1) + (rows.time - open)
    table = {"time": key, **dict(zip(ROLES, rows.values.copy(), strict=True))}
    ordering.merge_ties(table, median)
    lane, since = np.divmod(table.pop("time"), length + 1)
    return LiveRows(open + since, lane.astype(np.int32), np.array([*table.values()]))


def find_spikes(
    rows: LiveRows, block: np.ndarray, tail: LiveTail, limits: np.ndarray, *, are_bars: bool
) -> np.ndarray:
    """Return the rows that lie far from the ticks before them and from their block's later ones."""
    lanes, logs = Lanes.of(rows), np.log(rows.values[PRICE])
    limit, sides = limits[rows.lane], np.arange(1, _SIDE + 1)
    steps = np.abs(logs - lanes.before(logs, tail.raw[:, -1]))
    steps_before = lanes.before(steps, np.abs(tail.raw[:, -1] - tail.raw[:, -2]))
    if len(at := np.flatnonzero(np.maximum(steps, steps_before) > limit / 2)):
        key = rows.lane * (block.max() + 1) + block
        last = np.searchsorted(key, key[at], "right") - 1
        before = logs[at] - np.median(_logs_up_to(rows, lanes, tail, at, 1), axis=1)
        after = logs[at] - np.median(logs[np.minimum(at[:, None] + sides, last[:, None])], axis=1)
        is_first = (tail.time[rows.lane[at]] == 0) & np.isin(at, lanes.first)
        least = np.where(is_first, np.maximum(limit[at], LONELY), limit[at])
        is_spike = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > least)
        leap = np.where(is_first | are_bars, _ABSURD, np.maximum(limit[at], LONELY))
        is_leap = (at == last) & (np.abs(before) > leap) & (steps[at] > leap)
        first = np.searchsorted(key, key[at])
        for k in np.flatnonzero(is_spike):
            is_spike[k] = abs(after[k]) > _SPIKE_IN_SPREADS * _spread(logs[first[k] : last[k] + 1])
        at = at[is_spike | is_leap]
    return at


def note_raw(rows: LiveRows, tail: LiveTail) -> None:
    """Keep each lane's last prices, spikes too, for `find_spikes` to judge the next rows by."""
    lanes = Lanes.of(rows)
    tail.raw[lanes.lane] = _logs_up_to(rows, lanes, tail, lanes.last, 0)


def _logs_up_to(
    rows: LiveRows, lanes: Lanes, tail: LiveTail, at: np.ndarray, back: int
) -> np.ndarray:
    """Return the `_SIDE` log prices of its lane that end `back` ticks before each of some rows."""
    wanted = at[:, None] - back - np.arange(_SIDE)[::-1]
    own = wanted - lanes.first[np.searchsorted(lanes.first, at, "right") - 1, None]
    kept = tail.raw[rows.lane[at, None], np.clip(_SIDE + own, 0, _SIDE - 1)]
    return np.where(own >= 0, np.log(rows.values[PRICE].take(wanted, mode="clip")), kept)


def _spread(logs: np.ndarray) -> float:
    """Return the mean distance from the median, less the largest ones, which may be spikes."""
    return float(np.sort(np.abs(logs - np.median(logs)))[: 1 - _SIDE].sum() / len(logs))


def without_freezes(rows: LiveRows, tail: LiveTail) -> LiveRows:
    """Drop the repeats of a frozen price, as `freezes.without_freezes` does without hindsight."""
    lanes, price, ring = Lanes.of(rows), rows.values[PRICE], tail.starts.shape[1]
    begins = price != lanes.before(price, tail.stood)
    starts, count = np.flatnonzero(begins), np.cumsum(begins)
    # A row's number in its lane is its position plus `row_shift`, and a run's likewise.
    earlier_runs = count[lanes.first] - begins[lanes.first]
    row_shift, run_shift = np.zeros((2, len(tail.rows)), np.int64)
    row_shift[lanes.lane] = tail.rows[lanes.lane] - lanes.first
    run_shift[lanes.lane] = tail.prices[lanes.lane] - earlier_runs
    run = count - 1 + run_shift[rows.lane]

    def start_of(runs: np.ndarray, lane: np.ndarray) -> np.ndarray:
        own = np.append(starts, 0).take(runs - run_shift[lane], mode="clip") + row_shift[lane]
        return np.where(runs >= tail.prices[lane], own, tail.starts[lane, runs % ring])

    is_new = run >= tail.prices[rows.lane]
    began = np.append(rows.time[starts], 0)[count - 1]
    began = np.where(is_new, began, tail.stood_since[rows.lane])
    if len(at := np.flatnonzero(rows.time - began >= freezes.LEAST_TIME)):
        lane, earlier = rows.lane[at], np.maximum(run[at] - freezes.LATEST, 0)
        first = start_of(run[at], lane)
        allowed = freezes.repeats_allowed(run[at] - earlier, first - start_of(earlier, lane))
        at = at[at + row_shift[lane] >= first + allowed]

    owner = rows.lane[starts]
    tail.starts[owner, run[starts] % ring] = starts + row_shift[owner]
    tail.rows[lanes.lane] += lanes.last + 1 - lanes.first
    tail.prices[lanes.lane] = run[lanes.last] + 1
    tail.stood[lanes.lane], tail.stood_since[lanes.lane] = price[lanes.last], began[lanes.last]
    return without(rows, at)


def without(rows: LiveRows, at: np.ndarray) -> LiveRows:
    """Drop the rows at some positions."""
    return rows[np.delete(np.arange(len(rows)), at)] if len(at) else rows


def with_opens(rows: LiveRows, tail: LiveTail, open: int, bar_lengths: np.ndarray) -> LiveRows:
    """Put the open of each lane's first bar in a span before its close, as `walks` does."""
    if tail.time.all():
        return rows
    lanes = Lanes.of(rows)
    firsts = rows[lanes.first]
    time = np.maximum(firsts.time - bar_lengths[lanes.lane], open)
    usable = (tail.time[lanes.lane] == 0) & (firsts.values[OPEN] > 0) & (time < firsts.time)
    added = replace(firsts, time=time)[usable]
    added.values[[PRICE, HIGH, LOW]] = added.values[OPEN]
    added.values[SIZE] = np.nan
    return (both := LiveRows.joined(added, rows)).in_order(both.lane)
