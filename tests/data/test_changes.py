import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.changes import as_price_changes
from jaxvol.data.tick_size import infer_tick_size


def ticks_of(*days):
    """Make ticks from each day's seconds since the open and prices."""
    sessions = simulated_sessions(len(days))
    pairs = zip(sessions.open, days, strict=True)
    time = np.concatenate([at + (np.array(day[0]) * 1e9).astype(int) for at, day in pairs])
    offsets = np.cumsum([0, *(len(day[0]) for day in days)])
    return jv.Ticks(time, np.concatenate([day[1] for day in days]), sessions, offsets)


def walk(tick, level, size=3000, seed=0, moving=0.7):
    rng = np.random.default_rng(seed)
    steps = np.rint(1.5 * rng.standard_normal(size)) * (rng.random(size) < moving)
    return np.round(tick * (np.rint(level / tick) + steps.cumsum()), 10)


@pytest.mark.parametrize("off_grid", [0.0, 0.1, 0.45])
@pytest.mark.parametrize(
    ("tick", "level"),
    [(0.01, 150), (0.125, 105), (0.25, 5500), (1 / 64, 110), (1e-5, 1.4), (5, 38000), (0.2, 3500)],
)
def test_the_tick_is_inferred_despite_prints_off_the_grid(tick, level, off_grid):
    rng, price = np.random.default_rng(1), walk(tick, level)
    price += tick * (rng.random(len(price)) < off_grid) * rng.integers(1, 100, len(price)) / 100
    assert infer_tick_size(price) == tick


def test_the_tick_survives_float32_clustering_and_a_sticky_price():
    price, rng = walk(0.01, 150), np.random.default_rng(2)
    assert infer_tick_size(price.astype(np.float32).astype(float)) == 0.01
    nickels = np.where(rng.random(len(price)) < 0.35, np.round(price * 20) / 20, price)
    assert infer_tick_size(nickels) == 0.01
    assert infer_tick_size(rng.choice([14.0, 14.01, 14.02], 3000, p=[0.8, 0.19, 0.01])) == 0.01
    assert infer_tick_size(np.repeat([14.0, 14.01, 14.0, 14.01], [900, 50, 900, 50])) == 0.01


@pytest.mark.parametrize("decimals", [6, 15])
def test_prices_without_a_grid_are_refused(decimals):
    price = np.round(100 + 0.01 * np.random.default_rng(0).normal(size=3000).cumsum(), decimals)
    ticks = ticks_of((np.arange(3000), price))
    with pytest.raises(jv.DataError, match="no grid"):
        jv.price_changes(ticks)
    with pytest.warns(jv.DataWarning, match="off its grid"):
        assert jv.price_changes(ticks, tick_size=0.01).values.std() < 1.2


def test_prices_are_rounded_and_no_change_crosses_a_night():
    ticks = ticks_of(
        ([1, 2, 4, 8], [10.0, 10.005, 10.01, 9.98]), ([5], [11.0]), ([0, 3], [12, 12.02])
    )
    changes = jv.price_changes(ticks, tick_size=0.01)
    assert changes.values.tolist() == [1, 0, -3, 2]
    assert changes.offsets.tolist() == [0, 3, 3, 4]
    assert changes.to_frame()["duration"].tolist() == [1, 2, 4, 3]
    assert [len(day) for day in changes.by_day().values()] == [3, 0, 1]
    assert list(changes.by_day()) == list(ticks.sessions.index)


def test_a_clock_grid_takes_the_last_price_and_covers_only_the_ticks():
    ticks = ticks_of(([12, 20, 21, 45], [10.0, 10.02, 10.01, 10.05]), ([0, 10], [11, 11.01]))
    changes = jv.price_changes(ticks, every="10s")
    assert changes.values.tolist() == [2, -1, 0, 4, 1]
    assert changes.time.tolist() == [20, 30, 40, 50, 10]
    assert changes.price.tolist() == [10.0, 10.02, 10.01, 10.01, 11]


def test_the_default_step_grows_with_the_gaps():
    for gap, step in ((0.5, 10), (25, 30), (300, 300)):
        assert as_price_changes(ticks_of((gap * np.arange(70), walk(0.01, 50, 70)))).step == step


def test_arrays_are_checked():
    changes = jv.PriceChanges.from_array(pd.Series([1.0, 0, -2]), day=["a", "a", "b"])
    assert {day: part.values.tolist() for day, part in changes.by_day().items()} == {
        "a": [1, 0],
        "b": [-2],
    }
    for bad, message in (([0.01], "whole numbers"), ([], "empty"), ([1, np.nan], "finite")):
        with pytest.raises(jv.DataError, match=message):
            jv.PriceChanges.from_array(bad)


@pytest.mark.parametrize(
    ("path", "tick"),
    [("ibm-1990s/ibm_1990_trades_quotes.csv.gz", 0.125), ("taq/sampleTDataRaw.csv.gz", 0.01)],
)
@pytest.mark.filterwarnings("ignore:.*changed the five-minute variance")  # bad prints of IBM
def test_real_ticks(shared, path, tick):
    assert jv.price_changes(jv.read_ticks(shared / "data" / path, session="XNYS")).tick_size == tick


def test_taking_past_the_last_series_stops_there():
    time = pd.date_range("2024-03-13 09:30:01", periods=3, freq="7s")
    frame = pd.DataFrame({"time": time, "price": [10.0, 10.01, 10.03]})
    with pytest.warns(jv.DataWarning, match="cover less than half"):
        ticks = jv.Ticks.from_frame(frame, session="XNYS")
    assert list(jv.price_changes(ticks, tick_size=0.01).take(0, 5).values) == [1, 2]
