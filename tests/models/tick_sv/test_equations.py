"""What the likelihood assumes of the measurements, against the simulator's true variance."""

import numpy as np
import pytest
from scipy.special import gammainc

import jaxvol as jv
from jaxvol.models.tick_sv import equations

DAYS, BINS = 60, 390
PARAMS = {"mu": -19.0, "persistence": 0.7, "day_sd": 0.3, "kappa": 4e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 1e-4, "shift_mean": 0.6, "shift_sd": 0.5, "burst_sd": 0.4, "fast_sd": 0.3}


def table_of(ticks, step=5):
    return jv.TickSV(step=step, diurnal=0)._calibrated_on(ticks).measured[True].table


def simulated(days=DAYS, seed=0, **changed):
    """Return ticks, and the true variance of each bin."""
    ticks = jv.TickSV(diurnal=0).simulate(PARAMS | changed, days=days, seed=seed)
    truth = np.full((days, BINS), np.nan)
    truth[ticks.span, (ticks.seconds // 60).astype(int)] = ticks.extra["true_variance"]
    return ticks, truth


@pytest.fixture(scope="module")
def market():
    return simulated()


def test_the_history_runs_above_the_level_by_its_excess(market):
    ticks, truth = market
    params, local = equations.completed(PARAMS), table_of(ticks).log_local.reshape(truth.shape)
    levels = np.log(truth) - equations.dynamics(params, 60, np).fresh_factor[0]
    excess = equations.history_excess(params, 60)
    assert excess > 0.2
    assert np.mean(local - levels) == pytest.approx(excess, abs=0.02)


def test_a_bin_follows_its_gamma_distribution():
    steady = dict.fromkeys(("factor_sd", "burst_sd", "fast_sd", "shift_rate"), 1e-9)
    ticks, truth = simulated(**steady)
    table = table_of(ticks, step=2)
    ratio = np.maximum(table.value, 0) / (truth.ravel() / np.exp(table.log_local) + table.floor)
    uniform = gammainc(table.shape, table.shape * ratio)
    for level, error in ((0.01, 0.004), (0.1, 0.01), (0.5, 0.015), (0.99, 0.003)):
        assert np.mean(uniform < level) == pytest.approx(level, abs=error)


@pytest.mark.parametrize(("per_day", "step"), [(2000, 3), (5000, 15)])
def test_bursts_are_recovered_though_the_table_blurs_them(per_day, step):
    """Taken at face value, these tables give a `burst_sd` a quarter too small."""
    ticks = jv.TickSV(diurnal=0).simulate(PARAMS, days=DAYS, per_day=per_day)
    fit = jv.TickSV(step=step, diurnal=0).fit(ticks)
    assert fit.model._calibrated.contrast < 0.8
    assert fit.params["burst_sd"] == pytest.approx(PARAMS["burst_sd"], rel=0.12)


def test_a_step_longer_than_a_bin_claims_to_know_nothing_of_bursts():
    ticks = jv.TickSV(diurnal=0).simulate(PARAMS, days=20, per_day=100)
    fit = jv.TickSV(step=120, diurnal=0).fit(ticks)
    assert fit.converged and fit.std_errors["burst_sd"] == pytest.approx(0.5, rel=0.05)


def test_the_blur_leaves_the_mean_variance_as_it_is():
    params = equations.completed(PARAMS)
    sharp, blurred = (equations.as_measured(params, {"bin": 60, "contrast": x}) for x in (1, 0.5))
    assert blurred["burst_sd"] == sharp["burst_sd"] / 2
    means = (
        equations.day_level(each, -18.0, True, np)[0] + each["burst_sd"] ** 2 / 2
        for each in (sharp, blurred)
    )
    assert next(means) == pytest.approx(next(means), abs=1e-12)


@pytest.mark.parametrize("persistence", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("has_history", [True, False])
def test_no_day_tells_mu_from_the_sample_s_distance_to_it(persistence, has_history):
    """Else a first day would make `mu` too sure, and a bent ridge would defeat the samplers."""
    model, constants = jv.TickSV(), {"bin": 60, "level": -18.5, "contrast": 1.0}

    def level(distance):
        own = {"mu": -19 + distance, "history_bias": distance, "persistence": persistence}
        own = equations.completed(PARAMS | own)
        params = model._couple(own, constants)
        assert model._uncouple(params, constants) == pytest.approx(own)
        return equations.day_level(equations.as_measured(params, constants), -18.5, has_history, np)

    assert level(0.5) == pytest.approx(level(0.0), abs=0.02)


def test_persistence_may_be_held_at_zero():
    fit = jv.TickSV(diurnal=0).fit(simulated(days=5)[0], fixed={"persistence": 0.0})
    assert fit.converged and np.isfinite(fit.std_errors).all()
