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
from jaxvol.kernels.cpu import scans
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

    def to_array(self) -> Array:
        """Return the distinct entries in a last axis, so that a row moves in one piece."""
        mean, cov = self.state
        lower = [entry for i, row in enumerate(cov) for entry in row[: i + 1]]
        return jnp.stack([self.weight, *mean, *lower], axis=-1)

    @classmethod
    def from_array(cls, array: Any) -> "Belief":
        """Invert `to_array` for a state with the burst."""
        weight, *mean = (array[..., k] for k in range(4))
        cov = kalman.symmetric(3, lambda i, j: array[..., 4 + i * (i + 1) // 2 + j])
        return cls(weight, Gaussian(tuple(mean), cov))

    def merged(self, axis: int) -> Gaussian:
        """Return the normal law with the same moments, given the axis of the cases."""
        cases = [jax.tree.map(lambda x, i=i: x.take(i, axis), self) for i in (0, 1)]
        return kalman.collapse(*zip(*cases, strict=True))


def fresh_factor(law: Law) -> tuple[Any, Any]:
    """Return the factor's stationary mean and variance, at which each series starts."""
    shifts = law.shift_probability * (law.shift_sd**2 + law.shift_mean**2)
    mean = law.shift_probability * law.shift_mean / (1 - law.decay)
    return mean, law.sd**2 + shifts / (1 - law.decay**2)


def _passage(law: Law, from_shifted: Any, to_shifted: Any) -> tuple[Array, Array, Array]:
    """Return the probability of a passage between cases, and the factor's push and noise in it."""
    chance = law.shift_probability
    onward = chance + jnp.where(from_shifted, (1 - chance) * (1 - _LEAK), 0.0)
    shifts = jnp.where(to_shifted, chance / onward, 0.0)
    noise = law.sd**2 * (1 - law.decay**2)
    noise += shifts * (law.shift_sd**2 + (1 - shifts) * law.shift_mean**2)
    return jnp.where(to_shifted, onward, 1 - onward), shifts * law.shift_mean, noise


class _Moves(NamedTuple):
    """A `Law` as the filter reads it: `_passage` from the same case and from the other."""

    passages: tuple[Any, Any]
    fresh: tuple[Any, Any]
    is_calm: Any
    decay: Any
    burst_variance: Any

    @classmethod
    def of(cls, law: Law) -> "_Moves":
        shifted = np.array([[False], [True]])
        passages = (_passage(law, shifted, shifted), _passage(law, ~shifted, shifted))
        return cls(passages, fresh_factor(law), ~shifted, law.decay, law.burst_sd**2)


def _other(array: Array) -> Array:
    """Swap the two cases."""
    return lax.rev(array, (0,))


def _predict(belief: Belief, row: Row, moves: _Moves) -> Belief:
    weight, ((level, factor), cov) = belief
    link = moves.decay * cov[1][0]
    own = (
        jnp.where(row.first, moves.is_calm, weight),
        (level, moves.decay * factor, cov[0][0], link, moves.decay**2 * cov[1][1]),
    )
    weights, parts = [], []
    for source, passage in zip((own, jax.tree.map(_other, own)), moves.passages, strict=True):
        (weight, (level, factor, a, b, c)), (chance, push, noise) = source, passage
        parts.append(Gaussian((level, factor + push), ((a, b), (b, c + noise))))
        weights.append(chance * weight)
    total = weights[0] + weights[1]
    mixed = kalman.collapse([weight / total for weight in weights], parts)
    fresh = Gaussian((0.0, moves.fresh[0]), ((row.level_sd**2, 0.0), (0.0, moves.fresh[1])))
    return Belief(total, jax.tree.map(lambda a, b: jnp.where(row.first, a, b), fresh, mixed))


def gamma_evidence(
    mean: Array, variance: Array, value: Array, shape: Array, floor: Array
) -> Evidence:
    """Integrate `exp(-shape (log u + value / u))`, `u = exp(h) + floor`, over a normal `h`."""
    prior, seen, firmness = jnp.exp(mean), jnp.maximum(value - floor, 0.0), 1 / variance
    # Blend the two variances by their precisions, then take one Newton step to the mode.
    pull = variance * shape * ((prior + seen) / (prior + seen + 2 * floor)) ** 2
    guess = (prior + pull * seen) / (1 + pull)
    share, excess = guess / (guess + floor), value / (guess + floor) - 1
    precision = firmness + shape * share**2 * (1 + jnp.maximum(excess, 0.0))
    offset = jnp.log(guess) - mean
    offset += (shape * share * excess - offset * firmness) / precision
    spread = lax.rsqrt(precision)

    terms = []
    for node, log_weight in zip(_NODES.tolist(), _LOG_WEIGHTS.tolist(), strict=True):
        at = offset + spread * node
        total = jnp.exp(mean + at) + floor
        terms.append(log_weight - at * at * firmness / 2 - shape * (jnp.log(total) + value / total))
    log_mass, shares = kalman.mixture_weights(terms)
    first, second = (kalman.dot(shares, (_NODES**power).tolist()) for power in (1, 2))
    log_density = log_mass - jnp.log(precision * variance) / 2
    after = (second - first**2) / precision
    slope = (offset + spread * first) * firmness
    return Evidence(log_density, slope, (after - variance) * firmness**2)


def run(rows: Row, law: Law, *, for_paths: bool) -> Any:
    """Return each row's log density or, if `for_paths`, its filtered and predicted beliefs.

    Those are arrays `(steps, lanes, 2, entries)` for `Belief.from_array`.
    """

    def step(moves: _Moves, flat: tuple[Array, ...], row: Row) -> tuple[tuple[Array, ...], Any]:
        weight, level, factor, a, b, c = flat
        before = _predict(Belief(weight, Gaussian((level, factor), ((a, b), (b, c)))), row, moves)
        mean, variance = kalman.project(before.state, (1.0, 1.0))
        variance += moves.burst_variance
        evidence = gamma_evidence(row.known + mean, variance, row.value, row.shape, row.floor)
        top = lax.stop_gradient(jnp.maximum(evidence.log_density, _other(evidence.log_density)))
        weight = before.weight * jnp.exp(evidence.log_density - top)
        total, state = weight + _other(weight), before.state
        if for_paths:
            zero, (first, second) = 0 * mean, state.cov
            cov = ((*first, zero), (*second, zero), (zero, zero, zero + moves.burst_variance))
            state = Gaussian((*state.mean, zero), cov)
        after = Belief(weight / total, kalman.update(state, (1.0,) * len(state.mean), evidence))
        (a, *_), (b, c, *_), *_ = after.state.cov
        flat = (after.weight, *after.state.mean[:2], a, b, c)
        return flat, (after, before._replace(state=state)) if for_paths else top + jnp.log(total)

    steps, lanes = rows.value.shape
    rows = jax.tree.map(lambda column: jnp.broadcast_to(column[:, None], (steps, 2, lanes)), rows)
    outputs = scans.scan(step, _Moves.of(law), (jnp.zeros_like(rows.value[0]),) * 6, rows)
    return tuple(x.to_array().swapaxes(1, 2) for x in outputs) if for_paths else outputs[:, 0]


@jax.jit
def draw_backward(filtered: Array, law: Law, last: Array, normals: Array) -> Array:
    """Draw joint paths of `level + factor + burst`, `(steps, lanes, paths)`.

    Args:
        filtered: From `run` for paths, `(steps, lanes, 2, entries)`.
        last: Where a series ends, `(steps, lanes)`.
        normals: `(steps, lanes, 4, paths)`. The fourth chooses the case.
    """
    tiny = jnp.finfo(normals.dtype).eps
    # There are more lanes than paths, so lanes go in the axis that is vectorised.
    beliefs = Belief.from_array(filtered.swapaxes(1, 2)[:, :, None])
    normals = jnp.moveaxis(normals, 1, -1)
    root = kalman.cholesky(beliefs.state.cov)
    root = [
        [entry + tiny * (i == j) for j, entry in enumerate(row[: i + 1])]
        for i, row in enumerate(root)
    ]

    def step(law: Law, following: tuple[Array, ...], row: Any) -> tuple[Any, Any]:
        level, ahead, was_shifted = following
        weight, mean, root, last, normal = row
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
        is_shifted = ndtr(normal[3]) < jax.nn.sigmoid(odds[1] - odds[0])
        given = law.decay * spread * miss / total + jnp.sqrt(noise / total) * normal[1]
        own = jnp.where(last, normal[1], given)
        burst = mean[2] + kalman.dot(root[2], (scores, own, normal[2]))
        cases = (mean[0] + root[0][0] * scores, centre + spread * own, burst)
        level, factor, burst = (jnp.where(is_shifted, each[1], each[0]) for each in cases)
        return (level, factor, is_shifted), level + factor + burst

    zero = jnp.zeros_like(normals[0, 0])
    rows = (beliefs.weight, beliefs.state.mean, root, last, normals)
    return scans.scan(step, law, (zero, zero, zero > 0), rows, reverse=True).swapaxes(1, 2)
