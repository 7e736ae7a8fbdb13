"""Forecasts from a live feed, by the passes that a fit's forecasts take."""

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Grid, Sessions, Step
from jaxvol.inference.devices import Placement
from jaxvol.kernels.cpu.host import host_device
from jaxvol.models.tick_sv.live.desk import LiveDesk
from jaxvol.models.tick_sv.live.engine import LiveEngine
from jaxvol.models.tick_sv.live.span import LiveSpan
from jaxvol.models.tick_sv.outputs import ahead
from jaxvol.models.tick_sv.outputs.answers import Case, Inquiry, answers
from jaxvol.models.tick_sv.outputs.asking import usual_interval
from jaxvol.models.tick_sv.outputs.bands import Moments
from jaxvol.models.tick_sv.outputs.horizons import future_of
from jaxvol.models.tick_sv.tables.table import Table


def of_desk(
    desk: LiveDesk, horizon: Step | None, every: Step | None, wanted: ahead.Wanted
) -> list[pd.DataFrame]:
    """Return each lane's forecast."""
    engine = desk.engine
    setup, span, past = engine.setup, engine.span, engine.past_by_now()
    now = span.reached(setup.block)
    # With only the last block under way, it is the next session that a user wants to know of.
    if len(desk.pending) and now + setup.block * SECOND >= span.close:
        now = span.close
    known = span.sessions.take(np.arange(span.index + 1))
    sessions, grid = future_of(known, now, horizon, every)
    _score_last_span(engine)
    tables = list(span.tables(setup.block, engine.seasons, past))
    frames = []
    for lane, variance in enumerate(_variances(engine, span, tables, "future", sessions, grid)):
        coming = ahead.jumps_to_come(setup.profiles[lane], past.jump_means[lane], sessions, grid)
        outlook = ahead.Outlook(sessions, grid, variance, coming)
        frames.append(
            outlook.frame(variance.band(wanted.level), wanted, engine.records[lane, None])
        )
    return frames


def _score_last_span(engine: LiveEngine) -> None:
    """Add the last whole span to the records. It is left until now, as it would hold up ticks."""
    if (span := engine.unscored) is None:
        return
    setup, sessions = engine.setup, span.sessions
    grid = span.grid(usual_interval(setup.block))
    tables = list(span.tables(setup.block, engine.seasons, span.past))
    returns, added = span.returns_over(grid, setup.block), []
    for lane, time in enumerate(engine.fitted_until):
        returns[lane, grid.start * SECOND < time - span.open] = np.nan
    for lane, variance in enumerate(_variances(engine, span, tables, "rolling", sessions, grid)):
        table, profile, means = tables[lane], setup.profiles[lane], span.past.jump_means[lane]
        coming = ahead.jumps_after(table, profile, means, sessions, grid, is_rolling=True)
        added.append(ahead.Outlook(sessions, grid, variance, coming).records(returns[lane])[-1])
    engine.records, engine.unscored = engine.records + np.array(added), None


def _variances(
    engine: LiveEngine,
    span: LiveSpan,
    tables: list[Table],
    view: str,
    sessions: Sessions,
    grid: Grid,
) -> list[Moments]:
    cases = []
    for lane, (model, table) in enumerate(zip(engine.setup.models, tables, strict=True)):
        asset = model._asset_of(span.sessions, table, causal=True)
        inquiry = Inquiry(view, model, asset, sessions, grid, span.index)
        cases.append(Case(inquiry, *engine.setup.draws_of(lane)))
    placement = Placement((host_device(),), np.dtype(float))
    return [answer.variance for answer in answers(cases, placement)]
