"""Daily forecasting systems, and the evaluation of forecasts. See docs/forecasting.md."""

from jaxvol.forecast.backtests import backtest
from jaxvol.forecast.daily_table import daily_measures
from jaxvol.forecast.evaluation import (
    diebold_mariano,
    encompassing,
    evaluate,
    mae,
    mincer_zarnowitz,
    mse,
    qlike,
    rmse,
)
from jaxvol.forecast.event_study import event_study
from jaxvol.forecast.har import HAR
from jaxvol.forecast.harcjn.model import HARCJN
from jaxvol.forecast.harcjn.parts import HARC, JumpSize, Overnight
from jaxvol.forecast.intraday.comparison import compare
from jaxvol.forecast.likelihood.ach import ACH
from jaxvol.forecast.likelihood.garch import GARCH
from jaxvol.forecast.pooled.model import PooledHAR
from jaxvol.forecast.risk.evaluation import evaluate_risk

__all__ = [
    "ACH",
    "GARCH",
    "HAR",
    "HARC",
    "HARCJN",
    "JumpSize",
    "Overnight",
    "PooledHAR",
    "backtest",
    "compare",
    "daily_measures",
    "diebold_mariano",
    "encompassing",
    "evaluate",
    "evaluate_risk",
    "event_study",
    "mae",
    "mincer_zarnowitz",
    "mse",
    "qlike",
    "rmse",
]
