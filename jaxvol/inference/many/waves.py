"""Doing a job in this process, a wave of assets at a time, so that memory stays bounded.

A wave is solved together, on the job's devices. What comes before and after that runs on every
core, and whatever goes wrong there fails only its own asset.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from jaxvol._util import memory, threads
from jaxvol._util.bundling import bundles
from jaxvol._util.cluster import cause_of
from jaxvol.errors import DataError, JaxvolWarning, held_warnings
from jaxvol.inference.devices import HOST_MEMORY, Placement, sessions_in
from jaxvol.inference.estimation import OnDone
from jaxvol.inference.many.job import Asset, Done, Job, P, T
from jaxvol.inference.parameters import UnknownParameterError
from jaxvol.inference.results.batch import Failure
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task

R = TypeVar("R")

# With several assets for each thread, fewer threads wait for the slowest.
_ASSETS_A_THREAD = 2
# Preparing takes up to about this many bytes for each byte of the data, or of their file.
_WORKING_BYTES = 20
# On a CPU, the packed chunks and the device's copy of them share the host's memory with the tasks.
_COPIES_ON_CPU = 3


class _Prepared(NamedTuple, Generic[P]):
    asset: Asset[P]
    data: object
    task: Task | Failure
    warnings: list[JaxvolWarning]

    @property
    def held_bytes(self) -> float:
        held = self.task.held_bytes if isinstance(self.task, Task) else 0
        return held + sum(
            getattr(x, "nbytes", 0) for x in getattr(self.data, "__dict__", {}).values()
        )


def run(
    job: Job[P, T],
    assets: Iterable[Asset[P]],
    parts: float,
    deliver: Callable[[T], object],
    on_done: OnDone = lambda count: None,
) -> None:
    """Do a job for the assets of so many parts. Each is delivered once ready, from any thread."""
    budget, placement = (job.memory or HOST_MEMORY) / 2, None
    prepared = _prepared(job, assets, budget)
    while True:
        if placement is None or placement.on_cpu:
            wave = _next_wave(prepared, budget / _COPIES_ON_CPU, job.most_assets)
        else:
            wave = _next_wave(prepared, budget, float("inf"))
        if not wave:
            return
        tasks = [each.task for each in wave if isinstance(each.task, Task)]
        if tasks and placement is None:  # The first wave chooses for all, by what it shows of them.
            expected = parts * sum(each.asset.among for each in wave) / len(wave)
            sessions = expected * sum(sessions_in(task.data) for task in tasks) / len(tasks)
            placement = Placement.for_job(job.model, sessions, job.device, job.dtype)
        on_done(len(wave) - len(tasks))
        results = _solved(job, tasks, placement, on_done) if placement and tasks else []
        _finish(job, wave, results, deliver)
        del wave, tasks, results
        memory.release()


def each(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Do `work` on each item, on every core."""
    # pandas changes the warning filters for a moment, and threads can leave them changed.
    with warnings.catch_warnings():
        return threads.each(work, items)


def _prepared(job: Job[P, T], assets: Iterable[Asset[P]], budget: float) -> Iterator[_Prepared[P]]:
    """Yield the assets in order. As many are prepared at once as fit in `budget` bytes."""
    placement = Placement.choose(job.device, job.dtype)

    def one(asset: Asset[P]) -> _Prepared[P]:
        data = None
        task: Task | Failure
        with held_warnings() as held, placement.active():
            try:
                data = asset.read()
                task = job.prepare(job.model, data)
            except UnknownParameterError:
                raise
            except Exception as error:
                task = Failure(cause_of(error))
        return _Prepared(asset._replace(read=object), data, task, [*asset.warnings, *held])

    most = _ASSETS_A_THREAD * threads.cores()
    for some in bundles(assets, lambda asset: _WORKING_BYTES * asset.size, budget, most):
        ready = each(one, some)
        while ready:
            yield ready.pop(0)


def _next_wave(prepared: Iterator[_Prepared[P]], budget: float, most: float) -> list[_Prepared[P]]:
    wave, held = [], 0.0
    for one in prepared:
        wave.append(one)
        if (held := held + one.held_bytes) >= budget or len(wave) >= most:
            break
    return wave


def _solved(
    job: Job[P, T], tasks: Sequence[Task], placement: Placement, on_done: OnDone
) -> Sequence[Result | Failure]:
    """Solve tasks together or, should that crash, in halves until the cause stands alone."""
    try:
        return job.solve(tasks, placement, job.memory, on_done)
    except DataError:  # The data have passed their checks, so this is about the options.
        raise
    except Exception as error:
        if len(tasks) == 1:
            return [Failure(cause_of(error))]
    halves = tasks[: len(tasks) // 2], tasks[len(tasks) // 2 :]
    return [result for half in halves for result in _solved(job, half, placement, on_done)]


def _finish(
    job: Job[P, T],
    wave: Sequence[_Prepared[P]],
    results: Sequence[Result | Failure],
    deliver: Callable[[T], object],
) -> None:
    if job.ahead is not None and (sound := [x for x in results if isinstance(x, Result)]):
        # Should this crash, each result does its own work, and the one at fault fails alone.
        with suppress(Exception):
            job.ahead(sound)
    found = iter(results)
    done = [
        Done(asset.part, data, task if isinstance(task, Failure) else next(found), said)
        for asset, data, task, said in wave
    ]
    each(lambda one: deliver(job.finish(one)), done)
