"""The returns' estimate of each bin's variance, net of noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.models.tick_sv.binning.noisy_walk import Statistics
from jaxvol.models.tick_sv.measuring import tracking
from jaxvol.models.tick_sv.measuring.tracking import Time, Walk, divided

# Noise that seems negative, as a lagging price's does, hides at most this share of the variance.
_MOST_HIDDEN = 0.75
# A bin is wild if its mean square exceeds twice the usual by this many standard errors.
_WILD_ERRORS = 4.0


class ReturnSettings(NamedTuple):
    """For each asset: `Calibration.moving` and the fields of its `Noise`."""

    moving: Array
    leak: Array
    proportional: Array
    per_bin: Array
    per_night: Array


@saveable
class ReturnState(NamedTuple):
    """The log of the local variance less its season, and the rest of the noise."""

    level: Walk
    noise: Walk


class FromReturns(NamedTuple):
    """What the returns say of each bin. Variances are per second.

    Attributes:
        net, precision: The estimate, and one over its relative variance.
        floor: The part of its error that does not shrink with the variance.
        local: The variance by earlier bins alone.
        around: That by this bin too, and any later ones that may be used.
        noise: The variance of one tick's noise.
        bias, fading: The relative variance of the error that it causes, and the share of that
            which each bin renews.
        log_density: The normal log density of the bin's returns at `local`.
    """

    net: Array
    precision: Array
    floor: Array
    local: Array
    around: Array
    noise: Array
    bias: Array
    fading: Array
    log_density: Array


class _Estimate(NamedTuple):
    net: Array
    precision: Array
    leak: Array
    scale: Array


class _Step(NamedTuple):
    state: ReturnState
    local: Array
    drift: Array


def _estimate(fixed: ReturnSettings, sums: Statistics, local: Array, rest: Array) -> _Estimate:
    """Return (4) and (5). `leak` is the net's slope on the noise, `scale` the filter's variance."""
    leak = divided(sums.info_vn, sums.info_vv)
    gross = 1 + leak * fixed.proportional
    net = (divided(sums.signal, sums.info_vv) - leak * rest) / gross
    working = 1 + divided(sums.working, sums.info_vv)
    miss = (gross + leak * rest / local) / working - 1
    miss = jnp.maximum(miss, -_MOST_HIDDEN)
    precision = sums.info_vv * gross**2 / ((1 + miss) ** 2 + miss**2)
    # However many ticks repeat a price, a bin knows no more than its price changes tell.
    precision = jnp.minimum(precision, fixed.moving * sums.number / 2)
    return _Estimate(net, precision, leak / gross, local * (1 + miss))


def _unit(fixed: ReturnSettings, local: Array, noise: Walk) -> Array:
    """Return the noise that would double what the returns show. Its drift is measured in that."""
    return local / fixed.leak + jnp.maximum(noise.mean, 0.0)


def _step(
    fixed: ReturnSettings, past: ReturnState, row: tuple[Statistics, Time]
) -> tuple[ReturnState, _Step]:
    sums, time = row
    local = jnp.exp(past.level.mean + time.season)
    found = _estimate(fixed, sums, local, past.noise.mean)
    level = past.level.drifted(time.level_drift)
    level = level.following(found.net / local, found.precision)

    leak = divided(sums.info_vn, sums.info_vv)
    # (7) With one return the information is 0 but for rounding, so nothing is divided by it.
    information = jnp.maximum(sums.info_nn - leak * sums.info_vn, 0.0)
    expected = fixed.proportional * found.net + past.noise.mean
    score = sums.noise - leak * sums.signal - information * expected
    # A bin far wilder than those before it says little about their noise.
    count = jnp.maximum(sums.number, 1.0)
    scale = jnp.maximum(found.scale, sums.squares / count / (2 + _WILD_ERRORS * (2 / count) ** 0.5))
    drift = time.drift(fixed.per_bin, fixed.per_night) * _unit(fixed, local, past.noise) ** 2
    unit = scale**2 + information * divided((fixed.proportional * local) ** 2, found.precision)
    state = ReturnState(level, past.noise.drifted(drift).scored(score / unit, information / unit))
    return state, _Step(state, local, drift)


def update(
    fixed: ReturnSettings, state: ReturnState, sums: Statistics, time: Time
) -> tuple[ReturnState, FromReturns]:
    """Follow the level and the noise through some bins."""
    state, steps = scans.loop(_step, fixed, state, (sums, time))
    path, local, drift = steps
    level = tracking.smoothed(path.level, time.level_drift, time.goes_on)
    noise = tracking.smoothed(path.noise, drift, time.goes_on)
    around = jnp.exp(level.mean + time.season)
    net, precision, leak, scale = _estimate(fixed, sums, local, noise.mean)

    # (8) This floor gives the Gamma distribution the skewness of the estimate.
    leaked = jnp.maximum(leak * noise.mean, 0.0)
    share = jnp.minimum(leaked / local, 1.0)
    floor = leaked * (1 - share / 2) / (1 + share**2 / 2)
    bias = noise.variance * (fixed.leak / around) ** 2
    fading = fixed.per_bin * _unit(fixed, around, noise) ** 2 / noise.variance
    density = sums.number * jnp.log(2 * np.pi * scale) + sums.log_variance + sums.squares / scale
    whole = noise.mean + fixed.proportional * around
    return state, FromReturns(
        net, precision, floor, local, around, whole, bias, fading, -density / 2
    )
