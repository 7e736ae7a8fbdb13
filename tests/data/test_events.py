from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data import thresholds
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.events import as_durations
from jaxvol.kernels import crossing

SIGMA = 1e-4


def make_ticks(days, **extra):
    """One tick a second from each open, at the given prices."""
    sessions = simulated_sessions(len(days))
    time = [o + np.arange(len(day)) * 10**9 for o, day in zip(sessions.open, days, strict=True)]
    offsets = np.cumsum([0, *map(len, days)])
    return jv.Ticks(np.concatenate(time), np.concatenate(days), sessions, offsets, extra)


def walks(days, noise=0.0, seed=0, length=16_000):
    rng = np.random.default_rng(seed)
    steps, errors = rng.normal(size=(2, days, length))
    return 100 * np.exp(SIGMA * (steps.cumsum(1) + noise * errors))


def slow_events(levels, threshold):
    events = [0]
    for position, level in enumerate(levels):
        if abs(level - levels[events[-1]]) >= threshold:
            events.append(position)
    return events


@pytest.fixture(scope="module")
def ticks():
    return make_ticks(walks(5))


@pytest.mark.parametrize("seed", range(3))
def test_spells_equal_a_plain_loop_and_tile_the_day(seed):
    days = np.round(walks(2, seed=seed, length=3000), 2)
    durations = jv.price_durations(make_ticks(days), threshold=7e-4, correction=False)
    expected = [np.diff(slow_events(np.log(day), 7e-4)) for day in days]
    np.testing.assert_array_equal(durations.values, np.concatenate(expected))
    np.testing.assert_array_equal(durations.trades, durations.values)
    np.testing.assert_array_equal(durations.tail, [2999 - day.sum() for day in expected])
    np.testing.assert_allclose(durations.credit, 7e-4**2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_move_of_exactly_the_currency_threshold_fires(dtype):
    prices = np.array([100.0, 100.09, 100.1, 100.2, 100.11, 100.1], dtype).astype(float)
    durations = jv.price_durations(make_ticks([prices]), price_threshold=0.1)
    assert durations.values.tolist() == [2, 1, 2]
    np.testing.assert_allclose(durations.credit, (0.1 / prices[[0, 2, 3]]) ** 2)


def test_per_day_finds_nearly_the_largest_threshold_with_that_count(ticks):
    durations = jv.price_durations(ticks, per_day=78)
    assert np.abs(np.diff(durations.offsets) - 78).max() <= 1
    for day, found in zip(walks(5), durations.threshold, strict=True):
        wider = crossing.Levels(np.log(day)).counts(found * np.linspace(1.05, 1.5, 200))
        assert np.mean(wider >= 78) < 0.02


def test_days_of_other_lengths_compile_nothing(ticks):
    jv.price_durations(ticks, per_day=78)
    before = crossing._count._cache_size(), crossing._mark._cache_size()
    jv.price_durations(make_ticks([walks(1, length=n)[0] for n in (9000, 11_000)]), per_day=30)
    assert (crossing._count._cache_size(), crossing._mark._cache_size()) == before


@pytest.mark.parametrize(("noise", "size", "plain"), [(0, 5, 0.8), (1.5, 14, 1.2)])
def test_correction_removes_the_bias_and_ignores_jumps(noise, size, plain):
    days = walks(30, noise)
    days[::3, 8000:] *= 1.02
    durations = jv.price_durations(make_ticks(days), threshold=size * SIGMA)
    ratio = durations.credit.sum() / (days.size * SIGMA**2)
    assert ratio == pytest.approx(1, abs=0.05)
    assert ratio / durations.correction == pytest.approx(plain, abs=0.07)


def test_default_widens_only_where_noise_demands_it(ticks):
    assert "widened" not in " ".join(as_durations(ticks).notes)
    noisy = as_durations(make_ticks(walks(5, noise=6)))
    assert "widened" in " ".join(noisy.notes)
    assert noisy.threshold.min() > 5.5 * 6 * SIGMA


def test_bounce_alone_warns():
    with pytest.warns(jv.DataWarning, match="bounce"):
        jv.price_durations(make_ticks(walks(2, noise=6)), threshold=10 * SIGMA)


@pytest.mark.parametrize("odd", [[100.0], [100.0] * 9000, [100.0, 101.0, 100.0]])
@pytest.mark.parametrize("options", [{}, {"per_day": 78}])
def test_a_flat_or_thin_day_leaves_the_others_alone(odd, options):
    good = list(walks(4))
    with pytest.warns(jv.DataWarning, match="hardly changes on 1 of 5"):
        durations = jv.price_durations(make_ticks([*good, odd]), **options)
    alone = jv.price_durations(make_ticks(good), **options)
    np.testing.assert_array_equal(durations.values[: len(alone)], alone.values)
    assert 0 < durations.threshold[-1] <= alone.threshold.max()
    assert durations.correction == pytest.approx(alone.correction, rel=0.02)


def test_five_days_get_predicted_thresholds_that_ignore_the_day_itself(ticks):
    durations = jv.price_durations(ticks, per_day=78, predicted=True)
    assert list(durations.sessions.dates) == list(ticks.sessions.dates[1:])
    assert "exponentially weighted" in " ".join(durations.notes)
    wilder = replace(ticks, price=np.where(ticks.span == 4, ticks.price**2, ticks.price))
    again = jv.price_durations(wilder, per_day=78, predicted=True)
    np.testing.assert_array_equal(again.threshold, durations.threshold)


@pytest.mark.parametrize("window", [None, 100])
def test_har_forecast_equals_least_squares(window):
    squares = np.random.default_rng(0).gamma(9.0, 1e-7, 150)
    forecast, is_har = thresholds.predict_thresholds(np.sqrt(squares), window)
    days = range(22 if window is None else 149 - window + 22, 150)
    design = np.array([[1e-6, *(squares[d - n : d].sum() for n in (1, 5, 22))] for d in days])
    slopes = np.linalg.lstsq(design[:-1], squares[days[0] : -1])[0]
    assert forecast[-1] ** 2 == pytest.approx(design[-1] @ slopes, rel=1e-8)
    assert is_har.tolist() == [False] * 62 + [True] * 88


@pytest.mark.parametrize("seed", range(5))
def test_forecasts_are_positive_after_spikes_and_flat_days(seed):
    realized = np.exp(2 * np.random.default_rng(seed).standard_t(3, 120).clip(-8, 8))
    realized[[0, 70]] = np.nan
    forecast = thresholds.predict_thresholds(realized)[0]
    assert np.isnan(forecast[:2]).all()
    assert (forecast[2:] > 0).all()


def test_thresholds_by_date(ticks):
    given = pd.Series([1e-3, 2e-3, 3e-3, 4e-3, 5e-3], ticks.sessions.index)
    np.testing.assert_array_equal(jv.price_durations(ticks, threshold=given[::-1]).threshold, given)
    with pytest.raises(jv.DataError, match="2020-01-02"):
        jv.price_durations(ticks, threshold=given[1:])


def test_trade_and_volume_durations():
    ticks = make_ticks([np.ones(6), np.ones(3)], size=np.array([9, 1, 0, 5, 2, 1, 9, 3, 1]))
    trades = jv.trade_durations(ticks, trades=2)
    assert (trades.values.tolist(), trades.tail.tolist()) == ([2, 2, 2], [1, 0])
    volumes = jv.volume_durations(ticks, volume=3)
    assert (volumes.values.tolist(), volumes.credit) == ([3, 2, 1], None)
    with pytest.raises(jv.DataError, match="size"):
        jv.volume_durations(replace(ticks, extra={}), volume=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_day": 78, "threshold": 1e-3}, "only one"),
        ({"per_day": 0}, "whole number"),
        ({"threshold": -1}, "positive"),
        ({"threshold": [1e-3]}, "each of 5"),
        ({"price_threshold": 500}, "no event"),
        ({"predicted": True}, "per_day"),
        ({"per_day": 78, "window": 10}, "predicted"),
    ],
)
def test_bad_options_are_refused(ticks, options, message):
    with pytest.raises(jv.DataError, match=message):
        jv.price_durations(ticks, **options)


def test_flat_prices_and_paths_are_refused():
    with pytest.raises(jv.DataError, match="never changes"):
        as_durations(make_ticks([np.ones(50), np.full(50, 2.0)]))
    with pytest.raises(jv.DataError, match="read_ticks"):
        as_durations("trades.csv")
