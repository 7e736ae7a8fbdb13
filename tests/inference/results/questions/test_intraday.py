from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.inference.results.questions.reverting import expected_variance

MODELS = {
    "TickSV": jv.TickSV(),
    "SPD": jv.SPD(),
    "CPD": jv.CPD(),
    "ACD": jv.ACD(),
    "Skellam": jv.SkellamGAS(),
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")


@pytest.fixture(scope="module")
def market():
    return jv.simulate.news_and_bounce(8, seed=2, trades_a_day=3000)


@pytest.fixture(scope="module", params=MODELS)
def fit(request, market):
    return MODELS[request.param].fit(market.ticks)


def test_the_paths_quantiles_are_the_bands(fit):
    paths, spot = fit.paths("15min", draws=2000, seed=1), fit.spot_volatility("15min")
    assert paths.index.equals(spot.index) and list(paths) == list(range(2000))
    for level, limit in ((0.05, "lower"), (0.95, "upper")):
        np.testing.assert_allclose(paths.quantile(level, axis=1), spot[limit], rtol=0.04)
    pd.testing.assert_frame_equal(fit.paths("2h", 7), fit.paths("2h", 7))
    assert not fit.paths("2h", 7, band="model").equals(fit.paths("2h", 7, 1, band="model"))


def test_the_paths_are_joint(fit):
    """A day's total is as sure as its band says, unlike that of unlinked or lockstep draws."""
    paths, days = fit.paths("1min", draws=500), fit.integrated_variance()

    def miss(draws):
        totals = pd.DataFrame(draws**2).groupby(paths.index.date).mean()
        widths = np.log(totals.quantile(0.95, axis=1) / totals.quantile(0.05, axis=1))
        return abs(np.log(widths.mean() / np.log(days["upper"] / days["lower"]).mean()))

    draws = paths.to_numpy()
    unlinked, lockstep = np.random.default_rng(0).permuted(draws, axis=1), np.sort(draws)
    assert miss(draws) < min(miss(unlinked), miss(lockstep)) / 3


def test_forecasts_have_the_same_columns_and_are_near_the_truth(fit, market):
    rolling, truth = fit.rolling_forecast(), market.spot_volatility()
    assert list(rolling) == ["volatility", "lower", "upper", "variance"]
    np.testing.assert_allclose(rolling["volatility"] ** 2, rolling["variance"] * 78 * 252)
    assert 0.7 < (truth**2 / rolling["volatility"] ** 2).mean() < 1.3
    assert truth.between(rolling["lower"], rolling["upper"]).mean() > 0.85
    ahead = fit.forecast(every="1h")
    assert list(ahead) == list(rolling) and len(ahead) == 7
    assert ahead.index[0] == pd.Timestamp("2020-01-14 09:30", tz="America/New_York")


def test_no_forecast_looks_ahead(fit, market):
    frame, cut = market.ticks.to_frame(), pd.Timestamp("2020-01-13 14:00", tz="America/New_York")
    whole = fit.apply(market.ticks).rolling_forecast()
    part = fit.apply(frame[frame["time"] <= cut], session="XNYS")
    pd.testing.assert_frame_equal(part.rolling_forecast()[:cut][:-1], whole[:cut][:-1], rtol=1e-6)
    ahead = part.forecast("5min")
    assert ahead.index[0] == cut
    assert ahead["variance"].item() == pytest.approx(whole["variance"][cut], rel=0.05)


def test_any_model_studies_events(fit, market):
    times = market.ticks.sessions.index[[1, 4, 6]] + pd.Timedelta("12h")
    study = fit.event_study(times, "1h", "1h", "1h")
    assert study["ratio"].between(0.5, 2).all() and (study["lower"] < study["ratio"]).all()


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jv.SPD(diurnal=False), {"kappa": 3e-4, "mu": -18.0, "sigma": 0.015, "day_sd": 0.3}),
        (jv.SPD(diurnal=False), {"kappa": 0.05, "mu": -18.0, "sigma": 0.25, "day_sd": 0.3}),
        (jv.CPD(), {"shape": 4.0, "rate": 400.0, "p": 0.05}),
        (jv.ACD(), {"omega": 8.0, "alpha1": 0.2, "beta1": 0.72}),
        (jv.LogACD(), {"nu0": 0.45, "phi1": 0.9, "theta1": -0.65, "var_nu0": -0.5}),
    ],
)
def test_a_forecast_is_the_mean_of_the_models_own_events(model, params, x64):
    data = model.simulate(params, days=100, seed=1)
    grid, ends = data.sessions.grid("10min"), data.span + 1j * (data.start + data.values)
    counts = np.diff(
        np.searchsorted(ends, grid.span + 1j * np.array([grid.start, grid.end])), axis=0
    )
    state = model._resolve(data)._reversion(params, data, grid.span, grid.start)
    found = expected_variance(state, lambda _: None, data.sessions, grid, grid.start)
    thirds = pd.qcut(found, 3, labels=False)
    outcomes = np.bincount(thirds, counts[0] * data.credit[0])
    np.testing.assert_allclose(outcomes / np.bincount(thirds, found), 1, atol=0.1)


def test_released_forecasts_of_durations_keep_their_meaning(market):
    fit = jv.ACD().fit(market.ticks)
    assert list(fit.forecast().index) == list(range(1, 11)) and "median" in fit.forecast(3)
    assert len(fit.forecast("30min")) == 6 and len(fit.forecast(every=None)) == 1
    with pytest.raises(jv.DataError, match="one horizon"):
        fit.forecast("30min", paths=5)
    with pytest.warns(jv.DataWarning, match="look ahead"):
        replace(fit, data=replace(fit.data, causal=None)).rolling_forecast()


def test_a_posteriors_paths_go_to_arviz(market):
    fit = jv.TickSV().fit(market.ticks)
    draws = {name: np.full((2, 15), value) for name, value in fit.estimates.items()}
    draws["mu"] += np.linspace(-1e-3, 1e-3, 30).reshape(2, 15)
    known = {name: getattr(fit, name) for name in ("model", "data", "nobs", "dtype", "status")}
    posterior = fit.model._posterior_class(**known, message="", draws=draws)
    found = posterior.to_arviz(log_likelihood=False, paths="130min").posterior["volatility"]
    spot = fit.spot_volatility("130min")["volatility"]
    assert found.dims == ("chain", "draw", "time") and found.shape == (2, 15, 24)
    assert found["time"][0] == np.datetime64("2020-01-02T14:30")
    np.testing.assert_allclose(found.mean(("chain", "draw")), spot, rtol=0.1)
    np.testing.assert_allclose(posterior.paths("130min", 200).mean(axis=1), spot, rtol=0.1)
