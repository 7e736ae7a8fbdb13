"""The methods of a result that give paths, forecasts and event studies."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol._util.hooks import Hook
from jaxvol._util.progress import shown
from jaxvol.data.event_times import Times, as_text
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step
from jaxvol.errors import DataError
from jaxvol.inference.contract import D
from jaxvol.inference.results.bands import PathDraws, draw_paths
from jaxvol.inference.results.questions.event_study import Stretches, Window, event_study
from jaxvol.inference.results.questions.horizons import future_of
from jaxvol.inference.results.questions.reverting import expected_variance
from jaxvol.inference.results.result import DRAWS, M, Result, volatility_frame
from jaxvol.inference.results.truth.about import about, paths_about
from jaxvol.inference.results.truth.band import Truth
from jaxvol.inference.results.truth.readings import Reader, Readings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Paths take eight bytes a cell: 2 GiB.
_MOST_CELLS = 2**28
# A forecast begins at the next whole one of these, in seconds, as TickSV's does.
_MINUTE = 60

_plot_events: Hook[[pd.DataFrame, float], "Figure"] = Hook("plot_events")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Intraday(Result[M, D]):
    """A result's answers beyond its bands. They need a model of intraday volatility."""

    @shown("drawing paths")
    def paths(
        self, every: Step = "5min", draws: int = 1000, seed: int = 0, *, band: str = "truth"
    ) -> pd.DataFrame:
        """Return joint draws of the volatility, a column a draw, as `spot_volatility` has it.

        Compute anything from each column, and the spread over the columns is its band. The draws
        hold the uncertainty of the states and of the parameters, given all of each session.

        Args:
            band: The draws' quantiles are the bands that `spot_volatility` gives with this.
        """
        draws = check_count("draws", draws)
        self._check_band(0.5, DRAWS, seed)
        return self._volatility_paths(every, self._path_plan(draws, seed), draws, seed, band)

    def _path_plan(self, draws: int, seed: int) -> PathDraws:
        """Return the parameters of at least so many paths."""
        return self._plan(draws, seed)

    def _volatility_paths(
        self, every: Step, plan: PathDraws, draws: int, seed: int, band: str
    ) -> pd.DataFrame:
        sessions = self.model._sessions(self.data)
        grid = sessions.grid(every)
        if (cells := len(grid.span) * draws) > _MOST_CELLS:
            raise DataError(
                f"These paths would take {cells / 2**27:.1f} GiB: ask for fewer draws, a longer "
                "interval or fewer days."
            )
        with self._placement.active():
            variance = self._variance_paths(grid, every, plan, draws, seed, band)
        variance *= (sessions.year_seconds / (grid.end - grid.start))[:, None]
        index, columns = sessions.stamps(grid.span, grid.start), pd.RangeIndex(draws, name="draw")
        return pd.DataFrame(np.sqrt(variance, out=variance), index, columns, copy=False)

    def _variance_paths(
        self, grid: Grid, every: Step, plan: PathDraws, draws: int, seed: int, band: str
    ) -> np.ndarray:
        """Return the variance of each interval along each path, `(intervals, draws)`."""
        build = partial(self.model._path_sampler, self.data, smoothed=True)
        if (truth := self._truth_for(band)) is not None:
            estimate = self._bands(build, grid, 0.5, DRAWS, seed, is_own=False)[0]
            return paths_about(estimate, truth, self._error_settings, grid, draws, seed)
        drawn = np.concatenate(list(draw_paths(build(grid), plan.band, plan.paths, seed)))
        # A few normal draws of the parameters may fall where the model is undefined.
        if 2 * len(kept := drawn[np.isfinite(drawn).all(axis=1)]) < len(drawn):
            raise DataError("The variance is not finite at these parameters: check the status.")
        return kept.take(np.arange(draws), axis=0, mode="wrap").T.astype(float)

    @shown("forecasting")
    def forecast(
        self, horizon: Step | None = None, every: Step | None = "5min", level: float = 0.9
    ) -> pd.DataFrame:
        """Forecast volatility from the first whole minute after the last price.

        If that is the close, the forecast is for the next session. The columns are those of
        `spot_volatility`, and `variance`, the interval's expected variance, not annualised. The
        band is for the true volatility.

        Args:
            horizon: How far ahead, such as "30min"; by default, and at most, to the close.
            every: The interval. None gives one row for the whole horizon, or for each side of
                a lunch break.
        """
        known = self.model._sessions(self.data)
        last, now = len(known.open) - 1, self._next_minute(self.data)
        later, grid = future_of(known, int(known.open[-1]) + now * SECOND, horizon, every)
        goes_on = later.open[grid.span] == known.open[-1]
        # Any later span opens afresh, as the last one did.
        data = self.model._without_hindsight(self.data, warns=False) if goes_on.any() else self.data
        asked = np.full(len(grid.span), last), np.where(goes_on, float(now), 0.0)
        return self._forecast_table(data, later, grid, *asked, level)

    @shown("forecasting")
    def rolling_forecast(self, every: Step = "5min", level: float = 0.9) -> pd.DataFrame:
        """Return each interval's volatility as it was forecast from the prices up to its start.

        The columns are those of `forecast`. Use `apply` first, to forecast out of sample.
        """
        sessions = self.model._sessions(self.data)
        data, grid = self.model._without_hindsight(self.data, warns=True), sessions.grid(every)
        # Time after the data end is no calm.
        latest = np.where(grid.span == grid.span[-1], self._next_minute(data), np.inf)
        origin = np.minimum(grid.start, latest)
        return self._forecast_table(data, sessions, grid, grid.span, origin, level)

    def _next_minute(self, data: D) -> int:
        return _MINUTE * math.ceil(self.model._watched(data) / _MINUTE)

    def _forecast_table(
        self,
        data: D,
        sessions: Sessions,
        grid: Grid,
        span: np.ndarray,
        origin: np.ndarray,
        level: float,
    ) -> pd.DataFrame:
        """Forecast each interval of a grid from so many seconds into one of the data's spans."""
        self._check_band(level, DRAWS, 0)
        model, params = self.model, self.params.to_dict()
        with self._placement.active():
            state = model._reversion(params, data, span, origin)
            diurnal = partial(model._diurnal, params, data)
            variance = expected_variance(state, diurnal, sessions, grid, origin)
        if not np.all(np.isfinite(variance) & (variance > 0)):
            raise DataError("The forecast is not positive and finite: check the fit's status.")
        source = dict(zip(grid.span.tolist(), span.tolist(), strict=True))

        def read(reader: Reader, at: int, smoothed: bool) -> Readings:
            return reader(source[at], smoothed)

        truth = Truth(tuple(partial(read, x) for x in model._readers(params, data)), sessions)
        law = truth.law(self._error_settings, grid, variance, smoothed=False, origin=origin)
        return volatility_frame(about(variance, law, level), sessions, grid).assign(
            variance=variance
        )

    @shown("studying the events")
    def event_study(
        self,
        events: Times,
        before: Step = "1h",
        after: Step = "2h",
        every: Step = "5min",
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Return the volatility around some events over what is usual at those times of day.

        Each event is compared with the 20 nearest days that have none then. The index is the time
        from the event to each interval's start. An event in closed hours counts forward from the
        next open, and back from the close before it. The volatility is as measured, without jumps
        and without the model's smoothing, so the model's own view of the events plays no part.

        Args:
            events: A list of times, or for TickSV the name of a kind in its `announcements`.

        Returns:
            The mean `ratio` over the `events` that have data then, and a confidence band for that
            mean, `lower` to `upper`, from the scatter between them.
        """
        sessions, times = self.model._sessions(self.data), self._times_of(events)
        self._check_band(level, DRAWS, 0)
        window = Window.of(before, after, every)
        return event_study(self._stretches(), sessions, times, window, level)

    def plot_event_study(
        self,
        events: Times,
        before: Step = "1h",
        after: Step = "2h",
        every: Step = "5min",
        level: float = 0.9,
    ) -> "Figure":
        """Return a matplotlib figure of `event_study`."""
        return _plot_events(self.event_study(events, before, after, every, level), level)

    def _times_of(self, events: Times) -> tuple[str, ...]:
        return as_text("events", events)

    def _stretches(self) -> Stretches:
        """Return the variance as the data measure it, without the model's dynamics."""
        sessions = self.model._sessions(self.data)
        if not (readers := self.model._readers(self.params.to_dict(), self.data)):
            raise DataError(f"These data give {type(self.model).__name__} no intraday volatility.")
        parts = []
        for span, opened in enumerate(sessions.open):
            readings = readers[0](span, True)
            edges = opened + np.rint(readings.edges * SECOND).astype(np.int64)
            parts.append((edges[:-1], edges[1:], readings.variance))
        return Stretches(*map(np.concatenate, zip(*parts, strict=True)))
