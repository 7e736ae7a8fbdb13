import os
import sys
import threading

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol._util import threads
from jaxvol.errors import warn
from jaxvol.inference import estimation


@pytest.fixture(scope="module")
def assets(series):
    return {f"asset {seed}": series(seed, n) for seed, n in enumerate((2000, 1900, 1000, 1850))}


def test_a_batch_equals_separate_fits_and_isolates_bad_assets(assets, tmp_path):
    bad = {"empty": np.array([]), "missing": tmp_path / "none.csv"}
    with pytest.warns(jv.ConvergenceWarning, match="2 of 6 assets"):
        batch = jv.ACD().fit_many(bad | assets)
    table = batch.to_frame()
    assert list(table.index) == [*bad, *assets]
    assert list(table["status"]) == ["failed"] * 2 + ["converged"] * 4
    for name, data in assets.items():
        np.testing.assert_allclose(batch[name].to_frame(), jv.ACD().fit(data).to_frame(), 1e-3)
    with pytest.raises(AttributeError, match="failed: There are no durations"):
        _ = batch["empty"].params


def test_a_small_memory_budget_changes_nothing(assets):
    tables = [jv.ACD().fit_many(assets, memory=size).to_frame() for size in (2**31, 1000)]
    np.testing.assert_allclose(*(table[["omega", "beta1"]] for table in tables), rtol=1e-3)


def test_assets_are_prepared_on_threads_and_keep_their_warnings(assets, monkeypatch):
    prepare, seen = jv.ACD._prepare, {}

    def spy(model, data):
        seen[len(data)] = threading.current_thread(), jax.default_device.value
        if len(data) == 1900:
            warn("It is odd.", jv.DataWarning)
        return prepare(model, data)

    def loader():
        assert threading.current_thread() is threading.main_thread()
        warn("It is late.", jv.DataWarning)
        return assets["asset 3"]

    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(jv.ACD, "_prepare", spy)
    with pytest.warns(jv.DataWarning) as caught:
        batch = jv.ACD().fit_many(assets | {"asset 3": loader})
    assert [str(w.message) for w in caught] == ["asset 1: It is odd.", "asset 3: It is late."]
    assert {w.filename for w in caught} == {__file__}
    assert [fit.nobs for fit in batch.values()] == [2000, 1900, 1000, 1850]
    for thread, device in seen.values():
        assert thread is not threading.main_thread() and device == jax.devices()[0]


def test_the_callers_mistakes_are_raised(assets):
    with pytest.raises(jv.DataError, match="Unknown parameter"):
        jv.ACD().fit_many(assets, fixed={"beta": 0.5})
    with pytest.raises(jv.DataError, match="mapping"):
        jv.ACD().fit_many(list(assets.values()))


def test_sample_many_agrees_with_sample(series, acd_posterior):
    batch = jv.ACD().sample_many({"a": series(), "b": series(1)})
    assert batch.to_frame()["converged"].all()
    gap = (batch["a"].params - acd_posterior.params) / acd_posterior.std_errors
    assert gap.abs().max() < 0.2
    assert (batch["b"].params != batch["a"].params).all()


def broken_loader():
    raise KeyError("price")


class Unreadable:
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("the disk is gone")


BROKEN = {"loader": broken_loader, "exit": sys.exit, "data": Unreadable()}
CAUSES = ["KeyError: 'price'", "SystemExit", "RuntimeError: the disk is gone"]


@pytest.mark.parametrize(
    ("verb", "warning"), [("fit_many", jv.ConvergenceWarning), ("sample_many", jv.SamplingWarning)]
)
def test_any_error_in_a_loader_or_its_data_fails_only_that_asset(series, verb, warning):
    with pytest.warns(warning, match="3 of 4 assets.*KeyError"):
        table = getattr(jv.ACD(), verb)(BROKEN | {"good": series}).to_frame()
    assert list(table["status"]) == ["failed"] * 3 + ["converged"]
    assert list(table["message"][:3]) == CAUSES


def test_a_crash_in_the_search_fails_only_the_asset_that_caused_it(series, monkeypatch):
    find_modes = estimation.find_modes

    def fragile(tasks, *others):
        if any(task.size == 1900 for task in tasks):
            raise np.linalg.LinAlgError("no eigenvalues")
        return find_modes(tasks, *others)

    monkeypatch.setattr(estimation, "find_modes", fragile)
    with pytest.warns(jv.ConvergenceWarning, match="'b': LinAlgError: no eigenvalues"):
        batch = jv.ACD().fit_many({"a": series(), "b": series(1, 1900), "c": series(2)})
    assert [fit.status for fit in batch.values()] == ["converged", "failed", "converged"]


def test_on_a_cluster_a_bad_asset_spoils_no_other_of_its_share(series, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "PREALLOC" not in k})
    lock = threading.Lock()
    bad = {"loader": lambda: {}["price"], "unsendable": lambda: lock}
    assets = {"a": series(), **bad, "b": series(1), "exit": sys.exit}
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **local) as client:
        with pytest.warns(jv.ConvergenceWarning, match="3 of 5 assets"):
            batch = jv.ACD().fit_many(assets, client=client)
        with pytest.raises(jv.DataError, match="Unknown parameter"):
            jv.ACD().fit_many({"a": series()}, fixed={"beta": 0.5}, client=client)
    assert batch["a"].converged and batch["b"].converged
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert batch["loader"].message == "KeyError: 'price'"
    assert "cannot be sent" in batch["unsendable"].message
