"""Sessions: daylight saving, half days, breaks, and what follows them."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import next_sessions

# Prices round the clock are cut down to each session here.
CUT_DOWN = pytest.mark.filterwarnings("ignore:.*('outside_session' dropped|cover less than half)")


def around_the_clock(first, last, **options):
    time = pd.date_range(first, last, freq="10min", tz="UTC", inclusive="left")
    return jv.Ticks.from_frame(pd.Series(100.0, time), **options)


def hours(sessions):
    opens, closes = (
        sessions.localize(x).tz_convert("UTC") for x in (sessions.open, sessions.close)
    )
    return [f"{a:%d %H:%M}-{b:%H:%M}" for a, b in zip(opens, closes, strict=True)]


@CUT_DOWN
@pytest.mark.parametrize(
    ("session", "tz", "first", "last", "spans", "following"),
    [
        ("XNYS", None, "03-08", "03-12", ["08 14:30-21:00", "11 13:30-20:00"], ["12 13:30-20:00"]),
        ("nyse", None, "07-03", "07-05", ["03 13:30-17:00"], ["05 13:30-20:00"]),
        (
            "XHKG",
            None,
            "03-08",
            "03-09",
            ["08 01:30-04:00", "08 05:00-08:00"],
            ["11 01:30-04:00", "11 05:00-08:00"],
        ),
        ("24/7", None, "03-08", "03-09", ["08 00:00-00:00"], ["09 00:00-00:00"]),
        ("fx", None, "03-08", "03-10", ["07 22:00-22:00"], ["10 21:00-21:00"]),
        ("9:00-17:30", "Europe/Paris", "03-29", "03-30", ["29 08:00-16:30"], ["01 07:00-15:30"]),
        (
            "22:00-02:00,03:00-05:00",
            "UTC",
            "03-07",
            "03-07 12:00",
            ["06 22:00-02:00", "07 03:00-05:00"],
            ["07 22:00-02:00", "08 03:00-05:00"],
        ),
    ],
)
def test_spans_and_the_next_session(session, tz, first, last, spans, following):
    ticks = around_the_clock(f"2024-{first}", f"2024-{last}", session=session, tz=tz)
    assert hours(ticks.sessions) == spans
    assert np.all((ticks.seconds >= 0) & (ticks.seconds <= ticks.sessions.seconds[ticks.span]))
    ahead = next_sessions(ticks.sessions)
    assert hours(ahead) == following and len(ahead.dates) == 1
    assert len(next_sessions(ticks.sessions, 30).dates) == 30


@CUT_DOWN
def test_regular_lengths_ignore_half_days_and_breaks():
    half = around_the_clock("2024-07-03", "2024-07-04", session="XNYS").sessions
    lunch = around_the_clock("2024-03-08", "2024-03-09", session="XHKG").sessions
    assert (half.length, half.open_seconds) == (23_400, 23_400)
    assert (lunch.length, lunch.open_seconds, list(lunch.day)) == (23_400, 19_800, [0, 0])


def test_inferred_sessions_follow_the_data():
    days = [("06", "09:30:20", "15:59:30"), ("07", "09:36", "15:52"), ("08", "09:30", "13:00")]
    days += [("05", "09:30", "16:00")]
    time = np.concatenate(
        [pd.date_range(f"2024-03-{d} {a}", f"2024-03-{d} {b}", 300) for d, a, b in days]
    )
    ticks = jv.Ticks.from_frame(pd.DataFrame({"time": time, "price": 1.0}))
    assert hours(ticks.sessions) == [f"0{d} 09:30-16:00" for d in (5, 6, 7)] + ["08 09:30-13:00"]
    assert any("No session was given" in note for note in ticks.notes)
    assert hours(next_sessions(ticks.sessions)) == ["11 09:30-16:00"]


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Dublin", "Australia/Lord_Howe"])
def test_naive_stamps_through_a_year_of_clock_changes(zone):
    time = pd.date_range("2024-01-01", "2025-01-01", freq="7min", tz=zone).as_unit("ns")
    frame = pd.DataFrame({"time": time.tz_localize(None), "price": 1.0})
    np.testing.assert_array_equal(
        jv.Ticks.from_frame(frame, session="24/7", tz=zone).time, time.asi8
    )


def test_a_repeated_hour_that_was_sorted_is_dropped_aloud():
    time = pd.date_range("2024-11-03", periods=300, freq="min", tz="America/New_York")
    frame = pd.DataFrame({"time": time.tz_localize(None).sort_values(), "price": 1.0})
    with pytest.warns(jv.DataWarning, match="occur twice|'missing' dropped 120"):
        assert len(jv.Ticks.from_frame(frame, tz="America/New_York")) == 180


def test_hours_need_a_zone_if_the_stamps_are_instants():
    frame = pd.DataFrame({"time": 1_710_340_200 + np.arange(100), "price": 1.0})
    with pytest.raises(jv.DataError, match="tz="):
        jv.Ticks.from_frame(frame, session="09:30-16:00")
