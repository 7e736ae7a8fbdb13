"""The likelihood of the stochastic price duration model."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arguments import check_choice, settle, settle_flags
from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.data.durations import Durations
from jaxvol.data.events import as_durations
from jaxvol.errors import DataError
from jaxvol.inference.contract import Residuals
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.kernels.kalman import Gaussian
from jaxvol.kernels.laws import exit_time
from jaxvol.models import carry_over
from jaxvol.models.diurnal_option import diurnal_terms
from jaxvol.models.event_readings import EventModel
from jaxvol.models.spd import filtering

_SPLINE_SIZE = 5


@dataclass(frozen=True, kw_only=True)
class SPDLikelihood(EventModel):
    """The options of `SPD`, which explains them, and its likelihood."""

    trades: bool = False
    diurnal: bool | int | str | None = "auto"
    day_level: bool = True
    likelihood: str = "gaussian"
    interpolate: bool = True

    _takes: ClassVar = "ticks or values"
    _band: ClassVar = "state"

    def __post_init__(self) -> None:
        settle_flags(self, "trades", "day_level", "interpolate")
        check_choice("likelihood", self.likelihood, ("gaussian", "mixture"))
        if isinstance(self.diurnal, str):
            names = ("auto", "spline", "quadratic")
            check_choice("diurnal, if not True, False or a number,", self.diurnal, names)
        elif self.diurnal is not None:
            terms = diurnal_terms(self.diurnal, _SPLINE_SIZE)
            settle(self, diurnal="spline" if terms == _SPLINE_SIZE else terms or None)

    @property
    def _spline_terms(self) -> int:
        if isinstance(self.diurnal, int):
            return self.diurnal
        return _SPLINE_SIZE if self.diurnal == "spline" else 0

    @property
    def _cell_bytes(self) -> int:
        return 400 if self._step_order and self.diurnal is None else 2000

    def _prepare(self, data: object) -> Durations:
        durations = as_durations(data)
        if self.trades and durations.trades is None:
            raise DataError("trades=True needs each spell's trade count: use price_durations.")
        if self.diurnal not in ("auto", None) and durations.sessions is None:
            raise DataError("These durations have no time of day: pass diurnal=False.")
        return durations

    def _resolve(self, data: Durations) -> Self:
        if self.diurnal != "auto":
            return self
        return replace(self, diurnal=None if data.sessions is None else "spline")

    def _carry_over(self, fitted: Durations, data: object) -> tuple[Self, Durations]:
        durations = self._prepare(carry_over.durations_like(fitted, data))
        if (fitted.credit is None) != (durations.credit is None):
            raise DataError(
                "mu is the log variance of price durations, and the log intensity of any others, "
                "so a fit of one kind does not apply to the other."
            )
        if self.diurnal:
            carry_over.check_hours(fitted.sessions, durations.sessions)
        return self, durations

    def _observe(self, data: Durations) -> Observations:
        log_duration = np.log(data.values)
        series = {
            "previous": np.roll(data.values, 1),
            "log_rate": (0.0 if data.credit is None else np.log(data.credit)) - log_duration,
            "log_jacobian": -log_duration,
        }
        if self.trades and data.trades is not None:
            series["trades"] = data.trades.astype(float)
            series["log_trade"] = log_duration - np.log(data.trades)
            series["log_jacobian"] = series["log_jacobian"] - series["log_trade"]
        if self.diurnal and data.sessions is not None:
            time_of_day = data.sessions.time_of_day(data.span, data.start)
            series["clock"] = self._clock(time_of_day, data.sessions.length)
        return Observations(np.diff(data.offsets), series)

    def _clock(self, time_of_day: np.ndarray, length: float) -> np.ndarray:
        """Return what `_log_curve` reads: spline regressors, or seconds since the open."""
        if self._spline_terms:
            return spline_basis(time_of_day, self._spline_terms)
        return time_of_day * length

    def _parameters(self, data: Durations, observations: Observations) -> list[Parameter]:
        series, length = observations.series, data.sessions.length if data.sessions else 1.0
        speed = 0.1 / float(data.values.mean())
        level = float(series["log_rate"].mean()) + exit_time.MEAN_LOG
        return self._listing(speed, level, float(np.mean(series.get("log_trade", 0.0))), length)

    def _listing(self, speed: float, level: float, trade: float, length: float) -> list[Parameter]:
        def factor(suffix: str, mean: float, a: str, b: str) -> list[Parameter]:
            curve = []
            if self._spline_terms:
                names = (f"diurnal{suffix}{k + 1}" for k in range(self._spline_terms))
                curve = [Parameter(name, "real", 0.0, ("Normal", 0, 0.5)) for name in names]
            elif self.diurnal == "quadratic":
                curve = [
                    Parameter(a, "positive", 4.0, ("LogNormal", 1.5, 1.5), scale=length**-2),
                    Parameter(b, "real", -0.55, ("Normal", -0.5, 0.3), scale=length),
                ]
            return [
                Parameter(f"kappa{suffix}", "positive", 1.0, ("LogNormal", 0, 1.5), scale=speed),
                Parameter(f"mu{suffix}", "real", 0.0, ("Normal", 0, 2), shift=mean),
                Parameter(f"sigma{suffix}", "positive", 1.0, ("LogNormal", 0, 1), speed**0.5),
                *curve,
            ]

        parameters = factor("", level, "a1", "a2")
        if self.day_level:
            parameters.append(Parameter("day_sd", "magnitude", 0.4, ("HalfNormal", 1)))
        if self.trades:
            parameters += [
                *factor("_trade", trade, "a3", "a4"),
                Parameter("rho", "signed_unit", -0.5, ("TruncatedNormal", 0, 0.7, -1, 1)),
                Parameter("shape", "positive", 0.3, ("LogNormal", -1, 1.5)),
            ]
        return parameters

    def _log_curve(
        self,
        params: Params,
        clock: np.ndarray | Array | None,
        suffix: str = "",
        xp: ArrayLibrary = jnp,
    ) -> Numeric:
        """Return the log of the diurnal curve of the variance, or with "_trade" of the trades."""
        if clock is None:
            return 0.0
        if self._spline_terms:
            terms = range(self._spline_terms)
            return sum(clock[..., k] * params[f"diurnal{suffix}{k + 1}"] for k in terms)
        if self.diurnal == "quadratic":
            a, b = ("a3", "a4") if suffix else ("a1", "a2")
            return xp.log1p(params[a] * (clock + params[b]) ** 2)
        return 0.0

    def _factors(self, params: HostParams | DeviceParams) -> filtering.LatentFactors:
        speeds, weights = [params["kappa"]], [params["sigma"] / (2 * params["kappa"]) ** 0.5]
        if self.day_level:
            speeds, weights = [*speeds, 0.0], [*weights, params["day_sd"]]
        size = len(speeds) + 1 if self.trades else len(speeds)
        correlation: list[list[float | Array]] = [
            [float(i == j) for j in range(size)] for i in range(size)
        ]
        if not self.trades:
            return filtering.LatentFactors(speeds, correlation, weights, None)
        speed = params["kappa_trade"]
        linked = 2 * params["rho"] * (speeds[0] * speed) ** 0.5 / (speeds[0] + speed)
        correlation[0][-1] = correlation[-1][0] = linked
        trade_weights = [0.0] * (size - 1) + [params["sigma_trade"] / (2 * speed) ** 0.5]
        return filtering.LatentFactors(
            [*speeds, speed], correlation, [*weights, 0.0], trade_weights
        )

    def _spells(self, params: DeviceParams, lanes: Lanes) -> filtering.Measurement:
        series, clock = lanes.series, lanes.series.get("clock")
        price = series["log_rate"] - params["mu"] - self._log_curve(params, clock)
        spells = filtering.Measurement(
            self._factors(params).decay(series["previous"], lanes.first), price
        )
        if not self.trades:
            return spells
        bias, spread = filtering.log_gamma_moments(params["shape"] * series["trades"])
        known = params["mu_trade"] - self._log_curve(params, clock, "_trade") + bias
        return spells._replace(trade=series["log_trade"] - known, trade_variance=spread)

    def _filter(self, params: DeviceParams, lanes: Lanes) -> tuple[Gaussian, Array, Array, Array]:
        """Return the filtered states, log densities, and errors in log duration with variances."""
        spells, mixture = self._spells(params, lanes), self.likelihood == "mixture"
        states, (density, mean, variance) = filtering.run(
            spells, self._factors(params), mixture=mixture
        )
        return states, density + lanes.series["log_jacobian"], mean - spells.price, variance

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        return self._filter(params, lanes)[1]

    @property
    def _step_order(self) -> int:
        return 0 if self.day_level or self.trades or self.likelihood != "gaussian" else 2

    def _step(
        self, params: DeviceParams, state: Gaussian | None, row: Lanes
    ) -> tuple[Gaussian, Array]:
        state = Gaussian((0.0,), ((0.0,),)) if state is None else state
        state, outputs = filtering.step(
            False, state, self._spells(params, row), self._factors(params)
        )
        return state, outputs[0] + row.series["log_jacobian"]

    def _residuals(self, params: HostParams, data: Durations) -> Residuals:
        from scipy.special import ndtr

        *_, error, variance = self._evaluate(SPDLikelihood._filter, params, data)
        laws = filtering.components(self.likelihood == "mixture")
        uniform = sum(w * ndtr((error - m) / np.sqrt(variance + v)) for w, m, v in laws)
        scores = (error - exit_time.MEAN_LOG) / np.sqrt(variance + exit_time.VAR_LOG)
        return Residuals(scores, np.asarray(uniform))

    def _persistence(self, params: HostParams, data: Durations) -> dict[str, float]:
        speeds = {"the variance (exp(-kappa x), for the mean duration x)": params["kappa"]}
        if self.trades:
            speeds["the trade durations (the same in kappa_trade)"] = params["kappa_trade"]
        mean = float(data.values.mean())
        return {part: math.exp(-speed * mean) for part, speed in speeds.items()}

    def _diurnal(
        self, params: HostParams, data: Durations, time_of_day: np.ndarray
    ) -> np.ndarray | None:
        if self.diurnal is None:
            return None
        clock = self._clock(time_of_day, self._sessions(data).length)
        return np.exp(self._log_curve(params, clock, xp=np))
