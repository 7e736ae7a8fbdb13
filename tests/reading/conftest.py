import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def make_bars():
    """Return a maker of bars that start at the given times, indexed by them."""

    def make(starts, level=100.0, seed=0):
        rng = np.random.default_rng(seed)
        path = np.round(level * np.exp(rng.normal(0, 1e-3, len(starts) + 1).cumsum()), 2)
        opens, closes = path[:-1], path[1:]
        high = np.round(np.maximum(opens, closes) + 0.01 * rng.integers(3, size=len(starts)), 2)
        low = np.round(np.minimum(opens, closes) - 0.01 * rng.integers(3, size=len(starts)), 2)
        volume = rng.integers(1, 999, len(starts))
        columns = {"open": opens, "high": high, "low": low, "close": closes, "volume": volume}
        return pd.DataFrame(columns, pd.DatetimeIndex(starts, name="time").as_unit("ns"))

    return make


@pytest.fixture
def make_times():
    """Return a maker of the times, a step apart, in some hours of some days. Ends are left out."""

    def make(days, hours, step="5min", tz=None):
        spans = [[pd.Timedelta(f"{t}:00") for t in span.split("-")] for span in hours.split(",")]
        runs = [
            pd.date_range(day + opens, day + closes, freq=step, inclusive="left")
            for day in pd.to_datetime(days)
            for opens, closes in spans
        ]
        return runs[0].append(runs[1:]).tz_localize(tz).as_unit("ns")

    return make
