"""What earlier bins say of each: the recent days' level, the local variance and the jumps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.models.tick_sv.measuring.tracking import Time, Walk

# The history that predicts a segment's level is the mean of a short and a long moving average.
# These are the weights that each gives the latest segment.
LATEST_WEIGHTS = np.array([0.6, 0.08])
# Jumps cluster, so their squares are averaged with these memories in seconds of open time.
JUMP_MEMORIES = np.array([600.0, 7200.0, 120_000.0])
# One bin's jumps count as at most the variance of this many seconds, a stock's session.
LARGEST_JUMP = 23_400.0


@saveable
class History(NamedTuple):
    """For each asset. Variances have their season taken out.

    Attributes:
        level: The log of the local variance.
        today, seen: Its sum over this segment's observations, and their number.
        totals, weights: Those two sums in each moving average over earlier segments.
        mean: The mean of the two averages or, before any, the sample's level.
        recent: How far above that the last segment ended.
        jump_rates: The squared jumps per second, over each of `JUMP_MEMORIES`.
    """

    level: Walk
    today: Array
    seen: Array
    totals: Array
    weights: Array
    mean: Array
    recent: Array
    jump_rates: Array


class Known(NamedTuple):
    """What is known as a bin begins: fields of `History`, and the bin's local variance."""

    local: Array
    history: Array
    has_history: Array
    recent: Array
    jump_rates: Array


class Observed(NamedTuple):
    """A bin's estimate with its precision, and the return that was cut out of it."""

    net: Array
    precision: Array
    cut: Array
    opens_segment: Array


def _closed(past: History, opens_segment: Array) -> History:
    """Move a segment that has ended into the averages. One without observations leaves no trace."""
    has_ended = opens_segment & (past.seen > 0)
    kept = 1 - LATEST_WEIGHTS[:, None]
    totals = jnp.where(has_ended, kept * past.totals + past.today, past.totals)
    weights = jnp.where(has_ended, kept * past.weights + past.seen, past.weights)
    mean = jnp.where(has_ended, (totals[0] / weights[0] + totals[1] / weights[1]) / 2, past.mean)
    recent = jnp.where(has_ended, past.level.mean - mean, past.recent)
    today, seen = (jnp.where(has_ended, 0.0, x) for x in (past.today, past.seen))
    return History(past.level, today, seen, totals, weights, mean, recent, past.jump_rates)


def _step(_: tuple[()], past: History, row: tuple[Observed, Time]) -> tuple[History, Known]:
    now, time = row
    past = _closed(past, now.opens_segment)
    local = jnp.exp(past.level.mean + time.season)
    level = past.level.drifted(time.level_drift).following(now.net / local, now.precision)
    square = jnp.minimum(now.cut**2, LARGEST_JUMP * local) / jnp.exp(time.season)
    renewed = -jnp.expm1(-time.seconds / JUMP_MEMORIES[:, None])
    rate = square / jnp.maximum(time.seconds, 1.0)
    following = past._replace(
        level=level,
        today=past.today + jnp.where(now.precision > 0, level.mean, 0.0),
        seen=past.seen + jnp.where(now.precision > 0, 1.0, 0.0),
        jump_rates=past.jump_rates + renewed * (rate - past.jump_rates),
    )
    return following, Known(local, past.mean, past.weights[0] > 0, past.recent, past.jump_rates)


def update(state: History, observed: Observed, time: Time) -> tuple[History, Known]:
    """Return the next state, and what was known before each bin."""
    return scans.loop(_step, (), state, (observed, time))
