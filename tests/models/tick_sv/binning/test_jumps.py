from dataclasses import replace

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.binning.bins import Binning
from jaxvol.models.tick_sv.calibrating.sampling import bin_length
from jaxvol.models.tick_sv.calibrating.signature import Signature
from jaxvol.models.tick_sv.measuring import sample
from scripts import markets

pytestmark = pytest.mark.usefixtures("x64")
DAYS = 8


@pytest.fixture(scope="module")
def market():
    return jv.simulate.news_and_bounce(DAYS, seed=4, jumps=False)


def binned(ticks, step=60, smoothed=True):
    sampling = Signature(ticks).sampling(step)
    return sample.bin_sample(ticks, sampling, Binning.fresh(1), smoothed=smoothed)


def jumps_of(ticks):
    return binned(ticks).jumps


def test_ordinary_moves_and_bad_prints_are_no_jumps(market):
    price = market.ticks.price.copy()
    price[5000::20_000] *= 1.01
    assert len(jumps_of(replace(market.ticks, price=price)).size) == 0


@pytest.mark.parametrize("as_bars", [False, True])
def test_a_flash_move_is_two_jumps(market, as_bars):
    def dip(logs, seconds, variance):
        return logs - 0.02 * np.clip(1 - abs(seconds - 9000) / 60, 0, 1)

    ticks = markets.repriced(market, dip).ticks
    found = jumps_of(markets.bars(ticks, "1min") if as_bars else ticks)
    np.testing.assert_allclose(found.size, [-0.02, 0.02] * DAYS, atol=0.004)
    np.testing.assert_allclose((found.end - found.start) / 1e9, 60, atol=20)


@pytest.mark.parametrize("smoothed", [False, True])
def test_splitting_the_sample_into_parts_changes_nothing(market, smoothed, monkeypatch):
    ticks, found = markets.with_jumps(market, 2, 0.01, 20).ticks, []
    for part in (1, 2**40):
        monkeypatch.setattr(sample, "_PART_TICKS", part)
        found.append(binned(ticks, 5, smoothed))
    np.testing.assert_array_equal(found[0].jumps.time, found[1].jumps.time)
    np.testing.assert_allclose(*(each.bins.returns for each in found), rtol=1e-6, atol=1e-16)


def test_a_frozen_feed_is_a_gap_and_its_end_no_jump(market):
    ticks = markets.bars(market.ticks, "1min", ("close",))
    price = ticks.price.copy()
    price[1000:1120] = price[1000] + 0.001
    frozen = replace(ticks, price=price)
    assert not binned(ticks).bins.is_frozen.any()
    later, earlier = (binned(frozen, smoothed=each) for each in (True, False))
    assert np.flatnonzero(later.bins.ticks[0, 1000:1121]).tolist() == [0, 120]
    assert 1 < earlier.bins.ticks[0, 1001:1120].sum() < 10
    assert ticks.time[1120] not in later.jumps.time


@pytest.mark.parametrize(("every", "seconds"), [("1min", 60), ("5min", 300), ("1h", 3600)])
def test_a_bin_is_a_minute_or_a_longer_bar(market, every, seconds):
    assert bin_length(market.ticks) == 60
    assert bin_length(markets.bars(market.ticks, every)) == seconds
