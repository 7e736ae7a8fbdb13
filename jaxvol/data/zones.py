"""Clock readings to instants and back, across changes of daylight saving."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND
from jaxvol.errors import DataError
from jaxvol.reading.columns.cells import BLOCK
from jaxvol.reading.findings import Log
from jaxvol.reading.times.datetimes import NAT

_QUARTER = 900 * SECOND  # clocks change on the quarter hour, so offsets are looked up by it


def zone_name(tz: object) -> str:
    """Return the name of a zone, checking that it exists."""
    name = re.sub(r"^(?=[-+]\d\d:\d\d$)", "UTC", str(getattr(tz, "key", tz)))
    try:
        pd.Timestamp(0, tz="UTC").tz_convert(name or "?")
    except (LookupError, ValueError, TypeError, OSError):
        raise DataError(
            f"{name!r} is not a time zone: use a name such as 'America/New_York' or 'UTC'."
        ) from None
    return name


def _by_quarter(
    time: np.ndarray, shift: Callable[[pd.DatetimeIndex], pd.DatetimeIndex]
) -> np.ndarray:
    """Apply `shift` to the quarter hours that occur, and move each time with its quarter."""
    missing = time == NAT
    if missing.all():
        return time.copy()
    index = time // _QUARTER
    index[missing] = index.max()
    first = index.min()
    index -= first
    present = np.zeros(index.max() + 1, bool)
    present[index] = True
    before = (np.flatnonzero(present) + first) * _QUARTER
    after = shift(pd.DatetimeIndex(before.view("datetime64[ns]"))).as_unit("ns").asi8
    moves = np.zeros(len(present), np.int64)
    moves[present] = np.where(after == NAT, NAT, after - before)
    moved = moves[index]
    missing |= moved == NAT
    moved += time
    moved[missing] = NAT
    return moved


def wall_clock(time: np.ndarray, tz: str) -> np.ndarray:
    """Return what a zone's clocks read at the given instants."""
    name = zone_name(tz)
    return _by_quarter(time, lambda utc: utc.tz_localize("UTC").tz_convert(name).tz_localize(None))


def instants(clock: np.ndarray, tz: str, *, summer: bool = True) -> np.ndarray:
    """Return the instants of opening hours: a skipped time moves on, a repeated one is chosen."""

    def shift(local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        ambiguous = np.full(len(local), summer)
        return local.tz_localize(tz, ambiguous=ambiguous, nonexistent="shift_forward")

    return _by_quarter(clock, shift)


def localize(clock: np.ndarray, tz: str, log: Log) -> np.ndarray:
    """Overwrite clock readings in file order with their instants, or `NAT` if there is none.

    In the hour that autumn repeats, the rows after the clock steps back are the second pass.
    """
    if tz == "UTC":
        return clock
    time, doubtful, written = np.require(clock, requirements="W"), [], []
    for at in range(0, len(time), 2 * BLOCK):
        block = time[at : at + 2 * BLOCK]
        moved = _by_quarter(block, lambda c: c.tz_localize(tz, ambiguous="NaT", nonexistent="NaT"))
        failed = np.flatnonzero((moved == NAT) & (block != NAT))
        doubtful.append(at + failed)
        written.append(block[failed])
        block[:] = moved
    rows, readings = np.concatenate(doubtful), np.concatenate(written)
    if not len(rows):
        return time
    passes = np.sort([instants(readings, tz, summer=summer) for summer in (True, False)], axis=0)
    breaks = np.flatnonzero((np.diff(rows) > 1) | (np.abs(np.diff(readings)) > 8 * _QUARTER)) + 1
    for run in np.split(np.arange(len(rows)), breaks):
        back = np.flatnonzero(np.diff(readings[run]) < -60 * SECOND)
        if not len(back) and len(run) == 2 and readings[run[0]] == readings[run[1]]:
            back = np.array([0])  # hourly bars
        if len(back) == 1 and passes[0, run[0]] != passes[1, run[0]]:
            time[rows[run]] = passes[(run > run[back[0]]).astype(int), run]
    if len(lost := readings[time[rows] == NAT]):
        log.doubt(
            f"{len(lost):,} rows were left out whose times ({pd.Timestamp(lost[0])} is the "
            f"first) do not exist in {tz}, or occur twice there and do not show which is meant. "
            "If the clock is another, pass tz=."
        )
    return time
