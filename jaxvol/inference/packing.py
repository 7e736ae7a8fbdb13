"""Series of unequal length, packed into the lanes of a few padded shapes.

Several series share a lane, one after another. A padding cell is a copy of a real observation
that is marked as the first of its series, so it is as harmless to a gradient as real data are,
and a model never needs to know about it.
"""

from bisect import bisect_left, insort
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol._util.arrays import DTypeLike, Tree

CPU_CELLS = 2**15
# LLVM unrolls a loop over fewer lanes than this, and then fails to vectorise it.
_VECTOR_LANES = 64
# Shorter series share a lane, so that they also share a shape.
FEWEST_STEPS = 32


class Observations(NamedTuple):
    """What a likelihood reads, on the host.

    Attributes:
        lengths: The number of observations in each independent series. Zeros are allowed.
        series: Arrays with one row for each observation, the series one after another.
        constants: Numbers, or arrays whose shape does not depend on the data.
    """

    lengths: np.ndarray
    series: Mapping[str, np.ndarray]
    constants: Mapping[str, float | np.ndarray] = {}


class Lanes(NamedTuple):
    """Observations as a likelihood sees them, on a device.

    Attributes:
        series: `Observations.series`, each `(steps, lanes, ...)`.
        first: True where a series begins, so that the recursion must start afresh.
        constants: `Observations.constants`.
    """

    series: Mapping[str, Array]
    first: Array
    constants: Mapping[str, Array]


class PackedShape(NamedTuple):
    """Packed arrays are `(chunks, steps, lanes)`; one chunk is worked on at a time."""

    chunks: int
    steps: int
    lanes: int

    @property
    def cells(self) -> int:
        return self.chunks * self.steps * self.lanes


def padded_size(size: int) -> int:
    """Round up to one of a few sizes, so that similar data share one compiled program."""
    if size <= 2:
        return max(size, 1)
    unit = 2 ** max((size - 1).bit_length() - (2 if size <= 256 else 3 if size <= 2**14 else 4), 1)
    return -(-size // unit) * unit


def pad_rows(arrays: Tree) -> Tree:
    """Lengthen the first axis of each array in a pytree to a padded size, with its last row."""

    def pad(array: np.ndarray) -> np.ndarray:
        size = len(array)
        padded = 2 ** (size - 1).bit_length() if size < 2**16 else padded_size(size)
        return np.concatenate([array, np.repeat(array[-1:], padded - size, axis=0)])

    return jax.tree.map(pad, arrays)


def padded_steps(lengths: np.ndarray) -> int:
    """Return a lane length that holds the longest series."""
    longest = max(int(lengths.max()), FEWEST_STEPS)
    # A length that most series share is set by the calendar, so other data will have it too.
    is_usual = 2 * np.count_nonzero(lengths == longest) > max(len(lengths), 2)
    return longest if is_usual else padded_size(longest)


def place(lengths: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' lane and first step, by best-fit decreasing bin packing."""
    lane, step = np.zeros((2, len(lengths)), np.int64)
    if 2 * lengths.min() > steps:
        return np.arange(len(lengths)), step
    rooms: list[tuple[int, int]] = []
    sizes = lengths.tolist()
    for series in np.argsort(-lengths, kind="stable").tolist():
        at = bisect_left(rooms, (sizes[series], 0))
        room, chosen = rooms.pop(at) if at < len(rooms) else (steps, len(rooms))
        lane[series], step[series] = chosen, steps - room
        insort(rooms, (room - sizes[series], chosen))
    return lane, step


def shape_holding(
    samples: Sequence[np.ndarray], chunk_cells: int, *, for_cache: bool = False
) -> PackedShape:
    """Return the smallest padded shape that holds each sample, given its series' lengths.

    Its chunks have at most about `chunk_cells` cells. With `for_cache` they are also small enough
    for a CPU's cache, but wide enough to vectorise.
    """
    steps = padded_steps(np.concatenate(samples))
    lanes = max(int(place(lengths, steps)[0].max()) + 1 for lengths in samples)
    widest = max(chunk_cells // steps, 1)
    if for_cache:
        widest = min(widest, max(CPU_CELLS // steps, _VECTOR_LANES))
    if lanes <= widest:
        return PackedShape(1, steps, padded_size(lanes))
    width = 2 ** (widest.bit_length() - 1) // (
        2 if for_cache and widest >= 2 * _VECTOR_LANES else 1
    )
    return PackedShape(padded_size(-(-lanes // width)), steps, width)


class Layout:
    """Where each observation lies in packed arrays.

    Attributes:
        mask: False in padding cells.
        first: True where a series begins, and in padding cells.
        cell: The position of each observation in a flattened packed array.
    """

    def __init__(self, lengths: np.ndarray, shape: PackedShape) -> None:
        lane, step = place(lengths, shape.steps)
        # Dealt out in turn, the series make each chunk a fair sample of them all.
        lane, chunk = np.divmod(lane, lane.max() // shape.lanes + 1)
        origin = (chunk * shape.steps + step) * shape.lanes + lane
        begin = np.cumsum(lengths) - lengths
        rows = np.arange(lengths.sum())
        self.shape = shape
        self.cell = np.repeat(origin - begin * shape.lanes, lengths) + rows * shape.lanes
        self._source = np.zeros(shape.cells, np.intp)
        self._source[self.cell] = rows
        mask = np.zeros(shape.cells, bool)
        mask[self.cell] = True
        first = ~mask
        first[origin[lengths > 0]] = True
        self.mask, self.first = mask.reshape(shape), first.reshape(shape)

    @classmethod
    def fitting(cls, lengths: np.ndarray, chunk_cells: int = 2**62) -> "Layout":
        """Return the layout in the smallest padded shape."""
        return cls(lengths, shape_holding([lengths], chunk_cells))

    def pack(self, column: np.ndarray) -> np.ndarray:
        """Turn one row for each observation into `(chunks, steps, lanes, ...)`."""
        return column.take(self._source, axis=0).reshape(*self.shape, *column.shape[1:])

    def unpack(self, packed: np.ndarray | Array) -> np.ndarray:
        """Invert `pack`."""
        return np.asarray(packed).reshape(-1, *packed.shape[3:]).take(self.cell, axis=0)

    def lanes(self, observations: Observations, dtype: DTypeLike) -> Lanes:
        """Pack observations, with real numbers as `dtype`. Series keep the axis of chunks."""
        series = {
            k: self.pack(for_device(v, np.dtype(dtype))) for k, v in observations.series.items()
        }
        constants = {k: for_device(v, np.dtype(dtype)) for k, v in observations.constants.items()}
        # These are still NumPy's arrays. They become JAX's on entering a compiled program.
        return Lanes._make((series, self.first, constants))


def for_device(value: float | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return real numbers as `dtype`, and whole ones in 32 bits."""
    array = np.asarray(value)
    kinds = {"f": dtype, "b": np.dtype(bool)}
    return array.astype(kinds.get(array.dtype.kind, np.dtype(np.int32)), copy=False)
