"""The filter for a log variance that drifts, jumps and bursts, seen through Gamma observations.

    log variance[t] = known[t] + level + factor[t] + fast[t] + burst[t]
    factor[t] = decay * factor[t-1] + drift[t] + volatility jump[t]
    fast[t] = fast_decay * fast[t-1] + fast drift[t]

A volatility jump comes with a small probability, and the evidence for it builds up over some steps.
So the filter holds two normal distributions of (level, factor, fast): "calm", and "jumped lately".
The second gains each step's new jumps and leaks into the first. Arrays have these two cases in
their first axis after time. The parameters of volatility jumps are named `shift_`.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import Numeric
from jaxvol.kernels import kalman, vector_math
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.kalman import Evidence, Gaussian, Vector

SIZE = 3
# The numbers in a flat belief.
ENTRIES = 1 + SIZE * (SIZE + 3) // 2
# The share of "jumped lately" that turns calm each step. It tunes the filter, not the model.
# On data from the model the likelihood is near its peak here, whatever the bins' precision. Less
# would dilute a new jump among old ones, and the fit would make up for that with larger ones.
_LEAK = 0.5
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(3)
_LOG_WEIGHTS = (np.log(_MASSES / _MASSES.sum()) + _NODES**2 / 2).tolist()
_OUTER = float(_NODES[-1])
# The width over which the quadrature's spread turns from one formula to the other.
_CORNER = 0.5
_SUM = (1.0,) * SIZE
# The log odds of one case against the other. The square of any larger odds overflows in float32.
_SUREST = 40.0


class Dynamics(NamedTuple):
    """One step. `sd` and `fast_sd` are the factors' stationary deviations without jumps."""

    decay: Numeric
    sd: Numeric
    shift_probability: Numeric
    shift_mean: Numeric
    shift_sd: Numeric
    burst_sd: Numeric
    fast_decay: Numeric
    fast_sd: Numeric

    @property
    def fresh_factor(self) -> tuple[Numeric, Numeric]:
        """The factor's stationary mean and variance, at which each series starts."""
        jumps = self.shift_probability * (self.shift_sd**2 + self.shift_mean**2)
        mean = self.shift_probability * self.shift_mean / (1 - self.decay)
        return mean, self.sd**2 + jumps / (1 - self.decay**2)

    @property
    def fast_noise(self) -> Numeric:
        return self.fast_sd**2 * (1 - self.fast_decay**2)

    def passage(self, from_jumped: np.ndarray, to_jumped: np.ndarray) -> tuple[Array, ...]:
        """Return the probability of a passage between cases, and the factor's rise and noise."""
        chance = self.shift_probability
        onward = chance + jnp.where(from_jumped, (1 - chance) * (1 - _LEAK), 0.0)
        jumps = jnp.where(to_jumped, chance / onward, 0.0)
        noise = self.sd**2 * (1 - self.decay**2)
        noise = noise + jumps * (self.shift_sd**2 + (1 - jumps) * self.shift_mean**2)
        return jnp.where(to_jumped, onward, 1 - onward), jumps * self.shift_mean, noise


class Row(NamedTuple):
    """One step's observation: `value ~ Gamma(shape, mean = exp(log variance) + floor)`.

    `level_sd` is the deviation of the level, which is drawn anew where `first`. `shock` is the
    variance that an announcement adds to the level, in a model that has any.
    """

    first: Array
    level_sd: Array
    known: Array
    value: Array
    shape: Array
    floor: Array
    shock: Array | None = None


class Belief(NamedTuple):
    """The probability and the normal distribution of each case."""

    weight: Array
    state: Gaussian

    def flat(self) -> Vector:
        """Return the distinct entries."""
        mean, cov = self.state
        return self.weight, *mean, *(entry for i, row in enumerate(cov) for entry in row[: i + 1])

    @classmethod
    def of(cls, flat: Vector) -> "Belief":
        """Invert `flat`."""
        cov = kalman.symmetric(SIZE, lambda i, j: flat[1 + SIZE + i * (i + 1) // 2 + j])
        return cls(jnp.asarray(flat[0]), Gaussian(flat[1 : 1 + SIZE], cov))


class _Transition(NamedTuple):
    """`Dynamics` as the filter reads them, with the passages from the same case and the other."""

    passages: tuple[tuple[Array, ...], ...]
    fresh: Vector
    is_calm: np.ndarray
    decays: Vector
    fast_noise: Array
    burst_variance: Array

    @classmethod
    def of(cls, dynamics: Dynamics) -> "_Transition":
        jumped = np.array([[False], [True]])
        passages = (dynamics.passage(jumped, jumped), dynamics.passage(~jumped, jumped))
        fresh = tuple(map(jnp.asarray, (*dynamics.fresh_factor, dynamics.fast_sd**2)))
        decays = tuple(map(jnp.asarray, (dynamics.decay, dynamics.fast_decay)))
        noises = map(jnp.asarray, (dynamics.fast_noise, dynamics.burst_sd**2))
        return cls(passages, fresh, ~jumped, decays, *noises)


def _other(array: Array) -> Array:
    """Swap the two cases."""
    return lax.rev(array, (0,))


def _predict(belief: Belief, row: Row, moves: _Transition) -> Belief:
    weight, mean, cov = jnp.where(row.first, moves.is_calm, belief.weight), *belief.state
    (stay, rise, drift), (come, other_rise, other_drift) = moves.passages
    arriving = come * (1 - weight)
    total = stay * weight + arriving
    share = arriving / total

    def mixed(own: Array, other: Array) -> Array:
        return own + share * (other - own)

    # Each case is a mixture of itself and the other, with the same two moments.
    apart = [_other(x) - x for x in map(jnp.asarray, mean)]
    means = [x + share * gap for x, gap in zip(mean, apart, strict=True)]
    for i, decay in enumerate(moves.decays, 1):
        means[i], apart[i] = decay * means[i], decay * apart[i]
    means[1], apart[1] = means[1] + mixed(rise, other_rise), apart[1] + (other_rise - rise)
    spread = [share * (1 - share) * gap for gap in apart]
    decays, noise = (1.0, *moves.decays), (0.0, mixed(drift, other_drift), moves.fast_noise)

    def entry(i: int, j: int) -> Array:
        own = jnp.asarray(cov[i][j])
        kept = mixed(own, _other(own))
        moved = (decays[i] * decays[j] * kept if i else kept) + spread[i] * apart[j]
        return moved + noise[i] if i == j > 0 else moved

    state = Gaussian(tuple(means), kalman.symmetric(SIZE, entry))
    level, *spreads = moves.fresh
    spreads = [row.level_sd**2, *spreads]
    fresh = Gaussian(
        (0.0, level, 0.0), kalman.symmetric(SIZE, lambda i, j: spreads[i] if i == j else 0.0)
    )
    state = jax.tree.map(lambda a, b: jnp.where(row.first, a, b), fresh, state)
    return Belief(total, state if row.shock is None else _shocked(state, row.shock))


def _shocked(state: Gaussian, shock: Array) -> Gaussian:
    def entry(i: int, j: int) -> float | Array:
        return state.cov[i][j] + shock if i == j == 0 else state.cov[i][j]

    return Gaussian(state.mean, kalman.symmetric(SIZE, entry))


def _positive_part(x: Array) -> Array:
    """Round off the corner, at which a maximum could come to rest and have no Hessian."""
    within = jnp.clip(x + _CORNER / 2, 0.0, _CORNER)
    return within**2 / (2 * _CORNER) + jnp.maximum(x - _CORNER / 2, 0.0)


def gamma_evidence(
    mean: Array, variance: Array, value: Array, shape: Array, floor: Array, weight: Numeric = 1.0
) -> Evidence:
    """Integrate `weight exp(-shape (log u + value / u))`, `u = exp(h) + floor`, over a normal h."""
    prior, seen, firmness = jnp.exp(mean), jnp.maximum(value - floor, 0.0), 1 / variance
    # Blend the two variances by their precisions, then take one Newton step to the mode.
    pull = variance * shape * ((prior + seen) / (prior + seen + 2 * floor)) ** 2
    guess = (prior + pull * seen) / (1 + pull)
    inverse = 1 / (guess + floor)
    share, excess = guess * inverse, value * inverse - 1
    after_guess = 1 / (firmness + shape * share**2 * (1 + _positive_part(excess)))
    offset, spread = jnp.log(guess) - mean, jnp.sqrt(after_guess)
    offset += (shape * share * excess - offset * firmness) * after_guess

    # The nodes are -x, 0 and x.
    middle, reach = jnp.exp(mean + offset), _OUTER * spread
    factor, terms = jnp.exp(reach), []
    nodes = (offset - reach, middle / factor), (offset, middle), (offset + reach, middle * factor)
    for (at, level), log_weight in zip(nodes, _LOG_WEIGHTS, strict=True):
        total = level + floor
        terms.append(log_weight - at * at * firmness / 2 - shape * (jnp.log(total) + value / total))
    top = lax.stop_gradient(reduce(jnp.maximum, terms))
    below, between, above = (jnp.exp(term - top) for term in terms)
    mass = below + between + above
    per_mass = 1 / mass
    first, second = reach * (above - below) * per_mass, reach**2 * (above + below) * per_mass
    log_density = top + jnp.log(weight * mass * jnp.sqrt(after_guess * firmness))
    curvature = (second - first**2 - variance) * firmness**2
    return Evidence(log_density, (offset + first) * firmness, curvature)


def _normalised(joint: Belief) -> Belief:
    """Turn the log densities of a row and each case into the cases' probabilities."""
    gap = jnp.minimum(_other(joint.weight) - joint.weight, _SUREST)
    return joint._replace(weight=1 / (1 + jnp.exp(gap)))


def _update(moves: _Transition, belief: Belief, row: Row) -> tuple[Belief, Belief]:
    """Return the predicted belief, and the filtered one before it is `_normalised`."""
    before = _predict(belief, row, moves)
    mean, variance = kalman.project(before.state, _SUM)
    observed = row.value, row.shape, row.floor
    found = gamma_evidence(
        row.known + mean, variance + moves.burst_variance, *observed, before.weight
    )
    return before, Belief(found.log_density, kalman.update(before.state, _SUM, found))


def _for_both_cases(rows: Row) -> Row:
    steps, lanes = rows.value.shape
    return jax.tree.map(lambda column: jnp.broadcast_to(column[:, None], (steps, 2, lanes)), rows)


def log_densities(rows: Row, dynamics: Dynamics) -> Array:
    """Return each row's log density given those before it."""

    def step(moves: _Transition, flat: Vector, row: Row) -> tuple[Vector, Array]:
        # The cases meet only as a step begins, so a GPU needs few kernels.
        after = _update(moves, _normalised(Belief.of(flat)), row)[1]
        return after.flat(), after.weight

    rows = _for_both_cases(rows)
    start: Vector = (jnp.zeros_like(rows.value[0]),) * ENTRIES
    joint = scans.scan(step, _Transition.of(dynamics), start, rows)
    top = lax.stop_gradient(joint.max(axis=1))
    return top + vector_math.log(jnp.exp(joint[:, 0] - top) + jnp.exp(joint[:, 1] - top))


def beliefs(rows: Row, dynamics: Dynamics, start: Vector) -> tuple[Belief, Belief]:
    """Return each row's predicted and filtered belief, `(steps, 2, lanes)`, after a flat one."""

    def step(moves: _Transition, flat: Vector, row: Row) -> tuple[Vector, tuple[Vector, Vector]]:
        before, joint = _update(moves, Belief.of(flat), row)
        # What is carried on is what a later call starts from, so the two agree to the last bit.
        after = _normalised(joint).flat()
        return after, (before.flat(), after)

    before, after = scans.scan(step, _Transition.of(dynamics), start, _for_both_cases(rows))
    return Belief.of(before), Belief.of(after)
