"""The non-parametric duration-based variance of Hong, Nolte, Taylor and Zhao (2023)."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxvol.data.durations import Durations
from jaxvol.data.events import PER_DAY, price_durations
from jaxvol.data.sessions import SECOND, Step
from jaxvol.errors import DataError
from jaxvol.realized.sampling import Prices, need_ticks

# The mean squared move of an unfinished spell, in events.
TAIL_EVENTS = 1 / 6
# An event on the boundary of two intervals belongs to the earlier, by this many seconds.
_NUDGE = 100 / SECOND


class _Rule(TypedDict, total=False):
    per_day: int | None
    threshold: float | Sequence[float] | pd.Series | None
    price_threshold: float | None
    predicted: bool
    window: int | None
    correction: bool


def npdv(
    data: Prices | Durations, *, interval: Step | None = None, **rule: Unpack[_Rule]
) -> pd.Series:
    """Return the variance from the N times that the log price moved by delta.

        NPDV = (N + 1/6) delta^2

    The source is Hong, Nolte, Taylor and Zhao (2023). The term 1/6 stands for the unfinished spell
    of each unbroken session. By interval, it goes to the first, where a count that starts from no
    move falls short.

    Args:
        data: Ticks, or price durations, whose events count for their `credit`.
        interval: Give a value to each intraday interval of this length, not to each day.
        rule: Options of `price_durations`. The defaults here are `per_day=78` and
            `correction=False`, so that no day depends on another. Plain delta^2 runs low when
            prices overshoot the threshold, and high when noise triggers it.
    """
    if not isinstance(data, Durations):
        if not {"threshold", "price_threshold"} & rule.keys():
            rule.setdefault("per_day", PER_DAY)
        rule.setdefault("correction", False)
        data = price_durations(need_ticks(data, "NPDV"), **rule)
    elif rule:
        raise DataError(f"These events are already chosen: leave out {', '.join(rule)}.")
    sessions = data.sessions
    if sessions is None or data.credit is None or data.tail_credit is None:
        raise DataError("NPDV needs ticks, or the durations that price_durations gives.")
    grid = sessions.grid(interval)
    starts = sessions.stamps(grid.span, grid.start)
    first = np.searchsorted(grid.span, np.arange(len(sessions.open)))
    ends = sessions.stamps(data.span, data.start + data.values - _NUDGE)
    cell = np.maximum(starts.searchsorted(ends) - 1, first[data.span])
    variance = np.bincount(cell, data.credit, len(starts))
    variance[first] += TAIL_EVENTS * data.tail_credit
    if interval is not None:
        return pd.Series(variance, starts, name="npdv")
    return pd.Series(np.bincount(sessions.day, variance), sessions.index, name="npdv")
