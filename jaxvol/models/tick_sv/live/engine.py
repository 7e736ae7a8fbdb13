"""Closing the blocks of assets that share their hours, from clean ticks to bands."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.models.tick_sv.live.compiled.cells import CELLS, Block, Cells, Closed, Counts
from jaxvol.models.tick_sv.live.compiled.groups import Groups, Leaves
from jaxvol.models.tick_sv.live.host import cleaning
from jaxvol.models.tick_sv.live.host.cleaning import LiveTail
from jaxvol.models.tick_sv.live.host.rows import LiveRows
from jaxvol.models.tick_sv.live.host.summing import Jump, Slice, summed
from jaxvol.models.tick_sv.live.setup import LiveSetup, Seasons
from jaxvol.models.tick_sv.live.span import Calendar, LivePast, LiveSpan
from jaxvol.models.tick_sv.outputs.bands import Moments
from jaxvol.models.tick_sv.states.chains import POWERS, Sums

_SUSPECT = Closed._fields.index("suspect")


class Done(NamedTuple):
    """Some blocks that were closed.

    Attributes:
        start, seconds: In nanoseconds, and their lengths.
        band: The mean, the lower and the upper end of their variance, `(3, blocks, lanes)`.
        spikes: The number of ticks that were dropped as bad.
    """

    start: np.ndarray
    seconds: np.ndarray
    band: np.ndarray
    jumps: list[Jump]
    spikes: int


@saveable
@dataclass(eq=False)
class LiveEngine:
    """The causal pass of some lanes.

    Attributes:
        state: That of the compiled step, or nothing before the first block.
        records: Those of `risk`, with a row for each lane.
        unscored: The last whole span, until a forecast has added its returns to the records.
        fitted_until: Each lane's last tick of the fit, whose returns the records began with.
    """

    setup: LiveSetup
    level: float
    span: LiveSpan
    tail: LiveTail
    state: Leaves
    records: np.ndarray
    unscored: LiveSpan | None = None
    fitted_until: tuple[int, ...] = ()

    @cached_property
    def seasons(self) -> Seasons:
        return self.setup.seasons(self.span.sessions)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.setup.habits())

    @cached_property
    def _units(self) -> np.ndarray:
        return np.exp(self.setup.params["mu"])[:, None] ** POWERS[:, None, None, None]

    @cached_property
    def calendar(self) -> Calendar:
        return self.span.calendar(self.setup, self.seasons)

    def past_by_now(self) -> LivePast:
        return self.span.past_by_now(self.setup, self.seasons, self.calendar)

    def open(self, sessions: Sessions, at: int, is_active: np.ndarray) -> None:
        """Go on to another span. All the blocks of this one are done."""
        past, self.unscored = self.past_by_now(), self.span
        self.span = LiveSpan.opened(sessions, at, is_active, past, self.setup.block)
        self.tail.open_span()
        del self.calendar

    def close(self, rows: LiveRows, stop: int, *, is_clean: bool) -> Iterator[Done]:
        """Close the span's blocks up to `stop`, given their ticks in order of time."""
        span, most = self.span, self._groups.most
        while span.done < stop:
            count = min(stop - span.done, most)
            end = span.open + (span.done + count) * self.setup.block * SECOND
            own = int(np.searchsorted(rows.time, end, "right"))
            yield self._close(rows[:own], count, most, is_clean)
            rows = rows[own:]

    def _close(self, rows: LiveRows, count: int, most: int, is_clean: bool) -> Done:
        setup, span, lanes = self.setup, self.span, len(self.setup)
        at = np.minimum(np.arange(span.done, span.done + most), len(span.rows) - 1)
        known = Calendar(*(column[at] for column in self.calendar))
        blocks = Slice(span.open, setup.block, known.start, known.seconds)
        cells = np.zeros((most, len(Cells._fields), CELLS, lanes))
        counts = np.zeros((most, len(Counts._fields), lanes))
        rows, spikes = self._cleaned(rows.in_order(rows.lane), blocks, is_clean)
        placed = summed(rows, self.tail, blocks, cells, counts) if len(rows) else None

        curves = self.seasons.curves[known.slot]
        given = Block(cells, counts, *known[:5], curves, known.timed)
        self.state, (closed, is_cut, sums) = self._groups.close(
            self.state, span.opening, given, count
        )
        span.rows[span.done : span.done + count] = closed[:count]
        span.done += count

        # All rows are summarised, so that no block's rounding depends on how many came with it.
        by_draw = sums.transpose(1, 2, 0, 3) * self._units
        drawn = Sums(*np.ascontiguousarray(by_draw[:, 0 if setup.has_centre else 1 :]))
        band = Moments.of(drawn, setup.has_centre).band(self.level)
        band[1] *= 1 - closed[:, _SUSPECT]
        jumps = []
        if placed is not None and is_cut.any():
            jumps = list(placed.jumps(is_cut, are_bars=setup.kind == "bars"))
        real = np.count_nonzero(known.seconds[:count])
        start = span.open + known.start[:real].astype(np.int64) * SECOND
        return Done(start, known.seconds[:real], band[:, :real], jumps, spikes)

    def _cleaned(self, rows: LiveRows, blocks: Slice, is_clean: bool) -> tuple[LiveRows, int]:
        setup, span, spikes = self.setup, self.span, np.zeros(0, int)
        if not len(rows):
            return rows, 0
        if not is_clean:
            if setup.has_ties.any():
                length, median = span.close - span.open, setup.kind == "trades"
                rows = cleaning.without_ties(rows, span.open, length, median=median)
            block, limits = blocks.cells(rows.time) // CELLS, setup.spike_limits
            spikes = cleaning.find_spikes(
                rows, block, self.tail, limits, are_bars=setup.kind == "bars"
            )
        cleaning.note_raw(rows, self.tail)
        rows = cleaning.without(rows, spikes)
        if len(rows):
            rows = cleaning.without_freezes(rows, self.tail)
        if len(rows):
            rows = cleaning.with_opens(rows, self.tail, span.open, setup.bar_lengths)
        return rows, len(spikes)
