"""Choosing the zone of each part's times, and turning them into instants."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data import calendars, zones
from jaxvol.data.sessions import DAY, NAT
from jaxvol.reading.cleaning.ordering import take
from jaxvol.reading.columns.raw_rows import RawRows
from jaxvol.reading.findings import Findings
from jaxvol.reading.options import Options
from jaxvol.reading.times.local_times import doubt_summer_time, localize


class Placement(NamedTuple):
    """The zones in play for one asset.

    Attributes:
        tz: The zone to report in, which is also that of a session without a zone of its own.
        own: The session's own zone, if it has one.
        written: The zone in which the times were read, or with which they are labelled.
        naive: Whether `tz=` would change the zone in which they are read.
    """

    tz: str
    own: str | None
    written: str
    naive: bool

    @property
    def hours_zone(self) -> str:
        """The `tz` that goes with a session given as hours, if the times are to stay as read."""
        return self.written if self.naive else self.tz


def place_in_time(
    parts: list[RawRows], session: str | None, options: Options, findings: Findings
) -> Placement:
    """Overwrite every part's times with instants."""
    some_time = max(int(part.rows["time"].max()) for part in parts)
    if some_time == NAT:
        raise findings.error("the time column is empty. Name another with columns={'time': NAME}.")
    own = None if session is None else calendars.session_zone(session, some_time)
    # If the session has its own zone, `tz` can only be meant for the times, so it beats a header.
    carried = [part.zone or (None if own and options.tz else part.header_zone) for part in parts]
    aware = [part.utc or zone is not None for part, zone in zip(parts, carried, strict=True)]
    named = next(filter(None, (*carried, *(part.format.tz for part in parts))), None)
    tz = own or options.tz or (zones.zone_name(named) if named and session != "24/7" else "UTC")
    if all(aware) and options.tz:
        tz = options.tz
        findings.note(f"The times carry their own zone; they are reported in {tz}.")
    if any(aware) and not (own or options.tz):
        vague = (named or "UTC").startswith(("UTC", "+", "-"))
        stated = parts[0].format.tz or parts[0].header_zone
        if session and calendars.is_hours(session) and vague and not stated:
            raise findings.error(f"the hours {session!r} need a zone, such as tz='UTC'.")
        if not all(aware):
            raise findings.error("some files' times have a zone and others' have none: pass tz=.")
    placement = Placement(tz, own, zones.zone_name(named or "UTC"), False)
    for part, zone in zip(parts, carried, strict=True):
        rows, time = part.rows, part.rows["time"]
        if is_newest_first(time):
            take(rows, slice(None, None, -1))
            findings.note("The rows ran from newest to oldest, and were reversed.")
        if part.from_open:
            rows["time"] = _count_from_open(rows["time"], session, tz, findings)
        elif not part.utc:
            stated = zone or options.tz or part.format.tz
            written = zones.zone_name(stated or tz)
            if zone and not part.zone:
                findings.note(f"The times were read as {written}, as their header says.")
            elif stated or own or session == "24/7":
                findings.note(f"Times without a zone were read as {written}.")
            else:
                findings.note("The times have no zone. They are kept as written, and labelled UTC.")
            if session == "24/7":
                doubt_summer_time(rows["time"], written, findings)
            rows["time"] = localize(rows["time"], written, findings)
            placement = Placement(tz, own, written, not part.zone and bool(own or not zone))
    return placement


def is_newest_first(time: np.ndarray) -> bool:
    """Whether times mostly fall from row to row."""
    back, forth = np.count_nonzero(time[1:] < time[:-1]), np.count_nonzero(time[1:] > time[:-1])
    return bool(back > 9 * forth)


def _count_from_open(
    time: np.ndarray, session: str | None, tz: str, findings: Findings
) -> np.ndarray:
    known = time != NAT
    if session is None or not known.any():
        raise findings.error(
            "its minutes count from the open, so name the market or its hours, as in "
            "session='XNYS'."
        )
    findings.note("Minutes were counted from each session's open.")
    hours = calendars.schedule(session, tz, int(time[known].min()), int(time.max()))
    opens = hours.open[np.searchsorted(hours.day, np.arange(len(hours.dates)))]
    day = pd.Index(hours.dates.astype(np.int64)).get_indexer(time // DAY)
    return np.where(known & (day >= 0), opens[day] + time % DAY, NAT)
