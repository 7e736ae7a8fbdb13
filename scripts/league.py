"""TickSV against its rivals on real data: the next five minutes, fitted on the first half.

    python scripts/league.py [SET ...]
    python scripts/league.py --models

`jv.forecast.compare` scores each asset, and gives every forecast its best scale from the first
half. Cells are TickSV's mean QLIKE less that of the set's best rival, so below zero TickSV wins.
With `--models`, the package's intraday models meet on IBM's 2024 instead, without any scale.
"""

import argparse
import sys
import warnings

import pandas as pd
import real_data
from rivals import Rivals

import jaxvol as jv

SETS = (
    "crypto_btc_eth_1min_2018h1",
    "index_sp_nq_1min_2023_2025",
    "us_stocks_1min_2024",
    "nse_ticks_2021",
    "us_liquid_1min_2025",
    "gold_xauusd_1min_2024",
    "IBM 2024",
)
MODELS = {"TickSV": jv.TickSV(), "SPD": jv.SPD(), "CPD": jv.CPD(), "SkellamGAS": jv.SkellamGAS()}
MODELS |= {"ACD": jv.ACD(diurnal=True), "LogACD iv": jv.LogACD(garch=True, diurnal=True)}


def score(name):
    tables = {
        asset: jv.forecast.compare({"TickSV": jv.TickSV(), **Rivals(x).forecasts()}, x, scaled=True)
        for asset, x in real_data.panel(name).items()
    }
    losses = pd.DataFrame({asset: table["qlike"] for asset, table in tables.items()})
    best = losses.drop("TickSV").mean(axis=1, skipna=False).idxmin()
    gaps = losses.loc["TickSV"] - losses.loc[best]
    return {
        "assets": len(tables),
        "best rival": best,
        "mean": gaps.mean(skipna=False),
        "worst asset": gaps.max(),
        "against the EWMA": (losses.loc["TickSV"] - losses.loc["EWMA"]).mean(),
        "in the confidence set": sum(table["in_set"]["TickSV"] for table in tables.values()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--models", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if options.models:
        table = jv.forecast.compare(MODELS, real_data.ticks("IBM 2024"))
        print(table[["qlike", "bias", "dm", "in_set", "status"]].round(3).to_string())
        sys.exit()
    rows = {}
    for name in options.sets:
        rows[name] = score(name)
        print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T.infer_objects()
    print(table.round(3).to_string(), f"mean {table['mean'].mean():.3f}", sep="\n")
