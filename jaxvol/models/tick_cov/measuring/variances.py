"""Each asset's variance from TickSV, on one axis of open time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Grid, Sessions, Step
from jaxvol.inference.results.batch import Batch
from jaxvol.models.tick_sv import USUAL_SECONDS
from jaxvol.models.tick_sv.results import TickSVResult


def open_time(sessions: Sessions, span: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the open seconds since the first open."""
    return (np.cumsum(sessions.seconds) - sessions.seconds)[span] + seconds


def edges_of(sessions: Sessions, grid: Grid) -> np.ndarray:
    """Return the open time at which each interval starts, and then that at which the last ends."""
    return np.append(open_time(sessions, grid.span, grid.start), np.cumsum(sessions.seconds)[-1])


class Variances(NamedTuple):
    """Arrays (interval, asset), which are NaN where an asset lacks the segment or never moves.

    Attributes:
        edges: The intervals' limits in open time.
        rate: The variance per second.
        error: The standard error of its logarithm.
    """

    edges: np.ndarray
    rate: np.ndarray
    error: np.ndarray

    @classmethod
    def of(
        cls,
        fits: Batch,
        sessions: Sessions,
        every: Step | None = f"{USUAL_SECONDS}s",
        *,
        smoothed: bool = True,
    ) -> "Variances":
        """Ask the fits about each interval. None makes each trading segment one.

        A fit may also hold days before `sessions`, or only such days.
        """
        if every is None:
            every = pd.Timedelta(int(np.max(sessions.close - sessions.open)))
        grid = sessions.grid(every)
        results = [fit for fit in fits.values() if isinstance(fit, TickSVResult)]
        assert len(results) == len(fits)
        options = {"every": every, "smoothed": smoothed}
        type(results[0])._work_ahead(results, "spot_volatility", options)
        mean, spread = np.full((2, len(grid.span), len(results)), np.nan)
        for k, fit in enumerate(results):
            is_held = np.isin(sessions.open, fit.data.sessions.open)[grid.span]
            if count := np.count_nonzero(is_held):
                moments = fit._moments(every, smoothed)
                mean[is_held, k], spread[is_held, k] = (
                    moments.mean[-count:],
                    moments.spread[-count:],
                )
        rate = mean / (grid.end - grid.start)[:, None]
        return cls(edges_of(sessions, grid), rate, np.sqrt(spread))
