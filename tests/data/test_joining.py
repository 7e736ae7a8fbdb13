from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.joining import joined

ZONE = "America/New_York"
DATES = [str(day.date()) for day in pd.bdate_range("2024-03-04", periods=8)]


@pytest.fixture(scope="module")
def rows():
    """Eight days of minute bars, over the change to summer time."""
    ends = [pd.date_range(f"{day} 09:31", periods=390, freq="min", tz=ZONE) for day in DATES]
    time, rng = ends[0].append(ends[1:]), np.random.default_rng(0)
    close = 100 * np.exp(np.cumsum(rng.normal(0, 5e-4, len(time))))
    bars = {"open": close, "high": close + 0.01, "low": close - 0.01, "close": close}
    return pd.DataFrame({"time": time, **bars, "volume": rng.integers(1, 900, len(time))})


def read(rows, first=0, last=7, **options):
    days = rows.time.dt.strftime("%Y-%m-%d").between(DATES[first], DATES[last])
    return jv.Ticks.from_frame(rows[days], **{"session": "XNYS", "bar_stamp": "end"} | options)


def assert_same_rows(found, wanted):
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())
    np.testing.assert_array_equal(found.offsets, wanted.offsets)
    np.testing.assert_equal(asdict(found.sessions), asdict(wanted.sessions))


def test_days_join_to_the_whole_in_any_order(rows):
    whole = read(rows)
    assert_same_rows(joined(read(rows, 0, 4), read(rows, 5, 7)), whole)
    assert_same_rows(joined(read(rows, 5, 7), read(rows, 0, 5)), whole)
    assert_same_rows(joined(joined(read(rows, 0, 2), read(rows, 4, 7)), read(rows, 3, 3)), whole)
    assert_same_rows(joined(read(rows, 2, 2), whole), whole)


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@pytest.mark.parametrize("session", ["XNYS", None])
def test_an_unfinished_day_is_replaced(rows, session):
    early = joined(read(rows, 0, 6, session=session), read(rows[:-200], 7, 7, session=session))
    assert len(early) == len(rows) - 200
    assert_same_rows(joined(early, read(rows, 7, 7, session=session)), read(rows, session=session))


def test_joining_a_day_twice_changes_nothing(rows):
    old = replace(read(rows, 0, 6), symbol="A", cleaning={"tied": 5}, notes=("one", "two"))
    new = replace(read(rows, 7), symbol="B", cleaning={"tied": 2, "wide": 1}, notes=("two", "new"))
    once = joined(old, new)
    assert (once.symbol, once.cleaning) == ("A", {"tied": 7, "wide": 1})
    assert once.notes == ("one", "two", "new")
    np.testing.assert_equal(asdict(joined(once, new)), asdict(once))


def test_a_column_of_one_is_missing_in_the_other(rows):
    old, new = read(rows, 0, 6), read(rows.drop(columns="volume"), 7, 7)
    for found in (joined(old, new), joined(new, old)):
        np.testing.assert_array_equal(found.extra["size"], [*old.extra["size"], *[np.nan] * 390])


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
def test_a_new_day_gets_the_break_that_the_earlier_ones_showed(rows):
    minute = rows.time.dt.hour * 60 + rows.time.dt.minute
    lunch = rows[(minute <= 720) | (minute > 780)]
    whole = read(lunch)
    assert whole.sessions.closed and not read(lunch, 7, 7).sessions.closed
    assert_same_rows(joined(read(lunch, 0, 6), read(lunch, 7, 7)), whole)
    busy = joined(read(lunch, 0, 6), read(rows, 7, 7))
    assert (busy.sessions.seconds[-1], np.diff(busy.offsets)[-1]) == (23_400, 390)


def test_other_kinds_hours_and_zones_are_refused(rows):
    old, new = read(rows, 0, 6), read(rows, 7, 7)
    with pytest.raises(jv.DataError, match="hold trades and the earlier ones bars"):
        joined(old, replace(new, kind="trades"))
    with pytest.raises(jv.DataError, match="session='XNYS'"):
        joined(old, read(rows, 7, 7, session=None))
    with pytest.raises(jv.DataError, match=f"tz='{ZONE}'"):
        joined(old, replace(new, sessions=replace(new.sessions, tz="UTC")))
    later = rows.assign(time=rows.time + pd.Timedelta("3h"))
    with pytest.raises(jv.DataError, match="session='09:30-16:00'"):
        joined(read(rows, 0, 6, session=None), read(later, 7, 7, session=None))
