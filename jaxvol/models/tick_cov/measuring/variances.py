"""Each asset's variance from TickSV, on one axis of open time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Grid, Sessions, Step
from jaxvol.inference.results.batch import Batch
from jaxvol.models.tick_sv.outputs.asking import USUAL_SECONDS
from jaxvol.models.tick_sv.outputs.bands import normal_reach
from jaxvol.realized.covariance.panel import Panel

# Any level would do: TickSV's bands are read back as errors of the log variance.
_LEVEL = 0.9


def open_time(sessions: Sessions, span: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the open seconds since the first open."""
    return (np.cumsum(sessions.seconds) - sessions.seconds)[span] + seconds


def edges_of(sessions: Sessions, grid: Grid) -> np.ndarray:
    """Return the open time at which each interval starts, and then that at which the last ends."""
    return np.append(open_time(sessions, grid.span, grid.start), np.cumsum(sessions.seconds)[-1])


class Variances(NamedTuple):
    """Arrays (interval, asset), which are NaN where an asset lacks the span.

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
        panel: Panel,
        every: Step | None = f"{USUAL_SECONDS}s",
        *,
        smoothed: bool = True,
    ) -> "Variances":
        """Ask the fits about each interval. None makes each span one."""
        if every is None:
            every = pd.Timedelta(int(np.max(panel.sessions.close - panel.sessions.open)))
        grid = panel.sessions.grid(every)
        held = np.array([np.isin(grid.span, panel.spans_of(k)) for k in range(len(panel.names))])
        table = np.full((3, *held.shape), np.nan)
        table[:, held] = fits.spot_volatility(every, _LEVEL, smoothed).to_numpy().T
        volatility, lower, upper = table.transpose(0, 2, 1)
        years = np.array([ticks.sessions.year_seconds for ticks in panel.ticks])
        error = np.log(upper / lower) / normal_reach(_LEVEL)
        return cls(edges_of(panel.sessions, grid), volatility**2 / years, error)
