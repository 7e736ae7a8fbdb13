"""A file's clock readings to instants, through the hours that summer time skips or repeats."""

import numpy as np
import pandas as pd

from jaxvol.data.sessions import DAY, HOUR, MINUTE, NAT, SUNDAY
from jaxvol.data.zones import by_quarter, instants, split_clock
from jaxvol.reading.columns.cells import BLOCK
from jaxvol.reading.findings import Findings
from jaxvol.reading.times.zone_names import COMMON_CLOCKS


def _unique_instants(clock: np.ndarray, tz: str) -> np.ndarray:
    """Return the instants of clock readings, with `NAT` for those that have none or two."""
    zone, ahead = split_clock(tz)
    return by_quarter(
        clock, lambda read: (read - ahead).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    )


def doubt_summer_time(clock: np.ndarray, tz: str, findings: Findings) -> None:
    """Warn if readings in file order skip or repeat an hour just as another zone's clocks did.

    For a market that never closes, this is the only sign of the zone.
    """
    sundays = np.flatnonzero((clock[:-1] // DAY % 7 == SUNDAY) & (clock[1:] != NAT))
    sundays = sundays[clock[sundays] != NAT]
    gaps = clock[sundays + 1] - clock[sundays]
    if not np.any(gaps > 0):
        return
    usual = np.median(gaps[gaps > 0])
    slack = min(10 * usual, max(usual, HOUR // 4))
    skips = (gaps > HOUR + usual // 2) & (gaps <= HOUR + 2 * slack)
    is_steady = usual <= HOUR // 30 or np.mean(gaps == usual) > 0.9
    years = (clock.max() - clock[sundays].min()) // (365 * DAY)
    if not is_steady or np.count_nonzero(skips) > 2 + years:
        skips[:] = False  # trading is thin enough to skip an hour by chance
    repeats = (gaps >= -HOUR) & (gaps <= slack - HOUR)
    leaps = sundays[skips | repeats]
    middles = clock[leaps] + (clock[leaps + 1] - clock[leaps]) // 2
    middles = middles[_unique_instants(middles, tz) != NAT]
    for zone in COMMON_CLOCKS if len(middles) else ():
        if len(changes := middles[_unique_instants(middles, zone) == NAT]):
            findings.doubt(
                f"The times were read as {tz}, but on {pd.Timestamp(changes[0]):%Y-%m-%d} they "
                f"skip or repeat the hour that summer time does in {zone}. If that is their zone, "
                f"pass tz={zone!r}."
            )
            return


def localize(clock: np.ndarray, tz: str, findings: Findings) -> np.ndarray:
    """Overwrite clock readings in file order with their instants, or `NAT` if there is none.

    In the hour that autumn repeats, the rows after the clock steps back are the second pass.
    """
    if tz == "UTC":
        return clock
    time, doubtful, written = np.require(clock, requirements="W"), [], []
    for at in range(0, len(time), 2 * BLOCK):
        block = time[at : at + 2 * BLOCK]
        moved = _unique_instants(block, tz)
        failed = np.flatnonzero((moved == NAT) & (block != NAT))
        doubtful.append(at + failed)
        written.append(block[failed])
        block[:] = moved
    rows, readings = np.concatenate(doubtful), np.concatenate(written)
    if not len(rows):
        return time
    passes = np.sort([instants(readings, tz, summer=summer) for summer in (True, False)], axis=0)
    breaks = np.flatnonzero((np.diff(rows) > 1) | (np.abs(np.diff(readings)) > 2 * HOUR)) + 1
    for run in np.split(np.arange(len(rows)), breaks):
        back = np.flatnonzero(np.diff(readings[run]) < -MINUTE)
        if not len(back) and len(run) == 2 and readings[run[0]] == readings[run[1]]:
            back = np.array([0])  # hourly bars
        if len(back) == 1 and passes[0, run[0]] != passes[1, run[0]]:
            time[rows[run]] = passes[(run > run[back[0]]).astype(int), run]
    if len(lost := readings[time[rows] == NAT]):
        findings.doubt(
            f"{len(lost):,} rows were left out whose times ({pd.Timestamp(lost[0])} is the "
            f"first) do not exist in {tz}, or occur twice there and do not show which is meant. "
            "If the clock is another, give its zone, such as tz='UTC'."
        )
    return time
