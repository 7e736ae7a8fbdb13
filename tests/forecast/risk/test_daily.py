import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from scripts.harcjn_recovery import PLAIN, published

COLUMNS = ["variance", "volatility", "lower", "upper", "value_at_risk", "expected_shortfall"]


@pytest.fixture(scope="module")
def fit(daily_panel):
    return jv.PooledHAR().fit(daily_panel)


def test_the_whole_return_is_covered(fit):
    for days, slack in {1: 0.004, 10: 0.008}.items():
        table = fit.rolling_risk_forecast(days)
        assert abs(jv.forecast.evaluate_risk(table)["rate"].mean() - 0.01) < slack
        assert abs((table["return"] ** 2 / table["variance"]).mean() - 1) < 0.12
    table = fit.rolling_risk_forecast(1)
    extra = table["variance"] / fit.rolling_forecast()["variance"] - 1
    by_weekday = extra.groupby(extra.index.get_level_values("origin").day_of_week).mean()
    assert by_weekday[4] / by_weekday[1] == pytest.approx(1.8, rel=0.05)


def test_every_daily_model_means_the_same(fit, daily_panel):
    days, expected = daily_panel["S0"], fit.risk_forecast([1, 10]).loc["S0"]
    for model in (jv.HAR(), jv.HAR(log=True), jv.forecast.GARCH()):
        table = model.fit(days).risk_forecast([1, 10])
        assert list(table) == COLUMNS and table.index.equals(expected.index)
        assert_allclose(table["value_at_risk"], expected["value_at_risk"], rtol=0.35)
    model = jv.HARCJN(units="percent")
    joint = model.at(truth := published(PLAIN, "US"), model.simulate(truth, 300))
    assert_allclose(joint.risk_forecast(5)["variance"], joint.forecast(5)["variance"].sum(), 0.1)


def test_garch_rolls_as_it_forecasts(daily_panel):
    days = daily_panel["S1"]
    fit = jv.forecast.GARCH().fit(days[:600])
    rolling = fit.apply(days).rolling_risk_forecast(5).loc[days.index[799], COLUMNS]
    assert_allclose(rolling, fit.apply(days[:800]).risk_forecast(5).iloc[0])


def test_ends(fit, daily_panel):
    last = daily_panel["S0"].index[-1]
    table = fit.risk_forecast(range(1, 60)).loc["S0"]
    assert (table[["variance", "value_at_risk"]].diff()[1:] > 0).all(axis=None)
    assert (table["lower"] < table["volatility"]).all() and table.eval("volatility < upper").all()
    assert fit.risk_forecast(until=last + 7 * pd.offsets.BDay()).equals(fit.risk_forecast(7))
    mistakes = {"in the past": {"until": last}, "beyond the calendar": {"until": "2100-01-01"}}
    mistakes |= {"not both": {"days": 1, "until": last}, "until takes": {"until": "soon"}}
    for message, options in (mistakes | {"days": {"days": 0}, "risk": {"risk": 0.99}}).items():
        with pytest.raises(jv.DataError, match=message):
            fit.risk_forecast(**options)


def test_days_without_dates_or_returns(daily_panel):
    days = daily_panel["S0"]
    table = jv.HAR().fit(days["rv"].to_numpy()).risk_forecast(3)
    assert np.isfinite(table).all(axis=None) and table.index[0] == len(days) + 2
    with pytest.raises(jv.DataError, match="closes or their column return"):
        jv.PooledHAR().fit(days[["rv"]]).rolling_risk_forecast()
