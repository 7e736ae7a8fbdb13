"""The moments at which volatility stood highest above what is usual for the time of day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import HOUR
from jaxvol.report.pages.fit.estimates import Estimates
from jaxvol.report.summaries import middles_of_day

_MOMENTS = 5
# Intervals this near to a wilder one belong to the same moment.
_SAME_MOMENT = HOUR
# The median of so many sessions is not moved by two wild ones.
_FEWEST_SESSIONS = 5


class Moments(NamedTuple):
    """The wildest intervals that ticks bear out, one for each moment.

    Attributes:
        table: Their rows of the spot volatility, with the `usual` one and the `ratio` to that.
        yardstick: What counts as usual, in words.
    """

    table: pd.DataFrame
    yardstick: str

    @classmethod
    def of(cls, estimates: Estimates) -> "Moments":
        spot = estimates.spot
        volatility, time = spot["volatility"], middles_of_day(estimates.sessions, spot.index)
        by_time = volatility.groupby(time).agg(["median", "count"])
        if len(known := by_time[by_time["count"] >= _FEWEST_SESSIONS]):
            usual = np.interp(time, known.index, known["median"])
            yardstick = "the median for the time of day"
        else:
            usual, yardstick = volatility.median(), "the median of all times of day"
        ratio = volatility / usual
        left = np.where(spot.get("informed", True), np.nan_to_num(ratio.to_numpy()), 0.0)
        stamps, rows = spot.index.as_unit("ns").asi8, list[int]()
        while len(rows) < _MOMENTS and left.max() > 0:
            rows.append(int(left.argmax()))
            left[np.abs(stamps - stamps[rows[-1]]) <= _SAME_MOMENT] = 0.0
        return cls(spot.assign(usual=usual, ratio=ratio).iloc[rows], yardstick)
