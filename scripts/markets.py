"""Simulated markets that are hard for TickSV in one way each. All have about a tick a second."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxvol as jv
from jaxvol.models.tick_sv.simulation import random_ticks
from jaxvol.simulate.market import brownian

SECONDS = 23_400


def efficient(days, seed, even):
    """Return the market with news, without its noise, rounding or jumps.

    Trades come faster when the variance is high, unless they are `even`.
    """
    options = {"half_spread": 0.0, "tick_size": None, "jumps": False}
    market = jv.simulate.news_and_bounce(days, seed=seed, trades_a_day=SECONDS, **options)
    if not even:
        return market
    rng = np.random.default_rng([seed, 0])
    market = replace(market, ticks=random_ticks(market.ticks.sessions, SECONDS, rng))
    return repriced(market, lambda logs, seconds, variance: logs + brownian(variance, seconds, rng))


def repriced(market, change):
    """Replace each day's log prices by `change(logs, seconds, variance of each second)`."""
    ticks = market.ticks
    days = (np.split(x, ticks.offsets[1:-1]) for x in (np.log(ticks.price), ticks.seconds))
    logs = np.concatenate(list(map(change, *days, market.variance)))
    return replace(market, ticks=replace(ticks, price=np.exp(logs)))


def whole(seconds):
    return np.minimum(seconds.astype(int), SECONDS - 1)


def transient_impact(days, seed=0, even=False):
    """Noise with lives of 2 and 20 seconds, in proportion to volatility."""
    rng = np.random.default_rng([seed, 1])

    def change(logs, seconds, variance):
        for life, size in ((2, 1.0), (20, 0.8)):
            shocks = size * np.sqrt(variance) * rng.standard_normal(SECONDS)
            logs = logs + lfilter([1], [1, -np.exp(-1 / life)], shocks)[whole(seconds)]
        return logs

    return repriced(efficient(days, seed, even), change)


def lagging(days, seed=0, even=False):
    """A price that follows the efficient one with a lag of 15 seconds, as an index does."""

    def change(logs, seconds, variance):
        latest = logs[np.maximum(np.searchsorted(seconds, np.arange(SECONDS)) - 1, 0)]
        decay = np.exp(-1 / 15)
        return logs[0] + lfilter([1 - decay], [1, -decay], latest - logs[0])[whole(seconds)]

    return repriced(efficient(days, seed, even), change)


def large_tick(days, seed=0, even=False):
    """A $10 stock whose trades fall at random on the cent below the price or the cent above."""
    rng = np.random.default_rng([seed, 2])

    def change(logs, seconds, variance):
        return np.log((np.floor(10 * np.exp(logs)) + (rng.random(len(logs)) < 0.5)) / 100)

    return repriced(efficient(days, seed, even), change)


def with_jumps(market, a_day, size, lasting, seed=0):
    """Add jumps of `size` up or down, each spread evenly over `lasting` seconds."""
    rng, days, sessions = np.random.default_rng([seed, 3]), [], market.ticks.sessions

    def change(logs, seconds, variance):
        starts, signs = np.sort(rng.uniform(60, SECONDS - 300, a_day)), rng.choice([-1, 1], a_day)
        days.append((starts, size * signs))
        return logs + np.clip((seconds[:, None] - starts) / lasting, 0, 1) @ (size * signs)

    moved = repriced(market, change)
    starts, sizes = map(np.concatenate, zip(*days, strict=True))
    index = sessions.stamps(np.repeat(np.arange(len(days)), a_day), starts)
    return replace(moved, jumps=pd.concat([market.jumps, pd.DataFrame({"size": sizes}, index)]))


def gradual_jumps(days, seed=0):
    """Pelletier and Wei's market with one move of 1% over two minutes each day."""
    return with_jumps(jv.simulate.pelletier_wei(days, seed=seed, jumps=False), 1, 0.01, 120, seed)


def small_jumps(days, seed=0):
    """The market with news, with twenty sudden jumps of 0.1% a day."""
    return with_jumps(
        jv.simulate.news_and_bounce(days, seed=seed, jumps=False), 20, 1e-3, 1e-6, seed
    )


def bars(ticks, every="5min", columns=("open", "high", "low", "close")):
    """Return the ticks as bars with these columns."""
    prices = ticks.to_frame().set_index("time")["price"]
    frame = prices.resample(every, label="right", closed="left", offset="30min").ohlc().dropna()
    frame.index = frame.index.where(frame.index.hour < 16, frame.index.floor("h"))
    return jv.Ticks.from_frame(frame[list(columns)], session="XNYS", bar_stamp="end", clean=False)
