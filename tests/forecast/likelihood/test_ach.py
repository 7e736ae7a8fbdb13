import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from scripts.harcjn_recovery import AUGMENTED, CALENDARS, published

MODEL = jv.ACH(weekdays=True, announcements=CALENDARS)
TRUTH = {k[7:]: v for k, v in published(AUGMENTED, "US").items() if k.startswith("hazard_")}
PLAIN = {"omega": 0.212, "alpha": 0.088, "beta": 0.858}


def slow_hazards(p, jumps, shifts):
    drift = p.get("omega", 0.0) + p["alpha"] * np.mean(shifts[:20])
    psi, last, hazards = drift / (1 - p["alpha"] - p["beta"]), -1, []
    for day, jump in enumerate(jumps):
        hazards.append(1 / (psi + shifts[day]))
        if jump:
            psi, last = p.get("omega", 0.0) + p["alpha"] * (day - last) + p["beta"] * psi, day
    return np.array(hazards)


def slow_shift(p, day):
    weekday = p.get(day.day_name().lower(), 0.0)
    waits = {n: len(pd.bdate_range(day, c[c >= day][0])) - 1 for n, c in CALENDARS.items()}
    return p["const"] + weekday + sum(p[name] * math.log(1 + n) for name, n in waits.items())


def test_augmented_hazard_matches_a_loop_and_uses_only_the_past():
    jumps = MODEL.simulate(TRUTH, 60).jump
    hazard = MODEL.at(TRUTH, jumps).hazard()
    assert_allclose(hazard, slow_hazards(TRUTH, jumps, [slow_shift(TRUTH, d) for d in jumps.index]))
    flipped = MODEL.at(TRUTH, jumps ^ (np.arange(60) >= 30)).hazard()
    assert_array_equal(flipped[:31], hazard[:31])
    assert not np.isfinite(MODEL.log_likelihood(TRUTH | {"const": -5.0}, jumps))


def test_likelihood_and_gradient(x64):
    jumps = jv.ACH().simulate(PLAIN, 200).jump.to_numpy()

    def slow(p):
        hazard = slow_hazards(p, jumps, np.zeros(200))
        return np.log(np.where(jumps, hazard, 1 - hazard)).sum()

    value, gradient = jax.value_and_grad(jv.ACH().log_likelihood)(PLAIN, jumps)
    assert_allclose(value, slow(PLAIN), rtol=1e-12)
    for name, x in PLAIN.items():
        difference = slow(PLAIN | {name: x + 1e-6}) - slow(PLAIN | {name: x - 1e-6})
        assert_allclose(gradient[name], difference / 2e-6, rtol=1e-5)


def test_recovers_table_4():
    fit = MODEL.fit(MODEL.simulate(TRUTH, 8000))
    assert fit.converged
    assert ((fit.params - pd.Series(TRUTH)).abs() < 3 * fit.std_errors).all()
    assert fit.std_errors.cpi < 0.1


def test_bad_data():
    dated = pd.Series([0, 1, 0, 0], pd.bdate_range("2020-01-06", periods=4))
    cases = [
        (jv.ACH(), np.zeros(50), "No day has a jump"),
        (jv.ACH(), [3, 1, 12], "Every day has a jump"),
        (jv.ACH(weekdays=True), dated.to_numpy(), "need dates"),
        (jv.ACH(announcements={"cpi": ["2020-01-07"]}), dated, "No cpi date is on or after"),
    ]
    for model, data, message in cases:
        with pytest.raises(jv.DataError, match=message):
            model.fit(data)


def test_the_start_carries_over_to_days_without_a_jump():
    jumps = MODEL.simulate(TRUTH, 60).jump
    fit, quiet = MODEL.at(TRUTH, jumps), jumps.argmax()
    assert quiet > 0
    assert_allclose(fit.apply(jumps[:quiet]).hazard(), fit.hazard()[:quiet], rtol=1e-12)


def test_says_when_it_is_not_stationary():
    jumps = np.random.default_rng(0).random(4000) < np.geomspace(0.9, 0.01, 4000)
    with pytest.warns(jv.ConvergenceWarning, match="not stationary"):
        assert "not stationary" in jv.ACH().fit(jumps).message
