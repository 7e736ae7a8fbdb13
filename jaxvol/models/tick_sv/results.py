"""What a TickSV result gives: bands from moments, jumps, the signature and forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_flag, check_probability, check_seed
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import variance_bands
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result, volatility_frame
from jaxvol.models.tick_sv import bands
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.horizons import future_grid, sessions_ahead
from jaxvol.models.tick_sv.measuring.averages import divide
from jaxvol.models.tick_sv.measuring.seasons import Slots
from jaxvol.models.tick_sv.paths import ChainAt
from jaxvol.models.tick_sv.states.chains import Pieces
from jaxvol.models.tick_sv.tables.jump_forecast import expected_squares
from jaxvol.models.tick_sv.tables.profile import Profile
from jaxvol.models.tick_sv.tables.sample import is_informed, signature_of
from jaxvol.models.tick_sv.tables.table import Table

# Each draw of the parameters costs a pass over the blocks, and they matter less the more blocks
# there are. So draws times blocks is about this, within these limits on the draws.
_DRAWN_BLOCKS, _FEWEST_DRAWS, _MOST_DRAWS = 100_000, 2, 24


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVResult(Result[TickSVBase, Ticks]):
    """The methods that a fit and a posterior of TickSV share.

    Bands come from the moments of the log variance. With `draws=` they come from that many
    simulated paths instead, which is slower.
    """

    def __post_init__(self) -> None:
        if self.model._profile is None:
            # It was saved by a release whose model had no profile, and must not learn one now.
            object.__setattr__(self, "model", replace(self.model, _profile=Profile()))

    def spot_volatility(
        self,
        every: Step = "5min",
        level: float = 0.9,
        smoothed: bool = True,
        *,
        draws: int | None = None,
        seed: int = 0,
        informed: bool = False,
    ) -> pd.DataFrame:
        """Return the annualised volatility in each interval: 0.2 means 20%.

        It is the root of the interval's mean variance of the log price, without jumps. The index
        is each interval's start, and the columns are `volatility`, `lower` and `upper`.

        Args:
            every: The interval. Intervals begin at each open, and the last may be shorter.
            level: The probability that the band holds.
            smoothed: If false, no state estimate uses a tick later than its interval's end.
            informed: Add a column of that name, which is false where an interval has no tick or
                bar. Its volatility is then carried over from the times around it.
        """
        sessions, causal = self.data.sessions, not check_flag("smoothed", smoothed)
        grid, wanted = sessions.grid(every), check_flag("informed", informed)
        with self._placement.active():
            paths = self.model._paths(self.data, causal=causal, up_to=grid if causal else None)
        band = self._band(
            paths.filtered if causal else paths.smoothed, sessions, grid, level, draws, seed
        )
        band[1] *= 1 - paths.suspect(grid)
        frame = volatility_frame(band, sessions, grid)
        return frame.assign(informed=is_informed(self.data, grid)) if wanted else frame

    def integrated_variance(
        self, level: float = 0.9, *, draws: int | None = None, seed: int = 0, jumps: bool = False
    ) -> pd.DataFrame:
        """Return the variance of each session's log return, not annualised.

        The index is the session's date, and the columns are `variance`, `lower` and `upper`.

        Args:
            jumps: Add the jumps' squares, which gives the whole quadratic variation. Without them,
                `lower` also allows for jumps that are too small to be told from the variance.
        """
        sessions, jumps = self.data.sessions, check_flag("jumps", jumps)
        spans = sessions.grid(None)
        with self._placement.active():
            paths = self.model._paths(self.data, causal=False)

        def build(part: Grid) -> ChainAt:
            return paths.smoothed(part, sessions.day[part.span])

        band = self._band(build, sessions, spans, level, draws, seed)
        if jumps:
            band = bands.with_known(band, *paths.table.squared_jumps(sessions), level)
        else:
            band[1] *= 1 - paths.suspect(spans, sessions.day)
        return pd.DataFrame(band.T, sessions.index, ["variance", "lower", "upper"])

    def jumps(self) -> pd.DataFrame:
        """Return the price jumps kept out of the variance, by the time of their largest step.

        `size` is the change of the log price from the tick at `start` to that at `end`. A flash
        move is two jumps, out and back.
        """
        found, localize = self.model._table(self.data).jumps, self.data.sessions.localize
        columns = {"size": found.size, "start": localize(found.start), "end": localize(found.end)}
        return pd.DataFrame(columns, localize(found.time))

    def measurements(self) -> pd.DataFrame:
        """Return what the variance is measured by: the returns, and each gauge that counts.

        `loading` is the power of the variance that a gauge follows, `weight` its share of the
        precision, and `drift` the deviation of its log bias from hour to hour.
        """
        profile, table = self.model._habits, self.model._table(self.data)
        rows = {f"returns at {self.model.step} s": (1.0, 0.0, 0.0)}
        for gauge in profile.gauges:
            rows[gauge.name] = (
                gauge.loading,
                gauge.precision,
                float(np.sqrt(sum(gauge.drift[1:]))),
            )
        frame = pd.DataFrame.from_dict(rows, "index", columns=["loading", "weight", "drift"])
        precision = table.blocks.precision[table.blocks.shape > 0].mean()
        frame["weight"] /= max(precision, frame["weight"].sum())
        frame.iloc[0, 1] = 1 - frame["weight"].sum()
        return frame.rename_axis("measurement")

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
        draws: int | None = None,
        seed: int = 0,
        jumps: bool = False,
    ) -> pd.DataFrame:
        """Forecast volatility from the first whole block after the last tick.

        If that is the close, the forecast is for the next session. The columns are those of
        `spot_volatility`, and `variance`, the interval's expected variance, not annualised.

        Args:
            horizon: How far ahead, such as "30min"; by default, and at most, to the close.
            every: The interval. None gives one row for the whole horizon, or for each side of
                a lunch break.
            jumps: Include the jumps that may come, which are forecast from the latest ones.
        """
        sessions, block = sessions_ahead(self.data.sessions), self.model._habits.block
        now = block * np.ceil((self.data.time[-1] - sessions.open[0]) / SECOND / block)
        grid, jumps = future_grid(sessions, now, horizon, every), check_flag("jumps", jumps)
        with self._placement.active():
            paths = self.model._paths(self.data, causal=True)

        def build(part: Grid) -> ChainAt:
            return paths.future(part, lambda blocks: self.model._calendar(sessions, blocks))

        band = self._band(build, sessions, grid, level, draws, seed)
        if jumps:
            band = self._with_jumps(band, paths.table, sessions, grid, level, is_rolling=False)
        return volatility_frame(band, sessions, grid).assign(variance=band[0])

    def rolling_forecast(
        self,
        every: Step = "5min",
        level: float = 0.9,
        *,
        draws: int | None = None,
        seed: int = 0,
        jumps: bool = False,
    ) -> pd.DataFrame:
        """Return each interval's volatility as it was forecast from the ticks up to its start.

        The columns and `jumps` are those of `forecast`.
        """
        sessions, jumps = self.data.sessions, check_flag("jumps", jumps)
        grid = sessions.grid(every)
        with self._placement.active():
            paths = self.model._paths(self.data, causal=True)
        band = self._band(paths.rolling, sessions, grid, level, draws, seed)
        if jumps:
            band = self._with_jumps(band, paths.table, sessions, grid, level, is_rolling=True)
        return volatility_frame(band, sessions, grid).assign(variance=band[0])

    def _with_jumps(
        self,
        band: np.ndarray,
        table: Table,
        sessions: Sessions,
        grid: Grid,
        level: float,
        *,
        is_rolling: bool,
    ) -> np.ndarray:
        """Add the jumps that may come in each interval, seen from its start or the last tick."""
        profile = self.model._habits
        pieces = Pieces.of(grid, profile.block)
        span, middle = grid.span[pieces.interval], profile.block * (pieces.block + 0.5)
        first = np.searchsorted(pieces.interval, pieces.interval) if is_rolling else 0
        if is_rolling:
            known = np.searchsorted(table.grid.span, span) + pieces.block[first]
        else:
            known = np.full(
                len(span), np.flatnonzero((table.blocks.shape > 0) | (table.cut != 0))[-1] + 1
            )
        begins = np.cumsum(pieces.seconds) - pieces.seconds
        slots = Slots.at(sessions, span, middle, profile.block)
        rates = expected_squares(table, profile, slots, known, begins - begins[first])
        squares = np.bincount(pieces.interval, rates * pieces.seconds)
        size = profile.jump_square or np.sum(table.cut**2) / max(np.count_nonzero(table.cut), 1)
        return bands.with_chance_of_jumps(
            band, divide(squares, size), divide(squares, band[0]), level
        )

    def _band(
        self,
        build: Callable[[Grid], ChainAt],
        sessions: Sessions,
        grid: Grid,
        level: float,
        draws: int | None,
        seed: int,
    ) -> np.ndarray:
        """Return the rows mean, lower and upper of the variance in each interval."""
        with self._placement.active():
            if draws is not None:
                plan = self._checked_plan(level, draws, seed)
                return variance_bands(
                    lambda part: bands.sampler(build(part)), sessions, grid, plan, level, seed
                )
            check_probability("level", level)
            check_seed(seed)
            if self.status == "failed":
                raise DataError(f"A failed fit gives no volatility. {self.message}")
            count = int(np.clip(_DRAWN_BLOCKS // self.nobs, _FEWEST_DRAWS, _MOST_DRAWS))
            return bands.from_moments(build, sessions, grid, *self._few_draws(count, seed), level)

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        """Return the estimates, unless the mean is over the draws, and draws of the parameters."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVFit(TickSVResult, Fit[TickSVBase, Ticks]):
    """A `Fit` of TickSV."""

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        if self.covariance is None:
            return self.estimates, []
        return self.estimates, list(self._normal_draws(self.covariance, count, seed))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVPosterior(TickSVResult, Posterior[TickSVBase, Ticks]):
    """A `Posterior` of TickSV."""

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        return None, list(self._thinned(max(count, _MOST_DRAWS)))
