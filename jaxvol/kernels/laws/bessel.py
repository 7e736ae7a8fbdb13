"""The modified Bessel function of the first kind, of integer order, at a fixed cost.

Debye's uniform expansion is accurate for every argument once the order is moderately large. It
is taken at `n + shift`, and the three-term recurrence, which is stable downwards, leads back to
`n`. Values need no regions, so nothing branches and they have no seams.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from jaxvol.kernels.vector_math import horner

# By bytes of precision: the shift of the order, and the number of terms in the expansion.
_EFFORT = {4: (8, 6), 8: (16, 9)}
# Likewise: the argument beyond which `ratio_slope` takes its asymptotic form.
_FAR = {4: 200.0, 8: 1e5}


class Bessel(NamedTuple):
    """`log(I_n(z) exp(-z))`, the ratio `I_(n+1)(z) / I_n(z)`, and one minus that ratio.

    The last is kept apart because the ratio tends to 1, and scores depend on the difference.
    """

    log_scaled: Array
    ratio: Array
    gap: Array


class Expansion(NamedTuple):
    """`I_n(z) exp(-z) = mantissa exp(exponent) (z / (z + offset))**n`, and `ratio / gap`."""

    mantissa: Array
    exponent: Array
    offset: Array
    odds: Array


def log_bessel_i(n: ArrayLike, z: ArrayLike) -> Array:
    """Return `log I_n(z)` for integer `n` and `z > 0`."""
    n, z = _floats(n, z)
    near_zero = (n == 0) & (z < 0.1)
    q = jnp.where(near_zero, z, 0) ** 2 / 4
    series = horner((1, -1 / 4, 1 / 9, -11 / 192, 19 / 600), q) * q
    return jnp.where(near_zero, series, bessel(jnp.abs(n), z).log_scaled + z)


def bessel_ratio(n: ArrayLike, z: ArrayLike) -> Array:
    """Return `I_(n+1)(z) / I_n(z)` for integer `n >= 0` and `z > 0`."""
    return bessel(*_floats(n, z)).ratio


@jax.jit
def expand(n: Array, z: Array) -> Expansion:
    """Evaluate without taking a logarithm. Differentiate `bessel`, not this."""
    shift, terms = _EFFORT[z.dtype.itemsize]
    order = n + shift
    radius = jnp.sqrt(order * order + z * z)
    excess = order * order / (radius + z)  # radius - z
    inverse, scale = 1 / radius, 1 / (order + radius)
    square = (order * inverse) ** 2
    value, slope = (
        horner([horner(term, square) for term in series], inverse) for series in _debye(terms)
    )
    slope = slope * (inverse * inverse)

    # Each I_k is divided by decay**k, which keeps the recurrence from overflowing.
    decay, base = z * scale, 2 * n * scale
    damping, above = decay * decay, value - (order + radius) * slope
    difference = (order + excess) * scale * value + z * slope
    for k in range(shift, 0, -1):
        pull = (base + 2 * k * scale) * value
        value, above, difference = pull + damping * above, value, pull - decay * difference
    mantissa = value / (jnp.sqrt(radius) * (2 * jnp.pi) ** 0.5)
    return Expansion(mantissa, excess, order + excess, decay * above / difference)


@jax.custom_jvp
def bessel(n: Array, z: Array) -> Bessel:
    """Evaluate at orders `n >= 0` and arguments `z > 0`, arrays of one floating type."""
    mantissa, exponent, offset, odds = expand(n, z)
    gap = 1 / (1 + odds)
    return Bessel(exponent - n * jnp.log1p(offset / z) + jnp.log(mantissa), odds * gap, gap)


def ratio_slope(n: Array, z: Array, at: Bessel) -> Array:
    """Return the derivative of the ratio by `z`.

    The ratio's differential equation cancels for large `z`, which ruins second derivatives. There
    the ratio is `z / (h + sqrt(h (h + 1) + z**2))` with `h = n + 1/2`, up to terms in `z**-3`.
    """
    half = n + 0.5
    root = jnp.sqrt(half * (half + 1) + z * z)
    far = (half + half * (half + 1) / root) * (1 / (half + root)) ** 2
    near = at.gap * (1 + at.ratio) - 2 * half * (at.ratio / z)
    return jnp.where(z > _FAR[z.dtype.itemsize], far, near)


@bessel.defjvp
def _bessel_jvp(primals: tuple, tangents: tuple) -> tuple[Bessel, Bessel]:
    (n, z), (_, dz) = primals, tangents
    at = bessel(n, z)
    slope = ratio_slope(n, z, at)
    return at, Bessel((n / z - at.gap) * dz, slope * dz, -slope * dz)


def _floats(n: ArrayLike, z: ArrayLike) -> tuple[Array, Array]:
    dtype = jnp.promote_types(jnp.result_type(float, z), jnp.float32)
    return jnp.asarray(n, dtype), jnp.asarray(z, dtype)


@cache
def _debye(terms: int) -> tuple[list[list[float]], list[list[float]]]:
    """Coefficients in `t**2` of `u_k(t) / t**k` and of `(u_k / 2 + t u_k') / t**k`."""
    t, u = Polynomial([0, 1]), Polynomial([1])
    values, slopes = [], []
    for k in range(terms):
        values.append(u.coef[k::2].tolist())
        slopes.append((u / 2 + t * u.deriv()).coef[k::2].tolist())
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return values, slopes[:-1]
