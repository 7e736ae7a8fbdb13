"""Closing bins: the same measuring and the same filter as a sample's, from the state so far."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataWarning, warn
from jaxvol.inference.devices import Placement
from jaxvol.kernels.cpu.host import host_device
from jaxvol.models.tick_sv import doubts
from jaxvol.models.tick_sv.binning.jumps import Jumps
from jaxvol.models.tick_sv.binning.rows import Calendar, Rows
from jaxvol.models.tick_sv.binning.running import across_assets, along_time, during
from jaxvol.models.tick_sv.inferring.forecasts import Outlook, Wanted, usual_interval
from jaxvol.models.tick_sv.inferring.likelihood import Filtering
from jaxvol.models.tick_sv.inferring.moments import moments
from jaxvol.models.tick_sv.inferring.requests import Fitted, View, request
from jaxvol.models.tick_sv.live import cleaning
from jaxvol.models.tick_sv.live.assets import LiveAssets
from jaxvol.models.tick_sv.measuring import sample
from jaxvol.models.tick_sv.measuring.sample import State, Update
from jaxvol.models.tick_sv.measuring.table import Table

# The bins that are filtered in one call: for one asset, and for many.
_STEPS_ALONE, _STEPS_TOGETHER = 8, 1
_KEPT_JUMPS = 10_000


def on_host() -> Placement:
    """A minute's work is too small to repay a trip to an accelerator."""
    return Placement((host_device(),), np.dtype(float))


@saveable
class Minutes(NamedTuple):
    """Closed bins: their starts in nanoseconds, their seconds, and bands `(assets, bins, 3)`."""

    start: np.ndarray
    seconds: np.ndarray
    band: np.ndarray


@saveable
class Progress(NamedTuple):
    """All that the bins so far have left. It never changes, so a feed can go back to one.

    Attributes:
        opened, table: The open of the segment under way, and its bins so far.
        logs, dropped: `cleaning.last_logs`, and the numbers of spikes and bad wicks so far.
        records: Those of `risk`, over the segments that have ended.
        day_variance: The sum over the latest session's bins.
        broke: When each proxy of each asset last broke.
    """

    opened: int
    state: State
    filtering: Filtering
    table: Table
    logs: np.ndarray
    dropped: np.ndarray
    records: np.ndarray
    day_variance: np.ndarray
    last: Minutes
    jumps: Jumps
    broke: np.ndarray

    @property
    def done(self) -> int:
        """The number of the segment's bins that are closed."""
        return self.table.value.shape[1]

    def opening(self, opened: int, *, is_new_day: bool) -> "Progress":
        """Go on to another segment."""
        variance = np.zeros_like(self.day_variance) if is_new_day else self.day_variance
        return self._replace(
            opened=opened, table=during(self.table, slice(0)), day_variance=variance
        )

    def cleaning(self, rows: Rows, assets: LiveAssets) -> tuple["Progress", Rows]:
        """Clean the next rows, which are in order of asset."""
        if not len(rows):
            return self, rows
        has_begun = self.state.binning.tick.opened == self.opened
        rows, logs, dropped = cleaning.cleaned(rows, assets, self.logs, self.opened, has_begun)
        return self._replace(logs=logs, dropped=self.dropped + dropped), rows

    def closing(
        self, rows: Rows, segment: Calendar, stop: int, assets: LiveAssets
    ) -> tuple["Progress", Minutes]:
        """Close the segment's bins up to `stop`, given their clean rows."""
        fitted, bins = assets.fitted, segment.part(slice(self.done, stop))
        with on_host().active():
            spans = np.full(len(rows), bins.grid.span[0])
            state, found = sample.update(self.state, rows, spans, bins, fitted.settings)
        filtering, band = _filtered(self.filtering, found.table, bins, assets)
        table = along_time(self.table, found.table)
        records = self.records
        if stop == segment.size:
            grid = segment.sessions.grid(usual_interval(assets.bin))
            grid = Grid(*(column[grid.span == bins.grid.span[0]] for column in grid))
            records = (
                records
                + _outlook("rolling", fitted, table, segment, grid).records(table, segment)[:, 0]
            )
        following = self._replace(
            state=state,
            filtering=filtering,
            table=table,
            records=records,
            day_variance=np.nancumsum(np.c_[self.day_variance, band[..., 0]], axis=1)[:, -1],
            last=Minutes(bins.starts[-1:], bins.seconds[-1:], band[:, -1:]),
            jumps=Jumps._make(x[-_KEPT_JUMPS:] for x in across_assets(self.jumps, found.jumps)),
            broke=self._warned(found, bins.sessions, assets),
        )
        return following, Minutes(bins.starts, bins.seconds, band)

    def _warned(self, found: Update, sessions: Sessions, assets: LiveAssets) -> np.ndarray:
        """Name each new halt and break, and return `broke`."""

        def say(asset: int, message: str) -> None:
            symbol = assets.calibrations[asset].source[1]
            warn(f"{symbol}: {message}" if len(assets) > 1 and symbol else message, DataWarning)

        if (is_new := _is_halted(found.table).any(axis=1)).any():
            date = sessions.dates[sessions.day[sessions.open == self.opened]]
            for asset in np.flatnonzero(is_new & ~_is_halted(self.table).any(axis=1)).tolist():
                say(asset, doubts.of_halts(date))
        broke = self.broke.copy()
        for asset, proxy, time in zip(*found.breaks, strict=True):
            if time - broke[asset, proxy] > doubts.SAME_TROUBLE:
                say(asset, doubts.of_break(proxy, time, sessions))
            broke[asset, proxy] = time
        return broke

    def forecasts(
        self, assets: LiveAssets, calendar: Calendar, grid: Grid, wanted: Wanted
    ) -> list[pd.DataFrame]:
        """Return each asset's forecast, in a calendar that begins with the segment under way."""
        with on_host().active():
            table = sample.with_future(self.table, self.state, calendar, assets.fitted.settings)
        outlook = _outlook("future", assets.fitted, table, calendar, grid)
        records = np.repeat(self.records, len(grid.span), axis=0)
        return outlook.frames(outlook.variance.band(wanted.level), wanted, records)


def _is_halted(table: Table) -> np.ndarray:
    return table.is_frozen & ~table.has_moved


def _filtered(
    state: Filtering, table: Table, bins: Calendar, assets: LiveAssets
) -> tuple[Filtering, np.ndarray]:
    """Return the filter's next state, and `Minutes.band`."""
    steps, bands = _STEPS_ALONE if len(assets) == 1 else _STEPS_TOGETHER, []
    for at in (slice(begin, begin + steps) for begin in range(0, bins.size, steps)):
        own, rows = bins.part(at), during(table, at)
        asked = request("filtered", assets.fitted, rows, own, own.grid, start=state, steps=steps)
        found, state = moments([asked], on_host())[0]
        bands.append(found.band(assets.level).T.reshape(len(assets), own.size, -1))
    band = np.concatenate(bands, axis=1)
    band[..., 1] *= 1 - table.suspect
    return state, np.where(_is_halted(table)[..., None], np.nan, band)


def _outlook(view: View, fitted: Fitted, table: Table, calendar: Calendar, grid: Grid) -> Outlook:
    variance = moments([request(view, fitted, table, calendar, grid)], on_host())[0].moments
    return Outlook.of(view, fitted, table, calendar, grid, variance)
