"""Covariances from close to close, and a portfolio's risk.

    covariance = s s' * R + n n' * N

`s` and `n` are the deviations that PooledHAR expects of the sessions, with their jumps, and of the
closed time. R is TickCov's correlation, and N that of the nights: their own, shrunk towards R.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.standing import day_variances
from jaxvol.realized.covariance.matrices import to_correlations

# The sessions' correlation counts as this many nights, whose weights fade with this memory.
_PRIOR_NIGHTS, _MEMORY = 20, 120
# A night counts as at most this many deviations, or one with earnings would set its asset's row.
_LARGEST_SCORE = 3.0


class WholeDays:
    """The forecasts of so many sessions after each of a diary's days."""

    def __init__(self, diary: Diary, sessions: Sessions, count: int) -> None:
        self._open, self._closed = np.sqrt(day_variances(diary, sessions, count))
        expected = self._closed if count == 1 else np.sqrt(day_variances(diary, sessions, 1)[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.nan_to_num(diary.overnight[:, 1:] / expected[:, :-1])
        self._scores = scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)

    def covariance(self, origin: int, session: np.ndarray) -> np.ndarray:
        """Return that after a day, given TickCov's covariance of the sessions alone."""
        by_day, by_night = self._open[:, origin], self._closed[:, origin]
        correlation, scores = to_correlations(session), self._scores[:, :origin]
        weights = (1 - 1 / _MEMORY) ** np.arange(origin)[::-1]
        nights = to_correlations(_PRIOR_NIGHTS * correlation + scores * weights @ scores.T)
        total = np.outer(by_day, by_day) * correlation + np.outer(by_night, by_night) * nights
        return (total + total.T) / 2


def portfolio_risk(
    tables: Sequence[pd.DataFrame], weights: np.ndarray, correlations: np.ndarray
) -> pd.DataFrame:
    """Add up assets' risk tables as deviations add up, by a correlation for each end."""
    values = np.array([own.assign(variance=np.sqrt(own["variance"])) for own in tables])
    parts = weights[:, None, None] * values
    found = np.sqrt(np.einsum("iec,eij,jec->ec", parts, correlations, parts))
    table = pd.DataFrame(found, tables[0].index, tables[0].columns)
    variance, volatility = table["variance"] ** 2, table["volatility"]
    # In a hedged portfolio the ends of the assets' bands need not keep their order.
    lower, upper = np.minimum(table["lower"], volatility), np.maximum(table["upper"], volatility)
    return table.assign(variance=variance, lower=lower, upper=upper)
