"""Kalman filtering and backward sampling for a state of a few decaying factors.

    x[t] = decay[t] * x[t-1] + w[t],    w[t] ~ N(0, noise[t])

Vectors and matrices are tuples of arrays, one array an entry, so every operation is elementwise
over lanes and XLA fuses it. An observation may follow any distribution that depends on one
weighted sum of the factors: the filter then keeps the first two moments, which is exact for a
normal distribution.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol._util.arrays import Fixed, Row
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.recurrence import lagged, linear_system, recurrence

Output = TypeVar("Output")
# An entry may be a plain number, which is then compiled in.
Vector = Sequence[float | Array]
Matrix = Sequence[Vector]


class Gaussian(NamedTuple):
    """A normal distribution of the state."""

    mean: Vector
    cov: Matrix


class Evidence(NamedTuple):
    """An observation's log density, with its first two derivatives in the sum's prior mean."""

    log_density: Array
    slope: Array
    curvature: Array


def dot(a: Vector, b: Vector) -> Array:
    """Return the sum of the entries' products. Some entry must be an array."""
    return cast(Array, reduce(add, [x * y for x, y in zip(a, b, strict=True)]))


def symmetric(size: int, entry: Callable[[int, int], float | Array]) -> Matrix:
    """Build a symmetric matrix from a function of the row and a column not beyond it."""
    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    return tuple(tuple(lower[max(i, j), min(i, j)] for j in range(size)) for i in range(size))


def stationary_noise(decay: Vector, correlation: Matrix) -> Matrix:
    """Return the noise that keeps the factors at unit variance. Zero decay draws them afresh."""
    return symmetric(len(decay), lambda i, j: correlation[i][j] * (1 - decay[i] * decay[j]))


def predict(state: Gaussian, decay: Vector, noise: Matrix) -> Gaussian:
    """Move the state one step on."""
    mean = tuple(a * m for a, m in zip(decay, state.mean, strict=True))
    cov = symmetric(len(mean), lambda i, j: decay[i] * decay[j] * state.cov[i][j] + noise[i][j])
    return Gaussian(mean, cov)


def project(state: Gaussian, weights: Vector) -> tuple[Array, Array]:
    """Return the mean and variance of a weighted sum of the factors."""
    return dot(weights, state.mean), dot(weights, [dot(row, weights) for row in state.cov])


def update(state: Gaussian, weights: Vector, evidence: Evidence) -> Gaussian:
    """Condition the state on an observation of its weighted sum."""
    link = [dot(row, weights) for row in state.cov]
    mean = tuple(m + k * evidence.slope for m, k in zip(state.mean, link, strict=True))
    cov = symmetric(
        len(mean), lambda i, j: state.cov[i][j] + link[i] * link[j] * evidence.curvature
    )
    return Gaussian(mean, cov)


def normal_evidence(error: Array, variance: Array) -> Evidence:
    """Return the evidence of a normal prediction error."""
    slope = error / variance
    return Evidence(-0.5 * (jnp.log(2 * jnp.pi * variance) + error * slope), slope, -1 / variance)


def mixture_weights(log_weights: Vector) -> tuple[Array, Sequence[Array]]:
    """Return the log of the sum of some weights, and their shares of it."""
    top = lax.stop_gradient(reduce(jnp.maximum, log_weights))
    weights = [jnp.exp(each - top) for each in log_weights]
    total = reduce(add, weights)
    inverse = 1 / total
    return top + jnp.log(total), [weight * inverse for weight in weights]


def mix_evidence(log_priors: Vector, parts: Sequence[Evidence]) -> Evidence:
    """Return the evidence of an observation whose distribution is a mixture."""
    total, shares = mixture_weights(
        [w + p.log_density for w, p in zip(log_priors, parts, strict=True)]
    )
    slope = dot(shares, [part.slope for part in parts])
    curvature = dot(shares, [part.curvature + (part.slope - slope) ** 2 for part in parts])
    return Evidence(total, slope, curvature)


def collapse(shares: Vector, parts: Sequence[Gaussian]) -> Gaussian:
    """Return the normal distribution with the mean and covariance of a mixture."""
    mean = tuple(dot(shares, entries) for entries in zip(*(p.mean for p in parts), strict=True))

    def entry(i: int, j: int) -> Array:
        about = [p.cov[i][j] + (p.mean[i] - mean[i]) * (p.mean[j] - mean[j]) for p in parts]
        return dot(shares, about)

    return Gaussian(mean, symmetric(len(mean), entry))


FilterStep = Callable[[Gaussian, Row, Fixed], tuple[Gaussian, Output]]


def run_filter(
    step: FilterStep[Row, Fixed, Output], size: int, inputs: Row, params: Fixed
) -> tuple[Gaussian, Output]:
    """Return the filtered distributions and the outputs of `step(state, row, params)` along axis 0.

    `step` is elementwise, closes over no traced value, and restarts through zero decay.
    """
    entries = size * (size + 3) // 2
    if size == 1:
        path = recurrence(partial(_flat_step, step, size), entries, inputs, params)
        outputs = step(_unflatten(size, [lagged(entry) for entry in path]), inputs, params)[1]
        return _unflatten(size, path), outputs

    def advance(params: Fixed, flat: Vector, row: Row) -> tuple[Vector, tuple[Vector, Output]]:
        state, outputs = step(_unflatten(size, flat), row, params)
        return _flatten(state), (_flatten(state), outputs)

    leaves = jax.tree.leaves(inputs)
    zero = jnp.zeros(leaves[0].shape[1:], jnp.result_type(float, *leaves))
    start: Vector = (zero,) * entries
    states, outputs = scans.scan(advance, params, start, inputs)
    return _unflatten(size, states), outputs


def _flat_step(
    step: FilterStep[Row, Fixed, Output], size: int, flat: Vector, row: Row, params: Fixed
) -> tuple[Array, ...]:
    return _flatten(step(_unflatten(size, flat), row, params)[0])


def _flatten(state: Gaussian) -> tuple[Array, ...]:
    lower = (entry for i, row in enumerate(state.cov) for entry in row[: i + 1])
    return cast(tuple[Array, ...], (*state.mean, *lower))


def _unflatten(size: int, flat: Vector) -> Gaussian:
    cov = symmetric(size, lambda i, j: flat[size + i * (i + 1) // 2 + j])
    return Gaussian(tuple(flat[:size]), cov)


def cholesky(matrix: Matrix) -> Matrix:
    """Return the lower root of a covariance, with zero columns where it is singular."""
    size = len(matrix)
    root: list[list[float | Array]] = [[0.0] * size for _ in range(size)]
    for j in range(size):
        pivot = matrix[j][j] - dot(root[j], root[j])
        usable = pivot > 10 * jnp.finfo(jnp.result_type(pivot)).eps
        inverse = jnp.where(usable, lax.rsqrt(jnp.where(usable, pivot, 1.0)), 0.0)
        column = [(matrix[i][j] - dot(root[i], root[j])) * inverse for i in range(j, size)]
        for i, entry in enumerate(column, j):
            root[i][j] = entry
    return root


def whiten(root: Matrix, vector: Vector) -> Vector:
    """Solve `root @ x = vector`, with zero for a singular direction."""
    solved: list[float | Array] = []
    for i, row in enumerate(root):
        rest = vector[i] - (dot(row[:i], solved) if i else 0.0)
        solved.append(jnp.where(row[i] > 0, rest / jnp.where(row[i] > 0, row[i], 1.0), 0.0))
    return solved


def look_back(state: Gaussian, decay: Vector, noise: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return the distribution of a state given the next: `gain @ next + offset + root @ normal`."""
    ahead, size = predict(state, decay, noise), len(decay)
    root = cholesky(ahead.cov)
    links = [whiten(root, [a * c for a, c in zip(decay, row, strict=True)]) for row in state.cov]
    units = [whiten(root, [float(i == j) for i in range(size)]) for j in range(size)]
    gain = [[dot(link, unit) for unit in units] for link in links]
    offset = [m - dot(row, ahead.mean) for m, row in zip(state.mean, gain, strict=True)]
    rest = symmetric(size, lambda i, j: state.cov[i][j] - dot(links[i], links[j]))
    return gain, offset, cholesky(rest)


def draw_backward(
    state: Gaussian, decay: Vector, noise: Matrix, normals: Vector
) -> Sequence[Array]:
    """Draw joint paths along axis 0, given the filtered states. Zero `normals` give the means.

    `decay` and `noise` lead from each row to the next; zero decay ends a series.
    """
    gain, offset, root = look_back(state, decay, noise)
    shifted = [each + dot(row, normals) for each, row in zip(offset, root, strict=True)]
    return linear_system(gain, shifted, reverse=True)
