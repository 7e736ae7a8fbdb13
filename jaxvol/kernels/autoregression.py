"""The recursion behind ACD, ARMA and GARCH models, for whole series or one step at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol._util.arrays import Numeric
from jaxvol.kernels.recurrence import lagged, linear_system


class Equation(NamedTuple):
    """`m[t] = intercept[t] + sum_j impacts[j][t] y[t-1-j] + sum_j decays[j][t] m[t-1-j]`.

    At the first step of a series `m` is `start`, and so are `m` and `y` at all steps before it.
    """

    intercept: Numeric
    impacts: Sequence[Numeric]
    decays: Sequence[Numeric]
    start: Numeric


class History(NamedTuple):
    """The latest values of `y` and `m`, newest first."""

    y: tuple[Array, ...]
    m: tuple[Array, ...]


def solve(equation: Equation, y: Array, first: Array) -> Array:
    """Return the path of `m`, `(steps, lanes)`, starting afresh wherever `first` is true."""
    intercept, impacts, decays, start = equation
    for impact in impacts:
        y = jnp.where(first, start, lagged(y))
        intercept = intercept + impact * y
    offset = jnp.where(first, start, intercept)
    if not decays:
        return offset
    lags = range(len(decays))
    shifts = [[float(column == row) for column in lags] for row in lags[:-1]]
    zero = jnp.zeros_like(offset)
    matrix = [[jnp.where(first, zero, entry) for entry in row] for row in (decays, *shifts)]
    # The start is taken from `offset`: JAX cannot transpose a solve with a row free of parameters.
    return linear_system(matrix, [offset, *[jnp.where(first, offset, zero)] * len(shifts)])[0]


def step(
    equation: Equation, y: Array, history: History | None, first: bool | Array = False
) -> tuple[Array, History]:
    """Return `m` now, which does not depend on `y`, and the history for the next step.

    The series starts afresh where `first` is true, and everywhere if there is no history.
    """
    intercept, impacts, decays, start = equation
    m = jnp.zeros_like(y) + start
    past = History((m,) * len(impacts), (m,) * len(decays))
    if history is not None:
        terms = zip((*impacts, *decays), (*history.y, *history.m), strict=True)
        past = jax.tree.map(lambda *both: jnp.where(first, *both), past, history)
        m = jnp.where(first, m, sum((weight * value for weight, value in terms), intercept))
    return m, History((y, *past.y)[: len(impacts)], (m, *past.m)[: len(decays)])


class Stepper:
    """Stands in for `solve` in code that is to take one step of each of its equations.

    Attributes:
        histories: What the next `Stepper` needs, in the order in which the equations came.
    """

    def __init__(self, before: Sequence[History] | None, first: bool | Array = False) -> None:
        self._before, self._first = before, first
        self.histories: list[History] = []

    def __call__(self, equation: Equation, y: Array) -> Array:
        before = None if self._before is None else self._before[len(self.histories)]
        value, history = step(equation, y, before, self._first)
        self.histories.append(history)
        return value
