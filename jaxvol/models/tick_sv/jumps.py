"""Finding price jumps, and the path of the log price without them."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks

BLOCK = 60
_STEP = 5
_THRESHOLD = 5.5
_NEAR, _WIDE = 60, 600
_SMALLEST_IN_TICKS = 3.0


class Walk(NamedTuple):
    """The log price without its jumps, one row a tick.

    Attributes:
        second: The number of the second that holds the tick, counted through all spans at
            `stride` a span. A tick on a whole second belongs to the second that it ends.
        gap: Seconds since the tick before, less any time cut out with a jump; 0 at a span's first.
        level: The log price, less the jumps so far.
    """

    second: np.ndarray
    gap: np.ndarray
    level: np.ndarray
    stride: int


class Jumps(NamedTuple):
    """Each jump's time in nanoseconds, and its size in log price."""

    time: np.ndarray
    size: np.ndarray


def run_starts(labels: np.ndarray) -> np.ndarray:
    """Return the positions at which a run of equal labels begins."""
    return np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])


def split_jumps(ticks: Ticks, *, causal: bool) -> tuple[Walk, Jumps]:
    """Cut out every five-second move that is far larger than those on either side of it.

    If `causal`, a move is judged only by the ticks up to the end of its own minute.
    """
    sessions, counts, opens = ticks.sessions, np.diff(ticks.offsets), ticks.offsets[:-1]
    stride = -(-int(np.ceil(sessions.seconds.max())) // 600) * 600
    second = np.maximum(ticks.time - np.repeat(sessions.open + 1, counts), 0) // SECOND
    second += np.repeat(stride * np.arange(len(counts)), counts)
    gap = np.diff(ticks.time, prepend=ticks.time[0]) / SECOND
    change = np.diff(np.log(ticks.price), prepend=0.0)
    gap[opens] = change[opens] = 0.0

    starts = run_starts(second // _STEP)
    moves = np.add.reduceat(change, starts)
    flagged = _flag(moves, np.add.reduceat(gap, starts), second[starts], stride, causal)
    ends = np.r_[starts[1:], len(gap)]
    times, sizes, keep = [], [], np.ones(len(gap), bool)
    runs = np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1) if len(flagged) else []
    for run in runs:
        rows = slice(starts[run[0]], ends[run[-1]])
        size = moves[run].sum()
        # A spike that comes straight back is cut out too, but it is no jump.
        if abs(size) > np.abs(moves[run]).max() / 2:
            times.append(ticks.time[rows][np.argmax(change[rows] * size)])
            sizes.append(size)
        keep[rows] = False
    keep[opens] = True
    if len(flagged):
        second, gap, change = second[keep], gap[keep], change[keep]
    walk = Walk(second, gap, np.cumsum(change), stride)
    return walk, Jumps(np.array(times, np.int64), np.array(sizes, float))


def _flag(
    moves: np.ndarray, seconds: np.ndarray, when: np.ndarray, stride: int, causal: bool
) -> np.ndarray:
    """Return the positions of the moves that are jumps."""
    at = np.arange(len(moves))

    def mean(values: np.ndarray, begin: np.ndarray, end: np.ndarray, least: int = 1) -> np.ndarray:
        total = np.r_[0.0, np.cumsum(values)]
        begin, end = np.clip(begin, 0, len(at)), np.clip(end, 0, len(at))
        return np.maximum(total[end] - total[begin], 0.0) / np.maximum(end - begin, least)

    def run_end(labels: np.ndarray) -> np.ndarray:
        edges = np.r_[run_starts(labels), len(labels)]
        return np.repeat(edges[1:], np.diff(edges))

    # Noise does not shrink with the time between prices, so the usual time is added to each.
    squares = moves**2 / (seconds + mean(seconds, at - _WIDE, at + 1) + 1e-3)
    seen = run_end(when // (BLOCK if causal else stride))
    wide = (at - _WIDE, np.minimum(at + _WIDE, seen))
    # Large moves are capped, lest one jump hide the next.
    capped = np.minimum(squares, 25 * mean(squares, *wide))
    before = mean(capped, at - _NEAR, at)
    after = mean(capped, at + 1, np.minimum(at + 1 + _NEAR // 2, seen), least=6)
    usual = np.maximum(np.maximum(before, after), mean(capped, *wide) / 4)
    # Where the price is mostly stale, one tick up or down must not pass for a jump.
    tick = mean(np.abs(moves), *wide) / np.maximum(mean(moves != 0, *wide), 1e-9)
    is_jump = (squares > _THRESHOLD**2 * usual) & (np.abs(moves) > _SMALLEST_IN_TICKS * tick)
    is_jump &= (at >= _NEAR // 6) | (seen - at > _NEAR // 6)
    found = np.flatnonzero(is_jump)
    # Take in a neighbour that undoes most of the move; the one before, only with hindsight.
    for side in (1,) if causal else (1, -1):
        other = np.clip(found + side, 0, len(at) - 1)
        is_jump[other[moves[other] * np.sign(moves[found]) < -np.abs(moves[found]) / 2]] = True
    return np.flatnonzero(is_jump)
