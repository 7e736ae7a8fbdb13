"""Backtests of the likelihood models, which are fitted one window at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxvol._util.progress import progress_bar
from jaxvol.errors import ConvergenceWarning, DataError, warn
from jaxvol.forecast.backtests import Windows
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.inference.estimation import fit_tasks
from jaxvol.inference.task import Task


def forecast_each_window(
    model: Any, series: DailySeries, windows: Windows, horizons: Sequence[int]
) -> np.ndarray:
    """Forecast from each origin (rows) at each horizon, by a fit that sees no later day."""
    name, rows, fits, window = type(model).__name__, [], [], None
    with progress_bar(len(windows.origin), name) as bar:
        for origin, start, stop in zip(*windows, strict=True):
            if window != (start, stop):
                window = (start, stop)
                try:
                    task = Task.of(model, series.take(slice(start, stop)))
                except DataError as error:
                    raise DataError(
                        f"In the window to {series.name_day(origin)}: {error}"
                    ) from None
                fit: Any = fit_tasks([task])[0]
                fits.append((origin, fit.status, fit.message))
            known = fit.model._prepare(series.take(slice(start, origin + 1)))
            rows.append(replace(fit, data=known)._variances(max(horizons)))
            bar.update()
    if poor := [entry for entry in fits if entry[1] != "converged"]:
        warn(
            f"{name}: {len(poor):,} of {len(fits):,} fits did not converge, the first in the "
            f"window to {series.name_day(poor[0][0])}. {poor[0][2]}",
            ConvergenceWarning,
        )
    return np.column_stack([np.array(rows)[:, :days].mean(axis=1) for days in horizons])
