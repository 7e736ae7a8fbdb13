"""The command's backtests. Rivals are held to the first model's target, and never change it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxvol.cli.forecasting import risks
from jaxvol.errors import DataError
from jaxvol.forecast import GARCH, HAR, HARCJN, PooledHAR, backtest, evaluate
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.pooled.inputs import outcomes
from jaxvol.forecast.pooled.panel import DailyPanel
from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.forecast.risk.ends import FIRST_ROWS
from jaxvol.report.pages.forecast.outlook import ForecastingFit

DailyModel = PooledHAR | HAR | HARCJN | GARCH

_WEEK = 5
# An asset of a panel is scored if it has two months of forecasts beyond the horizon.
_FEWEST_FORECASTS = 44


def tables_of(
    models: Mapping[str, DailyModel],
    fit: ForecastingFit,
    data: object,
    horizon: int,
    window: int,
    scheme: str | None,
) -> dict[str, pd.DataFrame]:
    """Return the backtest, its scores and any record of the value at risk, by file name."""
    horizons, label = [1, min(_WEEK, horizon), horizon], next(iter(models))
    if not isinstance(data, pd.DataFrame):
        panel = cast(PooledHARFit, fit).data
        if window + horizon > len(panel):
            raise DataError(
                f"A window of {window:,} days leaves nothing to test: shorten the window."
            )
        frozen = _frozen(cast(PooledHARFit, fit), last := panel.labels[window - 1])
        results = _of_panel(label, frozen, horizons, last)
        tables = {"backtest.csv": results.set_index("asset")}
        tables["scores.csv"] = _panel_scores(results, horizon)
        record = risks.record_of_fit(frozen, last)
    else:
        results = _of_one(models, data, horizons, window, scheme)
        tables = {"backtest.csv": results.set_index("model"), "scores.csv": evaluate(results)}
        own = results[(results["model"] == label) & (results["horizon"] == 1)]
        if isinstance(fit, PooledHARFit):
            last = own["origin"].to_numpy()[0]
            record = risks.record_of_fit(_frozen(fit, last), last)
        else:
            record = risks.record_of_forecasts(fit, own.set_index("origin")["forecast"], data)
    return tables if record is None else tables | {"risk_backtest.csv": record}


def _panel_scores(results: pd.DataFrame, horizon: int) -> pd.DataFrame:
    each = {
        name: evaluate(rows)
        for name, rows in results.groupby("asset", sort=False)
        if rows["origin"].nunique() > _FEWEST_FORECASTS + horizon
    }
    if not each:
        raise DataError("No asset has enough days after the window: shorten the window.")
    return pd.concat(each, names=["asset"])


def _of_one(
    models: Mapping[str, DailyModel],
    data: pd.DataFrame,
    horizons: Sequence[int],
    window: int,
    scheme: str | None,
) -> pd.DataFrame:
    """Return `backtest`'s table. Each rival is scaled by the targets' ratio in the first window."""

    def tested(label: str, window: int) -> pd.DataFrame:
        usual = "rolling" if isinstance(models[label], HAR) else "frozen"
        own = {label: models[label]}
        return backtest(own, data, window=window, scheme=scheme or usual, horizon=horizons)

    def first_window(label: str) -> tuple[int, float]:
        model = models[label]
        days = table.series(model.forecast_inputs(table))
        outcome = model.outcome(days)[days.labels <= main["origin"].iloc[0]]
        return len(outcome), outcome.mean()

    (first, *rivals), table = models, DailyTable(data)
    parts = [main := tested(first, window)]
    if not rivals:
        return main
    _, wanted = first_window(first)
    for label in rivals:
        count, mean = first_window(label)
        rows = tested(label, count).drop(columns="actual")
        rows["forecast"] *= wanted / mean
        parts.append(rows.merge(main[["horizon", "origin", "actual"]]))
    return pd.concat(parts, ignore_index=True)


def _frozen(fit: PooledHARFit, last: object) -> PooledHARFit:
    """Return a fit to the days up to `last`, applied to them all."""
    panel = fit.data
    early = (replace(x, days=x.days.take(x.days.labels <= last)) for x in panel.assets)
    known = tuple(asset for asset in early if len(asset.days))
    names = None if panel.names is None else tuple(range(len(known)))
    return cast(PooledHARFit, fit.model.fit(DailyPanel(known, names)).apply(panel))


def _of_panel(
    label: str, frozen: PooledHARFit, horizons: Sequence[int], last: object
) -> pd.DataFrame:
    """Return `backtest`'s table with a column `asset`, from the origin `last` on."""
    panel = frozen.data
    parts = [
        _rows(asset.days, forecasts, horizon, last).assign(asset=name, model=label)
        for horizon in sorted(set(horizons))
        for name, asset, forecasts in zip(
            panel.names or (), panel.assets, frozen._mean_variances(horizon), strict=True
        )
    ]
    table = pd.concat(parts, ignore_index=True)
    return table[["asset", "model", "horizon", "origin", "target", "forecast", "actual"]]


def _rows(days: DailySeries, forecasts: np.ndarray, horizon: int, first: object) -> pd.DataFrame:
    origins = np.flatnonzero(days.labels >= first)
    origins = origins[(origins >= FIRST_ROWS - 1) & (origins + horizon < len(days))]
    columns = {"origin": days.labels[origins], "target": days.labels[origins + horizon]}
    columns |= {"forecast": forecasts[origins], "actual": outcomes(days["rv"], horizon)[origins]}
    return pd.DataFrame(columns).assign(horizon=horizon)
