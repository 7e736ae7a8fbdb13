"""Every intraday estimator at its defaults: against the truth in simulation, and against RV.

    python scripts/accuracy.py [simulated] [real] [--days 120] [--seeds 0 1]

Spot errors are RMSEs of annualised five-minute volatility times 100. Daily errors are RMSEs of
the variance, annualised times 100 and as it is. Coverage is that of the 90% bands.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import real_data

import jaxvol as jv

MODELS = {
    "TickSV": jv.TickSV(),
    "SPD": jv.SPD(),
    "LogACD iv": jv.LogACD(garch=True, diurnal=True),
    "CPD": jv.CPD(),
}
LOCAL = {"RV 30 s": ("rv", "30s"), "BV 30 s": ("bv", "30s"), "TRV 30 s": ("trv", "30s")}
LOCAL |= {"pre-averaged BV": ("pbv", None), "pre-averaged TRV": ("ptrv", None)}
MARKETS = (jv.simulate.li_nolte, jv.simulate.pelletier_wei, jv.simulate.news_and_bounce)


def score(market, spot, daily):
    row = {}
    for name, frame, truth in (
        ("spot", spot, market.spot_volatility()),
        ("daily", daily, market.integrated_variance()),
    ):
        row[name] = ((frame.iloc[:, 0] - truth) ** 2).mean()
        if "lower" in frame:
            row[f"{name} coverage"] = truth.between(frame["lower"], frame["upper"]).mean()
    return row


def simulated(days, seeds, models):
    rows = {}
    for design in MARKETS:
        for seed in seeds:
            market = design(days, seed=seed)
            for name in models:
                fit = MODELS[name].fit(market.ticks)
                bands = fit.spot_volatility(), fit.integrated_variance()
                rows[design.__name__, name, seed] = score(market, *bands)
            for name, (measure, every) in LOCAL.items():
                spot = jv.realized.local_volatility(market.ticks, measure, every=every)
                daily = jv.realized_measures(market.ticks, every, measures=measure)
                rows[design.__name__, name, seed] = score(market, spot.to_frame(), daily)
    table = pd.DataFrame(rows).T.groupby(level=[0, 1], sort=False).mean()
    spot, daily = np.sqrt(table.pop("spot")), np.sqrt(table.pop("daily"))
    errors = {"spot": 100 * spot, "daily annualised": 25_200 * daily, "daily 1e-5": 1e5 * daily}
    return pd.concat([pd.DataFrame(errors), table], axis=1)


def real():
    rows = {}
    for name in real_data.NAMES:
        ticks = real_data.ticks(name)
        fit = jv.estimate(ticks)
        rv = jv.realized_measures(ticks, subsample=5, measures="rv")["rv"].sum()
        jumps = (fit.jumps()["size"] ** 2).sum()
        total = fit.integrated_variance()["variance"].sum() + jumps
        rows[name] = {"ticks": len(ticks), "step": fit.model.step, "status": fit.status}
        rows[name] |= {"total / RV": total / rv, "jump share": jumps / total}
    return pd.DataFrame(rows).T.infer_objects()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["simulated", "real"])
    parser.add_argument("--days", type=int, default=120)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if "simulated" in options.parts:
        print(simulated(options.days, options.seeds, options.models).round(3).to_string())
    if "real" in options.parts:
        print(real().round(3).to_string())
