"""Every intraday estimator at its defaults: against the truth in simulation, and against RV.

    python scripts/accuracy.py [simulated] [rivals] [real] [totals] [thin]
                               [--days 120] [--seeds 0 1]

Spot errors are RMSEs of annualised five-minute volatility times 100. Daily errors are RMSEs of
the variance, annualised times 100 and as it is. Coverage is that of the 90% bands.
`rivals` scores model-free estimators on the same ticks, at the settings that the truth favours.
`real` compares TickSV's total with five-minute RV, and `totals` those of the other models.
`thin` compares thin stocks with 30-minute RV.
"""

import argparse
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import real_data
from rivals import ewma, smoothed, two_sided_ewma, window

import jaxvol as jv

MODELS = {
    "TickSV": jv.TickSV(),
    "SPD": jv.SPD(),
    "LogACD iv": jv.LogACD(garch=True, diurnal=True),
    "CPD": jv.CPD(),
    "ACD": jv.ACD(),
    "LogACD": jv.LogACD(),
    "TACD": jv.TACD(),
    "SkellamGAS": jv.SkellamGAS(),
}
LOCAL = {"RV 30 s": ("rv", "30s"), "BV 30 s": ("bv", "30s"), "TRV 30 s": ("trv", "30s")}
LOCAL |= {"pre-averaged BV": ("pbv", None), "pre-averaged TRV": ("ptrv", None)}
STEPS = [("rv", every) for every in ("5s", "15s", "30s", "1min", "5min")]
PREAVERAGED = [("pbv", None), ("ptrv", None)]
# Each rival's five-minute measures to choose from, and how it smooths them.
RIVALS = {
    "five-minute RV": ([("rv", "5min")], window),
    "EWMA of squared returns": (STEPS, ewma),
    "EWMA of pre-averaged": (PREAVERAGED, ewma),
    "two-sided EWMA of pre-averaged": (PREAVERAGED, two_sided_ewma),
}
MARKETS = (jv.simulate.li_nolte, jv.simulate.pelletier_wei, jv.simulate.news_and_bounce)


def in_cents(ticks):
    """SkellamGAS needs prices on a grid, which two of the markets lack."""
    return replace(ticks, price=ticks.price.round(2))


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
            durations = jv.price_durations(market.ticks)
            data = {"TickSV": market.ticks, "SkellamGAS": in_cents(market.ticks)}
            for name in models:
                fit = MODELS[name].fit(data.get(name, durations))
                row = score(market, fit.spot_volatility(), fit.integrated_variance())
                causal = fit.spot_volatility(smoothed=False)
                inside = market.spot_volatility().between(causal["lower"], causal["upper"])
                row["causal"] = ((causal["volatility"] - market.spot_volatility()) ** 2).mean()
                rows[design.__name__, name, seed] = row = row | {"causal coverage": inside.mean()}
                print(
                    design.__name__,
                    name,
                    seed,
                    pd.Series(row).round(3).to_dict(),
                    file=sys.stderr,
                    flush=True,
                )
            for name, (measure, every) in LOCAL.items():
                spot = jv.realized.local_volatility(market.ticks, measure, every=every)
                daily = jv.realized_measures(market.ticks, every, measures=measure)
                rows[design.__name__, name, seed] = score(market, spot.to_frame(), daily)
    table = pd.DataFrame(rows).T.groupby(level=[0, 1], sort=False).mean()
    spot, daily = np.sqrt(table.pop("spot")), np.sqrt(table.pop("daily"))
    errors = {"spot": 100 * spot, "daily annualised": 25_200 * daily, "daily 1e-5": 1e5 * daily}
    errors["causal spot"] = 100 * np.sqrt(table.pop("causal"))
    return pd.concat([pd.DataFrame(errors), table], axis=1)


def rival_errors(market):
    """Yield the mean squared errors of each rival at each of its settings."""
    spot, daily = market.spot_volatility(), market.integrated_variance()
    for measure, every in STEPS + PREAVERAGED:
        local = jv.realized.local_volatility(market.ticks, measure, every=every)
        days = jv.realized_measures(market.ticks, every, measures=measure)[measure]
        row = {"measure": f"{measure} {every or ''}", "daily": ((days - daily) ** 2).mean()}
        row["unsmoothed"] = ((local - spot) ** 2).mean()
        for name, (measures, smoother) in RIVALS.items():
            if (measure, every) in measures:
                for settings, found in smoothed(local, smoother):
                    yield row | settings | {"rival": name, "spot": ((found - spot) ** 2).mean()}


def rivals(days, seeds):
    """Return each rival's errors at its best settings for each market, with and without jumps.

    The daily errors are those of the chosen measure itself, which is not smoothed.
    """
    rows = [
        row | {"market": design.__name__, "jumps": jumps}
        for design in MARKETS
        for jumps in (True, False)
        for seed in seeds
        for row in rival_errors(design(days, seed=seed, jumps=jumps))
    ]
    who, settings = ["market", "jumps", "rival"], ["measure", "minutes", "curve"]
    errors = np.sqrt(pd.DataFrame(rows).groupby(who + settings, sort=False).mean())
    best = errors.loc[errors.groupby(who, sort=False)["spot"].idxmin()]
    daily = {"daily annualised": 25_200 * best["daily"], "daily 1e-5": 1e5 * best["daily"]}
    return (100 * best[["spot", "unsmoothed"]]).assign(**daily)


def real():
    rows = {}
    for name in real_data.NAMES:
        ticks = real_data.ticks(name)
        fit = jv.estimate(ticks)
        rv = jv.realized_measures(ticks, subsample=5, measures="rv")["rv"].sum()
        jumps = (fit.jumps()["size"] ** 2).sum()
        total = fit.integrated_variance(jumps=True)["variance"].sum()
        rows[name] = {"ticks": len(ticks), "step": fit.model.step, "status": fit.status}
        rows[name] |= {"total / RV": total / rv, "jump share": jumps / total}
    return pd.DataFrame(rows).T.infer_objects()


def totals(models):
    """Return each model's total over five-minute RV, with a star where the fit warns of it."""
    rows = {}
    for name in real_data.NAMES:
        ticks, rows[name] = real_data.ticks(name), {}
        rv = jv.realized_measures(ticks, subsample=5, measures="rv")["rv"].sum()
        for model in models:
            fit = MODELS[model].fit(ticks)
            ratio = fit.integrated_variance()["variance"].sum() / rv
            rows[name][model] = f"{ratio:.2f}{'*' if 'realized variance' in fit.message else ''}"
    return pd.DataFrame(rows).T


def thin():
    """Return thin stocks' totals over subsampled 30-minute RV, and where they come from."""
    rows = {}
    for name, ticks in real_data.panel("us_stocks_1min_2024").items():
        fit, sessions = jv.estimate(ticks), ticks.sessions
        rv = jv.realized_measures(ticks, "30min", subsample=5, measures="rv")["rv"].sum()
        spot, grid = fit.spot_volatility(informed=True), sessions.grid("5min")
        variance = spot["volatility"] ** 2 * (grid.end - grid.start) / sessions.year_seconds / rv
        rows[name] = {
            "total": variance.sum(),
            "with jumps": fit.integrated_variance(jumps=True)["variance"].sum() / rv,
            "first ten minutes": variance[grid.start < 600].sum(),
            "without a tick": variance[~spot["informed"]].sum(),
            "time without a tick": 1 - spot["informed"].mean(),
        }
    return pd.DataFrame(rows).T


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
    if "rivals" in options.parts:
        print(rivals(options.days, options.seeds).round(3).to_string())
    if "real" in options.parts:
        print(real().round(3).to_string())
    if "totals" in options.parts:
        print(totals([name for name in options.models if name != "TickSV"]).to_string())
    if "thin" in options.parts:
        print(thin().round(2).to_string())
