"""The score-driven recursion for the distribution of Skellam price changes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.inference.parameters import DeviceParams
from jaxvol.kernels.laws import skellam
from jaxvol.kernels.recurrence import lagged, linear_recurrence, states_before

# Far outside any real dispersion. It keeps a wild trial step from overflowing.
_LOG_LIMIT = 25.0
# JAX draws Poisson counts in single precision, which fails for larger variances.
_MOST_VARIANCE = 1e6
# A robust recursion bends the score from here on, to at most twice this. It is the score of a
# change of five deviations, or of a dozen ticks where most changes are zero.
_BENT_SCORE = 12.0


class Reaction(NamedTuple):
    """How the score becomes the step of the log dispersion.

    Attributes:
        power: The score is divided by its variance to this power.
        is_bounded: Whether a very large score is bent first.
    """

    power: float
    is_bounded: bool


class Memory(NamedTuple):
    """What earlier changes leave to the next one.

    Attributes:
        mean: Its mean, or None in a model without one.
        excess: Its log overdispersion, less the level.
    """

    mean: Array | None
    excess: Array


def restarted(params: DeviceParams, memory: Memory | None, first: Array) -> Memory:
    """Return the memory with zeros where a series starts, or everywhere if there is none."""
    if memory is None:
        zero = jnp.zeros(first.shape, params["phi"].dtype)
        return Memory(zero if "theta" in params else None, zero)
    return jax.tree.map(lambda part: jnp.where(first, 0, part), memory)


def dispersion(memory: Memory, level: Array) -> Array:
    """Return the overdispersion. `level` is the part of its log that no earlier change moves."""
    return jnp.exp(jnp.clip(level + memory.excess, -_LOG_LIMIT, _LOG_LIMIT))


def advance(
    params: DeviceParams, memory: Memory, y: Array, level: Array, reaction: Reaction
) -> tuple[Memory, Array]:
    """Return the memory after the change `y`, and its log probability."""
    law = (memory.mean, dispersion(memory, level), params.get("pi"))
    log_pmf, score = skellam.log_pmf_and_score(y, *law)
    if reaction.is_bounded:
        # Beyond the bend this rises with slope 1 at first, so the likelihood has no kink.
        bent = _BENT_SCORE * (2 - _BENT_SCORE / jnp.maximum(score, _BENT_SCORE))
        score = jnp.where(score > _BENT_SCORE, bent, score)
    if reaction.power:
        score = score * skellam.information(*law) ** -reaction.power
    mean = None if memory.mean is None else _next_mean(params, y, memory.mean)
    return Memory(mean, params["phi"] * memory.excess + params["alpha"] * score), log_pmf


def _next_mean(params: DeviceParams, y: Array, mean: Array | float) -> Array:
    return params["theta"] * (y - mean)


def memories(
    params: DeviceParams, y: Array, level: Array, first: Array, reaction: Reaction
) -> Memory:
    """Return the memory that `advance` is given at each change, `(steps, lanes)`.

    The mean is linear and ignores the dispersion, so it is solved first. That leaves one state
    in the loop, whose second derivatives cost less than those of two.
    """
    mean = None
    if "theta" in params:
        slope = jnp.where(first, 0, _next_mean(params, jnp.zeros_like(y), 1.0))
        mean = linear_recurrence(slope, jnp.where(first, 0, _next_mean(params, lagged(y), 0.0)))

    def step(
        excess: Array | None, row: tuple[Array, Array | None, Array, Array], params: DeviceParams
    ) -> Array:
        y, mean, level, first = row
        excess = jnp.zeros_like(y) if excess is None else jnp.where(first, 0, excess)
        return advance(params, Memory(mean, excess), y, level, reaction)[0].excess

    dynamics = {name: params[name] for name in ("alpha", "phi", "theta", "pi") if name in params}
    return Memory(mean, states_before(step, (y, mean, level, first), dynamics, first.shape))


@partial(jax.jit, static_argnames="reaction")
def simulate(
    key: Array, params: DeviceParams, level: Array, first: Array, *, reaction: Reaction
) -> Array:
    """Draw changes of the shape of `level`. They are NaN once the dispersion has exploded."""

    def step(memory: Memory, row: tuple[Array, Array, Array]) -> tuple[Memory, Array]:
        key, level, first = row
        memory = restarted(params, memory, first)
        law = skellam.ZeroInflatedSkellam.from_mean(
            0.0 if memory.mean is None else memory.mean,
            dispersion(memory, level),
            gate=params.get("pi", 0.0),
            validate_args=False,
        )
        y = jnp.where(law.variance < _MOST_VARIANCE, law.sample(key).astype(level.dtype), jnp.nan)
        return advance(params, memory, y, level, reaction)[0], y

    rows = (jax.random.split(key, len(level)), level, first)
    return lax.scan(step, restarted(params, None, first[0]), rows)[1]
