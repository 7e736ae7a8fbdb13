"""The Skellam distribution of a difference of two Poisson counts, its scores and its information.

The functions take the `mean` and the overdispersion `dispersion = variance - |mean|`, so that
every real mean is admissible. A `mean` or an `inflation` of None is zero, and is faster.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jaxvol.kernels.laws.bessel import bessel, expand, ratio_slope
from jaxvol.kernels.vector_math import log

# `information` sums over this many outcomes on each side: eight deviations at least.
_HALF_NODES = 32


class _Mass(NamedTuple):
    """A log probability, the score of the Skellam part, and that part's share of the mass."""

    log_pmf: Array
    score: Array
    share: Array


def log_pmf_and_score(
    y: Array, mean: Array | None, dispersion: Array, inflation: Array | None = None
) -> tuple[Array, Array]:
    """Return the log probability of `y` and its derivative by the log of `dispersion`.

    With `inflation`, that share of the mass is first put on zero.
    """
    at = _mass(y, mean, dispersion, inflation)
    return at.log_pmf, at.share * at.score


def _geometry(y: Array, mean: Array | None, dispersion: Array) -> tuple[Array, Array, Array]:
    """Return the Bessel argument, the variance, and twice the Poisson rate on the side of `y`."""
    if mean is None:
        return dispersion, dispersion, dispersion
    size = jnp.sign(mean) * mean
    z = jnp.sqrt(dispersion * (dispersion + 2 * size))
    return z, dispersion + size, dispersion + (size + jnp.sign(y) * mean)


@jax.custom_jvp
def _mass(y: Array, mean: Array | None, dispersion: Array, inflation: Array | None) -> _Mass:
    """Only `log_pmf` takes logarithms, which are slow, so a recursion on scores is free of them."""
    n, (z, variance, toward) = jnp.abs(y), _geometry(y, mean, dispersion)
    (mantissa, exponent, offset, _), at = expand(n, z), bessel(n, z)
    score, share = n - dispersion * at.gap, jnp.ones_like(at.gap)
    if mean is not None:
        surplus = mean * mean / (z + variance)  # variance - z
        exponent -= surplus
        score = dispersion * (n / toward + surplus * (at.ratio / z) - at.gap)
    if inflation is not None:
        mixed = (y == 0) & (inflation > 0)
        own = (1 - inflation) * mantissa * jnp.exp(jnp.where(mixed, exponent, 0))
        mantissa, exponent = own + jnp.where(mixed, inflation, 0), jnp.where(mixed, 0, exponent)
        share = own / mantissa
    log_pmf = exponent + n * log(toward / (z + offset)) + log(mantissa)
    return _Mass(log_pmf, score, share)


@_mass.defjvp
def _mass_jvp(primals: tuple, tangents: tuple) -> tuple[_Mass, _Mass]:
    """Closed forms keep the gradient to a few passes over memory. At mean 0, sign(0) is 0."""
    (y, mean, dispersion, inflation), (_, d_mean, d_dispersion, d_inflation) = primals, tangents
    out = _mass(*primals)
    n, (z, variance, toward) = jnp.abs(y), _geometry(y, mean, dispersion)
    at, d_log = bessel(n, z), d_dispersion * (1 / dispersion)
    slope = ratio_slope(n, z, at)
    d_own = out.score * d_log
    if mean is None:
        d_score = dispersion * (dispersion * slope - at.gap) * d_log
    else:
        side, reduced, pull = jnp.sign(mean), at.ratio / z, n / toward
        size, lean = side * mean, (jnp.sign(y) + side) * pull
        part, narrow = dispersion / toward, dispersion / (variance + size)
        bend = narrow * (slope * variance**2 - reduced * mean**2) - n * part**2
        cross = side * narrow * (slope * variance + reduced * size) - lean * part
        d_own += (lean + side * (dispersion * reduced - 1)) * d_mean
        d_score = (out.score + bend) * d_log + cross * d_mean
    if inflation is None:
        return out, _Mass(d_own, d_score, jnp.zeros_like(out.share))
    added = jnp.where(y == 0, jnp.exp(-jnp.where(y == 0, out.log_pmf, 0)), 0)
    by_inflation = added - out.share / (1 - inflation)
    d_log_pmf = out.share * d_own + by_inflation * d_inflation
    d_share = (1 - out.share) * d_own - added / (1 - inflation) * d_inflation
    return out, _Mass(d_log_pmf, d_score, out.share * d_share)


def information(mean: Array | None, dispersion: Array, inflation: Array | None = None) -> Array:
    """Return the variance of the score of `log_pmf_and_score`.

    The sum over outcomes has 65 terms. Once the distribution is wider than that it is smooth, and
    every few outcomes stand for their neighbours.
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
    zero = _mass(jnp.zeros_like(dispersion), mean, dispersion, inflation)
    lost = (1 - zero.share) * zero.share * jnp.exp(zero.log_pmf) * zero.score**2
    return (1 - inflation) * total - lost


class Skellam(Distribution):
    """The distribution of `N1 - N2` for independent Poisson counts of means `rate1` and `rate2`."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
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
        """Build the one whose Skellam part has this mean and variance `|mean| + dispersion`."""
        half = jnp.divide(dispersion, 2)
        up, down = (half + jnp.maximum(side, 0) for side in (mean, jnp.negative(mean)))
        return cls(up, down, **others)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the two counts, and return their difference."""
        assert key is not None
        rates = jnp.stack(jnp.broadcast_arrays(self.rate1, self.rate2), axis=-1)
        counts = jax.random.poisson(key, rates, (*sample_shape, *self.batch_shape, 2))
        return counts[..., 0] - counts[..., 1]

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log probability, which is minus infinity off the integers."""
        return self._log_pmf(value)

    def _log_pmf(self, value: ArrayLike) -> Array:
        dtype = jnp.result_type(float, self.rate1, self.rate2)
        y, up, down = (jnp.asarray(part, dtype) for part in (value, self.rate1, self.rate2))
        z = 2 * jnp.sqrt(up * down)
        tilt = y / 2 * jnp.log(up / down) - (up - down) ** 2 / (z + up + down)
        return jnp.where(y == jnp.round(y), bessel(jnp.abs(y), z).log_scaled + tilt, -jnp.inf)

    @property
    def mean(self) -> Array:
        """The difference of the rates."""
        return jnp.broadcast_to(self.rate1 - self.rate2, self.batch_shape)

    @property
    def variance(self) -> Array:
        """The sum of the rates."""
        return jnp.broadcast_to(self.rate1 + self.rate2, self.batch_shape)


class ZeroInflatedSkellam(Skellam):
    """Zero with probability `gate`, and otherwise a draw of `Skellam(rate1, rate2)`."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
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

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw as `Skellam` does, and put zero in with probability `gate`."""
        assert key is not None
        first, second = jax.random.split(key)
        draws = super().sample(first, sample_shape)
        return jnp.where(jax.random.bernoulli(second, self.gate, draws.shape), 0, draws)

    def _log_pmf(self, value: ArrayLike) -> Array:
        own = super()._log_pmf(value)
        total = self.gate + (1 - self.gate) * jnp.exp(own)
        mixed = jnp.equal(value, 0) & (total > 0)
        return jnp.log(jnp.where(mixed, total, 1 - self.gate)) + jnp.where(mixed, 0, own)

    @property
    def mean(self) -> Array:
        """The mean, with the added zeros."""
        return (1 - self.gate) * super().mean

    @property
    def variance(self) -> Array:
        """The variance, with the added zeros."""
        return (1 - self.gate) * (super().variance + self.gate * super().mean ** 2)
