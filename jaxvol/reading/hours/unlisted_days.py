"""Days of trading that a calendar calls closed, and weekend days that are no sessions."""

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import HOUR, SATURDAY, SECOND, SUNDAY, Sessions
from jaxvol.reading.findings import NOTABLE_SHARE, Findings, listing
from jaxvol.reading.hours.activity import moves
from jaxvol.reading.hours.remedies import hours_covering

_FULL = 0.75  # of the time from first to last trade on a usual day
_BUSY = 0.2  # of the price changes of a usual day
# Shares of a weekday's trading. A market that opens on weekends does more than the first, and a
# weekend day that comes seldom must do the second to be a real session.
_HABIT, _SPECIAL = 0.1, 0.5
_APART = 4 * HOUR  # a shorter pause joins a weekend's hours to the session beside them


def stray_weekends(
    time: np.ndarray, size: np.ndarray | None, offsets: np.ndarray, hours: Sessions
) -> np.ndarray:
    """Flag the rows of weekend days that hold only late reports or an exchange's tests.

    `offsets` says where the rows of each span of `hours` begin.
    """
    weekday = hours.dates.astype(np.int64) % 7
    rows = np.bincount(hours.day, np.diff(offsets), len(weekday)).astype(int)
    weekend = np.isin(weekday, (SATURDAY, SUNDAY))
    usual, stray = ~weekend & (rows > 0), np.zeros(len(rows), bool)
    if not usual.any() or not rows[weekend].any():
        return np.zeros(len(time), bool)
    day = np.repeat(np.arange(len(rows)), rows)
    share = rows / np.median(rows[usual])
    if size is not None and np.median((volume := np.bincount(day, size, len(rows)))[usual]) > 0:
        share = np.minimum(share, volume / np.median(volume[usual]))
    first, last = hours.dates[day[[0, -1]]].astype(np.int64)
    passed = np.arange(first, last + 1) % 7
    for name in (SATURDAY, SUNDAY):
        held = np.sum((weekday == name) & (share >= _HABIT))
        is_habit = held > max(np.sum(passed == name) / 2, 1)
        stray |= (weekday == name) & (share < _SPECIAL) & (not is_habit)
    pauses, ends = np.diff(time, prepend=time[0] - _APART, append=time[-1] + _APART), rows.cumsum()
    return (stray & (pauses[ends - rows] >= _APART) & (pauses[ends] >= _APART))[day]


def add_unlisted_days(
    time: np.ndarray, price: np.ndarray, bar: int, listed: Sessions, zone: str, findings: Findings
) -> Sessions:
    """Give the usual hours to closed days that were traded in full, and warn of other such days.

    A calendar that the asset does not follow on other days is there to select hours, and stays
    as it is. `zone` is the one in which to suggest hours.
    """
    name, first, last = listed.name, int(time[0]), int(time[-1])
    if not calendars.is_exchange(name) and name != "fx":
        return listed
    if doubt := calendars.holiday_doubt(name, listed.dates[_trading(time, listed)[0] > 0]):
        findings.doubt(doubt)
    every_day = calendars.schedule(
        name, listed.tz, first, last, calendars.dates_around(first, last)
    )
    is_listed = np.isin(every_day.dates, listed.dates)
    if not _trading(time, every_day)[0][~is_listed].any():
        return listed
    traded = time[moves(price)]
    counts, extents = _trading(traded, every_day)
    usual = is_listed & (counts > 1)
    extent = np.median(extents[usual]) if usual.any() else every_day.open_seconds * SECOND
    count = np.median(counts[usual]) if usual.any() else 0
    full = ~is_listed & (extents >= _FULL * extent) & (counts >= _BUSY * count)
    all_week = {5, 6} <= set(
        every_day.index.day_of_week[~is_listed & (counts >= max(_BUSY * count, 1))]
    )
    if all_week or name == "fx" or 2 * counts.sum() < len(traded):
        full[:] = False
    lost = ~is_listed & ~full & (counts > 0)
    if counts[lost].sum() > NOTABLE_SHARE * counts.sum() and counts[~lost].any():
        remedy = "session='24/7'" if all_week else hours_covering(time, bar, zone)
        findings.doubt(
            f"The rule 'outside_session' dropped days on which the price moves but {name} is "
            f"closed: {listing(every_day.dates[lost], 4)}. To keep them, pass {remedy}."
        )
    if not full.any():
        return listed
    findings.note(
        f"{name} is listed as closed on {listing(every_day.dates[full], 4)}, but the data hold a "
        "full day of trading, which was kept."
    )
    return calendars.schedule(name, listed.tz, first, last, every_day.dates[full])


def _trading(traded: np.ndarray, sessions: Sessions) -> tuple[np.ndarray, np.ndarray]:
    """Return for each day the number of times in its hours, and how far they stretch."""
    first, stop = np.searchsorted(traded, [sessions.open + 1, sessions.close])
    extent = traded[np.maximum(stop - 1, 0)] - traded[np.minimum(first, len(traded) - 1)]
    return np.bincount(sessions.day, stop - first), np.bincount(sessions.day, extent.clip(0))
