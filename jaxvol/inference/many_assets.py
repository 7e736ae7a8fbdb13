"""Fitting or sampling many assets, here or on a cluster, so that a bad one spoils no other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic

from jaxvol._util import cluster, memory
from jaxvol._util.arguments import check_flag, check_positive
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.progress import progress_bar
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import ConvergenceWarning, DataError, JaxvolWarning, warn
from jaxvol.inference import preparation
from jaxvol.inference.contract import D, Likelihood
from jaxvol.inference.devices import Placement, precision
from jaxvol.inference.estimation import OnDone, doubt_of
from jaxvol.inference.results.batch import Batch, Failure, R
from jaxvol.inference.task import Data, RawData, Task
from jaxvol.reading import given
from jaxvol.reading.given import Name, Unread

if TYPE_CHECKING:
    from distributed import Client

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

    model: Likelihood[D]
    prepare: Callable[[D | RawData], Task[D]]
    solve: Callable[[Sequence[Task], Placement, int, OnDone], Sequence[R | Failure]]
    warning: type[JaxvolWarning]
    device: DeviceLike
    dtype: DTypeLike
    memory: float


@dataclass(frozen=True)
class _Outcome(Generic[R]):
    """One asset's result, and the warnings that reading and preparing it gave."""

    result: R | Failure
    warnings: Sequence[JaxvolWarning] = ()


def run(
    job: Job[D, R],
    source: Mapping[Name, Data[D]] | Unread,
    reading: ReadOptions,
    client: "Client | None",
    progress: bool,
) -> Batch[R]:
    """Do a job for every asset, and warn once about those that failed."""
    if client is not None and not hasattr(client, "nthreads"):
        raise DataError(f"client must be a dask.distributed.Client, not {client!r}.")
    check_positive("memory", job.memory)
    with progress_bar(None, "fitting", enabled=check_flag("progress", progress)):
        assets, reading = given.assets(source, reading)
        job = replace(job, prepare=partial(_read_and_prepare, job, reading))
        with progress_bar(len(assets), "assets") as bar:
            if client is None:
                found = _run_here(job, assets, bar.update)
            else:
                found = _run_on_cluster(job, assets, client, bar.update)
    for name in assets:
        for warning in found[name].warnings:
            warn(f"{name}: {warning}", type(warning))
    batch = Batch({name: found[name].result for name in assets})
    _warn_of_poor(batch, job.warning)
    return batch


def _warn_of_poor(batch: Batch[R], category: type[JaxvolWarning]) -> None:
    if poor := [name for name, result in batch.items() if not result.converged]:
        warn(
            f"{len(poor)} of {len(batch)} assets did not converge; `to_frame()` has each status. "
            f"The first is {poor[0]!r}: {batch[poor[0]].message}",
            category,
        )
    if doubts := {name: doubt for name, result in batch.items() if (doubt := doubt_of(result))}:
        first, doubt = next(iter(doubts.items()))
        warn(
            f"{len(doubts)} fits are in doubt. The first is {first!r}: {doubt}", ConvergenceWarning
        )


def _read_and_prepare(job: Job[D, R], reading: ReadOptions, data: Data[D]) -> Task[D]:
    return job.prepare(given.read(data, job.model._takes, reading))


def _run_here(
    job: Job[D, R], assets: Mapping[Name, Data[D]], on_done: OnDone
) -> dict[Name, _Outcome[R]]:
    """Do a job in this process, in waves whose prepared data fit half the memory budget."""
    # A mapping of another kind may read each asset when it is asked for it.
    sources = assets.values() if isinstance(assets, dict) else [assets.get] * len(assets)
    placement = Placement.for_job(job.model, sources, job.device, job.dtype)
    outcomes: dict[Name, _Outcome[R]] = {}
    wave: dict[Name, Task[D]] = {}
    said: dict[Name, Sequence[JaxvolWarning]] = {}
    held, budget = 0, int(job.memory) // 2
    for name, task, warnings in preparation.each(job.prepare, assets, placement, budget):
        if isinstance(task, Failure):
            outcomes[name] = _Outcome(task, warnings)
            on_done(1)
        else:
            wave[name], said[name] = task, warnings
            held += task.held_bytes
        if wave and (held > budget or len(outcomes) + len(wave) == len(assets)):
            results = _solved(job, list(wave.values()), placement, on_done)
            outcomes |= {n: _Outcome(r, said[n]) for n, r in zip(wave, results, strict=True)}
            wave, held = {}, 0
            memory.release()
    return outcomes


def _solved(
    job: Job[D, R], tasks: Sequence[Task[D]], placement: Placement, on_done: OnDone
) -> Sequence[R | Failure]:
    """Solve tasks together or, should that crash, in halves until the cause stands alone."""
    try:
        return job.solve(tasks, placement, int(job.memory), on_done)
    except DataError:  # The data have passed their checks, so this is about the options.
        raise
    except Exception as error:
        if len(tasks) == 1:
            return [Failure(cluster.cause_of(error))]
    halves = tasks[: len(tasks) // 2], tasks[len(tasks) // 2 :]
    return [result for half in halves for result in _solved(job, half, placement, on_done)]


def _run_on_worker(job: Job[D, R], assets: Mapping[Name, Data[D]]) -> dict[Name, _Outcome[R]]:
    """Show no progress, since a worker may share the terminal of its client."""
    with progress_bar(len(assets), "assets", enabled=False) as bar:
        return _run_here(job, assets, bar.update)


def _run_on_cluster(
    job: Job[D, R], assets: Mapping[Name, Data[D]], client: "Client", on_done: OnDone
) -> dict[Name, _Outcome[R]]:
    """Send each worker a few shares of the assets, and those of a lost share again one by one."""
    # Each worker finds its own device, but all use one precision.
    job, names = replace(job, dtype=precision(job.dtype, job.device)), list(assets)
    size = -(-len(names) // (_SHARES_A_WORKER * max(len(client.nthreads()), 1)))
    shares = [tuple(names[at : at + size]) for at in range(0, len(names), size)]
    results: dict[Name, _Outcome[R]] = {}
    while shares:
        work = {s: partial(_run_on_worker, job, {name: assets[name] for name in s}) for s in shares}
        shares = []
        for share, found in cluster.as_finished(client, work):
            if isinstance(found, cluster.Lost) and len(share) > 1:
                shares += [(name,) for name in share]
                continue
            results |= (
                {share[0]: _Outcome(Failure(found.cause))}
                if isinstance(found, cluster.Lost)
                else found
            )
            on_done(len(share))
    return results
