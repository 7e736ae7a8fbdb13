"""Recursions along the first axis whose derivatives cost no more than their values.

Reverse mode through `lax.scan` makes a loop body too large for XLA to fuse. Here only the
value runs in a loop. Its derivative is a linear recurrence whose coefficients are computed for
all steps at once, and whose transpose is the same recurrence run backwards.

A state is a tuple of arrays of one shape, `(lanes,)` as a rule, and its path is a tuple of
arrays `(steps, lanes)`. Lanes never interact.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol._util.arrays import Fixed, Row, Tree

State = tuple[Array, ...]
Transition = tuple[State, ...]


def lagged(path: Array, fill: ArrayLike = 0.0) -> Array:
    """Shift a path one step later, with `fill` at step 0."""
    return jnp.concatenate([jnp.full_like(path[:1], fill), path[:-1]])


def led(path: Array, fill: ArrayLike = 0.0) -> Array:
    """Shift a path one step earlier, with `fill` at the last step."""
    return jnp.concatenate([path[1:], jnp.full_like(path[:1], fill)])


def linear_recurrence(a: Array, b: Array, *, reverse: bool = False) -> Array:
    """Solve `x[t] = a[t] x[t-1] + b[t]` from zero, or with `x[t+1]` if `reverse`.

    To restart at step `t`, set `a[t]` to 0 and `b[t]` to the starting value.
    """
    return linear_system(((a,),), (b,), reverse=reverse)[0]


def linear_system(
    a: Sequence[Sequence[ArrayLike]], b: Sequence[ArrayLike], *, reverse: bool = False
) -> State:
    """Solve `x[i][t] = sum_j a[i][j][t] x[j][t-1] + b[i][t]` from zero, for a small system.

    JAX can differentiate this in reverse only if every `b[i]` depends on the parameters.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((a, b))))
    dtype = jnp.result_type(*jax.tree.leaves((a, b)))
    matrix, offset = jax.tree.map(
        lambda entry: jnp.broadcast_to(jnp.asarray(entry, dtype), shape),
        (tuple(map(tuple, a)), tuple(b)),
    )
    previous, following = (led, lagged) if reverse else (lagged, led)

    def residual(x: State) -> State:
        carried = _apply(matrix, tuple(map(previous, x)))
        return tuple(value - part for value, part in zip(x, carried, strict=True))

    def solve_transpose(_: object, rhs: State) -> State:
        transposed = jax.tree.map(following, tuple(zip(*matrix, strict=True)))
        return _solve(transposed, rhs, not reverse)

    return lax.custom_linear_solve(
        residual, offset, lambda _, rhs: _solve(matrix, rhs, reverse), solve_transpose
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def recurrence(
    step: Callable[[State, Row, Fixed], State], size: int, inputs: Row, params: Fixed
) -> State:
    """Return the path of `state[t] = step(state[t-1], inputs[t], params)`.

    Args:
        step: Elementwise in its state and inputs, so that it also runs on whole paths. It must
            not close over traced values. The state before step 0 is zero: `step` restarts
            itself, with `jnp.where(first, start, ...)`.
        size: The number of arrays in the state. The derivative holds `size**2` paths, so
            beyond four or so a plain `lax.scan` is the better choice.
        inputs: A pytree of arrays `(steps, lanes)`.
        params: A pytree of scalars.
    """
    leaves = jax.tree.leaves(inputs)
    dtype = jnp.result_type(float, *leaves)
    zero = (jnp.zeros(leaves[0].shape[1:], dtype),) * size

    def advance(state: State, row: Row) -> tuple[State, State]:
        state = tuple(step(state, row, params))
        return state, state

    return lax.scan(advance, zero, inputs)[1]


@recurrence.defjvp
def _recurrence_jvp(
    step: Callable[[State, Row, Fixed], State],
    size: int,
    primals: tuple[Row, Fixed],
    tangents: tuple[Row, Fixed],
) -> tuple[State, State]:
    path = recurrence(step, size, *primals)
    before = tuple(map(lagged, path))
    _, forcing = jax.jvp(lambda *free: tuple(step(before, *free)), primals, tangents)
    _, linear = jax.linearize(lambda state: tuple(step(state, *primals)), before)
    columns = [
        linear(tuple(jnp.full_like(part, i == j) for i, part in enumerate(path)))
        for j in range(size)
    ]
    # JAX can transpose the system only if every part of the forcing depends on the tangents, if
    # only in name. XLA removes these selections.
    forcing = tuple(jnp.where(True, part, reduce(add, forcing)) for part in forcing)
    return path, linear_system(tuple(zip(*columns, strict=True)), forcing)


def states_before(
    step: Callable[[Tree | None, Row, Fixed], Tree],
    inputs: Row,
    params: Fixed,
    shape: tuple[int, ...],
) -> Tree:
    """Return the state that each step of a `recurrence` starts from, for a state of any structure.

    `step` is first called with the state None, to tell that structure. `shape` is `(steps, lanes)`.
    """
    if shape[1:] == (1,):  # On a CPU, XLA's loops and sums are slow over a last axis of length 1.
        lone = states_before(step, jax.tree.map(lambda x: x[:, 0], inputs), params, shape[:1])
        return jax.tree.map(lambda x: x[:, None], lone)
    parts, tree = jax.tree.flatten(jax.eval_shape(step, None, inputs, params))
    dtype = jnp.result_type(float, *jax.tree.leaves(inputs))

    def flat(state: State, row: tuple[Array, Row], params: Fixed) -> State:
        following = jax.tree.leaves(step(jax.tree.unflatten(tree, state), row[1], params))
        return tuple(jnp.broadcast_to(part, state[0].shape).astype(dtype) for part in following)

    # `recurrence` takes the lanes from its first input, and the others may have further axes.
    path = recurrence(flat, len(parts), (jnp.zeros(shape, dtype), inputs), params)
    return jax.tree.unflatten(tree, map(lagged, path))


def _apply(matrix: Transition, x: State) -> State:
    return tuple(reduce(add, (a * part for a, part in zip(row, x, strict=True))) for row in matrix)


def _solve(matrix: Transition, offset: State, reverse: bool) -> State:
    """Step by step on a CPU, and in parallel over time on accelerators."""
    return lax.platform_dependent(
        matrix,
        offset,
        cpu=partial(solve_sequential, reverse=reverse),
        default=partial(solve_parallel, reverse=reverse),
    )


def solve_sequential(matrix: Transition, offset: State, *, reverse: bool) -> State:
    """Solve a linear system by `lax.scan`."""

    def advance(x: State, row: tuple[Transition, State]) -> tuple[State, State]:
        x = tuple(map(add, _apply(row[0], x), row[1]))
        return x, x

    zero = tuple(jnp.zeros_like(part[0]) for part in offset)
    return lax.scan(advance, zero, (matrix, offset), reverse=reverse)[1]


def solve_parallel(matrix: Transition, offset: State, *, reverse: bool) -> State:
    """Solve a linear system by `lax.associative_scan`, in a depth of log(steps)."""

    def compose(
        early: tuple[Transition, State], late: tuple[Transition, State]
    ) -> tuple[Transition, State]:
        columns = [_apply(late[0], column) for column in zip(*early[0], strict=True)]
        shifted = tuple(map(add, _apply(late[0], early[1]), late[1]))
        return tuple(zip(*columns, strict=True)), shifted

    return lax.associative_scan(compose, (matrix, offset), reverse=reverse)[1]
