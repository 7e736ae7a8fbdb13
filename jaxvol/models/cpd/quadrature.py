"""Nodes that integrate the intensity out of every stretch of exponential durations.

Given `m` durations of sum `S`, an intensity with a Gamma(shape, rate) prior has a log that lies
near `log((shape + m) / (rate + S))`, within about `1 / sqrt(shape + m)`. Short stretches thus
need a wide, coarse rule, and long ones a fine rule where their averages fall. The nodes here
are evenly spaced in a smooth function of the log intensity whose slope is the density needed,
so the trapezoid rule keeps its exponential convergence. The number of nodes is fixed by the
data; their places follow the parameters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import ArrayLibrary, Numeric

_Vector = np.ndarray | Array

LEVELS = 20  # Stretches of up to 2**19 durations are told apart.
_TAIL = 22.0  # The log of the factor by which an integrand has fallen at the outermost nodes.
_MARGIN = 3.0  # A level's density reaches this many standard deviations past its extremes,
_SOFTNESS = 4.0  # and fades over this many.
_DECISIVE = 50.0  # A gain in log-likelihood that pays for a change, however rare changes are.
_UNDERFLOW = 600  # A fall in log density that double precision still holds, with some room.
_LEAST_DENSITY = 0.85  # The share of the nodes wanted below which accuracy is not assured.


class Stretches(NamedTuple):
    """For lengths 1, 2, 4, ...: the least and greatest sum of that many adjacent durations.

    Stretches whose parts differ beyond doubt are left out: no probability of change above
    `least_p` gives them one intensity.
    """

    length: _Vector
    least: _Vector
    most: _Vector
    least_p: _Vector


class Nodes(NamedTuple):
    """Log intensities and the logs of their weights, which are NaN if the nodes are too few."""

    log_intensity: Array
    log_weight: Array


def stretches(values: np.ndarray, offsets: np.ndarray) -> Stretches:
    """Summarise the series `values[offsets[i]:offsets[i + 1]]`."""
    remaining = np.repeat(offsets[1:], np.diff(offsets)) - np.arange(len(values))
    parts = [values]  # The sums that start at each duration, for each length so far.
    levels, least_p = [(1.0, values.min(), values.max())], 0.0
    for length in 2 ** np.arange(1, min(LEVELS, int(remaining.max()).bit_length())):
        sums = parts[-1][: -length // 2] + parts[-1][length // 2 :]
        inside = plausible = remaining[: len(sums)] >= length
        for pieces, part in zip((2, 4), parts[::-1], strict=False):
            logs = np.log(np.maximum(part, np.finfo(float).tiny))
            mean_log = (
                sum(logs[k * length // pieces :][: len(sums)] for k in range(pieces)) / pieces
            )
            gain = length * (np.log(np.maximum(sums / pieces, np.finfo(float).tiny)) - mean_log)
            plausible = plausible & (gain < _DECISIVE * (pieces - 1))
        if (inside != plausible).any():
            least_p = np.exp(20 - _DECISIVE)
        if plausible.any():
            levels.append((float(length), sums[plausible].min(), sums[plausible].max()))
        parts = [parts[-1], sums]
    levels += levels[-1:] * (LEVELS - len(levels))
    length, least, most = np.array(levels).T
    return Stretches(length, least, most, np.array(least_p))


def node_count(data: Stretches, typical: float) -> int:
    """Return a round number of nodes that serves any prior which is not at odds with the data.

    Args:
        data: From `stretches`.
        typical: A typical duration.
    """
    priors = ((0.1, 1e-5 * typical), (1.0, 1e-2 * typical), (30.0, 10 * typical))
    wanted = max(_Warp.build(shape, rate, data, np).wanted(np) for shape, rate in priors)
    step = max(64, 2 ** int(np.log2(wanted) - 2))
    return step * int(np.ceil(wanted / step))


@partial(jax.jit, static_argnames="count")
def nodes(shape: Numeric, rate: Numeric, p: Numeric, data: Stretches, *, count: int) -> Nodes:
    """Place `count` nodes. They are constants as far as derivatives are concerned."""
    shape, rate, data = lax.stop_gradient((shape, rate, data))
    warp = _Warp.build(shape, rate, data, jnp)
    wanted = warp.wanted(jnp)
    target = warp(warp.low, jnp)[0] + wanted * jnp.linspace(0, 1, count, dtype=wanted.dtype)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, reach = state
        return u + jnp.where(warp(u, jnp)[0] < target, reach, -reach), reach / 2

    def refine(_: int, u: Array) -> Array:
        value, slope = warp(u, jnp)
        return u - (value - target) / slope

    middle = jnp.full_like(target, (warp.low + warp.high) / 2)
    u = lax.fori_loop(0, 12, halve, (middle, (warp.high - warp.low) / 4))[0]
    u = lax.fori_loop(0, 3, refine, u)
    log_weight = jnp.log(wanted / (count - 1) / warp(u, jnp)[1])

    # Beyond this distance from the prior, its density underflows where the data need it.
    excess = jnp.stack([warp.left, warp.right]) + jnp.log(rate / shape)
    in_range = jnp.max(shape * (jnp.expm1(excess) - excess)) < _UNDERFLOW
    sound = in_range & (count >= _LEAST_DENSITY * wanted) & (p >= data.least_p)
    return Nodes(u, jnp.where(sound, log_weight, jnp.nan))


class _Warp(NamedTuple):
    """An increasing function of the log intensity. `xp` is NumPy or its JAX twin."""

    low: _Vector
    high: _Vector
    floor: _Vector
    rise: _Vector
    left: _Vector
    right: _Vector
    spread: _Vector

    @staticmethod
    def build(shape: Numeric, rate: Numeric, data: Stretches, xp: ArrayLibrary) -> "_Warp":
        order = shape + data.length
        left, right = xp.log(order / (rate + data.most)), xp.log(order / (rate + data.least))
        drop = _TAIL / order
        low = xp.min(left - xp.sqrt(drop * (drop + 2)) - xp.minimum(drop, 1))
        high = xp.max(right + xp.log1p(drop + xp.sqrt(2 * drop)))

        # A level also serves stretches up to the next length, and lies within all shorter ones.
        density = xp.sqrt(0.86 * (shape + 1.4 * data.length) + 3.3)
        floor = density[0] / 4
        longer = data.length >= data.length[:, None]
        left = xp.min(xp.where(longer, left, xp.inf), axis=1)
        right = xp.max(xp.where(longer, right, -xp.inf), axis=1)
        rise = xp.diff(density, prepend=floor[None])
        return _Warp(low, high, floor, rise, left, right, 1 / xp.sqrt(order))

    def __call__(self, u: _Vector, xp: ArrayLibrary) -> tuple[_Vector, _Vector]:
        """Return the value and the slope."""
        rising = u[..., None] - self.left + _MARGIN * self.spread
        falling = u[..., None] - self.right - _MARGIN * self.spread
        up, down = (xp.sqrt(x * x + (_SOFTNESS * self.spread) ** 2) for x in (rising, falling))
        return (
            self.floor * u + xp.sum(self.rise * (up - down), axis=-1) / 2,
            self.floor + xp.sum(self.rise * (rising / up - falling / down), axis=-1) / 2,
        )

    def wanted(self, xp: ArrayLibrary) -> _Vector:
        return self(self.high, xp)[0] - self(self.low, xp)[0]
