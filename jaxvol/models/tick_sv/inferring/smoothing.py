"""The means and covariances of the state given later bins too.

It takes a Rauch-Tung-Striebel step for each pair of cases, now and next. What the later bins say
of the next state is the ratio of its smoothed distribution to its predicted one, as in expectation
propagation. Where that ratio is no usable distribution, the step is Barber's (2006) expectation
correction. Matrices have their two axes first, so that the lanes, which come last, are vectorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.kernels import kalman
from jaxvol.kernels.cpu import scans
from jaxvol.models.tick_sv.inferring.filtering import SIZE, Belief, Dynamics, Row, gamma_evidence

# Added to each variance before it is inverted, as a factor may have none. Log variances have no
# units, so this is small in any market.
_JITTER = 1e-6
# The most that a pair's distribution may spread, in variances of its prediction or of its case,
# summed over the three directions.
_MOST_SPREAD = 1.5 * SIZE


class Mixture(NamedTuple):
    """Weights `(cases, ...)`, means `(3, cases, ...)` and covariances `(3, 3, cases, ...)`."""

    weight: Array
    mean: Array
    cov: Array

    @classmethod
    def of(cls, belief: Belief) -> "Mixture":
        """Stack a path of beliefs. Time stays the first axis."""
        cov = jnp.stack([jnp.stack(row, axis=1) for row in belief.state.cov], axis=1)
        return cls(belief.weight, jnp.stack(belief.state.mean, axis=1), cov)


class Smoothed(NamedTuple):
    """Each bin's `level + factor + fast + burst`, as arrays `(steps, ..., lanes)`.

    Attributes:
        mean: Its mean.
        loading, own: Its slope on the state's sum, and the variance that the burst adds to that.
        cov: The state's covariance.
        gain: The state's slopes on the next bin's state.
    """

    mean: Array
    loading: Array
    own: Array
    cov: Array
    gain: Array


def product(a: Array, b: Array) -> Array:
    """Multiply matrices."""
    # XLA stores the result of a sum, where it would repeat plain arithmetic for every use.
    return (a[:, :, None] * b[None]).sum(axis=1)


def _applied(a: Array, x: Array) -> Array:
    return (a * x[None]).sum(axis=1)


def _outer(x: Array, y: Array) -> Array:
    return x[:, None] * y[None]


def _jittered(cov: Array) -> Array:
    return cov + _JITTER * np.eye(SIZE, dtype=cov.dtype).reshape(SIZE, SIZE, *[1] * (cov.ndim - 2))


def inverse_of(cov: Array) -> tuple[Array, Array]:
    """Return the inverse and the determinant."""
    cov = _jittered(cov)
    turned = [jnp.roll(cov, -k, axis=0) for k in (1, 2)]
    (a, b), (c, d) = ([jnp.roll(x, -k, axis=1) for k in (1, 2)] for x in turned)
    cofactors = a * d - b * c
    determinant = jnp.maximum((cofactors[0] * cov[0]).sum(axis=0), _JITTER**SIZE)
    return cofactors / determinant, determinant


def _merged(parts: Mixture, axis: int) -> Mixture:
    """Match the moments over an axis of cases, counted from the end."""
    weight = parts.weight.sum(axis, keepdims=True)
    shares = parts.weight / weight
    mean = (shares * parts.mean).sum(axis, keepdims=True)
    cov = (shares * (parts.cov + _outer(parts.mean - mean, parts.mean - mean))).sum(axis)
    return Mixture(weight.squeeze(axis), mean.squeeze(axis), cov)


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum(axis=0)


def _as_next(cases: Mixture) -> Mixture:
    return jax.tree.map(lambda x: x[..., None, :, :], cases)


def _following(ahead: Mixture, inverse: Array, determinant: Array, later: Mixture) -> Mixture:
    """Return each pair's distribution of the next state, given its prediction and later bins."""
    merged = _as_next(_merged(ahead, -3))
    (merged_inverse, merged_determinant), (later_inverse, spread) = map(
        inverse_of, (merged.cov, later.cov)
    )
    miss, merged_miss = later.mean - ahead.mean, later.mean - merged.mean
    pull, merged_pull = _applied(inverse, miss), _applied(merged_inverse, merged_miss)
    at_mean = jnp.log(ahead.weight / merged.weight) + jnp.log(merged_determinant / determinant) / 2
    at_mean += (_dot(merged_miss, merged_pull) - _dot(miss, pull)) / 2

    precision = later_inverse + inverse - merged_inverse
    cov, volume = inverse_of(precision)
    move = _applied(cov, merged_pull - pull)
    averaged = at_mean + (_dot(move, merged_pull - pull) - jnp.log(volume * spread)) / 2
    minors = (
        precision[0, 0],
        precision[0, 0] * precision[1, 1] - precision[0, 1] ** 2,
        volume - _JITTER,
    )
    is_usable = jnp.all(jnp.stack(minors) > 0, axis=0)
    # A pair is a part of its case, so it cannot hold much more than all of the case's spread.
    held = ((cov + _outer(move, move)) * later_inverse).sum(axis=(0, 1))
    is_usable &= averaged + jnp.log(jnp.abs(held)) < np.log(_MOST_SPREAD)
    is_usable &= (cov * inverse).sum(axis=(0, 1)) < _MOST_SPREAD
    return Mixture(
        later.weight * jax.nn.softmax(jnp.where(is_usable, averaged, at_mean), axis=0),
        later.mean + jnp.where(is_usable, move, 0.0),
        jnp.where(is_usable, cov, later.cov),
    )


def smooth(rows: Row, dynamics: Dynamics, filtered: Mixture, last: Array) -> Smoothed:
    """Condition each bin on the later ones, up to the next that is `last`."""
    cases = np.array([False, True])
    chance, rise, drift = dynamics.passage(cases[:, None, None], cases[None, :, None])
    zero = jnp.zeros_like(rise)
    decays = jnp.stack([zero + 1, zero + dynamics.decay, zero + dynamics.fast_decay])
    rises, noises = (
        jnp.stack([zero, rise, zero]),
        jnp.stack([zero, drift, zero + dynamics.fast_noise]),
    )
    noise = noises[:, None] * np.eye(SIZE, dtype=rise.dtype)[:, :, None, None, None]
    of_level = np.diag(np.array([1, 0, 0], rise.dtype))[:, :, None, None, None]
    shocks = None if rows.shock is None else jnp.roll(rows.shock, -1, axis=0)
    least = jnp.finfo(rise.dtype).eps ** 2

    def step(
        _: tuple[()], later: Mixture, row: tuple[Mixture, Array, Array | None]
    ) -> tuple[Mixture, tuple[Array, ...]]:
        # Cases are in the axes (now, next).
        now, is_last = jax.tree.map(lambda x: x[..., None, :], row[0]), row[1]
        cov = _outer(decays, decays) * now.cov + noise
        if row[2] is not None:
            cov += of_level * row[2]
        ahead = Mixture(now.weight * chance + least, decays * now.mean + rises, cov)
        inverse, determinant = inverse_of(ahead.cov)
        following = _following(ahead, inverse, determinant, _as_next(later))
        gain, weight = product(now.cov * decays[None], inverse), following.weight + least
        pairs = Mixture(
            weight,
            now.mean + _applied(gain, following.mean - ahead.mean),
            now.cov + product(product(gain, following.cov - ahead.cov), gain.swapaxes(0, 1)),
        )
        own = jax.tree.map(lambda a, b: jnp.where(is_last, a, b), row[0], _merged(pairs, -2))
        whole = _merged(own._replace(weight=own.weight + least), -2)
        then = _merged(_merged(following._replace(weight=weight), -2), -2)
        apart = pairs.mean - whole.mean[:, None, None], following.mean - then.mean[:, None, None]
        across = (weight * (product(gain, following.cov) + _outer(*apart))).sum((-2, -3))
        slopes = jnp.where(is_last, 0.0, product(across, inverse_of(then.cov)[0]))
        return own, (whole.mean.sum(axis=0), whole.cov, slopes, then.cov)

    start = jax.tree.map(lambda x: x[-1], filtered)
    path = scans.loop(step, (), start, (filtered, last, shocks), reverse=True)[1]
    mean, cov, slopes, assumed = path
    return _with_burst(rows, dynamics, mean, cov, _rescaled(slopes, assumed, jnp.roll(cov, -1, 0)))


def _rescaled(slopes: Array, assumed: Array, actual: Array) -> Array:
    """Restate slopes on a state of one covariance for another, keeping the correlations.

    A step's pairs hold the next state's spread only roughly. Slopes on too small a spread would
    explain more variance than there is, and grow without bound along a session.
    """
    slopes, assumed, actual = (jnp.moveaxis(x, 0, 2) for x in (slopes, assumed, actual))
    whitening = product(_root(actual).swapaxes(0, 1), inverse_of(actual)[0])
    return jnp.moveaxis(product(product(slopes, _root(assumed)), whitening), 2, 0)


def _root(cov: Array) -> Array:
    """Return Cholesky's lower factor."""
    cov = _jittered(cov)
    root = kalman.cholesky(kalman.symmetric(SIZE, lambda i, j: cov[i, j]))
    return jnp.array([[jnp.broadcast_to(x, cov.shape[2:]) for x in row] for row in root], cov.dtype)


def _with_burst(rows: Row, dynamics: Dynamics, mean: Array, cov: Array, gain: Array) -> Smoothed:
    burst = jnp.asarray(dynamics.burst_sd**2 + _JITTER)
    evidence = gamma_evidence(rows.known + mean, burst, rows.value, rows.shape, rows.floor)
    loading = jnp.clip(1 + burst * evidence.curvature, 0.0, 2.0)
    return Smoothed(mean + burst * evidence.slope, loading, burst * loading, cov, gain)
