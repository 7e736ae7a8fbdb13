"""Putting rows in time order: repeated blocks, disorder and tied stamps."""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import DAY
from jaxvol.reading.columns.cells import BLOCK
from jaxvol.reading.columns.raw_rows import Rows

_FEWEST_RISES = 20  # in a row, that chance does not give


def take(rows: Rows, index: np.ndarray | slice) -> None:
    """Select rows, a column at a time so that memory holds one spare column only."""
    for name in rows:
        rows[name] = rows[name][index]


def keep(rows: Rows, mask: np.ndarray) -> None:
    """Keep the flagged rows, moving them up within their arrays if they are the most."""
    count = int(np.count_nonzero(mask))
    for name, column in rows.items():
        if 2 * count < len(mask) or not isinstance(column, np.ndarray):
            rows[name] = column[mask]
            continue
        column, done = np.require(column, requirements="W"), 0
        for start in range(0, len(mask), BLOCK):
            values = column[start : start + BLOCK][mask[start : start + BLOCK]]
            column[done : done + len(values)] = values
            done += len(values)
        rows[name] = column[:count]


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
    suspects, passes = _passes(rows["time"], order, back)
    del order
    values = pd.DataFrame({name: column[suspects] for name, column in rows.items()})
    keys = pd.DataFrame({"row": pd.util.hash_pandas_object(values, index=False)})
    keys["copy"] = keys.groupby([keys["row"], passes], sort=False).cumcount()
    repeated = np.zeros(len(back) + 1, dtype=bool)
    repeated[suspects] = keys.duplicated().to_numpy()
    return steps, repeated


def _passes(time: np.ndarray, order: np.ndarray, back: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted rows whose stamp the file passes more than once, and number the passes."""
    tied = time[1:] == time[:-1]
    stamp = np.concatenate([[0], np.cumsum(~tied, dtype=np.int32)], dtype=np.int32)
    joints = np.flatnonzero(tied & (np.diff(order) != 1))
    # A block that is pasted amid the rows of one stamp interrupts a pass, and starts no new one.
    in_file = np.empty_like(stamp)
    in_file[order] = stamp
    skips = np.diff(in_file) > 1
    leaving, arriving = order[joints], order[joints + 1] - 1
    interrupted = (back[leaving] & skips[arriving]) | (skips[leaving] & back[arriving])
    starts = joints[~interrupted] + 1
    mixed = np.zeros(stamp[-1] + 1, dtype=bool)
    mixed[stamp[starts]] = True
    suspects = np.flatnonzero(mixed[stamp])
    return suspects, np.searchsorted(starts, suspects, side="right")


def undo_running_total(rows: Rows) -> bool:
    """If sorted sizes rise through each day, replace them by their increases, and say so."""
    if "size" not in rows:
        return False
    change = np.diff(rows["size"], prepend=0.0)
    rises, falls = int(np.sum(change > 0)), int(np.sum(change < 0))
    if (
        rises < max(_FEWEST_RISES, 5 * falls)
        or falls > len(run_starts(rows["time"] // DAY)) + rises // 100
    ):
        return False
    # A total starts anew far below the last; a small fall is a row out of order.
    is_reset = change < -rows["size"]
    rows["size"] = np.where(is_reset, rows["size"], change.clip(0))
    return True


def merge_ties(rows: Rows, median: bool) -> int:
    """Leave one row a stamp: the last, with the summed size and perhaps the median price."""
    time = rows["time"]
    merged = int(np.count_nonzero(time[1:] == time[:-1]))
    if not merged:
        return 0
    # Work in place, on blocks that fit the processor's cache and split no stamp.
    rows |= {name: np.require(column, requirements="W") for name, column in rows.items()}
    edges = np.unique(np.append(np.searchsorted(time, time[::BLOCK]), len(time)))
    done = 0
    for start, stop in pairwise(edges):
        ends = np.flatnonzero(np.append(np.diff(time[start:stop]) != 0, True))
        starts = np.append(0, ends[:-1] + 1)
        for name, column in rows.items():
            values = column[start:stop]
            if name == "size":
                values = np.add.reduceat(values, starts)
            elif median and name in ("price", "bid", "ask"):
                values = _medians(values, starts, ends)
            else:
                values = values[ends]
            column[done : done + len(ends)] = values
        done += len(ends)
    rows |= {name: c[:done] if done > merged else c[:done].copy() for name, c in rows.items()}
    return merged


def _medians(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    result = values[ends]
    groups = np.flatnonzero(ends > starts)
    if not len(groups):
        return result
    sizes = ends[groups] - starts[groups] + 1
    order = np.argsort(sizes.astype(np.min_scalar_type(sizes.max())), kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        size, which = sizes[alike[0]], groups[alike]
        table = values[starts[which, None] + np.arange(size)]
        if size > 2:
            table.sort(axis=1)
        result[which] = (table[:, (size - 1) // 2] + table[:, size // 2]) / 2
    return result
