import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.regressors import announcements
from jaxvol.models.tick_sv.regressors.covariates import Covariates

pytestmark = pytest.mark.usefixtures("optimised")
DAYS, ZONE = 44, "America/New_York"
SESSIONS = simulated_sessions(DAYS + 5)
DATES = SESSIONS.index
FED = DATES[2::4] + pd.to_timedelta(720 + 25 * (np.arange(len(DATES[2::4])) % 6), unit="min")
CPI = DATES[4::4] + pd.Timedelta("8h30min")
HOURS = pd.date_range(DATES[0], DATES[-1], freq="62min")
FRAME = pd.DataFrame({"flow": 50 + 10 * np.random.default_rng(0).normal(size=len(HOURS))}, HOURS)
PARAMS = {"mu": -19.0, "persistence": 0.5, "day_sd": 0.3, "kappa": 5e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 1e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.2}
EFFECTS = {"fed": 1.5, "fed_kappa": 4e-3, "fed_lull": -0.5, "fed_lasting": 1.2}
EFFECTS |= {"fed_lasting_kappa": 1e-4, "fed_sd": 0.5, "cpi_lasting": 1.0, "flow_effect": 0.03}
MODEL = jv.TickSV(diurnal=False, announcements={"fed": FED, "cpi": CPI}, covariates=FRAME)


@pytest.fixture(scope="module")
def prices():
    """The price jumps by 1% at every other statement, and by 3% in the nights of the CPI."""
    frame = MODEL.simulate(PARAMS | EFFECTS, days=DAYS, per_day=2500).to_frame()
    jumps = pd.concat([pd.Series(0.01, FED[::2] + pd.Timedelta("5s")), pd.Series(0.03, CPI)])
    passed = frame["time"].to_numpy("M8[ns]")[:, None] > jumps.index.tz_localize(ZONE).to_numpy(
        "M8[ns]"
    )
    closes = np.log(frame["price"] / 100).groupby(frame["time"].dt.date).last()
    carried = frame["time"].dt.date.map(closes.cumsum() - closes)
    return frame[["time"]].assign(
        price=frame["price"] * np.exp(carried + passed @ jumps.to_numpy())
    )


@pytest.fixture(scope="module")
def fit(prices):
    return MODEL.fit(prices, session="XNYS")


def until(prices, time):
    return prices[prices["time"] <= time.tz_localize(ZONE)]


def test_the_effects_are_recovered(fit):
    errors = ((fit.params - pd.Series(EFFECTS)) / fit.std_errors).dropna()
    assert fit.converged and len(errors) == len(EFFECTS) and errors.abs().max() < 3
    assert (fit.params / fit.std_errors)[["fed_lasting", "cpi_lasting", "flow_effect"]].min() > 3


def test_the_gradient_matches_finite_differences(fit, x64):
    ticks, own = (
        fit.data.select(end=str(DATES[5].date())),
        {name: fit.params[name] for name in EFFECTS},
    )

    def total(changed):
        return fit.model.log_likelihood(fit.estimates | changed, ticks)

    for name, slope in jax.grad(total)(own).items():
        step = 1e-5 * own[name]
        above, below = (total({name: own[name] + side * step}) for side in (1, -1))
        assert slope == pytest.approx((above - below) / (2 * step), rel=1e-3)


def test_a_forecast_expects_the_statement_its_scatter_and_its_jump(fit, prices):
    before = fit.apply(until(prices, FED[9] - pd.Timedelta("5min")), session="XNYS")
    calm, *_, wild = (plain := before.forecast("6min", "1min")).itertuples()
    assert wild.variance > 6 * calm.variance
    assert np.log(wild.upper / wild.lower) > 1.2 * np.log(calm.upper / calm.lower)
    jumps = before.forecast("6min", "1min", jumps=True)["variance"] - plain["variance"]
    assert jumps.iloc[-1] == pytest.approx(0.01**2 / 2, rel=0.6)


def test_a_release_before_the_open_adds_to_that_night(fit, prices):
    """The sample ends the evening before one, and the next comes four sessions later."""
    assert CPI[10].normalize() == DATES[DAYS]
    total = fit.risk_forecast(days=[1, 2, 3])["variance"].to_numpy()
    assert total[0] == pytest.approx(0.03**2, rel=0.5) and total[1] - total[0] < total[0] / 4
    np.testing.assert_allclose(fit.live().risk_forecast(days=1)["variance"], total[0], rtol=0.05)


def test_no_forecast_uses_a_later_covariate(fit):
    cut = DATES[30] + pd.Timedelta("12h")
    changed = FRAME.where(FRAME.index.to_series() <= cut, 100 - FRAME, axis=0)
    ours, theirs = (
        each.rolling_forecast("150min")["variance"].tz_localize(None)
        for each in (fit, fit.with_regressors(covariates=changed))
    )
    np.testing.assert_allclose(ours[:cut], theirs[:cut], rtol=1e-9)
    assert not np.allclose(ours / theirs, 1, rtol=0.1)


def test_saving_extending_and_live_keep_the_regressors(fit, prices, tmp_path):
    start = DATES[40]
    fit.apply(until(prices, start), session="XNYS").save(tmp_path / "fit")
    earlier, rest = jv.load(tmp_path / "fit"), prices[prices["time"] > start.tz_localize(ZONE)]
    assert earlier.model.covariates == fit.model.covariates
    whole = fit.spot_volatility("1min", smoothed=False)["volatility"]
    extended = earlier.extend(rest, session="XNYS").spot_volatility("1min", smoothed=False)
    np.testing.assert_allclose(extended["volatility"], whole, rtol=1e-6)
    earlier.live().save(tmp_path / "live")
    minutes = jv.load(tmp_path / "live").update(rest)["volatility"]
    assert len(minutes) > 1500
    np.testing.assert_allclose(minutes, whole[minutes.index], rtol=0.01)


def test_the_event_study_finds_the_true_ratios(fit):
    study = fit.event_study("fed", before="30min", after="1h", every="10min")
    seconds = study.index.total_seconds().to_numpy() + 300
    after = 1.5 * np.exp(-4e-3 * np.abs(seconds)) + 1.2 * np.exp(-1e-4 * seconds)
    truth = np.exp(np.where(seconds > 0, after, -0.5 * np.exp(seconds / 10_800)) / 2)
    assert list(study.index[[0, -1]]) == [pd.Timedelta("-30min"), pd.Timedelta("50min")]
    np.testing.assert_allclose(study["ratio"], truth, rtol=0.3)
    pd.testing.assert_frame_equal(study, fit.event_study(FED, "30min", "1h", "10min"))
    opens = fit.event_study("cpi", before="30min", after="30min", every="30min")
    # The last release comes the morning after the sample.
    assert opens["lower"].iloc[1] > 1 and list(opens["events"]) == [11, 10]
    assert fit.plot_event_study("fed").axes[0].get_xlim() == (-60, 120)
    with pytest.raises(jv.DataError, match="no announcements called 'ecb': give 'cpi', or 'fed'"):
        fit.event_study("ecb")


def test_a_thin_asset_has_every_event(fit, prices):
    thin = fit.apply(prices[::25], session="XNYS")
    assert (thin.event_study("fed", "1h", "1h", "30min")["events"] == 11).all()


def test_regressors_that_miss_the_data_are_named(fit, prices):
    last = until(prices, DATES[20])
    with pytest.warns(jv.DataWarning, match="'flow' ends on 2020-01-03"):
        fit.with_regressors(covariates=FRAME.iloc[:30]).apply(last, session="XNYS")
    with pytest.warns(jv.DataWarning, match="'flow' reaches 9999"):
        wild = fit.with_regressors(covariates=FRAME * 0 + 9999).apply(last, session="XNYS")
    assert wild.rolling_forecast()["volatility"].max() < 10
    with pytest.raises(jv.DataError, match="same kinds"):
        fit.with_regressors({"fed": FED})
    late = jv.TickSV(diurnal=False, announcements={"fed": FED[-1:], "cpi": CPI}, covariates=FRAME)
    with pytest.warns(jv.ConvergenceWarning, match="No event of 'fed'"):
        late.fit(last, session="XNYS")


def test_the_terms_follow_their_equation():
    bins = Calendar.of(simulated_sessions(12), 60)
    columns = announcements.columns(MODEL.announcements, bins)
    fed = FED.tz_localize(ZONE).as_unit("ns").asi8 / 1e9
    expected = []
    for middle in bins.starts / 1e9 + 30:
        since, wait = middle - fed[fed < middle].max(initial=0), fed[fed > middle].min() - middle
        after = 1.5 * np.exp(-4e-3 * since) + 1.2 * np.exp(-1e-4 * since)
        expected.append(after - 0.5 * np.exp(-wait / 10_800))
    own = {name: value for name, value in EFFECTS.items() if "fed" in name}
    np.testing.assert_allclose(announcements.effect(own, columns, np), expected, atol=1e-9)
    assert announcements.shock(own, columns, np).sum() == 3 * 0.25


@pytest.mark.parametrize("zone", [None, ZONE])
def test_a_days_covariate_counts_from_the_next_session(zone):
    bins = Calendar.of(simulated_sessions(4), 60)
    given = Covariates.of(pd.Series([1.0, np.nan, 3.0, 4.0], DATES[:4].tz_localize(zone), name="x"))
    (spread,) = given.spreads(bins)
    column = given.columns([spread], bins)["covariate x"] + spread.mean
    np.testing.assert_allclose(column[bins.opens], [5 / 3, 1, 1, 3])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"announcements": {"fed": []}}, "holds no time"),
        ({"announcements": {"fed": ["2024-06-12"]}}, "time of day"),
        ({"announcements": {3: FED}}, "by text"),
        ({"announcements": {"fast": FED}}, "'fast_kappa' would be taken twice"),
        ({"covariates": FRAME.rename(columns={"flow": "jump"})}, "taken twice"),
        ({"covariates": FRAME.reset_index(drop=True)}, "dates or times"),
        ({"covariates": FRAME.assign(note="a")}, "numbers"),
        ({"covariates": FRAME * np.inf}, "infinite"),
        ({"covariates": FRAME.iloc[[1, 1]]}, "two rows"),
        ({"covariates": [1.0]}, "pandas frame"),
    ],
)
def test_bad_regressors_are_refused(options, words):
    with pytest.raises(jv.DataError, match=words):
        jv.TickSV(**options)
