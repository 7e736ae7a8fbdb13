import numpy as np
import pytest

import jaxvol as jv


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
