"""Each accident of a real feed, at a random place and size, through fit, apply and live."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from scripts import accidents

pytestmark = pytest.mark.usefixtures("optimised")
DAYS, FITTED = 13, 10
PARAMS = {"mu": -18.5, "persistence": 0.6, "day_sd": 0.3, "kappa": 4e-4, "factor_sd": 0.5}
PARAMS |= {"shift_rate": 3e-5, "shift_mean": 0.5, "shift_sd": 0.5, "burst_sd": 0.3, "fast_sd": 0.3}
CASES = [("bars", name) for name in accidents.OF_BARS]
CASES += [("ticks", name) for name in accidents.OF_SIZES]


@cache
def market(kind):
    """Return a frame whose trading follows the volatility, its first days' fit, and its results."""
    rng = np.random.default_rng(1)
    ticks = jv.TickSV().simulate(PARAMS, days=DAYS, per_day=12_000, noise_variance=1e-8)
    pace = np.sqrt(ticks.extra["true_variance"] / ticks.extra["true_variance"].mean())
    frame = ticks.to_frame()[["time", "price"]].assign(size=rng.lognormal(4, 0.5, len(ticks)))
    frame = frame[rng.random(len(frame)) < pace / 3].reset_index(drop=True)
    if kind == "bars":
        minutes = frame.groupby(frame["time"].dt.ceil("min"))
        bars = minutes["price"].ohlc().rename(columns={"close": "price"})
        frame = bars.assign(size=minutes["size"].sum()).reset_index()
    ticks = accidents.read(frame)
    first = jv.estimate(ticks.select(end=str(ticks.sessions.dates[FITTED - 1])))
    assert {"volume", "ticks"} & set(first.measurements().index)
    return frame, first, accidents.volatilities(frame, first), ticks.sessions.index[FITTED].date()


def run(frame, first):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", jv.DataWarning)
        found = accidents.volatilities(frame, first)
    return found, [str(each.message) for each in said]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=str)
def test_no_accident_carries_a_result_far_from_the_clean_one(seed, case):
    (kind, name), rng = case, np.random.default_rng(seed)
    frame, first, clean, date = market(kind)
    start = rng.choice(np.flatnonzero(frame["time"].dt.date == date))
    accident = accidents.OF_BARS[name]
    found, _ = run(accident(frame, np.arange(len(frame)) >= start, rng), first)
    strays = accidents.strays(found, clean, date)
    np.testing.assert_allclose(strays.loc["that day"], 1, atol=0.15)
    np.testing.assert_allclose(strays.loc["later days"], 1, atol=0.07)
    assert np.log(strays.loc["five minutes"]).abs().max() < np.log(2)


def test_a_lasting_break_is_named_once_with_its_date():
    frame, first, _, date = market("bars")
    is_after = frame["time"].dt.date >= date
    changed = frame.assign(size=frame["size"].mask(is_after, 50 * frame["size"]))
    for work in (
        lambda: first.apply(accidents.read(changed)),
        lambda: first.live().update(changed),
    ):
        with pytest.warns(jv.DataWarning, match=f"volume .* by {date} 09:") as said:
            work()
        assert len(said) == 1


def test_a_bad_high_is_dropped_and_counted():
    frame, first, _, date = market("bars")
    is_after = frame["time"] > pd.Timestamp(f"{date} 12:00", tz="America/New_York")
    bad = frame.assign(high=frame["high"] * np.where(is_after.diff() == 1, 1.03, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.DataWarning)
        assert (accidents.read(bad).extra["high"] <= frame["high"]).all()
    risks = []
    for each, count in ((frame, 0), (bad, 1)):
        (live := first.live()).update(each[: is_after.argmax() + 1])
        assert live.counts["bad"] == count
        risks.append(live.forecast("5min")["value_at_risk"].item())
    assert risks[1] == pytest.approx(risks[0], rel=0.15)


def test_a_halted_day_is_missing_and_leaves_the_next_forecast_alone():
    frame, first, _, date = market("bars")
    found, said = run(accidents.halted(frame, date), first)
    assert sum(f"never moves on {date}" in each for each in said) == 3
    assert found["fit"][found.index.date == date].isna().all()
    without = accidents.read(frame[frame["time"].dt.date != date])
    expected = first.apply(without).rolling_forecast()["volatility"][-78 * 2 :]
    np.testing.assert_allclose(found["apply"][-78 * 2 :], expected, rtol=1e-3)


@pytest.mark.parametrize("days", [1, 3])
def test_one_jump_in_a_short_sample_makes_no_extreme_forecast(days):
    frame = market("bars")[0]
    frame = frame[frame["time"].dt.date.rank(method="dense") <= days].copy()
    frame.loc[len(frame) - 300 :, accidents.PRICES] *= 1.03
    fit = jv.estimate(accidents.read(frame))
    plain, whole = (fit.forecast("30min", None, jumps=x, risk=0.01) for x in (False, True))
    assert whole["volatility"].item() < 2 * plain["volatility"].item()
    assert whole["value_at_risk"].item() < 0.03
