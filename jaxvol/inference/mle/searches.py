"""The ways to search and take the curvature. L-BFGS runs in one program, or is led by the host.

Arrays on the host have a row for each asset.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxvol.inference.chunks import Chunks
from jaxvol.inference.groups import Group
from jaxvol.inference.mle import lbfgs
from jaxvol.inference.mle.scoring import ScoreSearch
from jaxvol.inference.objective import Curvature, Problem, Spec, curvature, slopes
from jaxvol.inference.packing import Layout, PackedShape
from jaxvol.inference.task import Task


@dataclass(frozen=True)
class CompiledSearch:
    """The whole search is one program, vmapped over the assets.

    Attributes:
        counts: The number of observations of each asset in each chunk.
    """

    spec: Spec
    group: Group
    counts: np.ndarray
    problem: Problem

    @classmethod
    def of(cls, tasks: Sequence[Task], shape: PackedShape, group: Group) -> Self:
        dtype = group.placement.dtype
        problems = [task.problem(Layout(task.observations.lengths, shape), dtype) for task in tasks]
        counts = np.array([np.sum(problem.mask, axis=(1, 2)) for problem in problems])
        return cls(tasks[0].spec, group, counts, group.put(problems))

    def compile(self, meanwhile: Callable[[], None]) -> None:
        """Compile both programs at once: that is most of a first fit."""
        size = len(self.spec.names)
        origin = [np.zeros(size)]
        arguments = (self.problem, *self.group.put_reals(origin, origin, [np.eye(size)], [0.0]))
        self.group.compile(
            self.spec, {lbfgs.maximise: arguments, curvature: arguments[:2]}, meanwhile
        )

    def pilot(self) -> Self:
        """Return the search on the first chunk alone."""
        mask = np.array(self.problem.mask)
        mask[..., 1:, :, :] = False
        placed = jax.device_put(mask, self.problem.mask.sharding)
        return replace(self, problem=self.problem._replace(mask=placed), counts=self.counts[:, :1])

    def maximise(
        self, start: np.ndarray, centre: np.ndarray, basis: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where `lbfgs.maximise` ends, and how high."""
        arguments = self.group.put_reals(start, centre, basis, [tolerance])
        found = self.group.call(lbfgs.maximise, self.spec, self.problem, *arguments)
        positions, heights = _stacked(found[: len(start)])
        return positions, heights

    def curvature(self, at: np.ndarray) -> Curvature[np.ndarray]:
        each = self.group.call(curvature, self.spec, self.problem, *self.group.put_reals(at))
        return Curvature(*_stacked(each[: len(at)]))


@dataclass(frozen=True)
class HostSearch:
    """One asset on a CPU: threads share its chunks, and the host adds up their results.

    Attributes:
        used: The numbers of the chunks that it looks at.
    """

    chunks: Chunks
    used: range

    @property
    def spec(self) -> Spec:
        return self.chunks.spec

    @property
    def group(self) -> Group:
        return self.chunks.group

    @property
    def counts(self) -> np.ndarray:
        """As in `CompiledSearch`."""
        return self.chunks.counts[self.used].sum(axis=1)[None]

    def compile(self, meanwhile: Callable[[], None]) -> None:
        origin = np.zeros(len(self.spec.names), self.group.placement.dtype)

        def others() -> None:
            lbfgs.compile_for_host(origin)
            meanwhile()

        self.chunks.compile([slopes, curvature], origin, others)

    def pilot(self) -> Self:
        return replace(self, used=self.used[:1])

    def maximise(
        self, start: np.ndarray, centre: np.ndarray, basis: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = _stacked(self.chunks.each(slopes, self.used, [u] * len(self.used)))
            return values.sum(), gradients.sum(axis=0)

        origin, axes = (np.asarray(x, self.group.placement.dtype) for x in (start[0], basis[0]))
        self.chunks.centre(centre)
        cells = float(self.chunks.rounding[self.used].sum())
        position, height = lbfgs.maximise_on_host(evaluate, origin, axes, tolerance, cells)
        return position[None], height[None]

    def curvature(self, at: np.ndarray) -> Curvature[np.ndarray]:
        each = self.chunks.each(curvature, self.used, [at[0]] * len(self.used))
        params, jacobian, *parts = _stacked(each)
        return Curvature(params[:1], jacobian[:1], *(part.sum(axis=0)[None] for part in parts))


Search = CompiledSearch | HostSearch | ScoreSearch

_COMPILED: set[tuple[type[Search], Spec, Group, tuple[int, ...]]] = set()


def search_for(
    tasks: Sequence[Task],
    shape: PackedShape,
    group: Group,
    memory: int,
    meanwhile: Callable[[Search], None],
) -> Search:
    """Return the quickest way for these tasks, compiled. `meanwhile` is `Group.compile`'s."""
    search: Search
    placement, compiled = group.placement, shape._replace(chunks=1)
    if tasks[0].model._chunk_lanes:
        search = ScoreSearch(Chunks(tasks, shape, placement, memory))
    elif group.width == 1 and placement.on_cpu and shape.chunks > 1:
        chunks = Chunks(tasks, shape, placement, memory)
        search = HostSearch(chunks, chunks.of_asset[0])
    else:
        search, compiled = CompiledSearch.of(tasks, shape, group), shape
    if (key := (type(search), search.spec, search.group, compiled)) not in _COMPILED:
        search.compile(partial(meanwhile, search))
        _COMPILED.add(key)
    return search


def _stacked(rows: Sequence[Sequence[np.ndarray | Array]]) -> list[np.ndarray]:
    """Turn a tuple for each item into an array for each field."""
    return [np.array(part, float) for part in zip(*rows, strict=True)]
