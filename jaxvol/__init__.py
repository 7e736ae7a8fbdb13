"""Spot and daily volatility with uncertainty bands from tick data.

Names are imported on first use, so importing this package loads neither JAX nor pandas.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "ConvergenceWarning DataError DataWarning JaxvolWarning SamplingWarning",
    "data.ticks": "Ticks",
    "data.reading": "read_panel read_ticks",
    "data.durations": "Durations",
    "data.events": "price_durations trade_durations volume_durations",
    "data.changes": "PriceChanges price_changes",
    "kernels.exit_time": "ExitTime",
    "kernels.skellam": "Skellam ZeroInflatedSkellam",
    "realized": "realized_measures",
    "inference.fit": "Fit",
    "inference.batch": "Batch",
    "inference.posterior": "Posterior",
    "models.acd": "ACD",
    "models.log_acd": "LogACD",
    "models.tacd": "TACD",
    "models.spd": "SPD",
    "models.cpd": "CPD",
    "models.skellam_gas": "SkellamGAS",
    "models.tick_sv": "TickSV",
    "models.ach": "ACH",
    "forecast.har": "HAR",
    "forecast.harcjn": "HARCJN",
    "api": "estimate load",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
_PACKAGES = ("forecast", "realized", "simulate")
__all__ = sorted([*_MODULES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"jaxvol.{name}")
    if name in _MODULES:
        return getattr(import_module(f"jaxvol.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'jaxvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
