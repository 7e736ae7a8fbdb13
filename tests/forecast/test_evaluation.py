import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol import forecast


def test_losses():
    actual, predicted = [1.0, 4.0], [2.0, 2.0]
    losses = (forecast.mse, forecast.rmse, forecast.mae, forecast.qlike)
    assert_allclose([loss(actual, predicted) for loss in losses], [2.5, 2.5**0.5, 1.5, 0.25])
    with pytest.warns(jv.DataWarning, match="QLIKE"):
        assert np.isnan(forecast.qlike(actual, [2.0, -1.0]))
    with pytest.raises(jv.DataError, match="same days"):
        forecast.mse(pd.Series(actual), pd.Series(predicted, [1, 2]))


def test_diebold_mariano():
    actual, first, second = np.random.default_rng(0).random((3, 80))
    gap = (actual - first) ** 2 - (actual - second) ** 2
    assert_allclose(forecast.diebold_mariano(actual, first, second), stats.ttest_1samp(gap, 0))
    centred = gap - gap.mean()
    variance = sum(centred[abs(k) :] @ centred[: 80 - abs(k)] for k in range(-2, 3)) / 80**2
    z = gap.mean() / np.sqrt(variance)
    plain = forecast.diebold_mariano(actual, first, second, horizon=3, small_sample=False)
    assert_allclose(plain, [z, 2 * stats.norm.sf(abs(z))])
    small = forecast.diebold_mariano(actual, first, second, horizon=3, alternative="less")
    t = z * np.sqrt((81 - 6 + 6 / 80) / 80)
    assert_allclose(small, [t, stats.t.cdf(t, 79)])
    assert np.isnan(forecast.diebold_mariano(actual, first, first).p_value)


def test_regressions_match_statsmodels(daily):
    models = {"levels": jv.HAR(), "logs": jv.HAR(log=True)}
    results = forecast.backtest(models, daily, window=150, horizon=[1, 5])
    wide = results.query("horizon == 5").pivot(index="origin", columns="model")
    actual, design = wide.actual.levels, sm.add_constant(wide.forecast)
    expected = sm.OLS(actual, design).fit(cov_type="HAC", cov_kwds={"maxlags": 10})
    joint = forecast.encompassing(results)[5]
    assert_allclose(joint.params, expected.params)
    assert_allclose(joint.std_errors, expected.bse)
    row = forecast.evaluate(results).loc[5, "logs"]
    assert_allclose(row.mz_r2, actual.corr(design.logs) ** 2)
    assert row.qlike == forecast.qlike(actual, design.logs)
    assert (row.dm < 0) == (row.mse < forecast.mse(actual, design.levels))


def test_models_with_different_targets_are_not_compared(daily):
    results = forecast.backtest({"a": jv.HAR(), "b": jv.HAR(measure="bv")}, daily, window=150)
    with pytest.raises(jv.DataError, match="different things"):
        forecast.evaluate(results)


def test_event_study():
    times = pd.date_range("2020-03-02", "2020-03-13 23:00", freq="h", tz="America/New_York")
    times = times[(times.day_of_week < 5) & (times.hour >= 10) & (times.hour <= 22)]
    spot = pd.DataFrame(
        {"volatility": 0.2 + 0.3 * (times.day_of_week == 2) * (times.hour == 21)}, times
    )
    table = forecast.event_study(spot, ["2020-03-04", "2020-03-11"])
    assert_allclose(table.difference, 0.3 * (np.arange(10, 23) == 21), atol=1e-12)
    assert table[["event_days", "other_days"]].drop_duplicates().to_numpy().tolist() == [[2, 8]]
    with pytest.warns(jv.DataWarning, match="2020-03-07"):
        forecast.event_study(spot, ["2020-03-04", "2020-03-07"])
    with pytest.raises(jv.DataError, match="None of the days"):
        forecast.event_study(spot, "2021-01-04")
