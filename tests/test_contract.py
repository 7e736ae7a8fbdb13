"""Every likelihood model through every verb.

Compiling is nearly all of the cost. So each model sees small samples of one padded shape. The
models' own tests check their numbers closely. A sampler sees only a density and its gradient, so
it runs for one model of each kind, and the others get their draws from the fit.
"""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial

import arviz  # noqa: F401  Its first import of a day warns, which `pytest.warns` would raise.
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.signal import lfilter

import jaxvol as jv
from jaxvol.inference import objective
from jaxvol.inference.task import Task

INTRADAY = ["TickSV", "SPD", "ACD", "LogACD", "TACD", "CPD", "SkellamGAS"]
DAILY = ["ACH", "GARCH", "HARC", "JumpSize", "Overnight", "HARCJN"]
# HARCJN holds HARC and JumpSize at their defaults, so alone they take a form that compiles fast.
OPTIONS = {
    "HARC": {"arch": 0, "errors": "normal"},
    "JumpSize": {"arch": 0},
    "HARCJN": {"overnight": None},
}
# HMC; NUTS on derivatives that are carried forward, and on those in reverse; a daily model.
SAMPLED = ["TickSV", "ACD", "CPD", "GARCH"]
SESSIONS = 3
DAYS = 400
NUTS = {"chains": 1, "warmup": 0, "draws": 20, "seed": 1}
BAND_DRAWS = 20


@cache
def market(seed):
    return jv.simulate.li_nolte(SESSIONS, seed=seed, noise_ratio=0.2, jumps=False, tick_size=0.01)


def daily_measures(seed):
    """Return days in percent, with persistent variance and clustered jumps."""
    rng = np.random.default_rng(seed)
    slow = lfilter([0.25], [1, -0.95], rng.standard_normal((2, DAYS)))
    c = np.exp(slow[0] + 0.2 * rng.standard_t(6, DAYS))
    is_jump = rng.random(DAYS) < 0.3 * np.exp(slow[1] / 2)
    j = np.where(is_jump, c * np.exp(0.4 * rng.standard_normal(DAYS) - 1), 0.0)
    session, night = np.sqrt([c + j, 0.1 + c / 4]) * rng.standard_t(8, (2, DAYS))
    columns = {"c": c, "j": j, "open_to_close": session, "overnight": night}
    return pd.DataFrame(columns, pd.bdate_range("2020-01-01", periods=DAYS))


def as_frame(data):
    return data if isinstance(data, pd.DataFrame) else data.to_frame()


@contextmanager
def doubts(category):
    """Collect the warnings of one class, which so small a sample may earn. Others still raise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", category)
        yield caught


class Case:
    """A model, two samples, and the results that several tests read."""

    def __init__(self, name):
        self.is_intraday, self.is_sampled = name in INTRADAY, name in SAMPLED
        self.model = getattr(jv if self.is_intraday else jv.forecast, name)(**OPTIONS.get(name, {}))
        if self.is_intraday:
            self.market = market(0)
            self.data, self.other = self.market.ticks, market(1).ticks
        else:
            self.data, self.other = daily_measures(0), daily_measures(1)
        self.size = {"days": SESSIONS if self.is_intraday else DAYS}
        if name == "SkellamGAS":
            self.data, self.other = (
                jv.price_changes(ticks, every="1min") for ticks in (self.data, self.other)
            )
            self.size["per_day"] = len(self.data) // SESSIONS

    @cached_property
    def fit(self):
        with doubts(jv.ConvergenceWarning) as caught:
            fit = self.model.fit(self.data)
        assert fit.converged or caught
        return fit

    @cached_property
    def nuts(self):
        """Two free parameters, the best known, keep trajectories short without a warm-up."""
        free = (self.fit.std_errors / self.fit.params.abs()).nsmallest(2).index
        return NUTS | {"fixed": self.fit.params.drop(free).to_dict(), "progress": False}

    @cached_property
    def prior(self):
        return self.model.sample_prior(self.data, draws=25)

    @cached_property
    def posterior(self):
        if not self.is_sampled:
            fit, held = self.fit, tuple(self.nuts["fixed"])
            spread = fit.std_errors.mask(fit.params.index.isin(held), 0.0)
            z = np.random.default_rng(0).uniform(-0.1, 0.1, (len(spread), 1, NUTS["draws"]))
            draws = {k: fit.params[k] + spread[k] * z[i] for i, k in enumerate(spread.index)}
            return replace(self.prior, status="doubtful", fixed=held, draws=draws)
        with pytest.warns(jv.SamplingWarning, match="raise draws"):
            return self.model.sample(self.data, **self.nuts)


case_of = cache(Case)


@pytest.fixture(scope="module", params=INTRADAY + DAILY)
def case(request):
    return case_of(request.param)


def test_no_model_is_left_out():
    names = {
        name
        for module in (jv, jv.forecast)
        for name in module.__all__
        if hasattr(getattr(module, name), "sample_prior") and name != "Model"
    }
    # PooledHAR cannot simulate, so forecast/test_pooled.py takes it through the other verbs.
    assert names == {*INTRADAY, *DAILY, "PooledHAR"}


def test_fit_and_summary(case):
    fit = case.fit
    assert fit.status in ("converged", "boundary", "singular")
    assert np.isfinite(fit.params).all()
    assert (fit.std_errors > 0).all()
    assert fit.aic == pytest.approx(2 * len(fit.params) - 2 * fit.log_likelihood)
    assert all(word in fit.summary() for word in (fit.status, *fit.params.index))


def test_at_and_log_likelihood_agree_with_the_fit(case):
    fit = case.fit
    given = case.model.at(fit.params, case.data)
    assert given.status == "given"
    assert_series_equal(given.params, fit.params)
    assert given.log_likelihood == pytest.approx(fit.log_likelihood)
    assert case.model.log_likelihood(fit.params, case.data) == pytest.approx(fit.log_likelihood)


def test_the_gradient_matches_a_difference(case, x64):
    # Step off the maximum, where the slope is zero.
    point = (0.99 * case.fit.params).to_dict()
    rng = np.random.default_rng(0)
    step = {name: 1e-6 * value * rng.uniform(-1, 1) for name, value in point.items()}

    def total(params):
        return case.model.log_likelihood(params, case.data)

    gradient = jax.grad(total)(point)
    above, below = (total({k: point[k] + sign * step[k] for k in point}) for sign in (1, -1))
    expected = sum(float(gradient[name]) * step[name] for name in point)
    assert (above - below) / 2 == pytest.approx(expected, rel=1e-3)


def test_residuals(case):
    standardized, uniform = case.fit.residuals(), case.fit.residuals("uniform")
    assert len(standardized) == len(uniform) > 50
    assert np.isfinite(standardized).all()
    assert uniform.between(0, 1).all()
    assert uniform.mean() == pytest.approx(0.5, abs=0.1)
    assert uniform.std() == pytest.approx(12**-0.5, abs=0.06)


def test_simulate(case):
    params = case.fit.params
    with doubts(jv.DataWarning):
        first, again, other = (case.model.simulate(params, **case.size, seed=s) for s in (1, 1, 2))
    assert_frame_equal(as_frame(first), as_frame(again))
    assert not as_frame(first).equals(as_frame(other))
    # The simulator and the likelihood describe one law, so the ranks are uniform.
    uniform = case.model.at(params, first).residuals("uniform")
    assert uniform.mean() == pytest.approx(0.5, abs=0.1)
    assert uniform.std() == pytest.approx(12**-0.5, abs=0.06)


@pytest.mark.parametrize("name", SAMPLED)
def test_sample(name):
    case = case_of(name)
    posterior, fit = case.posterior, case.fit
    assert posterior.status == "doubtful"
    assert list(posterior.draws) == list(fit.params.index)
    assert {draws.shape for draws in posterior.draws.values()} == {(1, NUTS["draws"])}
    held = list(case.nuts["fixed"])
    np.testing.assert_allclose(posterior.params[held], fit.params[held])
    assert (posterior.std_errors.drop(held) > 0).all()
    # With two free parameters, a typical draw lies about one unit below the maximum.
    draws = pd.DataFrame({name: each[0] for name, each in posterior.draws.items()})
    totals = [case.model.log_likelihood(row, case.data) for _, row in draws.iterrows()]
    assert np.median(totals) == pytest.approx(fit.log_likelihood, abs=5)
    assert all(name in posterior.summary() for name in fit.params.index)


def test_fit_many(case):
    assets = {"bad": lambda: "no data", "same": case.data}
    # A second good asset compiles a wider program, so only the default model gets one.
    if isinstance(case.model, jv.TickSV):
        assets = {"other": case.other} | assets
    with pytest.warns(jv.ConvergenceWarning):
        batch = case.model.fit_many(assets, progress=False)
    assert list(batch.to_frame().index) == list(assets)
    assert batch["bad"].status == "failed"
    assert batch["same"].log_likelihood == pytest.approx(case.fit.log_likelihood, abs=0.01)
    if "other" in assets:
        own = case.model.log_likelihood(batch["other"].params, case.other)
        assert batch["other"].log_likelihood == pytest.approx(own)
        assert own > case.model.log_likelihood(case.fit.params, case.other)


@pytest.mark.parametrize("name", SAMPLED)
def test_sample_many(name):
    case = case_of(name)
    with pytest.warns(jv.SamplingWarning):
        batch = case.model.sample_many({"bad": lambda: "no data", "same": case.data}, **case.nuts)
    assert list(batch.to_frame()["status"]) == ["failed", "doubtful"]
    assert_series_equal(batch["same"].params, case.posterior.params)


def test_sample_prior(case):
    prior = case.prior
    assert prior.status == "prior"
    assert list(prior.draws) == list(case.fit.params.index)
    assert np.isfinite(prior.params).all()
    assert (prior.std_errors / case.fit.std_errors).max() > 1


def test_the_priors_have_a_density_and_a_slope_where_a_sampler_starts(case, x64):
    task = Task.of(case.model, case.data, priors={})
    log_prior = partial(objective.log_prior, task.spec, task.problem(task.layout(), np.float64))
    value, slope = jax.jit(jax.value_and_grad(log_prior))(task.start)
    assert np.isfinite(value) and value != 0 and np.isfinite(slope).all()


def test_predictive(case):
    first, second = case.posterior.predictive(draws=2)
    assert type(first) is type(case.posterior.data)
    assert 1 / 3 < len(first) / len(case.posterior.data) < 3
    assert not as_frame(first).equals(as_frame(second))
    assert_frame_equal(as_frame(first), as_frame(case.posterior.predictive(draws=2)[0]))


def test_apply(case):
    fit = case.fit
    same, other = fit.apply(case.data), fit.apply(case.other)
    assert same.nobs == fit.nobs
    assert same.log_likelihood == pytest.approx(fit.log_likelihood)
    assert other.log_likelihood != pytest.approx(fit.log_likelihood)
    assert_frame_equal(other.to_frame(), fit.to_frame())
    posterior = case.posterior.apply(case.other)
    assert posterior.nobs == other.nobs
    assert_series_equal(posterior.params, case.posterior.params)


@pytest.mark.parametrize("kind", ["fit", "posterior"])
def test_volatility(case, kind):
    result = getattr(case, kind)
    if not case.is_intraday:
        with pytest.raises(jv.DataError, match="intraday"):
            result.spot_volatility()
        return
    truth = case.market.spot_volatility(every="30min")
    spot = result.spot_volatility(every="30min", draws=BAND_DRAWS)
    daily = result.integrated_variance(draws=BAND_DRAWS)
    assert spot.index.equals(truth.index)
    assert len(daily) == SESSIONS
    for band in (spot, daily):
        assert ((band["lower"] > 0) & (band["lower"] < band["upper"])).all()
    assert (spot["volatility"] / truth).median() == pytest.approx(1, abs=0.25)
    from_spot = (spot["volatility"] ** 2).groupby(spot.index.date).mean() / 252
    np.testing.assert_allclose(daily["variance"], from_spot, rtol=0.1)


@pytest.mark.parametrize("name", DAILY)
def test_daily_predictions(name):
    case = case_of(name)
    filtered = case.fit.filtered()
    assert filtered.index.isin(case.data.index).all()
    assert np.isfinite(filtered.tail(50)).all(axis=None)
    assert filtered.nunique().max() > 1
    if isinstance(case.model, jv.forecast.GARCH | jv.HARCJN):
        ahead = case.fit.forecast(horizon=5)
        variance = ahead["variance"].mean() if isinstance(ahead, pd.DataFrame) else ahead
        assert 1 / 4 < variance / (case.data["c"] + case.data["j"]).tail(10).mean() < 4


def test_plot(case):
    figure = case.fit.plot()
    drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    plt.close(figure)
    assert any(len(y) > 50 and np.nanstd(y) > 0 for y in drawn)


def test_save_and_load(case, tmp_path):
    for result in (case.fit, case.posterior):
        result.save(tmp_path / "result.jaxvol")
        loaded = jv.load(tmp_path / "result.jaxvol")
        assert type(loaded) is type(result)
        assert loaded.model == result.model
        assert loaded.summary() == result.summary()
        assert_frame_equal(as_frame(loaded.data), as_frame(result.data))
        if case.is_intraday:
            both = (each.integrated_variance(draws=BAND_DRAWS) for each in (loaded, result))
            assert_frame_equal(*both)
        elif result is case.fit:
            assert_frame_equal(loaded.filtered(), result.filtered())
