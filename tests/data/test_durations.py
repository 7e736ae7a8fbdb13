import numpy as np
import pandas as pd
import pytest

from jaxvol import DataError, Durations
from jaxvol._util import saving
from jaxvol.data.calendars import simulated_sessions


@pytest.fixture(scope="module")
def timed():
    times = [np.array([10.0, 25.0, 30_000.0]), np.array([])]
    return Durations.from_events(times, simulated_sessions(2), 0.01)


def test_days_split_series():
    durations = Durations.from_array(pd.Series([1, 2, 3, 4]), day=["b", "b", "b", "a"])
    assert durations.offsets.tolist() == [0, 3, 4]
    assert durations.to_frame().to_dict("list") == {
        "day": [0, 0, 0, 1],
        "start": [0, 1, 3, 0],
        "duration": [1, 2, 3, 4],
    }
    assert repr(durations) == "<Durations 4 in 2 series, mean 2.5>"


def test_timedeltas_become_seconds_and_input_is_copied():
    assert Durations.from_array(pd.to_timedelta([500], unit="ms")).values.tolist() == [0.5]
    x = np.ones(3)
    assert not np.shares_memory(Durations.from_array(x).values, x)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "empty"),
        ([1, 0], {}, "position 1"),
        ([1, np.nan], {}, "finite"),
        (["a"], {}, "numbers"),
        (pd.date_range("2020", periods=2, tz="UTC"), {}, "numbers"),
        (np.ones((2, 2)), {}, "one column"),
        ([1, 2], {"day": [1]}, "one label"),
        ([1, 2], {"day": [1, None]}, "missing"),
        ([1, 2, 3], {"day": [1, 2, 1]}, "came up before"),
        ([1, 2], {"covariates": {"z": [1]}}, "1 values for 2"),
        ([1, 2], {"covariates": [1, 2]}, "mapping"),
    ],
)
def test_bad_arrays_are_refused(x, options, message):
    with pytest.raises(DataError, match=message):
        Durations.from_array(x, **options)


def test_event_times_fill_their_sessions(timed):
    assert timed.values.tolist() == [10, 15]
    assert timed.tail.tolist() == [23_375, 23_400]
    np.testing.assert_allclose(np.r_[timed.credit, timed.tail_credit], 1e-4)
    assert str(timed.to_frame()["start"][1]) == "2020-01-02 09:30:10-05:00"


def test_timed_covariates_are_read_as_of_each_start(timed, tmp_path):
    stamps = timed.sessions.stamps(np.zeros(3, int), np.array([0.0, 11.0, 26.0]))
    series = pd.Series([1.0, 2.0, 3.0], stamps)
    saving.write(timed.with_covariates({"z": series}), tmp_path / "saved")
    durations = saving.read(tmp_path / "saved")
    assert durations.covariates["z"].tolist() == [1, 1]
    assert durations.tail_covariates["z"].tolist() == [2, 3]
    with pytest.raises(DataError, match="start it earlier"):
        timed.with_covariates({"z": series[1:]})
