"""Algebra of 3 x 3 matrices whose entries are arrays, as in `kalman`: all of it is elementwise."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxvol.kernels.kalman import Matrix, Vector, dot, symmetric

SIZE = 3
# Added to each variance before it is inverted, as a factor may have none. It is small for the
# variance of a log, which has no units.
JITTER = 1e-6


def entries(stacked: Array) -> Matrix:
    """Split a path of matrices, `(steps, 3, 3, ...)`."""
    return [[stacked[:, i, j] for j in range(SIZE)] for i in range(SIZE)]


def stacked(matrix: Matrix) -> Array:
    """Join the entries' paths into `(steps, 3, 3, ...)`."""
    return jnp.stack([jnp.stack(cast(list[Array], row), axis=1) for row in matrix], axis=1)


def minus(a: Vector, b: Vector) -> Vector:
    return tuple(x - y for x, y in zip(a, b, strict=True))


def applied(a: Matrix, x: Vector) -> Vector:
    return tuple(dot(row, x) for row in a)


def times_transposed(a: Matrix, b: Matrix) -> Matrix:
    """Return `a @ b.T`, which is `a @ b` if that is symmetric."""
    return tuple(applied(b, row) for row in a)


def trace_of_product(a: Matrix, b: Matrix) -> Array:
    """Return that of two symmetric matrices."""
    return cast(Array, sum(map(dot, a, b)))


def jittered(cov: Matrix) -> Matrix:
    return symmetric(SIZE, lambda i, j: cov[i][j] + JITTER if i == j else cov[i][j])


def inverse_of(cov: Matrix) -> tuple[Matrix, Array]:
    """Return the inverse and the determinant of a covariance, once that is `jittered`."""
    cov = jittered(cov)

    def cofactor(i: int, j: int) -> float | Array:
        return cov[i - 2][j - 2] * cov[i - 1][j - 1] - cov[i - 2][j - 1] * cov[i - 1][j - 2]

    cofactors = symmetric(SIZE, cofactor)
    determinant = jnp.maximum(dot(cofactors[0], cov[0]), JITTER**SIZE)
    inverse = 1 / determinant
    return symmetric(SIZE, lambda i, j: cofactors[i][j] * inverse), determinant
