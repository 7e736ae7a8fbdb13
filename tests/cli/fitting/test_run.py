import os
import re
import threading
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol._util import cluster, threads
from jaxvol.cli.common.folder import folder_name
from jaxvol.cli.fit import build_model
from jaxvol.cli.fitting import job, ledger
from jaxvol.cli.fitting.asset import Events, Group, Recipe
from jaxvol.errors import warn
from jaxvol.inference import estimation
from jaxvol.report.pages.fit.estimates import Request

QUICK = ("--model", "spd0", "--session", "XNYS", "--every", "30min")
MODEL = build_model("spd0", {})
NAMES = ["AAA", "BBB", "CCC", "DDD"]


@pytest.fixture
def panel(tmp_path, trades):
    """One file with the assets of `folder`."""
    frames = [trades(seed).assign(symbol=name) for seed, name in enumerate(NAMES)]
    pd.concat(frames, ignore_index=True).to_parquet(tmp_path / "panel.parquet")
    return tmp_path / "panel.parquet"


@pytest.fixture
def before_each(monkeypatch):
    """Have a function of an asset's name called before its outcome is made."""
    outcome_of = job.outcome_of

    def install(hook):
        def hooked(place, name, *others):
            hook(name)
            return outcome_of(place, name, *others)

        monkeypatch.setattr(job, "outcome_of", hooked)

    return install


def assert_joined(names, format="parquet"):
    """The joint tables hold exactly the tables of these assets."""
    for table, index in (("spot", "time"), ("daily", "date")):
        read = {"parse_dates": [index]}
        own = {name: pd.read_csv(f"out/{name}/{table}.csv", **read) for name in names}
        path = f"out/{table}.{format}"
        joint = pd.read_csv(path, **read) if format == "csv" else pd.read_parquet(path)
        expected = pd.concat(own, names=["asset"]).reset_index(0)
        assert list(joint) == list(expected)
        assert joint.values[:, :2].tolist() == expected.values[:, :2].tolist()
        np.testing.assert_allclose(joint.iloc[:, 2:], expected.iloc[:, 2:], 1e-12)


@pytest.mark.parametrize("source", ["folder", "panel"])
def test_an_interrupted_run_resumes(jaxvol, before_each, monkeypatch, request, source):
    def interrupt(name):
        if name == "CCC":
            raise KeyboardInterrupt

    command = ("fit", request.getfixturevalue(source), *QUICK)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    before_each(interrupt)
    assert jaxvol(*command)[0] != 0 and Path("out/plotly.min.js").exists()
    # A kill can cut the record short in the middle of a line.
    with max(Path("out/.progress").iterdir()).open("a") as record:
        record.write('["CCC", 4, "CC')
    before_each((fitted := []).append)
    assert jaxvol(*command)[0] == 0 and fitted == ["CCC", "DDD"]
    assert_joined(NAMES)
    assert str(pd.read_parquet("out/spot.parquet")["time"].dt.tz) == "America/New_York"
    assert all(f'href="{name}/report.html"' in Path("out/index.html").read_text() for name in NAMES)

    monkeypatch.setattr(job, "open_group", None)
    assert jaxvol(*command, "--tables", "csv")[0] == 0 and fitted == ["CCC", "DDD"]
    assert_joined(NAMES, "csv")
    assert not Path("out/spot.parquet").exists()


def test_only_what_changed_is_redone(jaxvol, folder, trades, before_each):
    def refitted(*options):
        before_each((fitted := []).append)
        return jaxvol("fit", folder, *QUICK, *options)[0], sorted(fitted)

    assert refitted("--no-report") == (0, NAMES)
    assert not [path for path in Path("out").rglob("*") if path.suffix in (".html", ".js")]
    assert refitted() == (0, NAMES)
    assert refitted("--no-report") == (0, []) and Path("out/AAA/report.html").exists()
    trades(7).to_parquet(folder / "BBB.parquet")
    os.remove("out/DDD/spot.csv")
    (folder / "CCC.parquet").write_text("")
    assert refitted() == (1, ["BBB", "DDD"])
    assert list(pd.read_csv("out/summary.csv")["status"] == "failed") == [0, 0, 1, 0]
    assert not os.listdir("out/CCC")
    assert_joined(["AAA", "BBB", "DDD"])
    assert refitted("--level", "0.8", "--no-report")[1] == ["AAA", "BBB", "DDD"]
    assert not list(Path("out").rglob("*.html"))


def test_every_option_of_the_model_is_in_the_fingerprint():
    def fingerprint(model, **reading):
        recipe = Recipe(
            model, None, reading, Events(), None, Request("5min", 0.9), None, None, True
        )
        return ledger.fingerprint(Group("A", [], is_alone=False), recipe)

    news = [jv.TickSV(announcements=[f"2020-01-0{day} 14:00"]) for day in (2, 3)]
    found = [*map(fingerprint, [*news, jv.TickSV(), jv.TickSV(step=60), jv.SPD(), MODEL])]
    found += [fingerprint(MODEL, venue=codes) for codes in ({"N", "T"}, {"N"})]
    assert len(set(found)) == len(found)
    assert fingerprint(jv.TickSV(announcements="2020-01-02 14:00")) == found[0]


def test_each_asset_has_its_own_warnings_and_its_own_crash(jaxvol, panel, before_each, monkeypatch):
    def crash(name):
        if name == "AAA":
            raise ZeroDivisionError("no ticks")

    frame = pd.read_parquet(panel)
    frame.loc[frame.index[frame["symbol"] == "BBB"][::5], "price"] = 0.0
    frame.to_parquet(panel)
    prepare = jv.SPD._prepare

    def doubtful(model, data):
        if getattr(data, "symbol", None) == "CCC":
            threads.each(lambda _: warn("A doubt about CCC.", jv.DataWarning), range(2), 2)
        return prepare(model, data)

    monkeypatch.setattr(jv.SPD, "_prepare", doubtful)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    before_each(crash)
    code, first, said = jaxvol("fit", panel, *QUICK)
    assert code == 1 and "1 of 4 assets failed" in said
    summary = pd.read_csv("out/summary.csv", index_col=0)
    assert list(summary["status"] == "failed") == [1, 0, 0, 0]
    assert summary["message"]["AAA"] == "AAA: ZeroDivisionError: no ticks"
    assert "warning: AAA: ZeroDivisionError: no ticks" in said
    failed = summary["failed_checks"].fillna("")
    assert ["warnings" in failed[name] for name in NAMES] == [0, 1, 1, 0]
    for printed in (first, jaxvol("fit", panel, *QUICK, "--no-report")[1]):
        assert re.search(r"assets failed a check: BBB \(.*warnings\), CCC \(", printed)
    for doubt, owner in (("panel.parquet (", "BBB"), ("A doubt about", "CCC")):
        assert [line.split(": ")[1] for line in said.splitlines() if doubt in line] == [owner]
        assert [n for n in NAMES[1:] if doubt in Path(f"out/{n}/report.html").read_text()] == [
            owner
        ]


def test_waves_are_bounded_and_share_one_device(jaxvol, panel, monkeypatch):
    fit_tasks, calls = estimation.fit_tasks, []

    def watched(tasks, placement, *others):
        calls.append((len(tasks), len(list(Path("out").glob("*/spot.csv"))), placement))
        return fit_tasks(tasks, placement, *others)

    monkeypatch.setattr(estimation, "fit_tasks", watched)
    monkeypatch.setattr(job, "MOST_ASSETS", 3)
    code, said, _ = jaxvol("fit", panel, *QUICK, "--no-report", "--device", "cpu")
    assert code == 0 and said.count("Computed in float64 on cpu:0, as asked.") == 1
    assert [call[:2] for call in calls] == [(3, 0), (1, 3)] and calls[0][2] is calls[1][2]


def test_a_pooled_run_resumes_and_saves_a_batch(jaxvol, folder, before_each, monkeypatch):
    command = ("fit", folder, "--session", "XNYS", "--pooled")
    (folder / "EEE.parquet").write_text("")
    assert jaxvol(*command)[0] == 1
    batch, files = jv.load("out/batch.jaxvol"), {n: folder / f"{n}.parquet" for n in NAMES}
    assert list(batch) == [*NAMES, "EEE"] and batch["EEE"].status == "failed"
    expected = jv.estimate(files, session="XNYS", pooled=True)
    np.testing.assert_allclose(batch["BBB"].params, expected["BBB"].params, rtol=1e-6)
    table = pd.read_csv("out/population.csv", index_col=0)
    np.testing.assert_allclose(table, expected.population(), rtol=1e-4)
    row = f"<th>kappa</th>.*halve in.*<td>{table['mean']['kappa']:.5g}<"
    assert re.search(row, Path("out/index.html").read_text())

    os.remove("out/CCC/spot.csv")
    before_each((fitted := []).append)
    with monkeypatch.context() as patch:
        patch.setattr("jaxvol.inference.many.running.pooled", None)
        jaxvol(*command)
    assert fitted == ["CCC"]
    jaxvol(*command[:-1], "--no-report")
    assert sorted(fitted) == sorted(["CCC", *NAMES]) and not Path("out/population.csv").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--model", "spd"), "SPD has none"),
        (("--extend",), "--extend keeps"),
        (("--symbol", "AAA"), "needs 3 or more fits"),
    ],
)
def test_what_cannot_be_pooled_is_refused(jaxvol, folder, options, cause):
    code, _, said = jaxvol("fit", folder, "--session", "XNYS", "--pooled", *options)
    assert code == 1 and cause in said and not Path("out").exists()


def test_symbols_stay_text_and_inside_the_folder(jaxvol, tmp_path, trades):
    names = ["../../up", '=<b>"x",</b>', "spot.csv", "plotly.min.js"]
    frames = [trades(seed).assign(symbol=name) for seed, name in enumerate(names)]
    pd.concat(frames, ignore_index=True).to_parquet("all.parquet")
    assert jaxvol("fit", "all.parquet", *QUICK, "--tables", "csv")[0] == 0
    for table in ("summary", "spot", "daily"):
        assets = pd.read_csv(f"out/{table}.csv")["asset"].unique()
        assert list(assets) == ["../../up", '\'=<b>"x",</b>', "plotly.min.js", "spot.csv"]
    pages = list((tmp_path / "out").rglob("*.html"))
    assert len(pages) == 5 and not any('<b>"x' in path.read_text() for path in pages)
    assert len({folder_name(name) for name in ("a/b", "a_b", "a\\b", "..", "", "CON")}) == 6


def test_a_link_keeps_its_name_and_a_report_advises_flags(jaxvol, trades):
    frame = trades(0).copy()
    frame.loc[(frame["time"].dt.hour == 12).idxmax() - 1, "price"] *= 2
    frame.to_parquet("blob")
    Path("A.parquet").symlink_to("blob")
    assert jaxvol("fit", "A.parquet", *QUICK)[0] == 0
    assert re.search('"warning">A.parquet .* pass --read', Path("out/report.html").read_text())


def test_an_asset_that_kills_every_worker_fails_alone(jaxvol, panel, monkeypatch):
    def as_finished(client, work):
        for key, call in work.items():
            shares.append(only := [place.symbol for place in call.args[1] if place.symbol])
            yield key, cluster.Lost("It died.") if "BBB" in only else call()

    shares, client = [], SimpleNamespace(nthreads=lambda: {"one worker": 1})
    monkeypatch.setattr(cluster, "connect", lambda address: nullcontext(client))
    monkeypatch.setattr(cluster, "as_finished", as_finished)
    assert jaxvol("fit", panel, *QUICK, "--no-report", "--scheduler", "a mock")[0] == 1
    assert shares == [[], ["AAA", "BBB"], ["CCC", "DDD"], ["AAA"], ["BBB"]]
    assert list(pd.read_csv("out/summary.csv")["message"] == "It died.") == [0, 1, 0, 0]
    assert_joined(["AAA", "CCC", "DDD"])


def test_a_cluster_survives_the_death_of_a_worker(jaxvol, folder, panel):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as workers, Client(workers) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(1200):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(pids[busy[0]], 9)
                    return killed.append(busy[0])
                time.sleep(0.05)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        code = jaxvol("fit", panel, *QUICK, "--scheduler", workers.scheduler_address)[0]
        killer.join()
        batch = MODEL.fit_many({path.stem: path for path in folder.iterdir()}, client=client)
    assert code == 0 and killed
    assert_joined(NAMES)
    summary = pd.read_csv("out/summary.csv", index_col=0)
    alone = MODEL.fit(jv.read_ticks(folder / "BBB.parquet", session="XNYS"))
    assert len(summary) == 4 and summary["mu"]["BBB"] == pytest.approx(alone.params["mu"])
    np.testing.assert_allclose(batch.to_frame()["mu"].sort_index(), summary["mu"], atol=0.05)
