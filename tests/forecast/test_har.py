import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol._util import saving
from jaxvol.forecast import backtest

MODELS = [
    *(jv.HAR(kind=kind) for kind in ("har", "har-j", "har-cj", "har-sj", "harq", "shar")),
    jv.HAR(kind="har-j", measure="medrv", target="rv"),
    jv.HAR(kind="har-cj", log=True),
    jv.HAR(lags=(2, 10), extra="open_to_close", insanity_filter=False),
    jv.HAR(overnight=True),
]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("HAR", {}),
        ("HAR_log", {"log": True}),
        ("HAR_h5", {"horizon": 5}),
        ("HARQ", {"kind": "harq"}),
        ("HARJ", {"kind": "har-j", "variant_lags": (1, 5, 22)}),
        ("HARJ_1", {"kind": "har-j"}),
    ],
)
def test_matches_highfrequency(shared, name, options):
    data = pd.read_csv(shared / "reference/hf_spyrm.csv.gz")
    expected = json.loads((shared / "reference/hf_har.json").read_text())[name]
    fit = jv.HAR(**options).fit(data)
    assert fit.nobs == expected["nobs"]
    assert_allclose(fit.params, list(expected["coef"].values()), rtol=1e-9)
    assert_allclose(fit.std_errors, expected["se_newey_west_22_no_prewhite"], rtol=1e-9)
    assert_allclose(fit.r_squared, expected["r2_ols"], rtol=1e-9)
    classical = fit.model.fit(data, covariance="classical")
    assert_allclose(classical.std_errors, expected["se_ols"], rtol=1e-9)


def test_variants_against_hand_built_regressions(daily):
    def means(name, lags=(1, 5, 22)):
        return [daily[name].rolling(lag).mean() for lag in lags]

    signed = daily.signed_jump
    cases = {
        jv.HAR(kind="shar"): [daily.rs_down, daily.rs_up, *means("rv", (5, 22))],
        jv.HAR(kind="har-cj"): [*means("c"), *means("j")],
        jv.HAR(kind="har-sj"): [*means("rv"), signed.clip(lower=0), signed.clip(upper=0)],
        jv.HAR(kind="har-j", measure="trv", target="rv"): [*means("trv"), daily.rv - daily.trv],
        jv.HAR(measure="bv", target="rv", extra=["overnight"]): [*means("bv"), daily.overnight],
    }
    for model, columns in cases.items():
        design = np.column_stack([np.ones(300), *columns])[21:]
        expected = np.linalg.lstsq(design[:-1], daily.rv[22:])[0]
        fit = model.fit(daily)
        assert_allclose(fit.params, expected, rtol=1e-7)
        assert_allclose(fit.forecast(), design[-1] @ expected, rtol=1e-7)


def test_any_container_and_unit_give_the_same_fit(daily):
    fit = jv.HAR().fit(daily)
    with_dates = daily.rv.rename("RV5").rename_axis("Date").reset_index().astype({"Date": str})
    for data in (daily.rv, daily.rv.to_numpy(), daily.rv.rename("x")[::-1], with_dates):
        assert_array_equal(jv.HAR().fit(data).params, fit.params)
    assert_allclose(jv.HAR().fit(daily.rv * 1e4).forecast(), fit.forecast() * 1e4)
    assert fit.forecast(5) == jv.HAR(horizon=5).fit(daily).forecast()
    assert_allclose(fit.forecast(data=daily[:100]), fit.fitted()[daily.index[100]])


def test_log_and_scaled_forecasts(daily):
    with pytest.warns(jv.ConvergenceWarning, match="as good as not stationary"):
        fit = jv.HAR(log=True).fit(daily)
    linear = fit.params @ [1, *(np.log(daily.rv[-k:].mean()) for k in (1, 5, 22))]
    assert_allclose(fit.forecast(), np.exp(linear + fit.residuals().var(ddof=4) / 2))
    scale = 1 + (daily.overnight**2).sum() / daily.rv.sum()
    whole = jv.HAR(overnight=True).fit(daily).forecast()
    assert_allclose(whole, jv.HAR().fit(daily).forecast() * scale)


def test_insanity_filter(daily):
    shocked = daily.rv.mask(daily.index == daily.index[-1], 1.0)
    assert jv.HAR(insanity_filter=False).fit(daily).forecast(data=shocked) > daily.rv.max()
    with pytest.warns(jv.DataWarning, match="outside the range"):
        assert_allclose(jv.HAR().fit(daily).forecast(data=shocked), daily.rv[22:].mean())
    crisis = daily.assign(rv=daily.rv.mask(daily.index > daily.index[-50], 1.0))
    with pytest.warns(jv.DataWarning, match="replaced by their mean"):
        backtest(jv.HAR(), crisis, window=150, scheme="frozen")


@pytest.mark.filterwarnings("ignore:.*outside the range:jaxvol.DataWarning")
@pytest.mark.parametrize("scheme", ["rolling", "expanding", "frozen"])
@pytest.mark.parametrize("model", MODELS)
def test_backtest_equals_separate_fits_and_never_looks_ahead(daily, model, scheme):
    results = backtest(model, daily, window=150, scheme=scheme, horizon=(1, 5, 22))
    for row in results.iloc[[0, 77, 149, 200, -1]].itertuples():
        known = daily[: row.origin]
        sample = {"rolling": known[-150:], "expanding": known, "frozen": daily[:150]}[scheme]
        assert_allclose(row.forecast, model.fit(sample).forecast(row.horizon, data=known), 1e-8)
        ahead = daily[row.origin : row.target][1:]
        assert len(ahead) == row.horizon
        assert_allclose(row.actual, (ahead.rv + model.overnight * ahead.overnight**2).mean())
    changed = pd.concat([daily[:200], daily[200:].astype(float) * 50])
    again = backtest(model, changed, window=150, scheme=scheme, horizon=(1, 5, 22))
    early = results.origin <= daily.index[199]
    assert_array_equal(again.forecast[early], results.forecast[early])
    assert (again.forecast[~early] != results.forecast[~early]).any()


def test_refitting_less_often(daily):
    results = backtest(jv.HAR(), daily, window=150, refit_every=20)
    assert_allclose(results.forecast[25], jv.HAR().fit(daily[20:170]).forecast(data=daily[:175]))


def test_saved_fit_is_the_same(daily, tmp_path):
    fit = jv.HAR(kind="harq", horizon=5).fit(daily)
    fit.save(tmp_path / "har")
    loaded = saving.read(tmp_path / "har")
    assert (loaded.model, loaded.forecast()) == (fit.model, fit.forecast())
    assert loaded.summary() == fit.summary()


def test_bad_data(daily):
    spoilt = daily.index == daily.index[50]
    cases = [
        (jv.HAR(), daily[:25], "at least 30 days"),
        (jv.HAR(), daily.rv.mask(spoilt, -1.0), "negative on 2020-03-11"),
        (jv.HAR(log=True, kind="shar"), daily.assign(rs_up=daily.rs_up.mask(spoilt, 0)), "no log"),
        (jv.HAR(), pd.concat([daily, daily]), "several rows"),
        (jv.HAR(kind="harq"), daily.rv, "no column 'rq'"),
        (jv.HAR(), np.ones(100), "constant"),
        (jv.HAR(), "rv.csv", "no such file"),
        (jv.HAR(), 0.5, "Cannot read"),
    ]
    for model, data, message in cases:
        with pytest.raises(jv.DataError, match=message):
            model.fit(data)
    with pytest.warns(jv.DataWarning, match="left out: 1, the first being 2020-03-11"):
        assert jv.HAR().fit(daily.rv.mask(spoilt)).nobs == 277
    with pytest.raises(jv.DataError, match="shorten the window"):
        backtest(jv.HAR(), daily)


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "x"},
        {"lags": ()},
        {"horizon": 0},
        {"variant_lags": 1},
        {"kind": "harq", "log": True},
    ],
)
def test_bad_options(options):
    with pytest.raises(jv.DataError):
        jv.HAR(**options)


def test_says_when_it_is_not_stationary(daily):
    fit = jv.HAR().fit(daily)
    assert (fit.status, fit.converged) == ("converged", True)
    assert "stationary" not in fit.message
    growing = daily[["rv", "bv", "c", "j", "rs_down", "rs_up"]].mul(1.05 ** np.arange(300), axis=0)
    steady = pd.Series(1.02 ** np.arange(300) * (1 + 0.1 * daily.rv / daily.rv.mean()), name="rv")
    parts = (growing / growing.rv.to_numpy()[:, None]).mul(steady, axis=0)
    for model in (jv.HAR(), jv.HAR(kind="shar"), jv.HAR(kind="har-cj"), jv.HAR(kind="har-j")):
        with pytest.warns(jv.ConvergenceWarning, match="not stationary"):
            assert "not stationary" in model.fit(parts).message


def test_errors_is_the_older_name_of_covariance(daily):
    expected = jv.HAR().fit(daily, covariance="classical").std_errors
    assert_array_equal(jv.HAR().fit(daily, errors="classical").std_errors, expected)
