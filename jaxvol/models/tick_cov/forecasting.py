"""The products of the assets' volatilities that are expected on a later day.

A day's covariance is a correlation times the sum of s_i(t) s_j(t). Volatilities do not move in
step, so that sum is less than the root of the two variances' product. Their ratio is the overlap.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxvol.models.tick_cov.measuring.variances import Variances
from jaxvol.models.tick_cov.states.frames import spectral
from jaxvol.realized.covariance.matrices import to_correlations

# A forecast mixes the sample's mean with exponential means of these half-lives in days.
_MEMORIES = {1: 0.25, 5: 0.35, 22: 0.3}


def daily_rates(variances: Variances, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return for each day (interval, asset): the parts that add up to its variance per second.

    Args:
        edges: The days' limits in open time.
    """
    seconds = np.diff(variances.edges)[:, None]
    return tuple(
        variances.rate[first:last] * seconds[first:last] / seconds[first:last].sum()
        for first, last in pairwise(np.searchsorted(variances.edges, edges))
    )


class Outlook:
    """Forecasts of s_i s_j per second, from `daily_rates`."""

    def __init__(self, days: Sequence[np.ndarray]) -> None:
        self._days = days
        self._rates = pd.DataFrame([day.sum(axis=0) for day in self._days])

    def rolling(self) -> Iterator[np.ndarray]:
        """Yield the forecast of each day but the first, from those before it."""
        for rates, sums in zip(self._expected(0)[:-1], self._sums(), strict=False):
            yield _overlap(*sums) * np.sqrt(np.outer(rates, rates))

    def ahead(self, horizon: int) -> Iterator[np.ndarray]:
        """Yield the forecast of each of the days after the last."""
        overlap = _overlap(*deque(self._sums(), maxlen=1)[0])
        for ahead in range(horizon):
            rates = self._expected(ahead)[-1]
            yield overlap * np.sqrt(np.outer(rates, rates))

    def _expected(self, ahead: int) -> np.ndarray:
        """Return after each day the variances that are expected `ahead` days after the next."""
        mean = self._rates.expanding().mean()
        parts = (
            weight * 0.5 ** (ahead / life) * (self._rates.ewm(halflife=life).mean() - mean)
            for life, weight in _MEMORIES.items()
        )
        return sum(parts, mean).to_numpy()

    def _sums(self) -> Iterator[np.ndarray]:
        """Yield after each day the mixed means of s_i s_j, and of s_i^2 while j is known."""
        decays = np.array([1.0, *(0.5 ** (1 / life) for life in _MEMORIES)])
        weights = np.array([1 - sum(_MEMORIES.values()), *_MEMORIES.values()])
        sums, counts = np.zeros((len(decays), 1, 1, 1)), np.zeros(len(decays))
        for day in self._days:
            known = np.nan_to_num(day)
            today = np.stack([np.sqrt(known).T @ np.sqrt(known), known.T @ (known > 0)])
            sums, counts = decays[:, None, None, None] * sums + today, decays * counts + 1
            yield np.tensordot(weights / counts, sums, 1)


def _overlap(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return each pair's overlap on the days that both have, or 1 if there is none."""
    scales = np.sqrt(squares * squares.T)
    found = np.divide(products, scales, out=np.ones_like(scales), where=scales > 0)
    # Pairs with different days can make it indefinite, and then the forecast could be too.
    return to_correlations(spectral(lambda x: np.maximum(x, 0), found))
