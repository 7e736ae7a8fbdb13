"""Spot and daily volatility with uncertainty bands from tick data.

Names are imported on first use, so importing this package loads neither JAX nor pandas.
"""

from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from jaxvol._util import hooks, old_paths, progress

if TYPE_CHECKING:
    from jaxvol import forecast as forecast, realized as realized, simulate as simulate
    from jaxvol.api import estimate as estimate, load as load
    from jaxvol.data.changes import PriceChanges as PriceChanges, price_changes as price_changes
    from jaxvol.data.durations import Durations as Durations
    from jaxvol.data.events import (
        price_durations as price_durations,
        trade_durations as trade_durations,
        volume_durations as volume_durations,
    )
    from jaxvol.data.ticks import Ticks as Ticks
    from jaxvol.errors import (
        ConvergenceWarning as ConvergenceWarning,
        DataError as DataError,
        DataWarning as DataWarning,
        JaxvolWarning as JaxvolWarning,
        SamplingWarning as SamplingWarning,
    )
    from jaxvol.forecast.har import HAR as HAR
    from jaxvol.forecast.harcjn.model import HARCJN as HARCJN
    from jaxvol.forecast.likelihood.ach import ACH as ACH
    from jaxvol.forecast.pooled.model import PooledHAR as PooledHAR
    from jaxvol.inference.contract import Residuals as Residuals
    from jaxvol.inference.model import Model as Model
    from jaxvol.inference.packing import Lanes as Lanes, Observations as Observations
    from jaxvol.inference.parameters import Parameter as Parameter
    from jaxvol.inference.results.batch import Batch as Batch
    from jaxvol.inference.results.fit import Fit as Fit
    from jaxvol.inference.results.posterior import Posterior as Posterior
    from jaxvol.kernels.laws.exit_time import ExitTime as ExitTime
    from jaxvol.kernels.laws.skellam import (
        Skellam as Skellam,
        ZeroInflatedSkellam as ZeroInflatedSkellam,
    )
    from jaxvol.kernels.programs import keep_compiled as keep_compiled
    from jaxvol.models.acd import ACD as ACD, TACD as TACD, LogACD as LogACD
    from jaxvol.models.cpd import CPD as CPD
    from jaxvol.models.skellam import SkellamGAS as SkellamGAS
    from jaxvol.models.spd import SPD as SPD
    from jaxvol.models.tick_cov import TickCov as TickCov
    from jaxvol.models.tick_sv import TickSV as TickSV
    from jaxvol.models.tick_sv.live.feed import Live as Live
    from jaxvol.reading.daily_tables import read_daily as read_daily
    from jaxvol.reading.read import read_panel as read_panel, read_ticks as read_ticks
    from jaxvol.realized import (
        realized_covariance as realized_covariance,
        realized_measures as realized_measures,
    )

__version__ = "0.1.0"

_HOMES = {
    "errors": "ConvergenceWarning DataError DataWarning JaxvolWarning SamplingWarning",
    "data.ticks": "Ticks",
    "reading.read": "read_panel read_ticks",
    "reading.daily_tables": "read_daily",
    "data.durations": "Durations",
    "data.events": "price_durations trade_durations volume_durations",
    "data.changes": "PriceChanges price_changes",
    "kernels.laws.exit_time": "ExitTime",
    "kernels.laws.skellam": "Skellam ZeroInflatedSkellam",
    "kernels.programs": "keep_compiled",
    "realized": "realized_covariance realized_measures",
    "inference.model": "Model",
    "inference.contract": "Residuals",
    "inference.packing": "Lanes Observations",
    "inference.parameters": "Parameter",
    "inference.results.fit": "Fit",
    "inference.results.batch": "Batch",
    "inference.results.posterior": "Posterior",
    "models.acd": "ACD LogACD TACD",
    "models.spd": "SPD",
    "models.cpd": "CPD",
    "models.skellam": "SkellamGAS",
    "models.tick_cov": "TickCov",
    "models.tick_sv": "TickSV",
    "models.tick_sv.live.feed": "Live",
    "forecast.likelihood.ach": "ACH",
    "forecast.har": "HAR",
    "forecast.harcjn.model": "HARCJN",
    "forecast.pooled.model": "PooledHAR",
    "api": "estimate load",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
_PACKAGES = ("forecast", "realized", "simulate")
# Who supplies each of the hooks that lower folders declare.
_HOOKS = {
    "read_frame": ("reading.read", "read_frame"),
    "plot": ("report.figures", "overview"),
    "plot_changes": ("report.change_points", "intensity_figure"),
    "plot_events": ("report.event_plot", "event_figure"),
    "plot_filtered": ("report.daily_plots", "filtered_figure"),
    "plot_fitted": ("report.daily_plots", "draw_fitted"),
    "plot_signature": ("report.daily_plots", "draw_signature"),
    "plot_epps": ("report.daily_plots", "draw_epps"),
    "risk_tables": ("forecast.risk.intraday", "risk_tables"),
    "day_variances": ("forecast.risk.intraday", "day_variances"),
    "write_report": ("report.pages.fit.page", "write_report"),
    "parameter_meanings": ("report.pages.fit.meanings", "meanings"),
}
__all__ = sorted([*_MODULES, *_PACKAGES])


def _load(module: str, name: str) -> object:
    return getattr(import_module(f"jaxvol.{module}"), name)


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return import_module(f"jaxvol.{name}")
    if name in _MODULES:
        return _load(_MODULES[name], name)
    raise AttributeError(f"module 'jaxvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


for _name, _home in _HOOKS.items():
    hooks.fill(_name, partial(_load, *_home))
old_paths.keep_alive()
progress.forestall_widget_warning()
