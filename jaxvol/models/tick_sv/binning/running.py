"""Running a compiled update over arrays `(assets, time, ...)` of any length, in a few shapes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxvol._util.arrays import Fixed, Row, Tree
from jaxvol._util.compat import enable_x64
from jaxvol.kernels.cpu.host import host_device

Output = TypeVar("Output")


@contextmanager
def _in_double_precision() -> Iterator[None]:
    """Squares of variances need it. A TPU lacks it, so the host stands in."""
    device = jax.default_device.value
    is_able = getattr(device, "platform", "tpu") != "tpu"
    with enable_x64(), jax.default_device(device if is_able else host_device()):
        yield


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
    """

    def padded(column: np.ndarray, begin: int, end: int) -> np.ndarray:
        part = np.zeros((size, *column.shape[2:], len(column)), column.dtype)
        part[: end - begin] = np.moveaxis(column[:, begin:end], 0, -1)
        return part

    outputs, state = [], jax.tree.map(np.transpose, state)
    with _in_double_precision():
        for begin, end in pairwise(edges):
            part = jax.tree.map(lambda x, a=begin, b=end: padded(x, a, b), rows)
            state, output = update(jax.tree.map(np.transpose, fixed), state, part)
            outputs.append(jax.tree.map(lambda x, n=end - begin: np.asarray(x)[:n], output))
    joined = jax.tree.map(lambda *parts: np.moveaxis(np.concatenate(parts), -1, 0), *outputs)
    return jax.tree.map(lambda x: np.asarray(x).T, state), joined


def along_time(*parts: Tree) -> Tree:
    """Join records of arrays `(assets, time, ...)`."""
    return jax.tree.map(lambda *columns: np.concatenate(columns, axis=1), *parts)


def during(record: Tree, time: slice | np.ndarray) -> Tree:
    """Return some times of such a record."""
    return jax.tree.map(lambda column: column[:, time], record)


def across_assets(*parts: Tree) -> Tree:
    """Join records of arrays that have assets as their first axis."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
