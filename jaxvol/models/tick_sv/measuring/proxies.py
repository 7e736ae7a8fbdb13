"""Volatility proxies: each says which bins were wilder than others, and the returns set its level.

Prices have the last word. A proxy's log bias is a random walk that the returns keep track of. A
reading that lies far from what the returns say gets no weight, and once the two have disagreed for
some bins the bias is learnt anew. Arrays have an axis of proxies before that of the assets.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import A
from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.recurrence import led
from jaxvol.models.tick_sv.measuring import tracking
from jaxvol.models.tick_sv.measuring.returns import FromReturns
from jaxvol.models.tick_sv.measuring.tracking import Time, Walk

# Added to a reading, in typical ones, so that zero has a logarithm.
_OFFSET = 1e-3
# A reading has half its weight at these factors above and below the returns' local variance, and
# soon none. Variance leaps up further than it drops.
_FAR, _FAR_BELOW, _SHARPNESS = 8.0, 5.0, 8
# In a comparison of the two, a wild bin is scaled down to this many local variances.
WILDEST = 25.0
# The test for a break looks at about this many readings, and asks for this log-likelihood ratio.
_TEST_MEMORY, _TEST_THRESHOLD = 15.0, 10.0
# The variance of a bias that is unknown, and that at which a proxy keeps half its weight.
_UNKNOWN, _HALF_TRUSTED = 1.0, 0.15
# A column is off if its latest readings differ from its usual ones by this factor. No one reading
# counts as further off than the second factor.
BREAK_FACTOR, _FURTHEST = 3.0, 100.0
# After so many readings off, the bias is learnt anew if the difference is so many of its usual
# deviations: in some markets a factor of 3 is common.
_SURE, _SURE_DEVIATIONS = 10, 4.0
# After so many the break is named, as news can keep volume high for hours. A reading that is not
# off takes back the second number. Nothing is off before the last number of readings.
_LASTING, _FORGIVEN, _FEWEST = 240, 2, 40
# A column that breaks again and again has changed its meaning. A break costs trust for so long.
_BREAK_MEMORY = 600.0
# What is usual for a column has this memory in readings.
_USUAL_MEMORY = 2000.0
# LLVM vectorises a short loop only if that leaves nothing over.
_VECTOR_PROXIES = 8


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
class Column(NamedTuple):
    """The log of a proxy's readings, less the part that the returns explain.

    Attributes:
        latest, usual: Its short and its long mean.
        variance: That of their difference.
        readings: The number behind the last two.
        off, off_since: A count of the readings for which the means were apart, and its start.
    """

    latest: Array
    usual: Array
    variance: Array
    readings: Array
    off: Array
    off_since: Array

    def seen(self, log: Array, time: Array) -> "Column":
        """Take in a reading. Once a break has lasted, the new readings are the usual ones."""
        furthest = jnp.where(self.readings > 0, math.log(_FURTHEST), jnp.inf)
        error = jnp.clip(log - self.usual, -furthest, furthest)
        readings = jnp.minimum(self.readings + 1, _USUAL_MEMORY)
        latest = self.latest + (self.usual + error - self.latest) / readings.clip(max=_TEST_MEMORY)
        is_off = (jnp.abs(latest - self.usual) > math.log(BREAK_FACTOR)) & (self.readings > _FEWEST)
        share = jnp.where(is_off, 0.0, 1 / readings)
        variance = (1 - share) * (self.variance + share * (latest - self.usual) ** 2)
        before = jnp.where(self.off < _LASTING, self.off, 0.0)
        off = jnp.where(is_off, before + 1, jnp.maximum(before - _FORGIVEN, 0.0))
        since = jnp.where(before > 0, self.off_since, time)
        readings = jnp.where(off < _LASTING, readings, 0.0)
        return Column(latest, self.usual + share * error, variance, readings, off, since)

    def has_leapt(self) -> Array:
        """Return whether it has just proved to be off, and by more than it ever is by chance."""
        is_far = (self.latest - self.usual) ** 2 > _SURE_DEVIATIONS**2 * self.variance
        return (self.off == _SURE) & is_far


@saveable
class ProxyState(NamedTuple):
    """For each proxy.

    Attributes:
        weight, returns, readings: Fading sums of the latest weights, and of both estimates by them.
        breaks: A fading count of its breaks.
    """

    bias: Walk
    weight: Array
    returns: Array
    readings: Array
    breaks: Array
    column: Column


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


class _Step(NamedTuple):
    bias: Walk
    is_break: Array
    breaks: Array
    broke: Array


def unscaled(reading: A, typical: A | float, loading: A | float) -> A:
    """Return (9) without its bias."""
    return (reading / typical + _OFFSET).clip(_OFFSET) ** (1 / loading)


def _plausibility(fixed: ProxySettings, net: Array, around: Array, square: Array) -> Array:
    """Return (10). An imprecise proxy scatters widely by chance, so it may lie further off."""
    chance = around / (2 * fixed.precision + 1)
    nearest = jnp.clip(net, around, around + square)
    gap = jnp.log((net + chance) / (nearest + chance))
    return 1 / (1 + (gap / jnp.where(gap > 0, math.log(_FAR), math.log(_FAR_BELOW))) ** _SHARPNESS)


def _step(fixed: ProxySettings, past: ProxyState, row: _Row) -> tuple[ProxyState, _Step]:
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
    disagrees = 2 * mass * (factor - 1 - jnp.log(factor)) > _TEST_THRESHOLD
    column = past.column.seen(fixed.loading * jnp.log(row.unscaled / returns.around), row.start)
    is_break = is_read & (disagrees | column.has_leapt())
    broke = jnp.where(is_read & (column.off == _LASTING), column.off_since, 0.0)

    unknown = Walk(jnp.log(returns.around / row.unscaled), jnp.full_like(net, _UNKNOWN))
    bias, *sums = jax.tree.map(
        lambda a, b: jnp.where(is_break, a, b), (unknown, 0.0, 0.0, 0.0), (bias, mass, found, read)
    )
    column = jax.tree.map(lambda a, b: jnp.where(is_read, a, b), column, past.column)
    breaks = past.breaks * jnp.where(is_read, math.exp(-1 / _BREAK_MEMORY), 1.0)
    breaks += jnp.where(is_break, 1.0, 0.0)
    return ProxyState._make([bias, *sums, breaks, column]), _Step(bias, is_break, breaks, broke)


def _followed(fixed: ProxySettings, state: ProxyState, rows: _Row) -> tuple[ProxyState, _Step]:
    """Run the steps. Copies fill one asset's proxies up to whole vectors, which run faster."""
    count, assets = fixed.loading.shape
    if assets > 1:
        return scans.loop(_step, fixed, state, rows)

    def filled(array: Array) -> Array:
        return array[..., np.arange(_VECTOR_PROXIES) % array.shape[-2], :]

    found = scans.loop(_step, *jax.tree.map(filled, (fixed, state, rows)))
    return jax.tree.map(lambda array: array[..., :count, :], found)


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
    state, path = _followed(fixed, state, rows)
    bias = tracking.smoothed(path.bias, drift, time.goes_on & ~led(path.is_break, False))

    net, seen = plain * jnp.exp(bias.mean), exposure / fixed.exposure
    trust = 2 * seen / (1 + seen) * _plausibility(fixed, net, returns.around, square)
    trust /= (1 + (bias.variance / _HALF_TRUSTED) ** 2) * (1 + path.breaks**2) ** 2
    fading = fixed.per_bin / bias.variance
    return state, FromProxies(net, trust, bias.variance + fixed.passing, fading, path.broke)
