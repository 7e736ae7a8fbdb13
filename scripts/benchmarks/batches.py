"""`fit_many` against loops over arch, statsmodels and our own `fit`, and how it scales.

`python -m scripts.benchmarks.batches` prints the peak memory for 500 assets of 252 days.
"""

import resource
import warnings
from dataclasses import replace

import numpy as np

import jaxvol as jv
from scripts.benchmarks import acd, spd
from scripts.benchmarks.timing import Row, timed

ASSETS = 500


def panel(assets, days):
    """Return price durations of about 78 a day: each asset is a slice of one long simulation."""
    distinct = min(assets, 20_000 // days)
    whole = spd.MODEL.simulate(spd.PARAMS, 78, days=distinct * days)
    found, rng = {}, np.random.default_rng(0)
    for number in range(assets):
        rows = whole.values.reshape(distinct, days, 78)[number % distinct]
        kept = np.arange(78) < rng.integers(70, 79, (days, 1))
        data = jv.Durations.from_array(rows[kept], np.nonzero(kept)[0])
        found[number] = replace(data, credit=np.full(len(data), 1e-6))
    return found


def run() -> list[Row]:
    warnings.simplefilter("ignore")
    assets, rows = panel(ASSETS, 20), []
    peers = {
        "ACD": (jv.ACD(), "arch", lambda data: acd.arch_fit(data.values / data.values.mean()), 5),
        "SPD0": (spd.MODEL, "statsmodels", spd.statsmodels_fit, 40),
    }
    for name, (model, peer, peer_fit, target) in peers.items():
        task = f"{name} `fit_many`, {ASSETS} assets x 20 days"
        cold, warm = timed(lambda m=model: m.fit_many(assets), 3)
        theirs = timed(lambda fit=peer_fit: [fit(data) for data in assets.values()], 0)[1]
        own = timed(lambda m=model: [m.fit(data) for data in assets.values()], 1)[1]
        rows.append(Row(task, cold, warm, f"loop over {peer}", theirs, target))
        rows.append(Row(f"{task}, compiling too", np.nan, cold, f"loop over {peer}", theirs, 1))
        rows.append(Row(task, np.nan, warm, "loop over our `fit`", own, 1))
    base = timed(lambda: spd.MODEL.fit_many(assets), 3)[1]
    for label, size in (("assets", (10 * ASSETS, 20)), ("days", (ASSETS, 200))):
        larger = panel(*size)
        cold, warm = timed(lambda data=larger: spd.MODEL.fit_many(data), 1)
        rows.append(
            Row(f"SPD0 `fit_many`, 10 times the {label}", cold, warm, "11 times", 11 * base, 1)
        )
    return rows


if __name__ == "__main__":
    assets = panel(ASSETS, 252)
    for model in (jv.ACD(), spd.MODEL):
        print(model.fit_many(assets))
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
