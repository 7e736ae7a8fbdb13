"""The cleaning rules, and bars."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv


def day(seed=0, rows=4000, unit="ms"):
    """A session of prices in cents, with irregular times, changing volatility and noise."""
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.uniform(0, 23_400, rows))
    volatility = 1e-4 * np.exp(np.sin(seconds / 2000) + np.exp(-seconds / 600))
    moves = volatility * np.sqrt(np.diff(seconds, prepend=0)) * rng.normal(size=rows)
    time = (pd.Timestamp("2024-03-13 09:30") + pd.to_timedelta(seconds, unit="s")).floor(unit)
    price = np.round(50 * np.exp(moves.cumsum() + rng.normal(0, 1e-4, rows)), 2)
    return pd.DataFrame({"time": time, "price": price, "size": rng.choice([100.0, 200.0], rows)})


def clean(frame, **options):
    return jv.Ticks.from_frame(frame, session="XNYS", **options)


@pytest.mark.parametrize("ties", ["median", "last"])
def test_ties_and_disorder_against_pandas(ties):
    frame = day(rows=150_000, unit="s").sample(frac=1, random_state=0)
    expected = frame.groupby("time").agg({"price": ties, "size": "sum"})
    ticks = clean(frame, ties=ties, clean={"outlier": False})
    np.testing.assert_allclose(ticks.price, expected.price, rtol=1e-15)
    np.testing.assert_array_equal(ticks.extra["size"], expected["size"])
    assert ticks.cleaning["tied"] == len(frame) - len(expected)


def test_a_repeated_block_changes_nothing():
    frame = day(rows=600, unit="min").assign(price=lambda f: f.price.round(1))
    expected, rng = clean(frame).to_frame(), np.random.default_rng(0)
    for _ in range(15):
        start = rng.integers(20, 400)
        stop = start + rng.integers(20, 150)
        for at in (stop, stop + 30, start - 18, len(frame)):
            ticks = clean(pd.concat([frame[:at], frame[start:stop], frame[at:]]))
            pd.testing.assert_frame_equal(ticks.to_frame(), expected)
            assert ticks.cleaning["repeated"] == stop - start


def test_overlapping_files_are_one_asset(tmp_path):
    frame = day(unit="s")
    frame[:2500].to_csv(tmp_path / "b.csv", index=False)
    frame[2000:].to_csv(tmp_path / "a.csv", index=False)
    ticks = jv.read_ticks(tmp_path, session="XNYS")
    pd.testing.assert_frame_equal(ticks.to_frame(), clean(frame).to_frame())


@pytest.mark.parametrize("seed", range(5))
def test_outliers_go_and_jumps_stay(seed):
    frame = day(seed).drop_duplicates("time", ignore_index=True)
    for at, size in ((1, 0.02), (500, -0.03), (1500, 0.01), (1510, -0.01), (len(frame) - 1, 0.02)):
        frame.loc[at:, "price"] *= np.exp(size)
    assert len(clean(frame)) == len(frame)
    bad = [300, 503, 2000, 2001, 2002, 3000, 3002, len(frame) - 3]
    frame.loc[bad, "price"] *= [1.03, 0.1, 1.05, 1.05, 1.05, 0.97, 1.03, 10]
    np.testing.assert_array_equal(clean(frame).price, frame.price.drop(bad))


def test_the_bounce_of_a_large_tick_stays_and_a_bad_first_tick_goes():
    frame = day().drop_duplicates("time", ignore_index=True)
    frame["price"] = np.where(np.random.default_rng(0).random(len(frame)) < 0.01, 2.01, 2.0)
    frame.loc[0, "price"] = 20.0
    with pytest.warns(jv.DataWarning, match="'outlier' dropped 1 row .* variance"):
        np.testing.assert_array_equal(clean(frame).price, frame.price[1:])


def test_every_row_is_counted_and_every_rule_has_a_switch():
    frame = day().drop_duplicates("time", ignore_index=True).assign(cond="@F", corr=0)
    frame = frame.assign(bid=frame.price - 0.01, ask=frame.price + 0.01)
    frame.loc[10, "cond"], frame.loc[20, "corr"] = "Z", 1
    frame.loc[[30, 40], "price"] = [0.0, np.nan]
    frame.loc[2000, "price"] += 0.1
    frame.loc[3000, ["price", "bid", "ask"]] += 5
    frame = pd.concat([frame, frame[100:101]])
    switches = ("condition", "corrected", "outside_quotes", "outlier", "repeated")
    ticks = clean(frame)
    assert {r for r, n in ticks.cleaning.items() if n == 1} == {*switches, "missing", "nonpositive"}
    assert len(ticks) + sum(ticks.cleaning.values()) == len(frame)
    for rule in switches:
        other = clean(frame, clean={rule: False})
        assert rule not in other.cleaning and len(other) == len(ticks) + (rule != "repeated")
    assert len(clean(frame, clean=False)) == len(frame) - 3


def test_quotes():
    frame = day().drop_duplicates("time", ignore_index=True)
    quotes = pd.DataFrame(
        {"time": frame.time, "bid": frame.price - 0.01, "ask": frame.price + 0.01}
    )
    quotes.loc[[10, 20, 30], "bid"] = [0.0, 99.0, 40.0]
    quotes.loc[40, "bid"] = quotes.ask[40]
    other_book = quotes[::3].assign(bid=1.0, ex="B")
    ticks = clean(pd.concat([quotes.assign(ex="N"), other_book]))
    assert [ticks.cleaning[rule] for rule in ("empty_book", "crossed", "wide")] == [1, 1, 1]
    np.testing.assert_allclose(ticks.price, ((quotes.bid + quotes.ask) / 2).drop([10, 20, 30]))
    assert clean(ticks.to_frame()).kind == "quotes"
    frame.loc[2000, "price"] += 0.15
    assert clean(frame, quotes=ticks).cleaning["outside_quotes"] == 1


def test_a_side_is_not_carried_over_night():
    times = ["2024-03-13 09:30", "2024-03-13 09:31", "2024-03-13 16:00"]
    times += [time.replace("-13", "-14") for time in times]
    frame = pd.DataFrame(
        {"time": times, "bid": [10, 0, 11, 12, 0, 0], "ask": [0, 12, 0, 0, 14, 13]}
    )
    assert list(clean(frame).price) == [11, 11.5, 13, 12.5]


def test_a_wrong_zone_is_never_quiet():
    frame = day()
    with pytest.warns(jv.DataWarning, match="dropped 6.% of the rows.*tz='UTC'"):
        clean(frame.assign(time=frame.time + pd.Timedelta("4h")))
    with pytest.warns(jv.DataWarning, match="tz='America/Chicago'"):
        clean(frame.assign(time=frame.time - pd.Timedelta("1h")))
    with pytest.raises(jv.DataError, match="tz="):
        clean(frame, tz="Asia/Tokyo")


@pytest.mark.parametrize("session", ["XNYS", None])
@pytest.mark.parametrize("first", ["09:30", "09:34", "09:34:59", "09:35"])
def test_bars_are_stamped_at_their_end(first, session):
    time = pd.date_range(f"2024-03-13 {first}", periods=78, freq="5min", tz="America/New_York")
    close = 100 + np.arange(78) / 100
    bars = pd.DataFrame({"Open": close, "High": close, "Low": close, "Close": close}, index=time)
    ticks = jv.Ticks.from_frame(bars, session=session)
    assert ticks.kind == "bars" and list(ticks.extra) == ["open", "high", "low"]
    np.testing.assert_array_equal(ticks.seconds, 300 * np.arange(1, 79))
    np.testing.assert_array_equal(clean(ticks.to_frame()).time, ticks.time)


def test_the_close_cuts_the_last_bar_short_and_midnight_ends_a_day():
    hourly = pd.DataFrame({"close": 100.0}, pd.date_range("2024-03-13 09:30", periods=7, freq="h"))
    assert list(clean(hourly).seconds[-2:]) == [21_600, 23_400]
    hourly = pd.DataFrame({"close": 100.0}, pd.date_range("2024-03-13", periods=48, freq="h"))
    assert list(jv.Ticks.from_frame(hourly, session="24/7").offsets) == [0, 24, 48]


def test_wide_quotes_are_kept_if_the_price_moves_by_more():
    frame, rng = day().drop_duplicates("time"), np.random.default_rng(0)
    mid = 600 * frame.price
    for share in (0.02, 0.45):
        half = np.where(rng.random(len(mid)) < share, rng.uniform(0.5, 8, len(mid)), 0.005)
        half[100] = 3000
        quotes = pd.DataFrame({"time": frame.time, "bid": mid - half, "ask": mid + half})
        assert clean(quotes).cleaning["wide"] == 1


@pytest.mark.parametrize("fall", [[-0.08, -0.04, -0.04, -0.035], [-0.03, -0.09, -0.04, 0.0]])
def test_a_crash_between_closes_stays_and_a_spike_goes_aloud(fall):
    time = pd.date_range("2024-03-13 09:35", periods=78, freq="5min")
    path = np.random.default_rng(0).normal(0, 2e-4, 78).cumsum()
    path[40:] += np.append(fall, np.full(34, fall[-1]))
    closes = pd.Series(100 * np.exp(path), time)
    assert len(clean(closes)) == 78
    closes.iloc[20] *= 1.3
    with pytest.warns(jv.DataWarning, match="'outlier'.*variance"):
        np.testing.assert_array_equal(clean(closes).price, closes.drop(time[20]))


def test_a_rule_that_drops_more_than_a_few_percent_is_named():
    frame = day().drop_duplicates("time").assign(cond="@")
    frame.iloc[::50, -1] = "Z"
    assert clean(frame).cleaning["condition"] == 80
    frame.iloc[::20, -1] = "Z"
    with pytest.warns(jv.DataWarning, match="'condition' dropped 240 of"):
        clean(frame)


def test_prices_that_pass_through_zero_are_refused_and_markers_are_dropped():
    frame = day().drop_duplicates("time", ignore_index=True)
    for level in (frame.price.quantile(0.05), frame.price.median(), 99):
        spread = frame.assign(price=frame.price - level)
        quotes = pd.DataFrame({"time": frame.time, "bid": spread.price, "ask": spread.price + 0.01})
        for given in (spread, quotes):
            with pytest.raises(jv.DataError, match="pass through zero"):
                clean(given)
    frame.loc[[5, 6, 900], "price"] = [-1.0, -1.0, -999.0]
    assert clean(frame).cleaning["nonpositive"] == 3
