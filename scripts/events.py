"""Announcements, event studies and paths.

    python scripts/events.py [fed] [studies] [paths]

`fed` fits the S&P 500 and the Nasdaq-100 up to June 2024, with the Fed's statements and without. It
forecasts the rest of each later statement's day at 13:55, and every five minutes of all later days.
`studies` scores the 90% bands of `event_study` on TickSV's own markets, with eight events in each.
`paths` scores the 90% band that `paths` gives for each afternoon's variance over its morning's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import real_data

import jaxvol as jv
from jaxvol.data.calendars import simulated_sessions

# The Federal Reserve's statements come at 14:00 in New York.
DAYS = {
    2023: "02-01 03-22 05-03 06-14 07-26 09-20 11-01 12-13",
    2024: "01-31 03-20 05-01 06-12 07-31 09-18 11-07 12-18",
    2025: "01-29 03-19 05-07 06-18 07-30 09-17 10-29",
}
STATEMENTS = pd.to_datetime([f"{year}-{day} 14:00" for year in DAYS for day in DAYS[year].split()])
SPLIT = "2024-06-30"
USUAL = {"mu": -19.0, "persistence": 0.5, "day_sd": 0.3, "kappa": 5e-4, "factor_sd": 0.4}
USUAL |= {"shift_rate": 1e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.2, "diurnal2": 0.3}
USUAL |= {"diurnal1": 0.3}
SPIKE, SPIKE_KAPPA, LASTING, LASTING_KAPPA, LULL, SCATTER = 1.5, 4e-3, 1.0, 2e-4, -0.4, 0.5


def afternoons(fit, ticks, realized):
    """Return each later statement's realized variance from 13:55, and what was forecast then."""
    frame, rows = ticks.to_frame(), []
    for time in STATEMENTS[STATEMENTS > SPLIT].tz_localize(ticks.sessions.tz) - pd.Timedelta(
        "5min"
    ):
        so_far = frame[frame["time"].between(time - pd.Timedelta("90D"), time)]
        ahead = fit.apply(so_far, session="XNYS").forecast(every=None, jumps=True).iloc[0]
        band = ahead[["lower", "upper"]] ** 2 * ahead["variance"] / ahead["volatility"] ** 2
        rows.append([realized[time : time + pd.Timedelta("3h")].sum(), ahead["variance"], *band])
    return pd.DataFrame(rows, columns=["realized", "forecast", "lower", "upper"])


def fed():
    rows = {}
    for index, ticks in real_data.panel("index_sp_nq_1min_2023_2025").items():
        realized = jv.realized_measures(ticks, "1min", interval="5min", measures="rv")["rv"]
        later = realized[(realized.index > SPLIT) & (realized > 0)]
        is_fed = later.index.tz_localize(None).normalize().isin(STATEMENTS.normalize())
        for name, listed in (("without", ()), ("with", {"fed": STATEMENTS})):
            fit = jv.TickSV(announcements=listed).fit(ticks.select(end=SPLIT))
            found = afternoons(fit, ticks, realized)
            rolling = fit.apply(ticks).rolling_forecast(jumps=True)["variance"][later.index]
            rows[index, name] = {
                "forecast over realized": found["forecast"].sum() / found["realized"].sum(),
                "in the band": found["realized"].between(found["lower"], found["upper"]).mean(),
                "QLIKE, those days": jv.forecast.qlike(later[is_fed], rolling[is_fed]),
                "QLIKE, others": jv.forecast.qlike(later[~is_fed], rolling[~is_fed]),
            }
        print(index, fit.event_study("fed", "1h", "2h", "30min").round(2), sep="\n")
    return pd.DataFrame(rows).T


def true_ratios(study):
    """Return the mean ratio of volatilities in each five minutes of a study."""
    seconds = study.index.total_seconds().to_numpy()[:, None] + np.arange(30, 300, 60)
    since = np.abs(seconds)
    after = SPIKE * np.exp(-SPIKE_KAPPA * since) + LASTING * np.exp(-LASTING_KAPPA * since)
    logs = np.where(seconds > 0, after + SCATTER**2 / 4, LULL * np.exp(-since / 10_800))
    return np.sqrt(np.exp(logs).mean(axis=1))


def studies(markets=40, days=50):
    effects = {"e": SPIKE, "e_kappa": SPIKE_KAPPA, "e_lasting": LASTING, "e_lull": LULL}
    effects |= {"e_lasting_kappa": LASTING_KAPPA, "e_sd": SCATTER}
    dates, held = simulated_sessions(days).index, {"listed": [], "not listed": []}
    for seed in range(markets):
        rng = np.random.default_rng(seed)
        times = rng.choice(dates, 8, replace=False) + pd.to_timedelta(
            rng.integers(630, 840, 8), "min"
        )
        model = jv.TickSV(announcements={"e": times})
        ticks = model.simulate(USUAL | effects, days=days, per_day=2000, seed=seed)
        name, fitted = ("listed", model) if seed % 2 else ("not listed", jv.TickSV())
        study = fitted.fit(ticks).event_study(times)
        truth = true_ratios(study)
        held[name].append((study["lower"] <= truth) & (truth <= study["upper"]))
    return pd.Series({name: np.mean(each) for name, each in held.items()}, name="coverage")


def afternoon_over_morning(volatility):
    days = (volatility**2).groupby([volatility.index.hour >= 13, volatility.index.date]).mean()
    return days.loc[True] / days.loc[False]


def paths(days=80):
    models = {"TickSV": jv.TickSV(), "SPD": jv.SPD(), "CPD": jv.CPD(), "Skellam": jv.SkellamGAS()}
    models["LogACD"] = jv.LogACD(garch=True, diurnal=True)
    rows = {}
    for design in (jv.simulate.pelletier_wei, jv.simulate.news_and_bounce):
        market = design(days, seed=0)
        truth = afternoon_over_morning(market.spot_volatility())
        for name, model in models.items():
            if name == "Skellam" and design is jv.simulate.pelletier_wei:  # It has no tick size.
                continue
            drawn = afternoon_over_morning(model.fit(market.ticks).paths(draws=400))
            rows[design.__name__, name] = truth.between(
                *drawn.quantile([0.05, 0.95], axis=1).to_numpy()
            ).mean()
    return pd.Series(rows).unstack()


if __name__ == "__main__":
    parts = {"fed": fed, "studies": studies, "paths": paths}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for part in parser.parse_args().parts:
        print(parts[part]().round(4).to_string(), flush=True)
