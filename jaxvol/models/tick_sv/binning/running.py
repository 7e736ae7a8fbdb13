"""Running a compiled update over arrays `(assets, time, ...)` of any length, in a few shapes."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np
from jax import Array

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
    spans = list(pairwise(edges))

    def padded(column: np.ndarray) -> np.ndarray:
        by_time = np.moveaxis(column, 0, -1)
        parts = np.zeros((len(spans), size, *by_time.shape[1:]), column.dtype)
        for part, (begin, end) in zip(parts, spans, strict=True):
            part[: end - begin] = by_time[begin:end]
        return parts

    def joined(*parts: Array) -> np.ndarray:
        real = [np.asarray(x)[: end - begin] for x, (begin, end) in zip(parts, spans, strict=True)]
        return np.moveaxis(np.concatenate(real), -1, 0)

    columns, tree = jax.tree.flatten(rows)
    outputs, (fixed, state) = [], jax.tree.map(np.transpose, (fixed, state))
    with enable_x64(), jax.default_device(host_device()):
        for part in zip(*map(padded, columns), strict=True):
            state, output = update(fixed, state, jax.tree.unflatten(tree, part))
            outputs.append(output)
    return jax.tree.map(lambda x: np.asarray(x).T, state), jax.tree.map(joined, *outputs)


def along_time(*parts: Tree) -> Tree:
    """Join records of arrays `(assets, time, ...)`."""
    return jax.tree.map(lambda *columns: np.concatenate(columns, axis=1), *parts)


def during(record: Tree, time: slice | np.ndarray) -> Tree:
    """Return some times of such a record."""
    return jax.tree.map(lambda column: column[:, time], record)


def across_assets(*parts: Tree) -> Tree:
    """Join records of arrays that have assets as their first axis."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
