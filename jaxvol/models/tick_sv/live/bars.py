"""Checking a feed's bars against the fit's: which end is stamped, and how long they are."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import HOUR, SECOND, Sessions
from jaxvol.errors import DataError
from jaxvol.models.tick_sv.binning.rows import Rows

# Bars are too short if so many in a row come within this share of the fit's length.
_SHORT_RUN, _SHORT = 4, 0.75
# They are too long if the odds are this high against their gaps sharing a factor by chance.
_ODDS = 1e8


@saveable
class Spacing(NamedTuple):
    """The number of the latest gaps that are too short, and of those that `factor` bars divide."""

    short: int = 0
    long: int = 0
    factor: int = 0

    def after(self, gaps: np.ndarray, bars: np.ndarray, bin: int) -> "Spacing":
        """Take in gaps between bars of these lengths, or refuse bars of another length."""
        if not len(gaps):
            return self
        # Bars under a minute are like ticks, and shorter ones do no harm.
        is_short = (gaps < _SHORT * bin * SECOND) & (bars >= bin * SECOND)
        short = self.short + len(gaps) if is_short.all() else 0
        own = int(np.gcd.reduce(np.rint(gaps / bars).astype(int)))
        long, factor = self.long + len(gaps), math.gcd(own, self.factor)
        if factor < 2:
            long, factor = (len(gaps), own) if own > 1 else (0, 0)
        if short >= _SHORT_RUN or long * math.log(max(factor, 1)) >= math.log(_ODDS):
            found, fitted = (pd.Timedelta(int(x.min())).total_seconds() for x in (gaps, bars))
            raise DataError(
                f"These rows come every {found:g} s, and the fit is of bars of {fitted:g} s. Feed "
                "bars of that length, or fit bars like these."
            )
        return Spacing(short, long, factor)


def are_stamped_at_start(time: np.ndarray, before: np.ndarray, sessions: Sessions) -> bool:
    """Tell whether a bar is stamped at an open, though the feed has none from before that."""
    is_at_open = np.isin(time, np.setdiff1d(sessions.open, sessions.close))
    return bool((is_at_open & (before < time - HOUR)).any())


def without_replaced(rows: Rows) -> Rows:
    """Keep the last of an asset's bars that share a stamp, and sort them by time."""
    rows = rows[np.lexsort((rows.asset, rows.time))]
    return rows[np.append((np.diff(rows.time) > 0) | (np.diff(rows.asset) > 0), True)[: len(rows)]]


def differ(first: Rows, second: Rows) -> bool:
    """Tell whether the same bars hold other values."""
    pairs = ((first.column(role), second.column(role)) for role in first.columns | second.columns)
    return len(first) != len(second) or not all(np.array_equal(*x, equal_nan=True) for x in pairs)
