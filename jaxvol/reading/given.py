"""What a verb is given as its data: paths and frames are read, and the rest is passed on.

The reader is loaded only if there is something to read.
"""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Literal, TypeAlias, TypeGuard, TypeVar, cast

import numpy as np
import pandas as pd

from jaxvol._util.files import PathLike
from jaxvol.data.calendars import session_name
from jaxvol.data.ticks import Columnar, Frame, PanelOptions, ReadOptions, Ticks
from jaxvol.data.zones import zone_name
from jaxvol.errors import DataError, held_warnings, warn

T = TypeVar("T")
Name = TypeVar("Name", bound=Hashable)

Files: TypeAlias = PathLike | Sequence[PathLike]
Unread: TypeAlias = Files | Frame
# One asset: its data, what to read them from, or a function that returns either.
Source: TypeAlias = T | Unread | Callable[[], T | Unread]

# What a verb takes, which settles what a frame or a Series is taken for.
#   "ticks": prices.
#   "ticks or values": prices, unless it is one column of such values as durations.
#   "anything": prices only if a reading option comes with it.
#   "days": likewise, and a file or frame with one row a day is read as a daily table.
Takes: TypeAlias = Literal["ticks", "ticks or values", "anything", "days"]

# A column of prices may have a few bad rows of zero or less. Of price changes, half or more are.
_LARGEST_UNPRICED_SHARE = 0.1


def read(source: Source[T], takes: Takes, reading: ReadOptions) -> T:
    """Return one asset's data. Reading options that come with data in hand must be true of them."""
    reading = _checked(reading)
    data: object = source() if callable(source) else source
    if is_files(data) or (
        isinstance(data, Columnar | pd.Series) and _holds_prices(data, takes, reading)
    ):
        return cast(T, _read(data, takes, reading))
    if isinstance(data, Mapping) and takes in ("ticks", "ticks or values"):
        raise DataError(
            "This takes one asset, not a mapping. For several, use estimate, fit_many or "
            "sample_many."
        )
    _check_true_of(data, reading)
    return cast(T, data)


def assets(
    source: Mapping[Name, Source[T]] | Unread, reading: ReadOptions
) -> tuple[Mapping[Name, Source[T]], ReadOptions]:
    """Return many assets by name, and the options with which each has yet to be `read`.

    Files or a frame are split into assets by `read_panel`.
    """
    reading = _checked(reading)
    if is_files(source) or isinstance(source, Columnar):
        from jaxvol.reading.read import read_panel

        return cast(Mapping[Name, T], read_panel(source, **cast(PanelOptions, reading))), {}
    if not isinstance(source, Mapping) or not source:
        raise DataError(
            "Give the assets as a mapping from each name to its data, with one or more, or as "
            "the files or the frame that read_panel takes."
        )
    if reading:
        from jaxvol.reading.options import Options

        # A mistake in the options is the caller's, and must not pass for one asset's failure.
        Options(**reading)
        for each in source.values() if isinstance(source, dict) else ():
            if not _is_unread(each):
                _check_true_of(each, reading)
    return source, reading


def panel(source: Mapping[Name, Source[Ticks]] | Unread, reading: ReadOptions) -> dict[Name, Ticks]:
    """Read all of `assets` now, for work that needs every one of them."""
    sources, reading = assets(source, reading)
    found: dict[Name, Ticks] = {}
    for name, each in sources.items():
        try:
            found[name] = read(each, "ticks", reading)
        except DataError as error:
            raise DataError(f"{name!r}: {error}") from None
    return found


def days_of_one_or_many(source: object, reading: ReadOptions) -> object:
    """Return what `read` does of days, or a mapping of such data if they are no one asset's."""
    from jaxvol.reading.daily_tables import is_daily, read_daily_assets
    from jaxvol.reading.options import Options

    try:
        with held_warnings() as held:
            found: object = read(source, "days", reading)
    except DataError:
        if not _is_unread(source) or "symbol" in (reading := _checked(reading)):
            raise
        unread = cast(Unread, source)
        many: Mapping[str, object] = {}
        with suppress(DataError), held_warnings() as held:
            is_table = is_daily(unread, options := Options(**reading))
            many = read_daily_assets(unread, options) if is_table else panel(unread, reading)
        if len(found := many) < 2:
            raise
    for warning in held:
        warn(str(warning), type(warning))
    return found


def _checked(reading: ReadOptions) -> ReadOptions:
    """Return the options that are set, and refuse a keyword that is no reading option."""
    known = ReadOptions.__annotations__
    if unknown := [name for name in reading if name not in known]:
        raise TypeError(
            f"Got an unexpected keyword argument {unknown[0]!r}. It is neither this call's own "
            f"nor one of the reading options, which are {', '.join(sorted(known))}."
        )
    return cast(ReadOptions, {name: value for name, value in reading.items() if value is not None})


def _check_true_of(data: object, reading: ReadOptions) -> None:
    """Refuse reading options for data in hand, except those that the data record as they are."""
    sessions = getattr(data, "sessions", None)
    for name, value in reading.items():
        if sessions is None:
            raise DataError(
                f"This {type(data).__name__} holds no prices to read, so {name}= cannot apply to "
                "it: leave that out, or give a path or prices with their times."
            )
        is_true = (
            (name == "session" and session_name(cast(str, value)) == sessions.name)
            or (name == "tz" and zone_name(cast(str, value)) == sessions.tz)
            or (name == "symbol" and str(value) == getattr(data, "symbol", None))
        )
        if not is_true:
            raise DataError(
                f"{data!r} has been read already, so {name}= cannot apply to it: leave that out, "
                "or give the path or the frame."
            )


def is_files(data: object) -> TypeGuard[Files]:
    """Whether this is a path, a glob, a folder or a list of them."""
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _is_unread(source: object) -> bool:
    """Whether `read` may have work to do for this."""
    return is_files(source) or callable(source) or isinstance(source, Columnar | pd.Series)


def _read(source: Unread, takes: Takes, reading: ReadOptions) -> Ticks | pd.DataFrame:
    from jaxvol.reading.daily_tables import DAILY_OPTIONS, is_daily, label_days, read_days
    from jaxvol.reading.options import Options
    from jaxvol.reading.read import read_frame, read_ticks

    if takes == "days" and is_daily(source, options := Options(**reading)):
        if unused := [f"{name}=" for name in reading if name not in DAILY_OPTIONS]:
            raise DataError(
                f"The table has one row a day, so {' and '.join(unused)} cannot apply: leave "
                "that out."
            )
        return read_days(label_days(source, options), options)
    return read_ticks(source, **reading) if is_files(source) else read_frame(source, **reading)


def _holds_prices(table: Frame, takes: Takes, reading: ReadOptions) -> bool:
    if takes != "ticks or values":
        return takes == "ticks" or bool(reading)
    if not isinstance(table, pd.Series) and len(list(table.columns)) > 1:
        return True
    index = getattr(table, "index", None)
    if index is None or isinstance(index, pd.RangeIndex):
        return False
    values = np.asarray(table).ravel()
    if values.dtype.kind not in "iuf":
        return False
    from jaxvol.reading.columns.headerless import content

    return bool(np.mean(values <= 0) <= _LARGEST_UNPRICED_SHARE and content(values) == "close")
