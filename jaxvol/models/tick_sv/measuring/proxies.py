"""Volatility proxies: each says which bins were wilder than others, and the returns set its level.

Prices have the last word. A proxy's log bias is a random walk that the returns keep track of. A
reading that lies far from what the returns say gets no weight, and once the two have disagreed for
some bins the bias is learnt anew. Arrays have an axis of proxies before that of the assets.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.recurrence import led
from jaxvol.models.tick_sv.measuring import tracking
from jaxvol.models.tick_sv.measuring.returns import FromReturns
from jaxvol.models.tick_sv.measuring.tracking import Time, Walk

# Added to a reading, in typical ones, so that zero has a logarithm.
_OFFSET = 1e-3
# A reading has half its weight at this factor from the returns' local variance, and soon none.
_FAR, _SHARPNESS = 8.0, 8
# In a comparison of the two, a wild bin is scaled down to this many local variances.
WILDEST = 25.0
# The test for a break looks at about this many readings, and asks for this log-likelihood ratio.
_TEST_MEMORY, _TEST_THRESHOLD = 15.0, 10.0
# The variance of a bias that is unknown, and that at which a proxy keeps half its weight.
_UNKNOWN, _HALF_TRUSTED = 1.0, 0.15
# A break is lasting once the readings have been off by this factor for so many bins.
BREAK_FACTOR, _LASTING = 2.5, 30
# The usual bias follows slower changes with this memory in readings.
_USUAL_MEMORY = 1000.0


class ProxySettings(NamedTuple):
    """The fields of each `Proxy`. One that an asset does not use has no precision."""

    loading: Array
    typical: Array
    exposure: Array
    scatter: Array
    passing: Array
    precision: Array
    per_bin: Array
    per_night: Array


@saveable
class ProxyState(NamedTuple):
    """For each proxy.

    Attributes:
        weight, returns, readings: Fading sums of the latest weights, and of both estimates by them.
        usual: The bias before any break.
        off, off_since: The readings for which the bias has been far from that, and since when.
    """

    bias: Walk
    weight: Array
    returns: Array
    readings: Array
    usual: Array
    off: Array
    off_since: Array


class FromProxies(NamedTuple):
    """What each proxy says of each bin.

    Attributes:
        net, trust: The variance per second, and the share of its usual precision that it has here.
        bias, fading: As in `FromReturns`.
        broke: In the bin where a break proves lasting, when it began; otherwise 0.
    """

    net: Array
    trust: Array
    bias: Array
    fading: Array
    broke: Array


class _Row(NamedTuple):
    unscaled: Array
    exposure: Array
    returns: FromReturns
    square: Array
    drift: Array
    start: Array


def unscaled(reading: Array, typical: Array, loading: Array) -> Array:
    """Return (9) without its bias."""
    return (reading / typical + _OFFSET).clip(_OFFSET) ** (1 / loading)


def _plausibility(fixed: ProxySettings, net: Array, around: Array, square: Array) -> Array:
    """Return (10). An imprecise proxy scatters widely by chance, so it may lie further off."""
    chance = around / (2 * fixed.precision + 1)
    nearest = jnp.clip(net, around, around + square)
    return 1 / (1 + (jnp.log((net + chance) / (nearest + chance)) / math.log(_FAR)) ** _SHARPNESS)


def _step(
    fixed: ProxySettings, past: ProxyState, row: _Row
) -> tuple[ProxyState, tuple[Walk, Array, Array]]:
    returns, is_read = row.returns, (row.exposure > 0) & (fixed.precision > 0)
    net = row.unscaled * jnp.exp(past.bias.mean)
    weight = jnp.where(is_read, returns.precision / fixed.scatter, 0.0)
    scale = jnp.maximum(returns.local, (jnp.abs(returns.net) + net) / WILDEST)
    plausible = weight * _plausibility(fixed, net, returns.around, row.square)
    bias = past.bias.drifted(row.drift).seen_in_ratio(returns.net / scale, net / scale, plausible)

    # (11) No single bin can make a break, as each counts as at most `_FAR` local variances.
    kept, weight = jnp.where(is_read, math.exp(-1 / _TEST_MEMORY), 1.0), weight / (1 + weight / 2)
    mass = kept * past.weight + weight
    found = kept * past.returns + weight * jnp.minimum(returns.net / returns.around, _FAR)
    read = kept * past.readings + weight * jnp.minimum(net / returns.around, _FAR)
    factor = (jnp.maximum(found, 0.0) + 1) / (read + 1)
    is_break = is_read & (2 * mass * (factor - 1 - jnp.log(factor)) > _TEST_THRESHOLD)
    anew = Walk(jnp.log(returns.around / row.unscaled), _UNKNOWN), 0.0, 0.0, 0.0
    bias, *sums = jax.tree.map(
        lambda a, b: jnp.where(is_break, a, b), anew, (bias, mass, found, read)
    )

    is_off = fixed.loading * jnp.abs(bias.mean - past.usual) > math.log(BREAK_FACTOR)
    off = jnp.where(is_off, past.off + jnp.where(is_read, 1.0, 0.0), 0.0)
    since, has_lasted = jnp.where(past.off > 0, past.off_since, row.start), off >= _LASTING
    followed = jnp.where(has_lasted, 1.0, jnp.where(is_read & ~is_off, 1 / _USUAL_MEMORY, 0.0))
    usual = past.usual + followed * (bias.mean - past.usual)
    state = ProxyState._make([bias, *sums, usual, jnp.where(has_lasted, 0.0, off), since])
    return state, (bias, is_break, jnp.where(has_lasted, since, 0.0))


def update(
    fixed: ProxySettings,
    state: ProxyState,
    readings: tuple[Array, Array],
    returns: FromReturns,
    square: Array,
    time: Time,
    start: Array,
) -> tuple[ProxyState, FromProxies]:
    """Follow the biases through some bins.

    Args:
        readings: Those of `Bins`, and their exposures.
        square: Each bin's own squared return per second, without jumps.
        start: When each bin begins, in seconds since the epoch.
    """
    returns, square, time, start = jax.tree.map(
        lambda x: x[:, None], (returns, square, time, start)
    )
    plain, exposure = unscaled(readings[0], fixed.typical, fixed.loading), readings[1]
    drift = time.drift(fixed.per_bin, fixed.per_night)
    rows = _Row(plain, exposure, returns, square, drift, start)
    state, (path, is_break, broke) = scans.loop(_step, fixed, state, rows)
    bias = tracking.smoothed(path, drift, time.is_last | led(is_break, False))

    net, seen = plain * jnp.exp(bias.mean), exposure / fixed.exposure
    trust = 2 * seen / (1 + seen) * _plausibility(fixed, net, returns.around, square)
    trust /= 1 + (bias.variance / _HALF_TRUSTED) ** 2
    fading = fixed.per_bin / bias.variance
    return state, FromProxies(net, trust, bias.variance + fixed.passing, fading, broke)
