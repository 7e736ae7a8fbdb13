"""The command's value at risk: ahead, and as it would have stood on the days of the backtest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.forecast.risk import daily
from jaxvol.forecast.risk.daily import Past
from jaxvol.models.tick_sv.inferring.standing import Asked
from jaxvol.report.pages.forecast.outlook import LEVEL, RISK, ForecastingFit

UNITS = {"decimal": 1.0, "percent": 0.01}
# A usual daily move above this is in percent: few assets move by 10% a day, or by under 0.1%.
_MOST_DECIMAL = 0.1


def unit_of(pasts: Sequence[Past], units: str | None, *, from_prices: bool) -> tuple[float, str]:
    """Return the log return that 1 in the data stands for, and a sentence if that is a guess."""
    if from_prices and units is not None:
        raise DataError("These variances come from prices, so their units are known: omit --units.")
    if from_prices or units is not None:
        return UNITS[units or "decimal"], ""
    variances = np.concatenate([past.asset.days["rv"] for past in pasts])
    is_percent = np.sqrt(np.median(variances[variances > 0])) > _MOST_DECIMAL
    guess, other = ("percent", "decimal") if is_percent else ("decimal", "percent")
    said = f"By their size, the data are taken to be of daily returns in {guess} units"
    return UNITS[guess], f"{said}; if not, pass `--units {other}`."


def ahead(fit: ForecastingFit, horizon: int) -> pd.DataFrame | None:
    """Return `risk_forecast` by the number of days ahead, or None with a warning."""
    days = pd.RangeIndex(1, horizon + 1, name="horizon")
    try:
        table = fit.risk_forecast(list(days), risk=RISK, level=LEVEL)
    except DataError as error:
        warn(f"There is no value at risk. {error}", DataWarning)
        return None
    if table.index.nlevels == 1:
        return table.set_axis(days)
    return table.set_axis(pd.MultiIndex.from_product([table.index.unique("asset"), days]))


def record_of_fit(frozen: PooledHARFit, first: object) -> pd.DataFrame | None:
    """Return the next day's `rolling_risk_forecast` from an origin on; None without returns."""
    try:
        table = frozen.rolling_risk_forecast(1, RISK, LEVEL)
    except DataError:
        return None
    table = table[table.index.get_level_values("origin") >= first]
    return table if len(table) else None


def record_of_forecasts(
    fit: ForecastingFit, forecasts: pd.Series, data: pd.DataFrame
) -> pd.DataFrame | None:
    """Return that table for a backtest's forecasts of the next day's variance, by origin."""
    (past,) = fit._pasts
    asset = DailyAsset.beside(past.asset.days, past.asset.kind, DailyTable(data))
    known = forecasts.where(forecasts > 0).reindex(asset.days.index).to_numpy()
    tested = Past(asset, lambda days: known, past.is_whole_day)
    try:
        return daily.rolling([tested], Asked.of(1, None, RISK, LEVEL))[0]
    except DataError:
        return None
