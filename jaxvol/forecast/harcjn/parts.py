"""The continuous, jump-size and overnight models of Andersen, Bollerslev and Huang (2011).

Each is a `GarchRegression`, and has its options. The paper's returns are in percent.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arguments import settle_flags
from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.errors import DataError
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.likelihood.garch_t import MONTH, GarchRegression, Past
from jaxvol.inference.parameters import HostParams

# In percent squared. It keeps the log of a flat day finite.
LEAST_C = 0.001
_LAGS = (1, 5, MONTH)


def _check_percent(data: DailySeries) -> None:
    if data.settled is None and np.median(data["c"]) < 3 * LEAST_C:
        raise DataError(
            f"c is too small for percent squared, which its floor of {LEAST_C} assumes: multiply "
            "c and j by 10,000, or let HARCJN convert decimal units."
        )


def _log_c(past: Past, xp: ArrayLibrary) -> dict[str, Numeric]:
    return {f"c_{k}": xp.log(xp.maximum(past["c"][-k:], LEAST_C).mean(axis=0)) for k in _LAGS}


@dataclass(frozen=True, kw_only=True)
class HARC(GarchRegression):
    """HAR-C with GARCH(2, 1)-t errors: eqs. 13-14 of Andersen, Bollerslev and Huang (2011).

        log c[t+1] = const + sum c_k log(mean c) + sum j_k log(1 + mean j) + e

    It reads `c` and `j` in percent squared. The means are over the last k = 1, 5 and 22 days, and
    c is floored at 0.001. The likelihood is the density of log c, as in Table 3.
    """

    arch: int = 2

    _response = "c"
    _warmup = MONTH
    _mean_names = ("const", "c_1", "c_5", "c_22", "j_1", "j_5", "j_22")

    @property
    def _inputs(self) -> tuple[str, ...]:
        return ("c", "j")

    def _outcome(self, data: DailySeries) -> np.ndarray:
        _check_percent(data)
        return np.log(np.maximum(data["c"], LEAST_C))

    def _to_column(self, y: Array) -> Array:
        return jnp.maximum(jnp.exp(y), LEAST_C)

    def _regressors(self, past: Past, xp: ArrayLibrary) -> dict[str, Numeric]:
        jumps = {f"j_{k}": xp.log1p(past["j"][-k:].mean(axis=0)) for k in _LAGS}
        return _log_c(past, xp) | jumps

    def _persistence(self, params: HostParams, data: DailySeries) -> dict[str, float]:
        return super()._persistence(params, data) | {
            "the mean": sum(params[f"c_{k}"] for k in _LAGS)
        }


@dataclass(frozen=True, kw_only=True)
class JumpSize(GarchRegression):
    """HAR-J with GARCH(1, 1)-t errors: eqs. 19-20 of Andersen, Bollerslev and Huang (2011).

        log j[t] = const + sum c_k log(mean c) + e,  on days with j > 0

    It reads `c` and `j` in percent squared. The means are over the k = 1, 5 and 22 days before the
    jump; the paper prints the last two as ending on its day. The errors' lags are those of the
    previous jump. The likelihood is the density of log j, as in Table 5.
    """

    _response = "j"
    _warmup = MONTH
    _mean_names = ("const", "c_1", "c_5", "c_22")

    @property
    def _inputs(self) -> tuple[str, ...]:
        return ("c", "j")

    def _outcome(self, data: DailySeries) -> np.ndarray:
        _check_percent(data)
        return np.log(np.where(data["j"] > 0, data["j"], np.nan))

    def _to_column(self, y: Array) -> Array:
        return jnp.exp(y)

    def _regressors(self, past: Past, xp: ArrayLibrary) -> dict[str, Numeric]:
        return _log_c(past, xp)


@dataclass(frozen=True, kw_only=True)
class Overnight(GarchRegression):
    """The overnight return as GARCH(1, 1)-t, fed by the session before it.

        overnight[t+1] = mu + e,  var(e[t+1]) = omega + alpha1 e[t]^2 + beta var(e[t]) + c c[t]

    These are eqs. 21-22 of Andersen, Bollerslev and Huang (2011). Any unit will do if `c` and `j`
    are in its square. omega and the session's coefficients may be negative, so long as every day's
    variance is positive.

    Attributes:
        restricted: If False, `c_up`, `c_down`, `j_up` and `j_down` take the place of `c`: the
            session's c and j by the sign of its `open_to_close` return.
    """

    restricted: bool = True

    _response = "overnight"
    _warmup = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_flags(self, "restricted")

    @property
    def _inputs(self) -> tuple[str, ...]:
        return ("overnight", "c") if self.restricted else ("overnight", "c", "j", "open_to_close")

    @property
    def _variance_names(self) -> tuple[str, ...]:
        return ("c",) if self.restricted else ("c_up", "c_down", "j_up", "j_down")

    def _outcome(self, data: DailySeries) -> np.ndarray:
        return data["overnight"]

    def _regressors(self, past: Past, xp: ArrayLibrary) -> dict[str, Numeric]:
        if self.restricted:
            return {"c": past["c"][-1]}
        move = past["open_to_close"][-1]
        return {
            f"{name}_{side}": xp.where(sign * move > 0, past[name][-1], 0.0)
            for name in ("c", "j")
            for side, sign in (("up", 1), ("down", -1))
        }
