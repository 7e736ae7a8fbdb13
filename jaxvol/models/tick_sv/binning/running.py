"""Running a compiled update over arrays `(assets, time, ...)` of any length, in a few shapes."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxvol._util.arrays import Fixed, Row, Tree
from jaxvol._util.compat import enable_x64
from jaxvol.kernels.cpu.host import host_device

Output = TypeVar("Output")


def in_parts(
    update: Callable[[Fixed, Tree, Row], tuple[Tree, Output]],
    fixed: Fixed,
    state: Tree,
    rows: Row,
    edges: Sequence[int],
    size: int,
) -> tuple[Tree, Output]:
    """Update the state by the rows between each two edges, padded to `size` with zeros.

    A row of zeros must leave the state as it is. `update` takes and gives time as the first axis
    and assets as the last.

    It runs on the CPU in float64, whatever the job's device. Each step needs the one before, even
    across nights, and a GPU takes such steps hundreds of times more slowly.
    """
    columns, tree = jax.tree.flatten(jax.tree.map(lambda x: np.moveaxis(x, 0, -1), rows))
    fixed, state = jax.tree.map(np.transpose, (fixed, state))
    wholes: list[np.ndarray] = []
    with enable_x64(), jax.default_device(host_device()):
        for begin, end in pairwise(edges):
            part = jax.tree.unflatten(tree, [_padded(x[begin:end], size) for x in columns])
            state, output = update(fixed, state, part)
            # Each part is copied while it is in the processor's cache, and then freed.
            found, nesting = jax.tree.flatten(output)
            wholes = wholes or [np.empty((edges[-1], *x.shape[1:]), x.dtype) for x in found]
            for whole, own in zip(wholes, found, strict=True):
                whole[begin:end] = np.asarray(own)[: end - begin]
    joined = jax.tree.unflatten(nesting, [np.moveaxis(whole, -1, 0) for whole in wholes])
    return jax.tree.map(lambda x: np.asarray(x).T, state), joined


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((size, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def along_time(*parts: Tree) -> Tree:
    """Join records of arrays `(assets, time, ...)`."""
    return jax.tree.map(lambda *columns: np.concatenate(columns, axis=1), *parts)


def during(record: Tree, time: slice | np.ndarray) -> Tree:
    """Return some times of such a record."""
    return jax.tree.map(lambda column: column[:, time], record)


def across_assets(*parts: Tree) -> Tree:
    """Join records of arrays that have assets as their first axis."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
