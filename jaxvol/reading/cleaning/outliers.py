"""Isolated prices that are far from the rolling medians on both sides of them."""

from itertools import pairwise

import numpy as np

from jaxvol.reading.thinning import thinned

SIDE = 7  # ticks in each median, which outvotes a run of up to four bad ones
WINDOW = 25  # ticks on each side from which the local size of a move is taken
FLOOR = 1e-3  # no log price this close to its neighbours is an outlier
LONELY = 0.05  # the least deviation that counts when there are neighbours on one side only
_EDGE = 3.0  # the first and last tick of a span must deviate this much more
_RETURN = 0.25  # of a spike's height: how far the prices around it may differ
_ABSURD = 0.5  # a move of the log price between two closes that is no step of a fall
_TYPICAL = 0.7  # the quantile of the nonzero moves that stands for their size
_MOST_TYPICAL = 0.03  # what that size may be in a span of few moves
_CHUNK = 2**15


def find_outliers(price: np.ndarray, offsets: np.ndarray, multiple: float) -> np.ndarray:
    """Flag outliers, span by span.

    Barndorff-Nielsen, Hansen, Lunde and Shephard (2009, rule Q4) drop a price that is more than
    ten mean absolute deviations from a centred median of 50. Here it must be that far, in one
    direction, from both the median before it and the median after it. A jump is far from one only.
    The deviation is never taken as less than the span's typical nonzero move, since most moves of
    a large-tick stock are zero.
    """
    flagged = np.zeros(len(price), dtype=bool)
    for start, stop in pairwise(offsets):
        left, right = max(start - SIDE, 0), min(stop + SIDE, len(price))
        x = np.log(price[left:right])
        first, last = start - left, stop - left - 1
        moves = np.abs(np.diff(x[first : last + 1]))
        nonzero = thinned(moves, 2000)
        if np.count_nonzero(nonzero) < 100:
            nonzero = moves
        nonzero = np.sort(nonzero[nonzero > 0])
        if not len(nonzero):
            continue
        typical = nonzero[int(_TYPICAL * len(nonzero))]
        if len(nonzero) < WINDOW:  # so few moves may be mostly those of the outliers themselves
            typical = min(nonzero[(len(nonzero) - 1) // 2], _MOST_TYPICAL)
        limit = max(multiple * typical, FLOOR)
        # Only ticks shortly after a large move, or at an edge, need their medians taken.
        large = first + 1 + np.flatnonzero(moves > limit / 2)
        suspects = np.unique(np.append(large[:, None] + np.arange(SIDE // 2 + 1), first))
        suspects = suspects[suspects <= last]
        for at in range(0, len(suspects), _CHUNK):
            rows = suspects[at : at + _CHUNK]
            flagged[left + _confirmed(x, rows, first, last, limit, multiple)] = True
    return flagged


def only_spikes(price: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Keep the flags of runs that the price leaps into, and leaps back from to where it was.

    Between closes there is time for a real fall and its recovery, but those take steps or stop
    part of the way.
    """
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False))
    spikes = flagged.copy()
    for start, stop in edges.reshape(-1, 2):
        if start and stop < len(price):
            x = np.log(price[max(start - SIDE, 0) : stop + SIDE])
            first = min(start, SIDE)
            before, run, after = np.split(x, [first, first + stop - start])
            around = [np.median(before), before[-1], after[0], np.median(after)]
            heights = np.abs(run - before[-1])
            is_leap = heights.min() > min((1 - _RETURN) * heights.max(), _ABSURD)
            spikes[start:stop] = is_leap and np.ptp(around) < _RETURN * heights.min()
    return spikes


def _middle(table: np.ndarray) -> np.ndarray:
    return np.sort(table, axis=1)[:, table.shape[1] // 2]


def _confirmed(
    x: np.ndarray, rows: np.ndarray, first: int, last: int, limit: float, multiple: float
) -> np.ndarray:
    def neighbours(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        # Only a span's first and last tick look across the night for their missing side.
        low = np.where(rows == first, 0, first)[:, None]
        high = np.where(rows == last, len(x) - 1, last)[:, None]
        return x[np.clip(rows[:, None] + steps, low, high)]

    steps = np.arange(1, SIDE + 1)
    before, after = (x[rows] - _middle(neighbours(rows, s * steps)) for s in (-1, 1))
    before, after = np.where(rows == 0, after, before), np.where(rows == len(x) - 1, before, after)
    deviation = np.where(before * after > 0, np.minimum(np.abs(before), np.abs(after)), 0.0)
    deviation[((rows == 0) | (rows == len(x) - 1)) & (deviation < LONELY)] = 0.0
    deviation[(rows == first) | (rows == last)] /= _EDGE
    rows, deviation = rows[deviation > limit], deviation[deviation > limit]

    # The mean absolute deviation on either side, less its largest terms, which may be outliers.
    spreads = []
    for sign in (-1, 1):
        window = x[np.clip(rows[:, None] + sign * np.arange(1, WINDOW + 1), first, last)]
        distances = np.sort(np.abs(window - _middle(window)[:, None]), axis=1)
        spreads.append(distances[:, : -(SIDE // 2 + 1)].mean(axis=1))
    return rows[deviation > multiple * (spreads[0] + spreads[1]) / 2]
