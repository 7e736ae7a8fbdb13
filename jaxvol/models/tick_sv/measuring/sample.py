"""Measuring: ticks and a state give a table and the next state. A sample is one long update."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.binning import bins as binning
from jaxvol.models.tick_sv.binning.bins import Binning, Bins, Samplings
from jaxvol.models.tick_sv.binning.jumps import Jumps
from jaxvol.models.tick_sv.binning.rows import Calendar, Rows
from jaxvol.models.tick_sv.binning.running import across_assets, along_time, during
from jaxvol.models.tick_sv.calibration import Calibration, Sampling
from jaxvol.models.tick_sv.measuring import table as tables
from jaxvol.models.tick_sv.measuring.proxies import FromProxies
from jaxvol.models.tick_sv.measuring.settings import Measuring, Settings
from jaxvol.models.tick_sv.measuring.table import Table

# A sample is binned in parts of about this many ticks or seconds, to stay in a processor's cache.
_PART_TICKS, _PART_SECONDS = 2**17, 2**20


@saveable
class State(NamedTuple):
    """All that earlier ticks have left. Every array has a row for each asset."""

    binning: Binning
    measuring: Measuring

    @classmethod
    def fresh(cls, calibration: Calibration) -> "State":
        return cls(Binning.fresh(1), Measuring.fresh(calibration))


class Breaks(NamedTuple):
    """Lasting breaks of proxies: the position in `PROXIES`, and when it began in nanoseconds."""

    asset: np.ndarray
    proxy: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, found: FromProxies) -> "Breaks":
        asset, _, proxy = at = np.nonzero(found.broke)
        return cls(asset, proxy, np.rint(found.broke[at]).astype(np.int64) * SECOND)


class Update(NamedTuple):
    """What some ticks give."""

    table: Table
    jumps: Jumps
    breaks: Breaks


def update(
    state: State, rows: Rows, segment: np.ndarray, calendar: Calendar, settings: Settings
) -> tuple[State, Update]:
    """Measure the next bins of some assets, none by a later tick. See `bins.update`."""
    binned, bins, jumps = binning.update(
        state.binning, rows, segment, calendar, settings.sampling, smoothed=False
    )
    measured, found = tables.update(state.measuring, bins, calendar, settings, smoothed=False)
    return State(binned, measured), Update(found.table, jumps, Breaks.of(found.proxies))


def unseen(state: State, calendar: Calendar, settings: Settings) -> Table:
    """Return the table of the next bins as far as it is known before their ticks."""
    return update(state, Rows.none(), np.zeros(0, int), calendar, settings)[1].table


def with_future(so_far: Table, state: State, calendar: Calendar, settings: Settings) -> Table:
    """Return a calendar's table, given that of its first bins and the state after those."""
    later = calendar.part(slice(so_far.value.shape[1], None))
    return along_time(so_far, unseen(state, later, settings)) if later.size else so_far


class BinnedSample(NamedTuple):
    """One asset's whole sessions after the first half of `update`. See `Measured`."""

    calendar: Calendar
    bins: Bins
    jumps: Jumps
    before_last: Binning
    end: Binning


def bin_sample(ticks: Ticks, sampling: Sampling, state: Binning, *, smoothed: bool) -> BinnedSample:
    """Bin all of one asset's ticks."""
    sessions, calendar = ticks.sessions, Calendar.of(ticks.sessions, sampling.bin)
    last = int(np.searchsorted(sessions.day, sessions.day[-1]))
    part = ticks.offsets[:-1] // _PART_TICKS + np.cumsum(sessions.seconds) // _PART_SECONDS
    samplings, parts, before_last = Samplings.of([sampling]), [], state
    for begin, end in pairwise([*run_starts(part[:last]), last, len(sessions.day)]):
        rows = Rows.of(ticks, slice(ticks.offsets[begin], ticks.offsets[end]))
        segment = np.repeat(np.arange(begin, end), np.diff(ticks.offsets[begin : end + 1]))
        own, before_last = calendar.of_segments(begin, end - 1), state
        state, *found = binning.update(state, rows, segment, own, samplings, smoothed=smoothed)
        parts.append(found)
    bins, jumps = zip(*parts, strict=True)
    return BinnedSample(calendar, along_time(*bins), across_assets(*jumps), before_last, state)


@dataclass(frozen=True, eq=False)
class Measured:
    """One asset's whole sessions, with the states before the last of them and after it."""

    calendar: Calendar
    table: Table
    jumps: Jumps
    breaks: Breaks
    before_last: State
    end: State

    @classmethod
    def of(
        cls, ticks: Ticks, calibration: Calibration, state: State, *, smoothed: bool
    ) -> "Measured":
        """Measure some ticks. If `smoothed`, each bin uses its whole segment."""
        binned = bin_sample(ticks, calibration.sampling, state.binning, smoothed=smoothed)
        return cls.of_bins(binned, calibration, state.measuring, smoothed=smoothed)

    @classmethod
    def of_bins(
        cls, binned: BinnedSample, calibration: Calibration, state: Measuring, *, smoothed: bool
    ) -> "Measured":
        calendar, settings, parts, before = binned.calendar, Settings.of([calibration]), [], state
        last = int(np.searchsorted(calendar.day, calendar.day[-1]))
        for begin, end in pairwise(sorted({0, last, calendar.size})):
            bins, own, before = (
                during(binned.bins, at := slice(begin, end)),
                calendar.part(at),
                state,
            )
            state, found = tables.update(state, bins, own, settings, smoothed=smoothed)
            parts.append((found.table, Breaks.of(found.proxies)))
        table, breaks = zip(*parts, strict=True)
        states = State(binned.before_last, before), State(binned.end, state)
        return cls(calendar, along_time(*table), binned.jumps, across_assets(*breaks), *states)

    def then(self, later: "Measured", calendar: Calendar) -> "Measured":
        """Return these sessions up to some later ones, and those, on the calendar of both."""
        time = later.calendar.sessions.open[0]
        table = along_time(
            during(self.table, slice(calendar.size - later.calendar.size)), later.table
        )
        jumps = jax.tree.map(lambda column: column[self.jumps.start < time], self.jumps)
        jumps = across_assets(jumps, later.jumps)
        return Measured(calendar, table, jumps, later.breaks, later.before_last, later.end)

    @property
    def is_halted(self) -> np.ndarray:
        """Which segments hold one frozen price and nothing else."""
        segment = self.calendar.grid.span
        froze, moved = (
            np.bincount(segment, x[0]) for x in (self.table.is_frozen, self.table.has_moved)
        )
        return (froze > 0) & (moved == 0)
