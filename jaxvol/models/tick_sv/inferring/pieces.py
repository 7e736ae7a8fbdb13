"""The variance in pieces of time, as a `Chain`: given the data, or forward from what is known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.kernels.recurrence import lagged, led
from jaxvol.models.tick_sv.inferring.chains import WIDEST, Chain, pick, picked
from jaxvol.models.tick_sv.inferring.filtering import SIZE
from jaxvol.models.tick_sv.inferring.likelihood import Filtered
from jaxvol.models.tick_sv.inferring.smoothing import Mixture, inverse_of, product, smooth

# A case's weight counts as at least this in a logarithm.
_LEAST_WEIGHT = 1e-18
# Whatever the parameters, a log variance stays this near `mu`, or its square could overflow.
_REACH = 30.0


class Pieces(NamedTuple):
    """Intervals cut at the ends of bins.

    Attributes:
        bin, seconds: Each piece's bin, and its length.
        last: Whether it ends its interval.
        shared: The relative variance of the observations' bias, in a mean over its interval.
    """

    bin: Array
    seconds: Array
    last: Array
    shared: Array


def _variance(logs: Array, filtered: Filtered) -> Array:
    return jnp.exp(jnp.clip(logs - filtered.log_unit, -_REACH, _REACH))


def by_bin(filtered: Filtered, last: Array) -> Chain[Array]:
    """Return the variance per second in each bin, smoothed back from each that is `last`."""
    last |= led(filtered.rows.first, True)
    mean, loading, own, cov, gain = smooth(filtered.rows, filtered.dynamics, filtered.after, last)
    spread = jnp.minimum(loading**2 * cov.sum(axis=(1, 2)) + own, WIDEST)
    expected = _variance(filtered.known + filtered.added + mean + spread / 2, filtered)
    return Chain(last, expected, loading, own, jnp.zeros_like(own), cov, gain)


def in_pieces(bins: Chain[Array], pieces: Pieces) -> Chain[Array]:
    """Return the pieces of some bins."""
    chain = picked(bins, pieces.bin)
    expected = chain.expected * pieces.seconds
    return chain._replace(last=pieces.last, expected=expected, shared=pieces.shared)


def with_open_bins(
    bins: Chain[Array], pieces: Pieces, predicted: Chain[Array], is_open: Array
) -> Chain[Array]:
    """Return the pieces given the bins that have ended by the end of each interval.

    Args:
        predicted, is_open: The distribution of those pieces whose bin has not, and which they are.
    """
    chain = in_pieces(bins, pieces)
    cov = jnp.where(is_open[:, None, None], predicted.cov, chain.cov)
    # Such a piece goes on from the state of the one before it, and the rest is its own.
    follows = is_open & ~lagged(pieces.last, True)
    added = jnp.where(follows, jnp.maximum((cov - lagged(cov)).sum(axis=(1, 2)), 0.0), 0.0)
    return chain._replace(
        expected=jnp.where(is_open, predicted.expected, chain.expected),
        loading=jnp.where(is_open, 1.0, chain.loading),
        own=jnp.where(is_open, predicted.own, chain.own) + added,
        cov=jnp.where(follows[:, None, None], lagged(cov), cov),
        gain=jnp.where(led(follows, False)[:, None, None], _identity(cov), chain.gain),
    )


def ahead(filtered: Filtered, pieces: Pieces, origin: Array) -> Chain[Array]:
    """Return each piece given the bins before its `origin`."""
    dynamics, steps = filtered.dynamics, pieces.bin - origin
    start = Mixture(*(pick(column, origin) for column in filtered.before))
    decays = jnp.stack([jnp.ones_like(dynamics.decay), dynamics.decay, dynamics.fast_decay])
    lags = jnp.arange(len(filtered.known), dtype=decays.dtype)[:, None, None]
    powers = decays**lags

    chance, fade = dynamics.shift_probability, powers[:, 1]
    drift = dynamics.sd**2 * (1 - dynamics.decay**2) + filtered.news[0]
    spread = chance * (dynamics.shift_sd**2 + (1 - chance) * dynamics.shift_mean**2)
    jump = jnp.minimum(fade * dynamics.shift_mean + (fade * dynamics.shift_sd) ** 2 / 2, WIDEST)
    # What each step on the way adds, by the number of steps since.
    fast_drift = powers[:, 2] ** 2 * (dynamics.fast_noise + filtered.news[1])
    added = jnp.stack([fade**2, fast_drift, jnp.log1p(chance * jnp.expm1(jump))], axis=1)
    faded_steps, fast, by_jumps = pick(jnp.cumsum(added, axis=0) - added, steps).swapaxes(0, 1)

    faded = pick(powers, steps)
    both = faded[:, None] * faded[:, :, None]
    means = (start.mean * faded[:, :, None]).sum(axis=1)
    variances = (start.cov * both[:, :, :, None]).sum(axis=(1, 2))
    shocks = _shocks(filtered, pieces.bin, origin)
    variances += (faded_steps * drift + shocks + fast + dynamics.burst_sd**2)[:, None]
    cases = jnp.log(jnp.maximum(start.weight, _LEAST_WEIGHT)) + means
    cases += jnp.minimum(variances, WIDEST) / 2
    logs = pick(filtered.known, pieces.bin) + by_jumps + jnp.logaddexp(cases[:, 0], cases[:, 1])
    expected = _variance(logs, filtered) * pieces.seconds

    apart = (start.mean[:, :, 1] - start.mean[:, :, 0]) * jnp.sqrt(start.weight.prod(1))[:, None]
    cov = (start.weight[:, None, None] * start.cov).sum(axis=3) + apart[:, None] * apart[:, :, None]
    level = jnp.zeros_like(fast) + shocks
    noise = jnp.stack([level, faded_steps * (drift + spread), fast], axis=1)
    cov = cov * both + noise[:, None] * _identity(cov)
    now, following = (jnp.moveaxis(x, 0, 2) for x in (cov * decays, jnp.roll(cov, -1, axis=0)))
    gain = jnp.moveaxis(product(now, inverse_of(following)[0]), 2, 0)
    ones = jnp.ones_like(expected)
    return Chain(pieces.last, expected, ones, ones * dynamics.burst_sd**2, pieces.shared, cov, gain)


def _shocks(filtered: Filtered, bin: Array, origin: Array) -> Array | float:
    """Return the variance that the announcements after each origin have added to the level."""
    if filtered.rows.shock is None:
        return 0.0
    so_far = jnp.cumsum(filtered.rows.shock, axis=0)
    return pick(so_far, bin) - pick(so_far, origin)


def _identity(like: Array) -> np.ndarray:
    return np.eye(SIZE, dtype=like.dtype)[:, :, None]
