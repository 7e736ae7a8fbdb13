"""The two ways to run L-BFGS and take the curvature: in one program, or led by the host.

Arrays on the host have a row for each asset.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxvol.inference.groups import Group
from jaxvol.inference.mle import lbfgs
from jaxvol.inference.objective import (
    Curvature,
    Problem,
    Slopes,
    Spec,
    curvature,
    differenced,
    rounding_scale,
    slopes,
)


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

    If the model's Hessian is differenced, the host does that too, so only one program is compiled.
    """

    spec: Spec
    group: Group
    counts: np.ndarray
    chunks: Sequence[Problem]
    workers: int

    def compile(self, meanwhile: Callable[[], None]) -> None:
        origin = np.zeros(len(self.spec.names), self.group.placement.dtype)

        def others() -> None:
            lbfgs.compile_for_host(origin)
            meanwhile()

        arguments = (self.chunks[0], origin)
        programs: list[Callable[..., object]] = [slopes]
        if not self.spec.model._differenced_hessian:
            programs.append(curvature)
        self.group.compile(self.spec, dict.fromkeys(programs, arguments), others)

    def pilot(self) -> Self:
        return replace(self, chunks=self.chunks[:1], counts=self.counts[:, :1])

    def maximise(
        self, start: np.ndarray, centre: np.ndarray, basis: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            each = self._slopes([(chunk, u) for chunk in chunks])
            return np.sum([s.value for s in each]), np.sum([s.gradient for s in each], axis=0)

        origin, axes = (np.asarray(x, self.group.placement.dtype) for x in (start[0], basis[0]))
        chunks, cells = self.chunks, float(self.counts.sum())
        if origin.dtype == np.float32:
            chunks = [self.group.centred(self.spec, chunk, centre) for chunk in chunks]
            cells = sum(float(rounding_scale(chunk)) for chunk in chunks)
        position, height = lbfgs.maximise_on_host(evaluate, origin, axes, tolerance, cells)
        return position[None], height[None]

    def curvature(self, at: np.ndarray) -> Curvature[np.ndarray]:
        u = at[0].astype(self.group.placement.dtype)

        def exact(chunk: Problem) -> Curvature[Array]:
            return self.group.call(curvature, self.spec, chunk, u)[0]

        if self.spec.model._differenced_hessian:
            params, jacobian, *parts = _stacked([self._differenced(c, u) for c in self.chunks])
        else:
            each = self.group.placement.each(exact, self.chunks, self.workers)
            params, jacobian, *parts = _stacked(each)
        return Curvature(params[:1], jacobian[:1], *(part.sum(axis=0)[None] for part in parts))

    def _slopes(self, places: Sequence[tuple[Problem, np.ndarray]]) -> list[Slopes]:
        """Return the slopes of each chunk at the point that is paired with it."""

        def one(place: tuple[Problem, np.ndarray]) -> Slopes:
            return self.group.call(slopes, self.spec, *place)[0]

        return self.group.placement.each(one, places, self.workers)

    def _differenced(self, chunk: Problem, u: np.ndarray) -> Curvature[np.ndarray]:
        def evaluate(points: np.ndarray) -> list[np.ndarray]:
            return _stacked(
                [(s.gradient, *s.extras) for s in self._slopes([(chunk, p) for p in points])]
            )

        here, changes = differenced(evaluate, u)
        gradient, params, _, pointwise = here
        hessian, jacobian, prior, scores = changes
        scores = scores.reshape(len(u), -1)
        products = np.einsum("ik,jk->ij", scores, scores) - np.diag(prior.diagonal())
        symmetric = (hessian + hessian.T) / 2
        return Curvature(params, jacobian.T, pointwise.sum(), gradient, symmetric, products)


Search = CompiledSearch | HostSearch

_COMPILED: set[tuple[type[Search], Spec, Group, tuple[int, ...]]] = set()


def search_for(
    spec: Spec,
    group: Group,
    problems: Sequence[Problem],
    workers: int,
    meanwhile: Callable[[Search], None],
) -> Search:
    """Return the quicker way for these problems, compiled. `meanwhile` is `Group.compile`'s."""
    search: Search
    counts = np.array([np.sum(problem.mask, axis=(1, 2)) for problem in problems])
    shape = problems[0].mask.shape
    is_lone = group.width == 1 and group.placement.on_cpu
    if is_lone and (shape[0] > 1 or spec.model._differenced_hessian):
        chunks = [group.put([one_chunk(problems[0], int(at))]) for at in np.flatnonzero(counts[0])]
        search, shape = HostSearch(spec, group, counts, chunks, workers), shape[1:]
    else:
        search = CompiledSearch(spec, group, counts, group.put(problems))
    if (key := (type(search), spec, group, shape)) not in _COMPILED:
        search.compile(partial(meanwhile, search))
        _COMPILED.add(key)
    return search


def _stacked(rows: Sequence[Sequence[np.ndarray | Array]]) -> list[np.ndarray]:
    """Turn a tuple for each item into an array for each field."""
    return [np.array(part, float) for part in zip(*rows, strict=True)]


def one_chunk(problem: Problem, at: int) -> Problem:
    """Return one chunk as a problem of its own. Only the first has the priors."""
    cut = (problem.lanes.series, problem.lanes.first, problem.mask)
    series, first, mask = jax.tree.map(lambda array: array[at : at + 1], cut)
    lanes = problem.lanes._replace(series=series, first=first)
    return problem._replace(lanes=lanes, mask=mask, has_priors=np.bool_(at == 0))
