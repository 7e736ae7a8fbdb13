"""Finding the maximum of each of many assets' objectives."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.mle.searches import Search, search_for
from jaxvol.inference.objective import Curvature
from jaxvol.inference.packing import CPU_CELLS, Layout, PackedShape, in_chunks
from jaxvol.inference.parameters import HostParams, unconstrain
from jaxvol.inference.task import CHUNK_BYTES, Task, buckets

# How often a search may begin again with a fresh Hessian.
_ROUNDS = 5
# How far from an impossible start to look for another, in coordinates that are of order one.
_PROBE_DISTANCES = (0.25, 1.0, 4.0)
# With this many chunks, a search on the first alone gives a cheap start and preconditioner.
_PILOT_CHUNKS = 4
_PILOT_TOLERANCE = 0.05
# A rival search only has to show whether it ends higher. If so, it is finished later.
_RIVAL_TOLERANCE = 0.005
# A heavy model with this many lanes fills a core by itself, so its assets are best taken in turn.
_WIDE_ENOUGH = 8
# Gains in log-likelihood: one too small to pursue, and one that a maximum may leave.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-5}
_NEGLIGIBLE = {"float64": 1e-5, "float32": 2e-3}
# A pilot that moves a parameter this far has driven it to a boundary, whence it could not return.
_TOO_FAR = 5.0
# A magnitude within the first of zero may be trapped there, and is moved out to the second.
_NEAR_ZERO, _CLEAR_OF_ZERO = 0.02, 0.1
# The least curvature of a direction: at the start, where it keeps steps of order one, and later.
_LEAST_AT_START, _LEAST_CURVATURE = 0.25, 1e-3


class Mode(NamedTuple):
    """Where a search ended, in unconstrained coordinates."""

    position: np.ndarray
    curvature: Curvature[np.ndarray]
    reached: bool


# Compiles what will be wanted after a search, on a core that compiling the search leaves idle.
Ahead = Callable[[Task, Search], None]


def _outputs(task: Task, search: Search) -> None:
    """Compile what a result's bands run."""
    task.compile_outputs()


def widest_group(task: Task, shape: PackedShape, placement: Placement, memory: int) -> int:
    """Return how many assets of one shape fit in one device's share of the memory budget."""
    working = min(shape.cells * task.cell_bytes, CHUNK_BYTES) + task.held_bytes
    widest = memory // (2 * working * placement.workers)
    # On a CPU a wider batch only spills out of the cache, and waits for its slowest member.
    return min(widest, CPU_CELLS // shape.cells) if placement.on_cpu else widest


def find_modes(
    tasks: Sequence[Task],
    placement: Placement,
    memory: int,
    on_done: Callable[[int], object] = lambda count: None,
    ahead: Ahead = _outputs,
) -> list[list[Mode]]:
    """Maximise each task's objective, in vmapped groups of equal padded shape.

    A task's highest mode comes first. The others that the model's rival starts lead to follow
    only where the posterior is wanted, since each costs a Hessian.
    """
    jobs = list(search_jobs(tasks, placement, memory))

    def run(job: tuple[list[int], PackedShape, Group], workers: int = 1) -> dict[int, list[Mode]]:
        members, shape, group = job
        modes = _search([tasks[i] for i in members], shape, group, workers, ahead)
        on_done(len(members))
        return dict(zip(members, modes, strict=True))

    # The first job compiles alone; threads that started with it would each compile again.
    workers = min(placement.workers, max(memory // (2 * CHUNK_BYTES), 1))
    results = placement.each(partial(run, workers=workers), jobs[:1], 1)
    results += placement.each(run, jobs[1:], workers)
    found = {position: mode for result in results for position, mode in result.items()}
    return [found[position] for position in range(len(tasks))]


def search_jobs(
    tasks: Sequence[Task], placement: Placement, memory: int
) -> Iterator[tuple[list[int], PackedShape, Group]]:
    """Yield the tasks that are searched together, with their shape and their group."""
    is_one_cpu = placement.on_cpu and len(placement.devices) == 1
    if is_one_cpu and all(task.model._chunk_lanes for task in tasks):
        for position, task in enumerate(tasks):
            shape = in_chunks(task.observations.lengths, task.model._chunk_lanes or 1)
            yield [position], shape, Group(placement, 1)
        return
    for members, shape in buckets(tasks, on_cpu=placement.on_cpu):
        widest = widest_group(tasks[members[0]], shape, placement, memory)
        if placement.on_cpu and tasks[members[0]].is_heavy and shape.lanes >= _WIDE_ENOUGH:
            widest = 1
        group = Group.of(placement, len(members), widest)
        for at in range(0, len(members), group.width):
            yield members[at : at + group.width], shape, group


def _search(
    tasks: list[Task], shape: PackedShape, group: Group, workers: int, ahead: Ahead
) -> list[list[Mode]]:
    spec, dtype = tasks[0].spec, group.placement.dtype
    problems = [task.problem(Layout(task.observations.lengths, shape), dtype) for task in tasks]
    search = search_for(spec, group, problems, workers, partial(ahead, tasks[0]))
    free, tolerance = np.array([task.free for task in tasks]), _TOLERANCE[dtype.name]
    ends = _from_each_start(search, tasks, shape, free, tolerance)
    wanted = ends[:1] if tasks[0].priors is None else ends
    ranked = [_settled(search, positions, free, tolerance) for positions in wanted]
    return [
        [best, *(mode for mode in others if is_finite(mode.curvature))]
        for best, *others in zip(*ranked, strict=True)
    ]


def _preconditioned(
    search: Search, shape: PackedShape, starts: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where to search the whole sample from, and the `_whitening` to do it in."""
    if shape.chunks < _PILOT_CHUNKS:
        return starts, _rough_basis(search, shape, starts, free)
    found, curves, _ = _climb(search.pilot(), starts, free, 1, _PILOT_TOLERANCE, searched=False)
    basis = _whitening(curves, free & is_finite(curves)[:, None], blend=True)
    return np.where(np.abs(found - starts) < _TOO_FAR, found, starts), _for_all(search, basis)


def _rough_basis(
    search: Search, shape: PackedShape, at: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return the `_whitening` for a search that begins at some positions."""
    # A differenced Hessian is so costly that even a short sample takes this one from one chunk.
    is_costly = shape.chunks > 1 and search.spec.model._differenced_hessian
    curves = (search.pilot() if is_costly else search).curvature(at)
    basis = _whitening(curves, free & is_finite(curves)[:, None], blend=True)
    return _for_all(search, basis) if is_costly else basis


def _for_all(search: Search, basis: np.ndarray) -> np.ndarray:
    """Scale the first chunk's `_whitening` to the whole sample."""
    times = search.counts.sum(axis=1) / search.pilot().counts.sum(axis=1)
    return basis / np.sqrt(times)[:, None, None]


def _from_each_start(
    search: Search, tasks: list[Task], shape: PackedShape, free: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return where each search ends, `(searches, assets, parameters)`, the highest first.

    A rival search begins at the first one's end, with the rival's values put in. It sees the whole
    sample, since one chunk can favour the other mode.
    """
    starts = np.array([task.start for task in tasks], search.group.placement.dtype)
    starts, basis = _preconditioned(search, shape, starts, free)
    ends = [search.maximise(starts, starts, basis, tolerance)]
    for rival in search.spec.model._rival_starts:
        values = np.array([_rival_values(task, rival) for task in tasks])
        if not np.isnan(values).all():
            moved = np.where(np.isnan(values), ends[0][0], values).astype(starts.dtype)
            basis = _rough_basis(search, shape, moved, free)
            ends.append(search.maximise(moved, starts, basis, _RIVAL_TOLERANCE))
    positions, heights = map(np.array, zip(*ends, strict=True))
    order = np.argsort(-heights, axis=0, kind="stable")
    return np.take_along_axis(positions, order[:, :, None], axis=0)


def _rival_values(task: Task, rival: HostParams) -> np.ndarray:
    """Return a rival start in unconstrained coordinates, with NaN for what it leaves alone."""
    values = np.full(len(task.parameters), np.nan)
    if task.has_own_start:
        return values
    for at, p in enumerate(task.parameters):
        if p.name not in task.fixed and p.limits[0] < rival.get(p.name, np.nan) < p.limits[1]:
            values[at] = unconstrain(p.support, (rival[p.name] - p.shift) / p.scale)
    return values


def _settled(search: Search, ends: np.ndarray, free: np.ndarray, tolerance: float) -> list[Mode]:
    """Take the curvature where each asset's search ended, and go on if that promises a gain."""
    positions, curves, reached = _climb(search, ends, free, _ROUNDS, tolerance, searched=True)
    # Held values can make the usual start of the other parameters impossible.
    if (stuck := ~is_finite(curves) & ~free.all(axis=1)).any():
        positions = _possible_starts(search, positions, free & stuck[:, None])
        positions, curves, reached = _climb(
            search, positions, free, _ROUNDS, tolerance, searched=False
        )
    return [
        Mode(position.astype(float), Curvature(*(part[i] for part in curves)), bool(reached[i]))
        for i, position in enumerate(positions)
    ]


def _possible_starts(search: Search, positions: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Move each position to the best of the nearest probes that have a likelihood, if any has."""
    size = positions.shape[1]
    directions = np.vstack([np.eye(size)[movable.any(axis=0)], np.ones(size)])
    found, best = positions.copy(), np.full(len(positions), -np.inf)
    for distance in _PROBE_DISTANCES:
        if not (waiting := movable.any(axis=1) & np.isinf(best)).any():
            break
        for step in distance * np.vstack([directions, -directions]):
            probes = np.where(movable, positions + step, positions).astype(positions.dtype)
            curves = search.curvature(probes)
            better = waiting & is_finite(curves) & (curves.log_likelihood > best)
            found[better], best[better] = probes[better], curves.log_likelihood[better]
    return found


def is_finite(curves: Curvature[np.ndarray]) -> np.ndarray:
    """Return whether each asset has a finite likelihood and Hessian."""
    return np.isfinite(curves.log_likelihood + curves.hessian.sum(axis=(-2, -1)))


def _climb(
    search: Search,
    positions: np.ndarray,
    free: np.ndarray,
    rounds: int,
    tolerance: float,
    *,
    searched: bool,
) -> tuple[np.ndarray, Curvature[np.ndarray], np.ndarray]:
    """Alternate L-BFGS with a fresh Hessian until the exact Newton step gains nothing."""
    spec, negligible = search.spec, _NEGLIGIBLE[search.group.placement.dtype.name]
    is_magnitude, pinned = np.array(spec.supports) == "magnitude", np.zeros_like(free)
    for left in range(rounds, -1, -1):
        curves = search.curvature(positions)
        usable = is_finite(curves)
        pinned |= searched & at_kink(curves, positions) & ~is_magnitude
        basis = _whitening(curves, free & ~pinned & usable[:, None], blend=not searched)
        gain = (np.einsum("aij,ai->aj", basis, curves.gradient) ** 2).sum(axis=1) / 2
        reached = usable & (gain < negligible)
        # At zero a magnitude's gradient vanishes, even where the likelihood rises on both sides.
        at_zero = is_magnitude & free & (np.abs(positions) < _NEAR_ZERO)
        trapped = at_zero & (curves.hessian.diagonal(axis1=1, axis2=2) > 0)
        settled = (reached & ~trapped.any(axis=1) & searched) | ~usable
        if not left or settled.all():
            break
        basis[settled] = 0.0
        starts = np.where(trapped, _CLEAR_OF_ZERO, positions)
        positions = search.maximise(starts, starts, basis, tolerance)[0]
        searched = True
    return positions, curves, reached


def at_kink(curves: Curvature[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Find where a search has come to rest at zero on a slope, as it does on `-abs(x)`."""
    steep = curves.gradient**2 > 1e-3 * np.abs(curves.hessian.diagonal(axis1=-2, axis2=-1))
    return steep & (np.abs(positions) < 1e-7) & (positions != 0)


def _whitening(curves: Curvature[np.ndarray], free: np.ndarray, *, blend: bool) -> np.ndarray:
    """Return square roots of inverse Hessians, made definite and zero where not `free`.

    Far from the maximum the Hessian can be nearly singular, so at the start it is blended with
    the scores' outer product.
    """
    both = free[:, :, None] & free[:, None, :]
    values, vectors = np.linalg.eigh(np.where(both, -curves.hessian, 0.0))
    values = np.abs(values)
    if blend:
        definite = vectors * values[:, None, :] @ vectors.swapaxes(1, 2)
        products = np.where(both & np.isfinite(curves.score_products), curves.score_products, 0.0)
        values, vectors = np.linalg.eigh((definite + products) / 2)
    floor = _LEAST_AT_START if blend else _LEAST_CURVATURE
    return free[:, :, None] * vectors / np.sqrt(np.abs(values) + floor)[:, None, :]
