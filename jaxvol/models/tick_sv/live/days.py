"""A live feed's record of its days, for forecasts beyond the close."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import TRADING_DAYS
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.live.progress import Progress

# A day's return beyond this may be a split, which a feed cannot tell. It counts as unknown.
_WILDEST = math.log(1.4)


@saveable
class LiveDays(NamedTuple):
    """The year before the session under way, and for each asset what `Progress` lacks of that one.

    Attributes:
        opened: When it began, in nanoseconds.
        previous: The log of the close before it.
        overnight, jumped: Its night's return, and the sum of its squared jumps, that the fit saw.
    """

    past: Diary
    opened: int
    previous: np.ndarray
    overnight: np.ndarray
    jumped: np.ndarray

    def through(self, date: np.datetime64, progress: Progress, to_come: np.ndarray) -> Diary:
        """Return the days with the one under way, of which this much variance is still to come."""
        jumps, whole = progress.jumps, progress.logs[:, -1] - self.previous
        squares = np.bincount(jumps.asset, (jumps.time >= self.opened) * jumps.size**2, len(whole))
        variance = progress.day_variance + self.jumped + squares + to_come
        today = variance, np.where(abs(whole) < _WILDEST, whole, np.nan), self.overnight
        return self.past.then(Diary(np.array([date]), *(x[:, None] for x in today)))

    def opening(self, date: np.datetime64, progress: Progress, opened: int) -> "LiveDays":
        """Close the session of that date, and go on to another."""
        none = np.zeros_like(self.jumped)
        past = self.through(date, progress, none).on(slice(-TRADING_DAYS, None))
        return LiveDays(past, opened, progress.logs[:, -1], none + np.nan, none)
