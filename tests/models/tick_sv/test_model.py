from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.measuring import jumps
from jaxvol.models.tick_sv.measuring.table import minutes, signature_of

DAYS = 22
PARAMS = {"mu": -19.0, "persistence": 0.5, "day_sd": 0.3, "kappa": 5e-4, "factor_sd": 0.7}
PARAMS |= {"shift_rate": 1e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.3}
PARAMS |= {f"diurnal{k}": 0.3 / k for k in range(1, 9)}


def covered(frame, truth):
    return truth.between(frame["lower"], frame["upper"]).mean()


@pytest.fixture(scope="module")
def market():
    return jv.simulate.pelletier_wei(DAYS, seed=11)


@pytest.fixture(scope="module")
def fit(market):
    return jv.estimate(market.ticks)


def test_accuracy_and_bands_in_a_stochastic_market(market, fit):
    spot, truth = fit.spot_volatility(), market.spot_volatility()
    assert fit.converged and fit.model.step == 1
    assert np.sqrt(((spot["volatility"] - truth) ** 2).mean()) < 0.02
    assert 0.85 <= covered(spot, truth) <= 0.95
    assert covered(fit.integrated_variance(), market.integrated_variance()) >= 0.75
    assert 0.85 <= covered(fit.spot_volatility(smoothed=False), truth) <= 0.95
    assert 0.83 <= covered(fit.rolling_forecast(), truth) <= 0.95


def test_persistent_noise_gets_a_longer_step_and_true_bands():
    market = jv.simulate.news_and_bounce(DAYS, seed=11)
    fit = jv.estimate(market.ticks)
    assert fit.converged and 10 <= fit.model.step <= 60
    assert 0.85 <= covered(fit.spot_volatility(), market.spot_volatility()) <= 0.96
    signature = fit.signature()
    assert signature["realized"][1] > signature["volatility"][1] > signature["volatility"][30]


def test_large_jumps_are_found_with_time_and_size(market, fit):
    large, found = market.jumps[market.jumps["size"].abs() > 0.003], fit.jumps()
    nearest = found.index.get_indexer(large.index, method="nearest")
    assert len(large) > 5 and len(found) <= len(market.jumps) + 2
    assert (abs(found.index[nearest] - large.index) < pd.Timedelta("60s")).all()
    np.testing.assert_allclose(found["size"].iloc[nearest], large["size"], atol=1e-3)


@pytest.mark.parametrize("causal", [False, True])
def test_splitting_the_sample_into_pieces_changes_nothing(market, causal, monkeypatch):
    tables = []
    for piece in (1, 2**40):
        monkeypatch.setattr(jumps, "_PIECE", piece)
        tables.append(minutes(replace(market.ticks), 5, causal))
    np.testing.assert_array_equal(tables[0].jumps.time, tables[1].jumps.time)
    np.testing.assert_allclose(tables[0].blocks, tables[1].blocks, rtol=1e-6, atol=1e-16)


def test_a_distant_mu_does_not_drag_the_first_day(market, fit):
    frame = market.ticks.select(end=str(market.ticks.sessions.dates[0])).to_frame()
    thin = jv.Ticks.from_frame(frame.iloc[:: len(frame) // 80], session="XNYS")
    params, model = fit.params.to_dict() | {"persistence": 0.9}, jv.TickSV(step=60)
    usual, distant = (
        model.at(params | {"mu": params["mu"] - shift}, thin).integrated_variance()["variance"]
        for shift in (0, 8)
    )
    np.testing.assert_allclose(distant, usual, rtol=0.1)


def test_parameters_are_recovered():
    fit = jv.TickSV().fit(jv.TickSV().simulate(PARAMS, days=DAYS))
    names = ["kappa", "factor_sd", "diurnal1", "diurnal2", "diurnal3"]
    assert fit.converged
    assert (abs(fit.params - pd.Series(PARAMS)) < 3.5 * fit.std_errors)[names].all()
    # Part of the bursts is booked as uncertainty about the noise, as the manual says.
    assert 0.5 < fit.params["burst_sd"] / PARAMS["burst_sd"] < 1
    assert fit.residuals().std() == pytest.approx(1, abs=0.1)


def test_gradient_equals_differences(fit, x64):
    gradient = jax.grad(fit.model.log_likelihood)(PARAMS, fit.data)
    for name, value in PARAMS.items():
        above, below = (
            fit.model.log_likelihood(PARAMS | {name: value * (1 + side)}, fit.data)
            for side in (1e-5, -1e-5)
        )
        assert gradient[name] * value == pytest.approx((above - below) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("step", [1, 15, 120])
def test_causal_output_ignores_later_ticks(market, fit, step):
    ticks, model = market.ticks, replace(fit.model, step=step)
    cut = ticks.sessions.open[-2] + 3 * 3600 * 10**9
    later = ticks.time > cut
    shocks = np.random.default_rng(0).normal(0, 1e-3, len(ticks))
    changed = replace(ticks, price=ticks.price * np.exp(np.cumsum(later * shocks)))
    fits = [model.at(fit.params, data) for data in (ticks, changed)]
    spots = [each.spot_volatility("100s", smoothed=False, draws=20) for each in fits]
    before = spots[0].index.as_unit("ns").asi8 < cut
    np.testing.assert_allclose(spots[0][before], spots[1][before], rtol=1e-6)
    assert spots[1][~before]["volatility"].mean() > 2 * spots[0][~before]["volatility"].mean()
    ahead = [each.rolling_forecast(draws=20) for each in fits]
    known = ahead[0].index.as_unit("ns").asi8 <= cut
    np.testing.assert_allclose(ahead[0][known], ahead[1][known], rtol=1e-6)


def without(ticks, drop):
    offsets = np.r_[0, np.cumsum(~drop)][ticks.offsets]
    return replace(ticks, time=ticks.time[~drop], price=ticks.price[~drop], offsets=offsets)


def test_bands_widen_in_a_gap_and_forecasts_run_to_the_close(market, fit):
    ticks = market.ticks
    last = ticks.span == DAYS - 1
    gap = last & (np.abs(ticks.seconds - 5400) < 1800)
    partial = fit.apply(without(ticks, gap | (last & (ticks.seconds > 14_390))))
    spot = partial.spot_volatility(draws=100).iloc[-78:]
    width = np.log(spot["upper"] / spot["lower"])
    assert width.iloc[18] > 2 * width.iloc[30]
    rest, whole = partial.forecast(draws=400), partial.forecast(every=None, draws=400)
    assert rest.index.equals(spot.index[48:]) and len(partial.forecast("10min", "1min")) == 10
    assert rest["variance"].sum() == pytest.approx(whole["variance"].item())
    assert np.log(rest["upper"] / rest["lower"]).iloc[[0, 3, 20]].is_monotonic_increasing
    with pytest.raises(jv.DataError, match="past the close"):
        partial.forecast("3h")
    assert fit.forecast(draws=20).index[0].date() > spot.index[0].date()


def test_a_flat_day_and_the_price_scale_do_no_harm(market, fit):
    ticks = market.ticks
    flat = jv.estimate(replace(ticks, price=np.where(ticks.span == 5, 100.0, ticks.price)))
    ratio = flat.integrated_variance(draws=40) / fit.integrated_variance(draws=40)
    assert ratio["variance"].iloc[5] < 0.2
    np.testing.assert_allclose(ratio["variance"].drop(ratio.index[5]), 1, atol=0.1)
    scaled = fit.model.fit(replace(ticks, price=ticks.price * 1e-6))
    np.testing.assert_allclose(scaled.params, fit.params, rtol=1e-2, atol=1e-3)


def test_too_little_is_refused(market):
    ticks = market.ticks.select(end="2020-01-02")
    with pytest.raises(jv.DataError, match="never changes"):
        jv.estimate(replace(ticks, price=np.full(len(ticks), 5.0)))
    with pytest.raises(jv.DataError, match="takes Ticks"):
        jv.estimate(ticks.price)
    with pytest.raises(jv.DataError, match="step must be"):
        jv.TickSV(step=7)


@pytest.mark.parametrize(
    ("path", "low", "high"),
    [
        ("lean/ibm", 0.8, 1.25),
        ("lean/bac", 0.8, 1.25),
        ("taq/sampleTDataRaw.csv.gz", 0.8, 1.25),
        ("lobster", 0.8, 1.25),
        ("ibm-1990s/ibm_1990_trades_quotes.csv.gz", 0.65, 1.35),
    ],
)
@pytest.mark.filterwarnings("ignore:.*changed the five-minute variance")  # bad prints of IBM
def test_the_chosen_step_agrees_with_realized_variance(shared, path, low, high):
    ticks = jv.read_ticks(shared / "data" / path, session="XNYS")
    found = minutes(ticks, signature_of(ticks).choose(), False)
    total = 60 * found.blocks.weight @ (found.blocks.value - found.blocks.floor)
    realized = jv.realized_measures(ticks, subsample=5, measures="rv")["rv"].sum()
    assert low < (total + found.jumps.size @ found.jumps.size) / realized < high
