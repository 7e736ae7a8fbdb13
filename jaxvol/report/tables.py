"""CSV that a spreadsheet opens without running any of it."""

from collections.abc import Hashable

import pandas as pd


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Return a frame as CSV. Text that could pass for a formula gets a leading apostrophe."""
    safe = frame.rename(columns=_inert)
    safe.index = safe.index.set_names([_inert(name) for name in safe.index.names])
    if not isinstance(safe.index, pd.DatetimeIndex):
        safe = safe.rename(index=_inert)
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = safe[name].map(_inert)
    return safe.to_csv(lineterminator="\r\n").encode(errors="replace")


def _inert(cell: Hashable) -> Hashable:
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")):
        return f"'{cell}"
    return cell
