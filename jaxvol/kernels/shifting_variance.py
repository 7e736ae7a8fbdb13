"""The filter for a log variance that drifts, shifts and bursts, seen through Gamma observations.

    log variance[t] = known[t] + factor[t] + level + burst[t]
    factor[t] = decay * factor[t-1] + drift[t] + shift[t]

A shift comes with a small probability. Each step updates both cases by quadrature around the
posterior mode, then merges them into one normal law. The state is (level, factor). Where paths
are wanted it also holds the previous factor and the burst, so that each step leaves the joint
law from which they can be drawn backwards.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.kernels import kalman
from jaxvol.kernels.kalman import Evidence, Gaussian
from jaxvol.kernels.recurrence import led, linear_recurrence

# The weights of the level, the factor, the previous factor and the burst in the log variance.
WEIGHTS = (1.0, 1.0, 0.0, 1.0)
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(5)
_LOG_WEIGHTS = np.log(_MASSES / _MASSES.sum()) + _NODES**2 / 2


class Law(NamedTuple):
    """The dynamics of one step. `sd` is the factor's stationary deviation without shifts."""

    decay: Any
    sd: Any
    shift_probability: Any
    shift_mean: Any
    shift_sd: Any
    burst_sd: Any


class Row(NamedTuple):
    """One step's observation: `value ~ Gamma(shape, mean = exp(log variance) + floor)`.

    `level_sd` is the deviation of the level, which is drawn anew where `first`.
    """

    first: Array
    level_sd: Array
    known: Array
    value: Array
    shape: Array
    floor: Array


def fresh_factor(law: Law) -> tuple[Any, Any]:
    """Return the factor's stationary mean and variance, at which each series starts."""
    shifts = law.shift_probability * (law.shift_sd**2 + law.shift_mean**2)
    mean = law.shift_probability * law.shift_mean / (1 - law.decay)
    return mean, law.sd**2 + shifts / (1 - law.decay**2)


def _predict(state: Gaussian, row: Row, law: Law, shifts: int) -> Gaussian:
    """Move the state on, given whether the factor shifts."""
    (level, factor, *rest), cov = state.mean, state.cov
    keep, decay = jnp.where(row.first, 0.0, 1.0), jnp.where(row.first, 0.0, law.decay)
    start_mean, start_variance = fresh_factor(law)
    push = jnp.where(row.first, start_mean, shifts * law.shift_mean)
    noise = law.sd**2 * (1 - law.decay**2) + shifts * law.shift_sd**2
    mean = [keep * level, decay * factor + push]
    lower = [
        [jnp.where(row.first, row.level_sd**2, cov[0][0])],
        [decay * cov[1][0], jnp.where(row.first, start_variance, decay**2 * cov[1][1] + noise)],
    ]
    if rest:
        mean += [keep * factor, 0 * keep]
        lower += [[keep * cov[1][0], decay * cov[1][1], keep * cov[1][1]]]
        lower += [[0 * keep] * 3 + [law.burst_sd**2 + 0 * keep]]
    return Gaussian(mean, kalman.symmetric(len(mean), lambda i, j: lower[i][j]))


def gamma_evidence(
    mean: Array, variance: Array, value: Array, shape: Array, floor: Array
) -> Evidence:
    """Integrate `exp(-shape (log u + value / u))`, `u = exp(h) + floor`, over a normal `h`."""
    prior, seen = jnp.exp(mean), jnp.maximum(value - floor, 0.0)
    # Blend the two variances by their precisions, then take one Newton step to the mode.
    pull = variance * shape * ((prior + seen) / (prior + seen + 2 * floor)) ** 2
    guess = (prior + pull * seen) / (1 + pull)
    share, excess = guess / (guess + floor), value / (guess + floor) - 1
    precision = 1 / variance + shape * share**2 * (1 + jnp.maximum(excess, 0.0))
    offset = jnp.log(guess) - mean
    offset += (shape * share * excess - offset / variance) / precision
    spread = lax.rsqrt(precision)

    nodes, log_weights = (
        jnp.asarray(each, mean.dtype).reshape(-1, *[1] * offset.ndim)
        for each in (_NODES, _LOG_WEIGHTS)
    )
    at = offset + spread * nodes
    total = jnp.exp(mean + at) + floor
    terms = log_weights - at**2 / (2 * variance) - shape * (jnp.log(total) + value / total)
    top = lax.stop_gradient(terms.max(axis=0))
    weights = jnp.exp(terms - top)
    mass, first, second = ((weights * nodes**power).sum(axis=0) for power in range(3))
    first, second = first / mass, second / mass
    log_density = top + jnp.log(mass * spread * lax.rsqrt(variance))
    after = (second - first**2) / precision
    return Evidence(
        log_density, (offset + spread * first) / variance, (after - variance) / variance**2
    )


def run(rows: Row, law: Law, *, for_paths: bool) -> tuple[Gaussian, tuple[Array, Gaussian]]:
    """Return the filtered states, with each row's log density and predicted state."""
    return kalman.run_filter(_step, 4 if for_paths else 2, rows, law)


def _step(state: Gaussian, row: Row, law: Law) -> tuple[Gaussian, Any]:
    size, chance = len(state.mean), law.shift_probability
    ones = WEIGHTS[:size]
    cases = [_predict(state, row, law, shifts) for shifts in (0, 1)]
    sums = zip(*(kalman.project(case, ones) for case in cases), strict=True)
    mean, variance = map(jnp.stack, sums)
    variance += law.burst_sd**2 if size == 2 else 0.0
    both = gamma_evidence(row.known + mean, variance, row.value, row.shape, row.floor)
    evidence = [Evidence(*(part[case] for part in both)) for case in (0, 1)]
    log_priors = (jnp.log1p(-chance), jnp.log(chance))
    total, shares = kalman.mixture_weights(
        [w + both.log_density[i] for i, w in enumerate(log_priors)]
    )
    after = [kalman.update(case, ones, e) for case, e in zip(cases, evidence, strict=True)]
    return kalman.collapse(shares, after), (total, kalman.collapse((1 - chance, chance), cases))


@jax.jit
def draw_backward(states: Gaussian, last: Array, normals: Array) -> tuple[Array, Array]:
    """Draw joint paths of the level and of `level + factor + burst`, as `(rows, paths)`.

    Args:
        states: Filtered laws of all four entries, `(rows, 1)`.
        last: Where a series ends.
        normals: `(rows, 3, paths)`.
    """
    mean, root = states.mean, kalman.cholesky(states.cov)
    first, second, third = normals.swapaxes(0, 1)
    level = linear_recurrence(~last * 1.0, last * (mean[0] + root[0][0] * first), reverse=True)
    # The previous factor given the level and the factor is linear in the factor.
    at_zero = kalman.whiten(root[:2], [level - mean[0], -mean[1]])
    slope = root[2][1] * kalman.whiten(root[:2], [0.0, 1.0])[1]
    offset = mean[2] + kalman.dot(root[2][:2], at_zero)
    ending = mean[1] + kalman.dot(root[1][:2], [first, second])
    offset = jnp.where(last, ending, led(offset) + led(root[2][2]) * second)
    factor = linear_recurrence(~last * led(slope), offset, reverse=True)
    # The previous factor tells little more about the burst, so its share is drawn anew.
    known = kalman.whiten(root[:2], [level - mean[0], factor - mean[1]])
    burst = mean[3] + kalman.dot(root[3][:2], known) + jnp.hypot(root[3][2], root[3][3]) * third
    return level, level + factor + burst
