"""How a TickSV result comes by its tables and moments. It keeps both, and computes each once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util import threads
from jaxvol._util.arguments import check_flag, check_probability, check_seed
from jaxvol._util.bundling import bundles
from jaxvol._util.saving import UNSAVED
from jaxvol.data.sessions import Grid, Step, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import host_generator, variance_bands
from jaxvol.inference.results.questions.horizons import future_of
from jaxvol.inference.results.questions.intraday import Intraday
from jaxvol.models.tick_sv.base import Tables, TickSVBase
from jaxvol.models.tick_sv.binning.rows import Calendar, next_bin
from jaxvol.models.tick_sv.binning.running import across_assets, during
from jaxvol.models.tick_sv.inferring import chains
from jaxvol.models.tick_sv.inferring.bands import Moments
from jaxvol.models.tick_sv.inferring.chains import Chain
from jaxvol.models.tick_sv.inferring.moments import chain_of, moments
from jaxvol.models.tick_sv.inferring.requests import (
    Cuts,
    Fitted,
    Request,
    View,
    request,
    with_segments,
)
from jaxvol.models.tick_sv.measuring.sample import Measured, with_future
from jaxvol.models.tick_sv.measuring.table import Table

# Each draw of the parameters costs a pass over the bins, and they matter less the more bins there
# are. So draws times bins is about this, and the draws are one of these numbers.
_DRAWN_BINS, DRAW_COUNTS = 60_000, (0, 1, 2, 3, 4, 6, 8, 12, 24)
# Pieces times draws are computed this many at a time, which bounds memory.
_AT_ONCE = 2**21
# Assets are answered together up to this many bins, which fill an accelerator's widest call. A CPU
# gains nothing from so many.
_BINS_TOGETHER, _BINS_ON_CPU = 800_000, 200_000
# The moments of this many queries are kept.
_KEPT_QUERIES = 4


class Query(NamedTuple):
    """Which intervals are wanted, given which ticks. An `every` of None means whole segments."""

    view: View
    every: timedelta | None
    seed: int
    horizon: timedelta | None = None

    @classmethod
    def of(cls, verb: str, options: Mapping[str, object]) -> "Query":
        """Return what a result's method needs, given its arguments by name."""

        def length(name: str, default: str | None) -> pd.Timedelta | None:
            given = options.get(name, default)
            return None if given is None else pd.Timedelta(step_nanoseconds(given))

        seed, every = check_seed(options.get("seed", 0)), length("every", "5min")
        if verb == "forecast":
            return cls("future", every, seed, length("horizon", None))
        if verb == "rolling_forecast":
            return cls("rolling", every, seed)
        if verb == "integrated_variance":
            return cls("smoothed", None, seed)
        smoothed = check_flag("smoothed", options.get("smoothed", True))
        return cls("smoothed" if smoothed else "filtered", every, seed)


class Subject(NamedTuple):
    """A query's intervals, and the table that they lie in."""

    table: Table
    calendar: Calendar
    grid: Grid


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answering(Intraday[TickSVBase, Ticks]):
    """The part of `TickSVResult` that users do not see."""

    _tables: Tables | None = field(default=None, metadata=UNSAVED)

    def __post_init__(self) -> None:
        held = self._tables
        if held is None or held.model is not self.model or held.ticks is not self.data:
            object.__setattr__(self, "_tables", Tables(self.model, self.data, {}))

    @property
    def _held(self) -> dict[bool, Measured]:
        assert self._tables is not None
        return self._tables.measured

    def _measured(self, *, smoothed: bool) -> Measured:
        if smoothed not in self._held:
            with self._placement.active():
                self._held[smoothed] = self.model._measured(self.data, smoothed=smoothed)
        return self._held[smoothed]

    def _release(self) -> None:
        self._held.clear()

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        """Return the estimates, unless the mean is over the draws, and draws of the parameters."""
        raise NotImplementedError

    def _fitted(self, seed: int = 0) -> Fitted:
        if self.status == "failed":
            raise DataError(f"A failed fit gives no volatility. {self.message}")
        wanted = _DRAWN_BINS // max(self.model._calibrated.bins, 1)
        count = next((each for each in DRAW_COUNTS if each >= wanted), DRAW_COUNTS[-1])
        return self.model._fitted(*self._few_draws(count, seed))

    def _subject(self, query: Query) -> Subject:
        measured, sessions = self._measured(smoothed=query.view == "smoothed"), self.data.sessions
        if query.view != "future":
            return Subject(measured.table, measured.calendar, sessions.grid(query.every))
        now = next_bin(self.data, self.model._bin)
        later, grid = future_of(sessions, now, query.horizon, query.every)
        so_far = during(measured.table, slice(np.flatnonzero(measured.calendar.opens)[-1], None))
        segment = int(np.count_nonzero(sessions.day == sessions.day[-1])) - 1
        calendar = Calendar.of(later, self.model._bin).of_segments(segment, grid.span[-1])
        with self._placement.active():
            table = with_future(so_far, measured.end, calendar, self.model._settings)
        return Subject(table, calendar, grid)

    @cached_property
    def _known(self) -> dict[Query, Moments]:
        """The moments of the latest queries. After `extend` they lack the new days at first."""
        return {}

    def _brings_days(self, query: Query) -> bool:
        """Tell whether a query's pass of the smoother is also to serve `integrated_variance`."""
        is_new = self._known.keys().isdisjoint([query, query._replace(every=None)])
        return is_new and query.view == "smoothed" and query.every is not None

    def _requests(self, query: Query) -> Iterator[Request]:
        """Yield the requests for the intervals that are not yet known, a few segments each."""
        table, calendar, grid = self._subject(query)
        first = len(self._known[query].mean) if query in self._known else 0
        if first == len(grid.span):
            return
        if self._brings_days(query):
            grid = with_segments(grid)[0]
        fitted = self._fitted(query.seed)
        pieces = np.cumsum(np.ceil((grid.end - grid.start)[first:] / calendar.bin))
        part = pieces[np.searchsorted(grid.span[first:], grid.span[first:])] // (
            _AT_ONCE // fitted.params["mu"].size
        )
        for number in np.unique(part):
            at = first + np.flatnonzero(part == number)
            yield request(
                query.view, fitted, table, calendar, Grid(*(column[at] for column in grid))
            )

    def _learn(self, query: Query, found: Sequence[Moments]) -> None:
        if self._brings_days(query):
            both, is_whole = across_assets(*found), with_segments(self._subject(query).grid)[1]
            self._known[query._replace(every=None)] = Moments._make(x[is_whole] for x in both)
            found = [Moments._make(x[~is_whole] for x in both)]
        earlier = [self._known.pop(query)] if query in self._known else []
        self._known[query] = across_assets(*earlier, *found)
        for oldest in list(self._known)[:-_KEPT_QUERIES]:
            del self._known[oldest]

    def _answer(self, query: Query) -> Moments:
        """Return the moments of a query's intervals. They are NaN where the market was halted."""
        self._learn(
            query, [moments([x], self._placement)[0].moments for x in self._requests(query)]
        )
        found = self._known[query]
        if query.view in ("rolling", "future"):
            return found
        is_halted = self._measured(smoothed=query.view == "smoothed").is_halted
        is_missing = is_halted[self.data.sessions.grid(query.every).span]
        return Moments._make(np.where(is_missing, np.nan, column) for column in found)

    def _moments(self, every: Step | None, smoothed: bool) -> Moments:
        """Return those of `spot_volatility`'s intervals, for a model that builds on this one."""
        return self._answer(Query.of("spot_volatility", {"every": every, "smoothed": smoothed}))

    @classmethod
    def _work_ahead(cls, results: Sequence[Self], verb: str, options: Mapping[str, object]) -> None:
        """Answer a query for many assets in the same calls."""
        if verb == "jumps":
            return
        query = Query.of(verb, options)

        def asked(result: Self) -> list[Request]:
            # A fault is raised when that asset's own method is called.
            with suppress(DataError):
                return list(result._requests(query))
            return []

        for placement in {result._placement for result in results}:
            alike = [result for result in results if result._placement == placement]
            most = _BINS_ON_CPU if placement.on_cpu else _BINS_TOGETHER
            for wave in bundles(alike, lambda result: result.nobs, most):
                requests = threads.each(asked, wave)
                found = iter(moments([x for own in requests for x in own], placement))
                for result, own in zip(wave, requests, strict=True):
                    if own:
                        result._learn(query, [next(found).moments for _ in own])

    def _band(
        self, query: Query, level: float, draws: int | None, *, by_day: bool = False
    ) -> np.ndarray:
        """Return the rows mean, lower and upper of the variance in each interval, or each day."""
        check_probability("level", level)
        found = self._answer(query)
        if by_day:
            found = found.summed(self.data.sessions.day)
        if draws is None:
            return found.band(level)
        return np.where(np.isnan(found.mean), np.nan, self._drawn(query, level, draws, by_day))

    def _suspect(self, query: Query, groups: np.ndarray | None = None) -> np.ndarray:
        """Return the share of each interval's or group's variance that may be small jumps."""
        table, calendar, grid = self._subject(query)
        cuts = Cuts.of(grid, calendar)
        labels = cuts.interval if groups is None else groups[cuts.interval]
        weight = cuts.seconds / (1 - table.suspect[0, cuts.row])
        weight *= np.exp(table.log_local[0, cuts.row])
        return np.bincount(labels, weight * table.suspect[0, cuts.row]) / np.bincount(
            labels, weight
        )

    def _drawn(self, query: Query, level: float, draws: int, by_day: bool) -> np.ndarray:
        """Return `_band` from simulated paths."""
        plan, placement = self._checked_plan(level, draws, query.seed), self._placement
        table, calendar, grid = self._subject(query)

        def build(part: Grid) -> PathSampler:
            ends = np.diff(calendar.sessions.day[part.span], append=-1) != 0

            @lru_cache(maxsize=1)
            def chain_at(items: tuple[tuple[str, float], ...]) -> Chain[np.ndarray]:
                fitted = self.model._fitted(dict(items), [])
                chain = chain_of(request(query.view, fitted, table, calendar, part), placement)
                if by_day:
                    chain.last[chain.last] = ends
                return chain

            def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
                return chains.draw(chain_at(tuple(params.items())), host_generator(key), paths)

            return sample

        with placement.active():
            return variance_bands(build, calendar.sessions, grid, plan, level, query.seed)
