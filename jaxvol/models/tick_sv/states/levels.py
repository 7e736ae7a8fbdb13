"""Making each span's total agree with an unbiased estimate of it.

The filter's approximations leave a few percent of bias in a day's total, as much as its standard
error. A weighted sum of the blocks' observations has none, and its variance is known, including the
parts that come from having estimated the noise and the gauges' biases. The law of the span's mean
state matters only where the day says little.
"""

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.models.tick_sv.measuring.averages import MEDIUM, divide
from jaxvol.models.tick_sv.states.chains import Chain
from jaxvol.models.tick_sv.states.filtering import Dynamics
from jaxvol.models.tick_sv.tables.table import Table

# In simulated markets a day's squared error is about this much above its first-order formula,
# which takes the weights as known and the variance as steady within each block.
_UNDERSTATEMENT = 1.15
# However small the estimate, a day keeps this share of the smoother's total.
_LEAST_FACTOR = 0.1
# The whole sample is corrected only beyond this many standard errors, from this many spans.
_SURE, _FEWEST_SPANS = 2.0, 10


def bias_variance(
    table: Table, rows: np.ndarray | slice, blocks_together: np.ndarray
) -> np.ndarray:
    """Return the relative variance of the observations' bias, in a mean over so many blocks."""
    return table.lasting[rows] + table.passing[rows] / (1 + blocks_together / (2 * MEDIUM))


def relevel(
    table: Table, chain: Chain, hidden: np.ndarray, law: Dynamics, level_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each span's factor, and the variance to add to the log of its total.

    Args:
        chain: The blocks, with a span for an interval and the variance a second as `expected`.
        hidden, level_sd: Each block's smoothed state less what is known, and its level's spread.
    """
    opens, lengths, blocks = run_starts(table.grid.span), table.lengths, table.blocks

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, opens)

    observed, smoothed = total(table.weight * blocks.net), total(table.weight * chain.expected)
    errors = divide(table.weight**2 * blocks.inflation, blocks.shape)
    sampling = _UNDERSTATEMENT * total(errors * (chain.expected + blocks.floor) ** 2)
    bias = total(bias_variance(table, slice(None), lengths[table.grid.span])) / lengths
    precision = divide(smoothed**2, sampling + bias * smoothed**2)

    mean, spread = law.fresh_factor
    lasting = 1 / (1 + lengths * (1 - law.decay) / 2)
    prior = 1 / (level_sd[opens] ** 2 + spread * lasting)
    share, variance = precision / (precision + prior), 1 / (precision + prior)
    measured = np.maximum(1 + share * (divide(observed, smoothed) - 1), _LEAST_FACTOR)
    factor = measured * np.exp((1 - share) * (mean - total(hidden) / lengths + variance / 2))
    has = chain.moments()[1]
    factor = np.where(precision > 0, factor, 1.0)
    factor *= _against_extrapolation(table, chain.expected * factor[table.grid.span], opens)
    return factor, np.maximum(variance - has, 0.0)


def _against_extrapolation(table: Table, expected: np.ndarray, opens: np.ndarray) -> float:
    """Return the factor that makes the whole sample's total that of the returns over their time.

    A thin asset trades when it moves. The blocks with ticks are then wilder than the gaps, over
    which the smoother carries them. Only the return across a gap tells, and it has little weight.
    """
    row, is_covered = np.arange(len(expected)), table.covered > 0
    first = np.minimum.reduceat(np.where(is_covered, row, len(row)), opens)[table.grid.span]
    last = np.maximum.reduceat(np.where(is_covered, row, -1), opens)[table.grid.span]
    is_watched = (row >= first) & (row <= last)
    total, blocks, seconds, moved = (
        np.add.reduceat(np.where(is_watched, each, 0.0), opens)
        for each in (expected, 1.0, table.covered, table.moved)
    )
    smoothed = divide(total, blocks) * seconds
    if len(opens) < _FEWEST_SPANS or not min(moved.sum(), smoothed.sum()) > 0:
        return 1.0
    ratio = moved.sum() / smoothed.sum()
    error = np.sum((moved - ratio * smoothed) ** 2) / moved.sum() ** 2
    return float(ratio ** (1 - np.minimum(divide(_SURE**2 * error, np.log(ratio) ** 2), 1.0)))
