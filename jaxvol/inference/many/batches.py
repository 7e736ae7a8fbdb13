"""The job of `fit_many` and `sample_many`: from a mapping of assets to a `Batch`."""

import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import numpy as np

from jaxvol._util.arguments import check_flag, check_positive
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.cluster import cause_of
from jaxvol._util.progress import progress_bar
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import ConvergenceWarning, DataError, JaxvolWarning, held_warnings, warn
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.devices import Placement
from jaxvol.inference.estimation import OnDone, doubt_of
from jaxvol.inference.many import running
from jaxvol.inference.many.job import Asset, Done, Job
from jaxvol.inference.results.batch import KEPT_OBSERVATIONS, Batch, Failure, R
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task
from jaxvol.reading import given
from jaxvol.reading.given import Takes, Unread, is_files

if TYPE_CHECKING:
    from distributed import Client

# An asset's name, and its data or where to get them.
_Part = tuple[Hashable, object]


class Verb(NamedTuple, Generic[R]):
    """The steps of a `Job` in which verbs differ, and the warning for a poor result."""

    prepare: Callable[..., Task]
    solve: Callable[[Sequence[Task], Placement, float | None, OnDone], Sequence[R | Failure]]
    warning: type[JaxvolWarning]


class Options(NamedTuple):
    """The arguments of `fit_many` that any verb for many assets has."""

    pooled: bool
    memory: float | None
    client: "Client | None"
    progress: bool
    device: DeviceLike
    dtype: DTypeLike
    reading: ReadOptions


def batch_of(
    model: Likelihood, verb: Verb[R], source: Mapping[given.Name, object] | Unread, options: Options
) -> Batch[R]:
    """Do a verb for every asset, and warn once about those that failed."""
    pooled, memory, client, progress, device, dtype, reading = options
    if client is not None and not hasattr(client, "nthreads"):
        raise DataError(f"client must be a dask.distributed.Client, not {client!r}.")
    if memory is not None:
        check_positive("memory", memory)
    with progress_bar(None, "fitting", enabled=check_flag("progress", progress)):
        assets, reading = given.assets(source, reading)
        # A mapping of another kind may read each asset when it is asked for it.
        is_lazy = not isinstance(assets, dict) and client is None
        parts = [(n, partial(getitem, assets, n) if is_lazy else assets[n]) for n in assets]
        steps = partial(_open, model._takes, reading), verb.prepare, verb.solve, _without_data
        job = Job(model, *steps, device, dtype, memory, weigh=lambda part: _bytes_of(part[1]))
        if check_flag("pooled", pooled):
            job = replace(job, model=running.pooled(job, parts, client))
        with progress_bar(len(parts), "assets") as bar:
            running.run(job, parts, client, (found := _Found()).add, bar.update)
    for name in assets:
        for warning in found.done[name].warnings:
            warn(f"{name}: {warning}", type(warning))
    batch = Batch({name: cast(R | Failure, found.done[name].result) for name in assets})
    _warn_of_poor(batch, verb.warning)
    return batch


class _Found:
    """The assets that are done. Once they are many, none keeps what can be computed again."""

    def __init__(self) -> None:
        self.done: dict[Hashable, Done[Hashable]] = {}
        self._holding: list[Result] = []
        self._observations, self._lock = 0, threading.Lock()

    def add(self, done: Done[Hashable]) -> None:
        with self._lock:
            self.done[done.part] = done
            if isinstance(done.result, Result):
                self._holding.append(done.result)
                self._observations += done.result.nobs
            while self._holding and self._observations > KEPT_OBSERVATIONS:
                self._holding.pop()._release()


def _without_data(done: Done[_Part]) -> Done[Hashable]:
    return Done(done.part[0], None, done.result, done.warnings)


def _open(takes: Takes, reading: ReadOptions, parts: Sequence[_Part]) -> Iterator[Asset[_Part]]:
    """Run the user's own code in the caller's thread: it may hold a database's connection."""
    for part in parts:
        with held_warnings() as held:
            try:
                source = part[1]
                while callable(source):
                    source = source()
                asset = Asset(part, partial(given.read, source, takes, reading), _bytes_of(source))
            except (Exception, SystemExit) as error:
                asset = Asset.failed(part, cause_of(error))
        yield asset._replace(warnings=held)


def _bytes_of(source: object) -> float:
    """Return the size of an asset's arrays, frame or file. Several files may be of any size."""
    if is_files(source):
        with suppress(OSError):
            if isinstance(source, str | os.PathLike) and os.path.isfile(source):
                return os.path.getsize(source)
        return np.inf
    if shape := getattr(source, "shape", None):
        return np.dtype(float).itemsize * math.prod(shape)
    parts = getattr(source, "__dict__", {}).values()
    return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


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
