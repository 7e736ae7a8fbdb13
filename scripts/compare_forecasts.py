"""Out-of-sample volatility forecasts on the real data in ../shared, in the papers' table forms.

python scripts/compare_forecasts.py [bars] [daily]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from real_data import DATA

import jaxvol as jv
from jaxvol import forecast

HORIZONS = (1, 5, 22)


def five_minute_bars():
    return jv.read_ticks(DATA / "bars/spy_5min_ib_2018_2020.parquet", session="XNYS")


def one_minute_prices():
    frame = pd.read_parquet(DATA / "bars/spy_1min_2019_2023.parquet")
    frame["time"] = pd.to_datetime(frame["date"]) + pd.to_timedelta(570 + frame["minute"], "min")
    return jv.Ticks.from_frame(frame[["time", "price"]], session="XNYS")


def systems_on_bars():
    """Tables 9 and 10 of Andersen, Bollerslev and Huang: parameters frozen after two thirds."""
    scaled = jv.HAR(overnight=True, insanity_filter=False)
    models = {"GARCH": forecast.GARCH(), "HAR-RV": scaled, "HAR-CJN": jv.HARCJN()}
    for name, read in (("5-minute bars", five_minute_bars), ("1-minute prices", one_minute_prices)):
        measures = jv.realized_measures(read())
        window = 2 * len(measures) // 3
        results = forecast.backtest(
            models, measures, window=window, scheme="frozen", horizon=HORIZONS
        )
        results[["forecast", "actual"]] *= 1e4
        print(
            f"\nSPY {name}, {results['target'].min():%Y-%m-%d} to "
            f"{results['target'].max():%Y-%m-%d}, in percent squared. "
            f"{measures['jump'].mean():.1%} of days jump.\n"
            "(Diebold-Mariano p-values against HAR-CJN)"
        )
        columns = {}
        for score, loss in (("rmse", "mse"), ("mae", "mae"), ("qlike", "qlike")):
            scores = forecast.evaluate(results, benchmark="HAR-CJN", loss=loss)
            tests = scores["dm_p_value"].map(lambda p: "" if np.isnan(p) else f" ({p:.2f})")
            columns[score.upper()] = (scores[score].map("{:.3f}".format) + tests).unstack(0)
        print(pd.concat(columns, axis=1).loc[list(models)].to_string())
        print("Joint and single Mincer-Zarnowitz regressions (standard errors)")
        joint = forecast.encompassing(results)
        cells = {
            h: {**fit.to_frame().apply(with_error, axis=1), "R2": f"{fit.r_squared:.3f}"}
            for h, fit in joint.items()
        }
        print(pd.DataFrame(cells).to_string())
        print(scores[["mz_const", "mz_slope", "mz_r2"]].unstack(0).round(3).to_string())


def with_error(row):
    return f"{row['estimate']:.2f} ({row['std_error']:.2f})"


def family_on_daily():
    """Tables 10, 11 and 13 of Li, Nolte, Nolte and Yu: one day ahead, from 1,000 days."""
    har = jv.HAR(target="rv")
    family = {
        "HAR-RV": (har, "rv"),
        "HAR-log-RV": (replace(har, log=True), "rv"),
        "HAR-BV": (replace(har, measure="bv"), "bv"),
        "HAR-MedRV": (replace(har, measure="medrv"), "medrv"),
        "HARQ-RV": (replace(har, kind="harq"), "rq"),
        "SHAR-RV": (replace(har, kind="shar"), "rs_down"),
        "HAR-J-RV": (replace(har, kind="har-j"), "bv"),
        "HAR-CJ": (replace(har, kind="har-cj"), "bv"),
        "HAR-SJ-BV": (replace(har, kind="har-sj", measure="bv"), "rs_down"),
    }
    files = {
        "bpq_sp500_1997_2013.csv": (1, "rv bv rq rs_down"),
        "SPYRM.csv": (1e4, "rv bv medrv rq"),
        "oxfordman_spx_2000_2019.csv.gz": (1e4, "rv bv medrv rs_down"),
    }
    for name, (scale, has) in files.items():
        data = pd.read_csv(DATA / "daily" / name)
        models = {label: model for label, (model, needs) in family.items() if needs in has.split()}
        columns = {}
        for scheme in ("rolling", "expanding"):
            results = forecast.backtest(models, data, window=1000, scheme=scheme)
            results[["forecast", "actual"]] *= scale
            scores = forecast.evaluate(results).loc[1]
            columns[scheme] = scores[["mse", "qlike", "dm_p_value"]]
        print(f"\n{name}: {scores['n'].iloc[0]:,} forecasts of RV in percent squared")
        print("(Diebold-Mariano p-values of MSE against HAR-RV)")
        print(pd.concat(columns, axis=1).round(3).to_string(na_rep=""))


def main():
    studies = {"bars": systems_on_bars, "daily": family_on_daily}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help="bars, daily, or by default both")
    for name in parser.parse_args().studies or studies:
        if name not in studies:
            parser.error(f"there is no study {name!r}")
        studies[name]()


if __name__ == "__main__":
    main()
