"""From the distribution of the truth to a band or to paths about a model's estimate."""

from statistics import NormalDist

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import Grid
from jaxvol.errors import DataError
from jaxvol.inference.results.truth.band import TINY, ErrorSettings, Truth
from jaxvol.inference.results.truth.process import LogNormal

# A span's intervals are drawn from their whole covariance, so it may have a day's minutes.
_MOST_INTERVALS = 1500


def summed(law: LogNormal, firsts: np.ndarray) -> LogNormal:
    """Return the distribution of the sums of independent runs of intervals."""
    mean = np.add.reduceat(law.mean, firsts)
    variance = np.add.reduceat(law.mean**2 * np.expm1(law.log_variance), firsts)
    return LogNormal(mean, np.log1p(variance / mean**2))


def about(estimate: np.ndarray, law: LogNormal, level: float) -> np.ndarray:
    """Return the rows estimate, lower and upper.

    Of the chance that the truth is below the estimate the band holds the share `level`, and
    likewise above. So it holds the truth with that probability, always contains the estimate,
    and reaches farther on the side where the data put the truth.
    """
    reach = np.array([[-1.0], [1.0]]) * NormalDist().inv_cdf((1 + level) / 2)
    lower, upper = _quantiles(estimate, law, reach)
    return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _quantiles(estimate: np.ndarray, law: LogNormal, scores: np.ndarray) -> np.ndarray:
    """Return the limits of `about` at some normal scores, with intervals in the last axis."""
    from scipy.special import log_ndtr, ndtri_exp

    deviation, side = np.sqrt(law.log_variance), np.where(scores < 0, 1.0, -1.0)
    middle = np.log(law.mean) - law.log_variance / 2
    place = (np.log(np.maximum(estimate, TINY)) - middle) / deviation
    beyond = np.log(2) + log_ndtr(-np.abs(scores)) + log_ndtr(side * place)
    return np.exp(middle + deviation * side * ndtri_exp(beyond))


def paths_about(
    estimate: np.ndarray,
    truth: Truth,
    settled: ErrorSettings | None,
    grid: Grid,
    draws: int,
    seed: int,
) -> np.ndarray:
    """Draw `(intervals, draws)` whose quantiles are those bands, and that move as the truth."""
    if (count := np.bincount(grid.span).max()) > _MOST_INTERVALS:
        raise DataError(
            f"That makes {count:,} intervals a session, and paths of the truth take at most "
            f"{_MOST_INTERVALS:,}: use a longer interval, or band='model'."
        )
    law, rng = truth.law(settled, grid, estimate, smoothed=True), np.random.default_rng(seed)
    found = np.empty((len(estimate), draws))
    for at in np.split(np.arange(len(estimate)), run_starts(grid.span)[1:]):
        own, part = LogNormal(*(x[at] for x in law)), Grid(*(x[at] for x in grid))
        variances, axes = np.linalg.eigh(truth.correlation(settled, part, own.log_variance))
        root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
        found[at] = _quantiles(estimate[at], own, rng.standard_normal((draws, len(at))) @ root).T
    return found
