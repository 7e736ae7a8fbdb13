"""Covariances of one span from the previous ticks on a clock grid. Times are in nanoseconds."""

import math
from collections.abc import Sequence

import numpy as np

from jaxvol.data.sessions import MAX_GRID
from jaxvol.errors import DataError
from jaxvol.realized.covariance.panel import Path
from jaxvol.realized.power import truncation_level


def returns_at(paths: Sequence[Path], times: np.ndarray) -> np.ndarray:
    """Return a column an asset. Before its first price, an asset stands at that price."""
    prices = [p.price[np.maximum(np.searchsorted(p.time, times, "right") - 1, 0)] for p in paths]
    return np.diff(prices, axis=1).T


def grid_returns(paths: Sequence[Path], length: int, step: int) -> np.ndarray:
    """Return the returns over each step from the open. The last may be short."""
    return returns_at(paths, np.append(_points(0, length, step, len(paths)), length))


def _points(start: int, end: int, step: int, assets: int) -> np.ndarray:
    if (count := (end - start) // step * assets) > MAX_GRID:
        raise DataError(
            f"This step makes {count:,} returns a session and the limit is {MAX_GRID:,}: use a "
            "longer one."
        )
    return np.arange(start, end, min(step, end))


def plain(returns: np.ndarray) -> np.ndarray:
    """Sum r r'."""
    return returns.T @ returns


def positive(returns: np.ndarray) -> np.ndarray:
    """Sum p p', where p = max(r, 0)."""
    return plain(np.maximum(returns, 0))


def negative(returns: np.ndarray) -> np.ndarray:
    """Sum q q', where q = min(r, 0)."""
    return plain(np.minimum(returns, 0))


def mixed(returns: np.ndarray) -> np.ndarray:
    """Sum p q' + q p', which is what `positive` and `negative` leave of `plain`."""
    half = np.maximum(returns, 0).T @ np.minimum(returns, 0)
    return half + half.T


def _bipower(returns: np.ndarray) -> np.ndarray:
    sizes = np.abs(returns)
    if len(sizes) < 2:
        return np.full(sizes.shape[1], np.nan)
    return math.pi / 2 * np.einsum("ta,ta->a", sizes[1:], sizes[:-1])


def bipower(returns: np.ndarray) -> np.ndarray:
    """(BV(x + y) - BV(x - y)) / 4, where BV = (pi/2) sum |r[i] r[i-1]|."""
    columns = returns.T[:, :, None]
    return np.array([_bipower(x + returns) - _bipower(x - returns) for x in columns]) / 4


def thresholded(returns: np.ndarray, truncation: float = 3.0) -> np.ndarray:
    """`plain` without each asset's returns beyond `truncation_level`: Mancini and Gobbi."""
    limit = truncation_level(_bipower(returns), np.full(returns.shape[1], len(returns)), truncation)
    if np.isnan(limit).any():
        return np.full((len(limit), len(limit)), np.nan)
    return plain(np.where(np.abs(returns) > limit, 0.0, returns))


def subsampled(paths: Sequence[Path], length: int, step: int, subsample: int = 5) -> np.ndarray:
    """Average `plain` over shifted grids of whole steps, each scaled up to the span's length."""
    starts = (shift * step // subsample for shift in range(subsample))
    grids = [_points(at, length + 1, step, len(paths)) for at in starts if at + step <= length]
    total = np.zeros((len(paths), len(paths)))
    for times in grids:
        total += plain(returns_at(paths, times)) * (length / (times[-1] - times[0]))
    return total / len(grids) if grids else plain(grid_returns(paths, length, step))
