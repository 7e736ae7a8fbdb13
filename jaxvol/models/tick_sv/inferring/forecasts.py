"""A forecast's table: the variance to come, the jumps that may add to it, and the risk."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_flag, check_probability
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.results.result import volatility_frame
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.inferring import bands, risk
from jaxvol.models.tick_sv.inferring.bands import Moments
from jaxvol.models.tick_sv.inferring.requests import Cuts, Fitted, View
from jaxvol.models.tick_sv.measuring.history import JUMP_MEMORIES
from jaxvol.models.tick_sv.measuring.table import Table
from jaxvol.models.tick_sv.regressors import announcements, jumps

# The interval that is wanted most often, and whose forecasts a record of exceedances holds.
USUAL_SECONDS = 300
# The weight of each of `JUMP_MEMORIES` in a forecast of the next jumps.
_JUMP_WEIGHTS = np.array([0.1, 0.3, 0.6])


def usual_interval(bin: int) -> pd.Timedelta:
    """Return the usual interval, in whole bins."""
    return pd.Timedelta(seconds=-(-USUAL_SECONDS // bin) * bin)


class Wanted(NamedTuple):
    """The band's level, whether it holds the jumps, and the probability of a loss to report."""

    level: float
    jumps: bool
    risk: float | None

    @classmethod
    def checked(cls, level: float, jumps: bool, risk: float | None) -> "Wanted":
        check_probability("level", level)
        if risk is not None and not (isinstance(risk, Real) and 0 < risk < 0.5):
            raise DataError(f"risk is the chance of a larger loss, such as 0.01, not {risk!r}.")
        return cls(level, check_flag("jumps", jumps), risk)


class Outlook(NamedTuple):
    """What is to come in some intervals, for one asset after another.

    Attributes:
        jumps, squares: The expected number of jumps, and the sum of their squares.
    """

    sessions: Sessions
    grid: Grid
    variance: Moments
    jumps: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(
        cls,
        view: View,
        fitted: Fitted,
        table: Table,
        calendar: Calendar,
        grid: Grid,
        variance: Moments,
    ) -> "Outlook":
        """Add the jumps to the forecast of a variance.

        Their rate fades towards its longest average, and announcements bring their own.
        """
        cuts = Cuts.of(grid, calendar)
        origin = cuts.first_of(cuts.interval if view == "rolling" else np.zeros_like(cuts.row))
        begins, latest = (
            np.cumsum(cuts.seconds) - cuts.seconds,
            table.jump_rates[:, cuts.row[origin]],
        )
        fading = _JUMP_WEIGHTS * np.exp((begins[origin] - begins)[:, None] / JUMP_MEMORIES)
        rate = latest[..., -1] + (fading * (latest - latest[..., -1:])).sum(axis=-1)
        bins = calendar.part(cuts.row)
        squares = rate * np.exp(fitted.settings.season(bins)) * cuts.seconds
        number = ratio(squares, np.array([[each.jump_square] for each in fitted.calibrations]))
        if fitted.announcements:
            hits = announcements.hits(announcements.columns(fitted.announcements, bins))
            more = (
                jumps.expected(fitted.calibrations, hits, bins.size) * cuts.seconds / bins.seconds
            )
            number += more[0]
            squares += more[1] * np.exp(table.history[:, cuts.row[origin]])
        firsts = np.searchsorted(cuts.interval, np.arange(len(grid.span)))
        sums = (np.add.reduceat(x, firsts, axis=1).ravel() for x in (number, squares))
        return cls(calendar.sessions, grid, variance, *sums)

    @property
    def _returns(self) -> risk.ReturnMixture:
        return risk.ReturnMixture.of(self.variance, self.jumps, self.squares)

    def records(self, table: Table, calendar: Calendar) -> np.ndarray:
        """Return how the returns fell in a rolling forecast, `(assets, segments, edges)`.

        An interval counts if it has a tick, and the price had moved before it.
        """
        rows = calendar.row(self.grid.span, (self.grid.start // calendar.bin).astype(int))
        has_tick = np.add.reduceat(np.isfinite(table.change), rows, axis=1) > 0
        counts = has_tick & table.has_moved[:, rows - 1] & (self.grid.start > 0)
        returns = np.where(
            counts, np.add.reduceat(np.nan_to_num(table.change), rows, axis=1), np.nan
        )
        each = risk.records(self._returns, returns.ravel()).reshape(*returns.shape, -1)
        return np.add.reduceat(each, np.flatnonzero(self.grid.start == 0), axis=1, dtype=np.int64)

    def frames(
        self, band: np.ndarray, wanted: Wanted, record: np.ndarray | None
    ) -> list[pd.DataFrame]:
        """Return each asset's table. A `record` has a row for each entry of the band."""
        if wanted.jumps:
            share = ratio(self.squares, band[0])
            band = bands.with_chance_of_jumps(band, self.jumps, share, wanted.level)
        columns = {"variance": band[0]}
        if wanted.risk is not None and record is not None:
            losses = self._returns.losses(risk.corrected(wanted.risk, record))
            columns |= dict(zip(("value_at_risk", "expected_shortfall"), losses, strict=True))
        size = len(self.grid.span)
        return [
            volatility_frame(band[:, at : at + size], self.sessions, self.grid).assign(
                **{name: column[at : at + size] for name, column in columns.items()}
            )
            for at in range(0, band.shape[1], size)
        ]
