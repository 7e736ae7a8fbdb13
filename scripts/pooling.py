"""What pooling gains on real stocks, and whether its intervals hold simulated parameters.

    python scripts/pooling.py forecasts [SET ...]
    python scripts/pooling.py coverage [--panels 6] [--assets 12] [--days 10]

`forecasts` fits a panel on a few days of its first half, and scores five-minute forecasts of the
second half as league.py does. Cells are mean QLIKE less that of separate fits to the whole first
half, with the worst asset's in brackets. "pooled" pools the assets' same few days. "lent" fits each
with `prior_from` the other half of the assets, pooled over the whole first half.

`coverage` draws panels from a known population, and counts the 90% intervals that hold the truth.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import real_data

import jaxvol as jv
from jaxvol.inference.parameters import constrain

# For each length of a sample, the number of such samples that are spread over the first half.
SAMPLES = {1: 3, 3: 2}
# The population in unconstrained coordinates: each parameter's mean and spread.
POPULATION = {
    "mu": (-18.5, 0.6),
    "persistence": (0.8, 0.4),
    "day_sd": (-1.2, 0.25),
    "kappa": (0.0, 0.4),
    "factor_sd": (-0.9, 0.25),
    "shift_rate": (0.7, 0.4),
    "shift_mean": (0.7, 0.2),
    "shift_sd": (0.0, 0.4),
    "burst_sd": (0.25, 0.05),
    "carry": (0.1, 0.15),
    "fast_kappa": (0.0, 0.25),
    "fast_sd": (0.25, 0.06),
    "leverage": (-0.3, 0.3),
    "fast_leverage": (-0.3, 0.3),
} | {f"diurnal{k}": (0.5 / k**1.5, 0.1 / k**0.5) for k in range(1, 9)}
REACH = 1.645


def forecasts(name):
    panel = real_data.panel(name)
    half = min(len(ticks.sessions.dates) for ticks in panel.values()) // 2

    def days(first, count):
        dates = {asset: ticks.sessions.dates[first:][:count] for asset, ticks in panel.items()}
        return {a: t.select(str(dates[a][0]), str(dates[a][-1])) for a, t in panel.items()}

    def losses(batch):
        ahead = batch.apply({asset: panel[asset] for asset in batch}).rolling_forecast(jumps=True)
        tables = {a: jv.forecast.compare({a: ahead["variance"].loc[a]}, panel[a]) for a in batch}
        return pd.Series({asset: table["qlike"][asset] for asset, table in tables.items()})

    whole, names = days(0, half), list(panel)
    best, halves = losses(jv.estimate(whole)), (names[::2], names[1::2])
    lenders = [jv.estimate({a: whole[a] for a in own}, pooled=True) for own in halves[::-1]]
    rows = {half: {"pooled": [losses(jv.estimate(whole, pooled=True))]}}
    for count, samples in SAMPLES.items():
        rows[count] = row = {"alone": [], "pooled": [], "lent": []}
        for first in np.linspace(0, half - count, samples).astype(int):
            some = days(first, count)
            row["alone"].append(losses(jv.estimate(some)))
            row["pooled"].append(losses(jv.estimate(some, pooled=True)))
            lent = (
                jv.estimate({asset: some[asset] for asset in own}, prior_from=lender)
                for own, lender in zip(halves, lenders, strict=True)
            )
            row["lent"].append(pd.concat(map(losses, lent)))
    for count, row in sorted(rows.items()):
        gaps = {way: pd.concat(each, axis=1).mean(axis=1) - best for way, each in row.items()}
        cells = (f"{way} {gap.mean():.4f} ({gap.max():.3f})" for way, gap in gaps.items())
        print(f"{name}, {count} days:", ", ".join(cells), flush=True)


def drawn(rng, count):
    """Return the parameters of so many assets, in their own units."""
    listed = {p.name: p for p in jv.TickSV(diurnal=8)._listing()}
    columns = {
        name: listed[name].scale * constrain(listed[name].support, rng.normal(*law, count))
        for name, law in POPULATION.items()
    }
    return pd.DataFrame(columns)


def coverage(panels, assets, days, seed):
    truth, hits = drawn(np.random.default_rng(0), 200_000), {}
    for number in range(seed, seed + panels):
        own = drawn(np.random.default_rng(number + 1), assets)
        panel = {
            k: jv.TickSV().simulate(row, days=days, per_day=2000, seed=1000 * number + k)
            for k, row in enumerate(own.to_dict("records"))
        }
        for way, batch in {
            "alone": jv.estimate(panel),
            "pooled": jv.estimate(panel, pooled=True),
        }.items():
            for k, fit in batch.items():
                errors = (fit.params - own.loc[k]).dropna()
                hits.setdefault(way, []).append(errors.abs() < REACH * fit.std_errors[errors.index])
        found = batch.population().loc[list(POPULATION)]
        for column, true in {"mean": truth.mean(), "spread": truth.std()}.items():
            is_held = (found[column] - true).abs() < REACH * found[f"{column}_error"]
            hits.setdefault(column, []).append(is_held)
    table = pd.DataFrame({way: pd.DataFrame(each).mean() for way, each in hits.items()})
    print(table.round(2).to_string(), "\nall", table.mean().round(3).to_dict())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["forecasts", "coverage"])
    parser.add_argument("sets", nargs="*", default=["us_liquid_1min_2025"])
    for option, default in {"panels": 6, "assets": 12, "days": 10, "seed": 0}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if options.study == "coverage":
        coverage(options.panels, options.assets, options.days, options.seed)
    for name in options.sets if options.study == "forecasts" else ():
        forecasts(name)
