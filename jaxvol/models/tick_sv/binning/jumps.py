"""Sudden price jumps: moves that are far larger than those on either side."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND
from jaxvol.models.tick_sv.binning.changes import Changes
from jaxvol.models.tick_sv.binning.moves import KEPT, STRETCH, Moves, ratio

# A normal move exceeds this many deviations about once in twenty years of five-second moves.
JUMP_THRESHOLD = 5.5
# Moves beyond this many deviations are large. Small jumps make them more common than chance does.
LARGE = 3.3
# The moves before one that give its deviation. Half as many after it do too.
_NEAR = 60
# With fewer moves than this on a side, the missing ones count as zero; on both, none is a jump.
_FEWEST = 6
# The deviation is at least this share of that over all the kept moves, or a lull would make jumps.
_LULL = 0.5
# Where the price is mostly stale, one tick up or down must not pass for a jump.
_SMALLEST_IN_TICKS = 3.0


@saveable
class Jumps(NamedTuple):
    """Jumps in order of asset and time. Times are nanoseconds.

    Attributes:
        time: The tick that moved most in the jump's direction.
        start, end: The last tick before it, and its own last tick.
        size: The change of the log price from `start` to `end`.
    """

    asset: np.ndarray
    time: np.ndarray
    start: np.ndarray
    end: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple[int, int, int, int, float]]) -> "Jumps":
        kinds = (np.int64, np.int64, np.int64, np.int64, float)
        return cls(*(np.array([row[k] for row in rows], kind) for k, kind in enumerate(kinds)))


def deviations(moves: Moves) -> np.ndarray:
    """Return the size of each new move in deviations, and fill in their squares."""
    at, known, every = moves.at, moves.known, moves.all

    def mean(totals: np.ndarray, begin: np.ndarray, end: np.ndarray, least: int = 1) -> np.ndarray:
        begin = np.maximum(begin, moves.oldest)
        return np.maximum(totals[end] - totals[begin], 0.0) / np.maximum(end - begin, least)

    def wide_mean(values: np.ndarray) -> np.ndarray:
        return mean(moves.totals(values), at - KEPT, np.minimum(at + KEPT, known))

    # Noise does not shrink with the time between prices, so the usual time is added to each.
    size, usual_time = np.abs(every.size[at]), mean(moves.totals(every.seconds), at - KEPT, at + 1)
    every.square[at] = square = size**2 / (every.seconds[at] + usual_time)
    # Without a cap, one jump would hide the next.
    every.capped[at] = np.minimum(square, JUMP_THRESHOLD**2 * wide_mean(every.square))
    capped = moves.totals(every.capped)
    before = mean(capped, at - _NEAR, at)
    after = mean(capped, at + 1, np.minimum(at + 1 + _NEAR // 2, known), _FEWEST)
    usual = np.maximum(np.maximum(before, after), _LULL**2 * wide_mean(every.capped))
    tick = ratio(wide_mean(np.abs(every.size)), wide_mean(every.size != 0))
    has_neighbours = np.maximum(at - moves.oldest, known - at) > 2 * _FEWEST
    can_jump = has_neighbours & (size > _SMALLEST_IN_TICKS * tick)
    return np.where(can_jump, np.sqrt(ratio(square, usual)), 0.0)


def listed(changes: Changes, is_cut: np.ndarray, bar: np.ndarray, group: np.ndarray) -> Jumps:
    """Join adjacent changes that were cut out into jumps, if they are of one `group`."""
    at, rows, found = np.flatnonzero(is_cut), changes.rows, []
    apart = (np.diff(at) > 1) | (np.diff(rows.asset[at]) > 0) | (np.diff(group[at]) > 0)
    for run in np.split(at, np.flatnonzero(apart) + 1) if len(at) else ():
        asset, before = rows.asset[run[0]], rows.time[run[0]] - round(changes.gap[run[0]] * SECOND)
        time, logs = np.r_[before, rows.time[run]], np.r_[0.0, np.cumsum(changes.change[run])]
        for begin, end in _legs(time, logs, bar[asset]):
            size = logs[end] - logs[begin]
            largest = begin + 1 + np.argmax(np.diff(logs[begin : end + 1]) * size)
            found.append((asset, time[largest], time[begin], time[end], size))
    return Jumps.of(found)


def _legs(time: np.ndarray, logs: np.ndarray, bar: int) -> Iterator[tuple[int, int]]:
    """Yield the jumps in a path from 0 that was cut out: one, a flash move's two, or none."""
    last, turn = len(logs) - 1, int(np.argmax(np.abs(logs) + np.abs(logs - logs[-1])))
    out, back = logs[turn], logs[-1] - logs[turn]
    shorter, longer = sorted((abs(out), abs(back)))
    if out * back >= 0 or shorter < longer / 2:
        yield from [(0, last)] if logs[-1] else []
        return
    # A spike that comes straight back, or that one print makes, is a bad price and no jump.
    far = time[np.abs(logs - out) < shorter / 2]
    if max(far[-1] - far[0], bar) > STRETCH * SECOND:
        yield from [(0, turn), (turn, last)]
