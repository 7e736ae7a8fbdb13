"""Finding the maximum of each of many assets' objectives."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.mle.scoring import ScoreSearch
from jaxvol.inference.mle.searches import CompiledSearch, HostSearch, Search, search_for
from jaxvol.inference.objective import Curvature
from jaxvol.inference.packing import CPU_CELLS, PackedShape
from jaxvol.inference.parameters import HostParams, unconstrain
from jaxvol.inference.task import CHUNK_BYTES, Task, buckets, in_chunks

# How often a search may begin again with a fresh Hessian.
_ROUNDS = 5
# How far from an impossible start to look for another, in coordinates that are of order one.
_PROBE_DISTANCES = (0.25, 1.0, 4.0)
# With this many chunks, a search on the first alone gives a cheap start and preconditioner.
_PILOT_CHUNKS = 4
# This gain in log-likelihood may be left by a search that is only a start, or one of rivals.
_ROUGH_TOLERANCE = 0.05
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


# The positions of some tasks, their shape and where they run.
SearchJob = tuple[list[int], PackedShape, Group]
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

    def run(job: SearchJob) -> dict[int, list[Mode]]:
        members, shape, group = job
        with group.placement.active():
            modes = _search([tasks[i] for i in members], shape, group, memory, ahead)
        on_done(len(members))
        return dict(zip(members, modes, strict=True))

    if tasks and tasks[0].model._chunk_lanes:
        results = threads.each(run, jobs, len(placement.devices))
    else:
        # The first job compiles alone; threads that started with it would each compile again.
        workers = min(placement.workers, max(memory // (2 * CHUNK_BYTES), 1))
        results = [*map(run, jobs[:1]), *threads.each(run, jobs[1:], workers)]
    found = {position: mode for result in results for position, mode in result.items()}
    return [found[position] for position in range(len(tasks))]


def search_jobs(tasks: Sequence[Task], placement: Placement, memory: int) -> Iterator[SearchJob]:
    """Yield the tasks that are searched together. Each of a costly model's jobs has one device."""
    if tasks and tasks[0].model._chunk_lanes:
        for members, shape in in_chunks(tasks):
            for own, device in dealt(tasks, members, placement, memory):
                yield own, shape, Group(device, 1)
        return
    for members, shape in buckets(tasks, on_cpu=placement.on_cpu):
        widest = widest_group(tasks[members[0]], shape, placement, memory)
        if placement.on_cpu and tasks[members[0]].is_heavy and shape.lanes >= _WIDE_ENOUGH:
            widest = 1
        group = Group.of(placement, len(members), widest)
        for at in range(0, len(members), group.width):
            yield members[at : at + group.width], shape, group


def dealt(
    tasks: Sequence[Task], members: list[int], placement: Placement, memory: int
) -> Iterator[tuple[list[int], Placement]]:
    """Share out some tasks among the devices, in parts whose data fit in `memory` bytes."""
    held = sum(tasks[i].held_bytes for i in members)
    count = min(max(len(placement.devices), -(-held // memory)), len(members))
    for number, device in zip(range(count), cycle(placement.devices)):
        yield members[number::count], placement._replace(devices=(device,))


def _search(
    tasks: list[Task], shape: PackedShape, group: Group, memory: int, ahead: Ahead
) -> list[list[Mode]]:
    search = search_for(tasks, shape, group, memory, partial(ahead, tasks[0]))
    free, tolerance = (
        np.array([task.free for task in tasks]),
        _TOLERANCE[group.placement.dtype.name],
    )
    ends = _from_each_start(search, tasks, free, tolerance)
    wanted = ends[:1] if tasks[0].priors is None else ends
    ranked = [_settled(search, positions, free, tolerance) for positions in wanted]
    return [
        [best, *(mode for mode in others if is_finite(mode.curvature))]
        for best, *others in zip(*ranked, strict=True)
    ]


def _preconditioned(
    search: CompiledSearch | HostSearch, starts: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where to search the whole sample from, and the `_whitening` to do it in."""
    if search.counts.shape[1] < _PILOT_CHUNKS:
        curves = search.curvature(starts)
        return starts, _whitening(curves, free & is_finite(curves)[:, None], blend=True)
    pilot = search.pilot()
    found, curves, _ = _climb(pilot, starts, free, 1, _ROUGH_TOLERANCE, searched=False)
    times = search.counts.sum(axis=1) / pilot.counts.sum(axis=1)
    basis = _whitening(curves, free & is_finite(curves)[:, None], blend=True)
    starts = np.where(np.abs(found - starts) < _TOO_FAR, found, starts)
    return starts, basis / np.sqrt(times)[:, None, None]


def _from_each_start(
    search: Search, tasks: list[Task], free: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return where each search ends, `(searches, assets, parameters)`, the highest first.

    A rival search begins at the first one's end, with the rival's values put in. It sees the whole
    sample, since a part can favour the other mode. Only a posterior needs it to end at a mode that
    is lower than the first.
    """
    centre = starts = np.array([task.start for task in tasks], search.group.placement.dtype)
    if isinstance(search, ScoreSearch):
        found = search.pilot(starts, free, _PILOT_CHUNKS, _ROUGH_TOLERANCE)
        search.chunks.centre(centre := np.where(np.abs(found - starts) < _TOO_FAR, found, starts))
        ends = [search.explore(centre, free, _ROUGH_TOLERANCE)]
    else:
        centre, basis = _preconditioned(search, starts, free)
        ends = [search.maximise(centre, centre, basis, tolerance)]
    for rival in search.spec.model._rival_starts:
        values = np.array([_rival_values(task, rival) for task in tasks])
        if np.isnan(values).all():
            continue
        moved = np.where(np.isnan(values), ends[0][0], values).astype(starts.dtype)
        if isinstance(search, ScoreSearch):
            to_beat = ends[0][1] if tasks[0].priors is None else -np.inf
            ends.append(search.explore(moved, free, _ROUGH_TOLERANCE, to_beat))
        else:
            moved, basis = _preconditioned(search, moved, free)
            ends.append(search.maximise(moved, centre, basis, tolerance))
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
    if isinstance(search, ScoreSearch):
        ends = search.explore(ends, free, tolerance)[0]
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
