"""Reading and preparing many assets on several threads. Each keeps its warnings and its failure."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.cluster import cause_of
from jaxvol.errors import JaxvolWarning, held_warnings
from jaxvol.inference.contract import D
from jaxvol.inference.devices import Placement
from jaxvol.inference.parameters import UnknownParameterError
from jaxvol.inference.results.batch import Failure
from jaxvol.inference.task import Data, RawData, Task
from jaxvol.reading.given import Name, Unread, is_files

# With several assets for each thread, fewer threads wait for the slowest.
_ASSETS_A_THREAD = 2
# Preparing takes up to about this many bytes for each byte of the data, or of their file.
_WORKING_BYTES = 20


class Prepared(NamedTuple, Generic[Name, D]):
    """One asset's task or why it has none, and the warnings on the way."""

    name: Name
    task: Task[D] | Failure
    warnings: list[JaxvolWarning]


class _Fetched(NamedTuple, Generic[Name, D]):
    name: Name
    source: D | RawData | Unread | Failure
    warnings: list[JaxvolWarning]


def each(
    prepare: Callable[[D | RawData], Task[D]],
    assets: Mapping[Name, Data[D]],
    placement: Placement,
    memory: int,
) -> Iterator[Prepared[Name, D]]:
    """Yield the assets in order. As many are prepared at once as fit in `memory` bytes."""
    cores = threads.cores()

    def together(fetched: list[_Fetched[Name, D]]) -> list[Prepared[Name, D]]:
        # pandas changes the warning filters for a moment, and threads can leave them changed.
        with warnings.catch_warnings():
            return placement.each(partial(_prepared, prepare), fetched, cores)

    waiting: list[_Fetched[Name, D]] = []
    working = 0.0
    for name in assets:
        fetched: _Fetched[Name, D] = _fetched(assets, name)
        needed = _WORKING_BYTES * _bytes_of(fetched)
        if working + needed > memory or len(waiting) == _ASSETS_A_THREAD * cores:
            yield from together(waiting)
            waiting, working = [], 0.0
        waiting.append(fetched)
        working += needed
    yield from together(waiting)


def _fetched(assets: Mapping[Name, Data[D]], name: Name) -> _Fetched[Name, D]:
    """Run the user's own code in the caller's thread: it may hold a database's connection."""
    with held_warnings() as held:
        try:
            source = assets[name]
            return _Fetched(name, source() if callable(source) else source, held)
        except (Exception, SystemExit) as error:
            return _Fetched(name, Failure(cause_of(error)), held)


def _bytes_of(fetched: _Fetched[Name, D]) -> float:
    """Return the size of an asset's arrays, frame or file. Several files may be of any size."""
    source = fetched.source
    if is_files(source):
        with suppress(OSError):
            if isinstance(source, str | os.PathLike) and os.path.isfile(source):
                return os.path.getsize(source)
        return np.inf
    if shape := getattr(source, "shape", None):
        return np.dtype(float).itemsize * math.prod(shape)
    parts = getattr(source, "__dict__", {}).values()
    return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


def _prepared(
    prepare: Callable[[D | RawData], Task[D]], fetched: _Fetched[Name, D]
) -> Prepared[Name, D]:
    name, source, earlier = fetched
    task: Task[D] | Failure
    with held_warnings() as held:
        try:
            task = source if isinstance(source, Failure) else prepare(source)
        except UnknownParameterError:
            raise
        except Exception as error:
            task = Failure(cause_of(error))
    return Prepared(name, task, earlier + held)
