"""The Kalman filter of a random walk seen through noise, with its scores and information.

Returns have the tridiagonal covariance `v K + eta N`: `v` is the variance a second and `eta` that
of the noise. The filter runs at `v = 1` and a working ratio `eta / v`. The covariance is linear
in both, so whatever that ratio is, each return yields two statistics with the exact means

    E signal = info_vv * v + info_vn * eta,        E noise = info_vn * v + info_nn * eta.

The nearer the working ratio is to the truth, the smaller their variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.compat import enable_x64

# One compiled program serves all data: they pass through it in pieces of this shape.
_STEPS, _LANES = 512, 64
# Each lane first runs over this many earlier returns, to forget its start.
_LEAD = 64


class Returns(NamedTuple):
    """Returns with the diagonals of K and N, and their entries that link to the return before."""

    value: np.ndarray
    signal: np.ndarray
    signal_link: np.ndarray
    noise: np.ndarray
    noise_link: np.ndarray


class Statistics(NamedTuple):
    """What each return adds. `squares` and `log_variance` make up the normal log density."""

    signal: np.ndarray
    noise: np.ndarray
    info_vv: np.ndarray
    info_vn: np.ndarray
    info_nn: np.ndarray
    squares: np.ndarray
    log_variance: np.ndarray


def statistics(returns: Returns, ratio: np.ndarray, group: np.ndarray, groups: int) -> Statistics:
    """Filter the returns at the working `ratio` of each, and sum the statistics by `group`."""
    count, size = len(ratio), _STEPS * _LANES
    offsets = np.arange(-_LEAD, _STEPS)[:, None] + _STEPS * np.arange(_LANES)
    totals = np.zeros((len(Statistics._fields), groups))
    with enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        for begin in range(0, count, size):
            # Before the data stands a copy of the first return, which links to nothing.
            rows = np.clip(begin + offsets, 0, count - 1)
            parts = _filter(Returns(*(column[rows] for column in returns)), ratio[rows])
            members = group[begin : begin + size]
            starts = np.flatnonzero(np.diff(members, prepend=-1))
            sums = np.add.reduceat(np.asarray(parts)[:, : len(members)], starts, axis=1)
            totals[:, members[starts]] += sums
    return Statistics(*totals)


@jax.jit
def _filter(returns: Returns, ratio: Array) -> Array:
    def step(past: Array, row: tuple[Returns, Array]) -> tuple[Array, Array]:
        now, ratio = row
        variance, variance_v, variance_n, error, error_v, error_n, vv, vn, nn = past
        # The price shared with the return before keeps that return's ratio. Otherwise a change
        # of ratio could make the covariance indefinite.
        gain = (now.signal_link + ratio[0] * now.noise_link) / variance
        gain_v = (now.signal_link - gain * variance_v) / variance
        gain_n = (now.noise_link - gain * variance_n) / variance
        own = now.signal + ratio[1] * (now.noise + now.noise_link) - ratio[0] * now.noise_link
        state = jnp.stack(
            [
                own - gain**2 * variance,
                now.signal - gain * (now.signal_link + gain_v * variance),
                now.noise - gain * (now.noise_link + gain_n * variance),
                now.value - gain * error,
                -gain_v * error - gain * error_v,
                -gain_n * error - gain * error_n,
                gain_v * gain_v * variance + gain**2 * vv,
                gain_v * gain_n * variance + gain**2 * vn,
                gain_n * gain_n * variance + gain**2 * nn,
            ]
        )
        return state, state

    ratios = jnp.stack([jnp.concatenate([ratio[:1], ratio[:-1]]), ratio], axis=1)
    start = jnp.zeros((9, _LANES)).at[0].set(1e30)
    path = lax.scan(step, start, (returns, ratios))[1][_LEAD:]
    variance, variance_v, variance_n, error, error_v, error_n, vv, vn, nn = path.swapaxes(0, 1)
    squares, slope_v, slope_n = error**2 / variance, variance_v / variance, variance_n / variance
    columns = [
        slope_v * squares / 2 - error * error_v / variance,
        slope_n * squares / 2 - error * error_n / variance,
        slope_v * slope_v / 2 + vv / variance,
        slope_v * slope_n / 2 + vn / variance,
        slope_n * slope_n / 2 + nn / variance,
        squares,
        jnp.log(variance),
    ]
    return jnp.stack([column.T.ravel() for column in columns])
