"""Price events as readings of the variance.

However the variance moves, that of a spell is its credit times an exit time Z. So a spell is a
reading of the variance over its own length, with an error that is known.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol.data.durations import Baseline, Durations
from jaxvol.data.thresholds import MIN_EVENTS
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.model import Model
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.totals import RoughTotal
from jaxvol.inference.results.truth.readings import Ceilings, Reader, Readings, Scale
from jaxvol.kernels.laws import exit_time
from jaxvol.models.carry_over import rule_of
from jaxvol.models.spells_to_intervals import search_spans
from jaxvol.realized.duration_variance import TAIL_EVENTS

_EXIT_TIME_VARIANCE = 2 / 3
_LEAN = exit_time.MEAN_LOG / _EXIT_TIME_VARIANCE
# A stretch of m spells lasts at least (1 - 0.9 / m) of a 78th of the session. So a usual spell is
# a reading by itself, a burst is one reading and not many wild ones, and a span has few readings.
_STRETCHES, _LONE_DISCOUNT = 78, 0.9
# Spells below this share of the mean are bursts of prints, whose length says little of the rate.
_BURST = 0.01


class Running(NamedTuple):
    """The spells that are under way at some times.

    Attributes:
        spell: Their positions among the spells with each series' tail after its last.
        before: Those of the completed spells that they follow, or -1 for a series' first.
        age, credit: How long they have lasted, and the variance that their events stand for.
    """

    spell: np.ndarray
    before: np.ndarray
    age: np.ndarray
    credit: np.ndarray

    @classmethod
    def at(cls, data: Durations, span: np.ndarray, time: np.ndarray) -> "Running":
        if data.credit is None or data.tail_credit is None:
            raise DataError("Only price durations give a volatility: use price_durations.")
        start = data._with_tails(data.start, data.tail_start)
        credit = data._with_tails(data.credit, data.tail_credit)
        series = data._with_tails(data.span, np.arange(len(data.tail)))
        first = data.offsets[span] + span
        spell = np.maximum(search_spans(series, start, span, time) - 1, first)
        before = np.where(spell > first, spell - span - 1, -1)
        return cls(spell, before, np.maximum(time - start[spell], 0.0), credit[spell])


class EventModel(Model[Durations]):
    """A model of durations. What events say of the variance does not depend on its equations."""

    def _readers(self, params: HostParams, data: Durations) -> tuple[Reader, ...]:
        """Return the one reader of price durations. Others have none."""
        return () if data.credit is None or data.sessions is None else (partial(_read, data),)

    def _watched(self, data: Durations) -> float:
        return float(data.tail_start[-1] + data.tail[-1])

    def _without_hindsight(self, data: Durations, *, warns: bool) -> Durations:
        causal, rule = data.causal, rule_of(data)
        if causal is not None and not data.covariates:
            return replace(causal._with_correction(data.correction), baseline=Baseline.of(data))
        if warns and rule is not None and rule.has_hindsight:
            warn(
                "Each day's threshold comes from all of that day's ticks, so these forecasts look "
                "ahead. Fit to price_durations(ticks, per_day=78, predicted=True) instead.",
                DataWarning,
            )
        return data

    def _rough_total(self, params: HostParams, data: Durations) -> RoughTotal | None:
        """Return the variance that the events are credited with, if they came from ticks."""
        if data.realized is None or data.credit is None or data.tail_credit is None:
            return None
        variance = float(data.credit.sum() + TAIL_EVENTS * data.tail_credit.sum())
        return RoughTotal(variance, data.realized, "use a wider threshold, with the correction")


def _read(data: Durations, span: int, smoothed: bool) -> Readings:
    assert data.credit is not None and data.tail_credit is not None and data.sessions is not None
    rows = slice(*data.offsets[span : span + 2])
    times = np.r_[data.start[rows], data.tail_start[span]]
    credited = np.cumsum(np.r_[0.0, data.credit[rows], data.tail_credit[span]])
    length = data.sessions.open_seconds / _STRETCHES
    cuts = _cuts(times, length)
    edges, totals, ceilings = times[cuts], credited[cuts], None
    if not smoothed:
        events = np.arange(len(times))
        opened = cuts[np.searchsorted(cuts, events, side="right") - 1]
        error = _EXIT_TIME_VARIANCE / (events + 1 - opened)
        ceilings = Ceilings(times, credited[1:] - credited[opened], error)
    elif (last_tick := times[-1] + data.tail[span]) - times[0] >= (1 - _LONE_DISCOUNT) * length:
        # The last stretch takes in what is left of the span.
        kept = max(len(cuts) - 1, 1)
        cuts, edges = np.r_[cuts[:kept], len(times) - 1], np.r_[edges[:kept], last_tick]
        totals = np.r_[totals[:kept], credited[-2] + TAIL_EVENTS * data.tail_credit[span]]
    error = _EXIT_TIME_VARIANCE / np.maximum(np.diff(cuts), 1)
    readings = Readings(edges, np.diff(totals), error, _LEAN, ends_at_events=True)
    return readings._replace(scale=_scale(data, rows), ceilings=ceilings)


def _scale(data: Durations, rows: slice) -> Scale | None:
    """Measure the error of the credit in one span.

    Where events come fast, trades overshoot the threshold by more. Where they come slowly, noise
    has more tries at it. A spell's own length shares its noise with its correction, so the two
    spells before it stand in for the rate.
    """
    if data.corrections is None:
        # Made-up events have an exact credit. Older files did not keep the corrections.
        return None if data.correction == 1 else Scale()
    factors = data.corrections[rows] / data.correction
    if len(known := factors[np.isfinite(factors)]) < MIN_EVENTS:
        return Scale()
    rates = -np.log(data.values[rows] + _BURST * data.values[rows].mean())
    before = rates[1:-1] + rates[:-2]
    before -= before.mean()
    rises = np.nan_to_num(factors[2:] - known.mean()) * before
    error = known.var(ddof=1) / len(known)
    return Scale(known.mean(), error, rises.sum(), before @ rates[2:], rises @ rises)


def _cuts(times: np.ndarray, length: float) -> np.ndarray:
    """Return the positions in `times` at which stretches meet. No cut depends on a later time."""
    cuts, opened = [0], times[0]
    for at, time in enumerate(times[1:].tolist(), 1):
        if time - opened >= length * (1 - _LONE_DISCOUNT / (at - cuts[-1])):
            cuts.append(at)
            opened = time
    return np.array(cuts)
