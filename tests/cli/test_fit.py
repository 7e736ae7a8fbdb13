import os
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import asset, main
from jaxvol.cli.output import folder_name

pytestmark = pytest.mark.usefixtures("optimised")

OUTPUTS = {"spot.csv", "daily.csv", "params.csv", "fit.jaxvol", "report.html"}
QUICK = ("--model", "acd", "--session", "XNYS", "--every", "30min")


@pytest.fixture
def jaxvol(monkeypatch, capsys, tmp_path):
    """Run the command in this process, and return its exit code, output and error output."""
    monkeypatch.setattr(main, "_keep_compiled_programs", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxvol", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main.main()
        return exit.value.code, *capsys.readouterr()

    return run


def trades(seed, days=5):
    ticks = jv.simulate.news_and_bounce(days, seed=seed, trades_a_day=2000).ticks
    return ticks.to_frame()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(("AAA", "BBB", "CCC", "DDD")):
        trades(seed).to_csv(tmp_path / "in" / f"{name}.csv", index=False)
    return tmp_path / "in"


def test_demo_writes_results_near_the_truth(jaxvol, tmp_path):
    code, out, _ = jaxvol("demo", "--out", "demo")
    assert code == 0 and str(tmp_path / "demo" / "report.html") in out
    assert OUTPUTS | {"jumps.csv"} <= {path.name for path in (tmp_path / "demo").iterdir()}
    spot, truth = (pd.read_csv(f"demo/{name}.csv", index_col=0) for name in ("spot", "true_spot"))
    assert truth["volatility"].between(spot["lower"], spot["upper"]).mean() > 0.85
    assert jv.load("demo/fit.jaxvol").converged
    report = (tmp_path / "demo" / "report.html").read_text()
    assert report.count("data:image/png") >= 5 and "http:" not in report


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (("--model", "spd", "--per-day", "50", "--filtered"), "50 events"),
        (("--model", "cpd"), "CPD("),
        (("--model", "acd", "--nuts", "--draws", "100"), "Sampler diagnostics"),
    ],
)
def test_other_models(jaxvol, folder, tmp_path, options, expected):
    assert jaxvol("fit", folder / "AAA.csv", "--session", "XNYS", *options)[0] == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == OUTPUTS
    assert expected in (tmp_path / "out" / "report.html").read_text()


FLAT = "".join(f"2024-01-02 {10 + i // 60}:{i % 60:02}:00,10.5\n" for i in range(300))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", (), "empty"),
        ("time,price\n2024-01-02 10:00:00,10.5\n", (), "tick"),
        (f"time,price\n{FLAT}", (), "never changes"),
        (f"time,price\n{FLAT}", ("--model", "spd"), "never changes"),
        ("size,price\n1,10.5\n2,10.6\n", (), "time"),
        ("", ("--model", "garch"), "no model"),
        ("", ("--every", "5"), "not an interval"),
        ("", ("--per-day", "50"), "no price events"),
        ("", ("--set", "steps=5"), "no option"),
        ("", ("--model", "spd", "--set", "day_level=nein"), "True or False"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(jaxvol, tmp_path, content, options, cause):
    (tmp_path / "ticks.csv").write_text(content)
    code, out, err = jaxvol("fit", "ticks.csv", "--session", "XNYS", *options)
    assert code == 1 and not out and not (tmp_path / "out").exists()
    assert err.startswith("error: ") and err.count("\n") == 1 and cause in err


def test_symbols_stay_text_and_inside_the_folder(jaxvol, tmp_path):
    names = ["../../up", "=<b>x</b>"]
    pd.concat([trades(i).assign(symbol=name) for i, name in enumerate(names)]).to_csv("both.csv")
    assert jaxvol("fit", "both.csv", *QUICK)[0] == 0
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["asset"]) == ["../../up", "'=<b>x</b>"]
    reports = list((tmp_path / "out").glob("*/report.html"))
    assert len(reports) == 2 and not any("<b>" in path.read_text() for path in reports)
    assert len({folder_name(name) for name in ("a/b", "a_b", "a\\b", "..", "", "CON")}) == 6


def test_an_interrupted_run_resumes_and_changes_are_redone(jaxvol, folder, monkeypatch):
    fitted, analyse = [], asset._analyse

    def counting(name, *arguments):
        if name == "CCC" and fitted == ["AAA", "BBB"]:
            fitted.clear()
            raise KeyboardInterrupt
        fitted.append(name)
        return analyse(name, *arguments)

    def refitted(*options):
        fitted.clear()
        return jaxvol("fit", folder, *QUICK, *options)[0], list(fitted)

    monkeypatch.setattr(asset, "_analyse", counting)
    assert refitted()[0] != 0
    assert refitted() == (0, ["CCC", "DDD"])
    assert refitted() == (0, [])
    trades(7).to_csv(folder / "BBB.csv", index=False)
    os.remove("out/DDD/spot.csv")
    (folder / "CCC.csv").write_text("")
    assert refitted() == (1, ["BBB", "DDD"])
    assert list(pd.read_csv("out/summary.csv")["status"] == "failed") == [0, 0, 1, 0]
    assert not os.listdir("out/CCC")
    assert refitted("--level", "0.8")[1] == ["AAA", "BBB", "DDD"]


def test_a_cluster_survives_the_death_of_a_worker(jaxvol, folder, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(1200):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(pids[busy[0]], 9)
                    return killed.append(busy[0])
                time.sleep(0.05)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        code = jaxvol("fit", folder, *QUICK, "--scheduler", cluster.scheduler_address)[0]
        killer.join()
        batch = jv.ACD().fit_many({path.stem: path for path in folder.iterdir()}, client=client)
    assert code == 0 and killed
    summary = pd.read_csv("out/summary.csv", index_col=0)
    alone = jv.ACD().fit(jv.read_ticks(folder / "BBB.csv", session="XNYS"))
    assert len(summary) == 4 and summary["beta1"]["BBB"] == pytest.approx(alone.params["beta1"])
    np.testing.assert_allclose(batch.to_frame()["beta1"].sort_index(), summary["beta1"], atol=0.01)


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def test_help_loads_neither_jax_nor_pandas():
    imports = python("-X", "importtime", "-m", "jaxvol", "fit", "--help").stderr.decode()
    assert " typer\n" in imports and " jax\n" not in imports and " pandas\n" not in imports


def test_a_second_file_compiles_nothing(tmp_path):
    cache, programs = tmp_path / "cache", []
    for seed, days in enumerate((21, 23)):
        trades(seed, days).to_csv(tmp_path / "ticks.csv", index=False)
        command = ("fit", tmp_path / "ticks.csv", "--session", "XNYS", "--out", tmp_path / "out")
        python("-m", "jaxvol", *command, JAX_COMPILATION_CACHE_DIR=str(cache))
        programs.append({path.name for path in cache.glob("*-cache")})
    assert programs[0] and programs[1] == programs[0]


def test_benchmark_prints_a_row_for_each_width(jaxvol):
    code, out, _ = jaxvol("benchmark", "--models", "acd", "--widths", "1,2", "--days", "5")
    assert code == 0 and [line.split()[2] for line in out.splitlines()[2:]] == ["1", "2"]
