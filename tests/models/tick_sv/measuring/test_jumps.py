from dataclasses import replace

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.measuring import walks
from jaxvol.models.tick_sv.measuring.freezes import without_freezes
from jaxvol.models.tick_sv.measuring.jumps import split_jumps
from jaxvol.models.tick_sv.tables.sample import measure
from scripts import markets

DAYS = 8


@pytest.fixture(scope="module")
def market():
    return jv.simulate.news_and_bounce(DAYS, seed=4, jumps=False)


def jumps_of(ticks):
    clock = walks.Clock.of(ticks.sessions, walks.block_length(ticks))
    return split_jumps(ticks, clock, causal=False).jumps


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


@pytest.mark.parametrize("causal", [False, True])
def test_splitting_the_sample_into_pieces_changes_nothing(market, causal, monkeypatch):
    ticks, samples = markets.with_jumps(market, 2, 0.01, 20).ticks, []
    for piece in (1, 2**40):
        monkeypatch.setattr(walks, "PIECE", piece)
        samples.append(measure(replace(ticks), 5, 60, causal, ()))
    np.testing.assert_array_equal(samples[0].jumps.time, samples[1].jumps.time)
    np.testing.assert_allclose(samples[0].blocks, samples[1].blocks, rtol=1e-6, atol=1e-16)


def test_a_frozen_feed_is_a_gap_and_its_end_no_jump(market):
    ticks = markets.bars(market.ticks, "1min", ("close",))
    price = ticks.price.copy()
    price[1000:1120] = price[1000] + 0.001
    frozen = replace(ticks, price=price)
    assert len(without_freezes(ticks, causal=False)) == len(ticks)
    assert len(without_freezes(frozen, causal=False)) == len(ticks) - 119
    assert len(ticks) - 119 < len(without_freezes(frozen, causal=True)) < len(ticks) - 110
    assert ticks.time[1120] not in measure(frozen, 60, 60, False).jumps.time


@pytest.mark.parametrize(("every", "seconds"), [("1min", 60), ("5min", 300), ("1h", 3600)])
def test_a_block_is_a_minute_or_a_longer_bar(market, every, seconds):
    assert walks.block_length(market.ticks) == 60
    assert walks.block_length(markets.bars(market.ticks, every)) == seconds
