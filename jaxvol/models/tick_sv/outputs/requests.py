"""What a device needs to give the law of the variance on a grid, as columns on the host."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.data.sessions import Grid
from jaxvol.models.tick_sv.states import levels
from jaxvol.models.tick_sv.tables.table import Table

Columns = Mapping[str, np.ndarray]
# Given all the ticks; given the blocks that have ended by an interval's end; forward from a block.
View = Literal["hindsight", "as known", "ahead"]

# Whatever the parameters, no log variance lies further than this below the lowest local estimate
# so far, or above the highest.
REACH = (12.0, 6.0)


class Ragged(NamedTuple):
    """Columns whose rows are those of one span after another."""

    columns: Columns
    lengths: np.ndarray

    def rows(self, spans: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rows `(steps, spans)`, and which are real. The others repeat a span's last."""
        step, lengths = np.arange(steps)[:, None], self.lengths[spans]
        opens = np.cumsum(self.lengths)[spans] - lengths
        return opens + np.minimum(step, lengths - 1), step < lengths


class Request(NamedTuple):
    """Some intervals of one asset.

    Attributes:
        block: The seconds in a block.
        blocks: What the filter and the smoother read, for these spans and maybe others.
        spans: The spans that hold the intervals.
        pieces: The fields of `laws.Pieces` and what else the view reads, for those spans.
    """

    view: View
    block: int
    blocks: Ragged
    spans: np.ndarray
    pieces: Ragged


class Cuts(NamedTuple):
    """Intervals cut at the ends of blocks.

    Attributes:
        interval: The position of each piece's interval in the grid.
        span, block: Its span, and the number of its block in that.
        seconds: Its length.
        together: The number of pieces in its interval.
    """

    interval: np.ndarray
    span: np.ndarray
    block: np.ndarray
    seconds: np.ndarray
    together: np.ndarray

    @classmethod
    def of(cls, grid: Grid, length: int) -> "Cuts":
        first = (grid.start // length).astype(int)
        counts = np.ceil(grid.end / length).astype(int) - first
        interval = np.repeat(np.arange(len(first)), counts)
        block = first[interval] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
        begin = np.maximum(length * block, grid.start[interval])
        seconds = np.minimum(length * (block + 1), grid.end[interval]) - begin
        return cls(interval, grid.span[interval], block, seconds, counts[interval])

    def rows(self, table: Table) -> np.ndarray:
        """Return the row of each piece's block."""
        return (np.cumsum(table.lengths) - table.lengths)[self.span] + self.block

    def first_block(self, labels: np.ndarray) -> np.ndarray:
        """Return the block of the first piece that has each piece's label."""
        starts = run_starts(labels)
        return np.repeat(self.block[starts], run_lengths(starts, len(labels)))


class Asset:
    """One asset's table, and the requests for its intervals.

    Args:
        series: What the likelihood reads.
    """

    def __init__(self, table: Table, series: Columns, block: int) -> None:
        self.table, self.series, self.block = table, series, block
        local, is_known = series["log_local"], np.maximum.accumulate(table.blocks.shape > 0)
        lowest = np.minimum.accumulate(np.where(is_known, local, np.inf))
        self._limits = {
            "low": np.where(is_known, lowest - REACH[0], -np.inf),
            "high": np.where(is_known, np.maximum.accumulate(local) + REACH[1], 0.0),
        }

    def hindsight(self, grid: Grid) -> Request:
        """Ask for the intervals given all the ticks."""
        cuts = Cuts.of(grid, self.block)
        more = {**self._limits, **levels.anchors(self.table), "last": self.table.last_in(None)}
        return self._request("hindsight", self._blocks(more), cuts, cuts.rows(self.table), {})

    def as_known(self, grid: Grid) -> Request:
        """Ask for each interval given the blocks that have ended by its end."""
        cuts = Cuts.of(grid, self.block)
        rows = cuts.rows(self.table)
        is_open = self.table.grid.end[rows] > grid.end[cuts.interval]
        blocks = self._blocks({**self._limits, "last": self.table.last_in(grid)})
        more = self._outlook(cuts.block, np.maximum(rows - 1, 0)) | {"is_open": is_open}
        # The bias in a block that has not ended is not yet known either.
        return self._request("as known", blocks, cuts, np.maximum(rows - is_open, 0), more)

    def rolling(self, grid: Grid) -> Request:
        """Ask for each interval given the blocks that ended before it."""
        cuts = Cuts.of(grid, self.block)
        origin = cuts.first_block(cuts.interval)
        known = np.maximum(cuts.rows(self.table) - cuts.block + origin - 1, 0)
        return self._request("ahead", self._blocks({}), cuts, known, self._outlook(origin, known))

    def future(self, grid: Grid, later: Ragged) -> Request:
        """Ask for adjoining intervals after the last tick.

        Args:
            grid: Its span 0 is the table's last.
            later: The calendar's columns for the spans that follow, in which nothing is seen.
        """
        table, cuts, count = self.table, Cuts.of(grid, self.block), later.lengths.sum()
        history = table.history[-1]
        unseen = {"history": np.nan_to_num(history), "has_history": np.isfinite(history)}
        unseen |= {"recent": table.recent[-1], "score": 0.0, "jumped": 0.0, "shape": 0.0}
        columns = {}
        for name, column in self.series.items():
            added = later.columns.get(name)
            added = np.full(count, unseen.get(name, column[-1])) if added is None else added
            columns[name] = np.concatenate([column[-table.lengths[-1] :], added])
        blocks = Ragged(columns, np.r_[table.lengths[-1], later.lengths])
        known = np.full(len(cuts.span), len(table.weight) - 1)
        outlook = self._outlook(cuts.first_block(cuts.span), known)
        return self._request("ahead", blocks, cuts, known, outlook)

    def suspect(self, grid: Grid, groups: np.ndarray | None = None) -> np.ndarray:
        """Return the share of each interval's or group's variance that may be small jumps."""
        cuts = Cuts.of(grid, self.block)
        rows = cuts.rows(self.table)
        labels = cuts.interval if groups is None else groups[cuts.interval]
        variance = self.table.blocks.local[rows] * cuts.seconds
        suspect = variance * self.table.suspect[rows]
        return np.bincount(labels, suspect) / np.bincount(labels, variance)

    def _blocks(self, more: Columns) -> Ragged:
        return Ragged({**self.series, **more}, self.table.lengths)

    def _outlook(self, origin: np.ndarray, known: np.ndarray) -> dict[str, np.ndarray]:
        return {name: limit[known] for name, limit in self._limits.items()} | {"origin": origin}

    def _request(
        self, view: View, blocks: Ragged, cuts: Cuts, known: np.ndarray, more: Columns
    ) -> Request:
        """`known` is the row of the table whose bias each piece has."""
        passing, lasting = self.table.passing[known], self.table.lasting[known]
        columns = {
            "block": cuts.block,
            "seconds": cuts.seconds,
            "last": np.diff(cuts.interval, append=-1) != 0,
            "shared": levels.bias_variance(passing, lasting, cuts.together),
        }
        starts = run_starts(cuts.span)
        pieces = Ragged({**columns, **more}, run_lengths(starts, len(cuts.span)))
        return Request(view, self.block, blocks, cuts.span[starts], pieces)
