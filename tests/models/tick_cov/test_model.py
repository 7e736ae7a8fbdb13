from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.models.tick_cov import model
from jaxvol.models.tick_cov.measuring.variances import Variances
from jaxvol.models.tick_cov.states.group import CovGroup
from jaxvol.realized.covariance.matrices import as_matrices, to_correlations
from scripts.covariance_market import market

pytestmark = pytest.mark.usefixtures("optimised")
ASSETS, DAYS = 6, 6
PAIRS = np.triu_indices(ASSETS, 1)


@pytest.fixture(scope="module")
def simulated():
    return market(7, ASSETS, DAYS, shifts=True, lag=5, jumps=1)


@pytest.fixture(scope="module")
def fit(simulated):
    return jv.TickCov().fit(simulated.panel, progress=False)


def covered(frame, truth):
    return np.mean((frame["lower"] < truth) & (truth < frame["upper"]))


def test_daily_matrices_are_accurate_and_keep_the_volatilities(simulated, fit):
    found = fit.integrated_covariance()
    assert fit.converged and found.index.equals(jv.realized_covariance(simulated.panel).index)
    assert fit.hours in fit._repr_html_()
    matrices = as_matrices(found)
    errors = to_correlations(matrices) - to_correlations(simulated.truth.sum(axis=1))
    assert np.sqrt(np.mean(errors[:, *PAIRS] ** 2)) < 0.042
    assert np.linalg.eigvalsh(matrices).min() > 0
    own = fit.assets.integrated_variance()["variance"].unstack("asset")
    np.testing.assert_allclose(np.einsum("daa->da", matrices), own, rtol=0.01)
    assert fit.correlation(None).index[1] == (pd.Timestamp("2020-01-02"), "S0", "S2")


def test_the_late_asset_is_found(fit):
    assert fit.design.delays[1] == pytest.approx(5, abs=2)
    assert "S1 follows" in fit.summary() and "09:30-16:00 America/New_York" in fit.summary()


@pytest.mark.parametrize("smoothed", [True, False])
def test_bands_cover(simulated, fit, smoothed):
    truth = simulated.truth.reshape(-1, ASSETS, ASSETS)
    pairs = fit.correlation(smoothed=smoothed)
    assert pairs.index.names == ["time", "first", "second"]
    assert 0.8 < covered(pairs, to_correlations(truth)[:, *PAIRS].ravel()) < 0.98
    betas = (truth[:, 0, 1:] / truth[:, 0, :1]).ravel()
    assert 0.8 < covered(fit.beta("S0", smoothed=smoothed), betas) < 0.99
    weights = np.array([0.6, 0, 0.7, -0.3, 0, 0])
    found = fit.portfolio_volatility(pd.Series(weights, list(fit.assets)), smoothed=smoothed)
    assert covered(found, np.sqrt(truth @ weights @ weights * 13 * 252)) > 0.75
    assert (found["upper"] / found["lower"]).median() < 1.5


def test_filtered_results_ignore_later_ticks_and_missing_days_are_nan(simulated, fit):
    noon = fit.sessions.open[2] + 9000 * 10**9
    panel = simulated.panel | {"S5": simulated.panel["S5"].select("2020-01-03")}
    shaken = {
        name: replace(t, price=np.where(t.time > noon, t.price * (t.price / 100) ** 0.5, t.price))
        for name, t in panel.items()
    }
    fits = [fit.apply(each) for each in (panel, shaken)]
    before, after = (each.correlation(smoothed=False).to_numpy() for each in fits)
    known = (2 * 13 + 5) * len(PAIRS[0])
    np.testing.assert_allclose(before[:known], after[:known], atol=1e-5)
    assert not np.allclose(before[known:], after[known:], atol=1e-3)
    before, after = (each.rolling_forecast().loc[:"2020-01-06"] for each in fits)
    np.testing.assert_allclose(before, after, rtol=1e-4)
    lacking = np.isnan(as_matrices(fits[0].integrated_covariance()))
    assert lacking[0, 5].all() and lacking.sum() == 2 * ASSETS - 1


def test_the_forecast_is_near_the_recent_days(simulated, fit):
    found, recent = fit.forecast(), simulated.truth.sum(axis=1).mean(axis=0)
    assert list(found.index) == list(found.columns) == list(simulated.panel)
    np.testing.assert_allclose(np.diag(found), np.diag(recent), rtol=0.3)
    np.testing.assert_allclose(jv.realized.correlation(found), to_correlations(recent), atol=0.15)
    np.testing.assert_allclose(fit.forecast(horizon=3), 3 * found, rtol=0.1)


def days(simulated, first, last):
    dates = simulated.panel["S0"].sessions.dates.astype(str)
    return {name: t.select(dates[first], dates[last]) for name, t in simulated.panel.items()}


@pytest.fixture(scope="module")
def early(simulated, fit):
    """The estimates on the first four days."""
    return fit.apply(days(simulated, 0, 3))


def assert_close(found, wanted):
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-4, atol=0)


def test_extending_equals_the_whole_and_filters_only_the_new_days(
    simulated, fit, early, monkeypatch
):
    read, filtered = CovGroup.read, []

    def watched(group, sample, **options):
        filtered.append(len(sample.clock.sessions.dates))
        return read(group, sample, **options)

    monkeypatch.setattr(CovGroup, "read", watched)
    last = days(simulated, 5, 5)
    late = {"S2": last.pop("S2")}
    found = early.extend(days(simulated, 4, 4)).extend(last)
    assert np.isnan(as_matrices(found.integrated_covariance())).sum() == 2 * ASSETS - 1
    found = found.extend(late)
    assert filtered == [1, 1, 1]
    assert_close(found.integrated_covariance(), fit.integrated_covariance())
    assert_close(found.beta("S0"), fit.beta("S0"))
    assert_close(found.forecast(), fit.forecast())


def test_the_forecast_is_the_one_that_is_tested(fit, early):
    assert_close(early.forecast(), fit.rolling_forecast().loc[fit.sessions.index[4]])


def test_later_days_go_on_from_the_fitted_ones(simulated, fit, early, tmp_path):
    early.apply(days(simulated, 4, 4)).save(tmp_path / "night")
    last, date = jv.load(tmp_path / "night").apply(days(simulated, 5, 5)), fit.sessions.index[5]
    assert_close(last.forecast(), fit.forecast())
    assert_close(last.rolling_forecast().loc[date], fit.rolling_forecast().loc[date])
    assert_close(last.correlation(smoothed=False), fit.correlation(smoothed=False)[-13 * 15 :])
    with pytest.raises(jv.DataError, match="cannot take 2020-01-02"):
        last.extend(days(simulated, 0, 0))


def test_a_halted_day_is_a_missing_day(simulated, fit, early):
    others = days(simulated, 4, 4)
    one = others.pop("S1")
    halted = {"S1": replace(one, price=np.full(len(one), 100.0))}
    lacking = early.extend(others)
    calls = [
        lambda: early.extend(others | halted),
        lambda: early.extend(others | {"S1": one}).extend(halted),
        lambda: early.apply(others | halted),
    ]
    for call in calls:
        with pytest.warns(jv.DataWarning) as said:
            found = call()
            betas, forecast = found.beta("S0", None)[-5:], found.forecast()
        assert any("'S1' never moves on 2020-01-08" in str(each.message) for each in said)
        assert list(betas["beta"].isna()) == [1, 0, 0, 0, 0]
        assert_close(betas, lacking.beta("S0", None)[-5:])
        assert_close(forecast, lacking.forecast())


def test_a_released_fit_can_be_extended(shared):
    old = jv.load(shared / "released/51fae70/TickCov.jaxvol")
    last = str(old.sessions.dates[-1])
    again = old.extend({name: each.data.select(last) for name, each in old.assets.items()})
    np.testing.assert_allclose(again.forecast(), old.forecast(), rtol=0.02)


def test_the_factor_form_recovers_many_assets(monkeypatch):
    panel, truth = market(8, 72, 1, gaps=(10, 60))
    rate = np.einsum("haa->ha", truth[0]) / 1800
    true = Variances(1800.0 * np.arange(14), rate, np.full(rate.shape, 0.1))
    fits = jv.Batch({name: SimpleNamespace(data=ticks) for name, ticks in panel.items()})
    monkeypatch.setattr(model, "_volatilities", lambda *arguments: fits)
    monkeypatch.setattr(Variances, "of", lambda *arguments, **options: true)
    fit = jv.TickCov(step=60).fit(panel)
    assert len(fit.groups) == 3
    assert np.linalg.eigvalsh(as_matrices(fit.integrated_covariance())).min() > 0
    found, pairs = (
        fit.correlation(None),
        to_correlations(truth[0].sum(axis=0))[np.triu_indices(72, 1)],
    )
    errors = found["correlation"] - pairs
    assert abs(errors.mean()) < 0.04 and errors.std() < 0.05
    assert covered(found, pairs) > 0.8


def test_a_few_assets_make_no_factors(simulated, fit):
    split = replace(fit.design, portfolios=np.full((ASSETS, 1), 0.4), common=np.ones(1))
    variances = Variances.of(fit.assets, fit.sessions)
    day = fit.sessions.grid("5min").span
    variances.rate[day == 1, 3:] = variances.rate[day == 2, 4:] = np.nan
    (sample,) = split.samples(list(simulated.panel.values()), fit.sessions, variances)
    assert list(np.unique(sample.series[-1].span)) == [0, 2, 3, 4, 5]


def test_two_feeds_of_one_price_correlate_fully(simulated):
    frame, rng = (
        simulated.panel["S0"].select(end="2020-01-07").to_frame()[::4],
        np.random.default_rng(0),
    )
    first = rng.random(len(frame)) < 0.5
    feeds = {k: jv.Ticks.from_frame(frame[first == k], session="XNYS") for k in (False, True)}
    found = jv.TickCov(step=30).fit(feeds, progress=False).correlation(None)
    assert found["correlation"].between(0.98, 1, inclusive="left").all()


def test_the_command_writes_tables_a_report_and_the_fit(simulated, fit, monkeypatch, tmp_path):
    monkeypatch.setattr(jv.TickCov, "fit", lambda *arguments, **options: fit)
    for name, ticks in simulated.panel.items():
        ticks.to_frame()[::10].to_csv(tmp_path / f"{name}.csv", index=False)
    out, options = (
        tmp_path / "out",
        ["--session", "XNYS", "--weights", "S0=1,S3=-1", "--market", "S0"],
    )
    arguments = ["covariance", str(tmp_path / "*.csv"), "--out", str(out), *options]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    loaded, written = jv.load(out / "fit.jaxvol"), pd.read_csv(out / "portfolio.csv", index_col=0)
    np.testing.assert_allclose(written, loaded.portfolio_volatility({"S0": 1, "S3": -1}))
    np.testing.assert_allclose(pd.read_csv(out / "beta.csv")["beta"], fit.beta("S0")["beta"])
    assert (out / "report.html").read_text().count("<figcaption>") == 3


def test_bad_input_is_named(simulated, fit):
    one = simulated.panel["S0"]
    nearly_flat = replace(one, price=np.where(np.arange(len(one)) < 9, 1.0, 1.1))
    calls = {
        "2 or more assets": lambda: jv.TickCov().fit({"a": one}),
        "'a' and 'b' are copies": lambda: jv.TickCov().fit(
            {"a": one, "b": replace(one, price=2 * one.price)}
        ),
        "'c' never.*'a' and 'b' and 'd' are copies": lambda: jv.TickCov().fit(
            {"a": one, "b": one, "c": replace(one, price=one.price**0), "d": one}
        ),
        "'b' never changes": lambda: jv.TickCov().fit(
            {"a": one, "b": replace(one, price=one.price**0)}
        ),
        "no volatility for 'b'": lambda: jv.TickCov().fit({"a": one, "b": nearly_flat}),
        "step must be": lambda: jv.TickCov(step="10s"),
        "no asset 'SPY'": lambda: fit.beta("SPY"),
        "weight of 'S0'": lambda: fit.portfolio_volatility({"S0": np.nan}),
        "level must": lambda: fit.correlation(level=90),
        "smoothed must": lambda: fit.correlation(smoothed="no"),
        "differs by 'S1'": lambda: fit.apply({"S0": one}),
        "no asset 'S9'": lambda: fit.extend({"S9": one}),
        "'S0': The new days hold quotes": lambda: fit.extend({"S0": replace(one, kind="quotes")}),
        "'S0' is a int": lambda: fit.extend({"S0": 3}),
    }
    for message, call in calls.items():
        with pytest.raises(jv.DataError, match=message):
            call()


def test_forecasts_from_close_to_close(simulated, fit, early):
    whole, weights = early.forecast(overnight=True), dict.fromkeys(list(fit.assets)[:2], 0.5)
    assert np.linalg.eigvalsh(whole).min() > 0 and list(whole) == list(fit.assets)
    assert np.trace(whole) > np.trace(early.forecast())
    for later in (fit.apply(simulated.panel), early.apply(days(simulated, 4, 5))):
        rolling = later.rolling_forecast(overnight=True)
        np.testing.assert_allclose(rolling.loc[fit.sessions.index[4]], whole, rtol=1e-3)
    table = early.risk_forecast([1, 10], weights=weights)
    expected = [early.forecast(n, overnight=True).iloc[:2, :2].sum().sum() / 4 for n in (1, 10)]
    np.testing.assert_allclose(table["variance"], expected)
    own = early.risk_forecast([1, 10]).loc[list(weights), "value_at_risk"]
    assert (table["value_at_risk"] < own.groupby("end").mean()).all()
    with pytest.warns(jv.DataWarning, match="sum to 100"):
        early.risk_forecast(weights=dict.fromkeys(weights, 50))
