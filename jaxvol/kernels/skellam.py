"""The Skellam law of a difference of two Poisson counts, its scores and its information.

The functions take the `mean` and the overdispersion `dispersion = variance - |mean|`, so that
every real mean is admissible. A `mean` or an `inflation` of None is zero, and is faster.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jaxvol.kernels.bessel import bessel

_HALF_NODES = 32


def log_pmf_and_score(
    y: Array, mean: Array | None, dispersion: Array, inflation: Array | None = None
) -> tuple[Array, Array]:
    """Return the log probability of `y` and its derivative by the log of `dispersion`.

    With `inflation`, that share of the mass is first put on zero.
    """
    n = jnp.abs(y)
    if mean is None:
        at = bessel(n, dispersion)
        log_pmf, score = at.log_scaled, n - dispersion * at.gap
    else:
        up, down = _rates(mean, dispersion)
        log_pmf, z, ratio, gap = _from_rates(y, up, down, mean)
        toward = jnp.where(y > 0, up, down)
        lean = mean * mean / (z + up + down) * (ratio / z)
        score = dispersion * (n / (2 * toward) + lean - gap)
    if inflation is None:
        return log_pmf, score
    log_pmf, share = _inflate(y, log_pmf, inflation)
    return log_pmf, share * score


def information(mean: Array | None, dispersion: Array, inflation: Array | None = None) -> Array:
    """Return the variance of the score of `log_pmf_and_score`.

    The sum over outcomes has 65 terms. Once the law is wider than that it is smooth, and every
    few outcomes stand for their neighbours.
    """
    centre = jnp.zeros_like(dispersion) if mean is None else mean
    stride = lax.stop_gradient(jnp.ceil(jnp.sqrt(dispersion + jnp.abs(centre)) / 4))
    steps = jnp.arange(-_HALF_NODES, _HALF_NODES + 1, dtype=dispersion.dtype)
    y = lax.stop_gradient(jnp.round(centre))[..., None] + stride[..., None] * steps
    log_pmf, score = log_pmf_and_score(
        y, None if mean is None else mean[..., None], dispersion[..., None]
    )
    total = stride * jnp.sum(jnp.exp(log_pmf) * score**2, axis=-1)
    if inflation is None:
        return total
    zero = jnp.zeros_like(dispersion)
    log_pmf, score = log_pmf_and_score(zero, mean, dispersion)
    share = _inflate(zero, log_pmf, inflation)[1]
    return (1 - inflation) * (total - (1 - share) * jnp.exp(log_pmf) * score**2)


def _rates(mean: ArrayLike, dispersion: ArrayLike) -> tuple[Array, Array]:
    half = jnp.divide(dispersion, 2)
    return half + jnp.maximum(mean, 0), half + jnp.maximum(jnp.negative(mean), 0)


def _from_rates(y: Array, up: Array, down: Array, mean: Array) -> tuple[Array, ...]:
    """Return the log probability, the Bessel argument, and the Bessel ratio and its gap."""
    z = 2 * jnp.sqrt(up * down)
    at = bessel(jnp.abs(y), z)
    log_pmf = at.log_scaled - mean * mean / (z + up + down) + y / 2 * jnp.log(up / down)
    return log_pmf, z, at.ratio, at.gap


def _inflate(y: Array, log_pmf: Array, inflation: Array) -> tuple[Array, Array]:
    """Return the inflated log probability, and the chance that `y` is a Skellam draw."""
    own = (1 - inflation) * jnp.exp(log_pmf)
    mixed = (y == 0) & (inflation + own > 0)
    total = jnp.where(mixed, inflation + own, 1 - inflation)
    return jnp.log(total) + jnp.where(mixed, 0, log_pmf), jnp.where(mixed, own / total, 1)


class Skellam(Distribution):
    """The law of `N1 - N2` for independent Poisson counts of means `rate1` and `rate2`."""

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "rate1": constraints.positive,
        "rate2": constraints.positive,
    }
    support = constraints.integer_interval(-jnp.inf, jnp.inf)

    def __init__(
        self, rate1: ArrayLike, rate2: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.rate1, self.rate2 = promote_shapes(rate1, rate2)
        shapes = (jnp.shape(getattr(self, name)) for name in self.arg_constraints)
        super().__init__(lax.broadcast_shapes(*shapes), validate_args=validate_args)

    @classmethod
    def from_mean(cls, mean: ArrayLike, dispersion: ArrayLike, **others: Any) -> "Skellam":
        """Build the law whose Skellam part has this mean and variance `|mean| + dispersion`."""
        return cls(*_rates(mean, dispersion), **others)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape)
        up = jax.random.poisson(first, self.rate1, shape)
        return up - jax.random.poisson(second, self.rate2, shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._log_pmf(value)

    def _log_pmf(self, value: ArrayLike) -> Array:
        dtype = jnp.result_type(float, self.rate1, self.rate2)
        y, up, down = (jnp.asarray(part, dtype) for part in (value, self.rate1, self.rate2))
        return jnp.where(y == jnp.round(y), _from_rates(y, up, down, up - down)[0], -jnp.inf)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.rate1 - self.rate2, self.batch_shape)

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.rate1 + self.rate2, self.batch_shape)


class ZeroInflatedSkellam(Skellam):
    """Zero with probability `gate`, and otherwise a draw of `Skellam(rate1, rate2)`."""

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        **Skellam.arg_constraints,
        "gate": constraints.unit_interval,
    }

    def __init__(
        self,
        rate1: ArrayLike,
        rate2: ArrayLike,
        gate: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        rate1, rate2, self.gate = promote_shapes(rate1, rate2, gate)
        super().__init__(rate1, rate2, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        draws = super().sample(first, sample_shape)
        return jnp.where(jax.random.bernoulli(second, self.gate, draws.shape), 0, draws)

    def _log_pmf(self, value: ArrayLike) -> Array:
        return _inflate(jnp.asarray(value), super()._log_pmf(value), jnp.asarray(self.gate))[0]

    @property
    def mean(self) -> Array:
        return (1 - self.gate) * super().mean

    @property
    def variance(self) -> Array:
        return (1 - self.gate) * (super().variance + self.gate * super().mean ** 2)
