"""What a TickSV result gives: bands from moments, jumps, the signature and forecasts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_flag, check_probability
from jaxvol._util.progress import shown
from jaxvol.data.sessions import Step
from jaxvol.data.ticks import Ticks
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import BANDS, volatility_frame
from jaxvol.inference.task import Task
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.outputs import ahead, bands
from jaxvol.models.tick_sv.outputs.answers import Question, intervals_of
from jaxvol.models.tick_sv.outputs.asking import MOST_DRAWS, Asking, usual_interval
from jaxvol.models.tick_sv.outputs.risk import returns_over
from jaxvol.models.tick_sv.tables.jump_forecast import first_means
from jaxvol.models.tick_sv.tables.profile import Profile
from jaxvol.models.tick_sv.tables.sample import is_informed, signature_of

if TYPE_CHECKING:
    from jaxvol.models.tick_sv.live.feed import Live


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVResult(Asking):
    """The methods that a fit and a posterior of TickSV share.

    Bands come from the moments of the log variance. With `draws=` they come from that many
    simulated paths instead, which is slower.
    """

    def __post_init__(self) -> None:
        if self.model._profile is None:
            # It was saved by a release whose model had no profile, and must not learn one now.
            object.__setattr__(self, "model", replace(self.model, _profile=Profile()))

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
        asked = {"every": every, "smoothed": smoothed, "seed": seed}
        question, sessions = self._question("spot_volatility", asked), self.data.sessions
        grid, wanted = sessions.grid(every), check_flag("informed", informed)
        frame = volatility_frame(self._band(question, level, draws), sessions, grid)
        return frame.assign(informed=is_informed(self.data, grid)) if wanted else frame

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
        check_probability("level", level)
        days = self._days(seed)
        if draws is None:
            rows = days.variance.band(level)
        else:
            spans = Question("hindsight", None, seed)
            rows = days.factor * self._drawn(spans, level, draws, by_day=True)
        if jumps:
            rows = bands.with_known(rows, *days.squared_jumps, level)
        else:
            rows[1] *= 1 - days.suspect
        return pd.DataFrame(rows.T, sessions.index, ["variance", "lower", "upper"])

    @shown("finding jumps")
    def jumps(self) -> pd.DataFrame:
        """Return the price jumps kept out of the variance, by the time of their largest step.

        `size` is the change of the log price from the tick at `start` to that at `end`. A flash
        move is two jumps, out and back.
        """
        found, localize = self._jumps(), self.data.sessions.localize
        columns = {"size": found.size, "start": localize(found.start), "end": localize(found.end)}
        return pd.DataFrame(columns, localize(found.time))

    def measurements(self) -> pd.DataFrame:
        """Return what the variance is measured by: the returns, and each gauge that counts.

        `loading` is the power of the variance that a gauge follows, `weight` its share of the
        precision, and `drift` the deviation of its log bias from hour to hour.
        """
        with self._placement.active():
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

    @shown("computing the signature")
    def signature(self) -> pd.DataFrame:
        """Return annualised volatility without jumps, by sampling step in seconds.

        `volatility` is net of noise, and the step in use is where it has gone flat. `realized`
        is the plain sum of squared returns. Of a long sample, about 30 sessions are used.
        """
        with self._placement.active():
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
        risk: float | None = None,
    ) -> pd.DataFrame:
        """Forecast volatility from the first whole block after the last tick.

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
        question = self._question("forecast", {"horizon": horizon, "every": every, "seed": seed})
        return self._ahead(question, ahead.Wanted.checked(level, jumps, risk), draws)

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
        question = self._question("rolling_forecast", {"every": every, "seed": seed})
        return self._ahead(question, ahead.Wanted.checked(level, jumps, risk), draws)

    @shown("forecasting")
    def _ahead(self, question: Question, wanted: ahead.Wanted, draws: int | None) -> pd.DataFrame:
        outlook = self._outlook(question, with_jumps=wanted.jumps or wanted.risk is not None)
        record = None
        if wanted.risk is not None and question.view == "rolling":
            record = outlook.records(returns_over(self.data, outlook.grid))[:-1]
        elif wanted.risk is not None:
            record = self._record()[None]
        return outlook.frame(self._band(question, wanted.level, draws), wanted, record)

    def _outlook(self, question: Question, *, with_jumps: bool) -> ahead.Outlook:
        sessions, grid = intervals_of(self.model, self.data, question)
        variance, coming = self._answer(question).variance, None
        if with_jumps:
            with self._placement.active():
                profile, table = self.model._habits, self.model._table(self.data, causal=True)
            is_rolling, means = question.view == "rolling", first_means(profile)
            coming = ahead.jumps_after(table, profile, means, sessions, grid, is_rolling=is_rolling)
        return ahead.Outlook(sessions, grid, variance, coming)

    def _record(self) -> np.ndarray:
        """Return how the returns of the sample fell, in the forecasts of the usual interval."""
        question = Question("rolling", usual_interval(self.model._habits.block), 0)
        outlook = self._outlook(question, with_jumps=True)
        return outlook.records(returns_over(self.data, outlook.grid))[-1].copy()

    def live(self, level: float = 0.9, *, bar_stamp: str = "end") -> "Live":
        """Return a `Live` that goes on from the end of the data, without a refit.

        It first runs through the data as if they had come live.

        Args:
            level: The probability that its bands hold.
            bar_stamp: Which end of a bar the feed stamps, "start" or "end".
        """
        return self._feed([self], None, level, bar_stamp)

    @classmethod
    def _live_together(
        cls, results: Mapping[Hashable, Self], level: float, bar_stamp: str
    ) -> "Live":
        return cls._feed(list(results.values()), list(results), level, bar_stamp)

    @classmethod
    @shown("starting the live feed")
    def _feed(
        cls, results: Sequence[Self], names: list[Hashable] | None, level: float, bar_stamp: str
    ) -> "Live":
        # A fit that never goes live need not wait for these to load.
        from jaxvol.models.tick_sv.live.feed import Live
        from jaxvol.models.tick_sv.live.setup import Member

        check_probability("level", level)
        check_choice("bar_stamp", bar_stamp, ("start", "end"))
        members = [
            Member(each.model, each.data, *each._draws_for(0, is_as_known=True), each._record())
            for each in results
        ]
        return Live._after(members, names, level, bar_stamp)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVFit(TickSVResult, Fit[TickSVBase, Ticks]):
    """A `Fit` of TickSV."""

    def _task(self) -> Task[Ticks]:
        history = self.model._table(self.data).mean_history
        constants = self.model._habits.constants | {"mean_history": history}
        nothing = Observations(np.zeros(0, int), {}, constants)
        return Task(self.model, self.data, nothing, self.model._listing())

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        if self.covariance is None:
            return self.estimates, []
        return self.estimates, list(self._normal_draws(self.covariance, count, seed))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TickSVPosterior(TickSVResult, Posterior[TickSVBase, Ticks]):
    """A `Posterior` of TickSV."""

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        return None, list(self._thinned(max(count, MOST_DRAWS)))
