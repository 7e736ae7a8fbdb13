"""The log price's variance in any interval, from the conditional distribution of price durations.

By Proposition 2 of Li, Nolte, Nolte and Yu (2025), a spell that has lasted `h` has used up
`G(h) = F_Z^-1(F(h))` events' worth of variance, where `F` is its conditional cdf and `F_Z` that
of the exit time. The hazard form (their eq. 14) has `G = -log(1 - F)` instead. The variance up
to a time is that of the completed spells plus that of the running one; its differences hold
both edge corrections of their eq. 10.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.compat import enable_x64
from jaxvol._util.run_lengths import run_starts
from jaxvol.data.durations import Durations
from jaxvol.data.sessions import Grid
from jaxvol.errors import DataWarning, warn
from jaxvol.inference.contract import PathSampler
from jaxvol.inference.parameters import HostParams
from jaxvol.kernels.cpu.host import host_device
from jaxvol.kernels.laws import exit_time
from jaxvol.kernels.laws.error_laws import ErrorLaw
from jaxvol.models.acd.likelihood import DurationLikelihood

_BLOCK = 4096
# The mean worth of at least this many spells is doubted if it misses one event by this factor.
_FEWEST_CHECKED, _MISCALIBRATED = 100, 1.5
_KNOTS, _STEP = np.linspace(-30, 30, 6001, retstep=True)
# The scale, in mean durations, of an unfinished spell for which the equations give none above 0.
FALLBACK_SCALE = 0.1


def path_sampler(
    model: DurationLikelihood,
    state: Callable[[HostParams], tuple[np.ndarray, ...]],
    data: Durations,
    grid: Grid,
) -> PathSampler:
    """Return the variance in each interval of `grid` as a function of the parameters.

    `state` gives the location and scale of every spell, each series' tail included.
    """
    assert data.credit is not None and data.tail_credit is not None
    start = data._with_tails(data.start, data.tail_start)
    length = data._with_tails(data.values, data.tail)
    credit = data._with_tails(data.credit, data.tail_credit)
    offsets = data.offsets + np.arange(len(data.offsets))
    opening = run_starts(grid.span)
    running = np.concatenate(
        [
            offsets[span] + np.searchsorted(start[offsets[span] + 1 : offsets[span + 1]], ends)
            for span, ends in zip(grid.span[opening], np.split(grid.end, opening[1:]), strict=True)
        ]
    )
    first = offsets[grid.span]
    used = np.arange(first[0], running[-1] + 1)
    spell = np.r_[used, running]
    unit = model._unit(data)
    elapsed = np.r_[length[used], grid.end - start[running]] / unit
    begun = elapsed > 0
    y = np.where(begun, elapsed, 1.0)
    y = np.log(y) if model._in_logs else y
    # Before a span's first tick no spell runs: variance accrues at the first spell's pace.
    idle = np.minimum(grid.end, start[first]) / unit * credit[first]
    is_tail = np.isin(np.arange(len(start)), offsets[1:] - 1)
    unchecked = True

    def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
        nonlocal unchecked
        location, scale = (np.asarray(part, float) for part in state(params))
        if not (scale[~is_tail] > 0).all():
            return np.full((1, len(running)), np.nan)
        scale = np.where(scale <= 0, FALLBACK_SCALE, scale)
        events = _in_blocks(model, params, (y - location[spell]) / scale[spell])
        if unchecked:
            unchecked = False
            _check_calibration(model, events[: len(used)][~is_tail[used]])
        variance = np.where(begun, events, 0.0) * credit[spell]
        before = np.r_[0.0, np.cumsum(variance[: len(used)])]
        total = before[running - used[0]] - before[first - used[0]] + variance[len(used) :]
        location, scale = location[first], scale[first]
        total += idle / (np.exp(location + scale**2 / 2) if model._in_logs else scale)
        increments = np.diff(total, prepend=0.0)
        increments[opening] = total[opening]
        return np.maximum(increments, 0.0)[None]

    return sample


def _check_calibration(model: DurationLikelihood, events: np.ndarray) -> None:
    """Warn unless a completed spell is worth about one event, as it is under a model that fits."""
    if len(events) < _FEWEST_CHECKED:
        return
    if not 1 / _MISCALIBRATED < (mean := events.mean()) < _MISCALIBRATED:
        warn(
            f"{type(model).__name__} credits the average spell with {mean:.2g} events' worth of "
            "variance instead of 1, so it does not describe these durations and its volatility "
            "is biased. Try other `errors`, or estimate the parameters on these data.",
            DataWarning,
        )


def _in_blocks(model: DurationLikelihood, params: HostParams, errors: np.ndarray) -> np.ndarray:
    """Evaluate `_events` in blocks of one size, so that it compiles once."""
    dtype = jnp.result_type(float)
    shapes = np.array([params[name] for name in model._shape_names], dtype)
    blocks = np.resize(errors.astype(dtype), (-(-len(errors) // _BLOCK), _BLOCK))
    law, hazard = model._laws[model.errors], model.variance == "hazard"
    table = jnp.asarray(_quantile_table(), dtype)
    results = [_events(law, hazard, shapes, table, block) for block in blocks]
    return np.concatenate([np.asarray(result, float) for result in results])[: len(errors)]


@partial(jax.jit, static_argnums=(0, 1))
def _events(law: type[ErrorLaw], hazard: bool, shapes: Array, table: Array, errors: Array) -> Array:
    below, above = law(*shapes).log_tails(errors)
    if hazard:
        return -above
    at = jnp.arcsinh(below - above)
    inside = jnp.clip(at, float(_KNOTS[0]), float(_KNOTS[-1]))
    piece = jnp.minimum((inside - float(_KNOTS[0])) / float(_STEP), len(table) - 1).astype(int)
    knot, *terms = table[piece].T
    cubic = ((terms[0] * (inside - knot) + terms[1]) * (inside - knot) + terms[2]) * (inside - knot)
    return jnp.exp(cubic + terms[3] + (at - inside))


@cache
def _quantile_table() -> np.ndarray:
    """Return a cubic spline of log `F_Z^-1(p)` in asinh(logit p): a knot and its terms a row.

    Bands need millions of quantiles. The spline is good to 1e-9, and beyond it the slope is 1.
    """
    from scipy.interpolate import CubicSpline

    logit = np.sinh(_KNOTS)
    with enable_x64(), jax.default_device(host_device()):
        tails = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
        values = np.log(np.asarray(jax.jit(exit_time.quantile_from_logs)(*tails)))
    return np.column_stack([_KNOTS[:-1], CubicSpline(_KNOTS, values).c.T])
