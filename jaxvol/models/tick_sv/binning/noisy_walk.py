"""The Kalman filter of a random walk seen through noise, with its scores and information.

Returns have the tridiagonal covariance `v K + n N`: `v` is the variance per second and `n` that
of the noise. The filter runs at `v = 1` and a working ratio `n / v`. The covariance is linear
in both, so whatever that ratio is, each return yields two statistics with the exact means (3):

    E signal = info_vv * v + info_vn * n,        E noise = info_vn * v + info_nn * n.

The nearer the working ratio is to the truth, the smaller their variances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol._util.saving import saveable


@saveable
class Return(NamedTuple):
    """A return with its diagonal entries of K and N, and those that link it to the one before."""

    value: Array
    signal: Array
    signal_link: Array
    noise: Array
    noise_link: Array


class Statistics(NamedTuple):
    """What returns add up to.

    Attributes:
        squares, log_variance: They make up the normal log density.
        number, moved: The number of returns, and of those that are not zero.
        seconds: The time that they cover, gaps between ticks included.
        working: `info_vn` times the working ratio.
    """

    signal: Array
    noise: Array
    info_vv: Array
    info_vn: Array
    info_nn: Array
    squares: Array
    log_variance: Array
    number: Array
    moved: Array
    seconds: Array
    working: Array


@saveable
class NoiseFilter(NamedTuple):
    """The last innovation's variance and value, with their derivatives by v and by n.

    Attributes:
        vv, vn, nn: The covariances of the value's two derivatives.
        ratio: The working ratio that it was found at.
    """

    variance: Array
    variance_v: Array
    variance_n: Array
    error: Array
    error_v: Array
    error_n: Array
    vv: Array
    vn: Array
    nn: Array
    ratio: Array


# A return below this is rounding error in the mean of equal prices.
_NO_MOVE = 1e-12


def update(past: NoiseFilter, now: Return, ratio: Array) -> tuple[NoiseFilter, Statistics]:
    """Take in one return. If it has no links, the past has no effect."""
    # The price shared with the return before keeps that return's ratio. Otherwise a change of
    # ratio could make the covariance indefinite.
    own = now.signal + ratio * (now.noise + now.noise_link) - past.ratio * now.noise_link
    gain = (now.signal_link + past.ratio * now.noise_link) / past.variance
    gain_v = (now.signal_link - gain * past.variance_v) / past.variance
    gain_n = (now.noise_link - gain * past.variance_n) / past.variance
    new = NoiseFilter(
        variance=own - gain**2 * past.variance,
        variance_v=now.signal - gain * (now.signal_link + gain_v * past.variance),
        variance_n=now.noise - gain * (now.noise_link + gain_n * past.variance),
        error=now.value - gain * past.error,
        error_v=-gain_v * past.error - gain * past.error_v,
        error_n=-gain_n * past.error - gain * past.error_n,
        vv=gain_v * gain_v * past.variance + gain**2 * past.vv,
        vn=gain_v * gain_n * past.variance + gain**2 * past.vn,
        nn=gain_n * gain_n * past.variance + gain**2 * past.nn,
        ratio=ratio,
    )
    inverse = 1 / new.variance
    squares = new.error**2 * inverse
    slope_v, slope_n = new.variance_v * inverse, new.variance_n * inverse
    info_vn = slope_v * slope_n / 2 + new.vn * inverse
    return new, Statistics(
        signal=slope_v * squares / 2 - new.error * new.error_v * inverse,
        noise=slope_n * squares / 2 - new.error * new.error_n * inverse,
        info_vv=slope_v * slope_v / 2 + new.vv * inverse,
        info_vn=info_vn,
        info_nn=slope_n * slope_n / 2 + new.nn * inverse,
        squares=squares,
        log_variance=jnp.log(new.variance),
        number=jnp.ones_like(squares),
        moved=jnp.where(jnp.abs(now.value) > _NO_MOVE, 1.0, 0.0),
        seconds=now.signal + 2 * now.signal_link,
        working=info_vn * ratio,
    )
