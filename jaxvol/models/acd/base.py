"""The verbs that the ACD family adds to its likelihood: volatility, simulation and forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count, check_positive, check_probability, check_seed
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.durations import Covariates, Durations
from jaxvol.data.sessions import Grid, Step, step_nanoseconds
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler, Reversion
from jaxvol.inference.parameters import HostParams, Params
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.task import Data
from jaxvol.models.acd import simulation, variance
from jaxvol.models.acd.likelihood import DurationLikelihood
from jaxvol.models.acd.reversion import reversion
from jaxvol.models.event_readings import Running
from jaxvol.models.sizes import THRESHOLD, series_lengths

_HORIZON = 10
_PATHS = 10_000
# An `every` of None means the whole horizon, so leaving it out needs another value.
_NOT_GIVEN = timedelta(0)
# The standard errors by which an impact must differ from 0. Without dependence, the estimate of the
# decay is free to flatter the impact, so the usual 2 is too few.
_SIGNIFICANT = 2.5
_INDEPENDENT = (
    "The durations show no significant dependence, so the lagged terms are not identified and "
    "their standard errors do not hold. Give more days, or take the durations as independent."
)


def _is_time(horizon: object) -> bool:
    try:
        return step_nanoseconds(horizon) > 0
    except DataError:
        return False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DurationFit(Fit["DurationModel", Durations]):
    """A `Fit` of an ACD, LogACD or TACD model."""

    def _doubt(self) -> str | None:
        doubts = [_INDEPENDENT if self._lacks_dependence() else None, super()._doubt()]
        return " ".join(filter(None, doubts)) or None

    def _lacks_dependence(self) -> bool:
        terms = [term for term in self.model._impacts() if not set(term) <= set(self.fixed)]
        if not terms or not self.model.q or self.covariance is None or not self.converged:
            return False
        weights = np.array([[name in term for name in self.estimates] for term in terms], float)
        impacts = weights @ list(self.estimates.values())
        variances = (weights @ self.covariance * weights).sum(axis=1)
        return bool((impacts**2 < _SIGNIFICANT**2 * variances).all())

    def forecast(  # type: ignore[override]
        self,
        steps: int | Step | None = None,
        *,
        horizon: int | Step | None = None,
        every: Step | None = _NOT_GIVEN,
        level: float = 0.9,
        covariates: Covariates | None = None,
        paths: int = _PATHS,
        seed: int = 0,
        **reading: Unpack[ReadOptions],
    ) -> pd.DataFrame:
        """Forecast the next `horizon` durations, as the model's `forecast` does, or volatility.

        Given `every`, or a `horizon` that is a time such as "30min", it forecasts volatility as
        other intraday models do.
        """
        if _is_time(steps) or _is_time(horizon) or every is not _NOT_GIVEN:
            is_twice = steps is not None and horizon is not None
            if is_twice or covariates is not None or (paths, seed) != (_PATHS, 0):
                raise DataError("A forecast of volatility takes one horizon, every and level.")
            ahead = cast(Step | None, horizon if steps is None else steps)
            return super().forecast(ahead, "5min" if every is _NOT_GIVEN else every, level)
        return self.model.forecast(
            self.estimates,
            self.data,
            cast(int | None, steps),
            horizon=cast(int | None, horizon),
            level=level,
            covariates=covariates,
            paths=paths,
            seed=seed,
        )


@dataclass(frozen=True, repr=False)
class DurationModel(DurationLikelihood):
    """The base of `ACD`, `TACD` and `LogACD`."""

    _fit_class = DurationFit

    def _path_sampler(self, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
        return variance.path_sampler(self, *self._to_the_close(data), grid)

    def _reversion(
        self, params: HostParams, data: Durations, span: np.ndarray, time: np.ndarray
    ) -> Reversion:
        state = self._to_the_close(data)[0](params)
        return reversion(self, params, state, data, Running.at(data, span, time))

    def _to_the_close(
        self, data: Durations
    ) -> tuple[Callable[[HostParams], tuple[np.ndarray, ...]], Durations]:
        """Return what gives every spell's location and scale, and the data with whole tails."""
        to_close = np.maximum(self._sessions(data).seconds - data.tail_start, 1e-30)
        whole = replace(data, tail=to_close)
        return replace(self, censored=True)._evaluator(DurationModel._full_state, whole), whole

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        per_day: int | None = None,
        threshold: float | None = None,
        covariates: Covariates | None = None,
        seed: int = 0,
    ) -> Durations:
        """Simulate price durations over `days` NYSE sessions, or durations without a clock.

        Args:
            n: Simulate one series of this many durations.
            days: The number of sessions. The parameters are then in seconds.
            per_day: Simulate `days` series of this many durations each.
            threshold: With sessions, the threshold in log price; 0.001 by default.
            covariates: Without sessions, a value of each covariate for each duration.
        """
        if (n is None) == (days is None and per_day is None):
            raise DataError("Give either n, for one series, or days, with per_day if you like.")
        lengths = series_lengths(n, per_day, days)
        if lengths is not None:
            if threshold is not None or self._seasonal:
                raise DataError("A threshold or a diurnal curve needs a clock: give days alone.")
            day = np.repeat(np.arange(len(lengths)), lengths)
            like = Durations.from_array(np.ones(len(day)), day, covariates=covariates)
        elif covariates is not None:
            raise DataError("Covariates need a known number of durations: give n or per_day.")
        else:
            sessions = simulated_sessions(check_count("days", days))
            size = THRESHOLD if threshold is None else check_positive("threshold", threshold)
            like = Durations.from_events([np.ones(1)] * len(sessions.open), sessions, size)
        return simulation.simulate(self, params, like, check_seed(seed))

    def _replicate(self, params: HostParams, data: Durations, seed: int) -> Durations:
        return simulation.replicate(self, params, data, seed)

    def forecast(
        self,
        params: Params,
        data: Data[Durations],
        steps: int | None = None,
        *,
        horizon: int | None = None,
        level: float = 0.9,
        covariates: Covariates | None = None,
        paths: int = _PATHS,
        seed: int = 0,
        **reading: Unpack[ReadOptions],
    ) -> pd.DataFrame:
        """Forecast the durations that follow the last event, by simulation.

        Returns a row for each step ahead, with the `mean`, the `median` and the limits `lower`
        and `upper` between which the duration falls with probability `level`. The mean is exact
        for an ACD without a diurnal curve, and infinite under Student-t errors.

        Args:
            horizon: The number of durations, 10 by default. `steps` is an older name for it.
            covariates: Each covariate's values at the start of those spells.
        """
        if steps is not None and horizon is not None:
            raise DataError("steps is an older name for horizon: give only horizon.")
        horizon = steps if horizon is None else horizon
        horizon = check_count("horizon", _HORIZON if horizon is None else horizon)
        check_probability("level", level)
        options = (horizon, level, covariates, check_count("paths", paths), check_seed(seed))
        return simulation.forecast(self, params, self._prepare(self._read(data, reading)), *options)
