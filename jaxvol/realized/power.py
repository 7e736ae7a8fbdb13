"""Sums of powers of returns, for prices sampled sparsely enough to ignore noise.

Each takes the n log returns r of a day, or many days (see `as_returns`). A variance is that of
the day's whole log return. A day too short for a measure gets NaN.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxvol._util.arguments import check_flag, check_positive
from jaxvol.errors import DataError
from jaxvol.realized.returns import Returns, per_series, ratio


@per_series
def realized_variance(returns: Returns) -> np.ndarray:
    """RV = sum r^2, with no finite-sample factor."""
    return returns.total(returns.values**2)


@per_series
def bipower_variation(returns: Returns, *, stagger: bool = False) -> np.ndarray:
    """BV = (pi/2) sum |r[i] r[i-1]|, with the finite-sample factor n/(n-1).

    `stagger` pairs r[i] with r[i-2], with the factor n/(n-2): Andersen, Bollerslev and Huang
    (2011), eq. 7. The R package highfrequency applies no factor.
    """
    return _multipower(returns, 2, 1.0, stagger)


@per_series
def min_rv(returns: Returns) -> np.ndarray:
    """MinRV = pi/(pi-2) sum min(|r[i]|, |r[i-1]|)^2, with the finite-sample factor n/(n-1)."""
    squares = returns.values**2
    least = np.minimum(squares, returns.lag(squares, 1))
    return math.pi / (math.pi - 2) * returns.scaled_total(least, 1)


@per_series
def med_rv(returns: Returns) -> np.ndarray:
    """MedRV = pi/(6 - 4 sqrt 3 + pi) sum median(|r[i]|, |r[i-1]|, |r[i-2]|)^2.

    The finite-sample factor is n/(n-2).
    """
    a = returns.values**2
    b, c = returns.lag(a, 1), returns.lag(a, 2)
    median = np.clip(c, np.minimum(a, b), np.maximum(a, b))
    return math.pi / (6 - 4 * math.sqrt(3) + math.pi) * returns.scaled_total(median, 2)


def truncation_level(variance: np.ndarray, count: np.ndarray, truncation: float) -> np.ndarray:
    """The largest return that is no jump: Li, Nolte, Nolte and Yu (2025), eqs. 32-33."""
    check_positive("truncation", truncation, finite=False)
    if math.isinf(truncation):
        return np.full(len(count), np.inf)
    return truncation * np.sqrt(variance) * ratio(1.0, count) ** 0.49


def _threshold(returns: Returns, threshold: ArrayLike | None) -> np.ndarray:
    if threshold is None:
        return truncation_level(med_rv(returns), returns.count, 3.0)
    limit = np.asarray(threshold)
    fits = limit.ndim < 2 and limit.size in (1, len(returns.count))
    if limit.dtype.kind not in "iuf" or not fits or np.any(limit < 0):
        raise DataError("threshold must be a positive log return, or one for each day.")
    return limit.astype(float)


@per_series
def truncated_rv(returns: Returns, *, threshold: ArrayLike | None = None) -> np.ndarray:
    """TRV = sum r^2 over |r| <= threshold, with no finite-sample factor.

    The default threshold is 3 sqrt(MedRV) n^-0.49. It also cuts the normal tails, so TRV runs a
    few percent low, and more so where volatility varies over the day.
    """
    limit, r = _threshold(returns, threshold), returns.values
    total = returns.total(np.where(np.abs(r) <= returns.spread(limit), r**2, 0.0))
    return np.where(np.isnan(limit), np.nan, total)


@per_series
def differenced_variance(returns: Returns, *, threshold: ArrayLike | None = None) -> np.ndarray:
    """DV = sum (r[i] - r[i-1])^2 / 2 over differences within sqrt 2 times `threshold`.

    The finite-sample factor is n/(n-1), and the default threshold is that of `truncated_rv`.
    """
    limit = _threshold(returns, threshold)
    halves = (returns.values - returns.lag(returns.values, 1)) ** 2 / 2
    total = returns.scaled_total(np.where(halves <= returns.spread(limit**2), halves, 0.0), 1)
    return np.where(np.isnan(limit), np.nan, total)


@per_series
def downside_semivariance(returns: Returns) -> np.ndarray:
    """RS- = sum r^2 over r < 0, with no finite-sample factor."""
    return returns.total(np.minimum(returns.values, 0.0) ** 2)


@per_series
def upside_semivariance(returns: Returns) -> np.ndarray:
    """RS+ = sum r^2 over r > 0, with no finite-sample factor."""
    return returns.total(np.maximum(returns.values, 0.0) ** 2)


@per_series
def signed_jump_variation(returns: Returns) -> np.ndarray:
    """RS+ - RS-, with no finite-sample factor. It tends to the squared jumps, with their signs."""
    return returns.total(returns.values * np.abs(returns.values))


@per_series
def realized_quarticity(returns: Returns) -> np.ndarray:
    """RQ = (n/3) sum r^4, with no finite-sample factor. highfrequency has n + 1 for n."""
    return returns.count / 3 * returns.total(np.square(returns.values**2))


@per_series
def tripower_quarticity(returns: Returns, *, stagger: bool = False) -> np.ndarray:
    """TQ = n m^-3 sum |r[i] r[i-1] r[i-2]|^(4/3), m = E|Z|^(4/3), with the factor n/(n-2).

    `stagger` uses r[i], r[i-2] and r[i-4], with the factor n/(n-4): Andersen, Bollerslev and
    Huang (2011), eq. 10.
    """
    return returns.count * _multipower(returns, 3, 4 / 3, stagger)


@per_series
def quadpower_quarticity(returns: Returns) -> np.ndarray:
    """QQ = n (pi^2/4) sum |r[i] r[i-1] r[i-2] r[i-3]|, with the finite-sample factor n/(n-3)."""
    return returns.count * _multipower(returns, 4, 1.0, False)


def _multipower(returns: Returns, terms: int, power: float, stagger: bool) -> np.ndarray:
    gap = 2 if check_flag("stagger", stagger) else 1
    product = size = np.abs(returns.values) ** power
    for term in range(1, terms):
        product = product * returns.lag(size, term * gap)
    moment = 2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi)
    return returns.scaled_total(product, (terms - 1) * gap) / moment**terms
