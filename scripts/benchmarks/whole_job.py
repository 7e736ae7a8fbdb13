"""TickSV's whole job: a year of IBM from its CSV file to bands, and a panel of minute bars.

The panel has 20 assets, or ASSETS, of 252 days. If JAXVOL_BASELINE names another checkout, it runs
there too. `python scripts/benchmarks/whole_job.py 500` does one panel, and prints its peak memory.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxvol as jv

ROOT = Path(__file__).resolve().parents[2]
DAYS, MINUTES, PRICES_A_MINUTE = 252, 390, 10


def minute_bars(assets, days, first_seed=0):
    """Simulate OHLC bars whose variance has a daily level, a U shape, a factor and bursts."""
    sessions = jv.simulate.news_and_bounce(days, trades_a_day=50).ticks.sessions
    stamps = (sessions.open[:, None] + 60 * 10**9 * np.arange(1, MINUTES + 1)).ravel()
    shape, found = 4 * (np.linspace(0, 1, MINUTES) - 0.6) ** 2, {}
    for seed in range(first_seed, first_seed + assets):
        rng = np.random.default_rng(seed)
        level = lfilter([0.25], [1, -0.9], rng.standard_normal(days))[:, None]
        factor = lfilter([0.08], [1, -0.98], rng.standard_normal((days, MINUTES)))
        logs = rng.normal(-15.5, 0.5) + level + shape + factor + rng.normal(0, 0.2, factor.shape)
        steps = rng.standard_normal((logs.size, PRICES_A_MINUTE)) / np.sqrt(PRICES_A_MINUTE)
        path = np.cumsum(np.exp(logs / 2).reshape(-1, 1) * steps).reshape(steps.shape)
        prices = (100 * np.exp(path)).round(2)
        extra = {"open": prices[:, 0].copy(), "high": prices.max(1), "low": prices.min(1)}
        offsets = MINUTES * np.arange(days + 1)
        found[seed] = jv.Ticks(
            stamps.copy(), prices[:, -1].copy(), sessions, offsets, extra, "bars"
        )
    return found


def to_bands(data, **options):
    result = jv.estimate(data, **options)
    return result.spot_volatility(), result.integrated_variance()


def panel(assets, pooled=False):
    """Time a panel to its bands. Other assets pay for compiling."""
    options = {"pooled": True} if pooled else {}
    to_bands(minute_bars(3, 30, assets), **options)
    data, start = minute_bars(assets, DAYS), time.perf_counter()
    spot, _ = to_bands(data, **options)
    seconds = time.perf_counter() - start
    assert len(spot) == assets * DAYS * MINUTES // 5 and np.isfinite(spot).all(axis=None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"seconds": seconds, "GB": peak / 1e9}


def apart(assets, pooled=False, checkout=ROOT):
    """Return the seconds of `panel` in a new process, with the package of some checkout."""
    command = [sys.executable, "-P", __file__, str(assets), str(int(pooled))]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    found = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(found)["seconds"]


def year_of_ibm():
    import pyarrow.csv

    from scripts import real_data
    from scripts.benchmarks.timing import Row, side_by_side, timed

    ticks = real_data.ticks("IBM 2024")
    with tempfile.TemporaryDirectory() as folder:
        path, stamps = Path(folder) / "ticks.csv", ticks.to_frame()["time"].dt.tz_localize(None)
        table = pyarrow.table({"time": stamps.dt.as_unit("s"), "price": ticks.price.round(2)})
        pyarrow.csv.write_csv(table, path)
        read = partial(pd.read_csv, path, parse_dates=["time"])
        cold, warm, theirs = side_by_side(partial(to_bands, path, session="XNYS"), read, 0)
        reading = timed(partial(jv.read_ticks, path, session="XNYS"), 2)[1]
    fitting = timed(lambda: jv.estimate(replace(ticks)), 2)[1]
    print(f"Of IBM's, reading takes {reading:.1f} s and the fit {fitting:.1f} s", file=sys.stderr)
    return Row("A year of IBM, CSV to bands", cold, warm, "`pandas.read_csv`", theirs, 1 / 5)


def run():
    from scripts.benchmarks.timing import Row

    yield year_of_ibm()
    assets, nan = int(os.environ.get("ASSETS", 20)), float("nan")
    baseline = os.environ.get("JAXVOL_BASELINE")
    theirs = apart(assets, checkout=Path(baseline)) if baseline else nan
    for way, target in {"unpooled": 2, "pooled": 3}.items():
        task = f"{assets} assets x {DAYS} days of bars, {way}, to bands"
        yield Row(task, nan, apart(assets, way == "pooled"), "the baseline", theirs, target)


if __name__ == "__main__":
    print(json.dumps(panel(*map(int, sys.argv[1:]))))
