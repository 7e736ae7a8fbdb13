"""What follows from covariances: correlations, betas, the nearest valid matrix and shrinkage.

Each function takes one square frame, or a stack of them as `realized_covariance` gives.
"""

from collections.abc import Callable, Hashable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_positive
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.covariance.panel import Name, listed

# Weights whose sum is within this share of 100 may be percentages.
_NEAR_PERCENT = 0.1


def as_matrices(covariance: pd.DataFrame) -> np.ndarray:
    """Return the array (matrix, asset, asset), or raise."""
    if isinstance(covariance, pd.DataFrame) and covariance.size:
        names = list(covariance.columns)
        rows = list(covariance.index.get_level_values(-1))
        numeric = all(map(pd.api.types.is_numeric_dtype, covariance.dtypes))
        if numeric and rows == names * (len(rows) // len(names)):
            matrices = covariance.to_numpy(float).reshape(-1, len(names), len(names))
            if np.isinf(matrices).any():
                raise DataError("Some covariances are infinite.")
            return matrices
    raise DataError(
        "Give a frame of covariances whose rows name the same assets as its columns, in the same "
        "order, as realized_covariance returns."
    )


def to_correlations(matrices: np.ndarray) -> np.ndarray:
    """Divide by the deviations, with NaN where a variance is not positive."""
    variances = np.einsum("...aa->...a", matrices)
    variances = np.where(variances > 0, variances, np.nan)
    return matrices / np.sqrt(variances[..., None] * variances[..., None, :])


def mean_correlation(correlations: np.ndarray) -> float:
    """Average a matrix over the pairs that are known."""
    pairs = correlations[np.triu_indices(len(correlations), 1)]
    known = pairs[~np.isnan(pairs)]
    return float(known.mean()) if len(known) else np.nan


def position_of(name: Hashable, names: list[Hashable]) -> int:
    """Return an asset's place, or raise."""
    if not isinstance(name, Hashable) or name not in names:
        raise DataError(f"There is no asset {name!r} among {listed(names)}.")
    return names.index(name)


def weight_vector(weights: Mapping[Name, float] | pd.Series, names: list[Hashable]) -> np.ndarray:
    """Return a portfolio's weights in the order of the names, or raise."""
    if not isinstance(weights, Mapping | pd.Series):
        raise DataError(f"weights must map assets' names to numbers, not be {weights!r}.")
    vector = np.zeros(len(names))
    for name, weight in weights.items():
        if (
            isinstance(weight, bool)
            or not isinstance(weight, Real)
            or not np.isfinite(float(weight))
        ):
            raise DataError(f"The weight of {name!r} must be a number, not {weight!r}.")
        vector[position_of(name, names)] += float(weight)
    if not vector.any():
        raise DataError("Every weight is zero: give at least one that is not.")
    if np.isclose(vector.sum(), 100, rtol=_NEAR_PERCENT):
        warn(
            f"The weights sum to {vector.sum():g}, as percentages do, and are used as given: for "
            "shares of the value, divide them by 100.",
            DataWarning,
        )
    return vector


def _like(covariance: pd.DataFrame, matrices: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(matrices.reshape(covariance.shape), covariance.index, covariance.columns)


def _each_known(
    covariance: pd.DataFrame, change: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """Change each matrix on the assets whose variance is known. Unknown pairs spoil it whole."""
    matrices = as_matrices(covariance).copy()
    for matrix in matrices:
        known = np.flatnonzero(~np.isnan(np.diag(matrix)))
        if len(known):
            part = matrix[block := np.ix_(known, known)]
            matrix[block] = np.nan if np.isnan(part).any() else change((part + part.T) / 2)
    return _like(covariance, matrices)


def correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    """Return the correlations in the same layout, with NaN where a variance is not positive.

    A matrix that is not positive semi-definite can give values beyond 1: see `nearest_psd`.
    """
    return _like(covariance, to_correlations(as_matrices(covariance)))


def beta(covariance: pd.DataFrame, market: Hashable) -> pd.DataFrame | pd.Series:
    """Return each asset's covariance with `market` over the variance of `market`.

    A stack gives a row a date and a column an asset, and one matrix gives a Series.
    """
    matrices = as_matrices(covariance)
    at = position_of(market, list(covariance.columns))
    variance = matrices[:, at, at, None]
    betas = matrices[:, :, at] / np.where(variance > 0, variance, np.nan)
    if covariance.index.nlevels == 1:
        if len(matrices) > 1:
            raise DataError("These matrices have no dates: stack them with pd.concat(..., keys=).")
        return pd.Series(betas[0], covariance.columns, name="beta")
    dates = covariance.index.droplevel(-1)[:: matrices.shape[1]]
    return pd.DataFrame(betas, dates, covariance.columns)


def nearest_psd(covariance: pd.DataFrame) -> pd.DataFrame:
    """Set negative eigenvalues to zero, which gives the nearest positive semi-definite matrix."""

    def project(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return matrix if values[0] >= 0 else root @ root.T

    return _each_known(covariance, project)


def shrink(
    covariance: pd.DataFrame,
    weight: float | None = None,
    *,
    n: float | None = None,
    target: str = "mean",
) -> pd.DataFrame:
    """Move the correlations towards a target, and keep the variances.

    Args:
        weight: The target's share, from 0 to 1.
        n: Instead of `weight`, the number of returns behind each matrix, such as 78. The weight
            is then the share of the correlations' squared distance from the target that sampling
            explains, at a variance of (1 - correlation^2)^2 / n each.
        target: "mean", the matrix's mean correlation, or "zero".
    """
    check_choice("target", target, ("mean", "zero"))
    if (weight is None) == (n is None):
        raise DataError("Give either weight, from 0 to 1, or n, the number of returns a matrix.")
    if n is not None:
        check_positive("n", n)
    elif isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) <= 1:
        raise DataError(f"weight must be a number from 0 to 1, not {weight!r}.")

    def move(matrix: np.ndarray) -> np.ndarray:
        found = to_correlations(matrix)
        pairs = ~np.eye(len(matrix), dtype=bool) & ~np.isnan(found)
        if not pairs.any():
            return matrix
        gaps = found[pairs] - (found[pairs].mean() if target == "mean" else 0.0)
        share = weight
        if share is None:
            error, distance = np.sum((1 - found[pairs] ** 2) ** 2) / n, gaps @ gaps
            share = error / distance if error < distance else 1.0
        deviations = np.sqrt(np.abs(np.diag(matrix)))
        matrix[pairs] -= share * gaps * np.outer(deviations, deviations)[pairs]
        return matrix

    return _each_known(covariance, move)
