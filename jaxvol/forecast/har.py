"""The heterogeneous autoregression and its variants, by least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.arguments import check_choice, check_count, check_flag
from jaxvol._util.files import PathLike
from jaxvol.errors import ConvergenceWarning, DataError, DataWarning, warn
from jaxvol.forecast.backtests import Windows, sorted_counts
from jaxvol.forecast.daily_series import DailySeries, moving_mean
from jaxvol.forecast.daily_table import DailyData, DailyTable, warn_if_unlike
from jaxvol.forecast.regression import Regression, regress, window_regressions, window_sums
from jaxvol.inference.results.stationarity import doubt_of_fit
from jaxvol.realized.returns import ratio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("har", "har-j", "har-cj", "har-sj", "harq", "shar")
_COVARIANCES = ("hac", "classical")


@saving.saveable
@dataclass(frozen=True, kw_only=True)
class HAR:
    """The mean variance of the next `horizon` days, regressed on past means: Corsi (2009).

        mean(y[t+1..t+h]) = const + sum over k in lags of x_k * mean(x[t-k+1..t]) + error

    Variances may be in any unit, and forecasts are in the same. The variants are as in Li, Nolte,
    Nolte and Yu (2025), section 4.2:

    - "har-j" adds J = max(rv - x, 0), or max(rv - bv, 0) if x is rv itself.
    - "har-cj" uses the columns `c` and `j` in place of x, or else splits rv by `bv`.
    - "har-sj" adds the positive and the negative part of `rs_up - rs_down`.
    - "harq" adds x (sqrt(rq) - sqrt(mean rq)), so that a noisy day counts for less.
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
            y + `overnight`^2 over their mean of y: the scaled HAR-RV of Andersen, Bollerslev and
            Huang (2011).
    """

    kind: str = "har"
    lags: Sequence[int] = (1, 5, 22)
    horizon: int = 1
    log: bool = False
    measure: str = "rv"
    target: str | None = None
    variant_lags: Sequence[int] | None = None
    extra: Sequence[str] = ()
    insanity_filter: bool = True
    overnight: bool = False

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_count("horizon", self.horizon)
        for name in ("lags",) if self.variant_lags is None else ("lags", "variant_lags"):
            object.__setattr__(self, name, sorted_counts(f"Each of {name}", getattr(self, name)))
        for name in ("log", "insanity_filter", "overnight"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        extra = tuple(self.extra) if pd.api.types.is_list_like(self.extra) else (self.extra,)
        object.__setattr__(self, "extra", extra)
        if not all(isinstance(name, str) for name in (self.measure, self._target, *extra)):
            raise DataError("measure, target and extra name columns: put the series in one frame.")
        if self.variant_lags is not None and self.kind in ("har", "shar"):
            raise DataError(f"{self.kind} has no jump or quarticity term: leave out variant_lags.")
        if self.log and self.kind == "harq":
            raise DataError("harq corrects the level's measurement error: use log=False.")
        if self.kind == "har-cj" and self.measure != "rv":
            raise DataError("har-cj reads the columns c and j: leave out measure, or use har-j.")

    @property
    def _target(self) -> str:
        return self.measure if self.target is None else self.target

    @property
    def _variant_lags(self) -> Sequence[int]:
        return self.variant_lags or (self.lags if self.kind == "har-cj" else self.lags[:1])

    @property
    def _warmup(self) -> int:
        """The days before the first that has all its regressors."""
        return max(*self.lags, *self._variant_lags) - 1

    def fit(
        self,
        data: DailyData,
        *,
        covariance: str = "hac",
        hac_lags: int | None = None,
        errors: str | None = None,
    ) -> "HARFit":
        """Fit to a Series of daily variances, a frame of daily measures or bars, or ticks.

        Args:
            covariance: "hac" for Newey-West standard errors, or "classical".
            hac_lags: Their number of lags, by default 22 or twice the horizon if that is more.
            errors: An older name for `covariance`.
        """
        check_choice("covariance", covariance, _COVARIANCES)
        if errors is not None:
            check_choice("errors", errors, _COVARIANCES)
            if covariance not in ("hac", errors):
                raise DataError("covariance and errors disagree: leave out errors.")
            covariance = errors
        if hac_lags is None:
            hac_lags = max(22, 2 * self.horizon) if covariance == "hac" else None
        elif covariance != "hac":
            raise DataError("Classical errors have no lags: leave out hac_lags.")
        else:
            check_count("hac_lags", hac_lags, 0)
        table = DailyTable(data)
        fit = self._regress(table.series(self.forecast_inputs(table)), hac_lags)
        if doubt := fit._doubt():
            warn(f"HAR: {doubt}", ConvergenceWarning)
        return fit

    def _regress(self, series: DailySeries, hac_lags: int | None) -> "HARFit":
        names, design = self._design(series, series)
        self._check_length(len(series), len(names), self.horizon)
        y = self._transform(self._future(series, self.horizon))
        return HARFit(self, series, regress(design[: len(y)], y, names, hac_lags))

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

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""
        return series[self._target] + (series["overnight"] ** 2 if self.overnight else 0.0)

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
        if replaced > 0.02 * (total := len(origin) * len(horizons)):
            warn(
                f"{replaced:,} of {total:,} HAR forecasts lay outside the range of the fitted days "
                "and were replaced by their mean. Refit more often, or set insanity_filter=False.",
                DataWarning,
            )
        return np.column_stack(forecasts)

    def _check_length(self, days: int, size: int, horizon: int) -> None:
        if days < (least := self._warmup + horizon + 2 * size):
            raise DataError(
                f"This HAR needs at least {least} days to fit and has {days}: give more days, or "
                "shorten the lags or the horizon."
            )

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return np.log(x) if self.log else x

    def _means(self, series: DailySeries, name: str, x: np.ndarray, days: int) -> np.ndarray:
        means = moving_mean(x, days)
        if self.log:
            series.require(~(means <= 0), f"{name} has no log", "drop that day, or use log=False")
        return means

    def _future(self, series: DailySeries, horizon: int) -> np.ndarray:
        """The mean of the target over the days that follow each row of the design."""
        means = self._means(series, self._target, series[self._target], horizon)
        return means[self._warmup + horizon :]

    def _design(self, series: DailySeries, fitted: DailySeries) -> tuple[list[str], np.ndarray]:
        """Return the regressors' names, and their values on each day after the warm-up."""
        x, jumps = series[self.measure], self._jumps(series)
        levels = [(self.measure, x, lag) for lag in self.lags]
        if self.kind == "har-cj":
            levels = [("c", self._parts(series)["c"], lag) for lag in self.lags]
        if self.kind == "shar":
            levels[:1] = [(name, series[name], self.lags[0]) for name in ("rs_down", "rs_up")]
        terms = {"const": np.ones(len(x))}
        for name, values, lag in levels:
            terms[f"{name}_{lag}"] = self._transform(self._means(series, name, values, lag))
        for lag in self._variant_lags:
            for name, values in jumps.items():
                mean = moving_mean(values, lag)
                terms[f"{name}_{lag}"] = np.sign(mean) * np.log1p(abs(mean)) if self.log else mean
            if self.kind == "harq":
                excess = np.sqrt(moving_mean(series["rq"], lag)) - np.sqrt(fitted["rq"].mean())
                terms[f"rq_{lag}"] = excess * moving_mean(x, lag)
        if clash := set(terms).intersection(self.extra):
            raise DataError(f"The extra column {clash.pop()} has a regressor's name: rename it.")
        terms |= {name: series[name] for name in self.extra}
        return list(terms), np.column_stack(list(terms.values()))[self._warmup :]

    def _parts(self, series: DailySeries) -> dict[str, np.ndarray]:
        """Return the daily series that the regressors average, by the stems of their names."""
        x, jumps = series[self.measure], self._jumps(series)
        continuous = {"c": x - jumps["j"]} if self.kind == "har-cj" else {}
        return continuous | series.columns | jumps

    def _jumps(self, series: DailySeries) -> dict[str, np.ndarray]:
        if self.kind == "har-sj":
            signed = series["rs_up"] - series["rs_down"]
            return {"sj_up": np.maximum(signed, 0.0), "sj_down": np.minimum(signed, 0.0)}
        if self.kind not in ("har-j", "har-cj"):
            return {}
        if self.kind == "har-cj" and "j" in series.columns:
            return {"j": series["j"]}
        x = series[self.measure]
        rv = series.columns.get("rv", x)
        return {"j": np.maximum(rv - (series["bv"] if np.array_equal(rv, x) else x), 0.0)}

    def _finish(
        self,
        linear: np.ndarray,
        variance: float | np.ndarray,
        series: DailySeries,
        future: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
    ) -> np.ndarray:
        """Turn predictions from the regression rows `start:end` into variances."""
        forecast = np.exp(linear + variance / 2) if self.log else linear
        if self.insanity_filter:
            rows = pd.Series(future).rolling(int((end - start).max()), min_periods=1)
            low, high = rows.min().to_numpy()[end - 1], rows.max().to_numpy()[end - 1]
            mean = window_sums(future, start, end) / (end - start)
            forecast = np.where((low <= forecast) & (forecast <= high), forecast, mean)
        if self.overnight:
            stop = end + len(series) - len(future)
            whole, session = self.outcome(series), series[self._target]
            sums = (window_sums(x, start, stop) for x in (whole, session))
            forecast = forecast * ratio(*sums)
        return forecast


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class HARFit:
    """A fitted `HAR`, with the days that it was fitted to."""

    model: HAR
    data: DailySeries
    regression: Regression

    def __repr__(self) -> str:
        return self.summary()

    @property
    def status(self) -> str:
        """Always "converged": least squares has an exact solution, or else `fit` raises."""
        return "converged"

    @property
    def converged(self) -> bool:
        return self.status == "converged"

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
            refit = replace(self.model, horizon=horizon)._regress(self.data, None)
            return refit.forecast(data=data)
        series = self.data if data is None else DailyTable(data).series(list(self.data.columns))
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
        return import_module("jaxvol.report.daily_plots").draw_fitted(ax, table)

    def save(self, path: PathLike) -> None:
        """Write the fit to a file that `jaxvol.load` reads."""
        saving.write(self, path)

    def _label(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self.data.index[-self.nobs :], name=name)

    def _linear(self, series: DailySeries) -> np.ndarray:
        return self.model._design(series, self.data)[1] @ self.regression.coefficients

    def _predict(self, series: DailySeries) -> np.ndarray:
        future = self.model._future(self.data, self.model.horizon)
        variance, rows = self.regression.residual_variance, np.array([[0], [self.nobs]])
        return self.model._finish(self._linear(series), variance, self.data, future, *rows)
