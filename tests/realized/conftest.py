import numpy as np
import pytest

from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks


@pytest.fixture(scope="session")
def make_ticks():
    """Build ticks from a matrix of log prices, a row a day, spread evenly over the session."""
    calendar = simulated_sessions(40)

    def make(log_prices, seconds=None, **fields):
        days, count = log_prices.shape
        sessions = calendar.take(np.arange(days))
        seconds = np.linspace(0, 23_400, count) if seconds is None else seconds
        time = sessions.open[:, None] + np.rint(seconds * SECOND).astype(np.int64)
        offsets = np.arange(days + 1) * count
        return Ticks(time.ravel(), 100 * np.exp(log_prices.ravel()), sessions, offsets, **fields)

    return make


@pytest.fixture(scope="session")
def path():
    """Twenty days of one-second Brownian log prices, with a variance of 1e-4 a day."""
    steps = np.random.default_rng(0).normal(0, 0.01 / np.sqrt(23_400), (20, 23_401))
    return steps.cumsum().reshape(steps.shape)


@pytest.fixture(scope="session")
def ticks(make_ticks, path):
    return make_ticks(path)
