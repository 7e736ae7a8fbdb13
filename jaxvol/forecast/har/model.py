"""The heterogeneous autoregression: fitting it once, or on every window of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from jaxvol._util import saving
from jaxvol._util.arguments import check_choice, check_count
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import ConvergenceWarning, DataError, DataWarning, held_warnings, warn
from jaxvol.forecast.backtests import Windows
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyData, DailyTable
from jaxvol.forecast.har.design import HARDesign
from jaxvol.forecast.har.results import HARFit
from jaxvol.forecast.pooled.panel import RANGE, REALIZED, DailyAsset
from jaxvol.forecast.regression import window_regressions
from jaxvol.reading import given

_COVARIANCES = ("hac", "classical")
# Newey-West errors span at least a month, as the longest of the usual lags does.
_LEAST_HAC_LAGS = 22
# A backtest warns if the insanity filter replaced more than this share of its forecasts.
_MOST_REPLACED = 0.02


@saving.saveable
@dataclass(frozen=True, kw_only=True)
class HAR(HARDesign):
    """The mean variance of the next `horizon` days, regressed on past means: Corsi (2009).

        mean(y[t+1..t+h]) = const + sum over k in lags of x_k * mean(x[t-k+1..t]) + error

    Variances may be in any unit, and forecasts are in the same. The variants are as in Li, Nolte,
    Nolte and Yu (2025), section 4.2:

    - "har-j" adds `J = max(rv - x, 0)`, or `max(rv - bv, 0)` if x is rv itself.
    - "har-cj" uses the columns `c` and `j` in place of x, or else splits rv by `bv`.
    - "har-sj" adds the positive and the negative part of `rs_up - rs_down`.
    - "harq" adds `x (sqrt(rq) - sqrt(mean rq))`, so that a noisy day counts for less.
    - "shar" splits the shortest lag into `rs_down` and `rs_up`.

    Attributes:
        kind: "har" or one of the variants.
        lags: The numbers of days averaged.
        horizon: h.
        log: Take logs of the means, and log(1 + J) of jumps. Forecasts are of the level, under
            normal errors.
        measure: The column x.
        target: The column y, by default x.
        variant_lags: The lags of the jump or quarticity terms: by default `lags` for "har-cj",
            else the shortest.
        extra: More columns to regress on, as they stand on day t.
        insanity_filter: Replace a forecast outside the range of the fitted y by their mean.
        overnight: Scale forecasts up to the whole day, by the fitted days' mean of
            `y + overnight^2` over their mean of y: the scaled HAR-RV of Andersen, Bollerslev and
            Huang (2011).
    """

    def fit(
        self,
        data: given.Source[DailyData],
        *,
        covariance: str = "hac",
        hac_lags: int | None = None,
        errors: str | None = None,
        **reading: Unpack[ReadOptions],
    ) -> HARFit:
        """Fit to a Series of daily variances, a frame of daily measures or bars, or ticks.

        A path is read as a daily table if it has one row a day, and else as ticks.

        Args:
            covariance: "hac" for Newey-West standard errors, or "classical".
            hac_lags: Their number of lags, by default 22 or twice the horizon if that is more.
            errors: An older name for `covariance`.
            **reading: The options of `read_ticks` or `read_daily`, for a path or a frame.
        """
        check_choice("covariance", covariance, _COVARIANCES)
        if errors is not None:
            check_choice("errors", errors, _COVARIANCES)
            if covariance not in ("hac", errors):
                raise DataError("covariance and errors disagree: leave out errors.")
            covariance = errors
        if hac_lags is None:
            hac_lags = max(_LEAST_HAC_LAGS, 2 * self.horizon) if covariance == "hac" else None
        elif covariance != "hac":
            raise DataError("Classical errors have no lags: leave out hac_lags.")
        else:
            check_count("hac_lags", hac_lags, 0)
        table = DailyTable(given.read(data, "days", reading))
        fit = HARFit._of(self, table.series(self.forecast_inputs(table), self._variances), hac_lags)
        if doubt := fit._doubt():
            warn(f"HAR: {doubt}", ConvergenceWarning)
        days = DailySeries(fit.data.labels, {"rv": fit.data[self._target]})
        # Only `risk_forecast` reads the returns, so it is the one to warn of them.
        with held_warnings() as held:
            asset = DailyAsset.beside(days, RANGE if table.has_range_variance else REALIZED, table)
        doubts = tuple(map(str, held))
        return replace(fit, returns=replace(asset, days=replace(asset.days, notes=doubts)))

    def forecast_inputs(self, table: DailyTable) -> list[str]:
        """Name the daily columns that the model reads."""
        variant = {
            "har-j": ["bv"] if self._is_rv(table) else ["rv"],
            "har-cj": ["c", "j"] if table.has("j") else ["bv"],
            "har-sj": ["rs_down", "rs_up"],
            "shar": ["rs_down", "rs_up"],
            "harq": ["rq"],
        }.get(self.kind, [])
        night = ["overnight"] if self.overnight else []
        return [self.measure, self._target, *variant, *self.extra, *night]

    def _is_rv(self, table: DailyTable) -> bool:
        rv, measure = table.find("rv"), table.find(self.measure)
        return rv is None or measure is None or np.array_equal(rv, measure, equal_nan=True)

    def forecast_windows(
        self, series: DailySeries, windows: Windows, horizons: Sequence[int]
    ) -> np.ndarray:
        """Fit every window at once, and forecast from each origin (rows) at each horizon."""
        origin, start, stop = windows
        names, design = self._design(series, series.take(slice(stop[0])))
        forecasts, replaced, unfiltered = [], 0, replace(self, insanity_filter=False)
        for horizon in horizons:
            self._check_length(stop[0] - start[0], len(names), horizon)
            future, end = self._future(series, horizon), stop - self._warmup - horizon
            y = self._transform(future)
            coefficients, variance = window_regressions(design[: len(y)], y, start, end)
            linear = (design[origin - self._warmup] * coefficients).sum(axis=1)
            parts = (linear, variance, series, future, start, end)
            forecasts.append(self._finish(*parts))
            replaced += int(np.count_nonzero(forecasts[-1] != unfiltered._finish(*parts)))
        if replaced > _MOST_REPLACED * (total := len(origin) * len(horizons)):
            warn(
                f"{replaced:,} of {total:,} HAR forecasts lay outside the range of the fitted days "
                "and were replaced by their mean. Refit more often, or set insanity_filter=False.",
                DataWarning,
            )
        return np.column_stack(forecasts)
