import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxvol as jv

OUTPUTS = {"spot.csv", "daily.csv", "params.csv", "fit.jaxvol", "report.html", ".jobs.json"}
# Each takes longer to import than a month takes to fit.
HEAVY = {"scipy.stats", "statsmodels", "matplotlib", "exchange_calendars"}


def python(*arguments, **environment):
    """Run a new process, and return its output and the modules that it imported."""
    command = [sys.executable, "-X", "importtime", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout, set(re.findall(r"\| +(\S+)$", done.stderr, re.MULTILINE))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Run the demo with an empty cache. Return its folder, its output and its environment."""
    out, cache = tmp_path_factory.mktemp("demo"), str(tmp_path_factory.mktemp("cache"))
    environment = {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
    return out, python("-m", "jaxvol", "demo", "--out", out, **environment)[0], environment


def test_demo_writes_results_near_the_truth(demo):
    out, said, _ = demo
    assert str(out / "report.html") in said
    assert OUTPUTS | {"jumps.csv"} <= {path.name for path in out.iterdir()}
    spot, truth = (pd.read_csv(out / f"{name}.csv", index_col=0) for name in ("spot", "true_spot"))
    assert truth["volatility"].between(spot["lower"], spot["upper"]).mean() > 0.85
    assert jv.load(out / "fit.jaxvol").converged
    report = (out / "report.html").read_text()
    assert report.count("<figure>") == 5 and "FAILED" not in report and "http:" not in report


def test_a_second_file_compiles_nothing_and_imports_little(demo, trades, tmp_path):
    environment = demo[2]
    kept = set(Path(environment["XDG_CACHE_HOME"]).rglob("*"))
    trades(1, 23).to_parquet(tmp_path / "ticks.parquet")
    command = ("fit", tmp_path / "ticks.parquet", "--session", "XNYS", "--out", tmp_path / "out")
    _, imported = python("-m", "jaxvol", *command, **environment)
    assert kept and set(Path(environment["XDG_CACHE_HOME"]).rglob("*")) == kept
    assert "jax" in imported and not imported & {*HEAVY, "plotly"}


def test_help_loads_neither_jax_nor_pandas():
    _, imported = python("-m", "jaxvol", "fit", "--help")
    assert "typer" in imported and not imported & {"jax", "pandas"}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (("--model", "spd", "--per-day", "50", "--filtered"), "50 events"),
        (("--model", "cpd"), '"changes":'),
        (("--model", "spd0", "--nuts", "--draws", "100"), "SPD, sampled by NUTS"),
    ],
)
def test_other_models(jaxvol, folder, tmp_path, options, expected):
    assert jaxvol("fit", folder / "AAA.parquet", "--session", "XNYS", *options)[0] == 0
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
        ("", ("--tables", "xlsx"), "parquet"),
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


def test_benchmark_prints_a_row_for_each_width(jaxvol):
    code, out, _ = jaxvol("benchmark", "--models", "acd", "--widths", "1,2", "--days", "5")
    assert code == 0 and [line.split()[2] for line in out.splitlines()[2:]] == ["1", "2"]
