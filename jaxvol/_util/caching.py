"""Keeping what was computed from data, for as long as the data live and stay as they were."""

import dataclasses
import zlib
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

D = TypeVar("D")
R = TypeVar("R")
P = ParamSpec("P")


def fingerprint(value: object) -> Hashable:
    """Return a key that changes when anything in a tree of dataclasses and arrays is edited."""
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return tuple(value.ravel().tolist())
        return value.shape, value.dtype.str, zlib.crc32(value.ravel().view(np.uint8).data)
    if dataclasses.is_dataclass(value):
        return tuple(fingerprint(getattr(value, each.name)) for each in dataclasses.fields(value))
    if isinstance(value, Mapping):
        return tuple((name, fingerprint(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    return value


def remembered(function: Callable[Concatenate[D, P], R]) -> Callable[Concatenate[D, P], R]:
    """Keep a function's results by its first argument, a dataclass that hashes by identity.

    Users may edit its arrays in place, so each call checks their contents.
    """
    results: WeakKeyDictionary[D, tuple[Hashable, dict[Hashable, R]]] = WeakKeyDictionary()

    @wraps(function)
    def remembering(data: D, /, *options: P.args, **named: P.kwargs) -> R:
        contents, key = fingerprint(data), (options, tuple(named.items()))
        if data not in results or results[data][0] != contents:
            results[data] = contents, {}
        known = results[data][1]
        if key not in known:
            known[key] = function(data, *options, **named)
        return known[key]

    return remembering
