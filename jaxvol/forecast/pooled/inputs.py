"""PooledHAR's regressors, and its forecasts at given coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.forecast.daily_series import DailySeries, moving_mean

# The days ahead that have coefficients of their own. Others lie between, by their logs.
HORIZONS = (1, 5, 22, 126)
# The memories in days of the means: of the log variance, the variance and the scaled return.
_MEMORIES = {"log": (1, 2, 6, 25, 100), "mean": (6, 60), "leverage": (1, 5, 30)}
OWN = tuple(f"{stem}_{memory}" for stem, memories in _MEMORIES.items() for memory in memories)
# The memory of an asset's long-run level.
LONG_RUN = 500
# A day's variance is mixed with this share of a mean of this memory, so that it has a logarithm.
_OF_RECENT, _RECENT = 0.1, 25
# A return counts as at most this many of its day's deviations.
_LARGEST_SCORE = 5.0


def exponential_mean(values: np.ndarray, memory: float) -> np.ndarray:
    """Return the mean up to each day, whose weights fade by `1 / memory` a day."""
    return pd.Series(values).ewm(alpha=1 / memory).mean().to_numpy()


def names(*, market: bool) -> tuple[str, ...]:
    return ("const", *OWN, *(f"market_{name}" for name in OWN if market))


class Inputs(NamedTuple):
    """What is known after each of an asset's days: its log level, and the regressors."""

    level: np.ndarray
    regressors: np.ndarray

    def mean_variance(self, coefficients: np.ndarray, horizon: float) -> np.ndarray:
        """Forecast the mean variance of so many days, by a row of coefficients a horizon."""
        return np.exp(self.level + self.regressors @ between(coefficients, horizon))


def between(rows: np.ndarray, horizon: float) -> np.ndarray:
    """Interpolate an array that has a row for each of `HORIZONS`. Beyond them the last holds."""
    weights = [np.interp(np.log(horizon), np.log(HORIZONS), row) for row in np.eye(len(HORIZONS))]
    return np.array(weights) @ rows


def inputs_of(assets: Sequence[DailySeries], *, market: bool) -> list[Inputs]:
    """Return each asset's inputs. The market's are the means over the assets that have a day."""
    levels, own = zip(*map(_own_inputs, assets), strict=True)
    columns = [[np.ones(len(x)), x] for x in own]
    if market:
        labels = np.concatenate([days.labels for days in assets])
        means = pd.DataFrame(np.vstack(own)).groupby(labels).mean()
        for days, parts in zip(assets, columns, strict=True):
            parts.append(means.loc[days.labels].to_numpy())
    return [Inputs(x, np.column_stack(parts)) for x, parts in zip(levels, columns, strict=True)]


def _own_inputs(days: DailySeries) -> tuple[np.ndarray, np.ndarray]:
    variance = (1 - _OF_RECENT) * days["rv"] + _OF_RECENT * exponential_mean(days["rv"], _RECENT)
    logs, level = np.log(variance), exponential_mean(np.log(variance), LONG_RUN)
    scores = np.nan_to_num(days["return"] / np.sqrt(variance)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    # A new asset's earlier returns count as zero, or its first few would pass for a long trend.
    seen = np.arange(1, len(days) + 1)
    columns = [
        *(exponential_mean(logs, memory) - level for memory in _MEMORIES["log"]),
        *(np.log(exponential_mean(variance, memory)) - level for memory in _MEMORIES["mean"]),
        *(exponential_mean(scores, n) * (1 - (1 - 1 / n) ** seen) for n in _MEMORIES["leverage"]),
    ]
    return level, np.column_stack(columns)


def outcomes(variance: np.ndarray, horizon: int) -> np.ndarray:
    """Return the mean of the days that follow each, or NaN where they have not all come."""
    return np.append(moving_mean(variance, horizon), np.full(horizon, np.nan))[horizon:]
