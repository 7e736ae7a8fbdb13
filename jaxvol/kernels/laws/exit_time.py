"""The distribution of Z, the time that standard Brownian motion takes to leave [-1, 1].

It has two alternating series, one for small z and one for large. They converge equally fast at
z = 2 / pi, where three terms reach double precision. The leading term is factored out, so logs
hold far into both tails.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, log_ndtr
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

# The mean and the variance of log Z.
MEAN_LOG = -0.296014725365869
VAR_LOG = 0.618600438161886

# A normal mixture for log Z with the same mean and variance: scripts/fit_exit_time_mixture.py.
MIXTURE_WEIGHTS = (0.02907173753, 0.22382569538, 0.517353170834, 0.197941036619, 0.031808359638)
MIXTURE_MEANS = (-1.741160663352, -1.086689650756, -0.252609881512, 0.482410795014, 1.038486042614)
MIXTURE_VARIANCES = (0.145358312438, 0.217802735742, 0.284601599823, 0.182922311482, 0.124829977504)

# Where one series takes over from the other, and the rate at which the late tail falls.
_SWITCH = 2 / math.pi
_RATE = math.pi**2 / 8
_LOG_HALF = math.log(0.5)


def log_density(z: ArrayLike) -> Array:
    """Return the log density of Z."""
    z, small, large = _sides(z)
    early = 0.5 * math.log(2 / math.pi) - 1.5 * jnp.log(small) - 0.5 / small
    late = math.log(math.pi / 2) - _RATE * large
    ratio = jnp.exp(jnp.where(z < _SWITCH, -4 / small, -8 * _RATE * large))
    value = jnp.where(z < _SWITCH, early, late) + jnp.log1p(5 * ratio**3 - 3 * ratio)
    return jnp.where(z <= 0, -jnp.inf, value)


def log_cdf(z: ArrayLike) -> Array:
    """Return log P(Z <= z)."""
    z, small, large = _sides(z)
    late = jnp.log1p(-jnp.exp(_late_log_survival(large)))
    return jnp.where(z <= 0, -jnp.inf, jnp.where(z < _SWITCH, _early_log_cdf(small), late))


def log_survival(z: ArrayLike) -> Array:
    """Return log P(Z > z)."""
    z, small, large = _sides(z)
    early = jnp.log1p(-jnp.exp(_early_log_cdf(small)))
    return jnp.where(z <= 0, 0.0, jnp.where(z < _SWITCH, early, _late_log_survival(large)))


def quantile(p: ArrayLike) -> Array:
    """Return the z with P(Z <= z) = p."""
    return quantile_from_logs(jnp.log(p), jnp.log1p(-jnp.asarray(p)))


@jax.custom_jvp
def quantile_from_logs(log_below: Array, log_above: Array) -> Array:
    """Return the quantile at p from log p and log(1 - p), however near p is to 0 or 1."""
    is_early = log_below < math.log(0.4196)  # P(Z <= 2 / pi), rounded
    is_zero = log_below == -jnp.inf
    below = jnp.where(is_early & ~is_zero, log_below, -1.0)
    above = jnp.where(is_early, _LOG_HALF, log_above)

    # Newton's method on w = 1 / z, in which the log cdf is almost a straight line.
    w = math.log(8 / math.pi) - 2 * below
    w = w - jnp.log(w + 2 - jnp.log(w + 2))
    for _ in range(3):
        # Far out, density / cdf is a difference of huge logs, and its limit is more exact.
        near = jnp.minimum(w, 1e3)
        value = _early_log_cdf(1 / w)
        slope = jnp.exp(log_density(1 / near) - jnp.where(w > near, 0.0, value)) / near**2
        w = w + (value - below) / jnp.where(w > near, 0.5 + 0.5 / w, slope)

    leading = z = (math.log(4 / math.pi) - above) / _RATE
    for _ in range(2):
        ratio = jnp.exp(-8 * _RATE * z)
        step = leading + jnp.log1p(ratio**3 / 5 - ratio / 3) / _RATE - z
        z = jnp.where(jnp.isinf(z), z, z + step / (1 - 8 * ratio / (3 - ratio)))
    z = jnp.where(is_early, jnp.where(is_zero, 0.0, 1 / w), z)
    return jnp.where(jnp.isnan(log_below + log_above), jnp.nan, z)


@quantile_from_logs.defjvp
def _quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    z = quantile_from_logs(*primals)
    is_early, is_inside = z < _SWITCH, (z > 0) & (z < jnp.inf)
    log_tail = jnp.where(is_inside, jnp.where(is_early, primals[0], primals[1]), 0.0)
    slope = jnp.exp(log_tail - log_density(jnp.where(is_inside, z, 1.0)))
    return z, jnp.where(is_inside, slope * jnp.where(is_early, tangents[0], -tangents[1]), 0.0)


def _sides(z: ArrayLike) -> tuple[Array, Array, Array]:
    """Return z, and a copy for each series that is harmless where the other one applies."""
    z = jnp.asarray(z, jnp.result_type(float, z))
    return z, jnp.where((z > 0) & (z < _SWITCH), z, _SWITCH), jnp.where(z < _SWITCH, _SWITCH, z)


def _early_log_cdf(z: Array) -> Array:
    root = jax.lax.rsqrt(2 * jnp.maximum(z, 0.05))  # below 0.05 the later terms are under 1e-34
    later = (erfc(5 * root) - erfc(3 * root)) / erfc(root)
    return math.log(4) + log_ndtr(-jax.lax.rsqrt(z), series_order=5) + jnp.log1p(later)


def _late_log_survival(z: Array) -> Array:
    ratio = jnp.exp(-8 * _RATE * z)
    return math.log(4 / math.pi) - _RATE * z + jnp.log1p(ratio**3 / 5 - ratio / 3)


class ExitTime(Distribution):
    """The time that Brownian motion takes to move a given distance either way.

    Args:
        scale: The mean: the squared distance over the motion's variance per unit of time.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"scale": constraints.positive}  # type: ignore[misc]
    reparametrized_params: ClassVar[list[str]] = ["scale"]  # type: ignore[misc]
    support = constraints.positive

    def __init__(self, scale: ArrayLike = 1.0, *, validate_args: bool | None = None) -> None:
        self.scale = scale
        super().__init__(batch_shape=jnp.shape(scale), validate_args=validate_args)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw by inverting the cdf, so that draws are differentiable in `scale`."""
        assert key is not None
        logit = jax.random.logistic(key, self.shape(sample_shape))
        return quantile_from_logs(-jax.nn.softplus(-logit), -jax.nn.softplus(logit)) * self.scale

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density."""
        return log_density(jnp.divide(value, self.scale)) - jnp.log(self.scale)

    def cdf(self, value: ArrayLike) -> Array:
        """Return the probability of an exit by time `value`."""
        return jnp.exp(self.log_cdf(value))

    def log_cdf(self, value: ArrayLike) -> Array:
        """Return the log of `cdf`."""
        return log_cdf(jnp.divide(value, self.scale))

    def log_survival(self, value: ArrayLike) -> Array:
        """Return the log probability of no exit by time `value`."""
        return log_survival(jnp.divide(value, self.scale))

    def icdf(self, q: ArrayLike) -> Array:
        """Return the quantile at probability `q`."""
        return quantile(q) * self.scale

    @property
    def mean(self) -> Array:
        """The scale."""
        return jnp.multiply(self.scale, 1.0)

    @property
    def variance(self) -> Array:
        """Two thirds of the squared scale."""
        return jnp.square(self.scale) * (2 / 3)
