"""The record of whole days that an intraday model hands to the daily one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.ticks import Ticks
from jaxvol.realized.table import realized_measures


@saveable
class Diary(NamedTuple):
    """Sessions' dates, and arrays `(assets, dates)` that are NaN where something is unknown.

    Attributes:
        variance: The session's, with jumps.
        whole, overnight: The log returns from the close before: to the close, and to the open.
    """

    dates: np.ndarray
    variance: np.ndarray
    whole: np.ndarray
    overnight: np.ndarray

    @classmethod
    def of(cls, ticks: Ticks, variance: pd.Series) -> "Diary":
        days = realized_measures(ticks, measures=["overnight", "open_to_close"])
        night, day = days.reindex(variance.index).to_numpy().T
        return cls(
            ticks.sessions.dates, variance.to_numpy()[None], (night + day)[None], night[None]
        )

    @classmethod
    def together(cls, diaries: Sequence["Diary"]) -> "Diary":
        """Put diaries of one asset each on all their dates."""
        dates = np.unique(np.concatenate([each.dates for each in diaries]))
        table = np.full((len(cls._fields) - 1, len(diaries), len(dates)), np.nan)
        for asset, (own, *columns) in enumerate(diaries):
            table[:, asset, np.searchsorted(dates, own)] = np.concatenate(columns)
        return cls(dates, *table)

    def on(self, days: slice | np.ndarray) -> "Diary":
        return Diary._make(x[..., days] for x in self)

    def without_nights(self, is_left_out: np.ndarray) -> "Diary":
        whole, overnight = np.where(is_left_out, np.nan, [self.whole, self.overnight])
        return self._replace(whole=whole, overnight=overnight)

    def of_asset(self, asset: int) -> "Diary":
        return Diary(self.dates, *(x[[asset]] for x in self[1:]))

    def then(self, later: "Diary") -> "Diary":
        return Diary._make(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True))
