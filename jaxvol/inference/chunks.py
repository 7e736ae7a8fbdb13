"""Evaluating chunks of problems at many points, for searches and samplers that the host leads."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxvol._util import threads
from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.objective import Problem, reference, with_reference
from jaxvol.inference.packing import Layout, PackedShape, padded_size, place
from jaxvol.inference.task import Task

R = TypeVar("R")
Numbers = Sequence[int] | np.ndarray
Points = Sequence[np.ndarray] | np.ndarray

# The most chunks in one call on an accelerator. Their work then far outweighs launching it.
_WIDEST = 256

_take = jax.jit(lambda stack, rows: jax.tree.map(lambda column: column[rows], stack))


class Chunks:
    """The chunks of some assets, of one shape and on one device.

    On a CPU, threads take one chunk each. On an accelerator, any chunks fill a vmapped call. So one
    program serves any number of assets and points, and none waits for another's search.

    Attributes:
        of_asset: The numbers of each asset's chunks. The first has its priors.
        counts: For each chunk, the number of observations in each lane.
        rounding: For each chunk, its `objective.rounding_scale`.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        shape: PackedShape,
        placement: Placement,
        memory: int,
        points: int = 1,
    ) -> None:
        """An asset has as many chunks as it needs. `points` is how many it is asked for at once."""
        own = threads.each(lambda task: _cut(task, shape, placement.dtype), tasks)
        chunks, ends = [chunk for some in own for chunk in some], np.cumsum(list(map(len, own)))
        self.of_asset = [range(end - len(some), end) for some, end in zip(own, ends, strict=True)]
        self.counts = np.array([np.sum(chunk.mask, axis=(0, 1)) for chunk in chunks])
        self.rounding = self.counts.sum(axis=1).astype(float)
        self.spec = tasks[0].spec
        width = chunks_a_call(tasks[0], shape, memory, len(chunks) * points)
        self.group = Group(placement, 1 if placement.on_cpu else width)
        self._on_host = chunks if placement.dtype == np.float32 else []
        self._put(chunks)

    def each(self, function: Callable[..., R], numbers: Numbers, points: Points) -> list[R]:
        """Return `function(spec, chunk, point)` for some chunks, each at its own point."""
        width, placement = self.group.width, self.group.placement

        def call(at: int) -> list[R]:
            arguments = self._arguments(numbers[at : at + width], points[at : at + width])
            return self.group.call(function, self.spec, *arguments)

        # While an accelerator works on one call, another thread fetches the results of the last.
        workers = threads.free_cores() if placement.on_cpu else 2
        found = placement.each(call, range(0, len(numbers), width), workers)
        return [item for call in found for item in call][: len(numbers)]

    def by_range(
        self, function: Callable[..., R], own: Sequence[range], points: Points
    ) -> list[list[R]]:
        """Do as `each` does for ranges of chunks, such as assets', each at its own point."""
        repeated = [point for some, point in zip(own, points, strict=True) for _ in some]
        found = iter(self.each(function, [number for some in own for number in some], repeated))
        return [[next(found) for _ in some] for some in own]

    def compile(
        self,
        functions: Sequence[Callable[..., object]],
        point: np.ndarray,
        meanwhile: Callable[[], object] | None = None,
    ) -> None:
        """Do `Group.compile` for points like this one."""
        with self.group.placement.active():
            arguments = self._arguments([0], [point])
            self.group.compile(self.spec, dict.fromkeys(functions, arguments), meanwhile)

    def centre(self, points: Points) -> None:
        """In float32, measure each asset's log densities from those at its point."""
        if self._on_host:
            references = list(chain(*self.by_range(reference, self.of_asset, points)))
            self._put(list(map(with_reference, self._on_host, references)))
            squares = np.array([np.square(each, dtype=float).sum() for each in references])
            self.rounding = self.counts.sum(axis=1) + np.sqrt(squares)

    def _put(self, chunks: Sequence[Problem]) -> None:
        """Keep chunks on the device: singly, or else in one stack of a padded size."""
        with self.group.placement.active():
            if self.group.width == 1:
                self._held = [self.group.put([chunk]) for chunk in chunks]
            else:
                stack = self.group._replace(width=max(padded_size(len(chunks)), 2))
                self._held = [stack.put(chunks)]

    def _arguments(self, numbers: Numbers, points: Points) -> tuple[Problem, Array | np.ndarray]:
        group = self.group
        if group.width == 1:
            return self._held[numbers[0]], np.asarray(points[0], group.placement.dtype)
        rows = np.pad(np.array(numbers, np.int32), (0, group.width - len(numbers)), "edge")
        return _take(self._held[0], rows), group.put_reals(points)[0]


def chunks_a_call(task: Task, shape: PackedShape, memory: int, wanted: int) -> int:
    """Return the width of an accelerator's calls, of which two fit in `memory` bytes."""
    room = memory // (2 * shape.steps * shape.lanes * task.cell_bytes)
    widest = min(2 ** (max(room, 1).bit_length() - 1), _WIDEST)
    # A costly model keeps one width, so that it compiles once.
    return widest if task.model._chunk_lanes else min(widest, 2 ** (wanted - 1).bit_length())


def _cut(task: Task, shape: PackedShape, dtype: np.dtype) -> list[Problem]:
    """Return each of a task's chunks as a problem of its own."""
    lengths = task.observations.lengths
    needed = int(place(lengths, shape.steps)[0].max()) // shape.lanes + 1
    whole = task.problem(Layout(lengths, shape._replace(chunks=needed)), dtype)

    def one(at: int) -> Problem:
        arrays = whole.lanes.series, whole.lanes.first, whole.mask
        series, first, mask = jax.tree.map(lambda array: array[at : at + 1], arrays)
        lanes = whole.lanes._replace(series=series, first=first)
        return whole._replace(lanes=lanes, mask=mask, has_priors=np.bool_(at == 0))

    return list(map(one, range(needed)))
