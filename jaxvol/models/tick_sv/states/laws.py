"""The variance in pieces of time, as a `Chain`: given the data, or forward from what is known.

These run on a device. A lane is one span at one set of parameters, and is every array's last axis.
Variances are in units of `exp(mu)`, so that their squares stay within single precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.kernels.recurrence import lagged, led
from jaxvol.models.tick_sv.states.chains import WIDEST, Chain, pick, picked
from jaxvol.models.tick_sv.states.filtering import SIZE, Dynamics, Row
from jaxvol.models.tick_sv.states.smoothing import Mixture, Smoothed, inverse_of, product, smooth

# A case's weight counts as at least this in a logarithm.
_LEAST_WEIGHT = 1e-18


class Filtered(NamedTuple):
    """The filter's input and output, with a row for each block.

    Attributes:
        news: The variances that a return not yet seen adds to the two factors.
        log_unit: The log of the unit of variance.
        known: The log variance that the level's mean and the calendar give.
        pushed: What returns and jumps have added to it.
        before, after: The state given the earlier blocks, with the pushes, and given this one too.
    """

    law: Dynamics
    news: tuple[Array, Array]
    log_unit: Array
    rows: Row
    known: Array
    pushed: Array
    before: Mixture
    after: Mixture


class Limits(NamedTuple):
    """The range that a log variance per second keeps to, whatever the parameters."""

    low: Array
    high: Array

    def variance(self, logs: Array, log_unit: Array) -> Array:
        return jnp.exp(jnp.clip(logs, self.low, self.high) - log_unit)


class Pieces(NamedTuple):
    """Intervals cut at the ends of blocks.

    Attributes:
        block, seconds: Each piece's block, and its length.
        last: Whether it ends its interval.
        shared: The relative variance of the observations' bias, in a mean over its interval.
    """

    block: Array
    seconds: Array
    last: Array
    shared: Array


def by_block(filtered: Filtered, last: Array, limits: Limits) -> tuple[Chain[Array], Array]:
    """Return the variance per second in each block, smoothed back from each that is `last`.

    Also return the mean of what is not known of its log.
    """
    last |= led(filtered.rows.first, True)
    smoothed = smooth(filtered.rows, filtered.law, filtered.after, last)
    known = filtered.known + filtered.pushed
    return chain_of(smoothed, known, last, limits, filtered.log_unit), smoothed.mean


def chain_of(
    smoothed: Smoothed, known: Array, last: Array, limits: Limits, log_unit: Array
) -> Chain[Array]:
    """Return the variance per second in each block, given the part of its log that is known."""
    mean, loading, own, cov, gain = smoothed
    spread = jnp.minimum(loading**2 * cov.sum(axis=(1, 2)) + own, WIDEST)
    expected = limits.variance(known + mean + spread / 2, log_unit)
    return Chain(last, expected, loading, own, jnp.zeros_like(own), cov, gain)


def in_pieces(blocks: Chain[Array], pieces: Pieces) -> Chain[Array]:
    """Return the pieces of some blocks."""
    chain = picked(blocks, pieces.block)
    shared = jnp.maximum(chain.shared, pieces.shared)
    return chain._replace(last=pieces.last, expected=chain.expected * pieces.seconds, shared=shared)


def as_known(
    blocks: Chain[Array], pieces: Pieces, predicted: Chain[Array], is_open: Array
) -> Chain[Array]:
    """Return the pieces given the blocks that have ended by the end of each interval.

    Args:
        predicted, is_open: The law of those pieces whose block has not, and which they are.
    """
    chain = in_pieces(blocks, pieces)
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


def ahead(filtered: Filtered, pieces: Pieces, origin: Array, limits: Limits) -> Chain[Array]:
    """Return each piece given the blocks before its `origin`."""
    law, steps = filtered.law, pieces.block - origin
    start = Mixture(*(pick(column, origin) for column in filtered.before))
    decays = jnp.stack([jnp.ones_like(law.decay), law.decay, law.fast_decay])
    lags = jnp.arange(len(filtered.known), dtype=decays.dtype)[:, None, None]
    powers = decays**lags

    chance, fade = law.shift_probability, powers[:, 1]
    drift = law.sd**2 * (1 - law.decay**2) + filtered.news[0]
    spread = chance * (law.shift_sd**2 + (1 - chance) * law.shift_mean**2)
    shift = jnp.minimum(fade * law.shift_mean + (fade * law.shift_sd) ** 2 / 2, WIDEST)
    # What each step on the way adds, by the number of steps since.
    fast_drift = powers[:, 2] ** 2 * (law.fast_noise + filtered.news[1])
    added = jnp.stack([fade**2, fast_drift, jnp.log1p(chance * jnp.expm1(shift))], axis=1)
    faded_steps, fast, shifted = pick(jnp.cumsum(added, axis=0) - added, steps).swapaxes(0, 1)

    faded = pick(powers, steps)
    both = faded[:, None] * faded[:, :, None]
    means = (start.mean * faded[:, :, None]).sum(axis=1)
    variances = (start.cov * both[:, :, :, None]).sum(axis=(1, 2))
    variances += (faded_steps * drift + fast + law.burst_sd**2)[:, None]
    cases = jnp.log(jnp.maximum(start.weight, _LEAST_WEIGHT)) + means
    cases += jnp.minimum(variances, WIDEST) / 2
    logs = pick(filtered.known, pieces.block) + shifted + jnp.logaddexp(cases[:, 0], cases[:, 1])
    expected = limits.variance(logs, filtered.log_unit) * pieces.seconds

    apart = (start.mean[:, :, 1] - start.mean[:, :, 0]) * jnp.sqrt(start.weight.prod(1))[:, None]
    cov = (start.weight[:, None, None] * start.cov).sum(axis=3) + apart[:, None] * apart[:, :, None]
    noise = jnp.stack([jnp.zeros_like(fast), faded_steps * (drift + spread), fast], axis=1)
    cov = cov * both + noise[:, None] * _identity(cov)
    now, following = (jnp.moveaxis(x, 0, 2) for x in (cov * decays, jnp.roll(cov, -1, axis=0)))
    gain = jnp.moveaxis(product(now, inverse_of(following)[0]), 2, 0)
    ones = jnp.ones_like(expected)
    return Chain(pieces.last, expected, ones, ones * law.burst_sd**2, pieces.shared, cov, gain)


def _identity(like: Array) -> np.ndarray:
    return np.eye(SIZE, dtype=like.dtype)[:, :, None]
