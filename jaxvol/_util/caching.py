"""Keeping what was computed from data, for as long as the data live and stay as they were."""

import dataclasses
import math
import threading
import zlib
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Concatenate, Generic, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxvol._util import threads

D = TypeVar("D")
R = TypeVar("R")
P = ParamSpec("P")

# Results for one object. Each may be as large as the object, so older ones are let go.
_MOST_KEPT = 4
# What one function keeps for all objects, which is a dozen years of minutes.
_MOST_BYTES = 200 * 2**20


def fingerprint(value: object) -> Hashable:
    """Return a key that changes when anything in a tree of dataclasses and arrays is edited."""
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return tuple(value.ravel().tolist())
        return value.shape, value.dtype.str, zlib.crc32(value.ravel().view(np.uint8).data)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        labels = tuple(value.columns) if isinstance(value, pd.DataFrame) else value.name
        return labels, fingerprint(pd.util.hash_pandas_object(value).to_numpy())
    if isinstance(value, tuple) and all(type(item) is float for item in value):
        return value
    if dataclasses.is_dataclass(value):
        return tuple(fingerprint(getattr(value, each.name)) for each in dataclasses.fields(value))
    if isinstance(value, Mapping):
        return tuple((name, fingerprint(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    return value


class Memory(Generic[D, R]):
    """Results by the object that they are about, if that is a dataclass hashed by identity.

    Users may edit its arrays in place, so each look checks their contents.

    Args:
        most_bytes: Beyond this the objects looked at longest ago lose their results, down to two
            objects for each thread that may be at work on one.
    """

    def __init__(self, most_bytes: float = math.inf) -> None:
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._shelves: WeakKeyDictionary[D, Shelf[R]] = WeakKeyDictionary()

    def of(self, data: D) -> "Shelf[R]":
        """Return what is known of an object as it is now."""
        if not dataclasses.is_dataclass(type(data)) or type(data).__hash__ is not object.__hash__:
            return Shelf(None)
        contents = fingerprint(data)
        with self._lock:
            shelf = self._shelves.pop(data, None)
            if shelf is None or shelf.contents != contents:
                shelf = Shelf(contents)
            held = sum(other.nbytes for other in self._shelves.values())
            for oldest in list(self._shelves)[: -2 * threads.cores()]:
                if held > self._most_bytes:
                    held -= self._shelves.pop(oldest).nbytes
            self._shelves[data] = shelf
        return shelf


class Shelf(Generic[R]):
    """The latest few results for one object, by their options."""

    def __init__(self, contents: Hashable) -> None:
        self.contents, self.nbytes = contents, 0
        self.results: Mapping[Hashable, R] = {}

    def keep(self, key: Hashable, result: R) -> R:
        self.results = dict([*list(self.results.items())[1 - _MOST_KEPT :], (key, result)])
        self.nbytes = _bytes_in(self.results)
        return result


def _bytes_in(value: object) -> int:
    parts = list(value.values()) if isinstance(value, Mapping) else value
    if isinstance(parts, tuple | list):
        return sum(map(_bytes_in, parts))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def remembered(function: Callable[Concatenate[D, P], R]) -> Callable[Concatenate[D, P], R]:
    """Keep a function's latest results in a `Memory` of its first argument."""
    memory: Memory[D, R] = Memory(_MOST_BYTES)

    @wraps(function)
    def remembering(data: D, /, *options: P.args, **named: P.kwargs) -> R:
        shelf, key = memory.of(data), (options, tuple(named.items()))
        if key in (known := shelf.results):
            return known[key]
        return shelf.keep(key, function(data, *options, **named))

    return remembering
