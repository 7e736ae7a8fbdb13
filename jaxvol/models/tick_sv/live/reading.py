"""Reading ticks from what a user hands in to a live feed."""

from collections.abc import Hashable, Mapping
from datetime import datetime
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.sessions import NAT
from jaxvol.data.ticks import Frame, Ticks
from jaxvol.errors import DataError
from jaxvol.models.tick_sv.binning.rows import ROLES
from jaxvol.reading.columns.names import matching
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.times.local_times import localize
from jaxvol.reading.times.time_columns import since_epoch, to_stamps

Moment: TypeAlias = str | int | float | datetime | np.datetime64
Times: TypeAlias = Moment | np.ndarray | pd.Index | pd.Series | list[Moment]
Numbers: TypeAlias = float | np.ndarray | pd.Series | list[float]
Table: TypeAlias = Frame | Ticks
# Columns by their roles in the reader.
Columns: TypeAlias = Mapping[str, Times | Numbers]


def columns_of(table: pd.DataFrame | Table) -> Columns:
    """Return a table's columns by role. A pandas index counts as columns."""
    if isinstance(table, Ticks):
        stamps = pd.DatetimeIndex(table.time.view("datetime64[ns]"), tz="UTC")
        extra = {role: table.extra[role] for role in ROLES if role in table.extra}
        return {"time": stamps, "price": table.price, **extra}
    if isinstance(table, pd.Series):
        table = table.to_frame("price")
    elif not isinstance(table, pd.DataFrame) and hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"update takes a frame of ticks, or times and prices, not one {type(table).__name__}."
        )
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    labels = table.columns.tolist()
    found = {role: table[labels[at]] for role, at in roles_of(tuple(labels)).items()}
    if "time" not in found and isinstance(table.index, pd.DatetimeIndex):
        found["time"] = table.index
    if "time" not in found or not ("price" in found or {"bid", "ask"} <= found.keys()):
        raise DataError(
            f"The ticks need columns named time and price, or bid and ask: not {listing(labels)}."
        )
    return found


@lru_cache(maxsize=64)
def roles_of(labels: tuple[Hashable, ...]) -> dict[str, int]:
    """Return the position of each role's column, by the names that the reader knows."""
    names = list(map(str, labels))
    found = {role: matching(names, role) for role in ("time", "symbol", "bid", "ask", *ROLES)}
    found["time"] = found["time"] or matching(names, "date")
    return {role: positions[0] for role, positions in found.items() if positions}


def symbols_of(columns: Columns, length: int) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct symbols, or -1, and those."""
    given = columns["symbol"]
    if not isinstance(given, pd.Series | pd.Index | np.ndarray | list):
        return np.zeros(length, int), pd.Index([given], tupleize_cols=False)
    if len(given) != length:
        raise DataError(f"Each time needs one symbol, but {length} came with {len(given)}.")
    return pd.factorize(pd.Index(given, tupleize_cols=False))


def values_of(columns: Columns, length: int, *, as_quotes: bool) -> dict[str, np.ndarray]:
    """Return `Rows.columns`, with NaN for whatever is not a number."""
    values = {role: _numbers(columns[role], role, length) for role in ROLES if role in columns}
    if {"bid", "ask"} <= columns.keys() and (as_quotes or "price" not in columns):
        bid, ask = (_numbers(columns[side], side, length) for side in ("bid", "ask"))
        values["price"] = np.where((bid > 0) & (ask >= bid), (bid + ask) / 2, np.nan)
    return values


def _numbers(column: Numbers, role: str, length: int) -> np.ndarray:
    found = np.atleast_1d(column.to_numpy() if isinstance(column, pd.Series) else column)
    if found.shape != (length,):
        raise DataError(f"Each time needs one {role}, but {length} came with {found.size}.")
    if found.dtype.kind in "fiu":
        return found.astype(float)
    return pd.to_numeric(pd.Series(found, dtype=object), errors="coerce").to_numpy(
        float, na_value=np.nan
    )


def nanoseconds(times: Times, tz: str) -> np.ndarray:
    """Return times as instants, or `NAT` if unreadable. Those without a zone are in `tz`."""
    # The usual times are spared the cost of the reader's general way.
    if isinstance(times, pd.Timestamp) and times.tz is not None:
        return since_epoch(np.array([times.asm8]).view(np.int64), times.unit)
    stamps = getattr(times, "array", None)
    if isinstance(stamps, pd.arrays.DatetimeArray) and stamps.tz and len(stamps):
        return since_epoch(stamps.asi8, stamps.unit)
    if not len(column := pd.Series(times if pd.api.types.is_list_like(times) else [times])):
        return np.zeros(0, np.int64)
    try:
        cells = pa.array(column)
    except pa.ArrowException:
        cells = pa.array(column.astype(str))
    findings = Findings("The live ticks")
    time, is_dated, is_utc, _ = to_stamps(pa.chunked_array([cells]), None, findings)
    if not is_dated and (time != NAT).any():
        raise findings.error("the times have no dates. Give both in one column.")
    return time if is_utc else localize(time.copy(), tz, findings)
