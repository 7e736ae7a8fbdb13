"""A flexible curve over the time of day."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

_CUBIC = 3
# The times of day over which the regressors are standardised.
_POINTS = 2000
# Knots are densest within this share of the day after the open, and twice it before the close.
_EDGE = 0.04


def spline_basis(time_of_day: np.ndarray, size: int) -> np.ndarray:
    """Return `size` cubic-spline regressors on [0, 1], in a last axis.

    Knots crowd towards the open and the close, where activity changes fastest. The regressors
    have mean 0 and variance 1 over the day, are uncorrelated, and go from smooth to rough, so
    the size of coefficient `k` (from 1) can be expected to fall about as `1 / k`.
    """
    if size == 0:
        return np.zeros((*np.shape(time_of_day), 0))
    times, position = np.unique(np.asarray(time_of_day, float), return_inverse=True)
    basis = _regressors(size)(_warp(times))
    return basis[position.reshape(np.shape(time_of_day))]


def _warp(time: np.ndarray) -> np.ndarray:
    edges = np.log((time + _EDGE) / (1 - time + 2 * _EDGE))
    low, high = np.log(_EDGE / (1 + 2 * _EDGE)), np.log((1 + _EDGE) / (2 * _EDGE))
    return np.clip((edges - low) / (high - low), 0.0, 1.0)


@cache
def _regressors(size: int) -> "BSpline":
    """Return the regressors as one spline of the warped time, with even knots."""
    from scipy.interpolate import BSpline
    from scipy.linalg import eigh, null_space

    degree = min(_CUBIC, size)
    knots = np.pad(np.linspace(0, 1, size - degree + 2), degree, "edge")
    raw, day = BSpline(knots, np.eye(size + 1), degree), _warp((np.arange(_POINTS) + 0.5) / _POINTS)
    centred = null_space(raw(day).mean(axis=0)[None])
    values, slopes = raw(day) @ centred, raw(day, 1) @ centred
    coefficients = centred @ eigh(slopes.T @ slopes, values.T @ values / _POINTS)[1]
    return BSpline(knots, coefficients * np.sign(coefficients[0]), degree)
