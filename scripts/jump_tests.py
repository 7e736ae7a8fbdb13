"""Size and power of the jump tests at a nominal 5%, in the papers' simulated markets.

python scripts/jump_tests.py [--days 2000]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol import realized

TESTS = {
    "ratio, 5 min": lambda ticks: realized.ratio_test(ticks, "5min", level=0.95),
    "ratio, 5 min, diurnal": lambda ticks: realized.ratio_test(ticks, level=0.95, diurnal=True),
    "ratio, 1 min": lambda ticks: realized.ratio_test(ticks, "1min", level=0.95),
    "Ait-Sahalia-Jacod-Li": lambda ticks: realized.ait_sahalia_jacod_li_test(ticks, level=0.95),
    "Lee-Mykland, 5 min": lambda ticks: realized.lee_mykland_test(ticks, "5min", level=0.95),
    "Lee-Mykland, 1 min": lambda ticks: realized.lee_mykland_test(ticks, "1min", level=0.95),
}


def constant_volatility(days, seed, jumps):
    """Return a Brownian price on Li et al.'s clock of one tick a second, with their noise."""
    market = jv.simulate.li_nolte(days=days, seed=seed, jumps=jumps)
    steps, noise = np.random.default_rng(seed).normal(0, 1e-4, (2, len(market.ticks)))
    return replace(market.ticks, price=100 * np.exp(steps.cumsum() + 1.5 * noise))


MARKETS = {
    "constant volatility, noise": constant_volatility,
    "Li et al., no noise": lambda **size: jv.simulate.li_nolte(noise_ratio=0, **size).ticks,
    "Li et al., noise": lambda **size: jv.simulate.li_nolte(**size).ticks,
    "Pelletier-Wei": lambda **size: jv.simulate.pelletier_wei(**size).ticks,
}
BATCH = 100


def with_jump(ticks, size, rng):
    """Add one jump a day at a random time, of `size` daily standard deviations."""
    deviation = np.sqrt(jv.realized_measures(ticks, measures="rv")["rv"].to_numpy())
    jump = size * deviation * rng.choice([-1, 1], len(deviation))
    time = rng.uniform(0, ticks.sessions.seconds)
    shift = jump[ticks.span] * (ticks.seconds > time[ticks.span])
    return replace(ticks, price=ticks.price * np.exp(shift))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=2000, help="for size; power uses a fifth")
    days = parser.parse_args().days
    rows, rng = [], np.random.default_rng(0)
    for market, simulate in MARKETS.items():
        for seed, done in enumerate(range(0, days, BATCH)):
            calm = simulate(days=min(BATCH, days - done), seed=seed, jumps=False)
            for size in (0, 0.25, 0.5, 1) if seed % 5 == 0 else (0,):
                ticks = with_jump(calm, size, rng) if size else calm
                for name, test in TESTS.items():
                    result = test(ticks)
                    found = result.groupby("day" if "day" in result else "date")["jump"].any()
                    rows += [(market, name, size, 100.0 * flag) for flag in found]
    table = pd.DataFrame(rows, columns=["market", "test", "jump", "rejected"])
    table = table.pivot_table("rejected", ["market", "test"], "jump", sort=False)
    print("Percent of days rejected, by the jump's size in daily standard deviations")
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
