from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol._util import saving
from jaxvol.forecast import backtest
from scripts.harcjn_recovery import AUGMENTED, CALENDARS, PLAIN, published

TRUTH = published(PLAIN, "US")
MODEL = jv.HARCJN(units="decimal")


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(TRUTH, 3800)


@pytest.fixture(scope="module")
def fit(data):
    return jv.HARCJN().fit(data)


def test_recovers_tables_3_to_6(fit):
    assert fit.converged
    assert fit.model == MODEL
    assert (((fit.params - pd.Series(TRUTH)) / fit.std_errors).abs() < 3.5).all()
    assert_allclose(fit.std_errors[["continuous_c_1", "hazard_alpha"]], [0.02, 0.02], rtol=0.5)


def test_likelihood_is_its_parts_in_the_callers_units(fit, data):
    parts = fit.parts
    c, j = data.c[22:], data.j[22:][data.j > 0]
    jacobian = 3799 * np.log(100) - np.log(c).sum() - np.log(j).sum()
    total = sum(part.log_likelihood for part in parts.values())
    assert_allclose(fit.log_likelihood, total + jacobian, rtol=1e-11)
    assert parts["size"].nobs == len(j)
    assert parts["size"].std_errors.nu == fit.std_errors.size_nu


def test_one_day_forecast_follows_from_the_parts(fit, data):
    """Each part's prediction for a day that is held back is known without simulation."""
    day = data.index[data.j > 0][-1]
    known = data[:day][:-1]
    row = replace(fit, data=MODEL._prepare(known)).forecast().loc[1]
    parts = {name: part.filtered().loc[day] for name, part in fit.parts.items()}

    def capped_mean(name, column):
        nu, (mean, variance) = fit.params[f"{name}_nu"], parts[name]
        z = stats.t.ppf((np.arange(20_000) + 0.5) / 20_000, nu) * np.sqrt(1 - 2 / nu)
        return np.minimum(np.exp(mean + variance**0.5 * z) / 1e4, 2 * column.max()).mean()

    assert_allclose(row.jump_probability, parts["hazard"].hazard)
    assert_allclose(row.overnight * 1e4, parts["overnight"] @ [fit.params.overnight_mu, 1])
    assert_allclose(row.continuous, capped_mean("continuous", known.c), rtol=0.03)
    assert_allclose(row.jump, row.jump_probability * capped_mean("size", known.j), rtol=0.08)


def test_forecast_table(fit, data):
    table = fit.forecast()
    assert list(table.index) == list(range(1, 23))
    assert_allclose(table[["continuous", "jump", "overnight"]].sum(axis=1), table.variance)
    assert ((table.lower < table["median"]) & (table.variance < table.upper)).all()
    assert table.variance[22] == pytest.approx((data.rv + data.overnight**2).mean(), rel=0.6)
    mean = fit.forecast(average=True)
    assert_allclose(mean.variance, table.variance.expanding().mean())
    assert mean.upper[22] - mean.lower[22] < table.upper[22] - table.lower[22]


def test_backtest_never_looks_ahead(data):
    options = {"window": 3776, "scheme": "frozen", "horizon": (1, 5, 22)}
    results = backtest(jv.HARCJN(), data, **options)
    again = backtest(jv.HARCJN(), pd.concat([data[:3777], 20 * data[3777:]]), **options)
    assert list(again.forecast == results.forecast) == list(results.origin <= data.index[3776])
    expected = jv.HARCJN().fit(data[:3776]).forecast(average=True).variance
    assert_allclose(results.groupby("horizon").forecast.first(), expected[[1, 5, 22]])


def test_saved_fit_forecasts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(saving.read(tmp_path / "fit").forecast(), fit.forecast())


def test_bad_input(fit, data):
    with pytest.raises(jv.DataError, match="at least 5 jump days"):
        MODEL.fit(data.assign(j=0.0))
    with pytest.raises(jv.DataError, match="no column 'overnight'"):
        MODEL.fit(data[["c", "j"]])
    with pytest.raises(jv.DataError, match="leave out dates"):
        fit.forecast(1, dates=["2030-01-01"])


def test_forecast_follows_the_calendar():
    hazard = jv.ACH(weekdays=True, announcements=CALENDARS)
    model, truth = jv.HARCJN(hazard=hazard, overnight="unrestricted"), published(AUGMENTED, "US")
    data = model.simulate(truth, 120)
    table = model.at(truth, data[:-1]).forecast(1, paths=100)
    expected = hazard.at({k[7:]: v for k, v in truth.items() if k.startswith("hazard_")}, data)
    assert_allclose(table.jump_probability[1], expected.hazard().iloc[-1])


def test_what_the_fit_settled_carries_over(fit, data, tmp_path):
    assert_allclose(fit.apply(data[:60]).filtered(), fit.filtered()[:60], rtol=1e-10)
    fit.apply(data[-60:].assign(j=0.0, overnight=0.0)).save(tmp_path / "calm")
    calm = jv.load(tmp_path / "calm")
    assert calm.model == fit.model
    assert calm.forecast().jump[1] > 0


def test_names_the_part_that_is_not_stationary(fit):
    assert fit._doubt() is None
    for name, part in [
        ("continuous_c_22", "mean of the continuous part"),
        ("size_beta", "size part"),
    ]:
        assert part in replace(fit, estimates=fit.estimates | {name: 1.0})._doubt()


@pytest.mark.parametrize("option", [{"level": "0.9"}, {"average": "no"}, {"paths": 500.5}])
def test_forecast_checks_its_options(fit, option):
    with pytest.raises(jv.DataError):
        fit.forecast(**option)
