"""Zones, closed hours and trading days, case by case."""

import exchange_calendars
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol._util import saving
from jaxvol.data.calendars import next_sessions
from jaxvol.data.zones import wall_clock

NEW_YORK = "America/New_York"
WEEK = pd.bdate_range("2024-07-15", periods=5)
SPRING = pd.bdate_range("2024-03-04", "2024-04-05")  # over both America's change and Europe's


def prices(time):
    walk = np.random.default_rng(0).normal(0, 1e-4, len(time)).cumsum()
    return pd.Series(100 * np.exp(walk), time)


def trades(minutes):
    """One trade somewhere in each of the minutes."""
    return prices(minutes + pd.to_timedelta(np.arange(len(minutes)) ** 2 % 59 + 0.5, unit="s"))


def on(clock, time):
    return pd.DatetimeIndex(wall_clock(time.asi8, clock).view("M8[ns]"))


def spans(sessions):
    limits = zip(*map(sessions.localize, (sessions.open, sessions.close)), strict=True)
    return [f"{opens:%a %H:%M}-{closes:%H:%M}" for opens, closes in limits]


@pytest.fixture
def currency(make_bars, make_times):
    """Return a maker of bars that run from Sunday 17:00 to Friday 17:00 in New York."""
    return lambda days, hours="17:00-41:00": make_bars(
        make_times(days - pd.Timedelta("1D"), hours, "15min", NEW_YORK)
    )


@pytest.mark.parametrize(
    ("header", "clock"),
    [
        ("Gmt time", "UTC"),
        ("timestamp_utc", "UTC"),
        ("Time (EET)", "Europe/Athens"),
        ("DateTimeET", NEW_YORK),
        ("Date (GMT+2)", "Etc/GMT-2"),
        ("time [Asia/Tokyo]", "Asia/Tokyo"),
        ("Date/Time", NEW_YORK),
    ],
)
def test_a_header_names_the_zone(make_times, header, clock):
    series = trades(make_times(WEEK[:1], "09:30-16:00", "1min", NEW_YORK))
    frame = pd.DataFrame({header: on(clock, series.index), "price": series.to_numpy()})
    np.testing.assert_array_equal(
        jv.Ticks.from_frame(frame, session="XNYS").time, series.index.asi8
    )
    in_hours = jv.Ticks.from_frame(frame, session="09:30-16:00", tz=NEW_YORK)
    np.testing.assert_array_equal(in_hours.time, series.index.asi8)


@pytest.mark.parametrize(
    ("name", "clock", "options"),
    [
        ("DAT_MT_EURUSD_M1_2024.csv", NEW_YORK, {}),
        ("DAT_MT_EURUSD_M1_2024.csv", "Etc/GMT+5", {}),
        ("DAT_MT_EURUSD_M1_2024.csv", "Europe/London-5", {}),
        ("EURUSD15.csv", "America/New_York+7", {}),
        ("EURUSD15.csv", "America/New_York+7", {"session": "fx"}),
        ("EURUSD15.csv", "Europe/Athens", {"session": "fx"}),
        ("EURUSD15.csv", "UTC", {"session": "fx"}),
    ],
)
def test_a_vendors_clock_is_corrected(tmp_path, currency, name, clock, options):
    bars = currency(SPRING)
    written = on(clock, bars.index)
    rows = bars.set_index([written.strftime("%Y.%m.%d"), written.strftime("%H:%M")])
    rows.to_csv(tmp_path / name, header=False)
    ticks = jv.read_ticks(tmp_path, **options)
    np.testing.assert_array_equal(ticks.time, (bars.index + pd.Timedelta("15min")).asi8)
    np.testing.assert_array_equal(ticks.sessions.index, SPRING)


@pytest.mark.parametrize("clock", ["UTC", "America/Chicago"])
def test_extended_hours_do_not_hide_a_wrong_zone(make_bars, make_times, clock):
    bars = make_bars(make_times(WEEK, "04:00-20:00", tz=NEW_YORK))
    bars.loc[bars.between_time("09:30", "15:55").index, "volume"] *= 30
    with pytest.warns(jv.DataWarning, match=f"tz='{clock}'"):
        jv.Ticks.from_frame(bars.set_index(on(clock, bars.index)), session="XNYS")
    with pytest.warns(jv.DataWarning, match="dropped 59% of the rows") as caught:
        jv.Ticks.from_frame(bars.tz_localize(None), session="XNYS")
    assert "fit the hours" not in str(caught[0].message)


def test_trades_an_hour_off_among_extended_hours(make_times):
    minutes = make_times(WEEK, "04:00-20:00", "1min")
    regular = make_times(WEEK, "09:30-16:00", "5s")
    series = prices(regular.union(minutes + pd.Timedelta("1s")))
    assert len(jv.Ticks.from_frame(series, session="XNYS").sessions.dates) == 5
    with pytest.warns(jv.DataWarning, match="tz='America/Chicago'"):
        jv.Ticks.from_frame(series.shift(freq="-1h"), session="XNYS")


def test_the_zone_to_pass_has_the_right_summer_time(currency):
    bars = currency(SPRING[:-1])
    with pytest.warns(jv.DataWarning, match="tz='Europe/London'"):
        jv.Ticks.from_frame(bars.set_index(on("Europe/London", bars.index)), session="fx")


def test_a_pause_in_the_morning_does_not_start_the_day(currency):
    sessions = jv.Ticks.from_frame(currency(SPRING[:10], "17:00-35:30,36:15-41:00")).sessions
    np.testing.assert_array_equal(sessions.index, SPRING[:10])
    assert spans(sessions)[:2] == ["Sun 17:00-11:30", "Mon 12:15-17:00"]


def test_a_wrong_label_and_a_wrong_zone_for_the_hours(make_times):
    series = trades(make_times(WEEK, "09:30-16:00", "1min"))
    with pytest.warns(jv.DataWarning, match="labelled UTC.*zone is America/New_York"):
        jv.Ticks.from_frame(series.tz_localize("UTC"), session="XNYS")
    with pytest.warns(jv.DataWarning, match="tz='America/New_York'"):
        jv.Ticks.from_frame(series.tz_localize(NEW_YORK), session="09:30-16:00", tz="UTC")


@pytest.mark.parametrize(
    ("start", "zone"), [("2024-03-09", NEW_YORK), ("2024-10-26", "Europe/Berlin")]
)
def test_summer_time_gives_away_the_zone_of_a_market_that_never_closes(start, zone):
    series = trades(pd.date_range(start, periods=3 * 1440, freq="min", tz=zone))
    with pytest.warns(jv.DataWarning, match=f"tz='{zone}'"):
        jv.Ticks.from_frame(series.tz_localize(None)[: 47 * 60], session="24/7")


def test_a_products_own_hours_within_its_exchanges(make_times, tmp_path):
    minutes = make_times(
        WEEK - pd.Timedelta("1D"), "19:00-31:45,32:30-37:20", "1min", "America/Chicago"
    )
    sessions = jv.Ticks.from_frame(trades(minutes), session="CMES").sessions
    assert spans(sessions)[:2] == ["Sun 19:00-07:45", "Mon 08:30-13:20"]
    assert (sessions.name, sessions.open_seconds, sessions.length) == ("CMES", 63_300, 66_000)
    saving.write(sessions, tmp_path / "a")
    assert spans(next_sessions(saving.read(tmp_path / "a"))) == spans(sessions)[:2]
    listed = jv.Ticks.from_frame(trades(minutes), session="CMES", clean={"closed_hours": False})
    # Older calendars list the exchange's hour of maintenance as open.
    calendar = exchange_calendars.get_calendar("CMES", start="2024-07-15", end="2024-07-19")
    assert listed.sessions.open_seconds == (calendar.closes - calendar.opens).max().total_seconds()


def test_a_break_before_the_close_is_found_in_one_week(make_times):
    minutes = make_times(WEEK - pd.Timedelta("1D"), "19:00-37:20", "1min", "America/New_York")
    sessions = jv.Ticks.from_frame(trades(minutes), session="fx").sessions
    assert spans(sessions)[0] == "Sun 19:00-13:20"


def test_closed_hours_lose_no_row(make_times):
    series = trades(make_times(SPRING[:10], "09:30-11:30,13:00-15:00", "1min", NEW_YORK))
    strays = pd.DatetimeIndex(
        ["2024-03-05 11:50", "2024-03-06 16:00", "2024-03-07 11:30"], tz=NEW_YORK
    )
    series = pd.concat([series, series.reindex(strays, method="ffill")]).sort_index()
    ticks = jv.Ticks.from_frame(series, session="XNYS")
    assert (len(ticks), ticks.sessions.open_seconds) == (len(series), 14_400)
    assert np.all(ticks.seconds <= ticks.sessions.seconds[ticks.span])
    assert spans(ticks.sessions)[2:4] == ["Tue 09:30-11:50", "Tue 13:00-15:00"]


@pytest.mark.parametrize("days", [2, 3, 5])
def test_chance_gaps_and_bursts_are_not_closed_time(make_times, days):
    minutes = make_times(WEEK[:days], "09:30-16:00", "1min", NEW_YORK)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        is_on = np.cumsum(rng.random(len(minutes)) < 1 / 40) % 2 == 0
        is_on |= np.isin(np.arange(len(minutes)) % 390, (0, 389))
        outage = np.abs(np.arange(390) - rng.integers(150, 200, (days, 1)))
        outage = (outage < rng.integers(30, 70, (days, 1))).ravel()
        for kept in (is_on, ~outage):
            sessions = jv.Ticks.from_frame(trades(minutes[kept]), session="XNYS").sessions
            assert sessions.open_seconds == 23_400, seed


@pytest.mark.parametrize("step", ["15min", "30min"])
def test_the_time_between_samples_is_open(make_times, step):
    grid = make_times(SPRING[:15], "09:30-16:01", step, NEW_YORK)
    late = pd.to_timedelta(np.arange(len(grid)) ** 2 % 7, unit="s")
    for time in (grid, grid[grid.hour < 16], (grid + late)[grid.hour < 16]):
        ticks = jv.Ticks.from_frame(prices(time), session="XNYS")
        assert (len(ticks), ticks.sessions.open_seconds) == (len(time), 23_400)


@pytest.mark.parametrize("clock", ["UTC", NEW_YORK, "Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize(("hours", "seconds"), [("17:00-41:00", 86_400), ("18:00-41:00", 82_800)])
def test_evenings_belong_to_their_trading_day(currency, clock, hours, seconds):
    for days in (WEEK, SPRING):
        bars = currency(days, hours).tz_convert(clock)
        sessions = jv.Ticks.from_frame(bars, bar_stamp="start").sessions
        np.testing.assert_array_equal(sessions.index, days)
        assert set(sessions.seconds) == {seconds} and sessions.per_year == 252
        ahead = next_sessions(sessions)
        assert ahead.dates[0] == days[-1] + pd.Timedelta("3D") and ahead.seconds == [seconds]
        assert ahead.open[0] - sessions.open[-1] == pd.Timedelta("3D").value


def test_extended_hours_past_midnight_stay_with_their_day(make_bars, make_times):
    bars = make_bars(make_times(SPRING, "04:00-20:00", tz=NEW_YORK)).tz_convert("UTC")
    sessions = jv.Ticks.from_frame(bars).sessions
    np.testing.assert_array_equal(sessions.index, SPRING)
    assert set(sessions.seconds) == {16 * 3600}


def test_a_weekend_counts_if_the_price_moves(make_bars, currency):
    week = pd.date_range("2024-07-14 21:00", periods=14 * 96, freq="15min", tz="UTC")
    whole = make_bars(pd.date_range("2024-07-15", periods=14 * 96, freq="15min", tz="UTC"))
    sessions = jv.Ticks.from_frame(whole).sessions
    assert (sessions.name, sessions.per_year) == ("24/7", 365)
    with pytest.warns(jv.DataWarning, match="session='24/7'"):
        jv.Ticks.from_frame(make_bars(week), session="fx")
    filled = currency(pd.bdate_range("2024-07-15", periods=10)).reindex(week).ffill()
    for session in ("fx", None):
        sessions = jv.Ticks.from_frame(filled, session=session).sessions
        assert (len(sessions.dates), sessions.open_seconds, sessions.per_year) == (10, 86_400, 252)
    early = filled.reindex(week - pd.Timedelta("21h")).bfill()
    assert len(jv.Ticks.from_frame(early).sessions.dates) == 10
    closes = currency(SPRING).close.rename("price")[::4]
    assert jv.Ticks.from_frame(closes).sessions.open_seconds == 86_400


def test_a_holiday_is_kept_if_it_was_traded_in_full(make_times):
    series = trades(make_times(pd.bdate_range("2024-06-17", periods=5), "09:30-16:00", "1min"))
    ticks = jv.Ticks.from_frame(series, session="XNYS")
    assert len(ticks) == len(series) and any("2024-06-19" in note for note in ticks.notes)
    holiday = series.index.day == 19
    assert (
        len(jv.Ticks.from_frame(series.mask(holiday).ffill(), session="XNYS").sessions.dates) == 4
    )
    with pytest.warns(jv.DataWarning, match="closed: '2024-06-19'"):
        short = jv.Ticks.from_frame(series[~holiday | (series.index.hour < 12)], session="XNYS")
    assert len(short.sessions.dates) == 4


def test_days_past_the_calendars_end_have_its_usual_hours(make_times):
    series = trades(
        make_times(pd.bdate_range("2045-01-09", periods=3), "09:30-11:30,13:00-15:00", "1min")
    )
    with pytest.warns(jv.DataWarning, match="holidays of XSHG are not known after 20"):
        ticks = jv.Ticks.from_frame(series, session="XSHG")
    assert len(ticks) == len(series) and any("not known" in note for note in ticks.notes)
    with pytest.warns(jv.DataWarning, match="not known"):
        assert spans(next_sessions(ticks.sessions)) == ["Thu 09:30-11:30", "Thu 13:00-15:00"]


@pytest.mark.parametrize("options", [{}, {"session": "08:00-22:00", "tz": "UTC"}])
def test_stray_weekend_rows_are_no_sessions(make_bars, make_times, options):
    days = pd.bdate_range("2024-01-08", periods=20)
    bars = make_bars(make_times(days, "08:00-22:00", "30min"))
    test = make_bars(make_times(["2024-01-20"], "11:00-16:00", "30min"), level=70)
    prints = make_bars(make_times(days[5::5] - pd.Timedelta("24h"), "16:00-16:01"))
    rows = pd.concat([bars, test, prints]).sort_index()
    with pytest.warns(jv.DataWarning, match="Weekend days.*2024-01-20"):
        ticks = jv.Ticks.from_frame(rows, **options)
    np.testing.assert_array_equal(ticks.price, bars.close)
    assert (ticks.cleaning["stray_weekend"], ticks.sessions.per_year) == (13, 252)
    assert len(jv.Ticks.from_frame(rows, clean={"stray_weekend": False})) == len(rows)


def test_a_market_that_opens_on_saturday_mornings_keeps_them(make_bars, make_times):
    days = pd.bdate_range("2024-01-08", periods=20)
    mornings = make_times(days[4::5] + pd.Timedelta("24h"), "09:00-11:00")
    times = make_times(days, "09:00-17:00").union(mornings)
    assert len(jv.Ticks.from_frame(make_bars(times)).sessions.dates) == 24
