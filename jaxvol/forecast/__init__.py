"""Daily forecasting systems and their evaluation. See docs/forecasting.md."""

from jaxvol.forecast.backtests import backtest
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
from jaxvol.forecast.events import event_study
from jaxvol.forecast.garch import GARCH
from jaxvol.forecast.har import HAR
from jaxvol.forecast.harcjn import HARCJN
from jaxvol.models.ach import ACH
from jaxvol.models.variation import HARC, JumpSize, Overnight

__all__ = [
    "ACH",
    "GARCH",
    "HAR",
    "HARC",
    "HARCJN",
    "JumpSize",
    "Overnight",
    "backtest",
    "diebold_mariano",
    "encompassing",
    "evaluate",
    "event_study",
    "mae",
    "mincer_zarnowitz",
    "mse",
    "qlike",
    "rmse",
]
