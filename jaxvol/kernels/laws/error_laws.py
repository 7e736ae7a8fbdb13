"""Distributions for the errors of duration models.

Those for durations have mean 1. Those for log durations have mean 0 and variance 1. The logs of
both tails hold far out, and have second derivatives in the shape parameters.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln, log_ndtr

from jaxvol._util.arrays import Numeric
from jaxvol.kernels.laws import exit_time
from jaxvol.kernels.vector_math import horner

# A double-exponential rule for integrals over (0, inf) of what decays about as exp(-x).
_T = np.arange(-19, 30) / 6
_NODES = np.exp(_T - np.exp(-_T))
_WEIGHTS = _NODES * (1 + np.exp(-_T)) / 6
# log(Gamma(x + 1/2) / (Gamma(x) sqrt(x))) in odd powers of 1 / x, and the df = 2 x from which
# these terms give it in double precision.
_GAMMA_RATIO_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432)
_SERIES_FROM_DF = 30


class ErrorLaw(ABC):
    """A continuous distribution. Its dataclass fields are its shape parameters."""

    @abstractmethod
    def log_density(self, u: Array) -> Array:
        """Return the log density."""

    @abstractmethod
    def log_tails(self, u: Array) -> tuple[Array, Array]:
        """Return the log probabilities below and above `u`."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Return independent draws."""


@dataclass
class Exponential(ErrorLaw):
    """Survival `exp(-u)`."""

    def log_density(self, u: Array) -> Array:
        return -u

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        return _log_complement(-u), -u

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.exponential(size=size)


@dataclass
class Weibull(ErrorLaw):
    """Survival `exp(-(c u)^gamma)`."""

    gamma: float | Array

    def _log_hazard(self, u: Array) -> Array:
        return self.gamma * (jnp.log(u) + gammaln(1 + 1 / self.gamma))

    def log_density(self, u: Array) -> Array:
        power = self._log_hazard(u)
        return jnp.log(self.gamma) - jnp.log(u) + power - jnp.exp(power)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        power = self._log_hazard(u)
        return _tails_from_hazard(power, jnp.exp(power))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.weibull(self.gamma, size) / math.gamma(1 + 1 / self.gamma)


@dataclass
class Gamma(ErrorLaw):
    """The Gamma distribution whose rate equals its shape."""

    shape: float | Array

    def _of_log(self, v: Array) -> Array:
        """Return the log density of log u."""
        return self.shape * (v - jnp.exp(v) + jnp.log(self.shape)) - gammaln(self.shape)

    def log_density(self, u: Array) -> Array:
        return self._of_log(jnp.log(u)) - jnp.log(u)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        def fall(step: Array) -> Array:
            return self.shape * (step - u[..., None] * jnp.expm1(jnp.minimum(step, 20.0)))

        pace = self.shape * jnp.abs(u - 1) + jnp.sqrt(self.shape * u) + (u > 1)
        return _tails_by_quadrature(self._of_log(jnp.log(u)), fall, u > 1, pace)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.shape, size)


@dataclass
class Burr(ErrorLaw):
    """Survival `(1 + (c u)^kappa)^(-1 / sigma2)`, with `sigma2 < kappa`. Weibull in the limit 0."""

    kappa: float | Array
    sigma2: float | Array

    def _log_scale(self) -> Array:
        room = jnp.where(self.sigma2 < self.kappa, 1 / self.sigma2 - 1 / self.kappa, jnp.nan)
        return betaln(room, 1 + 1 / self.kappa) - jnp.log(self.sigma2)

    def log_density(self, u: Array) -> Array:
        power = self.kappa * (jnp.log(u) + self._log_scale())
        decay = (1 + 1 / self.sigma2) * jnp.logaddexp(0.0, power)
        return jnp.log(self.kappa / self.sigma2) - jnp.log(u) + power - decay

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        power = self.kappa * (jnp.log(u) + self._log_scale())
        hazard = jnp.logaddexp(0.0, power) / self.sigma2
        return _tails_from_hazard(power - jnp.log(self.sigma2), hazard)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        power = np.expm1(self.sigma2 * rng.exponential(size=size))
        return power ** (1 / self.kappa) / np.exp(self._log_scale())


@dataclass
class ExitTimeLaw(ErrorLaw):
    """The time that standard Brownian motion takes to leave [-1, 1]."""

    def log_density(self, u: Array) -> Array:
        return exit_time.log_density(u)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        return exit_time.log_cdf(u), exit_time.log_survival(u)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return np.array(_exit_time_quantile(rng.uniform(1e-300, 1, size)))


@dataclass
class Normal(ErrorLaw):
    """The standard normal distribution."""

    def log_density(self, u: Array) -> Array:
        return -0.5 * (u**2 + math.log(2 * math.pi))

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        smaller = log_ndtr(jnp.where(u > 0, -u, u), series_order=5)
        return _both_tails(smaller, u > 0)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(size)


@dataclass
class StudentT(ErrorLaw):
    """Student's t, scaled to variance 1, with `df > 2`."""

    df: float | Array

    def log_density(self, u: Array) -> Array:
        return student_log_density(u**2, self.df)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        # With u = sqrt(df - 2) sinh(v), the density of v is proportional to cosh(v)^-df.
        width = jnp.sqrt(u**2 + self.df - 2)
        tanh = u / width

        def fall(step: Array) -> Array:
            size, slope = jnp.abs(step), tanh[..., None] * jnp.sign(step)
            return -self.df * (size + jnp.log1p((1 - slope) / 2 * jnp.expm1(-2 * size)))

        pace = self.df * jnp.abs(tanh) + jnp.sqrt(self.df)
        return _tails_by_quadrature(self.log_density(u) + jnp.log(width), fall, u > 0, pace)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.standard_t(self.df, size) * np.sqrt(1 - 2 / self.df)


@dataclass
class LogExitTime(ErrorLaw):
    """The log of the exit time, standardised."""

    def _log_z(self, u: Array) -> Array:
        # Both tails are doubly exponential; the limits keep them finite in single precision.
        return jnp.clip(exit_time.MEAN_LOG + math.sqrt(exit_time.VAR_LOG) * u, -25.0, 25.0)

    def log_density(self, u: Array) -> Array:
        log_z = self._log_z(u)
        return exit_time.log_density(jnp.exp(log_z)) + log_z + 0.5 * math.log(exit_time.VAR_LOG)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        return ExitTimeLaw().log_tails(jnp.exp(self._log_z(u)))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        log_z = np.log(ExitTimeLaw().draw(rng, size))
        return (log_z - exit_time.MEAN_LOG) / math.sqrt(exit_time.VAR_LOG)


_exit_time_quantile = jax.jit(exit_time.quantile)


def student_log_density(square: Array, df: Numeric) -> Array:
    """Return the log density of Student's t of variance 1, at a point with this square.

    It stays exact as `df` grows without bound, as it does in a fit to normal data. There a
    difference of two `gammaln` is all rounding, so Stirling's series for it takes over.
    """
    half = jnp.minimum(df, 2 * _SERIES_FROM_DF) / 2
    exact = gammaln(half + 0.5) - gammaln(half) - 0.5 * jnp.log(half)
    series = horner(_GAMMA_RATIO_SERIES, jnp.asarray(2 / df) ** 2) * 2 / df
    constant = jnp.where(df < _SERIES_FROM_DF, exact, series)
    constant -= 0.5 * jnp.log(2 * math.pi * (df - 2) / df)
    return constant - (df + 1) / 2 * jnp.log1p(square / (df - 2))


def _log_complement(log_p: Array) -> Array:
    return jnp.log(-jnp.expm1(log_p))


def _tails_from_hazard(log_limit: Array, hazard: Array) -> tuple[Array, Array]:
    """Return the tails from a cumulative hazard, and the limit of its log where it underflows."""
    is_tiny = hazard < 1e-25
    return jnp.where(is_tiny, log_limit, _log_complement(-jnp.where(is_tiny, 1.0, hazard))), -hazard


def _both_tails(outer: Array, is_upper: Array) -> tuple[Array, Array]:
    inner = jnp.log1p(-jnp.exp(outer))
    return jnp.where(is_upper, inner, outer), jnp.where(is_upper, outer, inner)


def _tails_by_quadrature(
    log_density: Array, fall: Callable[[Array], Array], is_upper: Array, pace: Array
) -> tuple[Array, Array]:
    """Integrate a log-concave density away from its mode.

    JAX's incomplete gamma and beta functions underflow, and lack the derivatives in their shapes.

    Args:
        log_density: Its log at the point where the tail begins.
        fall: The change in that log over steps from there, given in a new last axis.
        is_upper: Whether the point lies above the mode.
        pace: About how fast the log falls.
    """
    pace = jax.lax.stop_gradient(pace)
    steps = (jnp.where(is_upper, 1.0, -1.0) / pace)[..., None] * _NODES.astype(pace.dtype)
    integral = (jnp.exp(fall(steps)) * _WEIGHTS.astype(pace.dtype)).sum(axis=-1) / pace
    return _both_tails(log_density + jnp.log(integral), is_upper)
