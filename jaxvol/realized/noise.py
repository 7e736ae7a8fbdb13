"""Variance from dense, noisy returns: pre-averaging, realized kernels and two scales."""

import math
from collections.abc import Callable

import numpy as np

from jaxvol._util.arguments import check_choice, check_count, check_flag, check_positive
from jaxvol.realized.power import realized_variance
from jaxvol.realized.returns import Returns, per_series, ratio

PARZEN_BANDWIDTH = 3.5134
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
    "bartlett": lambda x: 1 - x,
    "rectangular": np.ones_like,
}


def preaverage(returns: Returns, window: np.ndarray) -> np.ndarray:
    """Weigh each return and the K - 2 before it by g(j/K), where g(x) = min(x, 1 - x)."""
    half = window // 2
    triangle = returns.moving_sum(returns.moving_sum(returns.values, half), window - half)
    return triangle / returns.spread(window)


def _window(returns: Returns, theta: float) -> np.ndarray:
    check_positive("theta", theta)
    return np.maximum(np.ceil(theta * np.sqrt(returns.count)), 2).astype(int)


def preaveraging_sums(window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return K sum (g(j/K) - g((j-1)/K))^2 and sum g(j/K)^2 / K."""
    odd = window % 2
    return 1 - odd / window, (1 + (2 - 3 * odd) / window**2) / 12


def _remove_noise(returns: Returns, window: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Turn n times the mean squared pre-averaged return into a variance."""
    psi1, psi2 = preaveraging_sums(window)
    noise = -returns.scaled_total(returns.values * returns.lag(returns.values, 1), 1)
    return np.maximum((squares - psi1 * noise / window) / (window * psi2), 0.0)


def _bipower(returns: Returns, window: np.ndarray, averaged: np.ndarray) -> np.ndarray:
    products = np.abs(averaged * returns.lag(averaged, window))
    return math.pi / 2 * returns.scaled_total(products, 2 * window - 2)


@per_series
def preaveraged_rv(
    returns: Returns, *, theta: float = 0.5, finite_sample: bool = True
) -> np.ndarray:
    """Return the variance net of noise, from pre-averaged returns: Jacod et al. (2009).

        PRV = max(n/(n - K + 2) sum B^2 / (K psi2) - n psi1 w / (K^2 psi2), 0)

    B are the returns averaged with weights `min(j, K - j)/K` over `K = ceil(theta sqrt n)`, the
    noise variance w is minus the returns' first autocovariance, and psi1 and psi2 are the exact
    sums for K.

    `finite_sample=False` gives the asymptotic form of highfrequency's rMRCov, whose theta is 0.8.
    It has N = n + 1 prices, `K = floor(theta sqrt N)` and one more (partial) window:

        sum B^2 / (theta psi2 sqrt N) - psi1 RV / (2 N theta^2 psi2)
    """
    window = _window(returns, theta)
    if check_flag("finite_sample", finite_sample):
        squares = returns.scaled_total(preaverage(returns, window) ** 2, window - 2)
        return _remove_noise(returns, window, squares)
    width = theta * np.sqrt(returns.count + 1)
    window = np.maximum(width.astype(int), 2)
    psi1, psi2 = preaveraging_sums(window)
    squares = returns.total(preaverage(returns, window) ** 2, window - 3)
    return (squares - psi1 * realized_variance(returns) / (2 * width)) / (width * psi2)


@per_series
def preaveraged_bipower(returns: Returns, *, theta: float = 0.5) -> np.ndarray:
    """Return the variance net of noise and jumps: `preaveraged_rv`, but with this sum.

        n/(n - 2K + 2) (pi/2) sum |B[i] B[i-K]|

    The source is Podolskij and Vetter (2009).
    """
    window = _window(returns, theta)
    return _remove_noise(returns, window, _bipower(returns, window, preaverage(returns, window)))


@per_series
def preaveraged_truncated_rv(
    returns: Returns, *, theta: float = 0.5, truncation: float = 3.0
) -> np.ndarray:
    """Return the variance net of noise and jumps: `preaveraged_rv` over the smaller B only.

        |B| <= truncation s (n/K)^0.01

    s is the bipower estimate of the deviation of B.
    """
    check_positive("truncation", truncation, finite=False)
    window = _window(returns, theta)
    averaged = preaverage(returns, window)
    variance = ratio(_bipower(returns, window, averaged), returns.count)
    limit = np.full(len(window), np.inf)
    if math.isfinite(truncation):
        limit = truncation**2 * variance * (returns.count / window) ** 0.02
    kept = np.where(averaged**2 > returns.spread(limit), 0.0, averaged**2)
    total = _remove_noise(returns, window, returns.scaled_total(kept, window - 2))
    return np.where(np.isnan(variance), np.nan, total)


def _subsampled_rv(returns: Returns, step: np.ndarray) -> np.ndarray:
    sums = returns.moving_sum(returns.values, step)
    return returns.scaled_total(sums**2, step - 1) / step


def parzen_bandwidth(returns: Returns) -> np.ndarray:
    """Noise from 195 returns a series and variance from 20: 2 and 20 minutes of a US session."""
    count = np.maximum(returns.count, 1)
    dense, sparse = (np.maximum(count // number, 1) for number in (195, 20))
    noise = _subsampled_rv(returns, dense) * dense / (2 * count)
    share = np.nan_to_num(ratio(noise, _subsampled_rv(returns, sparse)))
    return np.ceil(np.minimum(PARZEN_BANDWIDTH * share**0.4 * count**0.6, count)).astype(int)


def lag_weights(
    kernel: str, bandwidth: int, count: int, *, flat_top: bool, finite_sample: bool
) -> np.ndarray:
    """Return the weights of `realized_kernel` from lag 1 on, for so many returns."""
    lags = np.arange(1, min(bandwidth, count - 1) + 1)
    weights = KERNELS[kernel]((lags - 1) / bandwidth if flat_top else lags / (bandwidth + 1))
    return weights * (count / (count - lags)) if finite_sample else weights


@per_series
def realized_kernel(
    returns: Returns,
    *,
    bandwidth: int | None = None,
    kernel: str = "parzen",
    flat_top: bool = False,
    finite_sample: bool = False,
) -> np.ndarray:
    """Return the variance net of noise, from the returns' weighted autocovariances.

        RK = RV + 2 sum over h = 1..H of k(h/(H+1)) sum r[i] r[i-h]

    With its defaults it is never negative: Barndorff-Nielsen, Hansen, Lunde and Shephard (2009),
    without their averaging of the end points.

    Args:
        bandwidth: H. By default `3.5134 (noise variance / variance)^0.4 n^0.6`, for each day.
        kernel: "parzen", "bartlett" or "rectangular".
        flat_top: Use k((h-1)/H), as highfrequency does. The result can then be negative.
        finite_sample: Give lag h the factor n/(n-h). The result can then be negative.
    """
    check_choice("kernel", kernel, KERNELS)
    check_flag("flat_top", flat_top)
    check_flag("finite_sample", finite_sample)
    widths = parzen_bandwidth(returns) if bandwidth is None else check_count("bandwidth", bandwidth)
    total = realized_variance(returns)
    series = zip(returns.split(returns.values), np.broadcast_to(widths, total.shape), strict=True)
    for row, (r, width) in enumerate(series):
        weights = lag_weights(kernel, width, len(r), flat_top=flat_top, finite_sample=finite_sample)
        if len(weights):
            covariances = np.correlate(np.pad(r[1:], (0, len(weights))), r)
            total[row] += 2 * (weights * covariances).sum()
    return total


@per_series
def two_scale_rv(returns: Returns, *, slow: int | None = None) -> np.ndarray:
    """Return the variance net of noise by two scales: Zhang, Mykland and Ait-Sahalia (2005).

        TSRV = max((RV_K - RV/K) / (1 - 1/K), 0)

    RV_K is the sum of all squared K-step returns over K, with the finite-sample factor
    n/(n - K + 1). `slow` is K, by default n^(2/3) / 4 and at least 2.
    """
    if slow is None:
        step = np.maximum(np.ceil(returns.count ** (2 / 3) / 4), 2).astype(int)
    else:
        step = np.full(len(returns.count), check_count("slow", slow, 2))
    excess = step * _subsampled_rv(returns, step) - realized_variance(returns)
    return np.maximum(excess / (step - 1), 0.0)
