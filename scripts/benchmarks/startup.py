"""The time to import, and a first and second `jaxvol fit` with an empty compilation cache."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.benchmarks.timing import Row, timed


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)


def run() -> list[Row]:
    base = timed(lambda: python("-c", "import jax, pandas"))[1]
    tasks = {
        "`import jaxvol`": ("-c", "import jaxvol"),
        "`from jaxvol import TickSV, read_ticks`": ("-c", "from jaxvol import TickSV, read_ticks"),
        "`jaxvol --help`": ("-m", "jaxvol", "--help"),
    }
    rows = [
        Row(task, *timed(lambda a=arguments: python(*a)), "importing jax and pandas", base, 1 / 1.5)
        for task, arguments in tasks.items()
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, times = Path(name), []
        for seed, days in enumerate((21, 22)):
            python("-m", "jaxvol", "simulate", "--out", folder, "--days", days, "--seed", seed)
            fit = ("-m", "jaxvol", "fit", folder / "ticks.csv", "--out", folder / "out")
            times.append(timed(lambda f=fit: python(*f, XDG_CACHE_HOME=name), 0)[0])
    return [
        *rows,
        Row("`jaxvol fit`, a month; then another file", *times, "the first", times[0], 1),
    ]
