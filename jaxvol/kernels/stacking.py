"""A scan that launches few kernels on an accelerator.

XLA fuses an elementwise step into a kernel or two, but then copies each array of the state and
stores each output in a kernel of its own. Stacked, all arrays of one shape share those.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxvol._util.arrays import Row, Tree

Output = TypeVar("Output")


class _Stacks(NamedTuple):
    """How a pytree is stacked: for each stack, the positions of its leaves."""

    tree: PyTreeDef
    members: list[list[int]]

    @classmethod
    def of(cls, example: object) -> "_Stacks":
        leaves, tree = jax.tree.flatten(example)
        kinds: dict[object, list[int]] = {}
        for at, leaf in enumerate(leaves):
            kinds.setdefault((jnp.shape(leaf), jnp.result_type(leaf)), []).append(at)
        return cls(tree, list(kinds.values()))

    def stacked(self, value: object) -> list[Array]:
        leaves = jax.tree.leaves(value)
        return [jnp.stack([leaves[at] for at in own]) for own in self.members]

    def unstacked(self, stacks: list[Array], axis: int = 0) -> Tree:  # type: ignore[type-var]
        leaves = {
            at: lax.index_in_dim(stack, k, axis, keepdims=False)
            for own, stack in zip(self.members, stacks, strict=True)
            for k, at in enumerate(own)
        }
        return jax.tree.unflatten(self.tree, [leaves[at] for at in range(len(leaves))])


def scan(
    step: Callable[[Tree, Row], tuple[Tree, Output]], start: Tree, rows: Row, *, reverse: bool
) -> tuple[Tree, Output]:
    """Return what `lax.scan` does."""
    states, outputs = _Stacks.of(start), []

    def body(stacks: list[Array], row: Row) -> tuple[list[Array], list[Array]]:
        before: Tree = states.unstacked(stacks)
        state, output = _computed_once(step(before, row), before)
        outputs.append(_Stacks.of(output))
        return states.stacked(state), outputs[-1].stacked(output)

    end, path = lax.scan(body, states.stacked(start), rows, reverse=reverse)
    return states.unstacked(end), outputs[-1].unstacked(path, axis=1)


def _computed_once(results: Tree, inputs: object) -> Tree:
    """Keep XLA from repeating a step for each array of a stack. Inputs passed on need no help."""
    leaves, tree = jax.tree.flatten(results)
    passed = {id(leaf) for leaf in jax.tree.leaves(inputs)}
    new = lax.optimization_barrier({at: x for at, x in enumerate(leaves) if id(x) not in passed})
    return jax.tree.unflatten(tree, [new.get(at, leaf) for at, leaf in enumerate(leaves)])
