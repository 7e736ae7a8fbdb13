"""A TickSV fit of a year of IBM against reading the same ticks with pandas, and its scaling.

`python -m scripts.benchmarks.tick_sv` prints the peak memory of that fit and its one-minute bands.
"""

import resource
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.csv

import jaxvol as jv
from scripts import real_data
from scripts.benchmarks.timing import Row, timed


def fit(ticks):
    """Fit a copy, so that nothing remembered from an earlier fit of these ticks is used."""
    return jv.estimate(replace(ticks)).std_errors


def run() -> list[Row]:
    ticks = real_data.ticks("IBM 2024")
    cold, warm = timed(lambda: fit(ticks), 3)
    with tempfile.TemporaryDirectory() as folder:
        path, time = Path(folder) / "ticks.csv", ticks.to_frame()["time"].dt.tz_localize(None)
        table = pyarrow.table({"time": time.dt.as_unit("s"), "price": ticks.price.round(2)})
        pyarrow.csv.write_csv(table, path)
        theirs = timed(lambda: pd.read_csv(path, parse_dates=["time"]), 3)[1]
    task = f"TickSV fit, {len(ticks):,} ticks in 252 days"
    tenth = ticks.select(end=str(ticks.sessions.dates[24]))
    small = timed(lambda: fit(tenth), 3)[1]
    return [
        Row(task, cold, warm, "`pandas.read_csv` of them", theirs, 1 / 3),
        Row(task, float("nan"), warm, "11 times 25 days", 11 * small, 1),
    ]


if __name__ == "__main__":
    jv.estimate(real_data.ticks("IBM 2024")).spot_volatility("1min")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
