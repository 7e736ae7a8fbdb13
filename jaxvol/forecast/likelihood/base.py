"""What the likelihood models of daily series share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataError
from jaxvol.forecast.daily_series import DailySeries, DailyTable, as_dates
from jaxvol.inference.model import Model
from jaxvol.inference.parameters import Params, check_names
from jaxvol.inference.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DailyFit(Fit):
    """A fit to daily series."""

    def filtered(self) -> pd.DataFrame:
        """Return what the model expected of each day, given the days before it."""
        with self._placement.active():
            return self.model._filtered(self.estimates, self.data)

    def plot(self) -> Any:  # type: ignore[override]
        """Return a matplotlib figure of `filtered`."""
        table = self.filtered()
        size = (9, 1 + 1.6 * table.shape[1])
        return table.plot(subplots=True, linewidth=0.8, figsize=size)[0].figure


@dataclass(frozen=True)
class DailyModel(Model):
    """A model that reads named columns of daily data, as one unbroken series."""

    _fit_class = DailyFit

    @property
    @abstractmethod
    def _inputs(self) -> Sequence[str]:
        """The columns that the model reads."""

    @property
    @abstractmethod
    def _names(self) -> Sequence[str]:
        """The parameters."""

    @abstractmethod
    def _filtered(self, params: Params, data: DailySeries) -> pd.DataFrame:
        """Return the one-step predictions."""

    def _prepare(self, data: Any) -> DailySeries:
        return DailyTable(data).series(self._inputs)

    def _numbers(self, params: Params) -> dict[str, float]:
        """Check the parameters that a simulation was given."""
        check_names(params := dict(params), self._names, complete=True)
        return {name: float(params[name]) for name in self._names}


def simulation_dates(days: Any) -> np.ndarray:
    """Return so many weekdays from 2000 on, or the given dates."""
    if isinstance(days, DailySeries):
        return days.labels
    if np.ndim(days) == 1 and len(days):
        return np.unique(as_dates(days))
    if check_count("days", days) > 60_000:
        raise DataError(f"At most 60,000 days can be simulated, not {days:,}.")
    return np.busday_offset(np.datetime64("2000-01-03"), np.arange(days)).astype("datetime64[ns]")


def generator(seed: int) -> np.random.Generator:
    """Return the random numbers of a seed."""
    return np.random.default_rng(check_count("seed", seed, 0))


def simulated_frame(dates: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
    """Return simulated columns as a frame, unless the parameters made them explode."""
    frame = DailySeries(dates, {name: np.asarray(x) for name, x in columns.items()}).to_frame()
    if not np.isfinite(frame.to_numpy(float)).all():
        raise DataError("The simulation overflows: give parameters of a stationary process.")
    return frame
