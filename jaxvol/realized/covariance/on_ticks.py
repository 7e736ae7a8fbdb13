"""Covariances of one span from every tick. A result is NaN where there are too few."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from jaxvol.realized.covariance.on_grid import plain, returns_at
from jaxvol.realized.covariance.panel import Path
from jaxvol.realized.noise import lag_weights, parzen_bandwidth, preaveraging_sums
from jaxvol.realized.returns import Returns

_NEVER = np.iinfo(np.int64).max
# With two terms, pre-averaging and its noise correction cancel.
_SHORTEST_WINDOW = 3


def refresh_times(paths: Sequence[Path]) -> np.ndarray:
    """Return the first time by which all have traded, and each by which all have done so again."""
    time = np.concatenate([path.time for path in paths])
    following = np.concatenate([np.append(path.time[1:], _NEVER) for path in paths])
    order = np.argsort(time, kind="stable")
    # All have traded again by the latest of the ticks that follow those so far.
    time, renewed = time[order], np.maximum.accumulate(following[order])
    last = np.append(time[1:] != time[:-1], True)
    time = time[last]
    successor = np.searchsorted(time, renewed[last]).tolist()
    at, places = int(np.searchsorted(time, max(path.time[0] for path in paths))), []
    while at < len(successor):
        places.append(at)
        at = successor[at]
    return time[places]


def _refresh_returns(paths: Sequence[Path]) -> np.ndarray:
    return returns_at(paths, refresh_times(paths))


def _unknown(paths: Sequence[Path]) -> np.ndarray:
    return np.full((len(paths), len(paths)), np.nan)


def _by_pairs(
    paths: Sequence[Path], variance: Callable[[Path], float], cross: Callable[[Path, Path], float]
) -> np.ndarray:
    matrix = np.diag([variance(path) for path in paths])
    for i, j in combinations(range(len(paths)), 2):
        matrix[i, j] = matrix[j, i] = cross(paths[i], paths[j])
    return matrix


def hayashi_yoshida(paths: Sequence[Path]) -> np.ndarray:
    """Sum the products of all returns whose times overlap: Hayashi and Yoshida (2005)."""

    def cross(first: Path, second: Path) -> float:
        thin, dense = sorted((first, second), key=lambda path: len(path.time))
        before = np.searchsorted(dense.time, thin.time[:-1], "right") - 1
        after = np.searchsorted(dense.time, thin.time[1:])
        moves = dense.price.take(after, mode="clip") - dense.price.take(before, mode="clip")
        return float(np.diff(thin.price) @ moves)

    return _by_pairs(paths, lambda path: float(np.sum(np.diff(path.price) ** 2)), cross)


def preaveraged(paths: Sequence[Path], theta: float = 0.8) -> np.ndarray:
    """The modulated realized covariance of Christensen, Kinnebrock and Podolskij (2010).

    It is (n / (n - K + 2) sum Y Y' / (K psi2) - c sum r r') / (1 - c), c = psi1 / (2 K^2 psi2).
    Y are the n refresh-time returns averaged with weights min(j, K - j) / K, K = theta sqrt n.
    """
    returns = _refresh_returns(paths)
    window = max(int(theta * math.sqrt(len(returns))), _SHORTEST_WINDOW)
    if (count := len(returns) - window + 2) < 1:
        return _unknown(paths)
    averaged = np.zeros((count, len(paths)))
    for j in range(1, window):
        averaged += min(j, window - j) / window * returns[j - 1 : j - 1 + count]
    psi1, psi2 = preaveraging_sums(np.array(window))
    noise = psi1 / (2 * window**2 * psi2)
    signal = len(returns) / count * plain(averaged) / (window * psi2)
    return (signal - noise * plain(returns)) / (1 - noise)


def kernel(
    paths: Sequence[Path],
    bandwidth: int | None = None,
    kernel: str = "parzen",
    flat_top: bool = False,
    finite_sample: bool = False,
) -> np.ndarray:
    """`realized_kernel` of refresh-time returns, by default at the assets' mean bandwidth.

    This is Barndorff-Nielsen, Hansen, Lunde and Shephard (2011), without end-point averaging.
    """
    returns = _refresh_returns(paths)
    if not (n := len(returns)):
        return _unknown(paths)
    if bandwidth is None:
        each = Returns(returns.T.ravel(), np.full(len(paths), n), pd.RangeIndex(len(paths)))
        bandwidth = max(math.ceil(parzen_bandwidth(each).mean()), 1)
    weights = lag_weights(kernel, bandwidth, n, flat_top=flat_top, finite_sample=finite_sample)
    earlier = np.zeros_like(returns)
    for lag, weight in enumerate(weights, 1):
        earlier[lag:] += weight * returns[:-lag]
    lagged = returns.T @ earlier
    return plain(returns) + (lagged + lagged.T)


def two_scale(paths: Sequence[Path], slow: int | None = None, fast: int = 1) -> np.ndarray:
    """Zhang (2011): variances from each asset's ticks, the rest from each pair's refresh times.

    With n prices and n_k = (n - k + 1) / k, S_k sums the products of all k-step returns over k.
    D = S_slow - S_fast n_slow / n_fast. A variance is D / (1 - n_slow / n_fast), and a covariance
    D n / ((slow - fast) n_slow). By default `slow` is n^(2/3) / 4.
    """

    def estimate(x: np.ndarray, y: np.ndarray, *, is_variance: bool) -> float:
        n = len(x)
        if (long := slow or max(math.ceil(n ** (2 / 3) / 4), fast + 1)) >= n:
            return math.nan
        sums = [(x[k:] - x[:-k]) @ (y[k:] - y[:-k]) / k for k in (long, fast)]
        few, many = ((n - k + 1) / k for k in (long, fast))
        factor = 1 / (1 - few / many) if is_variance else n / ((long - fast) * few)
        return float(factor * (sums[0] - few / many * sums[1]))

    def cross(first: Path, second: Path) -> float:
        times = refresh_times((first, second))
        x, y = (p.price[np.searchsorted(p.time, times, "right") - 1] for p in (first, second))
        return estimate(x, y, is_variance=False)

    return _by_pairs(paths, lambda p: estimate(p.price, p.price, is_variance=True), cross)
