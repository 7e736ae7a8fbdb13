"""What the ticks say of each span without a model, kept with the data that are made from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data import thresholds
from jaxvol.data.sessions import MINUTE, SECOND
from jaxvol.data.ticks import Ticks

# A jump is this many times the mean size of the moves around it: 6.4 normal deviations.
JUMP_SIZE = 8


@saveable
@dataclass(frozen=True, eq=False)
class RealizedVariance:
    """Each span's five-minute realized variance, averaged over grids that are a minute apart.

    Attributes:
        total: Of all the returns.
        without_jumps: Without the minutes that hold a jump.
        half_hourly: Of returns over 30 minutes instead.
        covered: The share of the span that lies between its first tick and its last.
    """

    total: np.ndarray
    without_jumps: np.ndarray
    half_hourly: np.ndarray
    covered: np.ndarray

    @classmethod
    def of(cls, ticks: Ticks) -> "RealizedVariance":
        sessions, rows = ticks.sessions, []
        spans = zip(pairwise(ticks.offsets), sessions.open, sessions.close, strict=True)
        for (first, last), opens, closes in spans:
            minutes = np.arange(opens, closes + MINUTE, MINUTE)
            at = np.maximum(np.searchsorted(ticks.time[first:last], minutes, side="right") - 1, 0)
            returns = np.diff(np.log(ticks.price[first + at]))
            sizes = np.abs(returns)
            is_jump = sizes > JUMP_SIZE * sizes.sum() / max(np.count_nonzero(sizes), 1)
            series = (returns, 5), (np.where(is_jump, 0.0, returns), 5), (returns, 30)
            covered = (ticks.time[last - 1] - ticks.time[first]) / (closes - opens)
            rows.append([*(_subsampled(*each) for each in series), covered])
        return cls(*np.transpose(rows))

    def take(self, spans: slice) -> "RealizedVariance":
        return RealizedVariance(*(column[spans] for column in vars(self).values()))


def _subsampled(returns: np.ndarray, minutes: int) -> float:
    return float(np.sum(np.convolve(returns, np.ones(minutes)) ** 2) / minutes)


def measured_corrections(
    ticks: Ticks, events: Sequence[np.ndarray], squares: Sequence[np.ndarray]
) -> np.ndarray:
    """Return each spell's term of `thresholds.bias_correction`, from its own span alone.

    It is NaN at a jump, and in a span with too few events.
    """
    rows = []
    for (first, last), at, square in zip(pairwise(ticks.offsets), events, squares, strict=True):
        if len(square) < thresholds.MIN_EVENTS:
            rows.append(np.full(len(square), np.nan))
            continue
        time, price = ticks.time[first:last], ticks.price[first:last]
        delay = thresholds.settling_time((time[at[-1]] - time[0]) / SECOND / len(square))
        ratios, noise = thresholds.delayed_moves(time, price, at, square, delay)
        is_jump = ratios > thresholds.without_jumps(ratios).max()
        rows.append(np.where(is_jump, np.nan, ratios - 2 * noise / len(ratios)))
    return np.concatenate(rows)
