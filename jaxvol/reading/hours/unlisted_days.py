"""Days of trading that a calendar calls closed, or knows nothing of."""

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.reading.findings import NOTABLE_SHARE, Findings, listing
from jaxvol.reading.hours.activity import moves
from jaxvol.reading.hours.remedies import hours_covering

_FULL = 0.75  # of the time from first to last trade on a usual day
_BUSY = 0.2  # of the price changes of a usual day


def add_unlisted_days(
    time: np.ndarray, price: np.ndarray, bar: int, listed: Sessions, zone: str, findings: Findings
) -> Sessions:
    """Give the usual hours to closed days that were traded in full, and warn of other such days.

    A calendar that the asset does not follow on other days is there to select hours, and stays
    as it is. `zone` is the one in which to suggest hours.
    """
    name, first, last = listed.name, int(time[0]), int(time[-1])
    if calendars.is_exchange(name):
        least, most = calendars.holidays_known(name, first, last)
        counts, _ = _trading(time, listed)
        if np.any(counts[(listed.dates < least) | (listed.dates > most)]):
            findings.note(
                f"The holidays of {name} are not known for some of these dates, so every weekday "
                "with data has its usual hours."
            )
    elif name != "fx":
        return listed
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
