from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.carry_over import durations_like

ACD = {"omega": 30.0, "alpha1": 0.15, "beta1": 0.75}
TACD = {f"{name}_regime1": value for name, value in ACD.items()}
TACD |= {"omega_regime2": 60.0, "alpha1_regime2": 0.1, "beta1_regime2": 0.7}
SKELLAM = {"omega": 3.0, "alpha": 0.03, "phi": 0.9, "theta": -0.1, "pi": 0.05}
RULES = {
    "default": jv.price_durations,
    "per_day": lambda ticks: jv.price_durations(ticks, per_day=150),
    "per_day=78": lambda ticks: jv.price_durations(ticks, per_day=78),
    "plain": lambda ticks: jv.price_durations(ticks, per_day=150, correction=False),
    "predicted": lambda ticks: jv.price_durations(ticks, per_day=60, predicted=True, window=2),
    "threshold": lambda ticks: jv.price_durations(ticks, threshold=0.00123456789),
    "price_threshold": lambda ticks: jv.price_durations(ticks, price_threshold=0.15),
    "trades": lambda ticks: jv.trade_durations(ticks, trades=25),
    "volume": lambda ticks: jv.volume_durations(ticks, volume=2500),
}
LATE = "2020-01-07"


@pytest.fixture(scope="module")
def ticks():
    """Five days, of which the fourth ends early and the last has a wider tick."""
    frame = jv.simulate.pelletier_wei(days=5, seed=0, tick_size=0.01).ticks.to_frame()[::4]
    frame = frame[(frame["time"].dt.day != 7) | (frame["time"].dt.hour < 14)]
    price = frame["price"].where(frame["time"].dt.day != 8, (frame["price"] * 20).round() / 20)
    return jv.Ticks.from_frame(frame.assign(price=price, size=100.0), session="XNYS")


def assert_same_days(part, whole):
    rows = whole.to_frame()
    rows = rows[rows["day"].isin(part.sessions.index)].reset_index(drop=True)
    pd.testing.assert_frame_equal(part.to_frame(), rows, rtol=1e-12)


def without_rule(durations):
    """As version 0.1.0 saved them."""
    return replace(durations, rule=None)


@pytest.mark.parametrize("saved", [replace, without_rule])
@pytest.mark.parametrize("rule", RULES)
def test_the_fitted_days_get_their_own_durations_again(ticks, rule, saved):
    fitted = saved(RULES[rule](ticks))
    for part in (ticks.select(start=LATE), ticks.select(start=LATE, end=LATE)):
        again = durations_like(fitted, part)
        assert len(again.tail) == len(part.sessions.dates)
        assert_same_days(again, fitted)


@pytest.mark.parametrize("rule", [name for name in RULES if name != "default"])
def test_new_days_follow_the_rule_with_the_fitted_correction(ticks, rule):
    fitted, whole = RULES[rule](ticks.select(end="2020-01-06")), RULES[rule](ticks)
    new = durations_like(fitted, ticks.select(start=LATE))
    if whole.credit is not None:
        whole = replace(whole, credit=whole.credit * fitted.correction / whole.correction)
    assert len(new.tail) == 2
    assert_same_days(new, whole)


@pytest.mark.parametrize("rule", [name for name in RULES if name != "predicted"])
def test_a_rule_is_recovered_from_the_notes(ticks, rule):
    fitted, new = RULES[rule](ticks.select(start=LATE)), ticks.select(end="2020-01-06")
    assert_same_days(durations_like(without_rule(fitted), new), durations_like(fitted, new))


def test_the_default_rule_keeps_its_full_day_and_its_floor(ticks):
    fitted = jv.price_durations(ticks.select(end="2020-01-06"))
    short = durations_like(fitted, ticks.select(start=LATE, end=LATE))
    assert len(short) == pytest.approx(78 * 4.5 / 6.5, abs=2)
    wide = replace(fitted, rule=replace(fitted.rule, spreads=7))
    coarse = ticks.select(start="2020-01-08")
    assert durations_like(wide, coarse).threshold[0] >= 7 * 0.05 / coarse.price.max()


def test_a_new_thin_day_is_judged_by_the_fitted_days(ticks):
    fitted = jv.price_durations(ticks.select(end="2020-01-06"), per_day=78)
    day = ticks.select(start="2020-01-08")
    stale = replace(day, price=day.price[np.arange(len(day)) // 200 * 200])
    with pytest.warns(jv.DataWarning, match="hardly changes"):
        assert durations_like(fitted, stale).threshold[0] <= np.median(fitted.threshold)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jv.ACD(), ACD),
        (jv.TACD(), TACD),
        (jv.LogACD(), {"phi1": 0.9, "theta1": -0.7, "nu0": 0.5, "var_nu0": 0.0}),
    ],
)
def test_a_saved_fit_gives_its_own_variance_on_some_of_its_days(ticks, model, params, tmp_path):
    fit = model.at(params, jv.price_durations(ticks, threshold=0.0012))
    fit.save(tmp_path / "fit")
    part, expected = ticks.select(start=LATE), fit.integrated_variance()[LATE:]
    applied = jv.load(tmp_path / "fit").apply(part)
    for each in (
        applied,
        applied.apply(part),
        fit.apply(jv.price_durations(part, threshold=0.0012)),
    ):
        pd.testing.assert_frame_equal(each.integrated_variance(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jv.ACD(), ACD),
        (jv.SPD(diurnal=False, day_level=False), {"kappa": 6e-4, "mu": -19.6, "sigma": 0.03}),
        (jv.CPD(), {"shape": 3.0, "rate": 400.0, "p": 0.05}),
    ],
)
def test_fits_and_posteriors_of_every_duration_model_keep_the_rule(ticks, model, params):
    fitted, part = jv.price_durations(ticks, per_day=150), ticks.select(start=LATE)
    fit = model.at(params, fitted)
    draws = {name: np.full((1, 2), value) for name, value in params.items()}
    state = {name: getattr(fit, name) for name in ("model", "data", "nobs", "dtype", "message")}
    for result in (fit, jv.Posterior(**state, status="converged", draws=draws)):
        assert_same_days(result.apply(part).data, fitted)


def test_covariates_stay_centred_and_a_day_keeps_its_length():
    rng, day = np.random.default_rng(0), np.repeat([0, 1], 100)
    x, z = rng.exponential(1 + 4 * (day == 0)), rng.normal(day)
    whole = jv.Durations.from_array(x, day, covariates={"z": z})
    params = {"phi1": 0.8, "theta1": -0.6, "nu0": 0.1, "nu1": 1.0, "nu2": -1.0, "var_nu0": 0.0}
    fit = jv.LogACD(diurnal="quadratic").at(params | {"coef_z": 0.3}, whole)
    applied = fit.apply(jv.Durations.from_array(x[100:], covariates={"z": z[100:]}))
    np.testing.assert_allclose(applied.residuals(), fit.residuals()[100:])
    with pytest.raises(jv.DataError, match="with_covariates"):
        fit.apply(x[100:])


@pytest.mark.parametrize(("every", "tick_size"), [("60s", None), (None, None), ("60s", 0.005)])
def test_skellam_keeps_its_step_and_tick_size(ticks, every, tick_size):
    model = jv.SkellamGAS(diurnal=False)
    fit = model.at(SKELLAM, jv.price_changes(ticks, every, tick_size))
    applied = fit.apply(ticks.select(start="2020-01-08"))
    pd.testing.assert_frame_equal(applied.states(), fit.states()[-applied.nobs :])


def test_the_live_filter_keeps_a_threshold_in_currency(ticks):
    data = jv.price_durations(ticks, price_threshold=0.15)
    live = jv.CPD().at({"shape": 3.0, "rate": 400.0, "p": 0.05}, data).online()
    assert [live.update_tick(t, p).event for t, p in enumerate([10, 10.1, 10.15])] == [0, 0, 1]


def test_what_cannot_carry_over_is_refused_or_warned_of(ticks):
    early, late = ticks.select(end="2020-01-06"), ticks.select(start=LATE)
    daily = jv.price_durations(early, threshold=[0.001, 0.002, 0.001])
    assert_same_days(durations_like(daily, early.select(start="2020-01-03")), daily)
    with pytest.raises(jv.DataError, match="none for 2020-01-07"):
        durations_like(daily, late)
    with pytest.raises(jv.DataError, match="ready-made"):
        durations_like(jv.Durations.from_array([1.0, 2.0]), late)
    with pytest.warns(jv.DataWarning, match="per_day=150.*per_day=78"):
        durations_like(RULES["per_day"](early), RULES["per_day=78"](late))
    with pytest.warns(jv.DataWarning, match="an array"):
        durations_like(daily, [1.0, 2.0])
    with pytest.warns(jv.DataWarning, match="saved without"):
        durations_like(without_rule(RULES["predicted"](early)), ticks)

    model = jv.SkellamGAS(diurnal=False)
    with pytest.warns(jv.DataWarning, match="'60s'.*'30s'"):
        model.at(SKELLAM, jv.price_changes(ticks, "60s")).apply(jv.price_changes(ticks, "30s"))
    with pytest.raises(jv.DataError, match="ready-made"):
        model.at(SKELLAM, [1, 0, -1]).apply(ticks)


def test_a_diurnal_curve_warns_on_other_hours(ticks):
    fit = jv.ACD(diurnal=True).at(ACD | {"a1": 2.0, "a2": -0.5}, ticks)
    morning = replace(ticks, sessions=replace(ticks.sessions, length=12_600.0))
    with pytest.warns(jv.DataWarning, match="same `session`"):
        fit.apply(morning)


@pytest.mark.parametrize("name", ["ACD", "TACD", "SkellamGAS"])
def test_a_released_file_gives_its_own_variance_on_one_of_its_days(shared, name):
    fit = jv.load(shared / f"released/efbdc81/{name}.jaxvol")
    frame = jv.simulate.pelletier_wei(days=3, seed=1).ticks.to_frame()[["time", "price"]]
    ticks = jv.Ticks.from_frame(frame[::8].round({"price": 2}), session="XNYS")
    part = fit.apply(ticks.select(start="2020-01-06")).integrated_variance(draws=20)
    expected = fit.integrated_variance(draws=20)["variance"].iloc[-1]
    assert part["variance"].item() == pytest.approx(expected, rel=1e-9)
