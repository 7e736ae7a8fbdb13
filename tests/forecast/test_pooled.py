import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.forecast.pooled import inputs


@pytest.fixture(scope="module")
def fit(daily_panel):
    return jv.PooledHAR().fit(daily_panel)


def slow_mean(values, memory):
    weights = (1 - 1 / memory) ** np.arange(len(values))[::-1]
    return weights @ values / weights.sum()


def slow_inputs(days):
    rv = days["rv"].to_numpy()
    rv = np.array([0.9 * x + 0.1 * slow_mean(rv[: t + 1], 25) for t, x in enumerate(rv)])
    level, scores = slow_mean(np.log(rv), 500), np.clip(days["return"] / np.sqrt(rv), -5, 5)
    return level, [
        *(slow_mean(np.log(rv), n) - level for n in (1, 2, 6, 25, 100)),
        *(np.log(slow_mean(rv, n)) - level for n in (6, 60)),
        *((1 - 1 / n) ** np.arange(len(rv))[::-1] @ scores / n for n in (1, 5, 30)),
    ]


def test_a_forecast_is_the_equation(fit, daily_panel):
    levels, own = zip(*map(slow_inputs, daily_panel.values()), strict=True)
    for horizon in inputs.HORIZONS:
        slopes = fit.params[fit.params.index.str.endswith(f"@{horizon}")].to_numpy()
        linear = [slopes @ [1, *each, *np.mean(own, axis=0)] for each in own]
        assert_allclose(fit.forecast(horizon), np.exp(np.add(levels, linear)))


def test_the_fit_minimises_qlike_and_finds_the_true_variance(daily_panel):
    free = jv.PooledHAR(prior=False, market=False).fit(days := daily_panel["S0"])
    assert free.converged

    def loss(params):
        forecasts = free.model.at(params, days).rolling_forecast()["variance"].to_numpy()
        return jv.forecast.qlike(days["rv"].to_numpy()[10:], forecasts[9:-1])

    for name in ("const@1", "log_1@1", "leverage_5@1"):
        moved = (free.params.add(pd.Series({name: x}), fill_value=0) for x in (-0.03, 0.03))
        assert min(map(loss, moved)) > loss(free.params)
    ratios = days["truth"] / free.fitted()
    assert abs(ratios.mean() - 1) < 0.06 and np.log(ratios).std() < 0.3


def test_twenty_days_give_a_sound_forecast(daily_panel):
    for columns, whole in {("rv", "return"): 1.0, ("return",): 1.23}.items():
        short = {name: days.iloc[-20:][list(columns)] for name, days in daily_panel.items()}
        truth = pd.Series({name: whole * x["truth"].iloc[-1] for name, x in daily_panel.items()})
        assert np.log(jv.PooledHAR().fit(short).forecast() / truth).abs().mean() < 0.5


def test_rolling_forecasts_use_no_later_day(fit, daily_panel):
    last = daily_panel["S0"].index[400]
    early = fit.apply({name: days[:last] for name, days in daily_panel.items()})
    assert_allclose(fit.rolling_forecast(7)["variance"].xs(last, level="origin"), early.forecast(7))
    for days in (1, 10):
        rolling = fit.rolling_risk_forecast(days).xs(last, level="origin")
        assert_allclose(rolling.drop(columns="return"), early.risk_forecast(days))
        assert_allclose(rolling["return"]["S0"], daily_panel["S0"]["return"][401:][:days].sum())


def test_units_and_layouts_change_nothing(fit, daily_panel, tmp_path):
    long = pd.concat(daily_panel, names=["symbol", "date"])
    percent = long.assign(rv=1e4 * long["rv"], **{"return": 100 * long["return"]})
    assert_allclose(fit.apply(percent).forecast(5), 1e4 * fit.forecast(5))
    long.reset_index().to_csv(tmp_path / "long.csv", index=False)
    assert_allclose(fit.apply(tmp_path / "long.csv").forecast(5), fit.forecast(5))
    fit.save(tmp_path / "fit.jaxvol")
    assert jv.load(tmp_path / "fit.jaxvol").risk_forecast(10).equals(fit.risk_forecast(10))


def test_it_has_hars_methods(daily_panel):
    days = daily_panel["S0"][["rv"]]
    fit = jv.PooledHAR().fit(days[:-5])
    assert fit.forecast(3, data=days) == fit.apply(days).forecast(3) != fit.forecast(3)
    assert fit.fitted().index.equals(fit.residuals().index) and 0.4 < fit.r_squared < 1
    assert list(fit.to_frame()) == list(jv.HAR().fit(days).to_frame()) and fit.plot().lines
    rows = jv.forecast.backtest(jv.PooledHAR(), days, window=len(days) - 5, scheme="frozen")
    assert_allclose(rows["forecast"], fit.apply(days).fitted()[-5:])


def test_a_bad_asset_is_named(daily_panel):
    with pytest.raises(jv.DataError, match=r"'S1'.*negative"):
        jv.PooledHAR().fit(daily_panel | {"S1": -daily_panel["S1"]})


def test_an_unfinished_session_is_left_out():
    ticks = jv.simulate.news_and_bounce(40, trades_a_day=600).ticks
    whole, frame = ticks.select(end=str(ticks.sessions.dates[-2])), ticks.to_frame()
    part = jv.Ticks.from_frame(frame[:-200], session="XNYS")
    with pytest.warns(jv.DataWarning, match="unfinished"):
        assert jv.HAR().fit(part).forecast() == pytest.approx(jv.HAR().fit(whole).forecast())


def test_the_engines_other_verbs(daily_panel, tmp_path):
    days, model = daily_panel["S0"], jv.PooledHAR()
    fit = model.fit(days)
    assert "converged" in fit.summary() and np.isfinite(fit.diagnostics()["p_value"]).all()
    assert model.at(fit.params, days).log_likelihood == pytest.approx(fit.log_likelihood)
    batch = model.fit_many({"A": days, "B": daily_panel["S1"]})
    assert_allclose(batch.risk_forecast(5).loc["A"], fit.risk_forecast(5), rtol=1e-3)
    fit.report(tmp_path / "report.html")
    assert "PooledHAR" in (tmp_path / "report.html").read_text()
    posterior = model.sample(days, method="importance")
    assert (abs(posterior.params - fit.params) < 0.5 * fit.std_errors).all()
    with pytest.raises(jv.DataError, match="cannot simulate"):
        model.simulate(fit.params)


def test_the_gradient_matches_finite_differences(daily_panel, x64):
    days, model = daily_panel["S0"][:300], jv.PooledHAR()
    params = model.fit(days).params.to_dict()
    gradient = jax.grad(lambda x: model.log_likelihood(x, days))(params)
    for name in ("const@1", "mean_60@22", "leverage_5@126"):
        up, down = (
            model.log_likelihood(params | {name: params[name] + x}, days) for x in (1e-5, -1e-5)
        )
        assert gradient[name] == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-6)
