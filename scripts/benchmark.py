"""Run the side-by-side benchmarks and print a Markdown table. Keep the machine otherwise idle.

    python scripts/benchmark.py [NAME ...]

Each subject runs in a new process without a compilation cache, so that cold times are cold.
"""

import importlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SUBJECTS = (
    "acd",
    "spd",
    "cpd",
    "skellam",
    "tick_sv",
    "whole_job",
    "daily",
    "har",
    "reading",
    "batches",
    "startup",
    "nuts",
)


def seconds(value):
    if value != value:
        return ""
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def report(subject):
    sys.path.insert(0, str(ROOT))
    for row in importlib.import_module(f"scripts.benchmarks.{subject}").run():
        ratio = row.theirs / row.warm
        verdict = f"{row.target:.3g}{', missed' if ratio < row.target else ''}"
        cells = (row.task, seconds(row.cold), seconds(row.warm), row.peer, seconds(row.theirs))
        print(f"| {' | '.join(cells)} | {ratio:.3g} | {verdict} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        report(sys.argv[2])
        sys.exit()
    print("| Task | Cold | Warm | Peer | Its time | Ratio | Target |", "|" + " --- |" * 7, sep="\n")
    sys.stdout.flush()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for subject in sys.argv[1:] or SUBJECTS:
        subprocess.run([sys.executable, __file__, "--here", subject], env=environment, check=True)
