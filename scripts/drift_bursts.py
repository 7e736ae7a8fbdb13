"""Size and power of the drift-burst test at a nominal 5%, in simulated markets with noise.

python scripts/drift_bursts.py [--days 400]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxvol as jv

MARKETS = {
    "Li et al.": jv.simulate.li_nolte,
    "Pelletier-Wei": jv.simulate.pelletier_wei,
    "news and bounce": jv.simulate.news_and_bounce,
}
# Each move's size in daily standard deviations, and its length in seconds.
MOVES = {
    "jump of 1": (1, 1e-6),
    "0.5 in 5 min": (0.5, 300),
    "1 in 2 min": (1, 120),
    "1 in 5 min": (1, 300),
}
BATCH = 100


def with_move(market, size, seconds, rng):
    """Add one even move a day, which starts at least half an hour from the open and the close."""
    ticks = market.ticks
    move = size * np.sqrt(market.integrated_variance().to_numpy())
    start = rng.uniform(1800, ticks.sessions.seconds - 1800)
    done = np.clip((ticks.seconds - start[ticks.span]) / seconds, 0, 1)
    return replace(ticks, price=ticks.price * np.exp(-move[ticks.span] * done))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=400, help="for size; power uses 100")
    days = parser.parse_args().days
    rows, rng = [], np.random.default_rng(0)
    for name, simulate in MARKETS.items():
        for seed, done in enumerate(range(0, days, BATCH)):
            market = simulate(days=min(BATCH, days - done), seed=seed, jumps=False)
            cases = {"size": market.ticks}
            if seed == 0:
                cases |= {move: with_move(market, *shape, rng) for move, shape in MOVES.items()}
            for case, ticks in cases.items():
                found = (
                    jv.realized.drift_burst_test(ticks, level=0.95).groupby("day")["burst"].any()
                )
                rows += [(name, case, 100.0 * flag) for flag in found]
    table = pd.DataFrame(rows, columns=["market", "case", "flagged"])
    print("Percent of days flagged")
    print(table.pivot_table("flagged", "market", "case", sort=False).round(1).to_string())


if __name__ == "__main__":
    main()
