"""What a fit of TickCov gives: covariances, correlations, betas, portfolios and forecasts."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.arguments import check_count, check_flag, check_probability
from jaxvol._util.display import Card
from jaxvol._util.files import PathLike
from jaxvol._util.progress import shown
from jaxvol.data.sessions import SECOND, Sessions, Step, step_nanoseconds
from jaxvol.data.ticks import ReadOptions, Ticks, describe_sessions
from jaxvol.errors import DataError
from jaxvol.inference.devices import Placement
from jaxvol.inference.results.batch import Batch
from jaxvol.models.tick_cov.forecasting import Outlook
from jaxvol.models.tick_cov.intervals import Assembly, Interval, intervals
from jaxvol.models.tick_cov.measuring.design import CovDesign
from jaxvol.models.tick_cov.measuring.variances import Variances, edges_of
from jaxvol.models.tick_cov.states.group import CovGroup
from jaxvol.models.tick_cov.states.motion import CovEvidence, Track
from jaxvol.models.tick_sv.outputs.asking import USUAL_SECONDS
from jaxvol.models.tick_sv.outputs.bands import normal_reach
from jaxvol.reading import given
from jaxvol.realized.covariance.matrices import position_of, weight_vector
from jaxvol.realized.covariance.panel import Name, Panel, asset_index, listed, matrix_frame

# This share of two variances' errors is taken to be a move that both missed, and the rest to
# correlate as their squared returns do. It was set in simulated markets.
_SHARED_ERROR = 0.5
# A table of more rows would take gigabytes.
_MOST_ROWS = 50_000_000


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class TickCovFit:
    """A fit of `TickCov`. An asset's entries are NaN in the sessions that it lacks.

    With `smoothed=False`, no state estimate uses a tick later than its interval's end. The
    parameters are still those of the fitted sample. `every=None` gives one interval a session,
    whose `time` is its date.

    Attributes:
        assets: Each asset's fit of TickSV on the hours in common, as a `Batch`.
        sessions: The hours in common.
    """

    assets: Batch
    sessions: Sessions
    design: CovDesign
    groups: tuple[CovGroup, ...]
    evidence: tuple[CovEvidence, ...]
    device: str
    dtype: str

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
        alert, notes = None if self.converged else self.message, self.summary().splitlines()[1:-1]
        hint = "Next: correlation(), beta(market), portfolio_volatility(weights), forecast()"
        return Card(title, facts, alert, notes=notes, hint=hint).html()

    @property
    def converged(self) -> bool:
        """Whether the correlations and every asset's volatility converged."""
        return self.status == "converged"

    @property
    def status(self) -> str:
        """Either "converged", or how the first search ended that did not."""
        if not all(group.converged for group in self.groups):
            return "max_iterations"
        return next((fit.status for fit in self.assets.values() if not fit.converged), "converged")

    @property
    def message(self) -> str:
        """The status in a sentence."""
        if not all(group.converged for group in self.groups):
            return "The search for the correlations' level had not settled at its last step."
        if poor := [name for name, fit in self.assets.items() if not fit.converged]:
            return f"The volatility of {listed(poor)} did not converge: see `assets.to_frame()`."
        return "The correlations and every volatility converged."

    @property
    def hours(self) -> str:
        """The usual hours in common, such as "09:30-16:00 America/New_York"."""
        return self._panel.hours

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
            own = ((1 - link**2) * each.fisher_errors()[at]) ** 2
            scales = (1 - link**2) * (error**2 + error[at] ** 2) / 4
            width = reach * ratio * np.sqrt(own + link**2 * np.maximum(scales, 0))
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
    def forecast(self, horizon: int = 1) -> pd.DataFrame:
        """Forecast the covariance of the next session's log returns, as one square frame.

        It is for a session of the regular length, without jumps or the night, and not annualised.

        Args:
            horizon: Add up this many sessions.
        """
        horizon, names = check_count("horizon", horizon), list(self.assets)
        tracks, total = self._tracks(True), np.zeros((len(names), len(names)))
        for ahead, products in enumerate(self._outlook(True).ahead(horizon), 1):
            matrix = self._assembly.matrix([track.ahead(ahead) for track in tracks])
            total += matrix * products * self.sessions.open_seconds
        return pd.DataFrame(total, asset_index(names), asset_index(names, None))

    @shown("forecasting")
    def rolling_forecast(self) -> pd.DataFrame:
        """Return each session's covariance as it was forecast from those before, but the first's.

        The layout is that of `integrated_covariance`. `apply` makes it a test out of sample.
        """
        sessions, tracks, count = self.sessions, self._tracks(False), len(self.assets)
        seconds = np.bincount(sessions.day, sessions.seconds)
        matrices = np.empty((len(seconds) - 1, count, count))
        for day, products in enumerate(self._outlook(False).rolling(), 1):
            matrix = self._assembly.matrix([track.expected[day] for track in tracks])
            matrices[day - 1] = matrix * products * seconds[day]
        return matrix_frame(matrices, sessions.index[1:], list(self.assets))

    @shown("applying the fit")
    def apply(
        self,
        panel: Mapping[Name, given.Source[Ticks]] | given.Unread,
        **reading: Unpack[ReadOptions],
    ) -> "TickCovFit":
        """Return these estimates applied to other days of the same assets, given as to `fit`."""
        panel = given.panel(panel, reading)
        new = Panel.of(panel)
        if odd := [
            name for name in (*self.assets, *panel) if (name in panel) != (name in self.assets)
        ]:
            raise DataError(f"The panel must hold the fitted assets, but differs by {listed(odd)}.")
        ticks = dict(zip(new.names, new.ticks, strict=True))
        fits = {}
        for name, fit in self.assets.items():
            try:
                fits[name] = fit.apply(ticks[name])
            except DataError as error:
                raise DataError(f"{name!r}: {error}") from None
        applied = replace(self, assets=Batch(fits), sessions=new.sessions, evidence=())
        return replace(applied, evidence=applied._read(smoothed=True))

    def save(self, path: PathLike) -> None:
        """Write the fit and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)

    @cached_property
    def _panel(self) -> Panel:
        ticks = tuple(fit.data for fit in self.assets.values())
        return Panel(tuple(self.assets), ticks, self.sessions)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.design, self.groups)

    @cached_property
    def _causal_evidence(self) -> tuple[CovEvidence, ...]:
        return self._read(smoothed=False)

    def _read(self, *, smoothed: bool) -> tuple[CovEvidence, ...]:
        variances = Variances.of(self.assets, self._panel, smoothed=smoothed)
        work = zip(self.groups, self.design.samples(self._panel, variances), strict=True)
        placement = Placement.recorded(self.device, self.dtype)
        return tuple(
            placement.each(lambda x: x[0].read(x[1], smoothed=smoothed), work, placement.workers)
        )

    def _tracks(self, smoothed: bool) -> list[Track]:
        evidence = self.evidence if smoothed else self._causal_evidence
        return [Track(g.motion, each) for g, each in zip(self.groups, evidence, strict=True)]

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
            Variances.of(self.assets, self._panel, every, smoothed=smoothed)
        )
        tracks = self._tracks(smoothed)
        return intervals(self._assembly, tracks, self.sessions, variances, edges, smoothed=smoothed)

    def _with_errors(
        self, every: Step | None, smoothed: bool
    ) -> tuple[Iterator[Interval], np.ndarray]:
        """Return the intervals, and the standard error of each asset's log variance in each."""
        found = self._intervals(every, smoothed)
        own = Variances.of(self.assets, self._panel, every, smoothed=smoothed)
        starts = np.searchsorted(own.edges, self._edges(every)[:-1])
        sums = own.rate * np.diff(own.edges)[:, None]
        squares = np.add.reduceat((sums * own.error) ** 2, starts)
        return found, np.sqrt(squares) / np.add.reduceat(sums, starts)

    def _outlook(self, smoothed: bool) -> Outlook:
        own = self.design.tied(Variances.of(self.assets, self._panel, smoothed=smoothed))
        return Outlook(own, self._edges(None))


def _reach(level: float) -> float:
    check_probability("level", level)
    return normal_reach(level)
