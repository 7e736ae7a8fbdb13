"""Fitting or sampling many assets, here or on a cluster, so that a bad one spoils no other."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxvol._util import cluster
from jaxvol._util.arguments import check_flag, check_positive
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.progress import progress_bar
from jaxvol.errors import ConvergenceWarning, DataError, JaxvolWarning, warn
from jaxvol.inference.contract import D
from jaxvol.inference.devices import Placement
from jaxvol.inference.estimation import OnDone, doubt_of
from jaxvol.inference.parameters import UnknownParameterError
from jaxvol.inference.results.batch import Batch, Failure, R
from jaxvol.inference.task import RawData, Source, Task

if TYPE_CHECKING:
    from distributed import Client

Name = TypeVar("Name", bound=Hashable)

# More shares even out the workers' loads, and fewer make wider batches.
_SHARES_A_WORKER = 4


@dataclass(frozen=True)
class Job(Generic[D, R]):
    """What to do with each asset.

    Attributes:
        prepare: Makes a task of one asset's data.
        solve: `fit_tasks` or `sample_tasks`.
        warning: The kind of warning for results that did not converge.
    """

    prepare: Callable[[D | RawData], Task[D]]
    solve: Callable[[Sequence[Task], DeviceLike, DTypeLike, int, OnDone], Sequence[R | Failure]]
    warning: type[JaxvolWarning]
    device: DeviceLike
    dtype: DTypeLike
    memory: float


def run(
    job: Job[D, R], assets: Mapping[Name, Source[D]], client: "Client | None", progress: bool
) -> Batch[R]:
    """Do a job for every asset, and warn once about those that failed."""
    if not isinstance(assets, Mapping) or not assets:
        raise DataError(
            "Give the assets as a mapping from each name to its data, with one or more."
        )
    if client is not None and not hasattr(client, "nthreads"):
        raise DataError(f"client must be a dask.distributed.Client, not {client!r}.")
    check_positive("memory", job.memory)
    with progress_bar(len(assets), "assets", enabled=check_flag("progress", progress)) as bar:
        if client is None:
            found = _run_here(job, assets, bar.update)
        else:
            found = _run_on_cluster(job, assets, client, bar.update)
    batch = Batch({name: found[name] for name in assets})
    if poor := [name for name, result in batch.items() if not result.converged]:
        warn(
            f"{len(poor)} of {len(assets)} assets did not converge; `to_frame()` has each status. "
            f"The first is {poor[0]!r}: {batch[poor[0]].message}",
            job.warning,
        )
    if doubts := {name: doubt for name, result in batch.items() if (doubt := doubt_of(result))}:
        name, doubt = next(iter(doubts.items()))
        warn(f"{len(doubts)} fits are in doubt. The first is {name!r}: {doubt}", ConvergenceWarning)
    return batch


def _run_here(
    job: Job[D, R], assets: Mapping[Name, Source[D]], on_done: OnDone = lambda count: None
) -> dict[Name, R | Failure]:
    """Do a job in this process, in waves whose prepared data fit half the memory budget."""
    Placement.choose(job.device, job.dtype)  # Refuse these before reading anything.
    results: dict[Name, R | Failure] = {}
    wave: dict[Name, Task[D]] = {}
    held = 0
    for number, name in enumerate(assets, 1):
        task = _prepared(job, assets, name)
        if isinstance(task, Failure):
            results[name] = task
            on_done(1)
        else:
            wave[name] = task
            held += task.held_bytes
        if wave and (held > job.memory // 2 or number == len(assets)):
            results.update(zip(wave, _solved(job, list(wave.values()), on_done), strict=True))
            wave, held = {}, 0
    return results


def _prepared(job: Job[D, R], assets: Mapping[Name, Source[D]], name: Name) -> Task[D] | Failure:
    try:
        data = _loaded(assets[name])
    except (Exception, SystemExit) as error:
        return Failure(cluster.cause_of(error))
    try:
        return job.prepare(data)
    except UnknownParameterError:
        raise
    except Exception as error:
        return Failure(cluster.cause_of(error))


def _loaded(source: Source[D]) -> D | RawData:
    if isinstance(source, str | os.PathLike):
        from jaxvol.reading.read import read_ticks

        return read_ticks(source)
    return source() if callable(source) else source


def _solved(job: Job[D, R], tasks: Sequence[Task[D]], on_done: OnDone) -> Sequence[R | Failure]:
    """Solve tasks together or, should that crash, in halves until the cause stands alone."""
    try:
        return job.solve(tasks, job.device, job.dtype, int(job.memory), on_done)
    except DataError:  # The data have passed their checks, so this is about the options.
        raise
    except Exception as error:
        if len(tasks) == 1:
            return [Failure(cluster.cause_of(error))]
    half = len(tasks) // 2
    return [*_solved(job, tasks[:half], on_done), *_solved(job, tasks[half:], on_done)]


def _run_on_cluster(
    job: Job[D, R], assets: Mapping[Name, Source[D]], client: "Client", on_done: OnDone
) -> dict[Name, R | Failure]:
    """Send each worker a few shares of the assets, and those of a lost share again one by one."""
    names = list(assets)
    size = -(-len(names) // (_SHARES_A_WORKER * max(len(client.nthreads()), 1)))
    shares = [tuple(names[at : at + size]) for at in range(0, len(names), size)]
    results: dict[Name, R | Failure] = {}
    while shares:
        work = {s: partial(_run_here, job, {name: assets[name] for name in s}) for s in shares}
        shares = []
        for share, found in cluster.as_finished(client, work):
            if isinstance(found, cluster.Lost) and len(share) > 1:
                shares += [(name,) for name in share]
                continue
            results |= (
                {share[0]: Failure(found.cause)} if isinstance(found, cluster.Lost) else found
            )
            on_done(len(share))
    return results
