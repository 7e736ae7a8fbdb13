"""The score-driven recursion for the dispersion of Skellam price changes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels.laws import skellam
from jaxvol.kernels.recurrence import lagged, linear_recurrence, recurrence

# Far outside any real dispersion. It keeps a wild trial step from overflowing.
_LOG_LIMIT = 25.0


class Dynamics(NamedTuple):
    """The parameters of the recursion. None switches a term off."""

    alpha: Any
    phi: Any
    theta: Any
    pi: Any


def states(
    y: Array, level: Array, first: Array, dynamics: Dynamics, power: float
) -> tuple[Array | None, Array]:
    """Return the mean and the overdispersion that each change has, given the earlier ones.

    Args:
        y: The changes, `(steps, lanes)`.
        level: The part of the log overdispersion that does not depend on earlier changes.
        first: Where a series starts.
        power: Scores are divided by this power of their variance.
    """
    mean = None
    if dynamics.theta is not None:
        theta = jnp.where(first, 0, dynamics.theta)
        mean = linear_recurrence(-theta, theta * lagged(y))

    def step(state: tuple[Array, ...], row: Any, dynamics: Dynamics) -> tuple[Array]:
        y, mean, level, first = row
        return (_advance(jnp.where(first, 0, state[0]), y, mean, level, dynamics, power),)

    (following,) = recurrence(step, 1, (y, mean, level, first), dynamics)
    return mean, _dispersion(level, jnp.where(first, 0, lagged(following)))


def step(
    state: tuple[Array, Array], y: Array, level: Array, first: Array, dynamics: Dynamics
) -> tuple[tuple[Array, Array], Array]:
    """Take one change through `states`, with unit scaling. Also return its log probability."""
    mean, excess = (jnp.where(first, 0, part) for part in state)
    law = (None if dynamics.theta is None else mean, _dispersion(level, excess), dynamics.pi)
    log_pmf, score = skellam.log_pmf_and_score(y, *law)
    following = mean if dynamics.theta is None else dynamics.theta * (y - mean)
    return (following, dynamics.phi * excess + dynamics.alpha * score), log_pmf


def _dispersion(level: Array, excess: Array) -> Array:
    return jnp.exp(jnp.clip(level + excess, -_LOG_LIMIT, _LOG_LIMIT))


def _advance(
    excess: Array, y: Array, mean: Array | None, level: Array, dynamics: Dynamics, power: float
) -> Array:
    dispersion = _dispersion(level, excess)
    score = skellam.log_pmf_and_score(y, mean, dispersion, dynamics.pi)[1]
    if power:
        score = score * skellam.information(mean, dispersion, dynamics.pi) ** -power
    return dynamics.phi * excess + dynamics.alpha * score


@partial(jax.jit, static_argnames="power")
def simulate(key: Array, level: Array, first: Array, dynamics: Dynamics, *, power: float) -> Array:
    """Draw changes of the shape of `level`. They are NaN once the dispersion has exploded."""
    theta, pi = (0.0 if value is None else value for value in dynamics[2:])

    def step(state: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
        key, level, first = row
        mean, excess = (jnp.where(first, 0, part) for part in state)
        law = skellam.ZeroInflatedSkellam.from_mean(
            mean, _dispersion(level, excess), gate=pi, validate_args=False
        )
        # JAX draws Poisson counts in single precision, which fails for larger rates.
        y = jnp.where(law.variance < 1e6, law.sample(key).astype(level.dtype), jnp.nan)
        return (theta * (y - mean), _advance(excess, y, mean, level, dynamics, power)), y

    zero = jnp.zeros_like(level[0])
    return lax.scan(step, (zero, zero), (jax.random.split(key, len(level)), level, first))[1]
