"""The tests that a validator asks of a value at risk and an expected shortfall."""

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count, check_probability
from jaxvol.errors import DataError
from jaxvol.forecast.regression import long_run_sum

_COLUMNS = ["return", "value_at_risk", "expected_shortfall"]
# The Basel Committee (1996) looks at this many forecasts. The light is green, and then yellow,
# while the chance of at most as many exceedances is below these.
_BASEL_FORECASTS, _GREEN, _YELLOW = 250, 0.95, 0.9999


def evaluate_risk(
    forecasts: pd.DataFrame, *, risk: float | None = None, days: int | None = None
) -> pd.DataFrame:
    """Test the table of `rolling_risk_forecast`, with a row for each asset.

    The columns are:

    - `n`, `exceedances` and their `rate`.
    - `kupiec_p_value`, for that rate; `independence_p_value`, against exceedances that follow each
      other; and `christoffersen_p_value`, for both.
    - `traffic_light`: Basel's "green", "yellow" or "red", for the last 250 forecasts.
    - `shortfall_ratio`, the mean exceeding fall over its expected shortfall, and
      `shortfall_p_value`, McNeil and Frey's two-sided test that it is 1.
    - `quantile_loss` and `joint_loss`, the FZ0 of Patton, Ziegel and Chen (2019). Lower is better.

    Forecasts of h days overlap. So the first three tests run on each of the h sets of every h-th,
    and give h times the least p-value (Bonferroni). The light is for the last one's set.

    Args:
        risk, days: Those of the forecasts, if their table has lost its `attrs`.
    """
    if not isinstance(forecasts, pd.DataFrame) or not set(_COLUMNS) <= set(forecasts.columns):
        raise DataError(f"Pass a table of rolling_risk_forecast, with {', '.join(_COLUMNS)}.")
    risk = forecasts.attrs.get("risk") if risk is None else risk
    days = forecasts.attrs.get("days") if days is None else days
    if risk is None or days is None:
        raise DataError("This table does not record its risk and days: give both.")
    check_probability("risk", risk)
    days, table = check_count("days", days), forecasts[_COLUMNS]
    if table.empty or not np.isfinite(table.to_numpy(float)).all():
        raise DataError("Some forecasts or outcomes are missing: keep the rows that have both.")
    if not (table[_COLUMNS[1:]] > 0).all(axis=None):
        raise DataError("value_at_risk and expected_shortfall must be falls, as positive numbers.")
    if table.index.nlevels == 1:
        return pd.DataFrame([_scores(table, risk, days)])
    names, rows = zip(*table.groupby(level=0, sort=False, observed=True), strict=True)
    index = pd.Index(names, name="asset", tupleize_cols=False)
    return pd.DataFrame([_scores(own, risk, days) for own in rows], index)


def _scores(table: pd.DataFrame, risk: float, days: int) -> dict[str, float | str]:
    from scipy.special import bdtr, chdtrc

    outcome, limit, shortfall = table.to_numpy(float).T
    hits, excess = -outcome > limit, np.maximum(-outcome - limit, 0.0)
    sets = [hits[first::days] for first in range(min(days, len(hits)))]
    rates, runs = np.array([(_kupiec(own, risk), _independence(own)) for own in sets]).T
    tests = {"kupiec": (1, rates), "independence": (1, runs), "christoffersen": (2, rates + runs)}
    latest = hits[::-days][:_BASEL_FORECASTS]
    chance = bdtr(latest.sum(), len(latest), risk) if latest.any() else 0.0
    ratio, p_value = _shortfall_test(-outcome / shortfall, hits, days)
    return {
        "n": len(hits),
        "exceedances": int(hits.sum()),
        "rate": hits.mean(),
        **{f"{k}_p_value": min(len(sets) * chdtrc(n, x.max()), 1.0) for k, (n, x) in tests.items()},
        "traffic_light": "green" if chance < _GREEN else "yellow" if chance < _YELLOW else "red",
        "shortfall_ratio": ratio,
        "shortfall_p_value": p_value,
        "quantile_loss": np.mean(risk * (outcome + limit) + excess),
        "joint_loss": np.mean((excess / risk + limit) / shortfall + np.log(shortfall) - 1),
    }


def _log_likelihood(hits: np.ndarray, rate: float | None = None) -> float:
    """Return that of independent hits: at a rate, or else at their own."""
    from scipy.special import xlogy

    rate = hits.sum() / max(len(hits), 1) if rate is None else rate
    return xlogy(hits.sum(), rate) + xlogy((~hits).sum(), 1 - rate)


def _kupiec(hits: np.ndarray, risk: float) -> float:
    return max(2 * (_log_likelihood(hits) - _log_likelihood(hits, risk)), 0.0)


def _independence(hits: np.ndarray) -> float:
    before, after = hits[:-1], hits[1:]
    apart = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return max(2 * (apart - _log_likelihood(after)), 0.0)


def _shortfall_test(ratios: np.ndarray, hits: np.ndarray, days: int) -> tuple[float, float]:
    """Return the exceedances' mean ratio, and the p-value of a t test with Newey-West's error."""
    from scipy.special import stdtr

    if (count := int(hits.sum())) < 2:
        return ratios[hits].sum() if count else np.nan, np.nan
    mean = ratios[hits].mean()
    squares = long_run_sum(np.where(hits, ratios - mean, 0.0), 2 * (days - 1)).item()
    # Exceedances within one horizon of each other are one event.
    if (events := 1 + np.count_nonzero(np.diff(np.flatnonzero(hits)) >= days)) < 2 or not squares:
        return mean, np.nan
    error = np.sqrt(squares * events / (events - 1)) / count
    return mean, 2 * stdtr(events - 1, -abs(mean - 1) / error)
