"""The compiled part of TickSV: from a table and the parameters to densities and states."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import A, ArrayLibrary, Numeric
from jaxvol.inference.packing import Lanes
from jaxvol.inference.parameters import DeviceParams, Params
from jaxvol.kernels.recurrence import lagged, linear_recurrence
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.measuring.blocks import Blocks
from jaxvol.models.tick_sv.states import filtering
from jaxvol.models.tick_sv.states.filtering import Dynamics, Row
from jaxvol.models.tick_sv.states.laws import Filtered
from jaxvol.models.tick_sv.states.smoothing import Mixture
from jaxvol.models.tick_sv.tables.table import Table

# Lanes in one call on a CPU. A month fits in them, and more run no faster for each.
CPU_LANES = 24
# The columns that the filter reads.
READ: tuple[str, ...] = ("basis", "season", "since", "history", "has_history", "recent")
_SEEN = ("value", "shape", "floor")
READ += ("score", "jumped", "log_local", *_SEEN)


def columns(table: Table, steadiness: float) -> dict[str, np.ndarray]:
    """Return what is read here beside the calendar's columns. Variances are in local units."""
    blocks, span = table.blocks, table.grid.span
    own = observed(blocks, steadiness)
    value, shape, floor = own["value"], own["shape"], own["floor"]
    return own | {
        "history": np.nan_to_num(table.history[span]),
        "has_history": np.isfinite(table.history[span]),
        "recent": table.recent[span],
        "score": table.score,
        "jumped": table.jumped,
        # This makes the density at the local variance that of the returns themselves.
        "constant": blocks.log_density + shape * (np.log1p(floor) + value / (1 + floor)),
    }


def observed(blocks: Blocks, steadiness: Numeric, xp: ArrayLibrary = np) -> dict[str, np.ndarray]:
    """Return the columns that the blocks' observations give."""
    return {
        "log_local": xp.log(blocks.local),
        "value": blocks.value / blocks.local,
        "shape": blocks.shape / (1 + xp.asarray(steadiness) * (blocks.inflation - 1)),  # (10)
        "floor": blocks.floor / blocks.local,
    }


class _Inputs(NamedTuple):
    """The filter's, with the log variance that is known in advance and the factors' pushes."""

    rows: Row
    law: Dynamics
    known: Array
    pushes: tuple[Array, Array]


def _inputs(given: Params, lanes: Lanes) -> _Inputs:
    params, series, first = equations.completed(given), lanes.series, lanes.first
    law = equations.dynamics(params, lanes.constants["block"])

    def pushed(decay: Numeric, start: Numeric, push: Numeric) -> Array:
        return linear_recurrence(jnp.where(first, 0.0, decay), jnp.where(first, start, push))

    slow = fast = jnp.zeros_like(series["value"])
    if "carry" in given:
        pushes = equations.pushes(params, lagged(series["score"]), lagged(series["jumped"]))
        slow = pushed(law.decay, params["carry"] * series["recent"], pushes[0])
        fast = pushed(law.fast_decay, 0.0, pushes[1])
    rows, known = rows_of(params, series, first, slow + fast)
    return _Inputs(rows, law, known, (slow, fast))


def rows_of(params: Params, series: Mapping[str, A], first: A, pushed: A) -> tuple[Row, Array]:
    """Return the filter's rows, and the log variance that the level and the calendar give."""
    level, level_sd = equations.day_level(params, series["history"], series["has_history"])
    known = jnp.asarray(level + equations.calendar(params, series))
    offset = known + pushed - series["log_local"]
    return Row._make([first, jnp.asarray(level_sd), offset, *map(series.get, _SEEN)]), known


def log_densities(params: DeviceParams, lanes: Lanes) -> Array:
    """Return each block's log density given those before it."""
    rows, law, *_ = _inputs(equations.as_measured(params, lanes.constants), lanes)
    return filtering.log_densities(rows, law) + lanes.series["constant"]


def filtered(params: DeviceParams, lanes: Lanes) -> Filtered:
    """Run the filter at parameters `as_measured`. Each lane may have parameters of its own."""
    rows, law, known, (slow, fast) = _inputs(params, lanes)
    before, after = map(Mixture.of, filtering.beliefs(rows, law))
    pushes = jnp.stack([jnp.zeros_like(slow), slow, fast], axis=1)[:, :, None]
    news = params["leverage"] ** 2, params["fast_leverage"] ** 2
    before = before._replace(mean=before.mean + pushes)
    return Filtered(law, news, params["mu"], rows, known, slow + fast, before, after)
