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

# A jump lies beyond this many deviations, unless the caller says otherwise.
_TRUNCATION = 3.0
# The threshold shrinks as the step to this power, a little slower than a return does.
_THRESHOLD_POWER = 0.49


@per_series
def realized_variance(returns: Returns) -> np.ndarray:
    """Return the sum of squared returns, with no finite-sample factor."""
    return returns.total(returns.values**2)


@per_series
def bipower_variation(returns: Returns, *, stagger: bool = False) -> np.ndarray:
    """Return the variance without jumps of Barndorff-Nielsen and Shephard (2004).

        BV = n/(n-1) (pi/2) sum |r[i] r[i-1]|

    `stagger` pairs `r[i]` with `r[i-2]`, with the factor n/(n-2): Andersen, Bollerslev and Huang
    (2011), eq. 7. The R package highfrequency applies no finite-sample factor.
    """
    return _multipower(returns, 2, 1.0, stagger)


@per_series
def min_rv(returns: Returns) -> np.ndarray:
    """Return the variance without jumps, from the smaller of each two returns.

        MinRV = n/(n-1) pi/(pi-2) sum min(|r[i]|, |r[i-1]|)^2

    The source is Andersen, Dobrev and Schaumburg (2012).
    """
    squares = returns.values**2
    least = np.minimum(squares, returns.lag(squares, 1))
    return math.pi / (math.pi - 2) * returns.scaled_total(least, 1)


@per_series
def med_rv(returns: Returns) -> np.ndarray:
    """Return the variance without jumps, from the median of each three returns.

        MedRV = n/(n-2) pi/(6 - 4 sqrt 3 + pi) sum median(|r[i]|, |r[i-1]|, |r[i-2]|)^2

    The source is Andersen, Dobrev and Schaumburg (2012).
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
    return truncation * np.sqrt(variance) * ratio(1.0, count) ** _THRESHOLD_POWER


def _threshold(returns: Returns, threshold: ArrayLike | None) -> np.ndarray:
    if threshold is None:
        return truncation_level(med_rv(returns), returns.count, _TRUNCATION)
    limit = np.asarray(threshold)
    fits = limit.ndim < 2 and limit.size in (1, len(returns.count))
    if limit.dtype.kind not in "iuf" or not fits or np.any(limit < 0):
        raise DataError("threshold must be a positive log return, or one for each day.")
    return limit.astype(float)


@per_series
def truncated_rv(returns: Returns, *, threshold: ArrayLike | None = None) -> np.ndarray:
    """Return the sum of the squared returns that are too small to be jumps: Mancini (2009).

        TRV = sum r^2 over |r| <= threshold

    The default threshold is `3 sqrt(MedRV) n^-0.49`. It also cuts the normal tails, so TRV runs a
    few percent low, and more so where volatility varies over the day.
    """
    limit, r = _threshold(returns, threshold), returns.values
    total = returns.total(np.where(np.abs(r) <= returns.spread(limit), r**2, 0.0))
    return np.where(np.isnan(limit), np.nan, total)


@per_series
def differenced_variance(returns: Returns, *, threshold: ArrayLike | None = None) -> np.ndarray:
    """Return the variance without jumps or drift, from the differences of returns.

        DV = n/(n-1) sum d^2 / 2 over |d| <= sqrt(2) threshold,    d = r[i] - r[i-1]

    The default threshold is that of `truncated_rv`.
    """
    limit = _threshold(returns, threshold)
    halves = (returns.values - returns.lag(returns.values, 1)) ** 2 / 2
    total = returns.scaled_total(np.where(halves <= returns.spread(limit**2), halves, 0.0), 1)
    return np.where(np.isnan(limit), np.nan, total)


@per_series
def downside_semivariance(returns: Returns) -> np.ndarray:
    """Return RS-, the sum of the squared negative returns, with no finite-sample factor."""
    return returns.total(np.minimum(returns.values, 0.0) ** 2)


@per_series
def upside_semivariance(returns: Returns) -> np.ndarray:
    """Return RS+, the sum of the squared positive returns, with no finite-sample factor."""
    return returns.total(np.maximum(returns.values, 0.0) ** 2)


@per_series
def signed_jump_variation(returns: Returns) -> np.ndarray:
    """Return RS+ less RS-, which tends to the sum of the squared jumps with their signs."""
    return returns.total(returns.values * np.abs(returns.values))


@per_series
def realized_quarticity(returns: Returns) -> np.ndarray:
    """Return the integrated quarticity, which sets the error of realized variance.

        RQ = (n/3) sum r^4

    The R package highfrequency has n + 1 for n.
    """
    return returns.count / 3 * returns.total(np.square(returns.values**2))


@per_series
def tripower_quarticity(returns: Returns, *, stagger: bool = False) -> np.ndarray:
    """Return the quarticity without jumps, from products of three returns.

        TQ = n/(n-2) n m^-3 sum |r[i] r[i-1] r[i-2]|^(4/3),    m = E|Z|^(4/3)

    `stagger` uses `r[i] r[i-2] r[i-4]`, with the factor n/(n-4): Andersen, Bollerslev and
    Huang (2011), eq. 10.
    """
    return returns.count * _multipower(returns, 3, 4 / 3, stagger)


@per_series
def quadpower_quarticity(returns: Returns) -> np.ndarray:
    """Return the quarticity without jumps, from products of four returns.

        QQ = n/(n-3) n (pi^2/4) sum |r[i] r[i-1] r[i-2] r[i-3]|

    The source is Barndorff-Nielsen and Shephard (2004).
    """
    return returns.count * _multipower(returns, 4, 1.0, False)


def _multipower(returns: Returns, terms: int, power: float, stagger: bool) -> np.ndarray:
    gap = 2 if check_flag("stagger", stagger) else 1
    product = size = np.abs(returns.values) ** power
    for term in range(1, terms):
        product = product * returns.lag(size, term * gap)
    moment = 2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi)
    return returns.scaled_total(product, (terms - 1) * gap) / moment**terms
