import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.realized import drift_burst_test

SECONDS = np.arange(23_401)


def test_matches_highfrequency(shared):
    trades = pd.read_csv(shared / "reference/hf_cov_input.csv.gz").query("symbol == 'BBB'")
    expected = pd.read_csv(shared / "reference/hf_drift_bursts_BBB.csv")
    time = pd.Timestamp("2014-09-17") + pd.to_timedelta(trades.us_of_day, unit="us")
    frame = pd.DataFrame({"time": time, "price": trades.price})
    found = drift_burst_test(jv.Ticks.from_frame(frame, session="XNYS", clean=False))
    assert_array_equal((found.index - found.index.normalize()).seconds, expected.sec_of_day)
    assert_allclose(found.t, expected.t, rtol=0, atol=1e-9)
    assert_allclose(25 * found.drift, expected.mu, rtol=1e-6)
    assert_allclose(625 / 2 * found.variance, expected.sigma, rtol=1e-9)


def test_size_units_and_power(make_ticks, path):
    noisy = path + np.random.default_rng(1).normal(0, 1e-4, path.shape)
    calm = drift_burst_test(make_ticks(noisy), level=0.51)
    assert 0.15 <= calm.groupby("day").burst.any().mean() <= 0.6
    assert calm.variance.median() * 23_400 == pytest.approx(1e-4, rel=0.15)
    crash = 0.02 * np.clip((SECONDS - 9000) / 300, 0, 1)
    found = drift_burst_test(make_ticks(noisy - crash)).query("burst")
    assert found.day.nunique() == 20
    assert len(found.between_time("12:01", "12:15")) == len(found)
    assert (found.t < 0).all()


def test_a_jump_is_no_burst(make_ticks, path):
    assert not drift_burst_test(make_ticks(path[:5] + 0.03 * (SECONDS > 9010))).burst.any()


def test_a_test_depends_on_neither_the_grid_nor_later_ticks(make_ticks, path):
    minutes = drift_burst_test(make_ticks(path[:1])).t
    uneven = drift_burst_test(make_ticks(path[:2]), "7min").t[:56]
    assert_allclose(uneven, minutes[uneven.index], rtol=1e-9)
    changed = drift_burst_test(make_ticks(np.where(SECONDS > 6000, 0.0, path[:1]))).t
    assert_allclose(changed[:100], minutes[:100], rtol=1e-12)


def test_too_few_ticks_and_flat_days(make_ticks, path):
    with pytest.warns(jv.DataWarning, match="too few"):
        assert not drift_burst_test(make_ticks(path[:2, ::300])).burst.any()
    flat = drift_burst_test(make_ticks(0 * path[:1]))
    assert flat.t.isna().all() and not flat.burst.any()


@pytest.mark.parametrize(
    "options",
    [{"every": 60}, {"level": "0.9"}, {"bandwidth": "1h"}, {"preaverage": 2.5}, {"bandwidth": 300}],
)
def test_bad_options(ticks, options):
    with pytest.raises(jv.DataError):
        drift_burst_test(ticks, **options)
