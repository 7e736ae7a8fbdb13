"""A flexible curve over the time of day."""

from collections.abc import Callable
from functools import cache

import numpy as np


def spline_basis(time_of_day: np.ndarray, size: int) -> np.ndarray:
    """Return `size` cubic-spline regressors on [0, 1], in a last axis.

    Knots crowd towards the open and the close, where activity changes fastest. The regressors
    have mean 0 and variance 1 over the day, are uncorrelated, and go from smooth to rough, so
    the size of coefficient `k` (from 1) can be expected to fall about as `1 / k`.
    """
    if size == 0:
        return np.zeros((*np.shape(time_of_day), 0))
    return _spline(size)(_warp(np.asarray(time_of_day, float)))


def _warp(time: np.ndarray) -> np.ndarray:
    stretch = 0.04
    edges = np.log((time + stretch) / (1 - time + 2 * stretch))
    low, high = np.log(stretch / (1 + 2 * stretch)), np.log((1 + stretch) / (2 * stretch))
    return np.clip((edges - low) / (high - low), 0.0, 1.0)


@cache
def _spline(size: int) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import BSpline
    from scipy.linalg import eigh, null_space

    degree = min(3, size)
    knots = np.r_[[0.0] * degree, np.linspace(0, 1, size - degree + 2), [1.0] * degree]
    raw = BSpline(knots, np.eye(size + 1), degree)
    warped = _warp((np.arange(2000) + 0.5) / 2000)
    centred = null_space(raw(warped).mean(axis=0)[None])
    values, slopes = raw(warped) @ centred, raw(warped, 1) @ centred
    coefficients = centred @ eigh(slopes.T @ slopes, values.T @ values / len(warped))[1]
    return BSpline(knots, coefficients * np.sign(coefficients[0]), degree)
