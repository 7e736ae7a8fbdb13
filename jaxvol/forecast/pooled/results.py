"""What a fit of PooledHAR gives."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol._util.hooks import Hook
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError
from jaxvol.forecast.pooled.design import PooledDesign
from jaxvol.forecast.pooled.inputs import Inputs
from jaxvol.forecast.pooled.panel import CLOSES, DailyPanel
from jaxvol.forecast.regression import with_tests
from jaxvol.forecast.risk.daily import Past
from jaxvol.forecast.risk.methods import RollingRisk
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.task import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_plot_fitted: Hook[["Axes | None", pd.DataFrame], "Axes"] = Hook("plot_fitted")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledHARFit(RollingRisk, Fit[PooledDesign, DailyPanel]):
    """A fitted `PooledHAR`. Of many assets, every result is indexed by asset first."""

    def forecast(  # type: ignore[override]
        self, horizon: int | None = None, *, data: Data[DailyPanel] | None = None
    ) -> float | pd.Series:
        """Forecast the mean of `rv` over the `horizon` days after the last: by default, one.

        Args:
            data: Newer days to forecast from, with the coefficients unchanged.
        """
        if data is not None:
            return replace(self, data=self._carried_over(data, {})[1]).forecast(horizon)
        last = [float(x[-1]) for x in self._mean_variances(1 if horizon is None else horizon)]
        if self.data.names is None:
            return last[0]
        assets = pd.Index(list(self.data.names), name="asset", tupleize_cols=False)
        return pd.Series(last, assets, name="variance")

    def rolling_forecast(self, horizon: int = 1) -> pd.DataFrame:  # type: ignore[override]
        """Return `forecast` as it stood after each day, as a column `variance` by `origin`."""
        pairs = zip(self.data.assets, self._mean_variances(horizon), strict=True)
        return self.data.stacked(
            [pd.DataFrame({"variance": x}, own.days.index.rename("origin")) for own, x in pairs]
        )

    def fitted(self) -> pd.Series:
        """Return each day's forecast from the days before it."""
        return self._outcomes()["fitted"]

    def residuals(self, kind: str = "standardized") -> pd.Series:
        """Return each day's `rv` over its forecast, or its "uniform" or "normal" score."""
        return super().residuals(kind).set_axis(self._outcomes().index)

    @property
    def r_squared(self) -> float:
        """The share of the variance of `rv` that `fitted` explains."""
        table = self._outcomes()
        return float(1 - (table["actual"] - table["fitted"]).var() / table["actual"].var())

    def to_frame(self) -> pd.DataFrame:
        """Return each coefficient with its error, z statistic and p-value."""
        return with_tests(self.params, self.std_errors)

    def plot(self, ax: "Axes | None" = None) -> "Axes":  # type: ignore[override]
        """Draw `fitted` against what happened, as a mean over assets, and return the axes."""
        return _plot_fitted(ax, self._outcomes().groupby(level=-1).mean())

    def _carried_over(
        self, data: Data[DailyPanel], reading: ReadOptions
    ) -> tuple[PooledDesign, DailyPanel]:
        return self.model._carry_over(self.data, self.model._read(data, reading))

    @cached_property
    def _inputs(self) -> list[Inputs]:
        if self.status == "failed":
            raise DataError(f"A failed fit gives no forecast. {self.message}")
        return self.model._inputs(self.data)

    def _mean_variances(self, horizon: int) -> list[np.ndarray]:
        horizon, known = check_count("horizon", horizon), self.model._coefficients(self.estimates)
        return [own.mean_variance(known, horizon) for own in self._inputs]

    @property
    def _pasts(self) -> list[Past]:
        known = self.model._coefficients(self.estimates)
        return [
            Past(asset, partial(own.mean_variance, known), is_whole_day=asset.kind == CLOSES)
            for asset, own in zip(self.data.assets, self._inputs, strict=True)
        ]

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        return self.data.stacked(frames)

    def _outcomes(self) -> pd.DataFrame:
        frames = [
            pd.DataFrame({"actual": own.days["rv"][1:], "fitted": x[:-1]}, own.days.index[1:])
            for own, x in zip(self.data.assets, self._mean_variances(1), strict=True)
        ]
        return self.data.stacked(frames)
