"""The GARCH regressions against the arch package, and against plain loops where it has none."""

import jax
import numpy as np
import pandas as pd
import pytest
from arch import univariate
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.forecast import GARCH, HARC, JumpSize, Overnight, backtest
from scripts.harcjn_recovery import AUGMENTED, published

DAILY = {"mu": 0.03, "omega": 0.05, "alpha1": 0.08, "beta": 0.87, "nu": 7.0}


def table(part):
    values = published(AUGMENTED, "US").items()
    return {k.removeprefix(f"{part}_"): v for k, v in values if k.startswith(part)}


def arch_model(y, x, order):
    volatility = univariate.GARCH(order, 0, 1)
    return univariate.LS(y, x, volatility=volatility, distribution=univariate.StudentsT())


def lagged_means(x):
    return pd.concat(
        [x.rolling(k).mean().shift().rename(f"{x.name}{k}") for k in (1, 5, 22)], axis=1
    )


@pytest.fixture(scope="module")
def returns():
    return GARCH(errors="t").simulate(DAILY, 2000)["return"]


def test_garch_t_agrees_with_arch(returns):
    theirs = univariate.arch_model(returns, dist="t").fit(disp="off", tol=1e-12)
    model = GARCH(errors="t")
    at_theirs = model.at(dict(zip(DAILY, theirs.params, strict=True)), returns)
    assert_allclose(at_theirs.log_likelihood, theirs.loglikelihood, rtol=1e-10)
    assert_allclose(at_theirs.residuals(), theirs.std_resid, rtol=1e-8)
    assert_allclose(at_theirs.forecast(22), theirs.forecast(horizon=22).variance.mean(axis=None))
    fit = model.fit(returns)
    assert fit.converged
    assert_allclose(fit.params, theirs.params, rtol=1e-3)
    assert_allclose(fit.robust_std_errors, theirs.std_err, rtol=0.01)
    assert_allclose(model.fit(returns / 100).params * [100, 1e4, 1, 1, 1], fit.params, rtol=1e-5)


def test_filter_undoes_the_simulation_and_fits_recover_it(returns):
    model = GARCH(errors="t")
    shocks = model._shocks(DAILY, np.random.default_rng(0), 2000)
    residuals = model.at(DAILY, model.simulate(DAILY, returns)).residuals()
    assert_allclose(residuals[300:], shocks[300:], rtol=1e-8)
    fits = [model.fit(model.simulate(DAILY, 2000, seed=seed)).params for seed in range(20)]
    estimates = pd.DataFrame(fits)
    assert ((estimates.median() - pd.Series(DAILY)).abs() < estimates.std()).all()


@pytest.mark.parametrize("scheme", ["rolling", "frozen"])
def test_garch_backtest_never_looks_ahead(returns, scheme):
    model, options = GARCH(errors="t"), {"window": 1970, "scheme": scheme, "horizon": (1, 22)}
    results = backtest(model, returns, **options)
    again = backtest(model, pd.concat([returns[:1975], 3 * returns[1975:]]), **options)
    early = results.origin <= returns.index[1974]
    assert list(again.forecast == results.forecast) == list(early)
    assert_allclose(results.forecast[0], model.fit(returns[:1970]).forecast())


def test_harc_and_jump_size_likelihoods_agree_with_arch():
    data = JumpSize().simulate(table("size"), HARC().simulate(table("continuous"), 1000), seed=1)
    log_c, jumps = np.log(lagged_means(data.c)), (data.j > 0) & (np.arange(1000) >= 22)
    x = log_c.join(np.log1p(lagged_means(data.j)))[22:]
    cases = [
        (HARC(), table("continuous"), arch_model(np.log(data.c[22:]), x, 2)),
        (JumpSize(), table("size"), arch_model(np.log(data.j[jumps]), log_c[jumps], 1)),
    ]
    for model, params, theirs in cases:
        expected = theirs.fix(list(params.values())).loglikelihood
        assert_allclose(model.log_likelihood(params, data), expected, rtol=1e-10)


def slow_overnight(p, data):
    night, c, j, move = (data[k].to_numpy() for k in ("overnight", "c", "j", "open_to_close"))
    square = np.average((night[1:76] - night[1:].mean()) ** 2, weights=0.94 ** np.arange(75))
    variance, total = square, 0.0
    for t in range(1, len(night)):
        side = "up" if move[t - 1] > 0 else "down"
        variance = p["omega"] + p["alpha1"] * square + p["beta"] * variance
        variance += p[f"c_{side}"] * c[t - 1] + p[f"j_{side}"] * j[t - 1]
        square = (night[t] - p["mu"]) ** 2
        total += stats.t.logpdf(square**0.5, p["nu"], scale=np.sqrt(variance * (1 - 2 / p["nu"])))
    return total


def test_overnight_likelihood_and_gradient(x64):
    model, params = Overnight(restricted=False), table("overnight")
    data = model.simulate(params, 100)
    value, gradient = jax.value_and_grad(model.log_likelihood)(params, data)
    assert_allclose(value, slow_overnight(params, data), rtol=1e-11)
    for name, x in params.items():
        up, down = (slow_overnight(params | {name: x + h}, data) for h in (1e-7, -1e-7))
        assert_allclose(gradient[name], (up - down) / 2e-7, rtol=1e-4, atol=1e-6)
    assert not np.isfinite(
        jax.value_and_grad(model.log_likelihood)(params | {"omega": -1.0}, data)[0]
    )


def test_a_simulation_warns_of_negative_variance():
    with pytest.warns(jv.DataWarning, match="fell below zero"):
        Overnight(restricted=False).simulate(table("overnight") | {"j_up": -5.0}, 100)


def test_bad_data(returns):
    with pytest.raises(jv.DataError, match="not prices"):
        GARCH().fit(100 + returns.cumsum().abs())
    with pytest.raises(jv.DataError, match="must vary"):
        GARCH().fit(np.zeros(100))
    with pytest.raises(jv.DataError, match="percent squared"):
        HARC().fit(pd.DataFrame({"c": returns**2 / 1e4, "j": 0.0}))


def test_the_starting_variance_carries_over(returns, tmp_path):
    fit = GARCH(errors="t").fit(returns)
    fit.save(tmp_path / "fit")
    changed = pd.concat([returns[:10], 3 * returns[10:]])
    for result in (fit, jv.load(tmp_path / "fit")):
        assert_allclose(result.apply(changed).filtered()[:11], fit.filtered()[:11], rtol=1e-12)
    assert_allclose(fit.apply(returns[:1]).forecast(), fit.filtered().variance.iloc[1])
    with pytest.warns(jv.DataWarning, match="same units"):
        fit.apply(returns / 100)


@pytest.mark.filterwarnings("ignore:Very large overnight:jaxvol.DataWarning")
def test_says_when_it_is_not_stationary(returns):
    with pytest.warns(jv.ConvergenceWarning, match="not stationary"):
        fit = GARCH(errors="t").fit(returns * np.where(np.arange(2000) < 1000, 1, 10))
    assert "not stationary" in fit.message
