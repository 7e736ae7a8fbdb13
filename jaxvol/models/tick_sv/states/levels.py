"""Making each span's total agree with an unbiased estimate of it.

The filter's approximations leave a few percent of bias in a day's total, as much as its standard
error. A weighted sum of the blocks' observations has none, and its variance is known, including the
parts that come from having estimated the noise and the gauges' biases. The law of the span's mean
state matters only where the day says little.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import A
from jaxvol.kernels.recurrence import led
from jaxvol.models.tick_sv.measuring.averages import MEDIUM, divide
from jaxvol.models.tick_sv.states.chains import Chain, Sums, log_variance, sums
from jaxvol.models.tick_sv.states.laws import Filtered
from jaxvol.models.tick_sv.tables.table import Table

# In simulated markets a day's squared error is about this much above its first-order formula,
# which takes the weights as known and the variance as steady within each block.
_UNDERSTATEMENT = 1.15
# However small the estimate, a day keeps this share of the smoother's total.
_LEAST_FACTOR = 0.1
# The whole sample is corrected only beyond this many standard errors, from this many spans.
_SURE, _FEWEST_SPANS = 2.0, 10


class Anchors(NamedTuple):
    """What `relevel` reads of each block. All are 0 beyond the end of a span.

    Attributes:
        weight, error: Its weight in the span's total, and the relative variance of its term.
        bias: The relative variance of its bias, in a mean over the span.
        watched: Its weight in a mean over the time from the span's first return to its last.
    """

    seconds: Array
    log_local: Array
    weight: Array
    error: Array
    bias: Array
    watched: Array


class Totals(NamedTuple):
    """Of each span: its sums, and its mean variance per second over the time watched."""

    sums: Sums[Array]
    watched: Array


def bias_variance(passing: A, lasting: A, blocks_together: A) -> A:
    """Return the relative variance of the observations' bias, in a mean over so many blocks."""
    return lasting + passing / (1 + blocks_together / (2 * MEDIUM))


def anchors(table: Table) -> dict[str, np.ndarray]:
    """Return the fields of `Anchors`, with a row for each block of the table."""
    span, is_watched = table.grid.span, _is_watched(table)
    return {
        "seconds": table.grid.end - table.grid.start,
        "log_local": np.log(table.blocks.local),
        "weight": table.weight,
        "error": divide(table.weight**2 * table.blocks.inflation, table.blocks.shape),
        "bias": bias_variance(table.passing, table.lasting, table.lengths[span]),
        "watched": divide(is_watched, np.bincount(span, is_watched)[span]),
    }


def relevel(
    filtered: Filtered, blocks: Chain[Array], hidden: Array, anchor: Anchors
) -> tuple[Chain[Array], Totals]:
    """Return the blocks with each span's level corrected, and the spans' totals.

    Args:
        blocks, hidden: What `laws.by_block` gives, for one span in each lane.
    """
    rows, law, is_real = filtered.rows, filtered.law, anchor.seconds > 0
    count, local = is_real.sum(axis=0), jnp.exp(anchor.log_local - filtered.log_unit)
    smoothed = (anchor.weight * blocks.expected).sum(axis=0)
    is_measured, scale = smoothed > 0, 1 / jnp.where(smoothed > 0, smoothed, 1.0)
    observed = (anchor.weight * (rows.value - rows.floor) * local).sum(axis=0) * scale
    spreads = jnp.where(is_real, (blocks.expected + rows.floor * local) * scale, 0.0)
    sampling = _UNDERSTATEMENT * (anchor.error * spreads**2).sum(axis=0)
    precision = jnp.where(is_measured, 1 / (sampling + anchor.bias.sum(axis=0) / count), 0.0)

    mean, spread = law.fresh_factor
    lasting = 1 / (1 + count * (1 - law.decay) / 2)
    prior = 1 / (rows.level_sd[0] ** 2 + spread * lasting)
    share, variance = precision / (precision + prior), 1 / (precision + prior)
    measured = jnp.maximum(1 + share * (observed - 1), _LEAST_FACTOR)
    drifted = jnp.where(is_real, hidden, 0.0).sum(axis=0) / count
    factor = measured * jnp.exp((1 - share) * (mean - drifted + variance / 2))
    factor = jnp.where(is_measured, factor, 1.0)

    expected = blocks.expected * factor
    whole = blocks._replace(last=~led(is_real, False), expected=expected * anchor.seconds)
    total = Sums(*(column[0] for column in sums(whole)))
    extra = jnp.maximum(variance - log_variance(total, jnp), 0.0)
    shared = (whole.expected * jnp.sqrt(jnp.maximum(extra, anchor.bias))).sum(axis=0)
    totals = Totals(total._replace(shared=shared), (expected * anchor.watched).sum(axis=0))
    return blocks._replace(expected=expected, shared=blocks.shared + extra), totals


def against_extrapolation(table: Table, watched: np.ndarray) -> float:
    """Return the factor that makes the whole sample's total that of the returns over their time.

    A thin asset trades when it moves. The blocks with ticks are then wilder than the gaps, over
    which the smoother carries them. Only the return across a gap tells, and it has little weight.

    Args:
        watched: `Totals.watched` for each span.
    """
    is_watched = _is_watched(table)
    seconds, moved = (
        np.bincount(table.grid.span, np.where(is_watched, each, 0.0))
        for each in (table.covered, table.moved)
    )
    smoothed = watched * seconds
    if len(seconds) < _FEWEST_SPANS or not min(moved.sum(), smoothed.sum()) > 0:
        return 1.0
    ratio = moved.sum() / smoothed.sum()
    error = np.sum((moved - ratio * smoothed) ** 2) / moved.sum() ** 2
    return float(ratio ** (1 - np.minimum(divide(_SURE**2 * error, np.log(ratio) ** 2), 1.0)))


def _is_watched(table: Table) -> np.ndarray:
    """Tell which blocks lie between the first return of their span and its last."""
    row, is_covered = np.arange(len(table.covered)), table.covered > 0
    opens = np.cumsum(table.lengths) - table.lengths
    first = np.minimum.reduceat(np.where(is_covered, row, len(row)), opens)[table.grid.span]
    last = np.maximum.reduceat(np.where(is_covered, row, -1), opens)[table.grid.span]
    return (row >= first) & (row <= last)
