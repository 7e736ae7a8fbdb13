"""The filter of the stochastic price duration model.

The factors have unit variance. The first drives the log variance; a day level and a factor for
the log trade duration may follow it.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.kernels import kalman
from jaxvol.kernels.kalman import Evidence, Gaussian, Matrix, Vector
from jaxvol.kernels.laws import exit_time


class LatentFactors(NamedTuple):
    """The state's distribution.

    Attributes:
        speeds: Each factor's rate of mean reversion; 0 for the day level.
        correlation: The factors' stationary correlations.
        variance_weights, trade_weights: Their weights in the log variance and in the log mean
            trade duration.
    """

    speeds: Vector
    correlation: Matrix
    variance_weights: Vector
    trade_weights: Vector | None

    def decay(self, elapsed: Array, fresh: Array) -> Vector:
        """Return what is left of each factor after a time, or nothing where `fresh`."""
        return tuple(jnp.where(fresh, 0.0, jnp.exp(-speed * elapsed)) for speed in self.speeds)


class Measurement(NamedTuple):
    """What one spell says about the factors.

    Attributes:
        decay: From the previous spell's state to this one's.
        price: `log(credit / duration)` less the log variance's fixed part, which leaves the
            weighted factors minus log Z.
        trade, trade_variance: The same for the log mean trade duration, with its error variance.
    """

    decay: Vector
    price: Array
    trade: Array | None = None
    trade_variance: Array | None = None


def components(mixture: bool) -> list[tuple[float, float, float]]:
    """Return the weight, mean and variance of each normal in the distribution taken for log Z."""
    if not mixture:
        return [(1.0, exit_time.MEAN_LOG, exit_time.VAR_LOG)]
    parts = (exit_time.MIXTURE_WEIGHTS, exit_time.MIXTURE_MEANS, exit_time.MIXTURE_VARIANCES)
    return list(zip(*parts, strict=True))


def run(
    spells: Measurement, factors: LatentFactors, *, mixture: bool
) -> tuple[Gaussian, tuple[Array, Array, Array]]:
    """Return the filtered states, and each spell's log density and predicted sum's moments."""
    return kalman.run_filter(partial(step, mixture), len(factors.speeds), spells, factors)


def step(
    mixture: bool, state: Gaussian, spell: Measurement, factors: LatentFactors
) -> tuple[Gaussian, tuple[Array, Array, Array]]:
    """Take one spell through `run`."""
    noise = kalman.stationary_noise(spell.decay, factors.correlation)
    state = kalman.predict(state, spell.decay, noise)
    mean, variance = kalman.project(state, factors.variance_weights)
    laws = components(mixture)
    parts = [kalman.normal_evidence(spell.price + m - mean, variance + v) for _, m, v in laws]
    evidence = (
        kalman.mix_evidence([math.log(law[0]) for law in laws], parts) if mixture else parts[0]
    )
    state = kalman.update(state, factors.variance_weights, evidence)
    total = evidence.log_density
    if factors.trade_weights is not None:
        assert spell.trade is not None and spell.trade_variance is not None
        expected, spread = kalman.project(state, factors.trade_weights)
        evidence = kalman.normal_evidence(spell.trade - expected, spread + spell.trade_variance)
        state = kalman.update(state, factors.trade_weights, evidence)
        total += evidence.log_density
    return state, (total, mean, variance)


def still_waiting(state: Gaussian, weights: Vector, waited: Array) -> Gaussian:
    """Condition a state on `Z > waited * exp(weighted factors)`, by Gauss-Hermite quadrature."""
    mean, variance = kalman.project(state, weights)
    nodes, masses = (jnp.asarray(x, mean.dtype) for x in np.polynomial.hermite_e.hermegauss(24))
    spread = jnp.sqrt(variance + jnp.finfo(mean.dtype).eps)
    z = waited[..., None] * jnp.exp(mean[..., None] + spread[..., None] * nodes)
    log_shares = jnp.log(masses) + exit_time.log_survival(z)
    shares = jnp.exp(log_shares - log_shares.max(axis=-1, keepdims=True))
    first, second = ((shares * nodes**k).sum(axis=-1) / shares.sum(axis=-1) for k in (1, 2))
    log_chance = log_shares.max(axis=-1) + jnp.log(shares.sum(axis=-1) / masses.sum())
    evidence = Evidence(log_chance, first / spread, (second - first**2 - 1) / spread**2)
    return kalman.update(state, weights, evidence)


def log_gamma_moments(shape: Array) -> tuple[Array, Array]:
    """Return the mean and variance of the log of a Gamma variable of mean 1.

    These are `digamma(shape) - log(shape)` and `trigamma(shape)`, by ten steps of recurrence
    and the asymptotic series. Unlike JAX's own they hold no loop, so they differentiate cheaply.
    """
    inverses = [1 / (shape + k) for k in range(10)]
    r = 1 / (shape + 10)
    s = r * r
    mean = -r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    variance = r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    return mean + jnp.log1p(10 / shape) - sum(inverses), variance + kalman.dot(inverses, inverses)
