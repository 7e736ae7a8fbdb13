import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol._util import saving

TRUE = {"omega": 30.0, "alpha1": 0.15, "beta1": 0.75}


def slow_means(x, start, coefficients):
    """`coefficients(i)` gives the intercept, the alphas and the betas of spell `i`."""
    psi = [start]
    for i in range(1, len(x)):
        omega, alphas, betas = coefficients(i)
        lagged = [
            weight * (values[i - j] if i >= j else start)
            for weights, values in ((alphas, x), (betas, psi))
            for j, weight in enumerate(weights, 1)
        ]
        psi.append(omega + sum(lagged))
    return np.array(psi)


@pytest.fixture(scope="module")
def reference(shared):
    x = pd.read_csv(shared / "reference/acd_input.csv.gz")["adj_dur"]
    return x, json.loads((shared / "reference/acd_fits.json").read_text())


@pytest.fixture(scope="module")
def series():
    return jv.ACD().simulate(TRUE, 34_767, seed=1)


@pytest.fixture(scope="module")
def fit(series):
    return jv.ACD().fit(series)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (jv.ACD(), "ACD_exponential"),
        (jv.ACD(errors="weibull"), "ACD_weibull"),
        (jv.TACD(threshold=1), "TACD_exponential"),
    ],
)
def test_fit_equals_acdm(reference, model, name):
    fit, best = model.fit(reference[0]), reference[1][name]["tight"]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best["loglik"], abs=1e-3)
    assert fit.params.to_dict() == pytest.approx(best["coef"], rel=1e-3)
    # ACDm's Hessian is numerical, and coarse next to TACD's negative intercept.
    assert fit.std_errors.to_dict() == pytest.approx(best["se"], rel=0.03)


def test_fit_recovers_the_parameters(fit):
    assert (np.abs(fit.params - pd.Series(TRUE)) < 3 * fit.std_errors).all()
    assert stats.kstest(fit.residuals("uniform"), "uniform").pvalue > 0.01


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_does_not_matter(series, fit, scale):
    scaled = jv.ACD().fit(series.values * scale)
    np.testing.assert_allclose(scaled.params, fit.params * [scale, 1, 1], rtol=1e-6)
    assert scaled.log_likelihood == pytest.approx(fit.log_likelihood - len(series) * np.log(scale))


@pytest.mark.parametrize("seed", range(8))
def test_independent_durations_warn(seed):
    with pytest.warns(jv.ConvergenceWarning):
        fit = jv.ACD().fit(np.random.default_rng(seed).exponential(size=34_767))
    assert not fit.to_frame().isna().any(axis=None)


def test_a_covariate_is_recovered_and_its_twin_warns():
    z = np.random.default_rng(0).uniform(5, 6, 3000)
    truth = TRUE | {"omega": -300.0, "coef_z": 60.0}
    data = jv.ACD().simulate(truth, 3000, covariates={"z": z}).with_covariates({"twin": z})
    fit = jv.ACD().fit(data, fixed={"coef_twin": 0})
    assert (np.abs(fit.params - pd.Series(truth)) / fit.std_errors).max() < 3
    with pytest.warns(jv.ConvergenceWarning, match="coef_z, coef_twin"):
        assert not jv.ACD().fit(data).to_frame().isna().any(axis=None)
    with pytest.raises(jv.DataError, match="future values"):
        fit.forecast(2)


def test_every_option_together_equals_a_plain_loop(x64):
    data = jv.ACD().simulate(TRUE, days=3, seed=2)
    data = data.with_covariates({"z": np.random.default_rng(0).uniform(size=len(data))})
    model = jv.ACD(2, 2, "gamma", censored=True, estimate_initial=True, diurnal="quadratic")
    params = TRUE | {"alpha2": -0.05, "beta2": 0.1, "a1": 2.0, "a2": -0.4, "coef_z": 9.0}
    params |= {"initial": 200.0, "shape": 1.3}
    expected = 0.0
    for day in range(3):
        x = np.r_[data.values[data.span == day], data.tail[day]]
        z = np.r_[data.covariates["z"][data.span == day], data.tail_covariates["z"][day]]
        curve = 2 * ((np.cumsum(x) - x) / 23_400 - 0.4) ** 2 + 1
        psi = slow_means(x * curve, 200, lambda i, z=z: (30 + 9 * z[i], [0.15, -0.05], [0.75, 0.1]))
        law = stats.gamma(1.3, scale=psi / curve / 1.3)
        expected += law.logpdf(x)[:-1].sum() + law.logsf(x)[-1]
    both = jax.jit(jax.value_and_grad(lambda at: model.log_likelihood(at, data)))
    value, gradient = both(params)
    assert value == pytest.approx(expected, rel=1e-10)
    for name, at in params.items():
        above, below = (both(params | {name: at * (1 + step)})[0] for step in (1e-6, -1e-6))
        assert float(gradient[name]) == pytest.approx(float(above - below) / (2e-6 * at), rel=1e-4)


def test_three_regimes_equal_a_plain_loop_and_simulate_consistently():
    regimes = np.array([[-0.01, 0.3, 0.9], [0.1, 0.1, 0.8], [0.4, 0.05, 0.6]])
    names = [f"{name}_regime{regime}" for regime in (1, 2, 3) for name in TRUE]
    params = dict(zip(names, regimes.ravel(), strict=True)) | {"kappa": 1.5, "sigma2": 0.2}
    model = jv.TACD(errors="burr", threshold=(0.5, 1.5))
    x = model.simulate(params, 2000).values
    rows = regimes[np.searchsorted([0.5, 1.5], np.roll(x, 1))]
    psi = slow_means(x, x.mean(), lambda i: (rows[i, 0], rows[i, 1:2], rows[i, 2:]))
    fit = model.at(params, x)
    np.testing.assert_allclose(fit.residuals(), x / psi)
    assert stats.kstest(fit.residuals("uniform"), "uniform").pvalue > 0.01


def test_forecast_has_the_exact_mean_and_the_one_step_quantiles(series, fit):
    omega, alpha, beta = fit.params
    last = series.values[-1]
    means = [omega + alpha * last + beta * last / fit.residuals().iloc[-1]]
    for _ in range(3):
        means.append(omega + (alpha + beta) * means[-1])
    forecast = fit.forecast(4)
    np.testing.assert_allclose(forecast["mean"], means)
    quantiles = stats.expon(scale=means[0]).ppf([0.05, 0.5, 0.95])
    np.testing.assert_allclose(forecast.loc[1, ["lower", "median", "upper"]], quantiles, rtol=0.1)


def test_results_follow_durations_that_are_edited_in_place():
    data = jv.ACD().simulate(TRUE, days=3)
    fit = jv.ACD().at(TRUE, data)
    before = jv.ACD().log_likelihood(TRUE, data), fit.integrated_variance()
    data.credit[:] *= 2
    data.tail_credit[:] *= 2
    pd.testing.assert_frame_equal(fit.integrated_variance(), 2 * before[1])
    data.values[:] /= 2
    after = jv.ACD().log_likelihood(TRUE, data)
    assert after == jv.ACD().log_likelihood(TRUE, replace(data)) != before[0]


def test_residuals_that_are_all_alike_are_not_tested():
    with pytest.warns(jv.DataWarning, match="all alike"):
        table = jv.ACD().at(TRUE, [300.0] * 5).diagnostics()
    assert list(table["p_value"].isna()) == [True, True, False]


def test_a_fit_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = saving.read(tmp_path / "fit")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.forecast(4), fit.forecast(4))


def test_replicates_have_the_shape_and_units_of_the_data():
    data = jv.ACD().simulate(TRUE, days=3, threshold=0.002)
    again = jv.ACD(covariates=())._replicate(TRUE, data, seed=1)
    np.testing.assert_allclose(again.tail_start + again.tail, 23_400)
    np.testing.assert_allclose(again.credit, 4e-6)
    assert again.values.mean() == pytest.approx(300, rel=0.4)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: jv.ACD(errors="normal"), "one of"),
        (lambda: jv.ACD(p=0), "at least 1"),
        (lambda: jv.ACD(q=1.5), "whole number"),
        (lambda: jv.ACD(variance="other"), "hazard"),
        (lambda: jv.TACD(threshold=(2, 1)), "increasing"),
        (lambda: jv.ACD(covariates="z").fit([1, 2]), "lack covariate"),
        (lambda: jv.ACD(censored=True).fit([1, 2]), "unfinished"),
        (lambda: jv.ACD().simulate(TRUE), "either n"),
        (lambda: jv.ACD().simulate(TRUE | {"omega": -30}, 500), "not positive"),
        (lambda: jv.ACD(diurnal=True).simulate(TRUE, 5), "clock"),
        (
            lambda: jv.ACD()._sessions(replace(jv.ACD().simulate(TRUE, days=3), credit=None)),
            "price",
        ),
    ],
)
def test_bad_requests_are_refused(work, message):
    with pytest.raises(jv.DataError, match=message):
        work()


def test_tacd_draws_again_the_series_whose_mean_falls_to_zero():
    model = jv.TACD(threshold=1.0)
    regimes = {"omega": (0.1, 3.0), "alpha1": (0.1, -0.2), "beta1": (0.8, 0.0)}
    params = {f"{name}_regime{i + 1}": both[i] for name, both in regimes.items() for i in (0, 1)}
    with pytest.warns(jv.DataWarning, match="drawn again"):
        data = model.simulate(params, days=8, per_day=100)
    assert np.isfinite(model.log_likelihood(params, data))
