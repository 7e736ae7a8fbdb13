"""Keeping what was computed from data, for as long as the data live and stay as they were."""

import dataclasses
import zlib
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

D = TypeVar("D")
R = TypeVar("R")
P = ParamSpec("P")

# Results for one object. Each may be as large as the object, so older ones are let go.
_MOST_KEPT = 4


def fingerprint(value: object) -> Hashable:
    """Return a key that changes when anything in a tree of dataclasses and arrays is edited."""
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return tuple(value.ravel().tolist())
        return value.shape, value.dtype.str, zlib.crc32(value.ravel().view(np.uint8).data)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        labels = tuple(value.columns) if isinstance(value, pd.DataFrame) else value.name
        return labels, fingerprint(pd.util.hash_pandas_object(value).to_numpy())
    if dataclasses.is_dataclass(value):
        return tuple(fingerprint(getattr(value, each.name)) for each in dataclasses.fields(value))
    if isinstance(value, Mapping):
        return tuple((name, fingerprint(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    return value


def remembered(function: Callable[Concatenate[D, P], R]) -> Callable[Concatenate[D, P], R]:
    """Keep a function's results by its first argument, if that is a dataclass hashed by identity.

    Users may edit its arrays in place, so each call checks their contents.
    """
    results: WeakKeyDictionary[D, tuple[Hashable, dict[Hashable, R]]] = WeakKeyDictionary()

    @wraps(function)
    def remembering(data: D, /, *options: P.args, **named: P.kwargs) -> R:
        if not dataclasses.is_dataclass(type(data)) or type(data).__hash__ is not object.__hash__:
            return function(data, *options, **named)
        contents, key = fingerprint(data), (options, tuple(named.items()))
        if data not in results or results[data][0] != contents:
            results[data] = contents, {}
        known = results[data][1]
        if key not in known:
            latest = list(known.items())[1 - _MOST_KEPT :]
            known = dict([*latest, (key, function(data, *options, **named))])
            results[data] = contents, known
        return known[key]

    return remembering
