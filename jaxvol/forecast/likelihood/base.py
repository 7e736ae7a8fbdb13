"""What the likelihood models of daily series share."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol._util.arguments import check_count
from jaxvol._util.hooks import Hook
from jaxvol.errors import DataError
from jaxvol.forecast.daily_checks import warn_if_unlike
from jaxvol.forecast.daily_series import DailySeries, Dates, as_dates
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.inference.model import Model
from jaxvol.inference.parameters import HostParams, Params, check_names
from jaxvol.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_plot_filtered: Hook[[pd.DataFrame], "Figure"] = Hook("plot_filtered")

# A number of weekdays from 2000-01-03, or dates.
Days = int | Dates | DailySeries
# More weekdays from 2000 on would near the year 2262, where stamps in nanoseconds end.
_MOST_DAYS = 60_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DailyFit(Fit):
    """A fit to daily series."""

    model: "DailyModel"
    data: DailySeries

    def filtered(self) -> pd.DataFrame:
        """Return what the model expected of each day, given the days before it."""
        with self._placement.active():
            return self.model._filtered(self.estimates, self.data)

    def plot(self) -> "Figure":  # type: ignore[override]
        """Return a matplotlib figure of `filtered`."""
        return _plot_filtered(self.filtered())

    def _variances(self, days: int) -> np.ndarray:
        """Return the expected variance of each of the next days, for a backtest."""
        raise NotImplementedError


@dataclass(frozen=True)
class DailyModel(Model[DailySeries]):
    """A model that reads named columns of daily data, as one unbroken series."""

    _fit_class: ClassVar[type[DailyFit]] = DailyFit
    _takes: ClassVar = "days"

    @property
    @abstractmethod
    def _inputs(self) -> Sequence[str]:
        """The columns that the model reads."""

    @property
    @abstractmethod
    def _names(self) -> Sequence[str]:
        """The parameters."""

    @abstractmethod
    def _filtered(self, params: HostParams, data: DailySeries) -> pd.DataFrame:
        """Return the one-step predictions."""

    def _prepare(self, data: object) -> DailySeries:
        return DailyTable(data).series(self._inputs)

    def _settled(self, fitted: DailySeries) -> dict[str, float]:
        """Return what a fit takes from its sample besides the estimates: where recursions start."""
        return {name: float(x) for name, x in self._observe(fitted).constants.items()}

    def _carry_over(self, fitted: DailySeries, data: object) -> tuple[Self, DailySeries]:
        new = self._prepare(data)
        warn_if_unlike(fitted, new)
        return self, replace(new, settled=self._settled(fitted))

    def _numbers(self, params: Params) -> dict[str, float]:
        """Check the parameters that a simulation was given."""
        if not isinstance(params, Mapping | pd.Series):
            raise DataError(f"Give the parameters by name: {', '.join(self._names)}.")
        check_names(params := dict(params), self._names, complete=True)
        for name, value in params.items():
            if (
                np.ndim(value)
                or np.asarray(value).dtype.kind not in "iuf"
                or not np.isfinite(value)
            ):
                raise DataError(f"{name} must be a finite number, not {value!r}.")
        return {name: float(params[name]) for name in self._names}


def simulation_dates(days: Days) -> np.ndarray:
    """Return so many weekdays from 2000 on, or the given dates."""
    if isinstance(days, DailySeries):
        return days.labels
    if isinstance(days, Collection) and not isinstance(days, str) and len(days):
        return np.unique(as_dates(days))
    if (count := check_count("days", days)) > _MOST_DAYS:
        raise DataError(f"At most {_MOST_DAYS:,} days can be simulated, not {count:,}.")
    return np.busday_offset(np.datetime64("2000-01-03"), np.arange(count)).astype("datetime64[ns]")


def generator(seed: int) -> np.random.Generator:
    """Return the random numbers of a seed."""
    return np.random.default_rng(check_count("seed", seed, 0))


def simulated_frame(dates: np.ndarray, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """Return simulated columns as a frame, unless the parameters made them explode."""
    frame = DailySeries(dates, {name: np.asarray(x) for name, x in columns.items()}).to_frame()
    if not np.isfinite(frame.to_numpy(float)).all():
        raise DataError("The simulation overflows: give parameters of a stationary process.")
    return frame
