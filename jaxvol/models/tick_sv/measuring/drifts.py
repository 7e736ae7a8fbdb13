"""Finding gradual jumps: runs of moves that go one way, too far for the variance around them.

Like the drift-burst statistic of Christensen, Oomen and Reno (2022), a run's return is divided by
a deviation that a burst of volatility raises and a steady drift does not. Here that deviation comes
from the differences between consecutive moves, and the windows have sharp ends and many lengths, so
that a find says when it began and ended.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.arrays import ArrayLibrary
from jaxvol.models.tick_sv.measuring.averages import divide, smooth
from jaxvol.models.tick_sv.measuring.walks import Clock, Moves, Totals, running_totals

# The numbers of moves in a run. A length between two of them loses under a tenth of its score.
LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
# A longer run is a trend, whose variance a user expects to see.
_MOST_SECONDS = 600
# Runs start every so many moves that this many overlap.
_OVERLAP = 6
# Deviations at which a run is a jump: normal returns give one in about a hundred days.
_THRESHOLD = 5.5
# The moves on each side of a run that give its deviation, and the least that can do so alone.
_BESIDE, _FEWEST = 60, 6
# These many moves before a run give a steadier deviation, so that a chance lull makes no jump.
_WIDE = 300
# Noise and lags make a run's variance a multiple of its moves'. That multiple is a mean over about
# this many separate runs, each capped at `_CAP` times the plain mean, and needs `_FEWEST_RUNS`.
_RUNS, _CAP, _FEWEST_RUNS = 300, 12.0, 20
# A run needs this many typical price changes, so that a stale price's steps do not make one.
_SMALLEST_IN_TICKS = 5.0
# The part of a run that is no sudden jump, and that in its last block, need this many deviations.
_PART = 3.0
# Where noise hides the variance from single moves, this many runs on each side still show it.
_NEIGHBOURS = 8
# The steps from a run to those neighbours.
BESIDE = np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
# The most moves before a block's first that bear on it.
REACH = LENGTHS[-1] + _WIDE


class Sums(NamedTuple):
    """Running totals over the moves. `gradual` leaves out sudden jumps."""

    size: Totals
    gradual: Totals
    seconds: Totals
    roughness: Totals
    distance: Totals
    changes: Totals

    @classmethod
    def of(
        cls,
        size: np.ndarray,
        seconds: np.ndarray,
        gradual: np.ndarray,
        bend: np.ndarray,
        totals: Callable[[np.ndarray], Totals] = running_totals,
    ) -> "Sums":
        """`bend` is each gradual move less the one before."""
        return cls(*map(totals, (size, gradual, seconds, bend**2 / 2, abs(gradual), gradual != 0)))

    def rate(self, low: np.ndarray, high: np.ndarray, xp: ArrayLibrary) -> np.ndarray:
        """Return the variance per second of some moves, which a steady drift does not raise."""
        found = divide(_between(self.roughness, low, high), _between(self.seconds, low, high))
        return xp.where(high - low >= _FEWEST, found, 0.0)


class Runs(NamedTuple):
    """Runs of the moves `begin:end`, judged by those before `last`.

    Attributes:
        usual: The variance per second of the moves before and around each.
        plain, multiple: Its square over what that rate gives, and the recent mean of that.
        is_candidate: Whether it passes the threshold at this rate, the lowest that it is held to.
    """

    begin: np.ndarray
    end: np.ndarray
    last: np.ndarray
    size: np.ndarray
    seconds: np.ndarray
    usual: np.ndarray
    plain: np.ndarray
    multiple: np.ndarray
    is_candidate: np.ndarray


class _Run(NamedTuple):
    """The moves `begin:end`. `score` is their squared sum over `rate` times their seconds."""

    begin: int
    end: int
    score: float
    rate: float


def find(
    moves: Moves, is_sudden: np.ndarray, seen: np.ndarray, clock: Clock, *, causal: bool
) -> list[slice]:
    """Return the runs of moves to cut out.

    Args:
        seen: For each move, the end of those that may be used to judge it.
        causal: Cut only the part of a run that lies in its last block.
    """
    gradual = np.where(is_sudden, 0.0, moves.size)
    sums = Sums.of(moves.size, moves.seconds, gradual, np.diff(gradual, prepend=0.0))
    span, block = moves.when // clock.stride, moves.when // clock.block
    by_length = threads.each(lambda length: _runs(sums, length, span, seen, causal), LENGTHS)
    found = [run for runs in by_length for run in runs]
    # The best of runs that overlap stands for them all.
    is_taken, chosen = np.zeros(len(gradual), bool), []
    for begin, end, _, rate in sorted(found, key=lambda run: -run.score):
        if causal:
            begin += int(np.searchsorted(block[begin:end], block[end - 1]))
        elif not is_taken[begin:end].any():
            begin, end = _sharpened(sums, begin, end, span)
        part = slice(begin, end)
        if not is_taken[part].any() and is_large(sums, np.array(begin), np.array(end), rate):
            is_taken[part] = True
            chosen.append(part)
    return chosen


def _sharpened(sums: Sums, begin: int, end: int, span: np.ndarray) -> tuple[int, int]:
    """Return the likeliest ends of a steady drift that holds this run's middle."""
    reach, middle = end - begin, (begin + end) // 2
    first, stop = np.searchsorted(span, [span[begin], span[begin] + 1])
    begins = np.arange(max(begin - reach, first), middle)[:, None]
    ends = np.arange(middle + 1, min(end + reach, stop) + 1)
    seconds = _between(sums.seconds, begins, ends)
    fits = divide(_between(sums.size, begins, ends) ** 2, seconds)
    row, column = divmod(int(np.argmax(np.where(seconds <= _MOST_SECONDS, fits, 0))), len(ends))
    return int(begins[row, 0]), int(ends[column])


def _between(total: Totals, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return total.take(high) - total.take(low)


def spacing(length: int) -> tuple[int, int]:
    """Return the moves from one run's end to the next's, and the runs that it takes to pass one."""
    every = max(length // _OVERLAP, 1)
    return every, length // every


def is_short(sums: Sums, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Tell which runs are too quick to be a trend."""
    return _between(sums.seconds, begin, end) <= _MOST_SECONDS


def is_large(
    sums: Sums, begin: np.ndarray, end: np.ndarray, rate: float | np.ndarray
) -> np.ndarray:
    """Tell which parts of runs are large enough to cut out, given their sudden jumps."""
    least = _PART**2 * rate * _between(sums.seconds, begin, end)
    return _between(sums.gradual, begin, end) ** 2 > least


def screened(
    sums: Sums,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
    apart: int | np.ndarray,
    smoothed: Callable[[np.ndarray, float | np.ndarray], np.ndarray],
    xp: ArrayLibrary = np,
) -> Runs:
    """Measure runs of one length that follow each other.

    Args:
        ends: Their begins and ends, and the ends of the moves that may be used to judge them.
        smoothed: Gives exponentially weighted sums over the runs, at a memory.
    """
    begin, end, seen = ends
    last, seconds = xp.minimum(end + _BESIDE, seen), _between(sums.seconds, begin, end)
    usual, memory = sums.rate(xp.maximum(begin - _WIDE, 0), last, xp), _RUNS * apart
    plain = divide(_between(sums.gradual, begin, end) ** 2, usual * seconds)
    weight = smoothed(xp.ones_like(plain), memory)
    plain = xp.minimum(plain, divide(_CAP * smoothed(plain, memory), weight))
    multiple, size = divide(smoothed(plain, memory), weight), _between(sums.size, begin, end)
    least = _THRESHOLD**2 * multiple * usual * seconds
    is_candidate = (size**2 > least) & (least > 0) & (weight > _FEWEST_RUNS * apart)
    return Runs(begin, end, last, size, seconds, usual, plain, multiple, is_candidate)


def scored(
    sums: Sums, runs: Runs, beside: np.ndarray, is_known: np.ndarray, xp: ArrayLibrary = np
) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's score, or 0 if it does not pass, and the rate that it was held to.

    Args:
        beside, is_known: `plain` of the runs at `BESIDE`, and whether each may be used.
    """
    begin, end, last, size, seconds, usual, _, multiple, is_candidate = runs
    around = divide(xp.where(is_known, beside, 0.0).sum(axis=-1), is_known.sum(axis=-1) + 1)
    first, rate = xp.maximum(begin - _BESIDE, 0), usual
    for side in ((first, begin), (begin + 1, end), (xp.minimum(end + 1, last), last)):
        rate = xp.maximum(rate, sums.rate(*side, xp))
    rate = xp.maximum(multiple * rate, around * usual)
    score = divide(size**2, rate * seconds)
    tick = divide(_between(sums.distance, first, last), _between(sums.changes, first, last))
    passes = is_candidate & (score > _THRESHOLD**2) & (abs(size) > _SMALLEST_IN_TICKS * tick)
    return xp.where(passes, score, 0.0), rate


def _runs(sums: Sums, length: int, span: np.ndarray, seen: np.ndarray, causal: bool) -> list[_Run]:
    """Return the runs of this length that pass the threshold."""
    every, apart = spacing(length)
    end = np.arange(length, len(span) + 1, every)
    end = end[is_short(sums, end - length, end) & (span[end - length] == span[end - 1])]
    if len(end) <= _FEWEST_RUNS * apart:
        return []

    def smoothed(values: np.ndarray, memory: float | np.ndarray) -> np.ndarray:
        return smooth(values[None], float(memory), causal)[0]

    runs = screened(sums, (end - length, end, seen[end - 1]), apart, smoothed)
    at = np.flatnonzero(runs.is_candidate)
    beside = np.maximum(at[:, None] + apart * BESIDE, 0)
    is_known = (beside < len(end)) & (end.take(beside, mode="clip") <= seen[end[at] - 1, None])
    chosen = Runs(*(column[at] for column in runs))
    scores, rates = scored(sums, chosen, runs.plain.take(beside, mode="clip"), is_known)
    found = (chosen.begin, chosen.end, scores, rates)
    return list(map(_Run, *(column[scores > 0].tolist() for column in found)))
