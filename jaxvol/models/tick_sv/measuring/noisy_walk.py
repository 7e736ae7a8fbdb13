"""The Kalman filter of a random walk seen through noise, with its scores and information.

Returns have the tridiagonal covariance `v K + eta N`: `v` is the variance per second and `eta` that
of the noise. The filter runs at `v = 1` and a working ratio `eta / v`. The covariance is linear
in both, so whatever that ratio is, each return yields two statistics with the exact means

    E signal = info_vv * v + info_vn * eta,        E noise = info_vn * v + info_nn * eta.

The nearer the working ratio is to the truth, the smaller their variances.
"""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util import threads
from jaxvol._util.arrays import A
from jaxvol._util.compat import enable_x64
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.cpu.host import host_device
from jaxvol.kernels.programs import Program

# One compiled program serves all data: they pass through it in pieces of this shape.
_STEPS, _LANES = 512, 64
# Each lane first runs over this many earlier returns, to forget its start.
_LEAD = 64
# A variance that leaves the next return no link to the one before.
_VAST = 1e30


class Returns(NamedTuple):
    """Returns with the diagonals of K and N, and their entries that link to the return before."""

    value: np.ndarray
    signal: np.ndarray
    signal_link: np.ndarray
    noise: np.ndarray
    noise_link: np.ndarray


class Statistics(NamedTuple, Generic[A]):
    """What each return adds. `squares` and `log_variance` make up the normal log density."""

    signal: A
    noise: A
    info_vv: A
    info_vn: A
    info_nn: A
    squares: A
    log_variance: A


# The filter's state, the last return's working ratio, and the sums so far of its group.
_Carry = tuple[tuple[Array, ...], Array, Statistics]


class _Piece(NamedTuple):
    """Arrays `(_LEAD + _STEPS, _LANES)`, and the flat cells where a group's sum is complete."""

    returns: Returns
    group: np.ndarray
    begins: np.ndarray
    ends: np.ndarray


class Filter:
    """Returns in consecutive groups, numbered below `groups`, ready for any working ratios."""

    def __init__(self, returns: Returns, group: np.ndarray, groups: int) -> None:
        self._groups, self._device = groups, jax.default_device.value
        # Squares of variances need double precision, which a TPU lacks.
        if getattr(self._device, "platform", "tpu") == "tpu":
            self._device = host_device()
        pack = partial(_pack, returns, group)
        self._pieces = threads.each(pack, range(0, len(group), _STEPS * _LANES))

    def __call__(self, ratio: np.ndarray) -> Statistics:
        """Filter at each group's working ratio, and sum the statistics by group."""

        def sums(piece: _Piece) -> list[np.ndarray]:
            with enable_x64(), jax.default_device(self._device):
                running = _filter(piece.returns, ratio.take(piece.group), piece.begins)
            return [np.asarray(column).take(piece.ends) for column in running]

        if not self._pieces:
            return Statistics(*np.zeros((len(Statistics._fields), self._groups)))
        group = np.concatenate([piece.group.take(piece.ends) for piece in self._pieces])
        columns = map(np.concatenate, zip(*threads.each(sums, self._pieces), strict=True))
        return Statistics(*(np.bincount(group, column, self._groups) for column in columns))


def _pack(returns: Returns, group: np.ndarray, begin: int) -> _Piece:
    rows = begin + np.arange(-_LEAD, _STEPS)[:, None] + _STEPS * np.arange(_LANES)
    # Before the data stands a copy of the first return, which links to nothing.
    *columns, groups = (column.take(rows, mode="clip") for column in (*returns, group))
    begins = np.ones(rows.shape, bool)
    begins[_LEAD + 1 :] = groups[_LEAD + 1 :] != groups[_LEAD:-1]
    is_end = (np.roll(begins, -1, axis=0) | (rows == len(group) - 1)) & (rows < len(group))
    is_end[:_LEAD] = False
    return _Piece(Returns(*columns), groups, begins, np.flatnonzero(is_end))


def _running_sums(
    returns: Returns, ratio: np.ndarray | Array, begins: np.ndarray | Array
) -> Statistics:
    """Return the sums so far of each cell's group."""
    zero = jnp.zeros(_LANES)
    start = (fresh_state(zero), ratio[0], Statistics(*[zero] * len(Statistics._fields)))
    return scans.scan(_step, (), start, (returns, jnp.asarray(ratio), jnp.asarray(begins)))


def fresh_state(zero: A) -> tuple[A, ...]:
    """Return the filter's state before any return: a vast variance, and no error."""
    return (zero + _VAST,) + (zero,) * 8


def _step(
    _: tuple[()], past: _Carry, row: tuple[Returns, Array, Array]
) -> tuple[_Carry, Statistics]:
    (now, ratio, begins), (state, earlier, totals) = row, past
    state, added = update(state, now, ratio, earlier)
    totals = jax.tree.map(lambda total, term: jnp.where(begins, 0.0, total) + term, totals, added)
    return (state, ratio, totals), totals


def update(
    state: tuple[A, ...], now: Returns, ratio: A, earlier: A
) -> tuple[tuple[A, ...], Statistics]:
    """Take in one return, at its working ratio and that of the return before."""
    variance, variance_v, variance_n, error, error_v, error_n, vv, vn, nn = state
    # The price shared with the return before keeps that return's ratio. Otherwise a change of
    # ratio could make the covariance indefinite.
    gain = (now.signal_link + earlier * now.noise_link) / variance
    gain_v = (now.signal_link - gain * variance_v) / variance
    gain_n = (now.noise_link - gain * variance_n) / variance
    own = now.signal + ratio * (now.noise + now.noise_link) - earlier * now.noise_link
    state = (
        own - gain**2 * variance,
        now.signal - gain * (now.signal_link + gain_v * variance),
        now.noise - gain * (now.noise_link + gain_n * variance),
        now.value - gain * error,
        -gain_v * error - gain * error_v,
        -gain_n * error - gain * error_n,
        gain_v * gain_v * variance + gain**2 * vv,
        gain_v * gain_n * variance + gain**2 * vn,
        gain_n * gain_n * variance + gain**2 * nn,
    )
    variance, variance_v, variance_n, error, error_v, error_n, vv, vn, nn = state
    inverse = 1 / variance
    squares, slope_v, slope_n = error**2 * inverse, variance_v * inverse, variance_n * inverse
    return state, Statistics(
        slope_v * squares / 2 - error * error_v * inverse,
        slope_n * squares / 2 - error * error_n * inverse,
        slope_v * slope_v / 2 + vv * inverse,
        slope_v * slope_n / 2 + vn * inverse,
        slope_n * slope_n / 2 + nn * inverse,
        squares,
        jnp.log(variance),
    )


_filter = Program(_running_sums, "TickSV's noise filter")
