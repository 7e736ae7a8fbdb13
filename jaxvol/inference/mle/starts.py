"""Searching from a model's usual start, and from its rival starts.

A rival search begins at the first one's end, with the rival's values put in. It sees the whole
sample, since a part can favour the other mode.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxvol.inference.mle.refining import is_finite, refine, whitening
from jaxvol.inference.mle.scoring import ScoreSearch
from jaxvol.inference.mle.searches import CompiledSearch, HostSearch, Search
from jaxvol.inference.parameters import HostParams, unconstrain
from jaxvol.inference.task import Task

# With this many chunks, a search on the first alone gives a cheap start and preconditioner.
_PILOT_CHUNKS = 4
# This gain in log-likelihood may be left by a search that is only a start, or one of rivals.
_ROUGH_TOLERANCE = 0.05
# A pilot that moves a parameter this far has driven it to a boundary, whence it could not return.
_TOO_FAR = 5.0


def from_each_start(
    search: Search, tasks: Sequence[Task], free: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return where searches end, `(searches, assets, parameters)`, the highest first.

    Only a posterior needs more than the highest.
    """
    starts = np.array([task.start for task in tasks], search.group.placement.dtype)
    wanted = 1 if tasks[0].priors is None else None
    if isinstance(search, ScoreSearch):
        return _by_scores(search, tasks, starts, free, tolerance, wanted)
    return _by_lbfgs(search, tasks, starts, free, tolerance)[:wanted]


def _by_scores(
    search: ScoreSearch,
    tasks: Sequence[Task],
    starts: np.ndarray,
    free: np.ndarray,
    tolerance: float,
    wanted: int | None,
) -> np.ndarray:
    """Climb roughly from each start, and then finish the `wanted` highest climbs, or all."""
    starts = _unless_too_far(search.pilot(starts, free, _PILOT_CHUNKS, _ROUGH_TOLERANCE), starts)
    search.chunks.centre(starts)
    climbs = [search.begin(starts, free)]
    ends, highest = search.run(climbs[0], _ROUGH_TOLERANCE)
    heights = [highest]
    for moved in _rival_starts(tasks, ends, starts.dtype):
        climbs.append(search.begin(moved, free))
        to_beat = highest if wanted == 1 else -np.inf
        heights.append(search.run(climbs[-1], _ROUGH_TOLERANCE, to_beat)[1])
    ranked = np.take_along_axis(np.array(climbs, object), _ranks(heights), axis=0)
    return np.array([search.run(list(row), tolerance)[0] for row in ranked[:wanted]])


def _by_lbfgs(
    search: CompiledSearch | HostSearch,
    tasks: Sequence[Task],
    starts: np.ndarray,
    free: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    centre, basis = _preconditioned(search, starts, free)
    found = [search.maximise(centre, centre, basis, tolerance)]
    for rival in _rival_starts(tasks, found[0][0], starts.dtype):
        moved, basis = _preconditioned(search, rival, free)
        found.append(search.maximise(moved, centre, basis, tolerance))
    ends, heights = zip(*found, strict=True)
    return np.take_along_axis(np.array(ends), _ranks(heights)[:, :, None], axis=0)


def _ranks(heights: Sequence[np.ndarray]) -> np.ndarray:
    return np.argsort(-np.array(heights), axis=0, kind="stable")


def _unless_too_far(found: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.where(np.abs(found - starts) < _TOO_FAR, found, starts)


def _preconditioned(
    search: CompiledSearch | HostSearch, starts: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where to search the whole sample from, and the `whitening` to do it in."""
    if search.counts.shape[1] < _PILOT_CHUNKS:
        curves = search.curvature(starts)
        return starts, whitening(curves, free & is_finite(curves)[:, None], blend=True)
    pilot = search.pilot()
    found, curves, _ = refine(pilot, starts, free, 1, _ROUGH_TOLERANCE, searched=False)
    times = search.counts.sum(axis=1) / pilot.counts.sum(axis=1)
    basis = whitening(curves, free & is_finite(curves)[:, None], blend=True)
    return _unless_too_far(found, starts), basis / np.sqrt(times)[:, None, None]


def _rival_starts(tasks: Sequence[Task], ends: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Yield the first search's ends, with each rival's values put in."""
    for rival in tasks[0].spec.model._rival_starts:
        values = np.array([_rival_values(task, rival) for task in tasks])
        if not np.isnan(values).all():
            yield np.where(np.isnan(values), ends, values).astype(dtype)


def _rival_values(task: Task, rival: HostParams) -> np.ndarray:
    """Return a rival start in unconstrained coordinates, with NaN for what it leaves alone."""
    values = np.full(len(task.parameters), np.nan)
    if task.has_own_start:
        return values
    for at, p in enumerate(task.parameters):
        if p.name not in task.fixed and p.limits[0] < rival.get(p.name, np.nan) < p.limits[1]:
            values[at] = unconstrain(p.support, (rival[p.name] - p.shift) / p.scale)
    return values
