"""Elementary functions in forms that a CPU can vectorise."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Taking these bits off a float's leaves its exponent for a mantissa in [sqrt(1/2), sqrt(2)).
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Evaluate a polynomial whose coefficients start with the constant."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return cast(Array, total)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return `jnp.log(x)`, which in float64 XLA computes one element at a time on a CPU."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    if not x.shape:
        return _scalar_log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    rest = lax.bitcast_convert_type(bits - (power << 52), x.dtype)
    t = (rest - 1) / (rest + 1)
    series = horner([2 / k for k in range(1, 21, 2)], t * t) * t
    value = series + power.astype(x.dtype) * math.log(2)
    beyond = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, beyond)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


# The library's own is quicker on a single number, which under `vmap` turns out to be many.
_scalar_log = custom_vmap(lambda x: jnp.log(x))
_scalar_log.def_vmap(lambda size, batched, x: (log(x), True))
