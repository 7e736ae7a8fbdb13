"""TickSV at its defaults in simulated markets that are hard for it, and on bars.

    python scripts/hard_markets.py [MARKET ...] [--days 60] [--seeds 1 2]

The error is the root mean square of estimate / truth - 1 for five-minute volatility. Coverage is
that of 90% bands: spot, daily without jumps, and daily with them.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import markets
import numpy as np
import pandas as pd

import jaxvol as jv


def as_bars(design, columns, days, seed):
    market = design(days, seed=seed)
    return replace(market, ticks=markets.bars(market.ticks, "5min", columns))


MARKETS = {
    "transient impact": markets.transient_impact,
    "lagging price": markets.lagging,
    "large tick": markets.large_tick,
    "gradual jumps": markets.gradual_jumps,
    "small jumps": markets.small_jumps,
}
# Without them the count of trades says nothing of the variance.
MARKETS |= {
    f"{name}, even trading": partial(MARKETS[name], even=True) for name in list(MARKETS)[:3]
}
for design in (jv.simulate.news_and_bounce, jv.simulate.pelletier_wei):
    for label, columns in (("OHLC", ("open", "high", "low", "close")), ("closes", ("close",))):
        MARKETS[f"{design.__name__} {label}"] = partial(as_bars, design, columns)


def covered(frame, truth):
    return truth.between(frame["lower"], frame["upper"]).mean()


def score(market):
    fit = jv.estimate(market.ticks)
    spot, truth, daily = (
        fit.spot_volatility(),
        market.spot_volatility(),
        market.integrated_variance(),
    )
    squares = (market.jumps["size"] ** 2).groupby(market.jumps.index.date).sum()
    whole = daily + squares.reindex(daily.index.date, fill_value=0.0).to_numpy()
    return {
        "error": ((spot["volatility"] / truth - 1) ** 2).mean(),
        "spot": covered(spot, truth),
        "daily": covered(fit.integrated_variance(), daily),
        "with jumps": covered(fit.integrated_variance(jumps=True), whole),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="*", default=list(MARKETS))
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for name in options.markets:
        rows = [score(MARKETS[name](options.days, seed=seed)) for seed in options.seeds]
        means = pd.DataFrame(rows).mean()
        means["error"] = np.sqrt(means["error"])
        print(f"{name:32}", *(f"{key} {value:.3f}" for key, value in means.items()), flush=True)
