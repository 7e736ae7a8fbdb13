"""What a fit of TickCov gives: covariances, correlations, betas, portfolios and forecasts."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.arguments import check_count, check_flag, check_probability
from jaxvol._util.display import Card
from jaxvol._util.files import PathLike
from jaxvol._util.progress import shown
from jaxvol.data.joining import in_same_session
from jaxvol.data.sessions import SECOND, Sessions, Step, step_nanoseconds, union
from jaxvol.data.ticks import ReadOptions, Ticks, describe_sessions
from jaxvol.errors import DataError, held_warnings
from jaxvol.inference.devices import Placement
from jaxvol.inference.results.batch import Batch, by_asset
from jaxvol.inference.results.result import Result
from jaxvol.models.tick_cov.forecasting import Outlook, daily_rates
from jaxvol.models.tick_cov.history import CovHistory, followed, recent_panel
from jaxvol.models.tick_cov.intervals import Assembly, Interval, intervals
from jaxvol.models.tick_cov.measuring.design import CovDesign
from jaxvol.models.tick_cov.measuring.halts import without_halts
from jaxvol.models.tick_cov.measuring.variances import Variances, edges_of
from jaxvol.models.tick_cov.states.group import CovGroup
from jaxvol.models.tick_cov.states.motion import CovEvidence, Track
from jaxvol.models.tick_cov.whole_days import WholeDays, portfolio_risk
from jaxvol.models.tick_sv import USUAL_SECONDS, normal_reach
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.standing import Asked, Until, risk_tables
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.reading import given
from jaxvol.realized.covariance.matrices import position_of, to_correlations, weight_vector
from jaxvol.realized.covariance.panel import Name, Panel, asset_index, listed, matrix_frame

# This share of two variances' errors is taken to be a move that both missed, and the rest to
# correlate as their squared returns do. It was set in simulated markets.
_SHARED_ERROR = 0.5
# A table of more rows would take gigabytes.
_MOST_ROWS = 50_000_000


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class TickCovFit:
    """A fit of `TickCov`. An asset's entries are NaN in sessions that it lacks or never moves in.

    With `smoothed=False`, no state estimate uses a tick later than its interval's end. The
    parameters are still those of the fitted sample. `every=None` gives one interval a session,
    whose `time` is its date.

    Attributes:
        assets: Each asset's fit of TickSV on the hours in common, as a `Batch`.
        sessions: The hours in common.
        history: After `apply` to later days, what is kept of those before them.
    """

    assets: Batch
    sessions: Sessions
    design: CovDesign
    groups: tuple[CovGroup, ...]
    evidence: tuple[CovEvidence, ...]
    device: str
    dtype: str
    history: CovHistory | None = None

    def __repr__(self) -> str:
        days = len(self.sessions.dates)
        return f"<TickCov fit of {len(self.assets)} assets in {days} sessions, {self.status}>"

    def _repr_html_(self) -> str:
        facts = {
            "Assets": listed(list(self.assets)),
            "Data": describe_sessions(self.sessions),
            "Hours in common": self.hours,
            "Status": self.status,
            "Computed": f"in {self.dtype} on {self.device}",
        }
        title = f"TickCov fit of {len(self.assets):,} assets"
        alert = None if self.status in ("converged", "given") else self.message
        notes = self.summary().splitlines()[1:-1]
        hint = "Next: correlation(), beta(market), portfolio_volatility(weights), forecast()"
        return Card(title, facts, alert, notes=notes, hint=hint).html()

    @property
    def converged(self) -> bool:
        """Whether the correlations and every asset's volatility converged."""
        return self.status == "converged"

    @property
    def status(self) -> str:
        """One of "converged", how the first search ended that did not, or "given" after `apply`."""
        if not all(group.converged for group in self.groups):
            return "max_iterations"
        statuses = [fit.status for fit in self.assets.values() if not fit.converged]
        return min(statuses, key=lambda status: status == "given", default="converged")

    @property
    def message(self) -> str:
        """The status in a sentence."""
        if not all(group.converged for group in self.groups):
            return "The search for the correlations' level had not settled at its last step."
        statuses = {name: fit.status for name, fit in self.assets.items()}
        if poor := [name for name, each in statuses.items() if each not in ("converged", "given")]:
            return f"The volatility of {listed(poor)} did not converge: see `assets.to_frame()`."
        if "given" in statuses.values():
            return "The estimates are those of the fitted days."
        return "The correlations and every volatility converged."

    @property
    def hours(self) -> str:
        """The usual hours in common, such as "09:30-16:00 America/New_York"."""
        return Panel((), (), self.sessions).hours

    def summary(self) -> str:
        """Say what was fitted, on which hours, and what the data chose."""
        design, dates, names = self.design, self.sessions.dates, list(self.assets)
        lines = [
            f"TickCov of {len(names)} assets in {len(dates)} sessions, {dates[0]} to {dates[-1]}, "
            f"on the hours in common, {self.hours}.",
            f"Ticks are averaged over {design.step:g} s, and the level of the correlations is that "
            f"at {max(group.long_step for group in self.groups):g} s.",
        ]
        if len(design.common):
            lines.append(f"{len(self.groups)} groups of assets share {len(design.common)} factors.")
        if design.delays.any():
            last, first = design.delays.argmax(), design.delays.argmin()
            lines.append(f"{names[last]} follows {names[first]} by {np.ptp(design.delays):.1f} s.")
        return "\n".join([*lines, self.message])

    @shown("computing covariances")
    def integrated_covariance(self, smoothed: bool = True) -> pd.DataFrame:
        """Return the covariance of each session's log returns without jumps, not annualised.

        The index is (date, asset), with a column an asset. Each matrix is positive definite.
        """
        matrices = np.array([each.covariance for each in self._intervals(None, smoothed)])
        return matrix_frame(matrices, self.sessions.index, list(self.assets))

    @shown("computing covariances")
    def correlation(
        self, every: Step | None = "30min", level: float = 0.9, smoothed: bool = True
    ) -> pd.DataFrame:
        """Return each pair's `correlation`, `lower` and `upper`, by (time, first, second)."""
        reach, pairs = _reach(level), np.triu_indices(len(self.assets), 1)
        index = self._index(every, dict(zip(("first", "second"), pairs, strict=True)))
        rows = []
        for each in self._intervals(every, smoothed):
            found, width = each.correlation[pairs], reach * each.fisher_errors()[pairs]
            rows.append(np.c_[found, np.tanh(np.arctanh(found)[:, None] + np.c_[-width, width])])
        return pd.DataFrame(np.concatenate(rows), index, ["correlation", "lower", "upper"])

    @shown("computing covariances")
    def beta(
        self,
        market: Hashable,
        every: Step | None = "30min",
        level: float = 0.9,
        smoothed: bool = True,
    ) -> pd.DataFrame:
        """Return each other asset's `beta` on `market`, `lower` and `upper`, by (time, asset)."""
        reach, at = _reach(level), position_of(market, list(self.assets))
        others = np.delete(np.arange(len(self.assets)), at)
        index, rows = self._index(every, {"asset": others}), []
        for each, error in zip(*self._with_errors(every, smoothed), strict=True):
            link, variances = each.correlation[at], np.diag(each.covariance)
            ratio = np.sqrt(variances / variances[at])
            unexplained = np.maximum(1 - link**2, 0.0)
            of_link = unexplained * each.fisher_errors()[at]
            of_own, of_market = (
                np.abs(link) * unexplained**0.5 * x / 2 for x in (error, error[at])
            )
            # A missed rise of the common variance lowers the correlation and both volatilities.
            together = 2 * _SHARED_ERROR * of_link * (of_own - of_market)
            width = reach * ratio * np.sqrt(of_link**2 + of_own**2 + of_market**2 + together)
            rows.append(((link * ratio)[:, None] + np.outer(width, [0, -1, 1]))[others])
        return pd.DataFrame(np.concatenate(rows), index, ["beta", "lower", "upper"])

    @shown("computing covariances")
    def portfolio_volatility(
        self,
        weights: Mapping[Name, float] | pd.Series,
        every: Step | None = "30min",
        level: float = 0.9,
        smoothed: bool = True,
    ) -> pd.DataFrame:
        """Return a portfolio's annualised `volatility`, `lower` and `upper`, indexed by time.

        Args:
            weights: Each asset's share of the value, which may be negative. They are used as
                given, and assets that are left out have none.
        """
        reach, vector = _reach(level), weight_vector(weights, list(self.assets))
        held, rows = np.flatnonzero(vector), []
        block = np.ix_(held, held)
        for each, error in zip(*self._with_errors(every, smoothed), strict=True):
            parts = vector[held] * (each.covariance[block] @ vector[held])
            exposures = np.zeros(len(vector))
            exposures[held] = vector[held] * np.sqrt(np.diag(each.covariance)[held])
            alike = _SHARED_ERROR + (1 - _SHARED_ERROR) * each.correlation[block] ** 2
            scales = (parts * error[held]) @ alike @ (parts * error[held])
            spread = np.sqrt(scales + each.portfolio_error(exposures) ** 2) / parts.sum()
            rows.append(parts.sum() * np.exp(reach * spread * np.array([0, -1, 1])))
        years = np.diff(self._edges(every))[:, None] / self.sessions.year_seconds
        columns = ["volatility", "lower", "upper"]
        return pd.DataFrame(np.sqrt(rows / years), self._times(every), columns)

    @shown("forecasting")
    def forecast(self, horizon: int = 1, *, overnight: bool = False) -> pd.DataFrame:
        """Forecast the covariance of the next session's log returns, as one square frame.

        It is for a session of the regular length, without jumps or the night, and not annualised.

        Args:
            horizon: Add up this many sessions.
            overnight: Give the covariance from close to close instead: with jumps, nights, and the
                calendar's weekends and holidays.
        """
        horizon, names = check_count("horizon", horizon), list(self.assets)
        tracks, total = self._tracks(True), np.zeros((len(names), len(names)))
        for ahead, products in enumerate(Outlook(self._known.rates).ahead(horizon), 1):
            matrix = self._assembly.matrix([track.ahead(ahead) for track in tracks])
            total += matrix * products * self.sessions.open_seconds
        if check_flag("overnight", overnight):
            whole = WholeDays(self._diary, self.sessions, horizon)
            total = whole.covariance(len(self._diary.dates) - 1, total)
        return pd.DataFrame(total, asset_index(names), asset_index(names, None))

    @shown("forecasting")
    def risk_forecast(
        self,
        days: int | Sequence[int] | None = None,
        until: Until | None = None,
        risk: float = 0.01,
        level: float = 0.9,
        *,
        weights: Mapping[Name, float] | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Forecast the risk from the last prices to some ends, as TickSV's `risk_forecast` does.

        Args:
            weights: A portfolio's, as in `portfolio_volatility`. Without them, each asset has rows.
        """
        asked, names = Asked.of(days, until, risk, level), list(self.assets)
        vector = np.ones(len(names)) if weights is None else weight_vector(weights, names)
        held, fits = (
            np.flatnonzero(vector).tolist(),
            cast(list[TickSVResult], [*self.assets.values()]),
        )
        if stale := [names[k] for k in held if np.isnan(self._diary.variance[k, -1])]:
            raise DataError(
                f"The last session has no prices of {listed(stale)}: give it no weight."
            )
        tables, counts = risk_tables(TickSVResult._standing(fits, self._diary, asked), asked, held)
        if weights is None:
            return by_asset(dict(zip(names, tables, strict=True)))
        each = np.array([self.forecast(int(n) or 1, overnight=bool(n)) for n in counts])
        return portfolio_risk(tables, vector[held], to_correlations(each)[:, held][:, :, held])

    @shown("forecasting")
    def rolling_forecast(self, *, overnight: bool = False) -> pd.DataFrame:
        """Return each session's covariance as `forecast` gave it after the session before.

        The layout is that of `integrated_covariance`, and a short session counts by its own length.
        The first session has a row only after `apply` to later days, which is a test out of sample.
        `overnight` is that of `forecast`.
        """
        sessions, tracks, count = self.sessions, self._tracks(True), len(self.assets)
        seconds, rates = np.bincount(sessions.day, sessions.seconds), self._known.rates
        first = 1 if self.history is None else 0
        forecasts = islice(Outlook(rates).rolling(), len(rates) - len(seconds) + first - 1, None)
        matrices = np.empty((len(seconds) - first, count, count))
        for day, products in enumerate(forecasts, first):
            matrix = self._assembly.matrix([track.expected[day] for track in tracks])
            matrices[day - first] = matrix * products * seconds[day]
        if check_flag("overnight", overnight):
            whole = WholeDays(self._diary, sessions, 1)
            origins = np.searchsorted(self._diary.dates, sessions.dates[first:]) - 1
            for at, origin in enumerate(origins):
                matrices[at] = whole.covariance(origin, matrices[at])
        return matrix_frame(matrices, sessions.index[first:], list(self.assets))

    @shown("applying the fit")
    def apply(
        self,
        panel: Mapping[Name, given.Source[Ticks]] | given.Unread,
        **reading: Unpack[ReadOptions],
    ) -> "TickCovFit":
        """Return these estimates applied to other days of the same assets, given as to `fit`.

        The tables hold only those days. States and forecasts go on from the days before them.
        """
        panel = given.panel(panel, reading)
        if odd := [
            name for name in (*self.assets, *panel) if (name in panel) != (name in self.assets)
        ]:
            raise DataError(f"The panel must hold the fitted assets, but differs by {listed(odd)}.")
        if not (moving := without_halts(panel)):
            raise DataError("No asset's price moves in these days: leave them out.")
        new = Panel.of(moving)
        first = new.sessions.dates[0]
        for name, fit in self.assets.items():
            # Such an asset keeps its fit of earlier days, from which the next `apply` goes on.
            if name not in moving and fit.data.sessions.dates[-1] >= first:
                raise DataError(f"The price of {name!r} never changes: give other days.")
        assets = self._assets_with(new, lambda name, ticks: self.assets[name].apply(ticks))
        evidence = self._read(assets, new.sessions, smoothed=True)
        if (history := self._known.before(first)) is not None and self._has_diary:
            with held_warnings():  # Splits in the earlier days are no news of these.
                history = replace(history, diary=self._diary.on(self._diary.dates < first))
        return replace(
            self, assets=assets, sessions=new.sessions, evidence=evidence, history=history
        )

    @shown("extending")
    def extend(
        self,
        panel: Mapping[Name, given.Source[Ticks]] | given.Unread,
        **reading: Unpack[ReadOptions],
    ) -> "TickCovFit":
        """Return a fit with the same estimates, whose tables hold the old days and the new.

        It equals `apply` on the whole history, and filters only the sessions from the first new
        one on. A day that an asset already has is replaced. An asset without new data lacks the
        new days, and may get them in a later call.

        Args:
            panel: For some or all of the assets, their new days, given as to `fit`.
            **reading: The options of `read_ticks`. A panel's files are by default read in the
                session that the assets share.
        """
        old = {name: fit.data for name, fit in self.assets.items()}
        if not isinstance(panel, Mapping):
            reading = in_same_session(reading, (ticks.sessions for ticks in old.values()))
        new = given.panel(panel, reading)
        if unknown := [name for name in new if name not in old]:
            raise DataError(f"The fit has no asset {listed(unknown)}: leave it out, or fit again.")
        if not (moving := without_halts(new, old)):
            return self
        recent = recent_panel(old, moving)
        first = recent.sessions.dates[0]
        if self.history is not None and first <= self.history.dates[-1]:
            raise DataError(
                f"This is a fit applied to the days after {self.history.dates[-1]}, so it cannot "
                f"take {first}: extend the fit that holds the earlier days."
            )
        assets = self._assets_with(recent, lambda name, ticks: self.assets[name].extend(ticks))
        evidence = self._read(assets, recent.sessions, smoothed=True)
        kept = self.sessions.take(np.flatnonzero(self.sessions.dates[self.sessions.day] < first))
        evidence = followed([each.first(len(kept.dates)) for each in self.evidence], evidence)
        sessions = union([kept, recent.sessions])
        return replace(self, assets=assets, sessions=sessions, evidence=evidence)

    def save(self, path: PathLike) -> None:
        """Write the fit and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)

    def _assets_with(self, panel: Panel, update: Callable[[Hashable, Ticks], Result]) -> Batch:
        """Return the assets' fits, with those in the panel updated."""
        fits = dict(self.assets)
        for name, ticks in zip(panel.names, panel.ticks, strict=True):
            try:
                fits[name] = update(name, ticks)
            except DataError as error:
                raise DataError(f"{name!r}: {error}") from None
        return Batch(fits)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.design, self.groups)

    @cached_property
    def _filtered_evidence(self) -> tuple[CovEvidence, ...]:
        return self._read(self.assets, self.sessions, smoothed=False)

    @property
    def _all_evidence(self) -> tuple[CovEvidence, ...]:
        history = self.history
        return self.evidence if history is None else followed(history.evidence, self.evidence)

    @cached_property
    def _known(self) -> CovHistory:
        """The history, and then these sessions."""
        variances = self.design.tied(Variances.of(self.assets, self.sessions))
        rates = daily_rates(variances, self._edges(None))
        own = CovHistory(self.sessions.dates, self.evidence, rates)
        return own if self.history is None else self.history.then(own)

    @property
    def _has_diary(self) -> bool:
        return self.history is None or self.history.diary is not None

    @cached_property
    def _diary(self) -> Diary:
        """The history's days, and then these. The night between the two is unknown."""
        own = Diary.together([cast(TickSVResult, fit)._diary() for fit in self.assets.values()])
        own = own.on(own.dates >= self.sessions.dates[0])
        if self.history is None:
            return own
        if self.history.diary is None:
            raise DataError("This fit was saved without its earlier nights: apply the first anew.")
        return self.history.diary.then(own)

    def _read(
        self, assets: Batch, sessions: Sessions, *, smoothed: bool
    ) -> tuple[CovEvidence, ...]:
        """Return each group's readings in `sessions`, with which the assets' data end."""
        variances = Variances.of(assets, sessions, smoothed=smoothed)
        samples = self.design.samples([fit.data for fit in assets.values()], sessions, variances)
        work = zip(self.groups, samples, strict=True)
        placement = Placement.recorded(self.device, self.dtype)
        return tuple(
            placement.each(lambda x: x[0].read(x[1], smoothed=smoothed), work, placement.workers)
        )

    def _tracks(self, smoothed: bool) -> list[Track]:
        """A day's smoothed readings use no later day, so they serve filtered paths after it too."""
        shown = self.evidence if smoothed else self._filtered_evidence
        each = zip(self.groups, self._all_evidence, shown, strict=True)
        return [Track(group.motion, evidence, own) for group, evidence, own in each]

    def _edges(self, every: Step | None) -> np.ndarray:
        edges = edges_of(self.sessions, self.sessions.grid(every))
        if every is not None:
            return edges
        return edges[np.searchsorted(self.sessions.day, np.arange(len(self.sessions.dates) + 1))]

    def _times(self, every: Step | None) -> pd.DatetimeIndex:
        if every is None:
            return self.sessions.index.rename("time")
        grid = self.sessions.grid(every)
        return self.sessions.stamps(grid.span, grid.start)

    def _index(self, every: Step | None, assets: Mapping[str, np.ndarray]) -> pd.MultiIndex:
        """Return each time with each of some assets or pairs, given by their places."""
        times, count = self._times(every), len(next(iter(assets.values())))
        if (rows := len(times) * count) > _MOST_ROWS:
            raise DataError(
                f"every={every!r} makes {rows:,} rows and the limit is {_MOST_ROWS:,}: use a "
                "longer interval, fewer days, or integrated_covariance."
            )
        codes = [np.arange(len(times)).repeat(count)]
        codes += [np.tile(places, len(times)) for places in assets.values()]
        levels = [times, *[asset_index(self.assets)] * len(assets)]
        return pd.MultiIndex(levels, codes, names=["time", *assets])

    def _intervals(self, every: Step | None, smoothed: bool) -> Iterator[Interval]:
        smoothed, edges = check_flag("smoothed", smoothed), self._edges(every)
        if every is None or step_nanoseconds(every) % (USUAL_SECONDS * SECOND) == 0:
            every = f"{USUAL_SECONDS}s"
        variances = self.design.tied(
            Variances.of(self.assets, self.sessions, every, smoothed=smoothed)
        )
        tracks = self._tracks(smoothed)
        return intervals(self._assembly, tracks, self.sessions, variances, edges, smoothed=smoothed)

    def _with_errors(
        self, every: Step | None, smoothed: bool
    ) -> tuple[Iterator[Interval], np.ndarray]:
        """Return the intervals, and the standard error of each asset's log variance in each."""
        found = self._intervals(every, smoothed)
        own = Variances.of(self.assets, self.sessions, every, smoothed=smoothed)
        starts = np.searchsorted(own.edges, self._edges(every)[:-1])
        sums = own.rate * np.diff(own.edges)[:, None]
        squares = np.add.reduceat((sums * own.error) ** 2, starts)
        return found, np.sqrt(squares) / np.add.reduceat(sums, starts)


def _reach(level: float) -> float:
    check_probability("level", level)
    return normal_reach(level)
