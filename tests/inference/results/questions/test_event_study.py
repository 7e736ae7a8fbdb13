import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.event_times import as_text
from jaxvol.data.sessions import MINUTE
from jaxvol.inference.results.questions.event_study import Stretches, Window, event_study

SESSIONS = simulated_sessions(80)
GRID = SESSIONS.grid("1min")
STARTS = SESSIONS.stamps(GRID.span, GRID.start)
WINDOW = Window.of("20min", "40min", "10min")


def study(variance, times, watched=slice(None)):
    begins = STARTS.as_unit("ns").asi8
    measured = Stretches(begins[watched], begins[watched] + MINUTE, variance[watched])
    return event_study(measured, SESSIONS, as_text("events", times), WINDOW, 0.9)


def market(rng, scatter):
    """Events at any minute double the volatility for the rest of the day, on average."""
    minute, days = GRID.start / 60, rng.choice(80, 8, replace=False)
    volatility = 1 + np.cos(minute / 62) ** 2
    volatility *= np.exp(scatter * rng.standard_normal(80))[GRID.span]
    rows = 390 * days + rng.integers(20, 350, 8)
    for row in rows:
        size = 2 * np.exp(scatter * rng.standard_normal() - scatter**2 / 2)
        volatility[row : 390 * (row // 390 + 1)] *= size
    return volatility**2, STARTS[rows]


def test_events_at_any_hour_line_up_against_their_own_time_of_day():
    found = study(*market(np.random.default_rng(0), 0.0))
    # Other events' days are among the controls, beyond their windows.
    np.testing.assert_allclose(found["ratio"], [1, 1, 2, 2, 2, 2], rtol=0.06)
    assert list(found.index.total_seconds()) == [-1200, -600, 0, 600, 1200, 1800]


def test_the_band_holds_the_scatter_between_events():
    rng, held = np.random.default_rng(1), []
    for _ in range(100):
        variance, times = market(rng, 0.2)
        found = study(variance * rng.standard_normal(len(variance)) ** 2, times)
        held.append((found["lower"] < [1, 1, 2, 2, 2, 2]) & (found["upper"] > [1, 1, 2, 2, 2, 2]))
    assert 0.85 <= np.mean(held) <= 0.95


def test_too_few_events_say_so():
    variance, times = market(np.random.default_rng(0), 0.0)
    with pytest.warns(jv.DataWarning, match="One event"):
        assert study(variance, times[:1])["lower"].isna().all()
    with pytest.warns(jv.DataWarning, match="without data: 1"):
        others = STARTS.normalize() != times[0].normalize()
        assert (study(variance, times, others)["events"] == 7).all()
    with pytest.raises(jv.DataError, match="No event falls"):
        study(variance, ["2010-01-04 10:00"])
    with pytest.raises(jv.DataError, match="what is usual"):
        study(variance, SESSIONS.index + pd.Timedelta("12h"))
