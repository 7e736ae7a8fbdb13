import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ive
from scipy.stats import kstest

import jaxvol as jv
from jaxvol.models.skellam import jumps

TRUTH = {"omega": 1.5, "alpha": 0.08, "phi": 0.97, "theta": -0.6, "pi": 0.4}
MODEL = jv.SkellamGAS(diurnal=False)


def law(y, mean, dispersion, pi):
    """The probability of `y` and the score of the log dispersion, from neighbouring outcomes."""
    up, down = dispersion / 2 + max(mean, 0), dispersion / 2 + max(-mean, 0)
    z = 2 * np.sqrt(up * down)
    below, own, above = (
        np.exp(z - up - down) * (up / down) ** (k / 2) * ive(abs(k), z) for k in (y - 1, y, y + 1)
    )
    total = pi * (y == 0) + (1 - pi) * own
    return total, (1 - pi) * dispersion * ((below + above) / 2 - own) / total


def slow(days, omega, alpha, phi, theta, pi, power=0.0):
    total = 0.0
    for day in days:
        mean = excess = 0.0
        for y in day:
            dispersion = np.exp(omega + excess)
            probability, score = law(y, mean, dispersion, pi)
            if power:
                masses, scores = law(np.arange(-45, 46), mean, dispersion, pi)
                score /= (masses @ scores**2) ** power
            total += np.log(probability)
            mean, excess = theta * (y - mean), phi * excess + alpha * score
    return total


@pytest.fixture(scope="module")
def data():
    ticks = jv.simulate.pelletier_wei(days=2, seed=0, tick_size=0.01).ticks
    return MODEL.simulate(TRUTH, like=jv.price_changes(ticks, "10s"))


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data)


def test_the_fit_recovers_the_truth_and_agrees_with_a_slow_loop(data, fit):
    assert fit.converged
    assert (abs(fit.params - pd.Series(TRUTH)) < 3 * fit.std_errors).all()
    days = np.split(data.values, data.offsets[1:-1])
    assert fit.log_likelihood == pytest.approx(slow(days, **fit.params), rel=1e-10)
    assert fit._doubt() is None
    assert kstest(fit.residuals("uniform"), "uniform").pvalue > 0.01
    assert fit.residuals().std() == pytest.approx(1, abs=0.04)


def test_the_gradient_vanishes_and_the_curvature_is_right_by_finite_differences(data, fit):
    for step in 0.003 * np.linalg.cholesky(fit.covariance).T:
        high, low = (MODEL.log_likelihood(fit.params + h, data) for h in (step, -step))
        assert abs(high - low) < 2e-5
        assert 2 * fit.log_likelihood - high - low == pytest.approx(9e-6, rel=0.005)


def test_scaled_scores_and_their_slope(data, x64):
    y, model = data.values[:100], replace(MODEL, scaling="inverse_sqrt")
    at, way = pd.Series(TRUTH), pd.Series([1.0, -0.1, 0.2, 0.5, -0.7], list(TRUTH))

    def total(step):
        return model.log_likelihood({name: at[name] + step * way[name] for name in TRUTH}, y)

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    low, middle, high = (slow([y], **at + h * way, power=0.5) for h in (-1e-6, 0, 1e-6))
    assert value == pytest.approx(middle, rel=1e-8)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-4)


def test_the_bounce_factor_gives_the_variance_of_long_moves(data):
    runs = [MODEL.simulate(TRUTH, like=data, seed=seed) for seed in range(30)]
    efficient = sum(MODEL.at(TRUTH, run).states()["efficient_variance"].sum() for run in runs)
    moves = np.array([run.values.reshape(-1, 130).sum(axis=1) for run in runs])
    assert (moves**2).sum() / efficient == pytest.approx(1, abs=0.15)


def test_spot_and_daily_variance_add_up_the_changes(data, fit):
    each = fit.states()["efficient_variance"] * (0.01 / data.price) ** 2
    daily, spot = fit.integrated_variance(), fit.spot_volatility(draws=20, band="model")
    np.testing.assert_allclose(daily["variance"], np.bincount(data.span, each), rtol=1e-6)
    assert (spot["volatility"] ** 2).mean() == pytest.approx(252 * daily["variance"].mean())
    assert ((spot["lower"] < spot["volatility"]) & (spot["volatility"] < spot["upper"])).all()


def test_filtered_volatility_with_both_curves_ignores_later_trades():
    ticks = jv.simulate.pelletier_wei(days=1, seed=0, tick_size=0.01).ticks
    curves = {f"diurnal{k}": 0.3 / k for k in range(1, 6)}
    curves |= {"duration_short": 0.1, "duration_medium": 0.4, "duration_long": 0.8}
    later, spots = ticks.seconds > 12_000, []
    for each in (
        ticks,
        replace(ticks, time=ticks.time + 1000 * later, price=ticks.price + later * 0.03),
    ):
        given = jv.SkellamGAS().at(TRUTH | {"alpha": 0.01} | curves, jv.price_changes(each))
        spots.append(given.spot_volatility(smoothed=False))
    np.testing.assert_allclose(spots[0][:40], spots[1][:40], rtol=1e-12)
    assert not np.allclose(spots[0][40:], spots[1][40:])

    still = jv.SkellamGAS().at(TRUTH | {"alpha": 0.0} | curves, given.data)
    factor = still.states()["dispersion"] / np.exp(TRUTH["omega"])
    assert factor[abs(given.data.duration - 1) < 0.2].mean() == pytest.approx(1, abs=0.1)
    assert factor[given.data.duration > 5].mean() > 1.7


def test_a_bad_print_throws_only_the_papers_form_which_warns(data, fit):
    values = data.values.copy()
    values[500:502] = 250, -250
    spoilt = replace(data, values=values)
    usual, robust = (fit.apply(each).states()["variance"] for each in (data, spoilt))
    assert robust.max() < 10 * usual.max()
    assert robust.sum() == pytest.approx(usual.sum(), rel=0.25)
    with pytest.warns(jv.DataWarning, match="bad print"):
        replace(MODEL, robust=False).at(TRUTH, spoilt).integrated_variance(band="model")


def test_caps_spare_the_models_own_changes_and_look_only_back(data):
    np.testing.assert_array_equal(jumps.capped(data), data.values)
    values = np.tile([2, 0, -2, 0], 100)
    values[[5, 200, 202, 300]] = 90, 500, -500, 16
    capped = jumps.capped(jv.PriceChanges.from_array(values))
    # The first has too few moves before it. The third sees the second as 16.
    assert capped[[5, 200, 202, 300]].tolist() == [90, 16, -18, 16]
    np.testing.assert_array_equal(
        jumps.capped(jv.PriceChanges.from_array(values[:201])), capped[:201]
    )


def test_a_result_saved_without_the_option_keeps_the_papers_form(fit):
    assert fit.model.robust is True
    older = replace(fit, model=replace(fit.model, robust=None))
    assert older.model.robust is older.model._resolve(fit.data).robust is False


def test_the_news_of_eurusd_gives_a_sane_volatility(shared):
    with pytest.warns(jv.DataWarning):
        ticks = jv.read_ticks(shared / "data/lean/eurusd/20140502_quote.zip")
    params = {"omega": 3.9, "alpha": 0.08, "phi": 0.99, "theta": -0.03, "pi": 0.2}
    spot = MODEL.at(params, ticks).spot_volatility(band="model")["volatility"]
    assert 0.15 < spot.max() < 1


@pytest.mark.parametrize("name", ["skellam", "ziskellam"])
def test_fits_equal_those_of_gasmodel(shared, name):
    y = pd.read_csv(shared / "reference/gas2_input_ticks.csv.gz")["y"].dropna()
    theirs = json.loads((shared / "reference/gas2_fits.json").read_text())[
        f"trans_{name}_zero_mean"
    ]
    fit = jv.SkellamGAS(zero_inflated=name == "ziskellam", ma=False).fit(y)
    assert fit.model.robust is False
    assert fit.log_likelihood == pytest.approx(theirs["loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.params, list(theirs["coef"].values())[1:], atol=1e-4)
    np.testing.assert_allclose(fit.std_errors, list(theirs["se"].values())[1:], rtol=1e-3)


def test_bad_input_is_refused(data):
    for call, message in (
        (lambda: jv.SkellamGAS(scaling="fisher"), "scaling"),
        (lambda: jv.SkellamGAS(duration_effect=True).fit(data), "trade by trade"),
        (lambda: MODEL.fit(np.zeros(50)), "zero"),
        (lambda: MODEL.fit("trades.csv"), "no such file"),
        (lambda: MODEL.simulate(TRUTH | {"pi": 1.5}), "pi is 1.5"),
        (lambda: MODEL.simulate(TRUTH, 10, like=data), "like"),
    ):
        with pytest.raises(jv.DataError, match=message):
            call()


def test_changes_simulated_with_a_diurnal_curve_have_the_clock_to_fit_it():
    params = TRUTH | {f"diurnal{k}": 0.1 for k in range(1, 6)}
    changes = MODEL.simulate(params, days=2, per_day=2340)
    assert (changes.step, changes.time[-1]) == (10.0, changes.sessions.length)
    assert jv.SkellamGAS().at(params, changes).nobs == 4680
    assert changes.realized is None
