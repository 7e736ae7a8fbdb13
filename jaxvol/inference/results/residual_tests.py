"""Tests of one-step residuals.

They equal those of statsmodels and scipy.stats, which take longer to import than a fit to run.
"""

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataWarning, warn

_USUAL_LAGS = 20
# Normal scores that differ by less than this differ by rounding alone.
_LEAST_RANGE = 1e-9


def residual_tests(uniform: np.ndarray, lags: int | None = None) -> pd.DataFrame:
    """Do the work of `Fit.diagnostics` on probability integral transforms."""
    lags = min(_USUAL_LAGS, len(uniform) // 2) if lags is None else lags
    lags = check_count("lags", lags, most=len(uniform) - 1)
    scores = normal_scores(uniform)
    rows = {
        f"Ljung-Box({lags})": _ljung_box(scores, lags),
        f"Ljung-Box({lags}) of squares": _ljung_box(scores**2, lags),
        "Kolmogorov-Smirnov": _kolmogorov_smirnov(uniform),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value"])


def normal_scores(uniform: np.ndarray) -> np.ndarray:
    """Map probability integral transforms to standard normal values, which stay finite."""
    from scipy.special import ndtri

    return ndtri(np.clip(np.asarray(uniform, float), 1e-15, 1 - 1e-15))


def autocorrelations(series: np.ndarray, lags: int) -> np.ndarray:
    """Return those at the lags 1 to `lags`; NaN for a series that does not vary."""
    if np.ptp(series) < _LEAST_RANGE:
        return np.full(lags, np.nan)
    centred = series - series.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def _ljung_box(series: np.ndarray, lags: int) -> list[float]:
    from scipy.special import chdtrc

    if np.ptp(series) < _LEAST_RANGE:
        warn("The residuals are all alike, so they have no autocorrelation to test.", DataWarning)
    size, squares = len(series), autocorrelations(series, lags) ** 2
    statistic = size * (size + 2) * np.sum(squares / (size - np.arange(1, lags + 1)))
    return [statistic, chdtrc(lags, statistic)]


def _kolmogorov_smirnov(uniform: np.ndarray) -> list[float]:
    """Return the largest distance from the uniform distribution, and its asymptotic p-value."""
    from scipy.special import kolmogorov

    size = len(uniform)
    excess = np.clip(np.sort(uniform), 0, 1) - np.arange(size) / size
    distance = np.maximum(excess, 1 / size - excess).max()
    return [distance, kolmogorov(distance * np.sqrt(size))]
