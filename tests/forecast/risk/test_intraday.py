import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.forecast.risk import ends


@pytest.fixture(scope="module")
def ticks():
    """These end on the Thursday before the long weekend of 2020-01-20."""
    return jv.simulate.news_and_bounce(11, trades_a_day=1500).ticks


@pytest.fixture(scope="module")
def fit(ticks):
    return jv.estimate(ticks.select(end="2020-01-14"))


def up_to(ticks, time):
    frame = ticks.to_frame()
    return frame[frame["time"] <= pd.Timestamp(time, tz="America/New_York")]


def test_ends_follow_the_calendar(fit, ticks):
    table = fit.apply(ticks).risk_forecast([1, 2, 3])
    assert list(table.index.strftime("%d %H")) == ["17 16", "21 16", "22 16"]
    first, weekend, third = np.diff(table["variance"], prepend=0)
    assert weekend > 1.03 * max(first, third)
    until = fit.apply(ticks).risk_forecast(until=["2020-01-19", "2020-01-21 16:00"])
    assert until.equals(table[:2])
    with pytest.raises(jv.DataError, match="in the past"):
        fit.risk_forecast(until="2020-01-14 12:00")


def test_within_the_day_it_is_the_forecast(fit, ticks, tmp_path):
    rows = up_to(ticks, "2020-01-16 14:00")
    now = fit.apply(jv.Ticks.from_frame(rows, session="XNYS"))
    table, own = now.risk_forecast([1, 5]), now.forecast(every=None, jumps=True, risk=0.01)
    assert_allclose(table[own.columns][:1], own, rtol=0.02)
    assert table["variance"].iloc[1] > 10 * table["variance"].iloc[0]

    live = fit.live()
    live.update(rows[rows["time"] > "2020-01-15"])
    live.advance("2020-01-16 14:00")
    live.save(tmp_path / "live.jaxvol")
    assert_allclose(jv.load(tmp_path / "live.jaxvol").risk_forecast([1, 5]), table, rtol=0.1)
    batch = jv.Batch({"A": now, "B": fit})
    assert batch.risk_forecast([1, 5]).loc["A"].equals(table)
    assert list(batch.live().risk_forecast().index.get_level_values("asset")) == ["A", "B"]


def test_an_announcement_adds_to_its_day(fit):
    model = jv.TickSV(announcements=["2020-01-16 14:00"])
    params = {**fit.params, "announcement": 2.5, "announcement_kappa": 1 / 1800}
    with_news = model.at(params, fit.data).risk_forecast([1, 2])["variance"]
    ratios = with_news / fit.risk_forecast([1, 2])["variance"]
    assert ratios.iloc[0] == pytest.approx(1, rel=0.02) and ratios.iloc[1] > 1.1


def test_the_calendar_reaches_back_before_the_sessions_at_hand(ticks):
    days = DailySeries(ticks.sessions.dates.astype("datetime64[ns]"), {})
    last = ticks.select("2020-01-16").sessions
    found = ends.after_each_day(DailyAsset(days, "realized", last), 2)
    assert found.closed.tolist() == [2, 2, 0, 0, 0, 2, 2, 0, 0, 0, 3]
    assert_allclose(found.open, 2)
