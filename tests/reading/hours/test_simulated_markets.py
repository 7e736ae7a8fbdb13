"""Markets of every kind of session, written rightly, in a wrong zone, or with an unlisted break."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import next_sessions, schedule
from jaxvol.data.sessions import DAY, MINUTE
from jaxvol.data.zones import wall_clock

MARKETS = {
    "XNYS": "America/New_York",
    "XHKG": "Asia/Hong_Kong",
    "CMES": "America/Chicago",
    "fx": "America/New_York",
    "09:00-17:30": "Europe/Berlin",
    "24/7": "UTC",
}
CLOCKS = ["UTC", "America/Chicago", "America/New_York", "America/New_York+7", "Etc/GMT+5"]
CLOCKS += ["Europe/London", "Asia/Tokyo"]
SEEDS = range(8)


class Market(NamedTuple):
    """`time` is what reading must give, and `stamp` what the file holds, both as instants."""

    time: np.ndarray
    stamp: np.ndarray
    columns: dict
    open_seconds: float

    def frame(self, clock):
        return pd.DataFrame({"time": wall_clock(self.stamp, clock).view("M8[ns]"), **self.columns})


def simulate(session, seed, *, pause=0, thin=False):
    """Eight to twenty days of trades or bars, with a daily pause of so many minutes."""
    rng, zone = np.random.default_rng([seed, *session.encode()]), MARKETS[session]
    first = pd.Timestamp("2024-02-01").value + int(rng.integers(280)) * DAY
    hours = schedule(session, zone, first, first + 30 * DAY)
    if ":" in session:
        hours = hours.take(np.flatnonzero(np.is_busday(hours.dates)))
    hours = hours.take(np.flatnonzero(hours.day < rng.integers(8, 21)))
    minute = np.concatenate(
        [np.arange(a, b, MINUTE) for a, b in zip(hours.open, hours.close, strict=True)]
    )
    clock = wall_clock(minute, zone) // MINUTE % 1440
    starts = 14 * 60 if session == "XHKG" else 11 * 60 + 30
    minute = minute[(clock < starts) | (clock >= starts + pause)]
    bar = 0 if thin else rng.choice([0, 0, 1, 5, 15]) * MINUTE
    if bar:
        time = minute[minute % bar == 0] + bar
    else:  # busy at both ends of the day, and on some days more than others
        since_open = minute - hours.open[np.searchsorted(hours.open, minute, "right") - 1]
        shape = 0.15 + np.cos(np.pi * since_open / (hours.length * 1e9)) ** 2
        rate = rng.uniform(0.01, 0.1) if thin else rng.uniform(0.5, 2)
        busy = rng.lognormal(0, 0.4, 64)[minute // DAY % 64]
        time = minute.repeat(rng.poisson(rate * shape * busy))
        time = np.unique(time + rng.integers(1, 60_000, len(time)) * 10**6)
    price = 100 * np.exp(rng.normal(0, 3e-4, len(time)).cumsum())
    columns = {"price": price}
    if bar:
        columns = {"open": price, "high": price, "low": price, "close": price}
    return Market(time, time - bar * rng.integers(2), columns, hours.open_seconds - 60 * pause)


def read(frame, **options):
    """Return the ticks, or None if they were refused, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return jv.Ticks.from_frame(frame, **options), " ".join(str(w.message) for w in caught)
        except jv.DataError as error:
            return None, str(error)


def options_of(session):
    return {"session": session} | ({"tz": MARKETS[session]} if ":" in session else {})


@pytest.mark.parametrize("session", MARKETS)
def test_right_inputs_read_right_and_draw_no_warning(session):
    for seed in SEEDS:
        market = simulate(session, seed)
        ticks, said = read(market.frame(MARKETS[session]), **options_of(session))
        assert not said, seed
        np.testing.assert_array_equal(ticks.time, market.time)
        assert ticks.sessions.open_seconds == market.open_seconds, seed


@pytest.mark.parametrize("session", MARKETS)
def test_the_quiet_hours_of_a_thin_asset_stay_open(session):
    for seed in SEEDS:
        market = simulate(session, seed, thin=True)
        ticks, said = read(market.frame(MARKETS[session]), **options_of(session))
        assert "zone" not in said and "tz=" not in said, seed
        assert len(ticks) == len(market.time), seed
        assert ticks.sessions.open_seconds == market.open_seconds, seed


@pytest.mark.parametrize("session", [name for name in MARKETS if name != "24/7"])
def test_a_wrong_zone_is_named_with_the_one_to_pass(session):
    for seed in SEEDS:
        market, clock = simulate(session, seed), CLOCKS[seed % len(CLOCKS)]
        frame = market.frame(clock)
        ticks, said = read(frame, **options_of(session))
        if not said:
            np.testing.assert_array_equal(ticks.time, market.time, str(seed))
            continue
        assert "zone" in said, seed
        if ":" not in session:
            ticks, said = read(frame, session=session, tz=re.search("tz='(.+?)'", said)[1])
            assert not said, seed
            np.testing.assert_array_equal(ticks.time, market.time, str(seed))


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("session", MARKETS)
def test_an_unlisted_break_is_closed(session, named):
    tolerance = 0.02 if named else 0.04  # an inferred day ends with its last trade
    for seed in SEEDS:
        market = simulate(session, seed, pause=[45, 60, 90][seed % 3])
        options = options_of(session) if named else {"tz": MARKETS[session]}
        ticks, said = read(market.frame(MARKETS[session]), **options)
        assert not said, seed
        assert len(ticks) == len(market.time), seed
        assert ticks.sessions.open_seconds == pytest.approx(market.open_seconds, rel=tolerance), (
            seed
        )
        assert ticks.sessions.per_year == (365 if session == "24/7" else 252), seed
        ahead = next_sessions(ticks.sessions, 9)
        usual = np.median(np.bincount(ahead.day, ahead.seconds))
        assert usual == pytest.approx(market.open_seconds, rel=tolerance), seed
