"""HAR's options, the regression that they give, and its predictions as variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_count, settle, settle_flags
from jaxvol.errors import DataError
from jaxvol.forecast.backtests import sorted_counts
from jaxvol.forecast.daily_series import DailySeries, moving_mean
from jaxvol.forecast.regression import window_sums
from jaxvol.realized.returns import ratio

KINDS = ("har", "har-j", "har-cj", "har-sj", "harq", "shar")


@dataclass(frozen=True, kw_only=True)
class HARDesign:
    """The options of `HAR`, which explains them, and what its fits and backtests share."""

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
            settle(self, **{name: sorted_counts(f"Each of {name}", getattr(self, name))})
        settle_flags(self, "log", "insanity_filter", "overnight")
        extra = tuple(self.extra) if pd.api.types.is_list_like(self.extra) else (self.extra,)
        settle(self, extra=extra)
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
    def _variances(self) -> tuple[str, str]:
        return self.measure, self._target

    @property
    def _variant_lags(self) -> Sequence[int]:
        return self.variant_lags or (self.lags if self.kind == "har-cj" else self.lags[:1])

    @property
    def _warmup(self) -> int:
        """The days before the first that has all its regressors."""
        return max(*self.lags, *self._variant_lags) - 1

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""
        return series[self._target] + (series["overnight"] ** 2 if self.overnight else 0.0)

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
