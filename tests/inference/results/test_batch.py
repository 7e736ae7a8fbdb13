from dataclasses import replace

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.inference.results.batch import Failure

FIFTH, SIXTH = "2020-01-08", "2020-01-09"


@pytest.fixture(scope="module")
def panel():
    market = jv.simulate.news_and_bounce
    return {name: market(6, seed=k, trades_a_day=2000).ticks for k, name in enumerate("ABC")}


@pytest.fixture(scope="module")
def batch(panel):
    return jv.estimate({name: ticks.select(end=FIFTH) for name, ticks in panel.items()})


def test_extending_from_a_file_equals_applying_to_the_whole(panel, batch, tmp_path):
    rows = [panel[name].select(SIXTH).to_frame().assign(symbol=name) for name in "AB"]
    pd.concat(rows).to_parquet(tmp_path / "today.parquet")
    found = batch.extend(tmp_path / "today.parquet", clean=False)
    assert list(found) == ["A", "B", "C"] and found["C"] is batch["C"]
    for name in "AB":
        wanted = batch[name].apply(panel[name]).integrated_variance()
        pd.testing.assert_frame_equal(found[name].integrated_variance(), wanted, atol=0)
    assert len(batch["A"].data.sessions.dates) == 5


def test_an_asset_that_fails_keeps_its_days(panel, batch, tmp_path):
    batch = jv.Batch({**batch, "D": Failure("It had no ticks.")})
    today = {name: ticks.select(SIXTH) for name, ticks in panel.items()}
    today |= {"B": tmp_path / "none.csv", "C": replace(today["C"], kind="quotes"), "D": today["A"]}
    with pytest.warns(jv.DataWarning) as said:
        found = batch.extend(today)
    causes = {"B": "none.csv", "C": "quotes", "D": "no ticks"}
    for (name, cause), warning in zip(causes.items(), said, strict=True):
        assert found[name] is batch[name]
        assert f"'{name}' stays as it was" in str(warning.message) and cause in str(warning.message)
    assert len(found["A"].data) == len(panel["A"])


def test_mistakes_are_errors(panel, batch):
    with pytest.raises(jv.DataError, match="no asset 'Z'"):
        batch.extend({"Z": panel["A"]})
    with pytest.raises(jv.DataError, match=r"No asset took its data.*'A'.*quotes"):
        batch.extend({"A": replace(panel["A"], kind="quotes")})
    params = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}
    other = jv.Batch({"A": jv.ACD().at(params, jv.Durations.from_array([1.0, 2.0, 0.5] * 20))})
    with pytest.raises(jv.DataError, match="ACD cannot be extended"):
        other.extend(panel)
