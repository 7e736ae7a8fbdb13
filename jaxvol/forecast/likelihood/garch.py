"""GARCH on daily returns, the benchmark that uses no intraday data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataError
from jaxvol.forecast.backtests import Windows
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.likelihood.base import DailyFit
from jaxvol.forecast.likelihood.garch_t import GarchRegression
from jaxvol.forecast.likelihood.refitting import forecast_each_window
from jaxvol.forecast.pooled.panel import CLOSES, DailyAsset
from jaxvol.forecast.risk.daily import Past
from jaxvol.forecast.risk.methods import RollingRisk

# No price rises on more days in a row than this.
_MOST_RISES = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GARCHFit(RollingRisk, DailyFit):
    """A fitted `GARCH`."""

    model: "GARCH"

    def forecast(self, horizon: int = 1) -> float:  # type: ignore[override]
        """Forecast the mean daily variance of the `horizon` days after the last."""
        return float(self._variances(check_count("horizon", horizon)).mean())

    @property
    def _pasts(self) -> list[Past]:
        if self.status == "failed":
            raise DataError(f"A failed fit gives no forecast. {self.message}")
        asset = DailyAsset.given(self.data, self.data["return"] ** 2, CLOSES)
        return [Past(asset, lambda count: self._ahead(count, slice(None)).mean(axis=0), True)]

    def _variances(self, days: int) -> np.ndarray:
        return self._ahead(days, slice(-1, None))[:, 0]

    def _ahead(self, days: int, origins: slice) -> np.ndarray:
        """Return the expected variance of each of the days (rows) that follow some origins."""
        with self._placement.active():
            path = self.model._evaluate(GarchRegression._path, self.estimates, self.data)
        variance, square = path.state.variance[origins], path.error[origins] ** 2
        variances = np.empty((days, len(variance)))
        for day in range(days):
            variances[day] = variance
            ahead = self.model._update(self.estimates, variance, variance, square)
            variance, square = ahead.variance, variance
        return variances


@dataclass(frozen=True, kw_only=True)
class GARCH(GarchRegression):
    """The GARCH(1, 1) model of Bollerslev (1986), for daily returns.

        return[t] = mu + e[t],    var(e[t]) = omega + alpha1 e[t-1]^2 + beta var(e[t-1])

    The data are close-to-close log returns in any unit: a Series, or a frame with `return`, with
    `overnight` and `open_to_close`, or with `close`. A backtest holds it to `rv + overnight^2` if
    the data have both, and else to the squared return.

    Attributes:
        arch: The number of alphas: 1, 2, or 0 for a constant variance.
        errors: "normal", or "t" for Student's t with `nu` degrees of freedom and unit variance.
    """

    errors: str = "normal"

    _fit_class = GARCHFit
    _response = "return"

    @property
    def _inputs(self) -> tuple[str, ...]:
        return ("return",)

    def _outcome(self, data: DailySeries) -> np.ndarray:
        if len(data) > _MOST_RISES and data["return"].min() > 0:
            raise DataError("Every return is positive: pass log returns, not prices or variances.")
        return data["return"]

    def forecast_inputs(self, table: DailyTable) -> list[str]:
        """Name the daily columns that a backtest reads."""
        proxy = ["rv", "overnight"]
        return ["return", *proxy] if all(map(table.has, proxy)) else ["return"]

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""
        if {"rv", "overnight"} <= series.columns.keys():
            return series["rv"] + series["overnight"] ** 2
        return series["return"] ** 2

    def forecast_windows(
        self, series: DailySeries, windows: Windows, horizons: Sequence[int]
    ) -> np.ndarray:
        """Forecast from each origin (rows) at each horizon."""
        return forecast_each_window(self, series, windows, horizons)
