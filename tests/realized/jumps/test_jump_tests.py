import math

import numpy as np
import pytest

import jaxvol as jv
from jaxvol import realized


def normal_days(days, n, seed=0):
    return np.random.default_rng(seed).normal(0, 0.01 / math.sqrt(n), (days, n))


def test_ratio_statistic_is_the_papers():
    r = normal_days(1, 80)[0]
    r[30] = 0.01
    rv, bv = r @ r, realized.bipower_variation(r, stagger=True)
    kurtosis = max(1, realized.tripower_quarticity(r, stagger=True) / bv**2)
    z = (rv - bv) / rv / math.sqrt((math.pi**2 / 4 + math.pi - 5) * kurtosis / 80)
    row = realized.ratio_test(r).iloc[0]
    assert row.jump
    assert [row.z, row.c, row.j] == pytest.approx([z, bv, rv - bv], rel=1e-12, abs=0)


def flagged(test, returns):
    result = test(returns, level=0.95)
    return result.groupby("day").jump.any().mean()


@pytest.mark.parametrize("test", [realized.ratio_test, realized.lee_mykland_test])
def test_size_and_power_on_sparse_returns(test):
    returns = normal_days(4000, 78)
    assert 0.03 < flagged(test, returns) < 0.07
    returns[:, 40] += 0.01
    assert flagged(test, returns[:200]) > 0.9


def test_size_and_power_on_noisy_returns():
    noise = np.random.default_rng(1).normal(0, 1.5e-4, (600, 4681))
    returns = normal_days(600, 4680) + np.diff(noise)
    assert 0.03 < flagged(realized.ait_sahalia_jacod_li_test, returns) < 0.07
    returns[:, 2000] += 0.01
    assert flagged(realized.ait_sahalia_jacod_li_test, returns[:50]) > 0.9


def test_lee_mykland_finds_the_time(make_ticks, path):
    ticks = make_ticks(path[:1] + 0.01 * (np.arange(23_401) > 16_230))
    found = realized.lee_mykland_test(ticks, "1min").query("jump")
    assert list(found.index.strftime("%H:%M")) == ["14:01"]


@pytest.mark.parametrize("place", [0, 1, 20, 38, 39])
def test_lee_mykland_window_leaves_the_return_out(place):
    r = normal_days(1, 40)[0]
    first = min(max(place - 5, 0), 29)
    pairs = [abs(r[i] * r[i + 1]) for i in range(first, first + 10) if place not in (i, i + 1)]
    z = realized.lee_mykland_test(r, window=10).z[place]
    assert z == pytest.approx(r[place] / math.sqrt(math.pi / 2 * np.mean(pairs)))


def test_a_flat_day_has_no_variance_and_no_test(make_ticks, path):
    ticks = make_ticks(np.vstack([path[0], np.zeros(23_401)]))
    with pytest.warns(jv.DataWarning, match="stale on 1 of 2 days"):
        flat = jv.realized_measures(ticks).iloc[1]
    assert (flat[["rv", "bv", "trv", "prv", "ptrv", "rk", "tsrv", "ok", "c", "j"]] == 0).all()
    assert np.isnan(flat.z)
    for test in (
        realized.ratio_test,
        realized.ait_sahalia_jacod_li_test,
        realized.lee_mykland_test,
    ):
        with pytest.warns(jv.DataWarning, match="stale"):
            last = test(ticks).iloc[-1]
        assert np.isnan(last.p_value)
        assert not last.jump


def test_diurnal_option_restores_the_size_under_a_volatile_open():
    returns = normal_days(3000, 78) * (1 + np.exp(-np.arange(78) / 8))
    assert realized.ratio_test(returns, level=0.95).jump.mean() > 0.08
    assert 0.03 < realized.ratio_test(returns, level=0.95, diurnal=True).jump.mean() < 0.07
    with pytest.raises(jv.DataError, match="at least 20 days"):
        realized.ratio_test(returns[:5], diurnal=True)


def test_shifted_grids_count_a_jump_once_and_hold_the_size(make_ticks, path):
    ticks = make_ticks(path + 0.01 * (np.arange(23_401) > 16_230))
    found = realized.lee_mykland_test(ticks, subsample=5).query("jump")
    assert len(found) == found["day"].nunique() == 20
    assert set(found.index.strftime("%H:%M")) <= {f"14:0{minute}" for minute in range(1, 6)}
    calm = realized.lee_mykland_test(make_ticks(path), subsample=5, level=0.8)
    assert calm.groupby("day")["jump"].any().mean() <= 0.2


def test_lee_mykland_samples_as_the_measures_do(make_ticks, path):
    ticks = make_ticks(path[:3])
    for options in ({"per_day": 50}, {"subsample": 3}):
        returns = realized.lee_mykland_test(ticks, **options)
        squares = (returns["return"] ** 2).groupby(returns["day"].to_numpy()).sum()
        rv = realized.realized_measures(ticks, measures="rv", **options)["rv"]
        np.testing.assert_allclose(squares / options.get("subsample", 1), rv)
