"""The ways to run the compiled search and curvature on a group of assets.

Arrays on the host have a row for each asset.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxvol.inference.devices import Group
from jaxvol.inference.mle import lbfgs
from jaxvol.inference.objective import (
    Curvature,
    Problem,
    Spec,
    curvature,
    differenced,
    log_density,
    slopes_of_chunk,
)

_COMPILED: set[Any] = set()


def search_for(spec: Spec, group: Group, problems: Sequence[Problem], workers: int) -> "Search":
    """Return the quicker way for these problems, compiled."""
    search: Search
    counts = np.array([problem.mask.sum(axis=(1, 2)) for problem in problems])
    kind = DifferencedSearch if spec.model._differenced_hessian else ChunkSearch
    is_lone = group.width == 1 and group.placement.on_cpu
    if is_lone and (counts.shape[1] > 1 or kind is DifferencedSearch):
        chunks = [group.put([_chunk(problems[0], int(at))]) for at in np.flatnonzero(counts[0])]
        search = kind(spec, group, chunks[0], counts, chunks, workers)
    else:
        search = Search(spec, group, group.put(problems), counts)
    if (key := (type(search), spec, group, search.problem.mask.shape)) not in _COMPILED:
        # Compiling is most of a first fit, so do both programs at once.
        group.compile(spec, search._calls(np.zeros((1, len(spec.names)))))
        _COMPILED.add(key)
    return search


@dataclass(frozen=True)
class Search:
    """The whole search is one program, vmapped over the assets.

    Attributes:
        counts: The number of observations of each asset in each chunk.
    """

    spec: Spec
    group: Group
    problem: Problem
    counts: np.ndarray

    def pilot(self) -> Self:
        """Return the search on the first chunk alone."""
        mask = np.array(self.problem.mask)
        mask[..., 1:, :, :] = False
        placed = jax.device_put(mask, self.problem.mask.sharding)
        return replace(self, problem=self.problem._replace(mask=placed), counts=self.counts[:, :1])

    def maximise(self, start: np.ndarray, basis: np.ndarray, tolerance: float) -> np.ndarray:
        """Return where `lbfgs.maximise` ends."""
        arguments = self._put(start, basis, [tolerance])
        found = self.group.call(lbfgs.maximise, self.spec, self.problem, *arguments)
        return np.array(found[: len(start)])

    def curvature(self, at: np.ndarray) -> Curvature:
        each = self.group.call(curvature, self.spec, self.problem, *self._put(at))[: len(at)]
        return Curvature(*(np.array(part, float) for part in zip(*each, strict=True)))

    def _put(self, *arrays: Any) -> tuple[Any, ...]:
        return tuple(self.group.put(np.asarray(x, self.group.placement.dtype)) for x in arrays)

    def _calls(self, at: np.ndarray) -> dict[Callable[..., Any], Sequence[Any]]:
        arguments = (self.problem, *self._put(at, [np.eye(at.shape[1])], [0.0]))
        return {lbfgs.maximise: arguments, curvature: arguments[:2]}


def _value_and_gradient(spec: Spec, problem: Problem, u: Any) -> Any:
    return jax.value_and_grad(partial(log_density, spec, problem))(u)


@dataclass(frozen=True)
class ChunkSearch(Search):
    """One long sample on a CPU: threads share its chunks, and the host adds up their results."""

    chunks: Sequence[Problem]
    workers: int

    # The first gives the value and the gradient before anything else.
    _programs: ClassVar[tuple[Callable[..., Any], ...]] = (_value_and_gradient, curvature)

    def pilot(self) -> Self:
        return replace(self, chunks=self.chunks[:1], counts=self.counts[:, :1])

    def maximise(self, start: np.ndarray, basis: np.ndarray, tolerance: float) -> np.ndarray:
        def evaluate(u: np.ndarray) -> Any:
            value, gradient, *_ = self._each(self._programs[0], u[None])
            return np.sum(value), np.sum(gradient, axis=0)

        origin, axes = (np.asarray(x, self.group.placement.dtype) for x in (start[0], basis[0]))
        return lbfgs.maximise_on_host(evaluate, origin, axes, tolerance, self.counts.sum())[None]

    def curvature(self, at: np.ndarray) -> Curvature:
        params, jacobian, *parts = (np.array(part, float) for part in self._each(curvature, at))
        return Curvature(params[:1], jacobian[:1], *(part.sum(axis=0)[None] for part in parts))

    def _each(self, function: Callable[..., Any], at: np.ndarray) -> Any:
        """Return each of the function's results, as a tuple with an entry for each chunk."""
        call, (placed,) = partial(self.group.call, function, self.spec), self._put(at)
        each = self.group.placement.each
        return zip(*each(lambda c: call(c, placed)[0], self.chunks, self.workers), strict=True)

    def _calls(self, at: np.ndarray) -> dict[Callable[..., Any], Sequence[Any]]:
        return dict.fromkeys(self._programs, (self.problem, *self._put(at)))


@dataclass(frozen=True)
class DifferencedSearch(ChunkSearch):
    """The host also differences the gradient, so that a large model compiles only one program."""

    _programs = (slopes_of_chunk,)

    def curvature(self, at: np.ndarray) -> Curvature:
        u, sums = at[0].astype(self.group.placement.dtype), []
        for chunk in self.chunks:
            (_, gradient, params, _, pointwise), slopes = differenced(partial(self._at, chunk), u)
            _, hessian, jacobian, prior, scores = slopes
            scores = scores.reshape(len(u), -1)
            products = np.einsum("ik,jk->ij", scores, scores) - np.diag(prior.diagonal())
            sums.append((pointwise.sum(), gradient, (hessian + hessian.T) / 2, products))
        totals = (np.sum(part, axis=0) for part in zip(*sums, strict=True))
        return Curvature(*(part[None] for part in (params, jacobian.T, *totals)))

    def _at(self, chunk: Problem, points: np.ndarray) -> list[np.ndarray]:
        def one(u: np.ndarray) -> Any:
            return self.group.call(slopes_of_chunk, self.spec, chunk, *self._put([u]))[0]

        each = self.group.placement.each(one, points, self.workers)
        return [np.array(part, float) for part in zip(*each, strict=True)]


def _chunk(problem: Problem, at: int) -> Problem:
    """Return one chunk as a problem of its own. Only the first has the priors."""
    cut = (problem.lanes.series, problem.lanes.first, problem.mask)
    series, first, mask = jax.tree.map(lambda array: array[at : at + 1], cut)
    lanes = problem.lanes._replace(series=series, first=first)
    return problem._replace(lanes=lanes, mask=mask, has_priors=np.bool_(at == 0))
