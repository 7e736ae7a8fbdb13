"""A query about a table, laid out for the device with a row for each segment of each asset."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.data.sessions import Grid
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibration import Calibration
from jaxvol.models.tick_sv.inferring.likelihood import READ, Filtering
from jaxvol.models.tick_sv.measuring.settings import Settings
from jaxvol.models.tick_sv.measuring.table import Table
from jaxvol.models.tick_sv.regressors.announcements import Announcements
from jaxvol.models.tick_sv.regressors.covariates import Covariates

# Each interval is given: its whole segment; the bins that have ended by its end; those that ended
# before it; or those that ended before the first interval.
View = Literal["smoothed", "filtered", "rolling", "future"]
Columns = Mapping[str, np.ndarray]


class Fitted(NamedTuple):
    """What fits have settled, for assets that share their hours, bins and options.

    Attributes:
        params: `equations.as_measured`, each `(assets, draws)`.
        has_centre: Whether the first draw is the estimate. Otherwise means are over the draws.
    """

    calibrations: tuple[Calibration, ...]
    settings: Settings
    terms: int
    announcements: Announcements
    covariates: Covariates | None
    params: Columns
    has_centre: bool

    def columns(self, table: Table, calendar: Calendar) -> dict[str, np.ndarray]:
        """Return what the filter reads, each `(assets, bins, ...)`."""
        shared = equations.calendar_columns(calendar, self.terms, self.announcements)
        columns = {
            name: np.broadcast_to(x, (len(table.value), *x.shape)) for name, x in shared.items()
        }
        own = {name: getattr(table, name) for name in READ}
        if self.covariates is not None:
            each = [self.covariates.columns(x.covariates, calendar) for x in self.calibrations]
            own |= {name: np.array([x[name] for x in each]) for name in each[0]}
        return columns | own | {"season": self.settings.pattern(calendar)}


class Cuts(NamedTuple):
    """Intervals cut at the ends of bins.

    Attributes:
        interval: The position of each piece's interval in the grid.
        segment, row: Its segment, and the position of its bin in the calendar.
        seconds: Its length.
    """

    interval: np.ndarray
    segment: np.ndarray
    row: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, grid: Grid, calendar: Calendar) -> "Cuts":
        length = calendar.bin
        first = (grid.start // length).astype(int)
        counts = np.ceil(grid.end / length).astype(int) - first
        interval = np.repeat(np.arange(len(first)), counts)
        bin = first[interval] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
        begin = np.maximum(length * bin, grid.start[interval])
        seconds = np.minimum(length * (bin + 1), grid.end[interval]) - begin
        return cls(interval, grid.span[interval], calendar.row(grid.span[interval], bin), seconds)

    def first_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the position of the first piece that has each piece's label."""
        starts = run_starts(labels)
        return np.repeat(starts, run_lengths(starts, len(labels)))


class Request(NamedTuple):
    """Arrays with a row for each segment of each asset, padded to common lengths.

    Attributes:
        params: Each `(rows, draws)`.
        bins: What the filter and the smoother read, `(rows, steps, ...)`.
        pieces: The fields of `Pieces`, and what else the view reads, `(rows, pieces)`.
        start: The filter's state before the bins.
    """

    params: Columns
    bins: Columns
    pieces: Columns
    start: Filtering
    is_forecast: bool
    has_centre: bool


def request(
    view: View,
    fitted: Fitted,
    table: Table,
    calendar: Calendar,
    grid: Grid,
    *,
    start: Filtering | None = None,
    steps: int | None = None,
) -> Request:
    """Ask for the intervals of a grid.

    Args:
        start: The state at which a calendar of one segment begins, if that is not at its open.
        steps: The bins to pad each segment to; by default those of the longest that there can be.
    """
    cuts, segments = Cuts.of(grid, calendar), np.unique(grid.span)
    first, stop = (
        np.searchsorted(calendar.grid.span, segments, side) for side in ("left", "right")
    )
    calendar, table = _within(calendar, table, slice(first[0], stop[-1]))
    row, first, stop = cuts.row - first[0], first - first[0], stop - first[0]
    opening = first[np.searchsorted(segments, cuts.segment)]
    steps = steps or int(np.ceil(calendar.sessions.seconds.max() / calendar.bin))

    # `origin` is the first bin that is not yet known, for a piece that must be forecast.
    is_last = np.zeros(calendar.size, bool)
    is_open = calendar.grid.end[row] > grid.end[cuts.interval]
    if view in ("rolling", "future"):
        origin = row[cuts.first_of(cuts.interval if view == "rolling" else cuts.segment)]
        is_open = np.ones_like(is_open)
    elif view == "filtered":
        ends = (each.span + 1j * each.end for each in (grid, calendar.grid))
        origin, is_last = row, np.diff(np.searchsorted(*ends), append=-1) != 0
    else:
        origin, is_open = row, np.zeros_like(is_open)
    known, together = np.where(is_open, origin - 1, row), np.bincount(cuts.interval)[cuts.interval]
    shared = table.bias[:, known] / (1 + together * table.fading[:, known] / 4)  # (13)
    quiet = np.array([[each.quiet] for each in fitted.calibrations])
    pieces = {
        "bin": row - opening,
        "seconds": np.where(np.isnan(table.change[:, row]) & ~is_open, quiet, 1.0) * cuts.seconds,
        "last": np.diff(cuts.interval, append=-1) != 0,
        "shared": np.where(known >= opening, shared, 0.0),
        "origin": origin - opening,
        "is_open": is_open,
    }
    starts, assets = run_starts(cuts.segment), len(table.value)
    counts = run_lengths(starts, len(row))
    width = steps << (-(-int(counts.max()) // steps) - 1).bit_length()
    columns = fitted.columns(table, calendar) | {"last": is_last, "first": calendar.opens}
    params = {**fitted.params, "bin": np.full_like(fitted.params["mu"], calendar.bin)}
    return Request(
        {name: np.repeat(x, len(segments), axis=0) for name, x in params.items()},
        _padded(columns, assets, first, stop - first, steps),
        _padded(pieces, assets, starts, counts, width),
        start or Filtering.fresh(assets * len(segments), params["mu"].shape[1]),
        view in ("rolling", "future"),
        fitted.has_centre,
    )


def with_segments(grid: Grid) -> tuple[Grid, np.ndarray]:
    """Put each whole segment before its intervals. Also tell which rows those are."""
    firsts = run_starts(grid.span)
    whole = grid.span[firsts], grid.start[firsts], np.maximum.reduceat(grid.end, firsts)
    both = Grid(*(np.insert(column, firsts, own) for column, own in zip(grid, whole, strict=True)))
    return both, np.insert(np.zeros(len(grid.span), bool), firsts, True)


def _within(calendar: Calendar, table: Table, bins: slice) -> tuple[Calendar, Table]:
    return calendar.part(bins), Table._make(column[:, bins] for column in table)


def _padded(
    columns: Columns, assets: int, first: np.ndarray, counts: np.ndarray, size: int
) -> Columns:
    """Give each segment of each asset a row. Padding repeats its last entry, and is not `real`."""
    step = np.arange(size)
    at = first[:, None] + np.minimum(step, counts[:, None] - 1)
    rows = {"real": np.tile(step < counts[:, None], (assets, 1))}
    for name, column in columns.items():
        if column.ndim == 1:
            column = np.broadcast_to(column, (assets, len(column)))
        rows[name] = column[:, at].reshape(assets * len(at), size, *column.shape[2:])
    return rows
