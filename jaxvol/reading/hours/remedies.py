"""Sessions to suggest, spelled so that they can be pasted."""

import numpy as np

from jaxvol.data.calendars import spell_hours
from jaxvol.data.sessions import DAY_MINUTES, Sessions
from jaxvol.reading.hours.activity import Stretches, activity, circular_runs
from jaxvol.reading.hours.inferred import runs_all_week


def hours_of(day: Sessions, zone: str) -> str:
    """Spell the options that give every day the spans of this one."""
    spans = Stretches.between(day.open, day.close).on(zone)
    return f"session={spell_hours(np.stack(spans, axis=1))!r}, tz={zone!r}"


def hours_covering(time: np.ndarray, bar: int, zone: str) -> str:
    """Spell the options of the shortest session that holds all of these sorted times."""
    active = activity(time, bar)
    if runs_all_week(active, zone):
        return "session='24/7'"
    closes, opens = [*circular_runs(active.on(zone).fold() == 0), (DAY_MINUTES, 0)][0]
    return f"session={spell_hours([opens, closes])!r}, tz={zone!r}"
