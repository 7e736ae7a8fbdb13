"""What a TickSV result gives: bands from moments, jumps, the signature and forecasts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_flag, check_probability
from jaxvol._util.progress import shown
from jaxvol.data.sessions import SECOND, Grid, Sessions, Step
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.data.unfinished import is_unfinished
from jaxvol.errors import held_warnings
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import BANDS, volatility_frame
from jaxvol.inference.task import Data, Task
from jaxvol.models.tick_sv import doubts, extending
from jaxvol.models.tick_sv.answers import DRAW_COUNTS, Query
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.binning.moves import STRETCH
from jaxvol.models.tick_sv.binning.rows import next_bin
from jaxvol.models.tick_sv.calibrating.signature import Signature
from jaxvol.models.tick_sv.calibration import SQUARES
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring import bands
from jaxvol.models.tick_sv.inferring.forecasts import Outlook, Wanted, usual_interval
from jaxvol.models.tick_sv.inferring.requests import Cuts
from jaxvol.models.tick_sv.inferring.standing import Asked, Standing, Until, risk_tables, shares_of
from jaxvol.models.tick_sv.measuring.sample import Measured
from jaxvol.models.tick_sv.questions import Questions
from jaxvol.reading import given

if TYPE_CHECKING:
    from jaxvol.models.tick_sv.live.feed import Live


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVResult(Questions):
    """The methods that a fit and a posterior of TickSV share.

    Bands come from the moments of the log variance. With `draws=` they come from that many
    simulated paths instead, which is slower.
    """

    @shown("computing bands")
    def spot_volatility(
        self,
        every: Step = "5min",
        level: float = 0.9,
        smoothed: bool = True,
        *,
        draws: int | None = None,
        seed: int = 0,
        informed: bool = False,
        band: str = "truth",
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
            band: "truth" or "model". This model's own band is for the truth, so they are the same.
        """
        check_choice("band", band, BANDS)
        query = Query.of("spot_volatility", {"every": every, "smoothed": smoothed, "seed": seed})
        sessions, wanted = self.data.sessions, check_flag("informed", informed)
        rows, grid = self._band(query, level, draws), sessions.grid(every)
        rows[1] *= 1 - self._suspect(query)
        frame = volatility_frame(rows, sessions, grid)
        if wanted:
            frame["informed"] = _is_informed(self.data, self._measured(smoothed=smoothed), grid)
        return frame

    @shown("computing bands")
    def integrated_variance(
        self,
        level: float = 0.9,
        *,
        draws: int | None = None,
        seed: int = 0,
        jumps: bool = False,
        band: str = "truth",
    ) -> pd.DataFrame:
        """Return the variance of each session's log return, not annualised.

        The index is the session's date, and the columns are `variance`, `lower` and `upper`.

        Args:
            jumps: Add the jumps' squares, which gives the whole quadratic variation. Without them,
                `lower` also allows for jumps that are too small to be told from the variance.
        """
        sessions, jumps = self.data.sessions, check_flag("jumps", jumps)
        check_choice("band", band, BANDS)
        query = Query.of("integrated_variance", {"seed": seed})
        rows = self._band(query, level, draws, by_day=True)
        if jumps:
            rows = bands.with_known(rows, *_squared_jumps(self._measured(smoothed=True)), level)
        else:
            rows[1] *= 1 - self._suspect(query, sessions.day)
        return pd.DataFrame(rows.T, sessions.index, ["variance", "lower", "upper"])

    @shown("finding jumps")
    def jumps(self) -> pd.DataFrame:
        """Return the price jumps kept out of the variance, by the time of their largest step.

        `size` is the change of the log price from the tick at `start` to that at `end`. A flash
        move is two jumps, out and back.
        """
        found, localize = self._measured(smoothed=True).jumps, self.data.sessions.localize
        columns = {"size": found.size, "start": localize(found.start), "end": localize(found.end)}
        return pd.DataFrame(columns, localize(found.time))

    def measurements(self) -> pd.DataFrame:
        """Return what the variance is measured by: the returns, and each proxy that counts.

        `loading` is the power of the variance that a proxy follows, `weight` its share of the
        precision, and `drift` the deviation of its log bias from hour to hour.
        """
        calibration, table = self.model._calibrated, self._measured(smoothed=True).table
        (step, short), bins_an_hour = calibration.sampling.steps, 3600 / self.model._bin
        rows = {f"returns at {step} s": (1.0, 0.0, 0.0)}
        for proxy in calibration.proxies:
            name = f"{SQUARES} at {short} s" if proxy.name == SQUARES else proxy.name
            drift = np.sqrt(proxy.passing + proxy.bias.per_bin * bins_an_hour)
            rows[name] = proxy.loading, proxy.precision, drift
        frame = pd.DataFrame.from_dict(rows, "index", columns=["loading", "weight", "drift"])
        precision = (table.shape / (1 + table.floor) ** 2)[table.shape > 0].mean()
        frame["weight"] /= max(precision, frame["weight"].sum())
        frame.iloc[0, 1] = 1 - frame["weight"].sum()
        return frame.rename_axis("measurement")

    @shown("computing the signature")
    def signature(self) -> pd.DataFrame:
        """Return annualised volatility without jumps, by the pre-averaging window in seconds.

        `volatility` is net of noise, and the step in use is where it has gone flat. `realized`
        is the plain sum of squared returns. Of a long sample, about 30 sessions are used.
        """
        assert self._tables is not None
        if (frame := self._tables.signature) is None:
            frame = Signature(self.data).variances()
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
        risk: float | None = None,
    ) -> pd.DataFrame:
        """Forecast volatility from the first whole bin after the last tick.

        If that is the close, the forecast is for the next session. The columns are those of
        `spot_volatility`, and `variance`, the interval's expected variance, not annualised.

        Args:
            horizon: How far ahead, such as "30min"; by default, and at most, to the close.
            every: The interval. None gives one row for the whole horizon, or for each side of
                a lunch break.
            jumps: Include the jumps that may come, which are forecast from the latest ones.
            risk: A probability, such as 0.01. It adds `value_at_risk`, the fall of the log price
                over the interval that is exceeded so often, and `expected_shortfall`, the mean of
                such falls. Both are positive, and allow for jumps and for how often the sample's
                earlier forecasts were exceeded.
        """
        query = Query.of("forecast", {"horizon": horizon, "every": every, "seed": seed})
        return self._ahead(query, Wanted.checked(level, jumps, risk), draws)

    def rolling_forecast(
        self,
        every: Step = "5min",
        level: float = 0.9,
        *,
        draws: int | None = None,
        seed: int = 0,
        jumps: bool = False,
        risk: float | None = None,
    ) -> pd.DataFrame:
        """Return each interval's volatility as it was forecast from the ticks up to its start.

        The columns, `jumps` and `risk` are those of `forecast`.
        """
        query = Query.of("rolling_forecast", {"every": every, "seed": seed})
        return self._ahead(query, Wanted.checked(level, jumps, risk), draws)

    @shown("forecasting")
    def risk_forecast(
        self,
        days: int | Sequence[int] | None = None,
        until: Until | None = None,
        risk: float = 0.01,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Forecast the risk of the log return from the last price to some ends, a row for each.

        It holds the rest of today, nights, weekends and holidays, jumps and the announcements.
        Beyond today the variance is `PooledHAR`'s, from this result's days.

        Args:
            days: End at this close after the last price, or at several. By default at the next.
            until: Instead, end at these times. A date stands for its close, and a time in closed
                hours for the close before it.
            risk: The chance of a fall beyond the value at risk.
            level: The probability that the band holds.

        Returns:
            The expected `variance`; the same as annualised `volatility`, with the band `lower` to
            `upper` of what will be realized; and the falls `value_at_risk` and
            `expected_shortfall`, as positive numbers.
        """
        asked = Asked.of(days, until, risk, level)
        return risk_tables(self._standing([self], self._diary(), asked), asked, [0])[0][0]

    def _diary(self) -> Diary:
        return Diary.of(self.data, self.integrated_variance(jumps=True)["variance"])

    @staticmethod
    def _standing(results: Sequence["TickSVResult"], diary: Diary, asked: Asked) -> Standing:
        """Return where some results stand, by the clock of the one with the latest price."""

        def forecast(asset: int, horizon: Step | None) -> pd.DataFrame:
            return results[asset].forecast(horizon, None, asked.level, jumps=True, risk=asked.risk)

        def shares(asset: int, sessions: Sessions) -> tuple[np.ndarray, np.ndarray]:
            own = results[asset]
            return shares_of(own.model._fitted(own.params.to_dict(), []), 0, sessions)

        latest = max(results, key=lambda each: each.data.time[-1])
        ticks, is_open = latest.data, is_unfinished(latest.data, latest.model._bin)
        now = ticks.time[-1] if is_open else ticks.sessions.close[-1]
        return Standing(ticks.sessions, int(now), diary, forecast, shares, latest.model._announced)

    @shown("forecasting")
    def _ahead(self, query: Query, wanted: Wanted, draws: int | None) -> pd.DataFrame:
        outlook, record = self._outlook(query), None
        if wanted.risk is not None and query.view == "rolling":
            record = self._records()[outlook.grid.span]
        elif wanted.risk is not None:
            has_closed = next_bin(self.data, self.model._bin) >= self.data.sessions.close[-1]
            record = self._records()[[-1 if has_closed else -2]]
        return outlook.frames(self._band(query, wanted.level, draws), wanted, record)[0]

    def _outlook(self, query: Query) -> Outlook:
        variance, fitted = self._answer(query), self.model._fitted(self.params.to_dict(), [])
        return Outlook.of(query.view, fitted, *self._subject(query), variance)

    def _records(self) -> np.ndarray:
        """Return how the returns had fallen in their forecasts before each segment and after."""
        query = Query("rolling", usual_interval(self.model._bin), 0)
        each = self._outlook(query).records(*self._subject(query)[:2])[0]
        return np.cumsum(np.vstack([np.zeros_like(each[0]), each]), axis=0)

    def _carried_over(self, data: Data[Ticks], reading: ReadOptions) -> tuple[TickSVBase, Ticks]:
        model, ticks = super()._carried_over(data, reading)
        if model._calibration is not None and (start := extending.start_for(self, ticks)):
            model = replace(model, _start=start)
        return model, ticks

    @shown("extending the fit")
    def extend(self, data: Data[Ticks], **reading: Unpack[ReadOptions]) -> Self:
        """Return these estimates on the old days and some new ones, without a refit.

        It gives what `apply` would on the whole history, in a time that follows the new days. A
        day that the result already has is replaced, so an unfinished one can be completed. `data`
        and `reading` are as in `TickSV.fit`.
        """
        return extending.extended(self, given.read(data, self.model._takes, reading))

    def live(self, level: float = 0.9, *, bar_stamp: str | None = None) -> "Live":
        """Return a `Live` that goes on from the end of the data, without a refit.

        Args:
            level: The probability that its bands hold.
            bar_stamp: Which end of a bar the feed stamps, "start" or "end". By default it is the
                end, unless a session's first bar is stamped at the open.
        """
        return self._feed([self], None, level, bar_stamp)

    @classmethod
    def _live_together(
        cls, results: Mapping[Hashable, Self], level: float, bar_stamp: str | None
    ) -> "Live":
        return cls._feed(list(results.values()), list(results), level, bar_stamp)

    @classmethod
    @shown("starting the live feed")
    def _feed(
        cls,
        results: Sequence[Self],
        names: list[Hashable] | None,
        level: float,
        bar_stamp: str | None,
    ) -> "Live":
        # A fit that never goes live need not wait for these to load.
        from jaxvol.models.tick_sv.live.feed import Live
        from jaxvol.models.tick_sv.live.starting import Member

        check_probability("level", level)
        if bar_stamp is not None:
            check_choice("bar_stamp", bar_stamp, ("start", "end"))
        with held_warnings():  # Splits long past are no news to a feed.
            diaries = [each._diary() for each in results]
        members = [
            Member(x.data, x._fitted(), x._measured(smoothed=False), x._records(), diary)
            for x, diary in zip(results, diaries, strict=True)
        ]
        return Live._after(members, names, level, bar_stamp)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVFit(TickSVResult, Fit[TickSVBase, Ticks]):
    """A `Fit` of TickSV."""

    def _doubt(self) -> str | None:
        found = doubts.of_unseen(self.model._calibrated.events), super()._doubt()
        return " ".join(filter(None, found)) or None

    def _task(self) -> Task[Ticks]:
        nothing = Observations(np.zeros(0, int), {}, self.model._constants)
        return Task(self.model, self.data, nothing, self.model._listing())

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        has_draws = count and self.covariance is not None
        return self.estimates, self._normal_draws(count, seed) if has_draws else []


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVPosterior(TickSVResult, Posterior[TickSVBase, Ticks]):
    """A `Posterior` of TickSV."""

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        return None, list(self._thinned(DRAW_COUNTS[-1]))


def _is_informed(ticks: Ticks, measured: Measured, grid: Grid) -> np.ndarray:
    """Tell which intervals hold a tick, or a part of a bar. A frozen price's repeats are none."""
    cuts = Cuts.of(grid, measured.calendar)
    in_bins = np.bincount(cuts.interval, np.isfinite(measured.table.change[0, cuts.row])) > 0
    if ticks.kind == "bars":
        return in_bins
    edges = ticks.sessions.open[grid.span] + np.rint(np.stack(grid[1:]) * SECOND).astype(np.int64)
    after, up_to = np.searchsorted(ticks.time, edges, "right")
    return in_bins & (up_to > after)


def _squared_jumps(measured: Measured) -> tuple[np.ndarray, np.ndarray]:
    """Return each session's sum of squared jumps, and the variance of its error.

    A measured size also holds the ordinary move and the noise over the jump's time.
    """
    table, jumps, calendar = measured.table, measured.jumps, measured.calendar
    row, seconds = (
        np.searchsorted(calendar.starts, jumps.end) - 1,
        (jumps.end - jumps.start) / SECOND,
    )
    ordinary = np.exp(table.log_local[0, row]) * seconds + 2 * np.maximum(table.noise[0, row], 0.0)
    squares = np.maximum(jumps.size**2 - ordinary, 0.0)
    # A gradual jump may be two moves off at either end, and chance moves where its ends are put.
    is_gradual = seconds > 2 * STRETCH
    ordinary[is_gradual] *= 2
    ordinary[is_gradual] += 2 * (jumps.size * 2 * STRETCH / seconds)[is_gradual] ** 2
    errors, days = 4 * squares * ordinary + 2 * ordinary**2, len(calendar.sessions.dates)
    return np.bincount(calendar.day[row], squares, days), np.bincount(
        calendar.day[row], errors, days
    )
