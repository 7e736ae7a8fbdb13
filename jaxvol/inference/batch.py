"""Fitting and sampling many assets, each with a status of its own."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.files import PathLike
from jaxvol._util.progress import progress_bar
from jaxvol.errors import ConvergenceWarning, DataError, SamplingWarning, warn
from jaxvol.inference.devices import Placement
from jaxvol.inference.mcmc import sampling
from jaxvol.inference.mle.modes import Mode, find_modes, judge
from jaxvol.inference.parameters import UnknownParameterError
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task

DEFAULT_MEMORY = 2**31

R = TypeVar("R", bound=Result)


@saving.saveable
@dataclass(frozen=True)
class Failure:
    """Stands in a `Batch` for an asset whose data could not be fitted at all."""

    message: str
    status: str = "failed"
    converged: bool = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "message":
            raise AttributeError(name)
        raise AttributeError(f"This asset has no {name} because it failed: {self.message}")


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[Hashable, Any]):
    """Each asset's result by name. One that could not be fitted has only `status` and `message`."""

    results: dict[Hashable, Any] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> Any:
        return self.results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.values())
        return f"<Batch of {len(self)} assets, {converged} converged>"

    def to_frame(self) -> pd.DataFrame:
        """Return one row an asset: its status, size, likelihood, estimates and message."""
        rows = []
        for result in self.values():
            row = {"status": result.status, "converged": result.converged}
            if isinstance(result, Fit):
                row |= {"nobs": result.nobs, "log_likelihood": result.log_likelihood}
                row |= result.estimates
            elif isinstance(result, Posterior):
                row |= {"nobs": result.nobs, "divergences": result.divergences, **result.params}
            rows.append(row)
        frame = pd.DataFrame(rows, pd.Index(list(self), name="asset", tupleize_cols=False))
        return frame.assign(message=[result.message for result in self.values()])

    def save(self, path: PathLike) -> None:
        """Write every result and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)


class Job(NamedTuple):
    """What to do with each asset: sample it if there are `settings`, else fit it."""

    model: Any
    options: dict[str, Any]
    settings: sampling.Settings | None
    device: Any
    dtype: Any
    memory: int


def warned(result: R | Failure) -> R:
    """Pass on the result for a single asset, with a warning if it is doubtful."""
    if isinstance(result, Failure):
        raise DataError(result.message)
    if not result.converged:
        category = SamplingWarning if isinstance(result, Posterior) else ConvergenceWarning
        warn(f"{type(result.model).__name__}: {result.status}. {result.message}", category)
    elif doubt := _doubt(result):
        warn(f"{type(result.model).__name__}: {doubt}", ConvergenceWarning)
    return result


def _doubt(result: Any) -> str | None:
    return result._doubt() if isinstance(result, Fit) and result.converged else None


def _place(tasks: Sequence[Task], device: Any, dtype: Any, copies: int = 1) -> Placement:
    width = copies * sum(len(task.observations.lengths) for task in tasks)
    return Placement.choose(device, dtype, width)


def fit_tasks(
    tasks: Sequence[Task],
    device: Any,
    dtype: Any,
    memory: int,
    on_done: Callable[[int], object] = lambda count: None,
) -> list[Fit]:
    """Return each task's maximum-likelihood fit."""
    placement = _place(tasks, device, dtype)
    modes = find_modes(tasks, placement, memory, on_done)
    return [
        fit_at_mode(task, mode, placement.dtype) for task, mode in zip(tasks, modes, strict=True)
    ]


def fit_at_mode(task: Task, mode: Mode, dtype: np.dtype) -> Fit:
    """Return the `Fit`, with its verdict, of a search that ended at `mode`."""
    estimates = dict(zip(task.names, mode.curvature.params.tolist(), strict=True))
    fit = task.model._fit_class(
        model=task.model,
        data=task.data,
        nobs=task.size,
        dtype=dtype.name,
        fixed=tuple(task.fixed),
        estimates=estimates | task.fixed,
        log_likelihood=float(mode.curvature.log_likelihood),
        **judge(task, mode, dtype)._asdict(),
    )
    return replace(fit, message=f"{fit.message} {doubt}") if (doubt := _doubt(fit)) else fit


def sample_tasks(
    tasks: Sequence[Task], device: Any, dtype: Any, memory: int, settings: sampling.Settings
) -> list[Posterior | Failure]:
    """Return each task's posterior."""
    if not all(task.free.any() for task in tasks):
        raise DataError("Every parameter is fixed, so there is nothing to sample: use `at`.")
    placement = _place(tasks, device, dtype, settings.chains)
    modes = find_modes(tasks, placement, memory)
    verdicts = [judge(*pair, placement.dtype) for pair in zip(tasks, modes, strict=True)]
    usable = [i for i, verdict in enumerate(verdicts) if verdict.status != "failed"]
    drawn = sampling.draw(
        [tasks[i] for i in usable], [modes[i] for i in usable], settings, placement, memory
    )
    found = dict(zip(usable, drawn, strict=True))
    return [found.get(i) or Failure(verdict.message) for i, verdict in enumerate(verdicts)]


def run(job: Job, assets: Mapping[Hashable, Any], client: Any, progress: bool) -> Batch:
    """Do a job for every asset, here or on a cluster, and warn once about those that failed."""
    if not isinstance(assets, Mapping) or not assets:
        raise DataError(
            "Give the assets as a mapping from each name to its data, with one or more."
        )
    Placement.choose("cpu" if client is not None else job.device, job.dtype)
    with progress_bar(len(assets), "assets", enabled=progress) as bar:
        if client is None:
            results = run_here(job, assets, bar.update)
        else:
            results = _run_on_cluster(job, assets, client, bar.update)
    if poor := [name for name, result in results.items() if not result.converged]:
        warn(
            f"{len(poor)} of {len(assets)} assets did not converge; `to_frame()` has each status. "
            f"The first is {poor[0]!r}: {results[poor[0]].message}",
            ConvergenceWarning if job.settings is None else SamplingWarning,
        )
    if doubts := {name: doubt for name, result in results.items() if (doubt := _doubt(result))}:
        name, doubt = next(iter(doubts.items()))
        warn(f"{len(doubts)} fits are in doubt. The first is {name!r}: {doubt}", ConvergenceWarning)
    return Batch({name: results[name] for name in assets})


def run_here(
    job: Job,
    assets: Mapping[Hashable, Any],
    on_done: Callable[[int], object] = lambda count: None,
) -> dict[Hashable, Any]:
    """Do a job in this process, in waves whose prepared data fit half the memory budget."""
    results: dict[Hashable, Any] = {}
    wave: dict[Hashable, Task] = {}
    held = 0
    for number, (name, source) in enumerate(assets.items(), 1):
        try:
            wave[name] = Task.of(job.model, _read(source), **job.options)
            held += wave[name].held_bytes
        except UnknownParameterError:
            raise
        except (DataError, OSError) as error:
            results[name] = Failure(str(error))
            on_done(1)
        if wave and (held > job.memory // 2 or number == len(assets)):
            where = (list(wave.values()), job.device, job.dtype, job.memory)
            done: Sequence[Any]
            if job.settings is None:
                done = fit_tasks(*where, on_done)
            else:
                done = sample_tasks(*where, job.settings)
                on_done(len(wave))
            results.update(zip(wave, done, strict=True))
            wave, held = {}, 0
    return results


def _read(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        from jaxvol.reading.read import read_ticks

        return read_ticks(source)
    return source() if callable(source) else source


def _run_on_cluster(
    job: Job, assets: Mapping[Hashable, Any], client: Any, on_done: Callable[[int], object]
) -> dict[Hashable, Any]:
    """Send each worker a few shares of the assets. dask repeats those of a worker that dies."""
    from distributed import KilledWorker, as_completed

    names = list(assets)
    size = -(-len(names) // (4 * max(len(client.nthreads()), 1)))
    shares = [names[at : at + size] for at in range(0, len(names), size)]
    futures = {
        client.submit(
            partial(run_here, job, {name: assets[name] for name in share}), pure=False
        ): share
        for share in shares
    }
    results: dict[Hashable, Any] = {}
    for future in as_completed(futures):
        try:
            results |= future.result()
        except KilledWorker:
            cause = Failure("Every worker that took this share of the assets died; check memory.")
            results |= dict.fromkeys(futures[future], cause)
        on_done(len(futures[future]))
    return results
