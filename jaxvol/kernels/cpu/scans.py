"""Scans of an elementwise step, with derivatives, at the speed of a hand-written loop on a CPU.

A step is `step(params, state, row) -> (state, output)` over pytrees. Where `gate` is shut, as
on an accelerator, the loop is `stacking.scan`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol._util.arrays import Fixed, Numeric, Row, Tree
from jaxvol.kernels import stacking
from jaxvol.kernels.cpu import fusing, gate
from jaxvol.kernels.cpu.rewriting import FlatFunction

Output = TypeVar("Output")
ScanStep = Callable[[Fixed, Tree, Row], tuple[Tree, Output]]
# Some leaves of a pytree, by position.
_Leaves = dict[int, Array]
# For the backward pass: the parameters, the states, the rows, and which rows need a derivative.
_Saved = tuple[Fixed, Tree, Row, list[tuple[()] | None]]
# On single numbers a loop's own bookkeeping weighs as much as a step with fewer operations.
_SHORT_STEP = 120


def scan(
    step: ScanStep[Fixed, Tree, Row, Output],
    params: Fixed,
    start: Tree,
    rows: Row,
    *,
    reverse: bool = False,
) -> Output:
    """Return the outputs of each step. The backward pass redoes steps and stores only states.

    All arrays in the state have one shape, and so has any in a row that is differentiated. `step`
    has no custom derivative rule and closes over no traced value. Python numbers among `params`
    are compiled in.
    """
    leaves, tree = jax.tree.flatten(params)
    shape = jax.tree.leaves(start)[0].shape
    # With a copy for each lane, a parameter's derivative needs no sum inside the loop.
    arrays = {i: jnp.broadcast_to(x, shape) for i, x in enumerate(leaves) if isinstance(x, Array)}

    numbers = {i: x for i, x in enumerate(leaves) if i not in arrays}

    def on_arrays(arrays: _Leaves, state: Tree, row: Row) -> tuple[Tree, Output]:
        both = numbers | arrays
        return step(jax.tree.unflatten(tree, [both[i] for i in sorted(both)]), state, row)

    return _scan(on_arrays, reverse, arrays, start, rows)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _scan(
    step: ScanStep[Fixed, Tree, Row, Output], reverse: bool, params: Fixed, start: Tree, rows: Row
) -> Output:
    return loop(step, params, start, rows, reverse=reverse)[1]


def _scan_forward(
    step: ScanStep[Fixed, Tree, Row, Output], reverse: bool, params: Fixed, start: Tree, rows: Row
) -> tuple[Output, _Saved[Fixed, Tree, Row]]:
    def recording(params: Fixed, state: Tree, row: Row) -> tuple[Tree, tuple[Output, Tree]]:
        following, output = step(params, state, row)
        return following, (output, state)

    marks = jax.tree.map(lambda each: each.perturbed, rows)
    params, start, rows = jax.tree.map(lambda each: each.value, (params, start, rows))
    outputs, states = loop(recording, params, start, rows, reverse=reverse)[1]
    # Which rows need a derivative is told by the structure, as residuals must be arrays.
    wanted = [() if mark else None for mark in jax.tree.leaves(marks)]
    return outputs, (params, states, rows, wanted)


def _scan_backward(
    step: ScanStep[Fixed, Tree, Row, Output],
    reverse: bool,
    residuals: _Saved[Fixed, Tree, Row],
    cotangents: Output,
) -> tuple[Fixed, Tree, Row]:
    params, states, rows, wanted = residuals
    columns, tree = jax.tree.flatten(rows)
    moving = [i for i, mark in enumerate(wanted) if mark is not None]
    given = {i: x for i, x in enumerate(jax.tree.leaves(cotangents)) if isinstance(x, Array)}

    def back(
        params: Fixed, later: tuple[Tree, Fixed], row: tuple[Tree, list[Array], _Leaves]
    ) -> tuple[tuple[Tree, Fixed], _Leaves]:
        (by_state, totals), (state, cells, by_output) = later, row

        def forward(params: Fixed, state: Tree, moved: _Leaves) -> tuple[Tree, _Leaves]:
            whole = [moved.get(i, cell) for i, cell in enumerate(cells)]
            state, output = step(params, state, jax.tree.unflatten(tree, whole))
            return state, {i: jax.tree.leaves(output)[i] for i in given}

        pull = jax.vjp(forward, params, state, {i: cells[i] for i in moving})[1]
        by_params, by_state, by_row = pull((by_state, by_output))
        return (by_state, jax.tree.map(jnp.add, totals, by_params)), by_row

    zeros = jax.tree.map(jnp.zeros_like, (first_row(states), params))
    (by_start, by_params), by_rows = loop(
        back, params, zeros, (states, columns, given), reverse=not reverse
    )
    return by_params, by_start, jax.tree.unflatten(tree, map(by_rows.get, range(len(columns))))


_scan.defvjp(_scan_forward, _scan_backward, symbolic_zeros=True)


def first_row(rows: Row) -> Row:
    """Return what a step reads of `rows` first."""
    return jax.tree.map(lambda column: column[0], rows)


def loop(
    step: ScanStep[Fixed, Tree, Row, Output],
    params: Fixed,
    start: Tree,
    rows: Row,
    *,
    reverse: bool = False,
) -> tuple[Tree, Output]:
    """Return the last state and the outputs. Outside this folder, use `scan`."""
    if gate.is_open():
        flat = FlatFunction(
            lambda fixed, both: step(fixed, *both), params, (start, first_row(rows))
        )
        if flat.is_flat:
            is_scalar = not jax.tree.leaves(start)[0].shape
            unroll = 4 if is_scalar and len(flat) < _SHORT_STEP else 2 if is_scalar else 1

            def run(hoisted: dict[int, Numeric], start: Tree, rows: Row) -> tuple[Tree, Output]:
                def body(state: Tree, row: Row) -> tuple[Tree, Output]:
                    return flat.finish(hoisted, (state, row))

                return lax.scan(body, start, rows, reverse=reverse, unroll=unroll)

            return fusing.call(run, flat.hoist(), start, rows)
        return lax.scan(partial(step, params), start, rows, reverse=reverse)
    return stacking.scan(partial(step, params), start, rows, reverse=reverse)
