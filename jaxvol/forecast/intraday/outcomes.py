"""The realized variance of intraday intervals, as forecasts are scored on it, and its EWMA."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol.data.sessions import MINUTE, SECOND, Grid, Step, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.models.tick_sv.calibrating.sampling import bar_length

# The memories that the EWMA chooses from, in returns.
_MEMORIES = np.geomspace(3, 3000, 16)
# A time of day's usual square is pooled with its neighbours' until it holds about so many returns.
_POOLED_RETURNS = 100
# After a stale stretch the EWMA stays at this share of the usual, and no time of day is below it.
_LEAST = 0.01


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Squared returns on a fine grid, and their sums over the intervals of a coarser one.

    Attributes:
        squares: NaN before a span's first price and after its last.
        firsts: The position among them at which each interval begins.
        fitted: The number of sessions that models may learn from.
    """

    ticks: Ticks
    fine: Grid
    squares: np.ndarray
    firsts: np.ndarray
    fitted: int

    @classmethod
    def of(cls, ticks: Ticks, every: Step, sampling: Step | None, fitted: int) -> "Outcomes":
        length, bar = step_nanoseconds(every), bar_length(ticks)
        step = max(min(MINUTE, length), bar) if sampling is None else step_nanoseconds(sampling)
        if length % step or step < bar:
            raise DataError(
                f"Returns over {step / SECOND:g} s do not suit intervals of {every!r} of these "
                "prices: sampling must divide every, and be no shorter than a bar."
            )
        fine = span, start, end = ticks.sessions.grid(pd.Timedelta(step))
        edges = ticks.sessions.open[span] + np.rint([start * SECOND, end * SECOND]).astype(np.int64)
        before, after = np.searchsorted(ticks.time, edges, "right") - 1
        first, last = ticks.offsets[span], ticks.offsets[span + 1] - 1
        is_watched = (after >= first) & (edges[0] < ticks.time[last])
        earlier, later = (ticks.price[np.clip(at, first, last)] for at in (before, after))
        squares = np.where(is_watched, np.log(later / earlier) ** 2, np.nan)
        firsts = np.flatnonzero((edges[0] - ticks.sessions.open[span]) % length == 0)
        return cls(ticks, fine, squares, firsts, fitted)

    @cached_property
    def index(self) -> pd.DatetimeIndex:
        return self.ticks.sessions.stamps(self.fine.span[self.firsts], self.fine.start[self.firsts])

    @cached_property
    def variance(self) -> np.ndarray:
        """NaN unless the whole interval was watched."""
        return np.add.reduceat(self.squares, self.firsts)

    @property
    def _day(self) -> np.ndarray:
        return self.ticks.sessions.day[self.fine.span]

    @cached_property
    def is_scored(self) -> np.ndarray:
        return np.isfinite(self.variance) & (self._day[self.firsts] >= self.fitted)

    @cached_property
    def is_fitted(self) -> np.ndarray:
        """The earlier intervals. A first session of several only starts the averages."""
        day = self._day[self.firsts]
        return np.isfinite(self.variance) & (day < self.fitted) & (day >= min(self.fitted - 1, 1))

    def aligned(self, forecasts: pd.Series) -> np.ndarray:
        """Return a forecast for each interval, and refuse any that could not be scored."""
        index = forecasts.index
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None or index.has_duplicates:
            raise DataError("The forecasts must be indexed by their intervals' zone-aware starts.")
        found = pd.to_numeric(forecasts, errors="coerce").reindex(self.index).to_numpy(float)
        if (is_bad := self.is_scored & ~(np.isfinite(found) & (found > 0))).any():
            raise DataError(
                f"{is_bad.sum():,} forecasts are missing or not positive, the first at "
                f"{self.index[is_bad][0]:%F %H:%M}."
            )
        return found

    def scaled(self, forecasts: np.ndarray) -> np.ndarray:
        """Return forecasts times the factor that gives the earlier intervals the least QLIKE."""
        known = self.is_fitted & (forecasts > 0)
        if not self.variance[known].any():
            raise DataError("No earlier interval has both a forecast and a move to scale it by.")
        return forecasts * np.mean(self.variance[known] / forecasts[known])

    def ewma(self) -> pd.Series:
        """Return the forecasts of the average that was best in the earlier sessions."""
        usual = self._usual()
        relative, curve = pd.Series(self.squares / usual), np.add.reduceat(usual, self.firsts)

        def forecasts(memory: float) -> np.ndarray:
            level = relative.ewm(alpha=1 / memory, ignore_na=True).mean().shift().fillna(1.0)
            return self.scaled((level.to_numpy()[self.firsts] + _LEAST) * curve)

        def loss(own: np.ndarray) -> float:
            return float(np.mean((np.log(own) + self.variance / own)[self.is_fitted]))

        return pd.Series(min(map(forecasts, _MEMORIES), key=loss), self.index)

    def _usual(self) -> np.ndarray:
        """Return the earlier sessions' mean square at each return's time of day."""
        clock = pd.Series(self.ticks.sessions.time_of_day(self.fine.span, self.fine.start))
        means = pd.Series(self.squares).where(self._day < self.fitted).groupby(clock).mean()
        if not means.mean() > 0:
            raise DataError("The price never moves in the earlier sessions: split later.")
        width = 1 + 2 * (_POOLED_RETURNS // 2 // self.fitted)
        means = means.rolling(width, center=True, min_periods=1).mean().fillna(means.mean())
        return np.maximum(clock.map(means).to_numpy(), _LEAST * means.mean())
