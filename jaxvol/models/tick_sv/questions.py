"""How a TickSV result supplies paths and event studies, and takes new regressors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice
from jaxvol.data.event_times import Times
from jaxvol.data.sessions import Grid, Step
from jaxvol.errors import DataError
from jaxvol.inference.results.bands import PathDraws
from jaxvol.inference.results.questions.event_study import Stretches
from jaxvol.inference.results.result import BANDS
from jaxvol.models.tick_sv.answers import DRAW_COUNTS, Answering, Query
from jaxvol.models.tick_sv.inferring import paths
from jaxvol.models.tick_sv.regressors.announcements import Given


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Questions(Answering):
    """A part of `TickSVResult`."""

    def with_regressors(
        self,
        announcements: Given | None = None,
        covariates: pd.DataFrame | pd.Series | None = None,
    ) -> Self:
        """Return these estimates with more recent lists of the same announcements or covariates.

        Use it before `apply`, `extend` or `live`. Each replaces the model's own, so it must hold
        the past too.
        """
        old = self.model
        model = replace(
            old,
            announcements=old.announcements if announcements is None else announcements,
            covariates=old.covariates if covariates is None else covariates,
        )
        had, has = ([each.name for each in x._regressors()] for x in (old, model))
        if had != has:
            raise DataError(
                f"The fit is of {old!r}: give the same kinds and columns, in the same order, or "
                "fit again."
            )
        return replace(self, model=model)

    def _path_plan(self, draws: int, seed: int) -> PathDraws:
        """Each draw of the parameters costs a pass over the bins, so several paths share one."""
        centre, drawn = self._few_draws(min(draws, DRAW_COUNTS[-1]), seed)
        sets = drawn or [centre or {}]
        return PathDraws(sets, -(-draws // len(sets)))

    def _variance_paths(
        self, grid: Grid, every: Step, plan: PathDraws, draws: int, seed: int, band: str
    ) -> np.ndarray:
        check_choice("band", band, BANDS)
        query = Query.of("spot_volatility", {"every": every})
        fitted = self.model._fitted(None, plan.band)
        drawn = paths.draw(
            fitted, self._measured(smoothed=True), grid, plan.paths, seed, self._placement
        )
        # Neighbouring columns then come from different parameters, so any few are a fair sample.
        order = np.arange(drawn.shape[1]).reshape(-1, plan.paths).T.ravel()[:draws]
        return paths.allowing_for_jumps(drawn[:, order], self._answer(query), self._suspect(query))

    def _times_of(self, events: Times) -> tuple[str, ...]:
        kinds = self.model._kinds
        if not isinstance(events, str) or (events not in kinds and ":" in events):
            return super()._times_of(events)
        if events not in kinds:
            raise DataError(
                f"The model has no announcements called {events!r}: give "
                f"{''.join(f'{kind!r}, or ' for kind in kinds)}a list of times with their hours."
            )
        return kinds[events]

    def _stretches(self) -> Stretches:
        measured = self._measured(smoothed=True)
        table, calendar = measured.table, measured.calendar
        variance = ((table.value - table.floor) * np.exp(table.log_local))[0] * calendar.seconds
        return Stretches(
            *(x[table.shape[0] > 0] for x in (calendar.starts, calendar.ends, variance))
        )
