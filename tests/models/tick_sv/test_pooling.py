from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.inference.devices import Placement
from jaxvol.inference.many import batches
from jaxvol.inference.results import batch as batch_module
from scripts import markets

pytestmark = pytest.mark.usefixtures("optimised")
CURVE = {f"diurnal{k}": 0.5 / k for k in range(1, 9)}
PARAMS = {"mu": -19.0, "persistence": 0.6, "day_sd": 0.3, "kappa": 4e-4, "factor_sd": 0.4, **CURVE}
PARAMS |= {"shift_rate": 5e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.2}


def bars(seed, days, level=0.0):
    params = PARAMS | {"mu": PARAMS["mu"] + level}
    return markets.bars(jv.TickSV().simulate(params, days=days, per_day=4000, seed=seed), "1min")


@pytest.fixture(scope="module")
def panel():
    return {f"S{seed}": bars(seed, 8, seed / 5) for seed in range(6)}


@pytest.fixture(scope="module")
def pooled(panel):
    return jv.estimate(panel, pooled=True)


def curve_error(fits):
    return np.sqrt(np.mean([(fit.params[list(CURVE)] - pd.Series(CURVE)) ** 2 for fit in fits]))


def test_pooling_finds_the_population_and_a_better_curve(panel, pooled):
    assert all(fit.converged for fit in pooled.values())
    assert curve_error(pooled.values()) < 0.9 * curve_error(jv.estimate(panel).values())
    table = pooled.population()
    assert list(table) == ["mean", "mean_error", "spread", "spread_error"]
    assert np.isfinite(table).all(axis=None) and "history_bias" not in table.index
    truth = pd.Series(CURVE | {"mu": -18.5, "day_sd": 0.3, "kappa": 4e-4})
    assert (abs(table["mean"] - truth) / table["mean_error"]).dropna().max() < 3
    assert table["spread"]["mu"] > 0.15 > table["spread"][list(CURVE)].max()


def test_a_saved_batch_lends_its_curve_but_not_its_level(pooled, tmp_path):
    pooled.save(tmp_path / "batch")
    lender, new = jv.load(tmp_path / "batch"), [bars(seed, 1, 3.0) for seed in (10, 11, 12)]
    pd.testing.assert_frame_equal(lender.population(), pooled.population())
    alone, lent = ([jv.estimate(x, prior_from=each) for x in new] for each in (None, lender))
    assert curve_error(lent) < 0.5 * curve_error(alone)
    assert all(fit.converged for fit in lent)
    assert np.mean([fit.params["mu"] for fit in lent]) == pytest.approx(-16, abs=0.4)
    precisions = [
        [x.model._calibrated.proxies[0].precision for x in fits] for fits in (lent, alone)
    ]
    assert np.std(precisions[0]) < 0.5 * np.std(precisions[1])


def test_other_hours_get_the_dynamics_but_not_the_curve(pooled):
    frame = bars(10, 3).to_frame()
    mornings = frame[frame["time"].dt.hour < 13]
    fit = jv.estimate(mornings, session="09:30-13:00", tz="America/New_York", prior_from=pooled)
    lent = {p.name for p in fit._task().parameters if p.lent}
    assert fit.converged and "kappa" in lent and not lent & {"mu", *CURVE}


def test_a_batch_applies_and_forecasts_as_each_fit_does(pooled):
    later = {"S1": bars(1, 10, 0.2), "S0": bars(0, 10), "S2": pd.DataFrame()}
    with pytest.warns(jv.DataWarning, match="'S2' failed"):
        applied = pooled.apply(later)
    assert list(applied) == list(later) and applied["S2"].status == "failed"
    with pytest.warns(jv.DataWarning, match="1 of 3 assets are left out"):
        table = applied.rolling_forecast("30min", jumps=True)
    own = pooled["S1"].apply(later["S1"]).rolling_forecast("30min", jumps=True)
    pd.testing.assert_frame_equal(table.loc["S1"], own, rtol=1e-9)
    with pytest.raises(jv.DataError, match="no asset 'X'"):
        pooled.apply({"X": later["S0"]})


def test_a_large_batch_keeps_no_tables_and_gives_the_same(panel, pooled, monkeypatch):
    for module in (batches, batch_module):
        monkeypatch.setattr(module, "KEPT_OBSERVATIONS", 5000)
    lean = jv.estimate(panel, pooled=True)
    assert not any(fit._held for fit in lean.values())
    pd.testing.assert_frame_equal(lean.spot_volatility(), pooled.spot_volatility(), rtol=1e-9)
    applied = lean.apply(panel)
    assert not any(fit._held for fit in (*lean.values(), *applied.values()))


def test_an_accelerators_calls_give_the_cpus_fits(panel, pooled, monkeypatch):
    monkeypatch.setattr(Placement, "on_cpu", False)
    monkeypatch.setattr("jaxvol.kernels.cpu.gate.is_open", lambda: False)
    model, names = replace(pooled["S0"].model, step=None, _calibration=None), ["S0", "S1", "S2"]
    for name, fit in model.fit_many({name: panel[name] for name in names}, memory=2**26).items():
        assert (abs(fit.params - pooled[name].params) < 0.01 * fit.std_errors).all()
        np.testing.assert_allclose(fit.std_errors, pooled[name].std_errors, rtol=0.01)


def test_mus_error_holds_how_far_a_few_days_lie_from_the_long_run():
    params = PARAMS | {"persistence": 0.7}
    panel = {k: jv.TickSV().simulate(params, days=6, per_day=1000, seed=k) for k in range(24)}
    fits = jv.estimate(panel).values()
    scores = [(fit.params["mu"] - params["mu"]) / fit.std_errors["mu"] for fit in fits]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4
