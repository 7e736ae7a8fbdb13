from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.calibrating.calibrate import calibrate
from jaxvol.models.tick_sv.calibrating.first_pass import measured
from jaxvol.models.tick_sv.calibrating.signature import Signature
from scripts import markets

pytestmark = pytest.mark.usefixtures("optimised")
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
    assert_daily_bands_hold(fit.integrated_variance(), market.integrated_variance())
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


def test_a_distant_mu_does_not_drag_the_first_day(market, fit):
    frame = market.ticks.select(end=str(market.ticks.sessions.dates[0])).to_frame()
    thin = jv.Ticks.from_frame(frame.iloc[:: len(frame) // 80], session="XNYS")
    params, model = fit.params.to_dict() | {"persistence": 0.9}, jv.TickSV(step=60)
    usual, distant = (
        model.at(params | {"mu": params["mu"] - shift}, thin).integrated_variance()["variance"]
        for shift in (0, 8)
    )
    np.testing.assert_allclose(distant, usual, rtol=0.1)


def assert_recovered(fit, truth):
    errors = ((fit.params - pd.Series(truth)) / fit.std_errors)[list(truth)]
    assert errors[~(errors.abs() < 3.5)].empty


def test_parameters_are_recovered_and_simulate_as_wild_a_market():
    truth = PARAMS | {"fast_sd": 0.3, "fast_leverage": -0.08}
    ticks = jv.TickSV().simulate(truth, days=DAYS)
    fit = jv.TickSV().fit(ticks)
    assert fit.converged
    assert_recovered(fit, truth)
    assert fit.params["fast_leverage"] < -3 * fit.std_errors["fast_leverage"]
    assert fit.residuals().std() == pytest.approx(1, abs=0.1)
    again = jv.TickSV().simulate(fit.params, days=2000, per_day=20)
    means = [np.log(each.extra["true_variance"]).mean() for each in (ticks, again)]
    assert means[1] == pytest.approx(means[0], abs=0.2)
    variances = [each.extra["true_variance"].mean() for each in (ticks, again)]
    assert variances[1] == pytest.approx(variances[0], rel=0.3)
    assert fit.params["mu"] == pytest.approx(means[0], abs=0.2)


def test_bands_from_moments_agree_with_many_draws(market, fit):
    week = fit.apply(market.ticks.select(end=str(market.ticks.sessions.dates[2])))
    given = replace(week, covariance=None)
    for method in ("spot_volatility", "integrated_variance"):
        ratio = getattr(given, method)() / getattr(given, method)(draws=4000)
        assert (ratio - 1).abs().quantile(0.95).max() < 0.02


def test_a_steady_market_is_not_given_a_fast_factor():
    market = jv.simulate.li_nolte(DAYS, seed=7)
    fit = jv.estimate(market.ticks)
    assert fit.params["fast_sd"] < 0.03 and fit.params["burst_sd"] < 0.03


def assert_daily_bands_hold(frame, truth):
    """The errors have the size that the bands claim. A band that is a third too narrow fails."""
    deviation = np.log(frame["upper"] / frame["lower"]) / (2 * 1.645)
    errors = np.log(frame["lower"] * frame["upper"] / truth**2) / 2 / deviation
    assert 0.4 < np.sqrt(np.mean(errors**2)) < 1.3


def test_daily_bands_cover_at_their_level():
    truth = PARAMS | {"fast_sd": 0.2}
    ticks = jv.TickSV().simulate(truth, days=200, per_day=3000)
    daily = jv.TickSV(step=2).at(truth, ticks).integrated_variance(jumps=True)
    minutes = pd.Series(ticks.extra["true_variance"]).groupby([ticks.span, ticks.seconds // 60])
    # Of 200 days, a true band covers this many in 99 samples of 100.
    assert (
        0.845
        <= covered(daily.reset_index(), 23_400 * minutes.mean().groupby(level=0).mean())
        <= 0.955
    )


def test_the_posterior_holds_the_truth_and_agrees_with_the_fit():
    truth = {name: x for name, x in PARAMS.items() if not name.startswith("diurnal")}
    truth |= {"fast_sd": 0.3, "fast_leverage": -0.08}
    model = jv.TickSV(diurnal=0)
    ticks = model.simulate(truth, days=12, per_day=4000)
    fit, posterior = model.fit(ticks), model.sample(ticks, method="importance")
    assert posterior.status == "converged"
    assert_recovered(posterior, truth)
    sharp = ["burst_sd", "fast_leverage", "leverage"]
    np.testing.assert_allclose(posterior.std_errors[sharp], fit.std_errors[sharp], rtol=0.3)
    ratio = posterior.spot_volatility() / fit.spot_volatility()
    assert (ratio - 1).abs().quantile(0.95).max() < 0.03


def test_results_follow_prices_that_are_edited_in_place(market, fit):
    ticks = replace(market.ticks, price=market.ticks.price.copy())
    before = jv.TickSV(step=5).at(fit.params, ticks).integrated_variance()["variance"].sum()
    ticks.price[:] = ticks.price**2
    after = jv.TickSV(step=5).at(fit.params, ticks).integrated_variance()["variance"].sum()
    assert after / before == pytest.approx(4, rel=0.05)


def test_gradual_jumps_are_listed_and_count_only_in_the_whole_variation():
    market = markets.gradual_jumps(DAYS)
    fit = jv.estimate(market.ticks)
    found, daily = fit.jumps(), market.integrated_variance()
    assert fit.converged and abs(len(found) - DAYS) <= 2
    assert found["size"].abs().median() == pytest.approx(0.01, rel=0.1)
    assert (found["end"] - found["start"]).median().total_seconds() == pytest.approx(120, abs=20)
    assert 0.85 <= covered(fit.spot_volatility(), market.spot_volatility()) <= 0.95
    assert_daily_bands_hold(fit.integrated_variance(), daily)
    # Where a gradual jump's ends are missed, its square is far off.
    assert covered(fit.integrated_variance(jumps=True), daily + 1e-4) >= 0.7


def test_forecasts_can_include_jumps(market, fit):
    plain, whole = (fit.rolling_forecast(jumps=each)["variance"].sum() for each in (False, True))
    assert whole - plain == pytest.approx((market.jumps["size"] ** 2).sum(), rel=0.3)
    plain, whole = (fit.forecast(every=None, jumps=each).iloc[0] for each in (False, True))
    assert whole["upper"] > plain["upper"]
    a_day = (market.jumps["size"] ** 2).sum() / DAYS
    assert whole["variance"] - plain["variance"] == pytest.approx(a_day, rel=0.5)


def test_bands_allow_for_jumps_that_are_too_small_to_find():
    market = markets.small_jumps(DAYS)
    fit, daily = jv.estimate(market.ticks), market.integrated_variance()
    assert 0.85 <= covered(fit.spot_volatility(), market.spot_volatility()) <= 0.95
    assert_daily_bands_hold(fit.integrated_variance(), daily)
    assert_daily_bands_hold(fit.integrated_variance(jumps=True), daily + 20e-6)


def error(fit, market):
    ratio = fit.spot_volatility()["volatility"] / market.spot_volatility()
    return np.sqrt(((ratio - 1) ** 2).mean())


def test_short_steps_give_the_shape_under_lasting_noise():
    market = markets.transient_impact(DAYS, even=True)
    fit = jv.estimate(market.ticks)
    assert fit.model.step >= 30 and error(fit, market) < 0.075
    weights = fit.measurements()["weight"]
    assert weights.idxmax() == "squares at 2 s" and weights.sum() == pytest.approx(1)


def test_apply_keeps_what_the_sample_settled(market):
    model = jv.TickSV(step=60).at(PARAMS, market.ticks)
    day = replace(market.ticks.select(start=str(market.ticks.sessions.dates[-1])), symbol="file")
    assert model.apply(day).model._calibration.proxies == model.model._calibration.proxies != ()
    with pytest.warns(jv.DataWarning, match="another kind of price"):
        model.apply(replace(market.ticks, kind="quotes"))


def test_a_range_beats_a_close_and_bars_cost_by_their_number():
    market = jv.simulate.news_and_bounce(DAYS, seed=3)
    whole, closes = (
        jv.estimate(markets.bars(market.ticks, "5min", columns))
        for columns in (("open", "high", "low", "close"), ("close",))
    )
    assert whole.nobs == closes.nobs == 78 * DAYS
    assert error(whole, market) < 0.8 * error(closes, market)


def test_announcements_raise_the_estimate_and_the_forecast():
    days = jv.simulate.li_nolte(DAYS + 1).ticks.sessions.index
    times = days + pd.to_timedelta(600 + 17 * np.arange(DAYS + 1) % 300, unit="min")
    model, news = jv.TickSV(announcements=times), {"announcement": 2.0, "announcement_kappa": 2e-3}
    fit = model.fit(model.simulate(PARAMS | news, days=DAYS))
    assert_recovered(fit, news)
    ahead = fit.forecast(every="1min")["variance"].tz_localize(None)
    assert ahead[times[-1]] > 4 * ahead[times[-1] - pd.Timedelta("1min")]
    with pytest.raises(jv.DataError, match="time of day"):
        jv.TickSV(announcements=["2024-06-12"])


def odd_market(ticks, rng):
    """Thin the ticks, then give the prices a few of the faults that real ones have."""
    ticks = without(ticks, rng.random(len(ticks)) > 10 ** rng.uniform(-2.3, -0.5))
    last = ticks.seconds[ticks.offsets[:-1]] + rng.choice([600, 12_000, 30_000], DAYS)
    ticks = without(ticks, ticks.seconds > last[ticks.span])
    moves = np.diff(np.log(ticks.price), prepend=np.log(100))
    faults = [
        lambda x: x * np.exp(2.5 * rng.standard_normal(DAYS))[ticks.span],
        lambda x: np.where(rng.random(len(x)) < 0.9, 0.0, x),
        lambda x: np.where(rng.random(DAYS)[ticks.span] < 0.3, 0.0, x),
        lambda x: x + np.where(np.abs(ticks.seconds - 5000) < 200, 2e-3, 0.0),
        lambda x: x * np.minimum(np.abs(rng.standard_cauchy(len(x))), 300),
        lambda x: np.diff(np.round(np.cumsum(x) / 2e-3) * 2e-3, prepend=0.0),
    ]
    for at in rng.choice(len(faults), 2, replace=False):
        moves = faults[at](moves)
    return replace(ticks, price=10 ** rng.uniform(-4, 4) * np.exp(np.cumsum(moves)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_odd_markets_give_finite_ordered_bands(market, seed):
    fit = jv.estimate(odd_market(market.ticks, np.random.default_rng(seed)))
    moves = fit.data.to_frame().groupby(fit.data.span)["price"].nunique().to_numpy() > 1
    frames = [fit.spot_volatility()[moves.repeat(78)], fit.integrated_variance(jumps=True)[moves]]
    frames.append(fit.forecast(jumps=True))
    for middle, lower, upper in (frame.to_numpy().T[:3] for frame in frames):
        assert np.isfinite(upper).all() and (lower >= 0).all()
        assert (lower <= middle).all() and (middle <= upper).all()


def test_no_parameters_make_a_band_infinite(market, fit):
    wild = {"shift_mean": 9.0, "shift_rate": 1e-3, "kappa": 1e-4, "shift_sd": 1.4}
    given = fit.model.at(dict(fit.params) | wild, market.ticks)
    for frame in (given.spot_volatility(), given.forecast(), given.rolling_forecast(draws=20)):
        assert np.isfinite(frame).all(axis=None)


def test_gradient_equals_differences(fit, x64):
    gradient = jax.grad(fit.model.log_likelihood)(PARAMS, fit.data)
    for name, value in PARAMS.items():
        above, below = (
            fit.model.log_likelihood(PARAMS | {name: value * (1 + side)}, fit.data)
            for side in (1e-5, -1e-5)
        )
        assert gradient[name] * value == pytest.approx((above - below) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*broke away")  # the variance leaps, and trading does not
@pytest.mark.parametrize(("step", "draws"), [(1, None), (15, 20), (120, None)])
def test_causal_output_ignores_later_ticks(market, fit, step, draws):
    ticks = market.ticks
    model = jv.TickSV(step=step).at(fit.params, ticks).model
    cut = ticks.sessions.open[-2] + 3 * 3600 * 10**9
    later = ticks.time > cut
    shocks = np.random.default_rng(0).normal(0, 1e-3, len(ticks))
    changed = replace(ticks, price=ticks.price * np.exp(np.cumsum(later * shocks)))
    fits = [model.at(fit.params, data) for data in (ticks, changed)]
    spots = [each.spot_volatility("100s", smoothed=False, draws=draws) for each in fits]
    before = spots[0].index.as_unit("ns").asi8 < cut
    np.testing.assert_allclose(spots[0][before], spots[1][before], rtol=1e-6)
    assert spots[1][~before]["volatility"].mean() > 2 * spots[0][~before]["volatility"].mean()
    ahead = [each.rolling_forecast(draws=draws, jumps=True) for each in fits]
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
    spot = partial.spot_volatility(informed=True).iloc[-78:]
    assert np.flatnonzero(~spot["informed"]).tolist() == [*range(12, 24), *range(48, 78)]
    width = np.log(spot["upper"] / spot["lower"])
    assert width.iloc[18] > 2 * width.iloc[30]
    rest, whole = partial.forecast(), partial.forecast(every=None)
    assert rest.index.equals(spot.index[48:]) and len(partial.forecast("10min", "1min")) == 10
    assert rest["variance"].sum() == pytest.approx(whole["variance"].item())
    assert np.log(rest["upper"] / rest["lower"]).iloc[[0, 3, 20]].is_monotonic_increasing
    with pytest.raises(jv.DataError, match="past the close"):
        partial.forecast("3h")
    assert fit.forecast(draws=20).index[0].date() > spot.index[0].date()


def test_a_flat_day_and_the_price_scale_do_no_harm(market, fit):
    ticks = market.ticks
    with pytest.warns(jv.DataWarning, match=f"never moves on {ticks.sessions.dates[5]}"):
        flat = jv.estimate(replace(ticks, price=np.where(ticks.span == 5, 100.0, ticks.price)))
    ratio = flat.integrated_variance() / fit.integrated_variance()
    assert ratio.iloc[5].isna().all()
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


def test_diurnal_is_a_switch_or_a_number_of_terms():
    assert jv.TickSV(diurnal=True) == jv.TickSV() != jv.TickSV(diurnal=1)
    assert jv.TickSV(diurnal=False) == jv.TickSV(diurnal=0)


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
def test_the_chosen_step_agrees_with_realized_variance(x64, shared, path, low, high):
    ticks = jv.read_ticks(shared / "data" / path, session="XNYS")
    calibration, binned = calibrate(ticks, Signature(ticks).sampling(None), 8, ())
    net = measured(binned.bins, binned.calendar, calibration).returns.net
    total = np.sum(binned.bins.returns.seconds * net) + np.sum(binned.jumps.size**2)
    realized = jv.realized_measures(ticks, subsample=5, measures="rv")["rv"].sum()
    assert low < total / realized < high
