"""Losses and tests that compare variance forecasts."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol._util.arguments import check_choice, check_count, check_flag
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast import confidence_set
from jaxvol.forecast.regression import Regression, long_run_sum, regress

# Newey-West errors span at least a week.
_LEAST_HAC_LAGS = 5


def _quasi_likelihood(actual: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    positive = (actual >= 0) & (forecast > 0)
    if not positive.all():
        warn(
            f"QLIKE is undefined: {(~positive).sum():,} forecasts are not positive, or outcomes "
            "negative. Use the insanity filter or logs.",
            DataWarning,
        )
    forecast = np.where(positive, forecast, np.nan)
    # The outcome's log is the same for every forecast, so for a zero any constant will do.
    usual = actual[actual > 0].mean() if (actual > 0).any() else 1.0
    return actual / forecast - np.log(np.where(actual > 0, actual, usual) / forecast) - 1


LOSSES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "mse": lambda actual, forecast: (actual - forecast) ** 2,
    "mae": lambda actual, forecast: np.abs(actual - forecast),
    "qlike": _quasi_likelihood,
}


def _paired(*series: ArrayLike) -> list[np.ndarray]:
    indexes = [x.index for x in series if isinstance(x, pd.Series)]
    try:
        arrays = [np.asarray(x, float) for x in series]
    except (TypeError, ValueError):
        raise DataError("Outcomes and forecasts must be series of numbers.") from None
    same = all(x.ndim == 1 and x.shape == arrays[0].shape for x in arrays)
    if not same or not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("Outcomes and forecasts must cover the same days: align them first.")
    if not arrays[0].size or not np.isfinite(arrays).all():
        raise DataError("Some outcomes or forecasts are missing: keep the days that have both.")
    return arrays


def _mean_loss(loss: str, actual: ArrayLike, forecast: ArrayLike) -> float:
    return float(LOSSES[loss](*_paired(actual, forecast)).mean())


def mse(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Return the mean squared error."""
    return _mean_loss("mse", actual, forecast)


def rmse(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Return the root of the mean squared error."""
    return mse(actual, forecast) ** 0.5


def mae(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Return the mean absolute error."""
    return _mean_loss("mae", actual, forecast)


def qlike(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Return the mean of `a/f - log(a/f) - 1`, which is 0 for a perfect forecast.

    Inside the log, an outcome of zero counts as the others' mean. That changes no comparison.
    """
    return _mean_loss("qlike", actual, forecast)


class DieboldMariano(NamedTuple):
    """A negative statistic favours the first forecast."""

    statistic: float
    p_value: float


def diebold_mariano(
    actual: ArrayLike,
    first: ArrayLike,
    second: ArrayLike,
    *,
    loss: str = "mse",
    horizon: int = 1,
    hac_lags: int | None = None,
    small_sample: bool = True,
    alternative: str = "two-sided",
) -> DieboldMariano:
    """Test whether two forecasts have the same expected loss. Equal forecasts give NaN.

    Args:
        loss: "mse", "mae" or "qlike".
        horizon: h. The variance sums the loss difference's autocovariances to lag h - 1, with
            Bartlett's weights only if the plain sum is not positive.
        hac_lags: Use a Newey-West variance with this many lags instead.
        small_sample: Multiply by `sqrt((n + 1 - 2h + h(h-1)/n) / n)` and refer to Student's t:
            Harvey, Leybourne and Newbold (1997).
        alternative: "two-sided", or that the first's loss is "less" or "greater".
    """
    from scipy.special import ndtr, stdtr

    check_choice("loss", loss, LOSSES)
    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    actual, first, second = _paired(actual, first, second)
    gap = LOSSES[loss](actual, first) - LOSSES[loss](actual, second)
    n, h, centred = len(gap), check_count("horizon", horizon), gap - gap.mean()
    if n <= h:
        raise DataError(f"{n} forecasts are too few to test at horizon {h}: give more.")
    lags = h - 1 if hac_lags is None else check_count("hac_lags", hac_lags, 0)
    variance = long_run_sum(centred, lags, flat=hac_lags is None).item()
    if variance <= 0:
        variance = long_run_sum(centred, lags).item()
    statistic = gap.sum() / np.sqrt(variance) if variance > 0 else np.nan
    if check_flag("small_sample", small_sample):
        statistic *= np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    tail = {"two-sided": -abs(statistic), "less": statistic, "greater": -statistic}[alternative]
    p_value = stdtr(n - 1, tail) if small_sample else ndtr(tail)
    tails = 2 if alternative == "two-sided" else 1
    return DieboldMariano(float(statistic), float(tails * p_value))


def mincer_zarnowitz(
    actual: ArrayLike,
    forecasts: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike],
    *,
    horizon: int = 1,
    hac_lags: int | None = None,
) -> Regression:
    """Regress outcomes on a constant and forecasts, with Newey-West errors.

    One unbiased forecast gets 0 and 1. With several, in a frame or a dict, this is the
    encompassing regression: one that gets 0 adds nothing to the others. The errors use
    `hac_lags`, by default 5 or twice the horizon, and leave out the error of estimating the models.
    """
    if isinstance(forecasts, Mapping | pd.DataFrame):
        named = dict(forecasts)
    else:
        named = {"forecast": forecasts}
    if not named:
        raise DataError("Give at least one forecast.")
    y, *columns = _paired(actual, *named.values())
    default = max(_LEAST_HAC_LAGS, 2 * check_count("horizon", horizon))
    lags = default if hac_lags is None else check_count("hac_lags", hac_lags, 0)
    design = np.column_stack([np.ones(len(y)), *columns])
    return regress(design, y, ["const", *map(str, named)], lags)


def _by_horizon(results: pd.DataFrame) -> list[tuple[int, pd.DataFrame, pd.DataFrame]]:
    """Return each horizon's outcomes and forecasts, a column a model, on their common origins."""
    needed = {"model", "horizon", "origin", "forecast", "actual"}
    if not needed <= set(getattr(results, "columns", ())) or results.empty:
        raise DataError("Pass rows of the table that backtest gives.")
    if results.duplicated(["model", "horizon", "origin"]).any():
        raise DataError("Two backtests share a model's name: name them apart.")
    tables = []
    for horizon, rows in results.groupby("horizon"):
        wide = rows.pivot(index="origin", columns="model", values=["actual", "forecast"]).dropna()
        order = rows["model"].unique()
        actual, forecast = wide["actual"][order], wide["forecast"][order]
        if not np.allclose(actual, actual.iloc[:, :1], rtol=1e-9, atol=0):
            raise DataError(
                "These models forecast different things: give each HAR the same target=, and "
                "overnight=True to compare it with HARCJN or GARCH."
            )
        tables.append((int(horizon), actual.iloc[:, 0], forecast))
    return tables


def evaluate(
    results: pd.DataFrame, *, benchmark: str | None = None, loss: str = "mse"
) -> pd.DataFrame:
    """Score a backtest, a row for each horizon and model.

    The columns are `n`, `mse`, `rmse`, `mae` and `qlike`; `mz_const`, `mz_slope` and `mz_r2` of
    the Mincer-Zarnowitz regression; and `dm` and `dm_p_value`, the two-sided Diebold-Mariano test
    of `loss` against `benchmark` (by default the first model). A negative `dm` beats it.
    The model confidence set of `loss` at 90% holds the models whose `mcs_p_value` is 0.1 or more.
    """
    check_choice("loss", loss, LOSSES)
    rows = {}
    for horizon, actual, forecasts in _by_horizon(results):
        if benchmark is not None:
            check_choice("benchmark", benchmark, list(forecasts))
        base = forecasts.iloc[:, 0] if benchmark is None else forecasts[benchmark]
        losses = [LOSSES[loss](*_paired(actual, x)) for _, x in forecasts.items()]
        in_set = confidence_set.p_values(np.column_stack(losses), horizon)
        for (name, forecast), mcs_p_value in zip(forecasts.items(), in_set, strict=True):
            line = mincer_zarnowitz(actual, forecast, horizon=horizon)
            test = diebold_mariano(actual, forecast, base, loss=loss, horizon=horizon)
            rows[horizon, name] = {
                "n": len(actual),
                **{score.__name__: score(actual, forecast) for score in (mse, rmse, mae, qlike)},
                **dict(zip(("mz_const", "mz_slope"), line.coefficients, strict=True)),
                "mz_r2": line.r_squared,
                "dm": test.statistic,
                "dm_p_value": test.p_value,
                "mcs_p_value": mcs_p_value,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "model"])


def encompassing(results: pd.DataFrame) -> dict[int, Regression]:
    """Regress a backtest's outcomes on all its models' forecasts together, for each horizon."""
    return {
        h: mincer_zarnowitz(y, forecasts, horizon=h) for h, y, forecasts in _by_horizon(results)
    }
