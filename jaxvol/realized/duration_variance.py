"""The non-parametric duration-based variance of Hong, Nolte, Taylor and Zhao (2023)."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.durations import Durations
from jaxvol.data.sessions import SECOND, Step
from jaxvol.errors import DataError
from jaxvol.realized.sampling import Prices, need_ticks


def npdv(data: Prices | Durations, *, interval: Step | None = None, **rule: Any) -> pd.Series:
    """NPDV = (N + 1/6) delta^2, from the N times that the log price moved by delta.

    The finite-sample term 1/6 stands for the unfinished spell of each unbroken session. By
    interval, it goes to the first, where a count that starts from no move falls short.

    Args:
        data: Ticks, or price durations, whose events count for their `credit`.
        interval: Give a value to each intraday interval of this length, not to each day.
        rule: Options of `price_durations`. The defaults here are `per_day=78` and
            `correction=False`, so that no day depends on another. Plain delta^2 runs low when
            prices overshoot the threshold, and high when noise triggers it.
    """
    if not isinstance(data, Durations):
        from jaxvol.data.events import price_durations

        if not {"threshold", "price_threshold"} & rule.keys():
            rule.setdefault("per_day", 78)
        data = price_durations(need_ticks(data, "NPDV"), **{"correction": False, **rule})
    elif rule:
        raise DataError(f"These events are already chosen: leave out {', '.join(rule)}.")
    sessions = data.sessions
    if sessions is None or data.credit is None or data.tail_credit is None:
        raise DataError("NPDV needs ticks, or the durations that price_durations gives.")
    grid = sessions.grid(interval)
    starts = sessions.stamps(grid.span, grid.start)
    first = np.searchsorted(grid.span, np.arange(len(sessions.open)))
    # An event on the boundary of two intervals belongs to the earlier.
    ends = sessions.stamps(data.span, data.start + data.values - 100 / SECOND)
    cell = np.maximum(starts.searchsorted(ends) - 1, first[data.span])
    variance = np.bincount(cell, data.credit, len(starts))
    variance[first] += data.tail_credit / 6
    if interval is not None:
        return pd.Series(variance, starts, name="npdv")
    return pd.Series(np.bincount(sessions.day, variance), sessions.index, name="npdv")
