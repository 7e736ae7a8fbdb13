"""Verbs take paths, frames and Series. A spy shows that without compiling."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxvol as jv
from jaxvol.inference.task import Task
from jaxvol.reading import given

NYSE = {"session": "XNYS"}
INTRADAY = [jv.TickSV(), jv.SPD(), jv.ACD(), jv.LogACD(), jv.TACD(), jv.CPD(), jv.SkellamGAS()]


@pytest.fixture(scope="module")
def ticks():
    return jv.simulate.news_and_bounce(2, seed=0, trades_a_day=500, jumps=False).ticks


@pytest.fixture(scope="module")
def frame(ticks):
    return ticks.to_frame()


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("assets")
    for name in "AB":
        frame.to_csv(folder / f"{name}.csv", index=False)
    return folder


class Seen(jv.DataError):
    """Stops a verb where it would prepare its data, and holds them."""


@pytest.fixture
def spy(monkeypatch):
    def stop(model, data, **options):
        raise Seen(data)

    monkeypatch.setattr(Task, "of", stop)


@pytest.mark.parametrize("takes", ["ticks", "ticks or values", "anything", "days"])
def test_every_form_gives_the_same_ticks(ticks, frame, folder, takes):
    path, series = folder / "A.csv", frame.set_index("time")["price"].rename(None)
    polars = pl.from_pandas(frame)
    for source in (path, str(path), [path], frame, polars, series, lambda: frame, ticks):
        found = given.read(source, takes, NYSE)
        assert found.sessions.name == "XNYS"
        np.testing.assert_array_equal(found.time, ticks.time)
        np.testing.assert_allclose(found.price, ticks.price)


@pytest.mark.parametrize("model", INTRADAY, ids=lambda model: type(model).__name__)
def test_every_verb_reads(model, ticks, frame, spy):
    verbs = [model.fit, model.sample, model.sample_prior]
    verbs += [lambda data, **o: model.at({}, data, **o)]
    verbs += [lambda data, **o: model.log_likelihood({}, data, **o)]
    for verb in verbs:
        with pytest.raises(Seen) as seen:
            verb(frame, **NYSE)
        assert repr(seen.value.args[0]).endswith(repr(ticks).partition("SIM")[2])
        with pytest.raises(TypeError, match="keyword argument 'sesion'"):
            verb(frame, sesion="XNYS")
        with pytest.raises(jv.DataError, match="read already, so session="):
            verb(ticks, session="XLON")
    with pytest.raises(Seen) as seen:
        model.fit(frame.set_index("time")["price"])
    assert isinstance(seen.value.args[0], jv.Ticks)
    with pytest.raises(jv.DataError, match="fit_many"):
        model.fit({"A": ticks})


@pytest.mark.parametrize("verb", [jv.estimate, jv.SPD().fit_many, jv.ACD().sample_many])
def test_batches_read_each_asset_and_raise_the_callers_mistakes(verb, ticks, frame, folder, spy):
    with pytest.warns(jv.JaxvolWarning, match="3 of 3 assets"):
        batch = verb({"a": frame, "b": folder / "B.csv", "c": ticks}, **NYSE)
    assert all("in 2 sessions of XNYS" in each.message for each in batch.values())
    with pytest.raises(jv.DataError, match="'Mars' is unknown"):
        verb({"a": frame}, session="Mars")
    with pytest.raises(jv.DataError, match="read already, so clean="):
        verb({"a": frame, "b": ticks}, clean=False)


def test_a_folder_or_a_frame_of_symbols_is_a_panel(frame, folder, spy):
    both = pd.concat([frame.assign(symbol=name) for name in "AB"])
    for source in (folder, both):
        with pytest.warns(jv.ConvergenceWarning):
            assert list(jv.SPD().fit_many(source, **NYSE)) == ["A", "B"]
        with pytest.raises(jv.DataError, match="'A' and 'B' are copies"):
            jv.TickCov().fit(source, **NYSE)
    with pytest.raises(jv.DataError, match=r"'b': .*none\.csv"):
        jv.TickCov().fit({"a": frame, "b": folder / "none.csv"}, **NYSE)


def test_durations_and_changes_indexed_by_time_are_not_taken_for_prices(frame):
    timed = frame.set_index("time", drop=False)
    gaps, changes = timed["time"].diff()[1:], (100 * timed["price"].diff()[1:]).round()
    mostly_one = 1.0 + (gaps > gaps.quantile(0.99))
    for values in (gaps, gaps.dt.total_seconds(), mostly_one, changes, changes.clip(-1, 1)):
        assert given.read(values, "ticks or values", {}) is values
        with pytest.raises(jv.DataError, match="session= cannot apply"):
            given.read(values, "ticks or values", NYSE)


def test_an_option_that_the_data_record_passes_in_any_spelling(ticks):
    options = {"session": "xnys", "tz": "America/New_York", "symbol": "SIM", "format": None}
    assert given.read(ticks, "ticks", options) is ticks


def test_daily_models_read_daily_files_and_realized_measures_read_ticks(ticks, folder, tmp_path):
    rv = np.exp(np.random.default_rng(0).normal(-9, 0.3, 80))
    days = pd.DataFrame({"rv": rv}, pd.bdate_range("2020-01-01", periods=80, name="date"))
    days.to_csv(path := tmp_path / "days.csv")
    np.testing.assert_allclose(given.read(path, "days", {}), days)
    with pytest.raises(jv.DataError, match="one row a day, so session="):
        jv.HAR().fit(path, **NYSE)
    found = jv.realized_measures(folder / "A.csv", measures="rv", **NYSE)
    np.testing.assert_allclose(found, jv.realized_measures(ticks, measures="rv"))
    with pytest.raises(jv.DataError, match="read_ticks"):
        jv.realized_covariance({"A": folder / "A.csv"})
