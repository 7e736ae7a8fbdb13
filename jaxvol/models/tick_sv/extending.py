"""Going on from a result's last sessions into new ones, from the states that they left."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxvol.data.joining import joined
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.evaluation import total_at
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.task import Task
from jaxvol.models.tick_sv import doubts
from jaxvol.models.tick_sv.answers import Answering
from jaxvol.models.tick_sv.base import Checkpoint, Tables
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.binning.running import during
from jaxvol.models.tick_sv.inferring.bands import Moments
from jaxvol.models.tick_sv.measuring.sample import Measured

R = TypeVar("R", bound=Answering)


def start_for(result: Answering, ticks: Ticks) -> Checkpoint | None:
    """Return the states before some ticks that begin with a result's last session, or after it."""
    sessions = result.data.sessions
    earlier = sessions.close[sessions.day < sessions.day[-1]]
    is_later = ticks.sessions.open[0] >= sessions.close[-1]
    if not (is_later or (len(earlier) and ticks.sessions.open[0] >= earlier[-1])):
        return None
    both = result._measured(smoothed=True), result._measured(smoothed=False)
    if is_later:
        return Checkpoint(int(sessions.close[-1]), *(each.end for each in both))
    return Checkpoint(int(earlier[-1]), *(each.before_last for each in both))


def extended(result: R, new: object) -> R:
    """Return a result with new days. Only those are measured, unless they lie among the old."""
    model, old = result.model, result.data
    if result.status == "failed":
        raise DataError(f"A failed fit cannot be extended. {result.message}")
    if not isinstance(new, Ticks):
        raise DataError(
            f"extend takes Ticks, a path, a frame or a Series, not {type(new).__name__}."
        )
    ticks, first = joined(old, new), new.sessions.dates[0]
    added = ticks.select(start=str(first))
    if not model._suits(added):
        raise DataError(
            f"The new bars are not as long as those of {old!r}: resample, or fit again."
        )
    doubts.warn_of_lacking(model._calibrated.columns, new.extra)
    calendar, tables = Calendar.of(ticks.sessions, model._bin), {}
    goes_on, result_table = first >= old.sessions.dates[-1], result._measured(smoothed=True)
    with result._placement.active():
        for smoothed, known in result._held.items():
            if goes_on:
                state = known.end if first > old.sessions.dates[-1] else known.before_last
                later = Measured.of(added, model._calibrated, state, smoothed=smoothed)
                tables[smoothed] = known.then(later, calendar)
            else:
                tables[smoothed] = later = model._measured(ticks, smoothed=smoothed)
            if smoothed:
                doubts.warn_of_sample(later)
                doubts.warn_of_covariates(model._covariates, model._calibrated, later.calendar)

    longer = replace(result, data=ticks, nobs=calendar.size, _tables=Tables(model, ticks, tables))
    kept = int(np.count_nonzero(old.sessions.dates[old.sessions.day] < first))
    if isinstance(longer, Fit) and isinstance(result, Fit):
        change = _log_likelihood(result, tables[True], kept) - _log_likelihood(
            result, result_table, kept
        )
        longer = replace(longer, log_likelihood=result.log_likelihood + change)
    for query, found in result._known.items():
        if query.view != "future":
            count = np.searchsorted(old.sessions.grid(query.every).span, kept)
            longer._known[query] = Moments._make(column[:count] for column in found)
    return longer


def _log_likelihood(fit: Fit, measured: Measured, first: int) -> float:
    """Return the log-likelihood of the segments from one on."""
    bins = slice(np.searchsorted(measured.calendar.grid.span, first), None)
    if not (calendar := measured.calendar.part(bins)).size:
        return 0.0
    observations = fit.model._observations(during(measured.table, bins), calendar)
    task = Task(fit.model, fit.data, observations, fit.model._listing())
    return total_at(task, fit.estimates, fit._placement)
