"""A file's clock readings to instants, through the hours that summer time skips or repeats."""

import numpy as np
import pandas as pd

from jaxvol.data.sessions import NAT, SECOND
from jaxvol.data.zones import QUARTER, by_quarter, instants
from jaxvol.reading.columns.cells import BLOCK
from jaxvol.reading.findings import Findings


def localize(clock: np.ndarray, tz: str, findings: Findings) -> np.ndarray:
    """Overwrite clock readings in file order with their instants, or `NAT` if there is none.

    In the hour that autumn repeats, the rows after the clock steps back are the second pass.
    """
    if tz == "UTC":
        return clock
    time, doubtful, written = np.require(clock, requirements="W"), [], []
    for at in range(0, len(time), 2 * BLOCK):
        block = time[at : at + 2 * BLOCK]
        moved = by_quarter(block, lambda c: c.tz_localize(tz, ambiguous="NaT", nonexistent="NaT"))
        failed = np.flatnonzero((moved == NAT) & (block != NAT))
        doubtful.append(at + failed)
        written.append(block[failed])
        block[:] = moved
    rows, readings = np.concatenate(doubtful), np.concatenate(written)
    if not len(rows):
        return time
    passes = np.sort([instants(readings, tz, summer=summer) for summer in (True, False)], axis=0)
    breaks = np.flatnonzero((np.diff(rows) > 1) | (np.abs(np.diff(readings)) > 8 * QUARTER)) + 1
    for run in np.split(np.arange(len(rows)), breaks):
        back = np.flatnonzero(np.diff(readings[run]) < -60 * SECOND)
        if not len(back) and len(run) == 2 and readings[run[0]] == readings[run[1]]:
            back = np.array([0])  # hourly bars
        if len(back) == 1 and passes[0, run[0]] != passes[1, run[0]]:
            time[rows[run]] = passes[(run > run[back[0]]).astype(int), run]
    if len(lost := readings[time[rows] == NAT]):
        findings.doubt(
            f"{len(lost):,} rows were left out whose times ({pd.Timestamp(lost[0])} is the "
            f"first) do not exist in {tz}, or occur twice there and do not show which is meant. "
            "If the clock is another, pass tz=."
        )
    return time
