"""What the likelihood assumes of the measurements, against the simulator's true variance."""

import numpy as np
import pytest
from scipy.special import gammainc

import jaxvol as jv
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.tables.sample import measure

DAYS, BLOCKS = 60, 390
PARAMS = {"mu": -19.0, "persistence": 0.7, "day_sd": 0.3, "kappa": 4e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 1e-4, "shift_mean": 0.6, "shift_sd": 0.5, "burst_sd": 0.4, "fast_sd": 0.3}


def simulated(days=DAYS, seed=0, **changed):
    """Return ticks, and the true variance of each block."""
    ticks = jv.TickSV(diurnal=0).simulate(PARAMS | changed, days=days, seed=seed)
    truth = np.full((days, BLOCKS), np.nan)
    truth[ticks.span, (ticks.seconds // 60).astype(int)] = ticks.extra["true_variance"]
    return ticks, truth


@pytest.fixture(scope="module")
def market():
    return simulated()


def test_the_history_runs_above_the_level_by_its_excess(market):
    ticks, truth = market
    params, local = equations.completed(PARAMS), measure(ticks, 5, 60, False, ()).blocks.local
    levels = np.log(truth) - equations.dynamics(params, 60, np).fresh_factor[0]
    excess = equations.history_excess(params, 60)
    assert excess > 0.25
    assert np.mean(np.log(local) - levels) == pytest.approx(excess, abs=0.02)


@pytest.mark.parametrize("step", [5, 15, 60])
def test_spill_is_the_slope_on_the_variance_of_the_blocks_beside(market, step):
    ticks, truth = market
    found = measure(ticks, step, 60, False, ())
    own, beside = truth[:, 1:-1], (truth[:, 2:] + truth[:, :-2]) / 2
    scale = (own + beside).ravel()
    regressors = np.c_[own.ravel(), beside.ravel()] / scale[:, None]
    slopes = np.linalg.lstsq(regressors, found.blocks.net[:, 1:-1].ravel() / scale)[0]
    assert found.spill == pytest.approx(slopes[1] / slopes.sum(), rel=0.15, abs=0.02)


def test_blurred_bursts_keep_the_mean_variance_and_the_history():
    params = equations.completed(PARAMS)
    sharp, blurred = (
        equations.as_measured(params, {"block": 60, "sharpness": each}) for each in (1, 0.64)
    )
    assert blurred["burst_sd"] == pytest.approx(0.8 * params["burst_sd"])
    for each in (sharp, blurred):
        assert each["mu"] + each["burst_sd"] ** 2 / 2 == pytest.approx(-19 + 0.4**2 / 2)
    assert blurred["mu"] + blurred["history_bias"] == pytest.approx(-19 + sharp["history_bias"])


def test_a_block_follows_its_gamma_law():
    steady = dict.fromkeys(("factor_sd", "burst_sd", "fast_sd", "shift_rate"), 1e-9)
    ticks, truth = simulated(**steady)
    blocks = measure(ticks, 5, 60, False, ()).blocks
    ratio = np.maximum(blocks.value, 0) / (truth + blocks.floor)
    uniform = gammainc(blocks.shape, blocks.shape * ratio)
    for level, error in ((0.01, 0.004), (0.1, 0.01), (0.5, 0.015), (0.99, 0.003)):
        assert np.mean(uniform < level) == pytest.approx(level, abs=error)


def test_squares_that_only_repeat_the_returns_are_no_gauge():
    for seed in range(6):
        ticks = simulated(10, seed)[0]
        assert jv.TickSV(step=5, diurnal=0)._resolve(ticks)._profile.gauges == ()
