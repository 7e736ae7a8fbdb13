"""TickSV's worst forecasts on every real asset, fitted on windows of 1, 3, 10 and 60 days.

    python scripts/worst_cases.py [SET ...] [--windows 1 3 10 60] [--seed 0] [--every 1]

Each window begins on a random day. Its fit forecasts the next half hour, and then every five
minutes of the days that follow, up to five of them. Four ratios of volatility are kept:

- `to wildest`: a forecast over the wildest realized value of five minutes before it;
- `to no volume`: a forecast over that of a fit without the sizes, or its inverse if larger;
- `missed`: the realized value over its forecast;
- `daily band`: the upper limit of a fitted day's band over its lower one.

It prints each set's mean QLIKE and worst ratios, and then the worst intervals of each kind.
"""

import argparse
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import real_data

import jaxvol as jv

FOLLOWING, SHOWN = 5, 12
RATIOS = ["to wildest", "to no volume", "missed", "daily band"]


def realized(ticks):
    """Return each five minutes' annualised volatility, by its squared one-minute returns."""
    sessions, grid = ticks.sessions, ticks.sessions.grid("1min")
    edges = sessions.open[grid.span] + np.rint(np.stack(grid[1:]) * 1e9).astype(np.int64)
    rows = np.searchsorted(ticks.time, edges, "right") - 1
    first, last = ticks.offsets[grid.span], ticks.offsets[grid.span + 1] - 1
    before, after = np.log(ticks.price[np.clip(rows, first, last)])
    if "open" in ticks.extra:
        before = np.where(rows[0] < first, np.log(ticks.extra["open"][first]), before)
    squares = np.where(rows[1] >= first, after - before, 0.0) ** 2
    total = np.add.reduceat(squares, np.flatnonzero(grid.start % 300 == 0))
    return np.sqrt(total / 300 * sessions.year_seconds)


def forecasts(window, whole):
    """Return a window's fit and its forecasts. The first is that of the half hour after it."""
    fit = jv.estimate(window)
    try:
        ahead = fit.forecast("30min", every=None, jumps=True, risk=0.01)[:1]
    except jv.DataError:  # The ticks end within half an hour of the close.
        ahead = fit.forecast(every=None, jumps=True, risk=0.01)[:1]
    rolling = fit.apply(whole).rolling_forecast(jumps=True)
    return fit, pd.concat([ahead, rolling[len(window.sessions.grid("5min").span) :]])["volatility"]


def without_volume(ticks):
    return replace(ticks, extra={name: x for name, x in ticks.extra.items() if name != "size"})


def study(ticks, days, rng):
    dates = ticks.sessions.dates.astype(str)
    first = rng.integers(max(len(dates) - days, 1))
    window = ticks.select(dates[first], dates[first + days - 1])
    whole = ticks.select(dates[first], dates[: first + days + FOLLOWING][-1])
    (fit, found), other = forecasts(window, whole), None
    if "volume" in fit.measurements().index:
        other = forecasts(without_volume(window), without_volume(whole))[1].to_numpy()
    came, count = realized(whole), len(window.sessions.grid("5min").span)
    wildest = np.maximum.accumulate(came)[count - 1 :]
    frame = pd.DataFrame({"forecast": found, "realized": np.r_[np.nan, came[count:]]})
    frame["to wildest"] = frame["forecast"] / np.r_[wildest[0], wildest[:-1]]
    frame["to no volume"] = 1.0 if other is None else np.maximum(found / other, other / found)
    frame["missed"] = frame["realized"] / frame["forecast"]
    daily = fit.integrated_variance()
    frame["daily band"] = np.sqrt(daily["upper"] / daily["lower"]).max()
    frame["QLIKE"] = 2 * np.log(frame["forecast"]) + frame["missed"] ** 2
    return frame.tz_localize(None).reset_index().assign(days=days, status=fit.status)


def run(options):
    rng = np.random.default_rng(options.seed)
    for name, assets in real_data.everything(options.sets):
        for symbol, ticks in list(assets.items())[:: options.every]:
            for days in (days for days in options.windows if days <= len(ticks.sessions.dates)):
                try:
                    yield study(ticks, days, rng).assign(set=name, asset=symbol)
                except jv.DataError as error:
                    print(name, symbol, days, error, file=sys.stderr)
        print(name, "is done", file=sys.stderr, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--windows", type=int, nargs="+", default=[1, 3, 10, 60])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="take every so manyth asset")
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    table = pd.concat(run(parser.parse_args()), ignore_index=True)
    summary = {"asset": "nunique", "QLIKE": "mean"} | dict.fromkeys(RATIOS, "max")
    print(table.groupby(["set", "days"], sort=False).agg(summary).round(2).to_string())
    print(table.drop_duplicates(["set", "asset", "days"])["status"].value_counts().to_string())
    for ratio in RATIOS:
        worst = table.sort_values(ratio, ascending=False).drop_duplicates(["set", "asset"])[:SHOWN]
        columns = ["set", "asset", "days", "time", "forecast", "realized", ratio]
        print(worst[columns].to_string(index=False, float_format="{:.2f}".format))
