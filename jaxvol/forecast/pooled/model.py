"""The PooledHAR model, and its backtests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxvol._util.progress import progress_bar
from jaxvol.forecast.backtests import Windows
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.pooled.design import PooledDesign
from jaxvol.forecast.pooled.panel import CLOSES, DailyPanel, kind_of
from jaxvol.forecast.pooled.results import PooledHARFit


@dataclass(frozen=True, kw_only=True, repr=False)
class PooledHAR(PooledDesign):
    """The recommended daily model: one HAR for many assets, each about its own long-run level.

        E mean(rv[t+1..t+h]) = exp(level[t] + coefficients[h] . regressors[t])

    With E_n for an exponential mean of memory n days, `level` is E_500(log rv). The regressors are
    E_n(log rv) - level, log E_n(rv) - level and E_n(return / sqrt(rv)) for several n, and their
    means over the assets on that date. A parameter's name ends in its h: 1, 5, 22 or 126.

    It follows Bollerslev, Hood, Huss and Pedersen (2018), but is in logs and has leverage terms.
    `fit` minimises QLIKE, as a Gamma quasi-likelihood whose weights allow for overlapping outcomes
    and for assets that err together. Variances may be in any unit, and forecasts are in the same.

    The data are ticks, realized measures, daily bars or closes: of one asset, or of many in a
    mapping, a frame or files. Their dates may differ. If any has closes alone, all are fitted by
    their closes, and `rv` is the squared return.

    Attributes:
        market: Whether to have the terms of the mean over assets. By default, if there are several.
        prior: Keep the coefficients near those of public data up to 2013, so that 20 days will do.
    """

    _fit_class: ClassVar = PooledHARFit

    def forecast_inputs(self, table: DailyTable) -> list[str]:
        """Name the daily columns that a backtest reads."""
        if kind_of(table) == CLOSES:
            return ["return"]
        return ["rv", "return"] if table.has("return") else ["rv"]

    def forecast_windows(
        self, series: DailySeries, windows: Windows, horizons: Sequence[int]
    ) -> np.ndarray:
        """Forecast from each origin (rows) at each horizon."""
        panel, found = DailyPanel.of(series), np.empty((len(windows.origin), len(horizons)))
        (inputs,) = self._resolve(panel)._inputs(panel)
        rows = np.searchsorted(panel.labels, series.labels[windows.origin])
        spans, which = np.unique(np.c_[windows.start, windows.stop], axis=0, return_inverse=True)
        with progress_bar(len(spans), "PooledHAR") as bar:
            for number, span in enumerate(spans):
                fit, own = self.fit(series.take(slice(*span))), which.ravel() == number
                coefficients = fit.model._coefficients(fit.estimates)
                for column, horizon in enumerate(horizons):
                    found[own, column] = inputs.mean_variance(coefficients, horizon)[rows[own]]
                bar.update()
        return found
