"""The duration models' forecasts of IBM's next five minutes, fitted on the first half of 2024.

The targets are realized variances of each interval, of which the finer hold more noise. The
benchmark is an EWMA of realized variance over its diurnal curve. Its sampling step, curve, decay
and scale are all tuned for QLIKE against each target on the first half.
The duration models have no such forecast, so each carries forward its filtered variance of the
last interval along the same diurnal curve. Each model is shown as it is, and times the one scale
that was best in the first half. league.py judges TickSV.
"""

import warnings

import numpy as np
import pandas as pd
import real_data
from rivals import qlike

import jaxvol as jv

SPLIT = "2024-06-30"
OTHERS = {"SPD": jv.SPD(), "LogACD iv": jv.LogACD(garch=True, diurnal=True), "CPD": jv.CPD()}


def losses(target, inputs, filtered):
    train = target.index < pd.Timestamp(SPLIT, tz=target.index.tz)
    clock = target.index.time

    def mean_by_time(series):
        return pd.Series(series[train].groupby(clock[train]).mean()[clock].to_numpy(), series.index)

    def scaled(forecast):
        return forecast * (target / forecast)[train].mean()

    candidates = []
    for series in inputs:
        curve = mean_by_time(series)
        for weight in np.geomspace(0.005, 0.7, 40):
            level = (series / curve).ewm(alpha=weight).mean().shift().fillna(1.0)
            candidates.append(scaled(level * curve))
    curve = mean_by_time(inputs[0])
    ewma = min(candidates, key=lambda forecast: qlike(target[train], forecast[train]).mean())
    carried = {name: (spot / curve).shift().bfill() * curve for name, spot in filtered.items()}
    baseline = qlike(target[~train], ewma[~train])
    rows = {}
    for name, forecast in carried.items():
        rows[name] = {}
        for label, version in (("as it is", forecast), ("scaled", scaled(forecast))):
            excess = qlike(target[~train], version[~train]) - baseline
            daily = excess.groupby(excess.index.date).mean()
            rows[name] |= {label: excess.mean(), f"t {label}": daily.mean() / daily.sem()}
    return pd.DataFrame(rows).T


def main():
    ticks = real_data.ticks("IBM 2024")
    first = ticks.select(end=SPLIT)
    # A threshold and a credit from the first half alone keep the duration models causal.
    threshold = float(np.median(jv.price_durations(first).threshold))
    before, whole = (
        jv.price_durations(part, threshold=threshold, correction=False) for part in (first, ticks)
    )
    filtered = {}
    for name, model in OTHERS.items():
        fit = model.at(model.fit(before).params, whole)
        volatility = fit.spot_volatility(smoothed=False, draws=100)["volatility"]
        filtered[name] = volatility**2 * 300 / ticks.sessions.year_seconds
    targets = {
        every: jv.realized_measures(ticks, every, interval="5min", measures="rv")["rv"]
        for every in ("30s", "1min", "5min")
    }
    for every, target in targets.items():
        print(f"QLIKE less the EWMA's, against RV of {every} returns")
        print(losses(target, list(targets.values()), filtered).round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    main()
