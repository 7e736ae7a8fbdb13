"""The filter for a log variance that drifts, shifts and bursts, seen through Gamma observations.

    log variance[t] = known[t] + level + factor[t] + burst[t]
    factor[t] = decay * factor[t-1] + drift[t] + shift[t]

A shift comes with a small probability, and the evidence for it builds up over many steps. So the
filter holds two normal laws: "calm", and "shifted lately". The second gains each step's new shifts
and leaks slowly into the first. Arrays have these two cases in their first axis after time.

The state is (level, factor), with the burst as a third entry where paths are wanted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxvol.kernels import kalman
from jaxvol.kernels.kalman import Evidence, Gaussian

# The share of "shifted lately" that turns calm each step. It tunes the filter, not the model.
_LEAK = 0.05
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


class Belief(NamedTuple):
    """The probability and the normal law of each case."""

    weight: Any
    state: Gaussian

    def merged(self, axis: int) -> Gaussian:
        """Return the normal law with the same moments, given the axis of the cases."""
        cases = [jax.tree.map(lambda x, i=i: x.take(i, axis), self) for i in (0, 1)]
        return kalman.collapse(*zip(*cases, strict=True))


def fresh_factor(law: Law) -> tuple[Any, Any]:
    """Return the factor's stationary mean and variance, at which each series starts."""
    shifts = law.shift_probability * (law.shift_sd**2 + law.shift_mean**2)
    mean = law.shift_probability * law.shift_mean / (1 - law.decay)
    return mean, law.sd**2 + shifts / (1 - law.decay**2)


def _passage(law: Law, from_shifted: bool, to_shifted: Any) -> tuple[Array, Array, Array]:
    """Return the probability of a passage between cases, and the factor's push and noise in it."""
    chance = law.shift_probability
    onward = chance + (1 - chance) * (1 - _LEAK) if from_shifted else chance
    shifts = jnp.where(to_shifted, chance / onward, 0.0)
    noise = law.sd**2 * (1 - law.decay**2)
    noise += shifts * (law.shift_sd**2 + (1 - shifts) * law.shift_mean**2)
    return jnp.where(to_shifted, onward, 1 - onward), shifts * law.shift_mean, noise


def _predict(belief: Belief, row: Row, law: Law) -> Belief:
    weights, parts = [], []
    for source in (0, 1):
        weight, ((level, factor), cov) = jax.tree.map(lambda x, i=source: x[i], belief)
        chance, push, noise = _passage(law, source == 1, np.array([[False], [True]]))
        link = law.decay * cov[1][0]
        moved = ((cov[0][0], link), (link, law.decay**2 * cov[1][1] + noise))
        parts.append(Gaussian((level, law.decay * factor + push), moved))
        weights.append(chance * jnp.where(row.first, 1 - source, weight))
    total = weights[0] + weights[1]
    mixed = kalman.collapse([weight / total for weight in weights], parts)
    mean, variance = fresh_factor(law)
    fresh = Gaussian((0.0, mean), ((row.level_sd**2, 0.0), (0.0, variance)))
    return Belief(total, jax.tree.map(lambda a, b: jnp.where(row.first, a, b), fresh, mixed))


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
    slope = (offset + spread * first) / variance
    return Evidence(log_density, slope, (after - variance) / variance**2)


def run(rows: Row, law: Law, *, for_paths: bool) -> Any:
    """Return each row's log density or, if `for_paths`, its filtered and predicted beliefs."""

    def step(flat: Array, row: Row) -> tuple[Array, Any]:
        weight, level, factor, a, b, c = flat
        before = _predict(Belief(weight, Gaussian((level, factor), ((a, b), (b, c)))), row, law)
        mean, variance = kalman.project(before.state, (1.0, 1.0))
        variance += law.burst_sd**2
        evidence = gamma_evidence(row.known + mean, variance, row.value, row.shape, row.floor)
        total, shares = kalman.mixture_weights(list(jnp.log(before.weight) + evidence.log_density))
        state = before.state
        if for_paths:
            zero, (first, second) = 0 * mean, state.cov
            cov = ((*first, zero), (*second, zero), (zero, zero, zero + law.burst_sd**2))
            state = Gaussian((*state.mean, zero), cov)
        after = Belief(jnp.stack(shares), kalman.update(state, (1.0,) * len(state.mean), evidence))
        (a, *_), (b, c, *_), *_ = after.state.cov
        flat = jnp.stack([after.weight, *after.state.mean[:2], a, b, c])
        return flat, (after, before._replace(state=state)) if for_paths else total

    start = jnp.zeros((6, 2, rows.value.shape[1]), rows.value.dtype)
    # Redoing a step in the backward pass is quicker than storing all that it computes.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, rows)[1]


@jax.jit
def draw_backward(beliefs: Belief, law: Law, last: Array, normals: Array) -> Array:
    """Draw joint paths of `level + factor + burst`, `(steps, lanes, paths)`.

    Args:
        beliefs: Those of `run` for paths, each array `(steps, 2, lanes, 1)`.
        last: Where a series ends, `(steps, lanes, 1)`.
        normals: `(steps, 4, lanes, paths)`. The fourth chooses the case.
    """
    tiny = jnp.finfo(normals.dtype).eps
    root = kalman.cholesky(beliefs.state.cov)
    root = [
        [entry + tiny * (i == j) for j, entry in enumerate(row[: i + 1])]
        for i, row in enumerate(root)
    ]

    def step(following: tuple[Array, ...], row: Any) -> tuple[Any, Any]:
        level, ahead, was_shifted = following
        weight, mean, root, last, normal, uniform = row
        scores = jnp.where(last, normal[0], (level - mean[0]) / root[0][0])
        centre, spread = mean[1] + root[1][0] * scores, root[1][1]
        passages = zip(
            *(_passage(law, source, was_shifted) for source in (False, True)), strict=True
        )
        chance, push, noise = map(jnp.stack, passages)
        total = (law.decay * spread) ** 2 + noise + tiny**2
        miss = ahead - law.decay * centre - push
        fit = jnp.log(chance * lax.rsqrt(total) / root[0][0]) - (scores**2 + miss**2 / total) / 2
        odds = jnp.log(weight + 1e-30) + jnp.where(last, 0.0, fit)
        is_shifted = uniform < jax.nn.sigmoid(odds[1] - odds[0])
        given = law.decay * spread * miss / total + jnp.sqrt(noise / total) * normal[1]
        own = jnp.where(last, normal[1], given)
        burst = mean[2] + kalman.dot(root[2], (scores, own, normal[2]))
        cases = (mean[0] + root[0][0] * scores, centre + spread * own, burst)
        level, factor, burst = (jnp.where(is_shifted, each[1], each[0]) for each in cases)
        return (level, factor, is_shifted), level + factor + burst

    zero = jnp.zeros_like(normals[0, 0])
    rows = (beliefs.weight, beliefs.state.mean, root, last, normals[:, :3], ndtr(normals[:, 3]))
    return lax.scan(step, (zero, zero, zero > 0), rows, reverse=True)[1]
