"""Out-of-sample forecasts, made as they could have been at the time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_count
from jaxvol.errors import DataError
from jaxvol.forecast.daily_series import DailySeries, moving_mean
from jaxvol.forecast.daily_table import DailyData, DailyTable

SCHEMES = ("rolling", "expanding", "frozen")


class Windows(NamedTuple):
    """Forecast `i` is made after day `origin[i]`, by a fit to the days `start[i]:stop[i]`."""

    origin: np.ndarray
    start: np.ndarray
    stop: np.ndarray


@runtime_checkable
class Forecaster(Protocol):
    """What `backtest` asks of a model."""

    def forecast_inputs(self, table: DailyTable) -> Sequence[str]:
        """Name the daily columns that the model reads."""

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""

    def forecast_windows(
        self, series: DailySeries, windows: Windows, horizons: Sequence[int]
    ) -> np.ndarray:
        """Return the mean daily variance over each horizon (columns) from each origin (rows)."""


def sorted_counts(name: str, given: int | Sequence[int]) -> tuple[int, ...]:
    """Check one or several numbers of days, and return them in order."""
    listed: list[object] = (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    return tuple(sorted({check_count(name, days) for days in listed or [given]}))


def backtest(
    models: Forecaster | Mapping[str, Forecaster],
    data: DailyData,
    *,
    window: int = 1000,
    scheme: str = "rolling",
    horizon: int | Sequence[int] | None = None,
    refit_every: int = 1,
) -> pd.DataFrame:
    """Forecast from each day after the first `window`, using no later data.

    Args:
        models: `PooledHAR`, `HAR`, `HARCJN` or `GARCH`, or several by name. All get the same days.
        data: Daily measures, or ticks.
        window: The number of days in the first fit.
        scheme: Refit on the latest `window` days ("rolling"), on all days so far ("expanding"),
            or never ("frozen").
        horizon: The number of days to average over, or several. By default the model's own, or 1.
        refit_every: The number of days between fits.

    Returns:
        A row for each forecast: `model`, `horizon`, `origin` (the last day used), `target` (the
        last day forecast), and the `forecast` and `actual` mean daily variance.
    """
    check_choice("scheme", scheme, SCHEMES)
    check_count("window", window)
    if check_count("refit_every", refit_every) > 1 and scheme == "frozen":
        raise DataError("A frozen backtest never refits: leave out refit_every.")
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__: models}
    if not named or not all(
        isinstance(model, Forecaster) and not isinstance(model, type) for model in named.values()
    ):
        raise DataError("backtest takes an unfitted daily model, such as HAR(), or a dict of them.")
    table = DailyTable(data)
    series = table.series(
        [name for model in named.values() for name in model.forecast_inputs(table)],
        [name for model in named.values() for name in getattr(model, "_variances", ())],
    )
    parts = []
    for name, model in named.items():
        asked = getattr(model, "horizon", 1) if horizon is None else horizon
        horizons = sorted_counts("horizon", asked)
        if window + horizons[-1] > len(series):
            raise DataError(
                f"A window of {window:,} days and a horizon of {horizons[-1]} leave nothing to "
                f"test in {len(series):,} days: shorten the window."
            )
        origin = np.arange(window - 1, len(series) - horizons[0])
        gap = len(series) if scheme == "frozen" else refit_every
        stop = window + (origin - origin[0]) // gap * gap
        start = stop - window if scheme == "rolling" else np.zeros_like(stop)
        forecasts = model.forecast_windows(series, Windows(origin, start, stop), horizons)
        for days, forecast in zip(horizons, forecasts.T, strict=True):
            known = origin[origin + days < len(series)]
            rows = {
                "model": name,
                "horizon": days,
                "origin": series.labels[known],
                "target": series.labels[known + days],
                "forecast": forecast[: len(known)],
                "actual": moving_mean(model.outcome(series), days)[known + days],
            }
            parts.append(pd.DataFrame(rows))
    return pd.concat(parts, ignore_index=True)
