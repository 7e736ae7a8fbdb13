"""Warnings of data and sessions that do not cover each other."""

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import DAY_MINUTES, SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.reading.findings import NOTABLE_SHARE, Findings
from jaxvol.reading.hours.activity import activity, circular_runs
from jaxvol.reading.hours.remedies import hours_covering, hours_of
from jaxvol.reading.thinning import thinned
from jaxvol.reading.times.placing import Placement

# An exchange that is open for longer lists many products, each with hours of its own.
_ALL_PRODUCTS = 20 * 3600


def check_outside(
    time: np.ndarray,
    outside: np.ndarray,
    bar: int,
    hours: Sessions,
    placement: Placement,
    wrong_zone: str,
    findings: Findings,
) -> str:
    """Report the rows that lie outside the sessions, and return the advice that goes with them.

    Extended hours around sessions that the data fill are no cause for a warning.
    """
    share = np.count_nonzero(outside) / len(time)
    dropped = f"The rule 'outside_session' dropped {share:.{0 if share > 0.1 else 1}%} of the rows."
    if wrong_zone:
        findings.doubt(f"{dropped} {wrong_zone}")
        return wrong_zone
    if share <= NOTABLE_SHARE:
        return ""
    advice = _describe(time, bar, hours, placement)
    first, stop = np.searchsorted(time, [hours.open, hours.close + 1])
    held = np.flatnonzero(stop > first)
    filled = (time[stop[held] - 1] - time[first[held]] + bar) / SECOND / hours.seconds[held]
    if share > 0.5 or (share > 0.1 and np.median(filled) < 0.9):
        findings.doubt(f"{dropped} {advice}")
    else:
        findings.note(dropped)
    return advice


def _describe(time: np.ndarray, bar: int, hours: Sessions, placement: Placement) -> str:
    local = hours.localize(thinned(time, 5000))
    remedy = f"pass {hours_covering(time, bar, placement.hours_zone)}"
    if not np.isin(local.tz_localize(None).to_numpy("datetime64[D]"), hours.dates).any():
        return f"{hours.name} is closed on {local[0]:%A %Y-%m-%d}. If that is right, {remedy}."
    minutes = np.quantile(local.hour * 60 + local.minute, [0.02, 0.98]).astype(int)
    first, last = (f"{m // 60:02}:{m % 60:02}" for m in minutes)
    day = hours.day == hours.day[len(hours.day) // 2]
    opens, closes = hours.localize(np.array([hours.open[day][0], hours.close[day][-1]]))
    if placement.naive:
        remedy += f". The times were read as {placement.written}: if that is wrong, change tz"
    return (
        f"The data run from {first} to {last} and {hours.name} from {opens:%H:%M} to "
        f"{closes:%H:%M} in {hours.tz}. To keep all rows, {remedy}."
    )


def check_mostly_open(listed: Sessions, found: Sessions, zone: str, findings: Findings) -> None:
    """Warn if most of a session's hours proved to be closed, as they do in an extract."""
    is_shared = calendars.is_exchange(listed.name) and listed.open_seconds > _ALL_PRODUCTS
    if found.open_seconds < listed.open_seconds / 2 and not is_shared:
        findings.doubt(
            f"The data cover less than half of the hours of {listed.name}. The rest count as "
            f"closed, so variances leave them out. To confirm that, pass "
            f"{hours_of(found.usual_day(), zone)}."
        )


def check_filled(ticks: Ticks, step: int, bar: int, zone: str, findings: Findings) -> None:
    """Warn of sessions that are mostly empty."""
    sessions, firsts, lasts = ticks.sessions, ticks.offsets[:-1], ticks.offsets[1:] - 1
    covered = np.bincount(sessions.day, (ticks.time[lasts] - ticks.time[firsts] + step) / SECOND)
    share = covered / np.bincount(sessions.day, sessions.seconds)
    if not len(thin := np.flatnonzero(share < 0.5)):
        return
    worst, remedy = thin[share[thin].argmin()], "drop those days"
    if len(thin) == len(share):
        idle = max(
            (b - a for a, b in circular_runs(activity(ticks.time, bar).on(zone).fold() == 0)),
            default=0,
        )
        remedy = "give whole days"
        if 60 * (DAY_MINUTES - idle) < sessions.length:
            remedy += f", or the hours covered, as in {hours_covering(ticks.time, bar, zone)}"
    findings.doubt(
        f"In {len(thin)} of {len(share)} sessions the data cover less than half of the open "
        f"hours ({share[worst]:.1%} on {sessions.dates[worst]}). Models extrapolate over the "
        f"rest: {remedy}."
    )
