from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm

import jaxvol as jv
from jaxvol.inference.results.truth.about import about
from jaxvol.inference.results.truth.band import Truth
from jaxvol.inference.results.truth.process import LogNormal

ACD = {"omega": 30.0, "alpha1": 0.2, "beta1": 0.7}
DAYS = 12
# Near the fits' own `theta` and `pi`, which are all that a reader takes from the model.
MARKETS = {
    "li_nolte": {"theta": -0.16, "pi": 0.0},
    "pelletier_wei": {"theta": -0.2, "pi": 0.29},
    "news_and_bounce": {"theta": -0.1, "pi": 0.0},
}


@cache
def market(name):
    return getattr(jv.simulate, name)(DAYS, seed=7, tick_size=0.01)


@cache
def durations(name):
    return jv.price_durations(market(name).ticks)


def as_if_fitted(data):
    """The band's law needs no search, only a result that owns its sample."""
    return replace(jv.ACD().at(ACD, data), status="converged")


def coverage(truth, band):
    return truth.between(band["lower"], band["upper"]).mean()


@pytest.mark.parametrize("name", MARKETS)
def test_bands_of_durations_hold_the_truth(name):
    fit, truth = as_if_fitted(durations(name)), market(name).spot_volatility()
    for smoothed in (True, False):
        spot = fit.spot_volatility(smoothed=smoothed)
        assert 0.8 <= coverage(truth, spot) <= 0.97
        assert ((spot["lower"] < spot["volatility"]) & (spot["volatility"] < spot["upper"])).all()
    assert coverage(market(name).spot_volatility("1h"), fit.spot_volatility("1h")) >= 0.8
    assert 0.35 <= coverage(truth, fit.spot_volatility(level=0.5)) <= 0.7
    daily = fit.integrated_variance()
    assert coverage(market(name).integrated_variance(), daily) >= 0.75
    assert (daily["upper"] / daily["lower"]).max() < 2


@pytest.mark.parametrize("name", MARKETS)
def test_the_law_from_price_changes_holds_the_truth(name):
    changes = jv.price_changes(market(name).ticks, "10s")
    sessions = changes.sessions
    truth = Truth(jv.SkellamGAS()._readers(MARKETS[name], changes), sessions)
    settled, grid = truth.settle(), sessions.grid("5min")
    # In Li's market the noise is a fixed share of the variance, and in Pelletier's far from it.
    if name != "news_and_bounce":
        assert settled.reader == (name == "li_nolte")
    real = market(name).spot_volatility().to_numpy() ** 2 * 300 / sessions.year_seconds
    for smoothed in (True, False):
        law = truth.law(settled, grid, np.full(len(real), real.mean()), smoothed=smoothed)
        _, lower, upper = about(law.mean, law, 0.9)
        assert 0.8 <= np.mean((lower < real) & (real < upper)) <= 0.97
    real = market(name).integrated_variance().to_numpy()
    law = truth.law(settled, sessions.grid(None), np.full(DAYS, real.mean()), smoothed=True)
    _, lower, upper = about(law.mean, law, 0.9)
    assert np.mean((lower < real) & (real < upper)) >= 0.75


def test_a_band_has_its_level_and_contains_an_estimate_that_is_far_off():
    estimate = np.exp([-20.0, -1.0, 0.0, 0.2, 30.0])
    law = LogNormal(np.full(5, np.exp(0.125)), np.full(5, 0.25))
    _, lower, upper = about(estimate, law, 0.8)
    np.testing.assert_allclose(lognorm(0.5).cdf(upper) - lognorm(0.5).cdf(lower), 0.8)
    assert ((lower < estimate) & (estimate < upper)).all()
    np.testing.assert_allclose([lower[2], upper[2]], lognorm(0.5).ppf([0.1, 0.9]))


def test_the_models_own_band_has_the_same_estimate_and_only_the_parameters_error():
    fit = as_if_fitted(durations("news_and_bounce"))
    own = fit.integrated_variance(band="model")
    np.testing.assert_array_equal(own["variance"], fit.integrated_variance()["variance"])
    np.testing.assert_array_equal(own["lower"], own["upper"])


def test_apply_carries_what_was_settled_and_looks_no_further_than_it_must(tmp_path):
    ticks = market("news_and_bounce").ticks
    fit = as_if_fitted(jv.price_durations(ticks, threshold=0.002))
    day = ticks.select(start=str(ticks.sessions.dates[-1]))
    fit.apply(day).save(tmp_path / "day")
    applied = jv.load(tmp_path / "day")
    pd.testing.assert_frame_equal(applied.spot_volatility(), fit.spot_volatility()[-78:], rtol=1e-9)

    early = day.seconds <= 12_000
    morning = replace(
        day, time=day.time[early], price=day.price[early], offsets=np.r_[0, early.sum()]
    )
    whole, part = (each.spot_volatility(smoothed=False) for each in (applied, fit.apply(morning)))
    pd.testing.assert_frame_equal(whole[:40], part[:40], rtol=1e-9)


def test_a_span_opens_at_the_usual_level_in_a_steady_market():
    data, grid = durations("li_nolte"), durations("li_nolte").sessions.grid("5min")
    spot = as_if_fitted(data).spot_volatility(smoothed=False)
    truth = Truth(jv.ACD()._readers({}, data), data.sessions)
    estimate = spot["volatility"].to_numpy() ** 2 * 300 / data.sessions.year_seconds
    settled = truth.settle()
    pooled, alone = (
        truth.law(each, grid, estimate, smoothed=False).log_variance[grid.end <= 1800].mean()
        for each in (settled, replace(settled, level_variance=np.inf))
    )
    assert pooled < alone / 2


@pytest.mark.parametrize("smoothed", [True, False])
@pytest.mark.parametrize("shift", [-2.0, 2.0])
def test_a_span_far_from_the_usual_level_is_not_drawn_to_it(shift, smoothed):
    data, grid = durations("li_nolte"), durations("li_nolte").sessions.grid("5min")
    truth = Truth(jv.ACD()._readers({}, data), data.sessions)
    real = market("li_nolte").spot_volatility().to_numpy() ** 2 * 300 / data.sessions.year_seconds
    settled = truth.settle()
    moved = replace(settled, level=settled.level + shift)
    law = truth.law(moved, grid, np.full(len(real), real.mean()), smoothed=smoothed)
    _, lower, upper = about(law.mean, law, 0.9)
    assert np.mean((lower < real) & (real < upper)) >= 0.8


def test_spans_with_one_tick_two_ticks_or_a_flat_price_get_finite_bands():
    frame = market("li_nolte").ticks.select(end="2020-01-08").to_frame()[::5]
    day, row = frame["time"].dt.day, frame.groupby(frame["time"].dt.day).cumcount()
    frame.loc[day == 6, "price"] = 100.0
    frame = frame[((day != 7) | (row < 1)) & ((day != 8) | (row < 2))]
    with pytest.warns(jv.DataWarning):
        ticks = jv.Ticks.from_frame(frame, session="XNYS")
        made = [jv.price_durations(ticks), *(jv.price_changes(ticks, s) for s in (None, "1min"))]
    grid = ticks.sessions.grid("7min")
    for model, data in zip([jv.ACD(), jv.SkellamGAS(), jv.SkellamGAS()], made, strict=True):
        truth, estimate = (
            Truth(model._readers({}, data), ticks.sessions),
            np.full(len(grid.end), 1e-5),
        )
        for smoothed in (True, False):
            law = truth.law(truth.settle(), grid, estimate, smoothed=smoothed)
            assert np.isfinite(law).all() and (np.array(law) > 0).all()
