"""The means and covariances of the state given later bins too.

It takes a Rauch-Tung-Striebel step for each pair of cases, now and next. What the later bins say
of the next state is the ratio of its smoothed distribution to its predicted one, as in expectation
propagation. Where that ratio is no usable distribution, the step is Barber's (2006) expectation
correction. Within a step, arrays are `(case now, next case, lanes)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.kernels import kalman, matrices
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.kalman import Gaussian, Matrix, Vector, dot, symmetric
from jaxvol.kernels.matrices import JITTER, applied, inverse_of, minus, times_transposed
from jaxvol.models.tick_sv.inferring.filtering import (
    SIZE,
    Belief,
    Dynamics,
    Flat,
    Row,
    gamma_evidence,
)

# The most that a pair's distribution may spread, in variances of its prediction or of its case,
# summed over the three directions.
_MOST_SPREAD = 1.5 * SIZE
# The axes of the cases.
_NOW, _NEXT = 0, 1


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


class _Passages(NamedTuple):
    """`Dynamics` for each pair of cases. The vectors have an entry for each part of the state."""

    chance: Array
    decays: Vector
    rises: Vector
    noises: Vector

    @classmethod
    def of(cls, dynamics: Dynamics) -> "_Passages":
        cases = np.array([False, True])
        chance, rise, drift = dynamics.passage(cases[:, None, None], cases[None, :, None])
        decays: Vector = 1.0, jnp.asarray(dynamics.decay), jnp.asarray(dynamics.fast_decay)
        return cls(chance, decays, (0.0, rise, 0.0), (0.0, drift, jnp.asarray(dynamics.fast_noise)))


def _case(array: Array, axis: int, case: int) -> Array:
    return array if array.shape[axis] == 1 else lax.index_in_dim(array, case, axis)


def _summed(array: Array, axis: int) -> Array:
    return _case(array, axis, 0) + _case(array, axis, 1)


def _merged(parts: Belief, axis: int) -> Belief:
    """Match the moments over an axis of cases, which keeps a length of 1."""
    calm, jumped = (Belief.of([_case(x, axis, k) for x in parts.flat()]) for k in range(2))
    weight = calm.weight + jumped.weight
    shares = calm.weight / weight, jumped.weight / weight
    return Belief(weight, kalman.collapse(shares, (calm.state, jumped.state)))


def _following(ahead: Belief, inverse: Matrix, determinant: Array, later: Belief) -> Belief:
    """Return each pair's distribution of the next state, given its prediction and later bins."""
    merged = _merged(ahead, _NOW)
    merged_inverse, merged_determinant = inverse_of(merged.state.cov)
    later_inverse, spread = inverse_of(later.state.cov)
    miss, merged_miss = (minus(later.state.mean, x.state.mean) for x in (ahead, merged))
    pull, merged_pull = applied(inverse, miss), applied(merged_inverse, merged_miss)
    at_mean = jnp.log(ahead.weight / merged.weight * jnp.sqrt(merged_determinant / determinant))
    at_mean += (dot(merged_miss, merged_pull) - dot(miss, pull)) / 2

    precision = symmetric(
        SIZE, lambda i, j: later_inverse[i][j] + inverse[i][j] - merged_inverse[i][j]
    )
    cov, volume = inverse_of(precision)
    move = applied(cov, net_pull := minus(merged_pull, pull))
    averaged = at_mean + (dot(move, net_pull) - jnp.log(volume * spread)) / 2
    (first, *_), (link, second, _), _ = precision
    is_usable = (first > 0) & (first * second > link**2) & (volume > JITTER)
    # A pair is a part of its case, so it cannot hold much more than all of the case's spread.
    held = matrices.trace_of_product(cov, later_inverse) + dot(move, applied(later_inverse, move))
    is_usable &= averaged + jnp.log(jnp.abs(held)) < np.log(_MOST_SPREAD)
    is_usable &= matrices.trace_of_product(cov, inverse) < _MOST_SPREAD

    logs = jnp.where(is_usable, averaged, at_mean)
    weight = later.weight / (1 + jnp.exp(lax.rev(logs, (_NOW,)) - logs))
    moved = Gaussian(tuple(x + y for x, y in zip(later.state.mean, move, strict=True)), cov)
    return Belief(weight, jax.tree.map(lambda a, b: jnp.where(is_usable, a, b), moved, later.state))


def _predicted(now: Belief, moves: _Passages, shock: Array | None) -> Belief:
    noises = list(moves.noises) if shock is None else [shock, *moves.noises[1:]]
    noise = symmetric(SIZE, lambda i, j: noises[i] if i == j else 0.0)
    mean, cov = kalman.predict(now.state, moves.decays, noise)
    mean = tuple(x + rise for x, rise in zip(mean, moves.rises, strict=True))
    return Belief(now.weight * moves.chance, Gaussian(mean, cov))


def _weighty(belief: Belief) -> Belief:
    """Keep a weight that has underflowed fit to divide by."""
    return belief._replace(weight=belief.weight + jnp.finfo(belief.weight.dtype).eps ** 2)


def _step(
    moves: _Passages, flat: Flat, row: tuple[Flat, Array, Array | None]
) -> tuple[Flat, tuple[Gaussian, Matrix]]:
    later, now = Belief.of([x[None] for x in flat]), Belief.of([x[:, None] for x in row[0]])
    ahead = _weighty(_predicted(now, moves, row[2]))
    inverse, determinant = inverse_of(ahead.state.cov)
    weight, following = _weighty(_following(ahead, inverse, determinant, later))

    links = [[a * x for a, x in zip(moves.decays, row, strict=True)] for row in now.state.cov]
    gain = times_transposed(links, inverse)
    shift = applied(gain, minus(following.mean, ahead.state.mean))
    change = times_transposed(gain, list(map(minus, following.cov, ahead.state.cov)))
    pairs = Gaussian(
        tuple(x + y for x, y in zip(now.state.mean, shift, strict=True)),
        symmetric(SIZE, lambda i, j: now.state.cov[i][j] + dot(change[i], gain[j])),
    )
    smoothed = _merged(Belief(weight, pairs), _NEXT)
    own = jax.tree.map(lambda a, b: jnp.where(row[1], a, b), now, smoothed)

    whole = _merged(_weighty(own), _NOW).state
    then = _merged(_merged(Belief(weight, following), _NEXT), _NOW).state
    apart, next_apart = minus(pairs.mean, whole.mean), minus(following.mean, then.mean)

    def across(i: int, j: int) -> Array:
        by_pair = weight * (dot(gain[i], following.cov[j]) + apart[i] * next_apart[j])
        return jnp.where(row[1], 0.0, _summed(_summed(by_pair, _NEXT), _NOW))

    actual = _merged(_weighty(later), _NEXT).state.cov
    slopes = _slopes([[across(i, j) for j in range(SIZE)] for i in range(SIZE)], then.cov, actual)
    return tuple(x[:, 0] for x in own.flat()), jax.tree.map(lambda x: x[0, 0], (whole, slopes))


def smooth(rows: Row, dynamics: Dynamics, filtered: Belief, last: Array) -> Smoothed:
    """Condition each bin on the later ones, up to the next that is `last`."""
    shocks = None if rows.shock is None else jnp.roll(rows.shock, -1, axis=0)
    path, moves = filtered.flat(), _Passages.of(dynamics)
    start = tuple(x[-1] for x in path)
    state, gain = scans.loop(_step, moves, start, (path, last, shocks), reverse=True)[1]
    mean, cov = jnp.asarray(sum(state.mean)), matrices.stacked(state.cov)
    return _with_burst(rows, dynamics, mean, cov, matrices.stacked(gain))


def _slopes(across: Matrix, assumed: Matrix, actual: Matrix) -> Matrix:
    """Return a state's slopes on the next, keeping the correlations that the pairs give them.

    A step's pairs hold the next state's spread only roughly. Slopes on too small a spread would
    explain more variance than there is, and grow without bound along a session.
    """
    assumed, actual = (kalman.cholesky(matrices.jittered(x)) for x in (assumed, actual))
    units = [kalman.whiten(actual, unit) for unit in np.eye(SIZE).tolist()]
    return times_transposed([kalman.whiten(assumed, row) for row in across], units)


def _with_burst(rows: Row, dynamics: Dynamics, mean: Array, cov: Array, gain: Array) -> Smoothed:
    burst = jnp.asarray(dynamics.burst_sd**2 + JITTER)
    evidence = gamma_evidence(rows.known + mean, burst, rows.value, rows.shape, rows.floor)
    loading = jnp.clip(1 + burst * evidence.curvature, 0.0, 2.0)
    return Smoothed(mean + burst * evidence.slope, loading, burst * loading, cov, gain)
