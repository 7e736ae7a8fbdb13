"""From a table and the parameters to the filter's densities and states.

A lane is one segment at one set of parameters, and is every array's last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import Numeric
from jaxvol._util.saving import saveable
from jaxvol.inference.packing import Lanes
from jaxvol.inference.parameters import DeviceParams, Params
from jaxvol.kernels.recurrence import lagged, linear_recurrence
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.inferring import filtering
from jaxvol.models.tick_sv.inferring.chains import pick
from jaxvol.models.tick_sv.inferring.filtering import Dynamics, Row
from jaxvol.models.tick_sv.inferring.smoothing import Mixture
from jaxvol.models.tick_sv.regressors import announcements, covariates

# Lanes in one call on a CPU. A month fits in them, and more run no faster for each.
CPU_LANES = 24
# The columns of the table that the filter reads, beside those of `equations.calendar`.
READ = (
    "value",
    "shape",
    "floor",
    "log_local",
    "score",
    "jumped",
    "history",
    "has_history",
    "recent",
)


@saveable
class Filtering(NamedTuple):
    """What a segment's bins so far have left. On the host, assets and draws are its first axes.

    Attributes:
        belief: The filter's flat belief, for each of its two cases.
        slow, fast: What returns and jumps add to the two factors in the next bin.
    """

    belief: Array
    slow: Array
    fast: Array

    @classmethod
    def fresh(cls, *shape: int) -> "Filtering":
        return cls._make([np.zeros((*shape, filtering.ENTRIES, 2)), *np.zeros((2, *shape))])


class Filtered(NamedTuple):
    """The filter's input and output, with a row for each bin.

    Attributes:
        news: The variances that a return not yet seen adds to the two factors.
        log_unit: The log of the unit of variance, `mu`, which keeps squares in single precision.
        known: The log variance that the level's mean and the calendar give.
        added: What returns, jumps and covariates have added to it, which is not known ahead.
        before, after: The state given the earlier bins, with those terms, and given this one too.
    """

    dynamics: Dynamics
    news: tuple[Array, Array]
    log_unit: Numeric
    rows: Row
    known: Array
    added: Array
    before: Mixture
    after: Mixture


def _leverage(
    params: Params, dynamics: Dynamics, lanes: Lanes, start: tuple[Numeric, Numeric]
) -> tuple[Array, Array]:
    """Return what earlier returns and jumps have added to the slow and the fast factor."""
    series, first = lanes.series, lanes.first

    def path(decay: Numeric, opening: Numeric, term: Numeric, before: Numeric) -> Array:
        added = jnp.where(first, opening, lagged(jnp.asarray(term), before))
        return linear_recurrence(jnp.where(first, 0.0, decay), added)

    slow, fast = equations.leverage_terms(params, series["score"], series["jumped"])
    return (
        path(dynamics.decay, params["carry"] * series["recent"], slow, start[0]),
        path(dynamics.fast_decay, 0.0, fast, start[1]),
    )


def _rows(params: Params, lanes: Lanes, leverage: Array) -> tuple[Row, Array]:
    """Return the filter's rows, and `Filtered.known`."""
    series = lanes.series
    level, level_sd = equations.day_level(params, series["history"], series["has_history"])
    known = jnp.asarray(level + equations.calendar(params, series))
    observed = series["value"], series["shape"], series["floor"]
    offset = known + leverage + covariates.effect(params, series) - series["log_local"]
    row = Row(lanes.first, jnp.asarray(level_sd), offset, *observed)
    if announcements.kinds_in(series):
        row = row._replace(
            shock=jnp.asarray(announcements.shock(params, series, jnp), offset.dtype)
        )
    return row, known


def log_densities(given: DeviceParams, lanes: Lanes) -> Array:
    """Return each bin's log density given those before it."""
    params = equations.as_measured(given, lanes.constants)
    dynamics = equations.dynamics(params, lanes.constants["bin"])
    slow, fast = _leverage(params, dynamics, lanes, (0.0, 0.0))
    rows = _rows(params, lanes, slow + fast)[0]
    return filtering.log_densities(rows, dynamics) + lanes.series["constant"]


def filtered(
    params: DeviceParams, lanes: Lanes, start: Filtering, count: Array
) -> tuple[Filtered, Filtering]:
    """Run the filter from a state. Also return the state after each lane's first `count` bins.

    Args:
        params: `as_measured`, and the length of a `bin`. Each lane has its own.
    """
    dynamics = equations.dynamics(params, params["bin"])
    slow, fast = _leverage(params, dynamics, lanes, (start.slow, start.fast))
    rows, known = _rows(params, lanes, slow + fast)
    predicted, updated = filtering.beliefs(rows, dynamics, tuple(start.belief))
    before, after = Mixture.of(predicted), Mixture.of(updated)
    # With the covariates in the level, a forecast holds them at their values when it is made.
    level = jnp.zeros_like(slow) + covariates.effect(params, lanes.series)
    terms = jnp.stack([level, slow, fast], axis=1)
    before = before._replace(mean=before.mean + terms[:, :, None])
    news = params["leverage"] ** 2, params["fast_leverage"] ** 2

    added = equations.leverage_terms(params, lanes.series["score"], lanes.series["jumped"])
    states = (
        jnp.stack(updated.flat(), axis=1),
        dynamics.decay * slow + added[0],
        dynamics.fast_decay * fast + added[1],
    )
    end = Filtering(*(pick(path, count[None] - 1)[0] for path in states))
    return Filtered(
        dynamics, news, params["mu"], rows, known, terms.sum(axis=1), before, after
    ), end
