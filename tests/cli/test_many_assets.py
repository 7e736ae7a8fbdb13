from types import SimpleNamespace

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import asset, many_assets


def test_a_crash_fails_only_its_own_asset(tmp_path, monkeypatch):
    def outcomes(name, *others):
        if name == "AAA":
            raise ZeroDivisionError("no ticks")
        yield asset.Outcome(None, {"status": "converged", "message": ""}, {"spot.csv": b"1"})

    monkeypatch.setattr(asset, "outcomes", outcomes)
    files = [tmp_path / "AAA.csv", tmp_path / "BBB.csv"]
    for file in files:
        file.write_text("time,price\n")
    with pytest.raises(jv.DataError, match="1 of 2 assets failed"):
        many_assets.run(list(map(str, files)), SimpleNamespace(reading={}), tmp_path / "out", None)
    summary = pd.read_csv(tmp_path / "out/summary.csv", index_col=0)
    assert list(summary["status"]) == ["failed", "converged"]
    assert summary["message"]["AAA"] == "ZeroDivisionError: no ticks"
