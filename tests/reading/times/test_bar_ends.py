"""Which end of a bar is stamped, and prices that are closes."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.sessions import HOUR
from jaxvol.reading.times.bar_ends import bar_length

DAYS = pd.bdate_range("2024-07-08", periods=10)


@pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")
@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize(
    ("hours", "step", "session"),
    [
        ("09:30-16:00", "1min", None),
        ("09:30-16:00", "30min", "XNYS"),
        ("09:15-15:30", "1min", None),
        ("09:15-11:30,13:00-15:15", "5min", None),
        ("09:30-11:30,13:00-15:00", "15min", None),
    ],
)
def test_all_days_decide(make_bars, make_times, hours, step, session, stamp):
    starts = make_times(DAYS, hours, step)
    bars, ends = make_bars(starts), starts + pd.Timedelta(step)
    for kept in (slice(1, -1), np.random.default_rng(0).random(len(bars)) < 0.6):
        given = bars.set_index(starts if stamp == "start" else ends)[kept]
        time = jv.Ticks.from_frame(given, session=session).to_frame().time
        np.testing.assert_array_equal(time.dt.tz_localize(None), ends[kept])


def test_a_bar_for_an_auction_does_not_turn_the_rest(make_bars, make_times):
    opening = make_times(DAYS, "09:30-11:31,13:01-15:01", "1min", "Asia/Shanghai")
    ticks = jv.Ticks.from_frame(make_bars(opening), session="XSHG")
    np.testing.assert_array_equal(ticks.time, opening[opening.strftime("%H%M") != "0930"].asi8)
    closing = make_times(DAYS, "09:30-16:01", "1min", "America/New_York")
    closing = closing[(np.random.default_rng(0).random(len(closing)) < 0.4) | (closing.hour == 16)]
    ticks = jv.Ticks.from_frame(make_bars(closing), session="XNYS")
    np.testing.assert_array_equal(
        ticks.time, (closing[closing.hour < 16] + pd.Timedelta("1min")).asi8
    )


def test_prices_on_a_grid_are_closes_and_stay_where_they_are(make_bars, make_times):
    starts = make_times(DAYS, "09:30-16:00", tz="America/New_York")
    series, ends = make_bars(starts).close.rename("price"), starts + pd.Timedelta("5min")
    for time in (starts, ends):
        ticks = jv.Ticks.from_frame(series.set_axis(time), session="XNYS")
        assert ticks.kind == "bars"
        np.testing.assert_array_equal(ticks.time, time.asi8)
    both = make_bars(make_times(DAYS[:2], "09:30-16:01")).close.rename("price")
    assert jv.Ticks.from_frame(both[1:]).sessions.name == "09:30-16:00 (inferred)"
    moved = jv.Ticks.from_frame(series, session="XNYS", bar_stamp="start")
    np.testing.assert_array_equal(moved.time, ends.asi8)
    assert jv.Ticks.from_frame(series, session="XNYS", source="trades").kind == "trades"
    assert jv.Ticks.from_frame(series.set_axis(ends)).sessions.name == "09:30-16:00 (inferred)"


def test_bars_that_are_missing_by_chance_are_no_evidence(make_bars):
    starts = pd.date_range("2024-07-08", periods=20 * 288, freq="5min", tz="UTC", unit="ns")
    for seed in range(20):
        rng = np.random.default_rng(seed)
        outage = np.convolve(rng.random(len(starts)) < 0.003, np.ones(7 + seed), "same") > 0
        kept = starts[~outage & (rng.random(len(starts)) < 0.95)]
        ticks = jv.Ticks.from_frame(make_bars(kept), session="24/7")
        np.testing.assert_array_equal(ticks.time, (kept + pd.Timedelta("5min")).asi8, str(seed))


@pytest.mark.parametrize("session", [None, "XNYS"])
def test_hourly_bars_after_a_short_first_one(make_bars, make_times, session):
    starts = make_times(DAYS, "09:30-09:31,10:00-16:00", "1h", "America/New_York")
    ticks = jv.Ticks.from_frame(make_bars(starts), session=session)
    np.testing.assert_array_equal(ticks.time, make_times(DAYS, "10:00-16:01", "1h", starts.tz).asi8)
    assert ticks.sessions.open_seconds == 6.5 * 3600


@pytest.mark.parametrize(
    ("ends", "session"), [("10:30-15:31,16:00-16:01", None), ("10:30-11:31,14:00-15:01", "XSHG")]
)
def test_hourly_bars_before_a_short_last_one_or_a_lunch(make_bars, make_times, ends, session):
    ends = make_times(DAYS, ends, "1h", "Asia/Shanghai")
    ticks = jv.Ticks.from_frame(make_bars(ends), session=session)
    np.testing.assert_array_equal(ticks.time, ends.asi8)
    assert bar_length(ticks.time) <= HOUR


def test_nautilus_bars_are_stamped_at_their_close_unless_they_were_made_a_bar_later(make_bars):
    ends = pd.date_range("2024-07-08", periods=1440, freq="1min", tz="UTC", unit="ns")
    for event in (ends, ends - pd.Timedelta("1min")):
        rows = make_bars(ends).assign(ts_event=event.asi8, ts_init=ends.asi8)
        ticks = jv.Ticks.from_frame(rows.reset_index(drop=True))
        np.testing.assert_array_equal(ticks.time, ends.asi8)
