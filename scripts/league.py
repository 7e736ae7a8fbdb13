"""TickSV against simple rivals on real data: the next five minutes, fitted on the first half.

    python scripts/league.py [SET ...]

The target is the sum of squared one-minute returns, which holds jumps, so TickSV forecasts with
`jumps=True`. Every rival is given its best scale from the first half, and TickSV is shown with that
and as it is. Cells are mean QLIKE in the second half less that of the set's best rival there, so
below zero TickSV wins. A panel's assets are averaged. The t statistic is over days.

The last columns say how often the next five-minute return fell inside the predictive interval of a
normal variable whose variance is log-normal, with the forecast's 98% band.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import real_data
from rivals import Contest
from scipy.special import ndtr, ndtri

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
OURS = ("TickSV, scaled", "TickSV")
BAND = 0.98


def tail_probability(returns, forecast):
    """Return the predictive probability of a return at least as large as each."""
    scale = forecast["variance"] / forecast["volatility"] ** 2
    lower, upper = (np.log(forecast[end] ** 2 * scale).to_numpy() for end in ("lower", "upper"))
    spread = (upper - lower) / (2 * ndtri((1 + BAND) / 2))
    nodes, masses = np.polynomial.hermite_e.hermegauss(15)
    deviations = np.exp(((lower + upper) / 2 + spread * nodes[:, None]) / 2)
    return masses @ (2 * ndtr(-np.abs(returns) / deviations)) / masses.sum()


def play(ticks):
    """Return one asset's mean losses and hits, by day of the second half."""
    contest = Contest(ticks)
    fit = jv.estimate(ticks.select(end=str(ticks.sessions.dates[contest.split - 1])))
    ours = fit.apply(ticks).rolling_forecast("5min", BAND, jumps=True)
    variance, rows = ours["variance"].to_numpy(), contest.test
    forecasts = contest.rivals() | dict(
        zip(OURS, (contest.scaled(variance), variance), strict=True)
    )
    columns = {name: contest.loss(forecast, rows) for name, forecast in forecasts.items()}
    tails = tail_probability(contest.returns, ours)[rows]
    columns |= {"in 90%": tails > 0.1, "in 99%": tails > 0.01}
    return pd.DataFrame(columns, ticks.sessions.dates[contest.day[rows]])


def score(name):
    assets = [play(ticks) for ticks in real_data.panel(name).values()]
    means = pd.DataFrame([each.mean() for each in assets]).mean()
    best = means.drop([*OURS, "in 90%", "in 99%"]).idxmin()
    daily = pd.concat([each[OURS[0]] - each[best] for each in assets]).groupby(level=0).mean()
    row = {"assets": len(assets), "best rival": best, **(means[list(OURS)] - means[best])}
    row["t, scaled"] = daily.mean() / daily.sem()
    row["against the regression"] = means[OURS[0]] - means.filter(like="regression").min()
    return row | dict(means[["in 90%", "in 99%"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    rows = {}
    for name in parser.parse_args().sets:
        rows[name] = score(name)
        print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T.infer_objects()
    print(table.round(3).to_string())
    print("mean", table[list(OURS)].mean().round(3).to_dict())
