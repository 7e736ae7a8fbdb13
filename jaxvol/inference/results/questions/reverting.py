"""Forecasts of a model that says where its variance stands, and how fast that is forgotten.

    rate(t) = curve(t) (usual + (now / curve(origin) - usual) exp(-speed (t - origin)))

`rate` is the variance per second, and `curve` the model's own over the day, with a mean of 1.
"""

from collections.abc import Callable

import numpy as np

from jaxvol.data.sessions import Grid, Sessions
from jaxvol.inference.contract import DAY_POINTS, Reversion

# Gauss and Legendre's nodes on [0, 1], enough for a whole session in one interval.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


def expected_variance(
    state: Reversion,
    diurnal: Callable[[np.ndarray], np.ndarray | None],
    sessions: Sessions,
    grid: Grid,
    origin: np.ndarray,
) -> np.ndarray:
    """Return each interval's, from its state at an origin, in seconds since its span's open."""
    factors = diurnal(DAY_POINTS)
    factors = np.ones_like(DAY_POINTS) if factors is None else factors / factors.mean()

    def curve(seconds: np.ndarray) -> np.ndarray:
        return np.interp(sessions.time_of_day(grid.span, seconds), DAY_POINTS, factors)

    times = grid.start + _NODES[:, None] * (grid.end - grid.start)
    excess = state.now / curve(origin) - state.usual
    rates = curve(times) * (state.usual + excess * np.exp(-state.speed * (times - origin)))
    return _WEIGHTS @ rates * (grid.end - grid.start)
