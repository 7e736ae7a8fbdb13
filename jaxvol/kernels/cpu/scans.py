"""Scans of an elementwise step, with derivatives, at the speed of a hand-written loop on a CPU.

A step is `step(params, state, row) -> (state, output)` over pytrees. On other devices, and for a
step with a loop or a branch of its own, these are plain `lax.scan`s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol._util import compat
from jaxvol.kernels.cpu import fusing
from jaxvol.kernels.cpu.rewriting import StraightLine

Step = Callable[[Any, Any, Any], tuple[Any, Any]]


def scan(step: Step, params: Any, start: Any, rows: Any) -> Any:
    """Return the outputs of each step. The backward pass redoes steps and stores only states.

    All arrays in the state, and in a row, have one shape. `step` has no custom derivative rule
    and closes over no traced value. Python numbers among `params` are compiled in.
    """
    leaves, tree = jax.tree.flatten(params)
    shape = jax.tree.leaves(start)[0].shape
    # With a copy for each lane, a parameter's derivative needs no sum inside the loop.
    arrays = {i: jnp.broadcast_to(x, shape) for i, x in enumerate(leaves) if isinstance(x, Array)}

    numbers = {i: x for i, x in enumerate(leaves) if i not in arrays}

    def on_arrays(arrays: dict[int, Array], state: Any, row: Any) -> tuple[Any, Any]:
        both = numbers | arrays
        return step(jax.tree.unflatten(tree, [both[i] for i in sorted(both)]), state, row)

    return _scan(on_arrays, arrays, start, rows)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _scan(step: Step, params: Any, start: Any, rows: Any) -> Any:
    return loop(step, params, start, rows)[1]


def _scan_forward(step: Step, params: Any, start: Any, rows: Any) -> tuple[Any, Any]:
    def recording(params: Any, state: Any, row: Any) -> tuple[Any, Any]:
        following, output = step(params, state, row)
        return following, (output, state)

    marks = jax.tree.map(lambda each: each.perturbed, rows)
    params, start, rows = jax.tree.map(lambda each: each.value, (params, start, rows))
    outputs, states = loop(recording, params, start, rows)[1]
    # Which rows need a derivative is told by the structure, as residuals must be arrays.
    wanted = [() if mark else None for mark in jax.tree.leaves(marks)]
    return outputs, (params, states, rows, wanted)


def _scan_backward(step: Step, residuals: Any, cotangents: Any) -> tuple[Any, Any, Any]:
    params, states, rows, wanted = residuals
    columns, tree = jax.tree.flatten(rows)
    moving = [i for i, mark in enumerate(wanted) if mark is not None]
    given = {i: x for i, x in enumerate(jax.tree.leaves(cotangents)) if isinstance(x, Array)}

    def back(params: Any, later: Any, row: Any) -> tuple[Any, Any]:
        (by_state, totals), (state, cells, by_output) = later, row

        def forward(params: Any, state: Any, moved: dict[int, Array]) -> tuple[Any, Any]:
            whole = [moved.get(i, cell) for i, cell in enumerate(cells)]
            state, output = step(params, state, jax.tree.unflatten(tree, whole))
            return state, {i: jax.tree.leaves(output)[i] for i in given}

        pull = jax.vjp(forward, params, state, {i: cells[i] for i in moving})[1]
        by_params, by_state, by_row = pull((by_state, by_output))
        return (by_state, jax.tree.map(jnp.add, totals, by_params)), by_row

    zeros = jax.tree.map(jnp.zeros_like, (first_row(states), params))
    (by_start, by_params), by_rows = loop(
        back, params, zeros, (states, columns, given), reverse=True
    )
    return by_params, by_start, jax.tree.unflatten(tree, map(by_rows.get, range(len(columns))))


_scan.defvjp(_scan_forward, _scan_backward, symbolic_zeros=True)


def first_row(rows: Any) -> Any:
    """Return what a step reads of `rows` first."""
    return jax.tree.map(lambda column: column[0], rows)


def loop(step: Step, params: Any, start: Any, rows: Any, *, reverse: bool = False) -> Any:
    """Return the last state and the outputs, like `lax.scan`. Differentiate `scan`, not this."""
    if compat.runs_on_cpu():
        line = StraightLine(
            lambda fixed, both: step(fixed, *both), params, (start, first_row(rows))
        )
        if line.is_flat:
            # On single numbers the loop's own bookkeeping weighs as much as a short step.
            is_scalar = not jax.tree.leaves(start)[0].shape
            unroll = 4 if is_scalar and len(line) < 120 else 2 if is_scalar else 1

            def run(hoisted: Any, start: Any, rows: Any) -> Any:
                def body(state: Any, row: Any) -> Any:
                    return line.finish(hoisted, (state, row))

                return lax.scan(body, start, rows, reverse=reverse, unroll=unroll)

            return fusing.call(run, line.hoist(), start, rows)
    return lax.scan(partial(step, params), start, rows, reverse=reverse)
