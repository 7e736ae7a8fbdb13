import numpy as np
import pandas as pd
import pytest

from jaxvol.data.calendars import schedule
from jaxvol.data.event_times import Placed, as_text

NEW_YORK = "America/New_York"


def sessions_on(name, zone, *dates):
    listed = schedule(
        name, zone, *pd.to_datetime([dates[0], dates[-1]]).as_unit("ns").asi8.tolist()
    )
    return listed.take(np.flatnonzero(np.isin(listed.dates, np.array(dates, "M8[D]"))[listed.day]))


@pytest.mark.parametrize(
    ("time", "before", "after", "night"),
    [
        ("07-03 10:00", "07-03 10:00", "07-03 10:00", None),
        ("07-02 08:30", "07-01 16:00", "07-02 09:30", "07-02"),
        ("07-02 16:00", "07-02 16:00", "07-03 09:30", "07-03"),
        # An early close and a holiday lie between.
        ("07-03 14:00", "07-03 13:00", "07-05 09:30", "07-05"),
        # The data lack this day, but the market was open.
        ("07-08 14:00", "07-08 14:00", "07-08 14:00", None),
        ("07-01 14:00", "07-01 14:00", "07-01 14:00", None),
    ],
)
def test_an_event_is_placed_by_the_calendar(time, before, after, night):
    sessions = sessions_on("XNYS", NEW_YORK, "2024-07-02", "2024-07-03", "2024-07-09")
    placed = Placed.of(as_text("events", f"2024-{time}"), sessions)
    found = [sessions.localize(x)[0].strftime("%m-%d %H:%M") for x in placed[:2]]
    assert found == [before, after]
    assert str(placed.night[0]) == (f"2024-{night}" if night else "NaT")


def test_a_lunch_break_is_no_night_and_zones_count():
    sessions = sessions_on("XTKS", "Asia/Tokyo", "2024-07-30", "2024-07-31")
    times = ["2024-07-31 11:45", "2024-07-31 03:00Z", "2019-01-01 10:00"]
    placed = Placed.of(as_text("events", times), sessions)
    assert list(sessions.localize(placed.after).strftime("%d %H:%M")) == ["31 12:30"]
    assert np.isnat(placed.night).all()
