"""The time to import, and of `jaxvol fit` with its reports on one asset and on nineteen.

The command runs with an empty cache, and then warm. If JAXVOL_BASELINE names another checkout,
its command is timed with an empty cache too. The assets are those of ../shared if that is there,
and else simulated.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from math import nan
from pathlib import Path

import pandas as pd

import jaxvol as jv
from scripts.benchmarks.timing import Row, timed

ROOT = Path(__file__).resolve().parents[2]
PANEL = ROOT.parent / "shared/data/panels/us_liquid_1min_2025.parquet"
SYMBOL, ASSETS, DAYS = "AAPL", 19, 39
ROUNDS = 3
PEER = "importing jax and pandas"
# The command chooses its own cache, and an installed package has its bytecode.
UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


def python(*arguments, checkout=ROOT, **more):
    """Return the seconds that a new process takes."""
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    environment |= {"PYTHONPATH": str(checkout), **more}
    command = [sys.executable, *map(str, arguments)]
    options = {"cwd": checkout, "env": environment, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run(command, **options).returncode, 0)[0]


def fit(arguments, checkout, cache):
    """Fit into a new folder, so that nothing is resumed."""
    with tempfile.TemporaryDirectory() as out:
        command = ("-m", "jaxvol", "fit", *arguments, "--session", "XNYS", "--out", out)
        return python(*command, checkout=checkout, XDG_CACHE_HOME=str(cache))


def in_turns(works):
    """Return each work's median time. They take turns, lest the pace drift."""
    rounds = [[work() for work in works] for _ in range(ROUNDS)]
    return list(map(statistics.median, zip(*rounds, strict=True)))


def simulated_panel(path):
    def minutes(seed):
        prices = jv.simulate.news_and_bounce(DAYS, seed=seed).ticks.to_frame()
        closes = prices.groupby(prices["time"].dt.ceil("min"))["price"].last().reset_index()
        return closes.assign(symbol=f"SIM{seed}" if seed else SYMBOL)

    pd.concat(map(minutes, range(ASSETS)), ignore_index=True).to_parquet(path)
    return path


def run() -> list[Row]:
    imports = partial(python, "-c", "import jax, pandas")
    baseline = os.environ.get("JAXVOL_BASELINE")
    checkouts = [ROOT, Path(baseline).resolve()] if baseline else [ROOT]
    for checkout in checkouts:
        python("-m", "compileall", "-q", "jaxvol", checkout=checkout)
    starts = {
        "`import jaxvol`": ("-c", "import jaxvol"),
        "`from jaxvol import TickSV, read_ticks`": ("-c", "from jaxvol import TickSV, read_ticks"),
        "`jaxvol --help`": ("-m", "jaxvol", "--help"),
    }
    base, *times = in_turns([imports, *(partial(python, *each) for each in starts.values())])
    rows = [Row(task, nan, t, PEER, base, 1 / 1.5) for task, t in zip(starts, times, strict=True)]
    with tempfile.TemporaryDirectory() as name:
        panel = PANEL if PANEL.exists() else simulated_panel(Path(name, "panel.parquet"))
        data = "minute bars" if panel == PANEL else "simulated minutes"
        jobs = {"one asset": ((panel, "--symbol", SYMBOL), 3), f"{ASSETS} assets": ((panel,), 8)}
        for job, (arguments, most_imports) in jobs.items():
            task = f"`jaxvol fit`, {job}, {DAYS} days of {data}"
            fits = [
                partial(fit, arguments, checkout, tempfile.mkdtemp(dir=name))
                for checkout in checkouts
            ]
            colds = [work() for work in fits]
            base, warm = in_turns([imports, fits[0]])
            rows.append(Row(task, colds[0], warm, PEER, base, 1 / most_imports))
            if baseline:
                rows.append(
                    Row("the same, empty cache", nan, colds[0], "the baseline", colds[1], 2)
                )
    return rows
