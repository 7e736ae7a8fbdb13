"""What a fit of HAR gives."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.arguments import check_count
from jaxvol._util.display import Card
from jaxvol._util.files import PathLike
from jaxvol._util.hooks import Hook
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_checks import warn_if_unlike
from jaxvol.forecast.daily_series import DailySeries, moving_mean
from jaxvol.forecast.daily_table import DailyData, DailyTable
from jaxvol.forecast.har.design import HARDesign
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.forecast.regression import Regression, regress
from jaxvol.forecast.risk.daily import Past
from jaxvol.forecast.risk.methods import DailyRisk
from jaxvol.inference.results.stationarity import doubt_of_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_plot_fitted: Hook[["Axes | None", pd.DataFrame], "Axes"] = Hook("plot_fitted")


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class HARFit(DailyRisk):
    """A fitted `HAR`, with the days that it was fitted to.

    Attributes:
        returns: Those days with any returns that came with them. Its notes are doubts about these.
    """

    model: HARDesign
    data: DailySeries
    regression: Regression
    returns: DailyAsset | None = None

    @classmethod
    def _of(cls, model: HARDesign, series: DailySeries, hac_lags: int | None) -> "HARFit":
        names, design = model._design(series, series)
        model._check_length(len(series), len(names), model.horizon)
        y = model._transform(model._future(series, model.horizon))
        return cls(model, series, regress(design[: len(y)], y, names, hac_lags))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        title = self.summary().partition("\n")[0]
        facts = {"Days": self.nobs, "R²": self.r_squared}
        table, notes, hint = self.to_frame(), self.data.notes, "Next: forecast(), plot(), summary()"
        return Card(title, facts, self._doubt(), "Coefficients", table, notes, hint).html()

    @property
    def status(self) -> str:
        """Always "converged": least squares has an exact solution, or else `fit` raises."""
        return "converged"

    @property
    def converged(self) -> bool:
        """Always true, like `status`."""
        return True

    @property
    def message(self) -> str:
        """The status in a sentence, with any reason to distrust the fit."""
        return f"Solved by least squares. {self._doubt() or ''}".strip()

    def _doubt(self) -> str | None:
        if self.model.measure != self.model._target:
            return None
        return doubt_of_fit({"the variance": self._persistence()}, self.nobs)

    def _persistence(self) -> float:
        """Return the share that is handed on of a lasting rise in the variance and its parts."""
        model, regression = self.model, self.regression
        count = len(regression.names) - len(model.extra)
        slopes = regression.coefficients[1:count]
        stems = [name.rpartition("_")[0] for name in regression.names[1:count]]
        if model.log:  # Jumps enter as log(1 + J), which hardly moves with the variance.
            jumps = model._jumps(self.data)
            return float(slopes[[stem not in jumps for stem in stems]].sum())
        if model.kind == "harq":  # It need be stable only at the top, where it hands on least.
            levels, corrections = np.split(slopes, [len(model.lags)])
            excess = math.sqrt(self.data["rq"].max()) - math.sqrt(self.data["rq"].mean())
            return float(levels.sum() + excess * corrections.sum())
        # Each part of the variance, such as its jumps, counts by its share of the whole.
        parts = model._parts(self.data)
        return float(slopes @ [parts[stem].mean() for stem in stems] / parts[model.measure].mean())

    @property
    def params(self) -> pd.Series:
        """The coefficients. The number in a name is the days averaged."""
        return self.regression.params

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors."""
        return self.regression.std_errors

    @property
    def r_squared(self) -> float:
        """The share of the (log) target's variance that the regression explains."""
        return self.regression.r_squared

    @property
    def nobs(self) -> int:
        """The number of rows in the regression."""
        return self.regression.nobs

    def to_frame(self) -> pd.DataFrame:
        """Return each coefficient with its error, z statistic and p-value."""
        return self.regression.to_frame()

    def summary(self) -> str:
        """Return the fit as text."""
        model = self.model
        target = f"log {model._target}" if model.log else model._target
        title = f"{model.kind.upper()} for {target}, {model.horizon}-day horizon"
        status = f"Status: {self.status}. {self.message}"
        return "\n".join([title, status, *self.data.notes, self.regression.summary()])

    def fitted(self) -> pd.Series:
        """Return the in-sample forecasts, indexed by the last day that each covers."""
        return self._label(self._predict(self.data)[: self.nobs], "fitted")

    def residuals(self) -> pd.Series:
        """Return the regression's residuals (in logs if it is), indexed like `fitted`."""
        y = self.model._transform(self.model._future(self.data, self.model.horizon))
        return self._label(y - self._linear(self.data)[: self.nobs], "residual")

    def forecast(self, horizon: int | None = None, *, data: DailyData | None = None) -> float:
        """Forecast the mean daily variance of the `horizon` days after the last.

        Args:
            horizon: By default the model's. Another gets its own regression on the same days.
            data: Newer days to forecast from, with the coefficients unchanged.
        """
        if horizon is not None and check_count("horizon", horizon) != self.model.horizon:
            refit = self._of(replace(self.model, horizon=horizon), self.data, None)
            return refit.forecast(data=data)
        series = self.data
        if data is not None:
            series = DailyTable(data).series(list(series.columns), self.model._variances)
        warn_if_unlike(self.data, series)
        if len(series) <= self.model._warmup:
            raise DataError(f"A forecast needs the last {self.model._warmup + 1} days: give more.")
        forecast = float(self._predict(series)[-1])
        raw = replace(self, model=replace(self.model, insanity_filter=False))._predict(series)[-1]
        if forecast != raw:
            warn(
                f"The forecast {raw:.4g} lies outside the range of the fitted days, so their mean "
                "is given instead. insanity_filter=False keeps it.",
                DataWarning,
            )
        elif forecast <= 0:
            warn("The forecast is not positive: use log=True or the insanity filter.", DataWarning)
        return forecast

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the in-sample forecasts against what happened, and return the matplotlib axes."""
        actual = moving_mean(self.model.outcome(self.data), self.model.horizon)[-self.nobs :]
        table = pd.concat([self._label(actual, "actual"), self.fitted()], axis=1)
        return _plot_fitted(ax, table)

    def save(self, path: PathLike) -> None:
        """Write the fit to a file that `jaxvol.load` reads."""
        saving.write(self, path)

    @property
    def _pasts(self) -> list[Past]:
        def mean_variance(count: int) -> np.ndarray:
            refit = self._of(replace(self.model, horizon=count), self.data, None)
            return np.append(np.full(self.model._warmup, np.nan), refit._predict(self.data))

        asset = self.returns or DailyAsset.given(self.data, self.data[self.model._target])
        for doubt in self.returns.days.notes if self.returns else ():
            warn(doubt, DataWarning)
        return [Past(asset, mean_variance, is_whole_day=self.model.overnight)]

    def _label(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self.data.index[-self.nobs :], name=name)

    def _linear(self, series: DailySeries) -> np.ndarray:
        return self.model._design(series, self.data)[1] @ self.regression.coefficients

    def _predict(self, series: DailySeries) -> np.ndarray:
        future = self.model._future(self.data, self.model.horizon)
        variance, rows = self.regression.residual_variance, np.array([[0], [self.nobs]])
        return self.model._finish(self._linear(series), variance, self.data, future, *rows)
