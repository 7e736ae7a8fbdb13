from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.measuring import sample
from scripts import markets

pytestmark = pytest.mark.usefixtures("optimised")
FITTED = 6


@pytest.fixture(scope="module")
def ticks():
    return markets.bars(jv.simulate.pelletier_wei(10, seed=2).ticks, "1min")


def days(ticks, first, last):
    return ticks.select(*(str(ticks.sessions.dates[each]) for each in (first, last)))


@pytest.fixture(scope="module")
def fit(ticks):
    return jv.estimate(days(ticks, 0, FITTED - 1))


def tables(result):
    yield from (result.spot_volatility(smoothed=each) for each in (True, False))
    yield from (result.integrated_variance(jumps=True), result.jumps())
    yield from (result.rolling_forecast(risk=0.01), result.forecast(jumps=True, risk=0.01))


def test_night_by_night_equals_the_whole_and_measures_only_the_new_day(ticks, fit, monkeypatch):
    whole, longer, binned, bin_sample = fit.apply(ticks), fit, [], sample.bin_sample
    expected, _ = list(tables(whole)), list(tables(fit))

    def counted(ticks, *arguments, **named):
        binned.append(len(ticks.sessions.dates))
        return bin_sample(ticks, *arguments, **named)

    monkeypatch.setattr(sample, "bin_sample", counted)
    for day in (*range(FITTED, 10), 9):
        longer = longer.extend(days(ticks, day, day))
    for found, wanted in zip(tables(longer), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-6)
    assert set(binned) == {1} and longer.converged
    assert longer.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)


def test_apply_goes_on_from_night_to_night_through_files(ticks, fit, tmp_path):
    latest = fit
    for day in range(FITTED, 10):
        latest.apply(days(ticks, day, day)).save(tmp_path / "fit")
        latest = jv.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(latest.forecast(), fit.apply(ticks).forecast(), rtol=1e-6)


def test_longer_bars_are_refused_or_calibrated_anew(ticks, fit):
    longer = markets.bars(jv.simulate.pelletier_wei(10, seed=2).ticks, "5min")
    with pytest.raises(jv.DataError, match="bars"):
        fit.extend(days(longer, FITTED, 9))
    with pytest.warns(jv.DataWarning, match="length of bar"):
        found = fit.apply(longer).integrated_variance()["variance"].sum()
    own = jv.estimate(longer).integrated_variance()["variance"].sum()
    assert found == pytest.approx(own, rel=0.1)


def test_a_lacking_column_is_named(ticks, fit):
    with pytest.warns(jv.DataWarning, match="no high"):
        closes = fit.apply(replace(ticks, extra={}))
    assert np.isfinite(closes.spot_volatility()).all(axis=None)
