import io
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol._util import saving

PARAMS = {"mu": -17.5, "persistence": 0.7, "day_sd": 0.3, "kappa": 3e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 4e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.25}
PARAMS |= {"carry": 0.2, "fast_sd": 0.2, "leverage": -0.02, "jump_effect": 0.1}
PARAMS |= {f"diurnal{k}": 0.3 / k for k in range(1, 9)}
ZONE = "America/New_York"


def eventful(seed):
    """Four days of trades. The last two have a jump, a drift, a frozen price and a silence."""
    frame = jv.simulate.news_and_bounce(4, seed=seed, trades_a_day=6000).ticks.to_frame()
    frame = frame[["time", "price"]].assign(size=np.random.default_rng(seed).poisson(9, len(frame)))
    opens = frame["time"].dt.normalize().unique() + pd.Timedelta("9.5h")
    third, fourth = ((frame["time"] - day).dt.total_seconds() / 60 for day in opens[2:])
    moves = 0.01 * (third > 30) + 0.015 * np.clip((third - 100) / 2, 0, 1) - 0.01 * (fourth > 200)
    frame["price"] = (frame["price"] * np.exp(moves)).round(2)
    frame["price"] = frame["price"].mask(fourth.between(50, 65)).ffill()
    return frame[~fourth.between(-1, 3) & ~fourth.between(120, 150)].reset_index(drop=True)


def split(ticks, days=2, **options):
    """Return a fit of the first days, the later ticks, and their minutes in the whole sample."""
    first = ticks.select(end=str(ticks.sessions.dates[days - 1]))
    fit = jv.TickSV(**options).at(PARAMS, first)
    every = f"{fit.model._bin}s"
    whole = fit.apply(ticks).spot_volatility(every, smoothed=False)
    later = ticks.to_frame()[len(first) :].reset_index(drop=True)
    return fit, later, whole[len(first.sessions.grid(every).span) :]


def to_the_close(live, pieces):
    minutes = [live.update(piece) for piece in pieces]
    return pd.concat([*minutes, live.advance(pieces[-1]["time"].iloc[-1].ceil("D"))])


@pytest.fixture(scope="module")
def ticks():
    return jv.Ticks.from_frame(eventful(1), session="XNYS", clean=False)


@pytest.fixture(scope="module")
def case(ticks):
    return split(ticks)


@pytest.fixture(scope="module")
def start(case, tmp_path_factory):
    """Return a new feed at the end of the fit."""
    case[0].live().save(path := tmp_path_factory.mktemp("live") / "start")
    return lambda: jv.load(path)


def test_the_minutes_are_those_of_the_causal_pass(ticks, case, start):
    fit, later, expected = case
    live = start()
    pd.testing.assert_frame_equal(to_the_close(live, [later]), expected, rtol=1e-6)
    assert fit.model._calibration.proxies and live.counts["used"] == len(later)

    found, jumps = live.jumps(), fit.apply(ticks)._measured(smoothed=False).jumps
    assert found["size"].sum() == pytest.approx(jumps.size[jumps.time > fit.data.time[-1]].sum())
    assert found["size"].sum() == pytest.approx(0.015, abs=0.008)
    now, last_day = live.current(), expected[-390:]["volatility"]
    assert live.time == now["time"] + pd.Timedelta("1min") == expected.index[-1].ceil("h")
    assert now["upper"] == pytest.approx(expected["upper"].iloc[-1])
    assert now["day_variance"] == pytest.approx((last_day**2).mean() / 252)


def as_bars(frame, every):
    groups = frame.groupby(frame["time"].dt.ceil(every))
    return groups["price"].ohlc().assign(volume=groups["size"].sum()).reset_index()


MARKETS = {
    "minute bars": (lambda frame: as_bars(frame, "min"), {"bar_stamp": "end"}, {}),
    "five-minute bars": (lambda frame: as_bars(frame, "5min"), {"bar_stamp": "end"}, {}),
    "windows of two bins": (lambda frame: frame[::7], {}, {"step": 120}),
    "a lunch break": (lambda frame: frame, {"session": "09:30-12:00,13:00-15:55", "tz": ZONE}, {}),
}


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@pytest.mark.parametrize("market", MARKETS)
def test_other_markets_follow_the_causal_pass(market):
    shaped, reading, options = MARKETS[market]
    ticks = jv.Ticks.from_frame(shaped(eventful(2)), **{"session": "XNYS"} | reading, clean=False)
    fit, later, expected = split(ticks, **options)
    found = to_the_close(fit.live(), [later[:50], later[50:]])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_pieces_and_a_restart_change_nothing(case, start, size, tmp_path):
    rows = case[1][5000:7500]
    live, minutes, expected = start(), [], start().update(rows)
    for at in range(0, len(rows), size):
        if at <= len(rows) // 2 < at + size:
            live.save(tmp_path / "state")
            live = jv.load(tmp_path / "state")
        time, price, volume = (column[at : at + size] for _, column in rows.items())
        if size == 1:
            minutes.append(live.update(time.iloc[0], price.iloc[0], size=volume.iloc[0]))
        else:
            minutes.append(live.update(time, price.to_numpy(), size=volume.tolist()))
    assert len(expected) > 100
    pd.testing.assert_frame_equal(pd.concat(minutes), expected, check_exact=True)


def test_sizes_may_come_beside_a_frame(case, start):
    rows = case[1][:500]
    found = start().update(rows[["time", "price"]], size=rows["size"])
    pd.testing.assert_frame_equal(found, start().update(rows), check_exact=True)


def test_bad_ticks_are_counted_and_do_no_harm(case, start):
    rows = case[1][:2000]
    soon = rows["time"] + pd.Timedelta(1, "ns")
    last_of_minute = rows["time"].dt.ceil("min").drop_duplicates(keep="last").index[40]
    faults = [
        rows.loc[[100, 101]],
        rows.loc[[200]].assign(time=rows["time"][150], price=1.0),
        rows.loc[[300, 310, 320, 330]].assign(time=soon, price=[np.nan, 0.0, -3.0, np.inf]),
        rows.loc[[400]].assign(time=pd.Series([pd.NaT], [400], rows["time"].dtype)),
        rows.loc[[500]].assign(time=soon + pd.Timedelta(days=4000)),
        rows.loc[[600, last_of_minute]].assign(time=soon, price=rows["price"] * 10),
        rows.loc[[700]].assign(time=soon, price=rows["price"] * 0.97),
    ]
    early = rows[:1].assign(time=rows["time"][0] - pd.Timedelta("1h"))
    live = start()
    with pytest.warns(jv.DataWarning, match="after all others"):
        found = live.update(
            pd.concat([early, pd.concat([rows, *faults]).sort_index(kind="stable")])
        )
    pd.testing.assert_frame_equal(found, start().update(rows), check_exact=True)
    fates = {"used": 2000, "late": 1, "repeated": 2, "bad": 9, "outside": 1, "unknown": 0}
    assert live.counts == fates


def test_ties_are_merged_if_the_fits_were():
    frame = eventful(1).assign(time=lambda rows: rows["time"].dt.ceil("2s"))
    fit, _, expected = split(jv.Ticks.from_frame(frame, session="XNYS", clean=False))
    later = frame[frame["time"] >= expected.index[0]]
    found = to_the_close(fit.live(), [later[at : at + 301] for at in range(0, len(later), 301)])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_a_fit_that_ends_within_a_day_goes_on_there(ticks):
    frame = ticks.to_frame()
    fit = jv.TickSV().at(PARAMS, jv.Ticks.from_frame(frame[:16000], session="XNYS", clean=False))
    found = fit.live().update(frame[16000:17000])
    assert found.index[0] == frame["time"][15999].floor("min")
    expected = fit.apply(ticks).spot_volatility("1min", smoothed=False).loc[found.index]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
def test_a_market_that_never_closes_goes_on_from_just_after_midnight():
    rng, time = np.random.default_rng(0), pd.date_range("2024-03-01", "2024-03-04", freq="20s")
    prices = 100 * np.exp(np.cumsum(rng.normal(0, 3e-4, len(time))))
    frame = pd.DataFrame({"time": time, "price": prices})[
        (rng.random(len(time)) < 0.7) | (time.minute == 0)
    ]
    first, later = (
        frame[own] for own in (frame["time"] <= "2024-03-02", frame["time"] > "2024-03-02")
    )
    read = partial(jv.Ticks.from_frame, session="24/7", tz="UTC")
    fit = jv.TickSV(diurnal=8).at(PARAMS, read(first))
    live = fit.live()
    assert np.isfinite(live.forecast("5min")).all(axis=None)
    found = live.update(later)
    expected = fit.apply(read(frame)).spot_volatility("1min", smoothed=False)
    pd.testing.assert_frame_equal(found, expected[1440 : 3 * 1440], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*broke away")  # the later days have a twentieth of the ticks
def test_time_passes_without_ticks_and_memory_stays_flat(case, start):
    live, rows = start(), case[1][:3000]
    assert live.update(rows[:0]).empty and live.update(rows[:1]).columns.equals(case[2].columns)
    known = live.update(rows[1:])
    quiet = live.advance((live.time + pd.Timedelta("30min")).strftime("%Y-%m-%d %H:%M"))
    widths = (pd.concat([known[-1:], quiet]).eval("upper / lower")).to_numpy()
    assert len(quiet) == 30 and widths[-1] > 1.2 * widths[0]

    sizes, day = [], rows["time"][0]
    for days in range(1, 35):
        live.update(rows[::20].assign(time=rows["time"] + pd.Timedelta(days=days)))
        members = zipfile.ZipFile(io.BytesIO(saving.to_bytes(live))).filelist
        sizes.append(sum(each.file_size for each in members if each.filename.endswith(".npy")))
    assert max(sizes[-7:]) < 1.05 * max(sizes[:7])
    assert live.time > day + pd.Timedelta(days=30) and live.counts["outside"] > 8 * 150
    assert np.isfinite(live.current()[1:].astype(float)).all()


def test_forecasts_are_those_of_the_whole_sample(ticks, case, start):
    fit, later, _ = case
    live, whole = start(), fit.apply(ticks)
    live.advance(later["time"][0].floor("D"))
    pd.testing.assert_frame_equal(live.forecast("1h", risk=None), fit.forecast("1h"), rtol=1e-9)
    pd.testing.assert_frame_equal(live.forecast("1h"), fit.forecast("1h", risk=0.01), rtol=1e-5)
    rolling = whole.rolling_forecast(jumps=True, risk=0.01)
    for now in rolling.index[[170, 250]]:
        live.update(later[later["time"].between(live.time, now)])
        live.advance(now)
        found = live.forecast("5min", jumps=True)
        pd.testing.assert_frame_equal(found, rolling.loc[[now]], rtol=1e-5)
    rest = live.forecast(every=None).iloc[0]
    assert rest["variance"] == pytest.approx(live.forecast()["variance"].sum())
    assert rest["expected_shortfall"] > rest["value_at_risk"] > 3 * found["value_at_risk"].iloc[0]


def test_value_at_risk_depends_on_the_ticks_alone(ticks, case, start):
    fit, later, _ = case
    cut = later["time"].iloc[0].normalize() + pd.Timedelta("13h")
    rows, asked, unasked = ticks.to_frame(), start(), start()
    midday = fit.apply(jv.Ticks.from_frame(rows[rows["time"] < cut], session="XNYS", clean=False))
    from_midday = midday.live()
    from_midday.update(later[later["time"] >= cut])
    for at in range(0, len(later), 3000):
        asked.update(later[at : at + 3000])
        asked.forecast("5min")
    unasked.update(later)
    for other in (asked, from_midday):
        pd.testing.assert_frame_equal(other.forecast("5min"), unasked.forecast("5min"), rtol=1e-9)


def test_bad_arguments_are_named_and_change_nothing(case, start):
    live, rows = start(), case[1][:500]
    calls = {
        "columns named time and price": lambda: live.update(rows[["time"]]),
        "one price": lambda: live.update(rows["time"], [1.0], size=rows["size"]),
        "a frame of ticks": lambda: live.update(3),
        "no dates": lambda: live.update(["09:31:00"], [1.0], size=[1]),
        "of one asset": lambda: live.update(rows.assign(symbol=["A", "B"] * 250)),
        "one time": lambda: live.advance("soon"),
        "chance of a larger loss": lambda: live.forecast(risk=0.99),
        "level": lambda: case[0].live(level=90),
    }
    for message, call in calls.items():
        with pytest.raises(jv.DataError, match=message):
            call()
    pd.testing.assert_frame_equal(live.update(rows), start().update(rows), check_exact=True)


def test_a_batch_gives_each_asset_its_own_minutes(case):
    frame = eventful(3)[::3]
    frame = frame[frame["time"].dt.day != frame["time"].dt.day.iloc[0]]
    cases = {"A": case, 7: split(jv.Ticks.from_frame(frame, session="XNYS", clean=False), 1)}
    live = jv.Batch({name: fit for name, (fit, _, _) in cases.items()}).live()
    rows = pd.concat([later.assign(symbol=name) for name, (_, later, _) in cases.items()])
    rows = pd.concat([rows, rows[:5].assign(symbol="?")]).sort_values("time", kind="stable")
    found = to_the_close(live, [rows[at : at + 500] for at in range(0, len(rows), 500)])
    for name, (_, _, expected) in cases.items():
        pd.testing.assert_frame_equal(found.xs(name), expected, rtol=1e-6)
    with pytest.raises(jv.DataError, match="leave out symbol"):
        live.update({"A": rows}, symbol="A")
    assert live.counts["unknown"] == 5 and list(live.current().index) == ["A", 7]
    assert live.forecast("5min").index.names == live.jumps().index.names == ["asset", "time"]


def test_a_state_of_format_1_goes_on(case):
    live = jv.load(Path(__file__).parents[3] / "fixtures/live-1.jaxvol")
    found = live.update(case[1][3000:6000])
    ratio = found["volatility"] / case[2].loc[found.index, "volatility"]
    assert len(found) > 150 and ratio.between(0.75, 1.33).all()
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert np.isfinite(live.forecast("5min")).all(axis=None)


@pytest.fixture(scope="module")
def bars():
    return split(jv.Ticks.from_frame(as_bars(eventful(2), "min"), session="XNYS", bar_stamp="end"))


def test_a_candle_that_comes_again_replaces_the_first(bars):
    fit, later, _ = bars
    final, live, found = later[:40], fit.live(), []
    unfinished = final.assign(**dict.fromkeys(("price", "high", "low"), final["open"]), size=1)
    for at in range(len(final)):
        found += [live.update(each[at : at + 1]) for each in (unfinished, final, final)]
    minutes, expected = pd.concat(found), fit.live().update(final)
    assert len(minutes) == 80 and live.counts["repeated"] == 80
    pd.testing.assert_frame_equal(minutes[1::2], expected, rtol=1e-12)
    together = pd.concat([unfinished, final]).sort_values("time", kind="stable")
    pd.testing.assert_frame_equal(fit.live().update(together), expected, rtol=1e-12)


def test_stamps_at_the_start_are_seen_from_the_first_bar(bars):
    fit, later, _ = bars
    starts = later[:30].assign(time=later["time"] - pd.Timedelta("1min"))
    pd.testing.assert_frame_equal(fit.live().update(starts), fit.live().update(later[:30]))
    with pytest.warns(jv.DataWarning, match="stamped at the open"):
        fit.live(bar_stamp="end").update(starts)


def test_bars_of_another_length_are_refused(bars):
    fit, later, _ = bars
    live, longer = fit.live(), later[4::5]
    with pytest.raises(jv.DataError, match="every 300 s, and the fit is of bars of 60 s"):
        for at in range(15):
            live.update(longer[at : at + 1])
    with pytest.raises(jv.DataError, match="every 15 s"):
        fit.live().update(
            later[:9].assign(time=pd.date_range(later["time"][0], periods=9, freq="15s"))
        )
