"""Putting rows in time order: repeated blocks, disorder and tied stamps."""

import numpy as np
import pandas as pd

from jaxvol.data.records import Rows


def take(rows: Rows, index: np.ndarray | slice) -> None:
    """Select rows in place, a column at a time so that memory holds one spare column only."""
    for name in rows:
        rows[name] = rows[name][index]


def sort_rows(rows: Rows) -> tuple[int, np.ndarray | None]:
    """Sort stably by time. Return the number of steps back, and a flag for each repeated row.

    Equal rows that follow one another are separate trades. A row is a repeat if the file has
    stepped back in time since its equal, as it does where downloads overlap.
    """
    back = rows["time"][1:] < rows["time"][:-1]
    steps = int(np.count_nonzero(back))
    if not steps:
        return 0, None
    order = np.argsort(rows["time"], kind="stable")
    take(rows, order)
    if steps > max(len(order) // 10, 3):  # shuffled: there are no blocks to tell repeats by
        return steps, None
    run = np.concatenate([[0], np.cumsum(back, dtype=np.int32)], dtype=np.int32)[order]
    del order
    time = rows["time"]
    tied = time[1:] == time[:-1]
    group = np.concatenate([[0], np.cumsum(~tied, dtype=np.int32)], dtype=np.int32)
    mixed = np.zeros(group[-1] + 1, dtype=bool)
    mixed[group[1:][tied & (run[1:] != run[:-1])]] = True
    suspects = np.flatnonzero(mixed[group])
    values = pd.DataFrame({name: column[suspects] for name, column in rows.items()})
    keys = pd.DataFrame({"row": pd.util.hash_pandas_object(values, index=False)})
    keys["copy"] = keys.groupby([keys["row"], run[suspects]], sort=False).cumcount()
    repeated = np.zeros(len(time), dtype=bool)
    repeated[suspects] = keys.duplicated().to_numpy()
    return steps, repeated


def merge_ties(rows: Rows, median: bool) -> int:
    """Leave one row a stamp: the last, with the summed size and perhaps the median price."""
    time = rows["time"]
    ends = np.flatnonzero(np.append(time[1:] != time[:-1], True))
    merged = len(time) - len(ends)
    del time
    if not merged:
        return 0
    starts = np.append(0, ends[:-1] + 1)
    for name, column in rows.items():
        if name == "size":
            rows[name] = np.add.reduceat(np.where(np.isnan(column), 0.0, column), starts)
        elif median and name in ("price", "bid", "ask"):
            rows[name] = _medians(column, starts, ends)
        else:
            rows[name] = column[ends]
    return merged


def _medians(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    result = values[ends]
    groups = np.flatnonzero(ends > starts)
    sizes = ends[groups] - starts[groups] + 1
    order = np.argsort(sizes.astype(np.min_scalar_type(sizes.max())), kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        size, which = sizes[alike[0]], groups[alike]
        table = values[starts[which, None] + np.arange(size)]
        if size > 2:
            table.sort(axis=1)
        result[which] = (table[:, (size - 1) // 2] + table[:, size // 2]) / 2
    return result
