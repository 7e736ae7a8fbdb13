"""The sum of a scan's outputs with its derivatives, which are carried forward beside the state.

It stores nothing and reads the data once, so for a few parameters it beats a backward pass.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol._util.arrays import Fixed, Row, Tree
from jaxvol.kernels.cpu.rewriting import FlatFunction
from jaxvol.kernels.cpu.scans import first_row, loop

# The positions of the values that something is a derivative by: () for the thing itself.
Index = tuple[int, ...]
# Each derivative of the state, by the position of the leaf. Those that are always 0 are left out.
States = dict[Index, dict[int, Array]]
# The values, one by one, and the constants.
_Params = tuple[tuple[Array, ...], Fixed]
# The states' derivatives, those of the total so far, and the sums of the scores' products.
_Carried = tuple[States, dict[Index, Array], dict[Index, Array]]


def sums(
    step: Callable[[_Params[Fixed], Tree | None, Row], tuple[Tree, Array]],
    values: Array,
    constants: Fixed,
    rows: Row,
    *,
    order: int,
) -> tuple[Array, ...]:
    """Return the total and its gradient; at order 2 also its Hessian and the scores' products.

    The step's `params` are the entries of `values`, and the `constants`. It is first called with
    the state None to tell the state's structure, which then starts as zeros. Do not differentiate
    the results.
    """
    params, count = (tuple(values), constants), len(values)
    shapes, output = jax.eval_shape(step, params, None, first_row(rows))
    zero, tree = jnp.zeros(output.shape, values.dtype), jax.tree.structure(shapes)
    state = dict.fromkeys(range(len(jax.tree.leaves(shapes))), zero)

    def flat(
        params: _Params[Fixed], state: dict[int, Array], row: Row
    ) -> tuple[dict[int, Array], Array]:
        following, output = step(params, jax.tree.unflatten(tree, jax.tree.leaves(state)), row)
        return dict(enumerate(jax.tree.leaves(following))), output

    trace = FlatFunction(lambda fixed, both: flat(fixed, *both), params, (state, first_row(rows)))
    moved = [_moved_by(trace, at, set(state)) for at in range(count)]
    pairs: list[Index] = list(combinations_with_replacement(range(count), 2)) if order == 2 else []
    indices: list[Index] = [(), *((at,) for at in range(count)), *pairs]
    leaves = {index: set(state).intersection(*(moved[at] for at in index)) for index in indices}

    def advance(params: _Params[Fixed], carried: _Carried, row: Row) -> tuple[_Carried, None]:
        states, totals, products = carried
        following, terms = {}, {}
        for index in indices:
            state, terms[index] = _derivative(flat, index, params, states, row)
            following[index] = {leaf: state[leaf] for leaf in leaves[index]}
        products = {(i, j): total + terms[i,] * terms[j,] for (i, j), total in products.items()}
        return (following, jax.tree.map(jnp.add, totals, terms), products), None

    states = {index: dict.fromkeys(leaves[index], zero) for index in indices}
    start: _Carried = (states, dict.fromkeys(indices, zero), dict.fromkeys(pairs, zero))
    totals, products = _over_lanes(loop(advance, params, start, rows)[0][1:])
    first = totals[()], jnp.stack([totals[at,] for at in range(count)])
    return first if order == 1 else (*first, _matrix(totals, count), _matrix(products, count))


def _moved_by(trace: FlatFunction, value: int, state: set[int]) -> set[int]:
    """Return the leaves of the state that a value reaches after any number of steps."""
    found = set() if trace.is_flat else state
    while trace.is_flat and found != (more := trace.reached([value], found) & state):
        found = more
    return found


def _derivative(
    step: Callable[[_Params[Fixed], dict[int, Array], Row], Tree],
    index: Index,
    params: _Params[Fixed],
    states: States,
    row: Row,
) -> Tree:
    """Return that derivative of the step's next state and output."""
    if not index:
        return step(params, states[()], row)
    (values, constants), lower, at = params, index[:-1], index[-1]
    slopes = {own: states[(*own, at)] for own in ((), lower)}

    def along(value: Array, parts: States) -> Tree:
        moved = states | {own: states[own] | parts[own] for own in parts}
        shifted = (*values[:at], value, *values[at + 1 :])
        return _derivative(step, lower, (shifted, constants), moved, row)

    parts = {own: {leaf: states[own][leaf] for leaf in slopes[own]} for own in slopes}
    return jax.jvp(along, (values[at], parts), (values[at].dtype.type(1), slopes))[1]


def _over_lanes(arrays: Tree) -> Tree:
    leaves, tree = jax.tree.flatten(arrays)
    return jax.tree.unflatten(tree, jnp.stack(leaves).reshape(len(leaves), -1).sum(axis=1))


def _matrix(entries: dict[Index, Array], size: int) -> Array:
    return jnp.array([[entries[min(i, j), max(i, j)] for j in range(size)] for i in range(size)])
