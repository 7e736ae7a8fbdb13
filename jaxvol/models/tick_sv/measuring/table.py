"""The table: one Gamma observation for each bin, and all else that inference reads of the ticks.

value ~ Gamma(shape, mean = variance per second + floor)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv.binning.bins import Bins
from jaxvol.models.tick_sv.binning.noisy_walk import Statistics
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.binning.running import in_parts
from jaxvol.models.tick_sv.measuring import history, proxies, returns
from jaxvol.models.tick_sv.measuring.history import Observed
from jaxvol.models.tick_sv.measuring.proxies import FromProxies
from jaxvol.models.tick_sv.measuring.returns import FromReturns, ReturnSettings, ReturnState
from jaxvol.models.tick_sv.measuring.settings import Constants, Measuring, Settings
from jaxvol.models.tick_sv.measuring.tracking import Time, divided

# The bins in one call: of a sample, which is more than a day has, and of a live feed.
_LONG_CALL, _SHORT_CALL = 4096, 4
# A stale price says that the variance is small, not that it is zero. So no floor is below this
# share of the local variance.
_STALE_FLOOR = 0.02
# A price that sticks for many bins drags the local variance down with it. So neither is a floor
# below this share of recent days' variance.
_STICKY_FLOOR = 0.05
# A value net of noise can be negative, and far below zero the likelihood would rise without bound.
_LOWEST_IN_FLOORS = -3.0
# A return acts on later variance as at most this many deviations.
_LARGEST_SCORE = 4.0
# A jump's square is measured against the variance of this many bins.
_JUMP_UNIT = 10.0
# At most this share of a bin's variance is put down to small jumps.
_MOST_SUSPECT = 0.7


@saveable
class Table(NamedTuple):
    """Arrays `(assets, bins)`.

    Attributes:
        value, shape, floor: The observation, in local variances. `shape` is 0 where there is none.
        log_local: The log of that unit, a rough variance per second by the earlier bins.
        constant: What makes the observation's log density that of the returns themselves.
        bias, fading: The relative variance of the error that neighbouring observations share, and
            the share of it that each bin renews.
        suspect: The share of the variance that may be jumps too small to find.
        noise: The variance of one tick's noise.
        change: The change of the log price, or NaN without a tick.
        score: That in deviations.
        jumped: The log of 1 plus the squared jumps, in units of the variance.
        history, has_history, recent, jump_rates: Those of `history.Known`.
        has_moved, is_frozen: Those of `Bins`.
    """

    value: np.ndarray
    shape: np.ndarray
    floor: np.ndarray
    log_local: np.ndarray
    constant: np.ndarray
    bias: np.ndarray
    fading: np.ndarray
    suspect: np.ndarray
    noise: np.ndarray
    change: np.ndarray
    score: np.ndarray
    jumped: np.ndarray
    history: np.ndarray
    has_history: np.ndarray
    recent: np.ndarray
    jump_rates: np.ndarray
    has_moved: np.ndarray
    is_frozen: np.ndarray


class Output(NamedTuple):
    """A table, and the estimates that were joined in it."""

    table: Table
    returns: FromReturns
    proxies: FromProxies


class _Rows(NamedTuple):
    """`start` is in seconds since the epoch."""

    bins: Bins
    time: Time
    seconds: Array
    start: Array
    opens: Array


class _Blend(NamedTuple):
    net: Array
    precision: Array
    floor: Array
    bias: Array
    fading: Array


def _blend(fixed: Constants, own: FromReturns, others: FromProxies) -> _Blend:
    """Return (12): the mean of the returns' estimate and the proxies', by their precisions."""
    each = fixed.proxies.precision * others.trust
    present = jnp.minimum(divided(each.sum(axis=1), fixed.proxies.precision.sum(axis=0)), 1.0)
    own_precision = own.precision * (1 - (1 - fixed.own_share) * present)
    precision = own_precision + each.sum(axis=1)
    share, shares = divided(own_precision, precision), divided(each, precision[:, None])
    net = share * own.net + (shares * others.net).sum(axis=1)

    # The proxies' biases are all learnt from the same returns, so their errors go together.
    errors = shares * jnp.sqrt(others.bias)
    bias = errors.sum(axis=1) ** 2
    fading = bias * divided((errors * others.fading).sum(axis=1), errors.sum(axis=1))
    bias += own.bias + fixed.step_bias
    fading = divided(fading + own.bias * own.fading, bias)
    return _Blend(net, precision, share * own.floor, bias, fading)


def _update(fixed: Constants, state: Measuring, rows: _Rows) -> tuple[Measuring, Output]:
    bins, time = rows.bins, rows.time
    return_state, own = returns.update(fixed.returns, state.returns, bins.returns, time)
    readings = jnp.asarray(bins.reading), jnp.asarray(bins.exposure)
    square = divided(jnp.asarray(bins.change - bins.cut) ** 2, rows.seconds)
    proxy_state, others = proxies.update(
        fixed.proxies, state.proxies, readings, own, square, time, rows.start
    )
    blend = _blend(fixed, own, others)
    observed = Observed(blend.net, blend.precision, jnp.asarray(bins.cut), rows.opens)
    past, known = history.update(state.history, observed, time)

    sticky = _STICKY_FLOOR * jnp.exp(known.history + time.season)
    floor = jnp.maximum(jnp.maximum(blend.floor, sticky) / known.local, _STALE_FLOOR)
    value = jnp.maximum(blend.net / known.local + floor, _LOWEST_IN_FLOORS * floor)
    shape = blend.precision * (1 + jnp.maximum(blend.floor / own.local, _STALE_FLOOR)) ** 2
    variance = known.local * rows.seconds
    large = fixed.excess * bins.large_squares
    columns = known._asdict() | {
        "value": value,
        "shape": shape,
        "floor": floor,
        "log_local": jnp.log(known.local),
        "constant": own.log_density + shape * (jnp.log1p(floor) + value / (1 + floor)),
        "bias": blend.bias,
        "fading": blend.fading,
        "suspect": jnp.minimum(divided(large, variance + large) + fixed.small_jumps, _MOST_SUSPECT),
        "noise": own.noise,
        "change": jnp.where(bins.ticks > 0, bins.change, np.nan),
        "score": _LARGEST_SCORE
        * jnp.tanh(divided(jnp.asarray(bins.change), variance**0.5) / _LARGEST_SCORE),
        "jumped": jnp.log1p(divided(bins.cut**2, _JUMP_UNIT * variance)),
        "has_moved": bins.has_moved,
        "is_frozen": bins.is_frozen,
    }
    table = Table._make(columns[name] for name in Table._fields)
    return Measuring(return_state, proxy_state, past, state.has_moved), Output(table, own, others)


def _of_returns(
    fixed: ReturnSettings, state: ReturnState, rows: tuple[Statistics, Time]
) -> tuple[ReturnState, FromReturns]:
    return returns.update(fixed, state, *rows)


_program = Program(_update, "TickSV's table")
_returns_program = Program(_of_returns, "TickSV's returns")


def update(
    state: Measuring, bins: Bins, calendar: Calendar, settings: Settings, *, smoothed: bool
) -> tuple[Measuring, Output]:
    """Measure the next bins. If `smoothed`, they are whole segments, and use later bins too."""
    assets, count = bins.ticks.shape
    is_last = calendar.closes if smoothed else np.ones(count, bool)
    shared = calendar.seconds, calendar.starts / SECOND, calendar.opens
    time = _time(state, bins, calendar, settings, is_last)
    rows = _Rows._make([bins, time, *(np.broadcast_to(x, (assets, count)) for x in shared)])
    size = _LONG_CALL if smoothed or (assets == 1 and count > _SHORT_CALL) else _SHORT_CALL
    state, found = in_parts(_program, settings.constants, state, rows, *_calls(is_last, size))
    return state._replace(has_moved=bins.has_moved[:, -1].copy()), found


def of_returns(state: Measuring, bins: Bins, calendar: Calendar, settings: Settings) -> FromReturns:
    """Return only `Output.returns` of a smoothed `update`, which takes a seventh of its time."""
    rows = bins.returns, _time(state, bins, calendar, settings, calendar.closes)
    calls = _calls(calendar.closes, _LONG_CALL)
    return in_parts(_returns_program, settings.constants.returns, state.returns, rows, *calls)[1]


def _time(
    state: Measuring, bins: Bins, calendar: Calendar, settings: Settings, is_last: np.ndarray
) -> Time:
    had_moved = np.column_stack([state.has_moved, bins.has_moved[:, :-1]]) & ~calendar.opens
    seconds, goes_on = np.where(bins.has_moved, calendar.seconds, 0.0), ~is_last
    is_morning, season = bins.has_moved & ~had_moved, settings.season(calendar)
    return Time._make([seconds, is_morning, np.broadcast_to(goes_on, seconds.shape), season])


def _calls(is_last: np.ndarray, size: int) -> tuple[list[int], int]:
    """Return the edges of calls that end where a bin `is_last`, and the size that they need."""
    ends, edges = np.flatnonzero(is_last) + 1, [0]
    size = max(size, int(np.diff(ends, prepend=0).max()))
    while edges[-1] < len(is_last):
        edges.append(int(ends[np.searchsorted(ends, edges[-1] + size, "right") - 1]))
    return edges, size
