import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions
from jaxvol.inference.task import Task

MODEL_IV = jv.LogACD(garch=True, fourier=2)
SEASON = {"nu0": 0.9, "nu1": 1.2, "nu2": -1.1, "nu_c1": 0.05, "nu_s1": 0.02}
SEASON |= {"nu_c2": -0.03, "nu_s2": 0.01}
TRUE = {"phi1": 0.8, "theta1": -0.55, "alpha1": 0.1, "beta1": 0.7} | SEASON
TRUE |= {f"var_{name}": value for name, value in SEASON.items()} | {"var_nu0": -2.5}


def season(params, prefix, t):
    waves = [f(2 * np.pi * j * t) for j in (1, 2) for f in (np.cos, np.sin)]
    return np.dot([params[prefix + name] for name in SEASON], [1, t, t**2, *waves])


def slow_log_likelihood(params, x, time):
    """Orders (2, 1) in the mean and (1, 1) in the variance, with Student-t errors."""
    phi1, phi2, theta, alpha, beta, df = (
        params[name] for name in ("phi1", "phi2", "theta1", "alpha1", "beta1", "df")
    )
    logs, error = [season(params, "", time[0]) / (1 - phi1 - phi2)] * 2, 0.0
    variance = square = np.exp(season(params, "var_", time[0])) / (1 - alpha - beta)
    total = 0.0
    for y, t in zip(np.log(x), time, strict=True):
        error = y - season(params, "", t) - phi1 * logs[-1] - phi2 * logs[-2] - theta * error
        variance = np.exp(season(params, "var_", t)) + alpha * square + beta * variance
        total += stats.t.logpdf(error, df, scale=np.sqrt(variance * (1 - 2 / df))) - y
        logs, square = [*logs, y], error**2
    return total


@pytest.fixture(scope="module")
def data():
    return MODEL_IV.simulate(TRUE, days=3)


def test_likelihood_and_gradient_equal_a_plain_loop(x64, data):
    model = jv.LogACD(2, 1, "t", garch=True, fourier=2)
    params = TRUE | {"phi2": 0.02, "df": 7.0}
    days = [(data.values[data.span == d], data.start[data.span == d] / 23_400) for d in range(3)]
    both = jax.jit(jax.value_and_grad(lambda at: model.log_likelihood(at, data)))
    value, gradient = both(params)
    assert value == pytest.approx(sum(slow_log_likelihood(params, *day) for day in days), rel=1e-10)
    for name, at in params.items():
        above, below = (both(params | {name: at + step})[0] for step in (1e-5, -1e-5))
        assert float(gradient[name]) == pytest.approx(float(above - below) / 2e-5, rel=1e-4)


def test_model_ii_starts_at_the_mean_log_duration():
    x = np.array([2.0, 8.0, 1.0])
    errors = [np.log(2) - np.log(x).mean()]
    for before, now in zip(np.log(x), np.log(x[1:]), strict=False):
        errors.append(now - 0.3 - 0.8 * before + 0.5 * errors[-1])
    fit = jv.LogACD().at({"phi1": 0.8, "theta1": -0.5, "nu0": 0.3, "var_nu0": np.log(4)}, x)
    np.testing.assert_allclose(fit.residuals(), np.array(errors) / 2)


@pytest.mark.parametrize(
    "model",
    [
        jv.LogACD(2, 3, garch=(2, 2), fourier=3),
        jv.LogACD(0, 1, garch=(0, 0), fourier=0),
        jv.ACD(2, 2, "burr", diurnal=True),
        jv.TACD(errors="burr"),
    ],
)
def test_search_coordinates_map_one_to_one_to_parameters(data, model):
    task = Task.of(model, data.with_covariates({"z": data.start}))
    position = task.start + np.random.default_rng(0).normal(0, 0.3, len(task.names))
    np.testing.assert_allclose(task.from_params(task.to_params(position)), position, atol=1e-8)


def test_model_iv_recovers_its_parameters():
    truth = TRUE | {"nu0": 0.88}
    data = MODEL_IV.simulate(truth, days=252)
    # Spells that finish just before the close are short ones, so stop well before it.
    ends = np.split(data.start + data.values, data.offsets[1:-1])
    times = [day[: min(np.searchsorted(day, 21_000) + 1, 90)] for day in ends]
    fit = MODEL_IV.fit(jv.Durations.from_events(times, data.sessions))
    assert fit.converged
    assert (np.abs(fit.params - pd.Series(truth)) / fit.std_errors).max() < 3.5
    assert stats.kstest(fit.residuals("uniform"), "uniform").pvalue > 0.01


def test_model_iv_converges_on_a_year_of_ibm(shared):
    frame = pd.read_parquet(shared / "data/ibm_2024_sec.parquet")
    day, sessions = pd.factorize(frame["day"])[0], simulated_sessions(252)
    time = sessions.open[day] + (frame["time"].to_numpy(np.int64) - 34_200) * 10**9
    price = 190 + frame["diff"].astype(float).groupby(day).cumsum().to_numpy() / 100
    fit = MODEL_IV.fit(jv.Ticks(time, price, sessions, np.r_[0, np.cumsum(np.bincount(day))]))
    assert fit.converged
    assert np.isfinite(fit.std_errors).all()


@pytest.mark.parametrize(
    "options", [{"garch": (0, 1)}, {"garch": 1}, {"fourier": True}, {"errors": "weibull"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(jv.DataError):
        jv.LogACD(**options)
