from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.calibrating.calibrate import calibrate
from jaxvol.models.tick_sv.calibrating.signature import Signature
from scripts import markets


def calibration_of(ticks, step, terms):
    return calibrate(ticks, Signature(ticks).sampling(step), terms, ())[0]


def round_the_clock(factor, days=140):
    """Five-minute prices whose variance is `factor(times)` times a constant."""
    starts = pd.date_range("2024-01-01", periods=288 * days, freq="5min", tz="UTC")
    moves = 1e-3 * np.sqrt(factor(starts)) * np.random.default_rng(0).standard_normal(len(starts))
    frame = pd.DataFrame({"time": starts + pd.Timedelta("5min"), "close": np.exp(np.cumsum(moves))})
    return jv.Ticks.from_frame(frame, session="24/7", bar_stamp="end")


def test_a_sharp_time_of_day_and_calm_weekends_are_found():
    def factor(times):
        release = np.where((times.hour == 13) & (times.minute == 30), 3.0, 1.0)
        return release * np.where(times.day_of_week >= 5, 0.4, 1.0)

    calibration = calibration_of(round_the_clock(factor), 300, 12)
    pattern, weekdays = np.array(calibration.pattern), np.array(calibration.weekdays)
    assert pattern[162] == pytest.approx(np.log(3), abs=0.3)
    assert np.delete(pattern, 162).std() < 0.05
    assert weekdays[5:].mean() - weekdays[:5].mean() == pytest.approx(np.log(0.4), abs=0.2)


def test_a_market_without_seasons_gets_none():
    calibration = calibration_of(round_the_clock(lambda times: 1.0), 300, 12)
    assert np.std(calibration.pattern) < 0.02 and np.abs(calibration.weekdays).max() < 0.05


def test_a_proxy_counts_by_its_loading_or_not_at_all():
    market = markets.large_tick(20)
    sizes = np.random.default_rng(0).lognormal(size=len(market.ticks))
    proxies = {proxy.name: proxy for proxy in calibration_of(market.ticks, 60, 8).proxies}
    # Trades come in proportion to volatility, which is the root of the variance.
    assert proxies["ticks"].loading == pytest.approx(0.5, abs=0.12)
    even = markets.large_tick(20, even=True).ticks
    even = replace(even, extra={"size": np.resize(sizes, len(even))})
    assert not {"ticks", "volume"} & {proxy.name for proxy in calibration_of(even, 60, 8).proxies}


def test_squares_that_only_repeat_the_returns_are_no_proxy():
    params = {"mu": -19.0, "persistence": 0.7, "day_sd": 0.3, "kappa": 4e-4, "factor_sd": 0.4}
    params |= {"shift_rate": 1e-4, "shift_mean": 0.6, "shift_sd": 0.5, "burst_sd": 0.4}
    for seed in range(4):
        ticks = jv.TickSV(diurnal=0).simulate(params, days=10, seed=seed)
        assert calibration_of(ticks, 5, 0).proxies == ()


def test_noise_in_proportion_to_the_variance_is_found_as_such():
    ticks = jv.simulate.li_nolte(10, noise_ratio=1.5).ticks
    assert calibration_of(ticks, 1, 8).noise.proportional == pytest.approx(1.5**2, rel=0.1)
