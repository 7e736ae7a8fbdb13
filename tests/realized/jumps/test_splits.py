import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

DAY = 12


@pytest.fixture
def with_gap(make_ticks, path):
    """Multiply prices by `factor` from one day on, and that day's moves by `wildness`."""

    def make(factor, wildness=1):
        returns = np.diff(path[:, ::300], prepend=path[:, :1])
        returns[:, 0] = 0.004 * np.random.default_rng(0).standard_normal(20)
        returns[DAY] *= wildness
        returns[DAY, 0] += np.log(factor)
        return make_ticks(returns.cumsum().reshape(returns.shape))

    return make


def remedy(caught):
    return ast.literal_eval(re.search(r"adjust=(\{.*?\})", str(caught[0].message))[1])


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 4, 20, 1 / 2, 1 / 10])
def test_a_split_is_flagged_and_taken_out(with_gap, ratio):
    with pytest.warns(jv.DataWarning, match="like a split") as caught:
        table = jv.realized_measures(with_gap(1 / ratio))
    assert_allclose(table.overnight, jv.realized_measures(with_gap(1)).overnight, atol=1e-12)
    assert_allclose(table.adjustment, np.where(np.arange(20) == DAY, ratio, 1))
    raw = jv.realized_measures(with_gap(1 / ratio), adjust=False)
    assert raw.overnight.iloc[DAY] == pytest.approx(-np.log(ratio), abs=0.02)
    assert raw.equals(jv.realized_measures(with_gap(1 / ratio), adjust=remedy(caught)))


@pytest.mark.parametrize("factor", [0.71, 0.75, 0.8, 0.9, 1.1, 1.25, 1.3])
def test_crashes_and_earnings_stay(with_gap, factor):
    table = jv.realized_measures(with_gap(factor))
    assert table.overnight.iloc[DAY] == pytest.approx(np.log(factor), abs=0.02)


@pytest.mark.parametrize(("factor", "wildness"), [(0.5, 6), (0.62, 1), (1.5, 1)])
def test_a_huge_gap_without_evidence_stays_with_a_warning(with_gap, factor, wildness):
    ticks = with_gap(factor, wildness)
    with pytest.warns(jv.DataWarning, match="kept as real") as caught:
        assert (jv.realized_measures(ticks).adjustment == 1).all()
    assert jv.realized_measures(ticks, adjust=remedy(caught)).adjustment.iloc[DAY] != 1


def test_the_users_adjustments(with_gap):
    ticks, truth = with_gap(0.8), jv.realized_measures(with_gap(1)).overnight
    day = truth.index[DAY]
    assert_allclose(jv.realized_measures(ticks, adjust={day: 1.25}).overnight, truth, atol=1e-12)
    rolled = jv.realized_measures(ticks, adjust={day.date(): "roll"})
    assert rolled.overnight[day] == pytest.approx(0, abs=1e-12)
    with pytest.raises(jv.DataError, match=r"widens the gap.*give 1\.25"):
        jv.realized_measures(ticks, adjust={day: 0.8})
    for ratio in (4, 1.1):
        with pytest.raises(jv.DataError, match="adjusted already"):
            jv.realized_measures(with_gap(1), adjust={day: ratio})
    with pytest.warns(jv.DataWarning, match="outside the data"):
        jv.realized_measures(ticks, adjust={"1990-01-02": 2})
    saturday = truth.index[0] + pd.offsets.Week(weekday=5)
    for adjust in ("no", {day: "4"}, {day: 0}, {"soon": 2}, {3: 2}, {saturday: 2}):
        with pytest.raises(jv.DataError):
            jv.realized_measures(ticks, adjust=adjust)


def test_a_roll_in_an_hours_pause_is_taken_out():
    time = pd.date_range("2024-03-01", "2024-03-28 23:00", freq="5min", tz="UTC")
    time = time[(time.day_of_week < 5) & (time.hour < 23)]
    walk = np.random.default_rng(0).normal(0, 5e-4, len(time)).cumsum()

    def measures(roll):
        price = 5000 * np.exp(walk + roll * (time >= "2024-03-14"))
        frame = pd.DataFrame({"time": time, "price": price})
        return jv.realized_measures(jv.Ticks.from_frame(frame, session="00:00-23:00", tz="UTC"))

    assert (measures(0).adjustment == 1).all()
    with pytest.warns(jv.DataWarning, match="roll.*2024-03-14"):
        assert measures(0.015).overnight["2024-03-14"] == pytest.approx(0, abs=1e-12)
