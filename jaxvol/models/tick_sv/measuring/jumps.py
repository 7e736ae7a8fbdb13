"""Finding price jumps, and the path of the log price without them."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks

BLOCK = 60
_STEP = 5
_THRESHOLD = 5.5
_NEAR, _WIDE = 60, 600
_SMALLEST_IN_TICKS = 3.0
_PIECE = 2**17


class Walk(NamedTuple):
    """The log price without its jumps, one row a tick.

    Attributes:
        second: The number of the second that holds the tick, counted through all spans at
            `stride` a span. A tick on a whole second belongs to the second that it ends.
        gap: Seconds since the tick before, less any time cut out with a jump; 0 at a span's first.
        level: The log price, less the jumps so far, from the first row.
    """

    second: np.ndarray
    gap: np.ndarray
    level: np.ndarray
    stride: int


class Jumps(NamedTuple):
    """Each jump's time in nanoseconds, and its size in log price."""

    time: np.ndarray
    size: np.ndarray


class _Moves(NamedTuple):
    """Each five-second stretch with a tick: its return, length, first second and first tick."""

    size: np.ndarray
    seconds: np.ndarray
    when: np.ndarray
    tick: np.ndarray


def split_jumps(ticks: Ticks, *, causal: bool) -> tuple[list[Walk], Jumps]:
    """Cut out every five-second move that is far larger than those on either side of it.

    The walks hold a few whole spans each, so that work on one stays in the processor's cache.
    If `causal`, a move is judged only by the ticks up to the end of its own minute.
    """
    stride = -(-int(np.ceil(ticks.sessions.seconds.max())) // 600) * 600
    firsts = np.r_[run_starts(ticks.offsets[:-1] // _PIECE), len(ticks.offsets) - 1]
    parts = threads.each(partial(_changes, ticks, stride), starmap(slice, pairwise(firsts)))
    moves = _Moves(*map(np.concatenate, zip(*(part[1] for part in parts), strict=True)))

    def judge(own: tuple[int, int]) -> np.ndarray:
        begin = max(own[0] - 3 * _WIDE, 0)
        is_jump = _is_jump(_Moves(*(x[begin : own[1]] for x in moves)), stride, causal)
        return is_jump[own[0] - begin :]

    bounds = np.cumsum([0, *(len(part[1].size) for part in parts)])
    is_jump = np.concatenate(threads.each(judge, pairwise(bounds)))
    found = np.flatnonzero(is_jump)
    # Take in a neighbour that undoes most of the move; the one before, only with hindsight.
    for side in (1,) if causal else (1, -1):
        other, own = np.clip(found + side, 0, len(is_jump) - 1), moves.size[found]
        is_jump[other[moves.size[other] * np.sign(own) < -np.abs(own) / 2]] = True
    jumps, keep = _cut(ticks, moves, np.flatnonzero(is_jump))

    def walk(number: int) -> Walk:
        kept = keep[slice(*ticks.offsets[firsts[number : number + 2]])]
        second, gap, change = parts[number][0]
        if (count := np.count_nonzero(kept)) < len(kept):
            # Fresh memory is slow to touch, so the rows close up where they are.
            for column in (second, gap, change):
                column[:count] = column[kept]
        level = np.cumsum(change[:count], out=change[:count])
        return Walk(second[:count], gap[:count], level, stride)

    return threads.each(walk, range(len(parts))), jumps


def _changes(ticks: Ticks, stride: int, spans: slice) -> tuple[tuple[np.ndarray, ...], _Moves]:
    """Return each tick's second, gap and change of log price in some spans, and their moves."""
    offsets = ticks.offsets[spans.start : spans.stop + 1]
    rows, counts, opens = slice(offsets[0], offsets[-1]), np.diff(offsets), offsets[:-1]
    time, logs = ticks.time[rows], np.log(ticks.price[rows])
    second = np.maximum(time - np.repeat(ticks.sessions.open[spans] + 1, counts), 0) // SECOND
    second += np.repeat(stride * np.arange(spans.start, spans.stop), counts)
    gap, change = np.empty((2, len(time)))
    np.divide(np.diff(time), SECOND, out=gap[1:])
    np.subtract(logs[1:], logs[:-1], out=change[1:])
    gap[opens - opens[0]] = change[opens - opens[0]] = 0.0
    starts = run_starts(second // _STEP)
    sums = np.add.reduceat(change, starts), np.add.reduceat(gap, starts)
    return (second, gap, change), _Moves(*sums, second[starts], starts + opens[0])


def _cut(ticks: Ticks, moves: _Moves, flagged: np.ndarray) -> tuple[Jumps, np.ndarray]:
    """Join adjacent flagged moves into jumps. Also return which ticks lie outside them."""
    times, sizes, keep = [], [], np.ones(len(ticks), bool)
    edges = np.append(moves.tick, len(ticks))
    runs = np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1) if len(flagged) else []
    for run in runs:
        rows, size = np.arange(edges[run[0]], edges[run[-1] + 1]), moves.size[run].sum()
        rows = rows[ticks.offsets[np.searchsorted(ticks.offsets, rows)] != rows]
        # A spike that comes straight back is cut out too, but it is no jump.
        if abs(size) > np.abs(moves.size[run]).max() / 2:
            change = np.log(ticks.price[rows]) - np.log(ticks.price[rows - 1])
            times.append(ticks.time[rows[np.argmax(change * size)]])
            sizes.append(size)
        keep[rows] = False
    return Jumps(np.array(times, np.int64), np.array(sizes, float)), keep


def _is_jump(moves: _Moves, stride: int, causal: bool) -> np.ndarray:
    """Judge each move by the `3 * _WIDE` before it, and by later ones of its span or minute."""
    at, sizes = np.arange(len(moves.size)), np.abs(moves.size)

    def window(begin: np.ndarray, end: np.ndarray, least: int = 1) -> Callable[..., np.ndarray]:
        begin = np.maximum(begin, 0)
        count = np.maximum(end - begin, least)

        def mean(values: np.ndarray) -> np.ndarray:
            total = np.zeros(len(at) + 1)
            np.cumsum(values, out=total[1:])
            return np.maximum(total.take(end) - total.take(begin), 0.0) / count

        return mean

    # Noise does not shrink with the time between prices, so the usual time is added to each.
    squares = sizes**2 / (moves.seconds + window(at - _WIDE, at + 1)(moves.seconds) + 1e-3)
    starts = run_starts(moves.when // (BLOCK if causal else stride))
    lengths = run_lengths(starts, len(at))
    seen = np.repeat(starts + lengths, lengths)
    wide = window(at - _WIDE, np.minimum(at + _WIDE, seen))
    # Large moves are capped, lest one jump hide the next.
    capped = np.minimum(squares, 25 * wide(squares))
    before = window(at - _NEAR, at)(capped)
    after = window(at + 1, np.minimum(at + 1 + _NEAR // 2, seen), least=6)(capped)
    usual = np.maximum(np.maximum(before, after), wide(capped) / 4)
    # Where the price is mostly stale, one tick up or down must not pass for a jump.
    tick = wide(sizes) / np.maximum(wide(sizes != 0), 1e-9)
    is_jump = (squares > _THRESHOLD**2 * usual) & (sizes > _SMALLEST_IN_TICKS * tick)
    return is_jump & ((at >= _NEAR // 6) | (seen - at > _NEAR // 6))
