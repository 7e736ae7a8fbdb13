"""The command's backtests. Rivals are held to the first model's target, and never change it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxvol.errors import DataError
from jaxvol.forecast import GARCH, HAR, HARCJN, PooledHAR, backtest
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.pooled.inputs import outcomes
from jaxvol.forecast.pooled.panel import DailyPanel
from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.forecast.risk.ends import FIRST_ROWS

DailyModel = PooledHAR | HAR | HARCJN | GARCH


def of_one(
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


def of_panel(label: str, fit: PooledHARFit, horizons: Sequence[int], window: int) -> pd.DataFrame:
    """Return that table with a column `asset`, by coefficients frozen after `window` dates."""
    panel = fit.data
    if window + max(horizons) > len(panel):
        raise DataError(f"A window of {window:,} days leaves nothing to test: shorten the window.")
    last = panel.labels[window - 1]
    early = (replace(x, days=x.days.take(x.days.labels <= last)) for x in panel.assets)
    known = tuple(asset for asset in early if len(asset.days))
    first = fit.model.fit(DailyPanel(known, tuple(range(len(known)))))
    frozen = cast(PooledHARFit, first.apply(panel))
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
