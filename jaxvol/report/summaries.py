"""What several reports and figures say of data and results, before anything is drawn."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.residual_tests import autocorrelations, normal_scores
from jaxvol.report.axes import OpenTime

_CURVE_POINTS = 200
_BINS = 20
_LAGS = 30


def describe(ticks: Ticks) -> str:
    """Say in a sentence how much data there is."""
    dates = ticks.sessions.dates
    days = f"{len(dates)} sessions, {dates[0]} to {dates[-1]}" if len(dates) > 1 else dates[0]
    return f"{len(ticks):,} {ticks.kind} in {days} ({ticks.sessions.name})."


def session_years(sessions: Sessions) -> np.ndarray:
    """Return each session's open time in years, so that a short one counts by its own length."""
    return np.bincount(sessions.day, sessions.seconds) / sessions.year_seconds


def middles_of_day(sessions: Sessions, starts: pd.DatetimeIndex) -> np.ndarray:
    """Return the time of day, in [0, 1], of the middle of each of the intervals that tile spans."""
    axis = OpenTime(sessions)
    x, span = axis.place(starts)
    widths = np.minimum(np.r_[x[1:], np.inf], (axis.origin + sessions.seconds)[span]) - x
    return sessions.time_of_day(span, x - axis.origin[span] + widths / 2).round(9)


def has_volatility(result: Fit | Posterior) -> bool:
    """Whether a result's data have a clock and a price scale."""
    sessions, credit = getattr(result.data, "sessions", None), getattr(result.data, "credit", True)
    return sessions is not None and credit is not None


def by_time_of_day(
    result: Fit | Posterior, spot: pd.DataFrame
) -> tuple[pd.Series, pd.Series | None]:
    """Return the mean volatility in percent, and the model's curve, if any, at the same level.

    Both are indexed by the time of day in [0, 1].
    """
    time = middles_of_day(result.data.sessions, spot.index)
    mean = 100 * spot["volatility"].groupby(time).mean()
    fine = np.linspace(time.min(), time.max(), _CURVE_POINTS)
    with result._placement.active():
        factor = result.model._diurnal(result.params.to_dict(), result.data, fine)
    if factor is None:
        return mean, None
    curve = np.sqrt(np.asarray(factor))
    return mean, pd.Series(curve * mean.mean() / np.interp(mean.index, fine, curve).mean(), fine)


class ResidualShapes(NamedTuple):
    """What the plots of residuals show.

    Attributes:
        centres, density: The histogram of the probability integral transforms.
        expected, observed: The quantiles of the normal scores.
        correlations: Their autocorrelations from lag 1 on.
        bound: What chance keeps 95% of those within.
    """

    centres: np.ndarray
    density: np.ndarray
    expected: np.ndarray
    observed: np.ndarray
    correlations: np.ndarray
    bound: float

    @classmethod
    def of(cls, uniform: np.ndarray) -> "ResidualShapes":
        from scipy.special import ndtr, ndtri

        scores, size = normal_scores(uniform), len(uniform)
        density, edges = np.histogram(ndtr(scores), _BINS, range=(0, 1), density=True)
        limit = -ndtri(0.5 / size)
        expected = np.linspace(-limit, limit, min(size, _CURVE_POINTS))
        return cls(
            (edges[1:] + edges[:-1]) / 2,
            density,
            expected,
            np.quantile(np.sort(scores), ndtr(expected)),
            autocorrelations(scores, min(_LAGS, size - 1)),
            ndtri(0.975) / np.sqrt(size),
        )
