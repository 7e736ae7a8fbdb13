"""What a TickSV result gives beyond the usual: jumps, the signature and forecasts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxvol.data.calendars import next_sessions
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step, step_nanoseconds
from jaxvol.errors import DataError
from jaxvol.inference.results.bands import summarise
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import DRAWS, Result, volatility_frame
from jaxvol.models.tick_sv import paths
from jaxvol.models.tick_sv.measuring.jumps import BLOCK
from jaxvol.models.tick_sv.measuring.table import minutes, signature_of


class TickSVResult(Result):
    """The methods that a fit and a posterior of TickSV share."""

    def jumps(self) -> pd.DataFrame:
        """Return the price jumps kept out of the variance: `size` in log price, by time."""
        found = minutes(self.data, self.model.step, False).jumps
        return pd.DataFrame({"size": found.size}, self.data.sessions.localize(found.time))

    def signature(self) -> pd.DataFrame:
        """Return annualised volatility without jumps, by sampling step in seconds.

        `volatility` is net of noise, and the step in use is where it has gone flat. `realized`
        is the plain sum of squared returns. Of a long sample, about 30 sessions are used.
        """
        found = signature_of(self.data)
        frame = pd.DataFrame(found.variances(), pd.Index(found.steps, name="step"))
        return np.sqrt(
            frame.rename(columns={"net": "volatility"}) * self.data.sessions.year_seconds
        )

    def forecast(
        self,
        horizon: Step | None = None,
        every: Step | None = "5min",
        level: float = 0.9,
        *,
        draws: int = 5 * DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast volatility from the first whole minute after the last tick.

        If that is the close, the forecast is for the next session. The columns are those of
        `spot_volatility`, and `variance`, the interval's expected variance, not annualised.

        Args:
            horizon: How far ahead, such as "30min"; by default, and at most, to the close.
            every: The interval. None gives one row for the whole horizon, or for each side of
                a lunch break.
        """
        plan = self._checked_plan(level, draws, seed)
        sessions = _ahead(self.data.sessions)
        now = BLOCK * np.ceil((self.data.time[-1] - sessions.open[0]) / SECOND / BLOCK)
        grid = _future_grid(sessions, now, horizon, every)
        with self._placement.active():
            sample = paths.future_sampler(self.model, self.data, sessions, grid)
            variance = summarise(sample, plan, level, seed)
        return volatility_frame(variance, sessions, grid).assign(variance=variance[0])

    def rolling_forecast(
        self, every: Step = "5min", level: float = 0.9, *, draws: int = DRAWS, seed: int = 0
    ) -> pd.DataFrame:
        """Return each interval's volatility as it was forecast from the ticks up to its start."""
        sessions = self.data.sessions
        grid, build = sessions.grid(every), partial(paths.rolling_sampler, self.model, self.data)
        variance = self._bands(build, grid, level, draws, seed)
        return volatility_frame(variance, sessions, grid).assign(variance=variance[0])


class TickSVFit(TickSVResult, Fit):
    """A `Fit` of TickSV."""


class TickSVPosterior(TickSVResult, Posterior):
    """A `Posterior` of TickSV."""


def _ahead(sessions: Sessions) -> Sessions:
    """Return the last span and those of the next session."""
    last, following = sessions.take(np.array([len(sessions.open) - 1])), next_sessions(sessions)
    joined = {
        name: np.r_[getattr(last, name), getattr(following, name) + (name == "day")]
        for name in ("open", "close", "day")
    }
    return replace(last, dates=np.r_[last.dates, following.dates], **joined)


def _future_grid(sessions: Sessions, now: float, horizon: Step | None, every: Step | None) -> Grid:
    """Tile the open time from `now` in the first span, to the horizon or the next close."""
    begins = np.r_[now, np.zeros(len(sessions.open) - 1)]
    spans = np.flatnonzero(begins < sessions.seconds)
    spans = spans[sessions.day[spans] == sessions.day[spans[0]]]
    lengths = (sessions.seconds - begins)[spans]
    if horizon is not None:
        wanted = step_nanoseconds(horizon) / SECOND
        if wanted > lengths.sum():
            raise DataError(
                f"The horizon {horizon!r} runs past the close, {lengths.sum() / 60:g} minutes "
                "away: leave it out, or use a daily model such as HAR."
            )
        lengths = np.clip(wanted - (np.cumsum(lengths) - lengths), 0, lengths)
    opens = sessions.open[spans]
    window = replace(sessions, open=opens, close=opens + np.rint(lengths * SECOND).astype(int))
    grid = window.grid(every)
    span = spans[grid.span]
    return Grid(span, begins[span] + grid.start, begins[span] + grid.end)
