"""Learn PooledHAR's prior from public data up to 2013, and write jaxvol/forecast/pooled/prior.json.

    python scripts/daily_prior.py

The data are the Dow's stocks (realized measures by CaPiRe and returns by Economatica, from the
repository ctruciosm/volcompare) and the S&P 500 of the Oxford-Man Institute's realized library.
They have no highs and lows, so a range's measure is made by adding its noise to the realized one.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.forecast.pooled import prior
from jaxvol.forecast.pooled.inputs import HORIZONS, outcomes
from jaxvol.forecast.risk import daily, ends

LAST = "2013"
FILE = Path(prior.__file__).with_name("prior.json")
# One over the relative variance of the candlestick estimator.
RANGE_SHAPE = 4.0
# The quantiles that a tail is fitted to, and the limits of its degrees of freedom.
CHANCES, FREEDOM = np.array([0.002, 0.005, 0.01, 0.025, 0.05]), (3.0, 30.0)
# Ten years hold too few longer spans to show a tail, so those take this horizon's.
LONGEST_TAIL = 22


def dow():
    frame = pd.read_parquet(real_data.DATA / "dow/daily_2003_2024.parquet")
    frame["date"] = pd.to_datetime(frame["date"])
    groups = frame.set_index("date").groupby("symbol", observed=True)
    return {name: rows[["rv", "return"]].astype(float) for name, rows in groups}


def sp500():
    path = real_data.DATA / "daily/oxfordman_spx_2000_2019.csv.gz"
    return jv.forecast.daily_measures(pd.read_csv(path), adjust=False)[["rv", "return"]]


def measured(days, kind, rng):
    if kind == "range":
        return days.assign(rv=days["rv"] * rng.gamma(RANGE_SHAPE, 1 / RANGE_SHAPE, len(days)))
    return days[["return"]] if kind == "closes" else days


def night_of(days):
    closed = days.index.to_series().diff().dt.days - 1
    units = days["rv"] * (1 + daily.CLOSED_DAY * closed)
    return (days["return"] ** 2 - days["rv"]).sum() / units.sum()


def tail_of(scores):
    found = np.nanquantile(scores, CHANCES)

    def misses(x):
        return x[0] * stats.t.ppf(CHANCES, x[1]) / found - 1

    return optimize.least_squares(misses, [1, 6], bounds=[(0, FREEDOM[0]), (3, FREEDOM[1])]).x


def write(table):
    def rounded(x):
        return np.round(x, 4).tolist()

    plain = {kind: {k: rounded(x) for k, x in own.items()} for kind, own in table.items()}
    lines = (f' "{kind}": {json.dumps(own)}' for kind, own in plain.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    prior.prior_for.cache_clear()


def main():
    stocks = {name: own[:LAST] for name, own in dow().items() if len(own[:LAST])}
    everything, rng, table = stocks | {"SPX": sp500()[:LAST]}, np.random.default_rng(0), {}
    night = np.median([night_of(days) for days in everything.values()])
    for kind in ("realized", "range", "closes"):
        data = {name: measured(days, kind, rng) for name, days in everything.items()}
        alone = jv.PooledHAR(market=False, prior=False, _kind=kind).fit(data)
        together = jv.PooledHAR(prior=False, _kind=kind).fit({name: data[name] for name in stocks})
        assert alone.converged and together.converged
        fits = {"alone": alone, "together": together}
        own = {name: fit.model._coefficients(fit.estimates) for name, fit in fits.items()}
        table[kind] = own = own | {"spread": [], "tail": [], "night": night}
        write({"realized": own} | table)
        for horizon in HORIZONS:
            errors, scores, count = [], [], min(horizon, LONGEST_TAIL)
            for name, past in zip(data, alone._pasts, strict=True):
                true = everything[name]["rv"].reindex(past.asset.days.index).to_numpy()
                logs = np.log(outcomes(true, horizon) / past.mean_variance(horizon))
                errors.append((logs - np.nanmean(logs))[ends.FIRST_ROWS :])
                parts = daily.variances(past.parts(count), ends.after_each_day(past.asset, count))
                scores.append((past.returns(count) / np.sqrt(sum(parts)))[ends.FIRST_ROWS :])
            own["spread"].append(np.nanstd(np.concatenate(errors)))
            own["tail"].append(tail_of(np.concatenate(scores)))
        write(table)
        print(kind, {name: np.round(own[name], 2).tolist() for name in ("spread", "tail", "night")})


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.DataWarning)
    main()
