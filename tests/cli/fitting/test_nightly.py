import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.common.folder import folder_name
from jaxvol.cli.fitting import nightly
from jaxvol.cli.main import app

NAMES, TODAY = ["AAA", "B/B", "CCC"], "2020-01-09"
FOLDERS = {name: folder_name(name) for name in NAMES}


@pytest.fixture(scope="module")
def rows(trades):
    """Return some assets' first five days, or their sixth."""

    def of(names, *, today):
        frames = [trades("ABCD".index(name[0]), 6).assign(symbol=name) for name in names]
        frame = pd.concat(frames, ignore_index=True)
        return frame[(frame["time"] >= TODAY) == today]

    return of


@pytest.fixture(scope="module")
def first_run(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    rows(NAMES, today=False).to_parquet(source := folder / "panel.parquet")
    command = ["fit", str(source), "--session", "XNYS", "--out", str(folder / "out"), "--no-report"]
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    return folder / "out"


@pytest.fixture
def many(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "out")


@pytest.fixture
def one(first_run, tmp_path):
    return shutil.copytree(first_run / "AAA", tmp_path / "out")


def contents(out):
    files = (path for path in out.rglob("*") if path.is_file() and path.suffix != ".html")
    return {path: path.read_bytes() for path in files}


def days_of(out):
    return pd.read_parquet(out / "daily.parquet").groupby("asset").size().to_dict()


def test_one_asset_takes_a_day_and_then_the_rest_of_it(jaxvol, one, rows):
    old, today = jv.load(one / "fit.jaxvol"), rows(["AAA"], today=True).drop(columns="symbol")
    today[: len(today) // 2].to_parquet("noon.parquet")
    today.to_parquet("close.parquet")
    assert jaxvol("fit", "noon.parquet", "--extend", "--no-report")[0] == 0
    code, _, said = jaxvol("fit", "close.parquet", "--extend")
    assert (code, said) == (0, "") and "6 sessions" in (one / "report.html").read_text()
    whole = pd.concat([rows(["AAA"], today=each) for each in (False, True)])
    wanted = old.apply(whole, session="XNYS").integrated_variance()
    np.testing.assert_allclose(pd.read_csv(one / "daily.csv", index_col=0), wanted, rtol=1e-6)
    assert jv.load(one / "fit.jaxvol").params.equals(old.params)
    before = contents(one)
    assert jaxvol("fit", "close.parquet", "--extend")[0] == 0 and contents(one) == before
    today.assign(price=3 * today["price"]).to_parquet("other.parquet")
    assert "The price goes from" in jaxvol("fit", "other.parquet", "--extend", "--no-report")[2]


def test_a_night_goes_on_from_a_fit_that_another_command_displaced(jaxvol, one, rows, trades):
    rows(["AAA"], today=True).to_parquet("today.parquet")
    assert jaxvol("fit", "today.parquet", "--extend", "--no-report")[0] == 0
    rv = np.random.default_rng(0).gamma(4, 1e-5, 60)
    pd.DataFrame({"rv": rv}, pd.bdate_range("2020-01-01", periods=60)).to_csv("rv.csv")
    assert "are kept in" in jaxvol("forecast", "rv.csv", "--model", "har")[1]
    later = trades(0, 7)
    later[later["time"] >= "2020-01-10"].to_parquet("today.parquet")
    assert jaxvol("fit", "today.parquet", "--extend", "--no-report")[0] == 0
    assert len(jv.load(one / "fit.jaxvol").integrated_variance()) == 7
    assert jv.load(next(one.glob("earlier/forecast-*/fit.jaxvol"))).forecast() > 0


def test_many_assets_are_extended_kept_or_fitted(jaxvol, many, rows):
    today = rows(["AAA", "B/B"], today=True)
    halted = today.assign(price=today["price"].where(today["symbol"] == "AAA", 100.0))
    pd.concat([halted, rows(["DDD"], today=False)]).to_parquet("today.parquet")
    assert jaxvol("fit", "today.parquet", "--extend")[0] == 0
    assert days_of(many) == {"AAA": 6, "B/B": 6, "CCC": 5, "DDD": 5}
    daily = pd.read_parquet(many / "daily.parquet")
    assert list(daily["asset"][daily["variance"].isna()]) == ["B/B"]
    summary = pd.read_csv(many / "summary.csv", index_col=0)
    assert list(summary.index) == [*NAMES, "DDD"] and summary["volatility"].between(0.05, 1).all()
    overview = (many / "index.html").read_text()
    assert all(f'href="{folder}/report.html"' in overview for folder in summary["folder"])
    assert not re.search(r">0\.0<|>nan|nan%", overview)
    before = contents(many)
    assert jaxvol("fit", "today.parquet", "--extend")[0] == 0 and contents(many) == before


def test_the_saved_batch_follows_the_folder_and_can_stand_for_it(jaxvol, many, rows):
    rows(["B/B", "CCC"], today=True).sort_values("time")[:300].to_csv("feed.csv", index=False)
    code, printed, _ = jaxvol("watch", many / "batch.jaxvol", "feed.csv", "--no-follow")
    assert code == 0 and "B/B,2020-01-09T09:3" in printed
    rows(["AAA"], today=True).to_parquet("today.parquet")
    Path("alone").mkdir()
    shutil.copy(many / "batch.jaxvol", "alone")
    for out in (many, Path("alone")):
        assert jaxvol("fit", "today.parquet", "--extend", "--no-report", "--out", out)[0] == 0
        days = jv.load(out / "batch.jaxvol").integrated_variance().groupby("asset").size()
        assert days.to_dict() == days_of(out) == {"AAA": 6, "B/B": 5, "CCC": 5}


def test_failures_lose_nothing(jaxvol, many, rows):
    Path("in").mkdir()
    rows(["AAA"], today=True).to_parquet("in/AAA.parquet")
    Path("in/CCC.parquet").write_text("")
    (many / FOLDERS["B/B"] / "fit.jaxvol").write_text("damaged")
    before = contents(many / "CCC") | contents(many / FOLDERS["B/B"])
    code, _, said = jaxvol("fit", "in", "--extend", "--no-report")
    assert code == 1 and "2 of the assets or files failed" in said
    assert days_of(many) == {"AAA": 6, "CCC": 5}
    assert all(path.read_bytes() == before[path] for path in before if "fit" in path.name)
    assert contents(many / "CCC").keys() | contents(many / FOLDERS["B/B"]).keys() == before.keys()
    messages = pd.read_csv(many / "summary.csv", index_col=0)["message"]
    assert "Cannot load" in messages["B/B"] and "were not added" in messages["CCC"]


def test_a_run_that_is_stopped_between_two_files_is_completed(jaxvol, many, rows, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    rows(["CCC"], today=True).to_parquet("today.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(nightly, "replace_results", interrupt)
        assert jaxvol("fit", "today.parquet", "--extend", "--no-report")[0] != 0
    assert days_of(many)["CCC"] == 5
    assert jaxvol("fit", "today.parquet", "--extend", "--no-report")[0] == 0
    assert days_of(many) == {"AAA": 5, "B/B": 5, "CCC": 6}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--model", "spd"), "only TickSV"),
        (("--set", "diurnal=3"), "--set diurnal contradicts"),
        (("--nuts",), "--nuts contradicts"),
        (("--dtype", "float32"), "--dtype contradicts"),
        (("--scheduler", "a mock"), "leave --scheduler out"),
        (("--session", "24/7"), "--session XNYS"),
        (("--out", "elsewhere"), "holds no fit.jaxvol"),
    ],
)
def test_contradictions_are_refused_and_write_nothing(jaxvol, one, rows, options, cause):
    rows(["AAA"], today=True).to_parquet("today.parquet")
    before = contents(one)
    code, _, said = jaxvol("fit", "today.parquet", "--extend", *options)
    assert code == 1 and cause in said and said.count("\n") == 1
    assert contents(one) == before and not Path("elsewhere").exists()
