"""Gradual jumps: runs of moves that go one way, too far for the variance around them.

As in the drift-burst statistic of Christensen, Oomen and Reno (2022), a run's return is divided by
a deviation that a burst of volatility raises and a steady drift does not. Here that deviation comes
from the roughness, the differences between consecutive moves, and the windows have sharp ends and
many lengths, so that a find says when it began and ended.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.models.tick_sv.binning.jumps import JUMP_THRESHOLD
from jaxvol.models.tick_sv.binning.moves import KEPT, Moves, ratio

# The numbers of moves in a run. A length between two of them loses under a tenth of its score.
_LENGTHS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96])
# A longer run is a trend, whose variance a user expects to see.
_MOST_SECONDS = 600
# The moves on each side of a run that give its deviation, and the fewest that can do so alone.
_BESIDE, _FEWEST = 60, 6
# A run needs this many typical price changes, so that a stale price's steps do not make one.
_SMALLEST_IN_TICKS = 5.0
# What is left to cut of a run needs this many deviations. That is all but its sudden jumps and,
# without later ticks, only its part in its last bin.
_PART = 3.0


class _Totals(NamedTuple):
    """Running totals. All but `size` and `seconds` leave out sudden jumps."""

    size: np.ndarray
    gradual: np.ndarray
    seconds: np.ndarray
    roughness: np.ndarray
    distance: np.ndarray
    changes: np.ndarray

    def rate(self, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the variance per second of some moves, by their roughness."""
        found = ratio(_between(self.roughness, begin, end), _between(self.seconds, begin, end))
        return np.where(end - begin >= _FEWEST, found, 0.0)


def _between(totals: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    return totals[end] - totals[begin]


def roughness(size: np.ndarray) -> np.ndarray:
    """Return half the squared difference of each move from the one before."""
    return np.diff(size, prepend=0.0) ** 2 / 2


def find(moves: Moves, run_variance: np.ndarray, *, smoothed: bool) -> np.ndarray:
    """Tell which new moves belong to a gradual jump."""
    size, opened = moves.all.size - moves.all.sudden, moves.all.opened
    columns = moves.all.size, size, moves.all.seconds, roughness(size), np.abs(size), size != 0
    totals = _Totals(*map(moves.totals, columns))
    end, multiple = moves.at + 1, run_variance[moves.asset]
    oldest, known = np.maximum(end - KEPT, moves.oldest), np.minimum(end + _BESIDE, moves.known)
    usual = multiple * totals.rate(oldest, known)

    # Few runs pass even at the usual variance, and only those are looked at closely.
    begins, least = end - _LENGTHS[:, None], JUMP_THRESHOLD**2 * usual
    squares, seconds = (
        _between(totals.size, begins, end) ** 2,
        _between(totals.seconds, begins, end),
    )
    passes = (squares > least * seconds) & (seconds <= _MOST_SECONDS)
    passes &= (least > 0) & (known - oldest > _BESIDE)
    begin, move = begins[passes], np.nonzero(passes)[1]
    end, known, first = end[move], known[move], np.maximum(begin - _BESIDE, oldest[move])
    sides = (first, begin), (begin + 1, end), (np.minimum(end + 1, known), known)
    rate = np.max([usual[move], *(multiple[move] * totals.rate(*side) for side in sides)], axis=0)
    score = squares[passes] / (rate * seconds[passes])
    tick = ratio(_between(totals.distance, first, known), _between(totals.changes, first, known))
    is_jump = (score > JUMP_THRESHOLD**2) & (squares[passes] > (_SMALLEST_IN_TICKS * tick) ** 2)
    is_jump &= opened[begin] == opened[end - 1]
    if not smoothed:
        begin = np.maximum(begin, moves.bin_start[move])
    part = _between(totals.gradual, begin, end) ** 2
    is_jump &= part > _PART**2 * rate * _between(totals.seconds, begin, end)

    # The best of runs that overlap stands for them all.
    is_taken, found = np.zeros(len(size), bool), np.flatnonzero(is_jump)
    for run in found[np.argsort(-score[found], kind="stable")]:
        own = slice(begin[run], end[run])
        if not is_taken[own].any():
            is_taken[_sharpened(totals, opened, own, known[run]) if smoothed else own] = True
    return is_taken[moves.at]


def _sharpened(totals: _Totals, opened: np.ndarray, run: slice, known: int) -> slice:
    """Return the likeliest ends of a steady drift that holds this run's middle."""
    reach, middle = run.stop - run.start, (run.start + run.stop) // 2
    begins = np.arange(run.start - reach, middle)
    begins = begins[opened[begins] == opened[middle], None]
    ends = np.arange(middle + 1, min(run.stop + reach, known) + 1)
    seconds = _between(totals.seconds, begins, ends)
    fits = np.where(seconds <= _MOST_SECONDS, _between(totals.size, begins, ends) ** 2 / seconds, 0)
    row, column = divmod(int(np.argmax(fits)), len(ends))
    return slice(begins[row, 0], ends[column])
