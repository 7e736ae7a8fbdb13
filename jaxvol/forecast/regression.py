"""Least squares: once with robust errors, or on many windows at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.errors import DataError

# A regressor of length 1 repeats the earlier ones if they leave less than this of it.
_COLLINEAR = 1e-10


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """A least-squares fit. `hac_lags` is None if the errors are the classical ones."""

    names: tuple[str, ...]
    coefficients: np.ndarray
    covariance: np.ndarray
    r_squared: float
    residual_variance: float
    nobs: int
    hac_lags: int | None

    def __repr__(self) -> str:
        return self.summary()

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self.coefficients, list(self.names), name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), list(self.names), name="std_error")

    def to_frame(self) -> pd.DataFrame:
        """Return each coefficient with its error, z statistic and two-sided p-value."""
        return with_tests(self.params, self.std_errors)

    def summary(self) -> str:
        """Return the fit as text."""
        errors = "classical" if self.hac_lags is None else f"Newey-West, {self.hac_lags} lags"
        table = self.to_frame().rename_axis(None).to_string(float_format="{:.4g}".format)
        return f"{self.nobs:,} days, R^2 {self.r_squared:.4f}, errors: {errors}\n{table}"


def with_tests(params: pd.Series, errors: pd.Series) -> pd.DataFrame:
    """Return estimates with their errors, z statistics and two-sided p-values."""
    from scipy.special import ndtr

    table = pd.DataFrame({"estimate": params, "std_error": errors}).rename_axis("parameter")
    return table.assign(z=params / errors, p_value=2 * ndtr(-(params / errors).abs()))


def long_run_sum(scores: np.ndarray, lags: int, *, flat: bool = False) -> np.ndarray:
    """Sum the scores' outer products up to `lags` apart, with Bartlett's weights or flat ones."""
    from statsmodels.stats import sandwich_covariance as sandwich

    weights = sandwich.weights_uniform if flat else sandwich.weights_bartlett
    return sandwich.S_hac_simple(scores, min(lags, len(scores) - 1), weights)


def regress(
    design: np.ndarray, y: np.ndarray, names: Sequence[str], hac_lags: int | None
) -> Regression:
    """Regress `y` on the columns of `design`, whatever their scales."""
    nobs, size = design.shape
    if nobs <= size:
        raise DataError(f"{nobs} days cannot determine {size} coefficients: give more days.")
    norm = np.linalg.norm(design, axis=0)
    norm[norm == 0] = 1.0
    q, r = np.linalg.qr(design / norm)
    if (lost := np.abs(np.diag(r)) < _COLLINEAR).any():
        raise DataError(
            f"The regressor {names[lost.argmax()]} is constant or repeats the others in these "
            "days: leave it out, or give more days."
        )
    inverse, residuals = np.linalg.inv(r) / norm[:, None], y - q @ (q.T @ y)
    variance = residuals @ residuals / (nobs - size)
    if hac_lags is None:
        middle = variance * np.eye(size)
    else:
        middle = long_run_sum(q * residuals[:, None], hac_lags)
    r_squared = 1 - residuals.var() / y.var() if y.var() else np.nan
    estimates = (inverse @ (q.T @ y), inverse @ middle @ inverse.T)
    return Regression(tuple(names), *estimates, r_squared, variance, nobs, hac_lags)


def window_sums(terms: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return `terms[start[i]:stop[i]].sum(axis=0)` for every i."""
    running = np.concatenate([np.zeros_like(terms[:1]), terms.cumsum(axis=0)])
    return running[stop] - running[start]


def window_regressions(
    design: np.ndarray, y: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and residual variance of the rows `start[i]:stop[i]`, for every i.

    Each window's cross products are a difference of running sums, so its cost does not grow
    with its length. A regressor that is zero throughout a window gets the coefficient 0.
    """
    both = np.column_stack([design, y])
    moments = window_sums(both[:, :, None] * both[:, None, :], start, stop)
    size = design.shape[1]
    norm = np.sqrt(np.einsum("ijj->ij", moments)[:, :size])
    norm[norm == 0] = 1.0
    gram = moments[:, :size, :size] / (norm[:, :, None] * norm[:, None, :])
    cross = moments[:, :size, size] / norm
    # A ridge at the level of rounding keeps a window with a redundant regressor solvable.
    scaled = np.linalg.solve(gram + 1e-15 * np.eye(size), cross[..., None])[..., 0]
    squares = np.maximum(moments[:, size, size] - (scaled * cross).sum(axis=1), 0.0)
    return scaled / norm, squares / (stop - start - size)
