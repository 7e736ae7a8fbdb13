"""Reading and cleaning a CSV of trades, against `pandas.read_csv` with date parsing alone.

`python -m scripts.benchmarks.reading [ROWS]` also prints the peak memory of a fresh process.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions

from .timing import Row, timed

ROWS = 10_000_000
_PER_DAY = 40_000
_PEAK = """
import sys, jaxvol
jaxvol.read_ticks(sys.argv[1], session="XNYS")
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def write_trades(path, rows, seed=0):
    """Write trades in cents, stamped in New York time, with ties and a few outliers."""
    rng = np.random.default_rng(seed)
    sessions = simulated_sessions(max(rows // _PER_DAY, 1))
    opens = sessions.localize(sessions.open).tz_localize(None).to_numpy("datetime64[ms]")
    shape = (len(opens), rows // len(opens))
    clock = rng.integers(0, 23_400_000, shape)
    clock[:, 1::5] = clock[:, :-1:5]
    time = opens[:, None] + np.sort(clock).astype("timedelta64[ms]")
    noise = rng.normal(0, 1e-4, time.size) + 0.05 * (rng.random(time.size) < 1e-4)
    price = np.round(100 * np.exp(rng.normal(0, 5e-5, time.size).cumsum() + noise), 2)
    table = pa.table(
        {"time": time.ravel(), "price": price, "size": rng.integers(1, 999, time.size)}
    )
    pyarrow.csv.write_csv(table, path)


def run(rows=ROWS) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        write_trades(large, rows)
        write_trades(small, rows // 10)
        cold, warm = timed(lambda: len(jv.read_ticks(large, session="XNYS")), 3)
        _, theirs = timed(lambda: len(pd.read_csv(large, parse_dates=["time"])), 2)
        _, tenth = timed(lambda: len(jv.read_ticks(small, session="XNYS")))
    task = f"read and clean {rows:,} CSV rows"
    return [
        Row(task, cold, warm, "pandas.read_csv, reading only", theirs, 1.0),
        Row(task, cold, warm, "11 times jaxvol on a tenth of the rows", 11 * tenth, 1.0),
    ]


def peak_bytes_per_row(rows=ROWS):
    """Return the peak resident memory of a fresh Linux process, imports included, per row."""
    with tempfile.TemporaryDirectory() as folder:
        write_trades(path := Path(folder, "trades.csv"), rows)
        kibibytes = subprocess.check_output([sys.executable, "-c", _PEAK, path])
    return int(kibibytes) * 1024 / rows


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else ROWS
    print(*run(size), f"peak memory: {peak_bytes_per_row(size):.0f} bytes a row", sep="\n")
