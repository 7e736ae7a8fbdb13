"""TickSV's parameters, and the parts of the log variance that they give."""

import math
from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv.measuring.seasons import Slots
from jaxvol.models.tick_sv.states.filtering import Dynamics
from jaxvol.models.tick_sv.tables import announcements
from jaxvol.models.tick_sv.tables.profile import Profile

Value = TypeVar("Value", bound=Numeric)

_STOCK_SESSION = 23_400.0
# The deviation of the history about its mean, for a first day that has none.
_HISTORY_SD = 0.7
# The history averages the log of a local mean of the variance, of about this memory in blocks.
_LOCAL_MEMORY = 9.0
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
    "announcement": 0.0,
    "announcement_kappa": 1 / 600,
}


def listing(level: float, terms: int, *, optional: bool, announced: bool) -> list[Parameter]:
    """Return the parameters, for data whose mean log variance is about `level`."""
    listed = [
        Parameter("mu", "real", 0.0, ("Normal", 0, 2), shift=level),
        Parameter("persistence", "unit", 0.7, ("Beta", 4, 2)),
        Parameter("day_sd", "positive", 0.3, ("LogNormal", math.log(0.3), 0.7)),
        Parameter("kappa", "positive", 1.0, ("LogNormal", 0, 1.5), scale=1 / 3000),
        Parameter("factor_sd", "positive", 0.4, ("HalfNormal", 1)),
        Parameter("shift_rate", "positive", 1.0, ("Gamma", 0.5, 0.1), scale=1 / _STOCK_SESSION),
        Parameter("shift_mean", "real", 0.5, ("Normal", 0.5, 0.5)),
        # A wider law would put the expected variance in a tail that no sample has seen.
        Parameter("shift_sd", "unit", 0.5, ("Beta", 4, 4), scale=1.4),
        Parameter("burst_sd", "magnitude", 0.25, ("HalfNormal", 0.5)),
    ]
    for k in range(1, terms + 1):
        listed.append(Parameter(f"diurnal{k}", "real", 0.0, ("Normal", 0, 0.6 / k**0.75)))
    if optional:
        listed += [
            # The search holds this near what the history's mean implies; see `TickSV._couple`.
            Parameter("history_bias", "real", 0.0, ("Normal", 0, 1), scale=0.02),
            Parameter("carry", "real", 0.1, ("Normal", 0.1, 0.4)),
            Parameter("fast_kappa", "positive", 1.0, ("LogNormal", 0, 0.5), scale=1 / 300),
            Parameter("fast_sd", "magnitude", 0.2, ("HalfNormal", 0.3)),
            Parameter("leverage", "real", 0.0, ("Normal", 0, 1), scale=0.03),
            Parameter("fast_leverage", "real", 0.0, ("Normal", 0, 1), scale=0.05),
            Parameter("jump_effect", "real", 0.0, ("Normal", 0, 1), scale=0.15),
            Parameter("fast_jump_effect", "real", 0.0, ("Normal", 0, 1), scale=0.3),
        ]
    if announced:
        listed += [
            Parameter("announcement", "real", 0.5, ("Normal", 0.5, 1.5)),
            Parameter("announcement_kappa", "positive", 1.0, ("LogNormal", 0, 1), scale=1 / 600),
        ]
    return [parameter._replace(penalised=True) for parameter in listed]


def completed(params: Mapping[str, Value]) -> dict[str, Value | float]:
    """Add the optional parameters that are left out."""
    return {**OPTIONAL, **params}


def history_excess(params: Params, block: Numeric) -> Numeric:
    """Return how far the factors and the bursts lift the history above the level.

    Shifts add their mean. What averages out within a local mean adds half its variance.
    """

    def averaged_out(kappa: Numeric) -> Numeric:
        faded = kappa * block * _LOCAL_MEMORY
        return 1 - (1 + faded / 2) / (1 + faded) ** 2

    shifts, size = params["shift_rate"] / params["kappa"], params["shift_mean"]
    slow = params["factor_sd"] ** 2 + shifts * (size**2 + params["shift_sd"] ** 2) / 2
    fast = params["fast_sd"] ** 2 * averaged_out(params["fast_kappa"])
    return (
        shifts * size + (params["burst_sd"] ** 2 + fast + slow * averaged_out(params["kappa"])) / 2
    )


def as_measured(params: Params, constants: Params) -> dict[str, Numeric]:
    """Turn the market's parameters into those of its measurements, which the filter takes.

    Blurred bursts are smaller, and the level gains the mean variance that they lose. A fit that
    was saved without a profile has no `history_bias`, and its parameters stand as they are.
    """
    if "history_bias" not in params:
        return dict(params)
    burst, sharpness = params["burst_sd"], constants["sharpness"]
    lost = (1 - sharpness) * burst**2 / 2
    return dict(params) | {
        "mu": params["mu"] + lost,
        "burst_sd": burst * sharpness**0.5,
        "history_bias": params["history_bias"] + history_excess(params, constants["block"]) - lost,
    }


def calendar_columns(
    sessions: Sessions, grid: Grid, terms: int, profile: Profile, announced: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Return what `calendar` reads of the blocks in a grid."""
    middle = (grid.start + grid.end) / 2
    columns = {
        "basis": spline_basis(sessions.time_of_day(grid.span, middle), terms),
        "season": profile.season(Slots.at(sessions, grid.span, middle, profile.block)),
    }
    if announced:
        at_end = announcements.since(announced, sessions, grid.span, grid.end)
        columns["since"] = np.maximum(at_end - (grid.end - middle), 0.0)
    return columns


def curve(params: Params, basis: np.ndarray | jnp.ndarray) -> Numeric:
    """Return the diurnal spline."""
    return sum(basis[..., k] * params[f"diurnal{k + 1}"] for k in range(basis.shape[-1]))


def calendar(params: Params, columns: Mapping[str, Numeric], xp: ArrayLibrary = jnp) -> Numeric:
    """Return the part of the log variance that the clock and the calendar give."""
    total = columns["season"] + curve(params, xp.asarray(columns["basis"]))
    if "since" in columns:
        total += params["announcement"] * xp.exp(-params["announcement_kappa"] * columns["since"])
    return total


def day_level(
    params: Params, history: Numeric, has_history: Numeric, xp: ArrayLibrary = jnp
) -> tuple[Numeric, Numeric]:
    """Return the mean and the deviation of a span's level.

    A span without history has 0 for it or, with hindsight, its own level, which then stands alone.
    """
    gap = xp.where(history != 0, history - params["history_bias"] - params["mu"], 0.0)
    # With no history, the part of the level that it would explain is unknown too.
    unknown = xp.where(has_history, 0.0, _HISTORY_SD * params["persistence"])
    weight = xp.where(has_history, params["persistence"], 1.0)
    return params["mu"] + weight * gap, xp.sqrt(params["day_sd"] ** 2 + unknown**2)


def pushes(params: Params, score: Numeric, jumped: Numeric) -> tuple[Numeric, Numeric]:
    """Return what a block's return and jumps add to the slow and the fast factor after it."""
    return (
        params["leverage"] * score + params["jump_effect"] * jumped,
        params["fast_leverage"] * score + params["fast_jump_effect"] * jumped,
    )


def dynamics(params: Params, block: Numeric, xp: ArrayLibrary = jnp) -> Dynamics:
    """Return the dynamics over a block of so many seconds."""
    expected = block * params["shift_rate"]
    return Dynamics(
        xp.exp(-block * params["kappa"]),
        params["factor_sd"],
        expected / (1 + expected),
        params["shift_mean"],
        params["shift_sd"],
        params["burst_sd"],
        xp.exp(-block * params["fast_kappa"]),
        params["fast_sd"],
    )
