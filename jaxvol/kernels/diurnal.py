"""A flexible curve over the time of day."""

from functools import cache

import numpy as np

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
    basis = _b_splines(_warp(times), size)[0] @ _coefficients(size)
    return basis[position.reshape(np.shape(time_of_day))]


def _warp(time: np.ndarray) -> np.ndarray:
    edges = np.log((time + _EDGE) / (1 - time + 2 * _EDGE))
    low, high = np.log(_EDGE / (1 + 2 * _EDGE)), np.log((1 + _EDGE) / (2 * _EDGE))
    return np.clip((edges - low) / (high - low), 0.0, 1.0)


def _b_splines(x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `size + 1` B-splines with even knots on [0, 1], and their slopes, a row a point.

    This is de Boor's recursion. scipy.interpolate takes longer to import than a fit to run.
    """
    degree = min(_CUBIC, size)
    knots = np.linspace(0, 1, size - degree + 2)
    piece = np.searchsorted(knots[1:-1], x, side="right")
    values = np.eye(len(knots) - 1)[piece]
    for order in range(1, degree + 1):
        starts, ends = knots[:-order], knots[order:]
        scaled = values / (ends - starts)
        rising, falling = scaled * (x[:, None] - starts), scaled * (ends - x[:, None])
        values = np.pad(rising, ((0, 0), (1, 0))) + np.pad(falling, ((0, 0), (0, 1)))
        knots = np.r_[0.0, knots, 1.0]
    return values, -degree * np.diff(scaled, prepend=0.0, append=0.0)


@cache
def _coefficients(size: int) -> np.ndarray:
    """Return the regressors in terms of the B-splines, a column each."""
    values, slopes = _b_splines(_warp((np.arange(_POINTS) + 0.5) / _POINTS), size)
    centred = np.linalg.svd(values.mean(axis=0)[None])[2][1:].T
    root = np.linalg.cholesky((values @ centred).T @ (values @ centred) / _POINTS)
    whitened = np.linalg.solve(root, centred.T).T
    roughness = (slopes @ whitened).T @ (slopes @ whitened)
    coefficients = whitened @ np.linalg.eigh(roughness)[1]
    return coefficients * np.sign(coefficients[0])
