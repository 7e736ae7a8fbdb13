"""Finding the maximum of each of many assets' objectives."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.mle.refining import is_finite, refine
from jaxvol.inference.mle.searches import Search, search_for
from jaxvol.inference.mle.starts import from_each_start
from jaxvol.inference.objective import Curvature
from jaxvol.inference.packing import CPU_CELLS, PackedShape
from jaxvol.inference.task import CHUNK_BYTES, Task, buckets, in_chunks

# How often a search may begin again with a fresh Hessian.
_ROUNDS = 5
# How far from an impossible start to look for another, in coordinates that are of order one.
_PROBE_DISTANCES = (0.25, 1.0, 4.0)
# A heavy model with this many lanes fills a core by itself, so its assets are best taken in turn.
_WIDE_ENOUGH = 8
# A gain in log-likelihood that is too small to pursue.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-5}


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
    free = np.array([task.free for task in tasks])
    tolerance = _TOLERANCE[group.placement.dtype.name]
    ends = from_each_start(search, tasks, free, tolerance)
    ranked = [_settled(search, positions, free, tolerance) for positions in ends]
    return [
        [best, *(mode for mode in others if is_finite(mode.curvature))]
        for best, *others in zip(*ranked, strict=True)
    ]


def _settled(search: Search, ends: np.ndarray, free: np.ndarray, tolerance: float) -> list[Mode]:
    """Take the curvature where each asset's search ended, and go on if that promises a gain."""
    positions, curves, reached = refine(search, ends, free, _ROUNDS, tolerance, searched=True)
    # Held values can make the usual start of the other parameters impossible.
    if (stuck := ~is_finite(curves) & ~free.all(axis=1)).any():
        positions = _possible_starts(search, positions, free & stuck[:, None])
        positions, curves, reached = refine(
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
