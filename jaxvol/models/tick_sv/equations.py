"""TickSV's parameters, and the parts of the log variance that they give."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibration import Calibration
from jaxvol.models.tick_sv.inferring.filtering import Dynamics
from jaxvol.models.tick_sv.regressors import announcements
from jaxvol.models.tick_sv.regressors.announcements import Announcements

Value = TypeVar("Value", bound=Numeric)

_STOCK_SESSION = 23_400.0
# A day's surprise adds `day_sd / (1 - persistence)` to the sum of all levels: this, at 0.3 and 0.8.
_LASTING_SURPRISE = 1.5
# The deviation of the history about its mean, for a first day that has none.
_HISTORY_SD = 0.7
# The history averages the log of a local mean of the variance, of about this memory in bins.
_LOCAL_MEMORY = 3.0
# Parameters that may be left out, with the values at which their terms vanish.
OPTIONAL = {
    "history_bias": 0.0,
    "carry": 0.0,
    "fast_kappa": 1 / 300,
    "fast_sd": 0.0,
    "leverage": 0.0,
    "fast_leverage": 0.0,
    "jump_effect": 0.0,
    "fast_jump_effect": 0.0,
}


def diurnal_sd(term: int | np.ndarray) -> np.ndarray:
    """Return the prior deviation of a term of the diurnal spline, counted from 1."""
    return 0.6 / np.power(term, 0.75)


def error_of_level(days: int) -> float:
    """Return the prior deviation of a sample's mean level about the long run's.

    It falls as the root of the number of days. A few days are hardly surer than one.
    """
    return _LASTING_SURPRISE / math.sqrt(days + 3)


def listing(
    terms: int, regressors: Sequence[Parameter], known: Calibration | None, *, optional: bool
) -> list[Parameter]:
    """Return the parameters. Without a calibration, the priors of the level have no use."""
    level, level_error = (0.0, 1.0) if known is None else (known.level, known.level_error)
    listed = [
        Parameter("mu", "real", 0.0, ("Normal", 0, 2), shift=level),
        Parameter("persistence", "unit", 0.7, ("Beta", 4, 2)),
        Parameter("day_sd", "positive", 0.3, ("LogNormal", math.log(0.3), 0.7)),
        Parameter("kappa", "positive", 1.0, ("LogNormal", 0, 1.5), scale=1 / 3000),
        Parameter("factor_sd", "positive", 0.4, ("HalfNormal", 1)),
        Parameter("shift_rate", "positive", 1.0, ("Gamma", 0.5, 0.1), scale=1 / _STOCK_SESSION),
        Parameter("shift_mean", "real", 0.5, ("Normal", 0.5, 0.5)),
        # A wider distribution would put the expected variance in a tail that no sample has seen.
        Parameter("shift_sd", "unit", 0.5, ("Beta", 4, 4), scale=1.4),
        Parameter("burst_sd", "magnitude", 0.25, ("HalfNormal", 0.5)),
    ]
    for k in range(1, terms + 1):
        listed.append(Parameter(f"diurnal{k}", "real", 0.0, ("Normal", 0, float(diurnal_sd(k)))))
    if optional:
        listed += [
            # To the search this is how far `mu` lies above the sample's level; see `model.py`.
            Parameter("history_bias", "real", 0.0, ("Normal", 0, 1), scale=level_error),
            Parameter("carry", "real", 0.1, ("Normal", 0.1, 0.4)),
            Parameter("fast_kappa", "positive", 1.0, ("LogNormal", 0, 0.5), scale=1 / 300),
            Parameter("fast_sd", "magnitude", 0.2, ("HalfNormal", 0.3)),
            Parameter("leverage", "real", 0.0, ("Normal", 0, 1), scale=0.03),
            Parameter("fast_leverage", "real", 0.0, ("Normal", 0, 1), scale=0.05),
            Parameter("jump_effect", "real", 0.0, ("Normal", 0, 1), scale=0.15),
            Parameter("fast_jump_effect", "real", 0.0, ("Normal", 0, 1), scale=0.3),
        ]
    return [parameter._replace(penalised=True) for parameter in (*listed, *regressors)]


def completed(params: Mapping[str, Value]) -> dict[str, Value | float]:
    """Add the optional parameters that are left out."""
    return {**OPTIONAL, **params}


def history_excess(params: Params, bin: Numeric) -> Numeric:
    """Return how far the factors and the bursts lift the history above the level.

    Volatility jumps add their mean. What averages out within a local mean adds half its variance.
    """

    def averaged_out(kappa: Numeric) -> Numeric:
        return 1 - 1 / (1 + kappa * bin * _LOCAL_MEMORY)

    jumps, size = params["shift_rate"] / params["kappa"], params["shift_mean"]
    slow = params["factor_sd"] ** 2 + jumps * (size**2 + params["shift_sd"] ** 2) / 2
    fast = params["fast_sd"] ** 2 * averaged_out(params["fast_kappa"])
    bursts = params["burst_sd"] ** 2 * (1 - 1 / (2 * _LOCAL_MEMORY))
    return jumps * size + (bursts + fast + slow * averaged_out(params["kappa"])) / 2


def as_measured(params: Params, constants: Params) -> dict[str, Numeric]:
    """Return all the parameters as the filter takes them, given the `bin` and its `contrast`.

    The table shows only part of a burst. The rest is smeared over the bins around, and so raises
    their level. The history gets its whole bias, which is in `mu` if there is no `history_bias`.
    """
    measured = completed(params)
    seen = constants["contrast"] * params["burst_sd"]
    smeared = (params["burst_sd"] ** 2 - seen**2) / 2
    if "history_bias" in params:
        excess = history_excess(params, constants["bin"]) - smeared
        measured["history_bias"] = params["history_bias"] + excess
    return measured | {"burst_sd": seen, "mu": params["mu"] + smeared}


def calendar_columns(bins: Calendar, terms: int, announced: Announcements) -> dict[str, np.ndarray]:
    """Return what `calendar` reads of some bins, apart from each asset's own `season`."""
    return {"basis": spline_basis(bins.time_of_day, terms)} | announcements.columns(announced, bins)


def curve(params: Params, basis: np.ndarray | jnp.ndarray, xp: ArrayLibrary = np) -> Numeric:
    """Return the diurnal spline."""
    terms = [params[f"diurnal{k + 1}"] for k in range(basis.shape[-1])]
    return (basis * xp.stack(terms, axis=-1)).sum(axis=-1) if terms else 0.0


def calendar(params: Params, columns: Mapping[str, Numeric], xp: ArrayLibrary = jnp) -> Numeric:
    """Return the part of the log variance that the clock and the calendar give."""
    usual = columns["season"] + curve(params, xp.asarray(columns["basis"]), xp)
    return usual + announcements.effect(params, columns, xp)


def day_level(
    params: Params, history: Numeric, has_history: Numeric, xp: ArrayLibrary = jnp
) -> tuple[Numeric, Numeric]:
    """Return the mean and the deviation of a segment's level.

    A segment without history has the sample's own level for it.
    """
    gap = history - params["history_bias"] - params["mu"]
    # With no history, the part of the level that it would explain is unknown too.
    unknown = xp.where(has_history, 0.0, _HISTORY_SD * params["persistence"])
    return params["mu"] + params["persistence"] * gap, xp.sqrt(params["day_sd"] ** 2 + unknown**2)


def leverage_terms(params: Params, score: Numeric, jumped: Numeric) -> tuple[Numeric, Numeric]:
    """Return what a bin's return and jumps add to the slow and the fast factor after it."""
    return (
        params["leverage"] * score + params["jump_effect"] * jumped,
        params["fast_leverage"] * score + params["fast_jump_effect"] * jumped,
    )


def dynamics(params: Params, bin: Numeric, xp: ArrayLibrary = jnp) -> Dynamics:
    """Return the dynamics over a bin of so many seconds."""
    expected = bin * params["shift_rate"]
    return Dynamics(
        xp.exp(-bin * params["kappa"]),
        params["factor_sd"],
        expected / (1 + expected),
        params["shift_mean"],
        params["shift_sd"],
        params["burst_sd"],
        xp.exp(-bin * params["fast_kappa"]),
        params["fast_sd"],
    )
