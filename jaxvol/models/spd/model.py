"""The stochastic price duration model."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.durations import Durations
from jaxvol.data.events import as_durations
from jaxvol.data.sessions import Grid
from jaxvol.errors import DataError
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import Parameter, Params, check_range
from jaxvol.inference.results.bands import PathSampler
from jaxvol.inference.results.fit import Residuals
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.kernels.kalman import Gaussian
from jaxvol.kernels.laws import exit_time
from jaxvol.models.spd import filtering, paths

_SPLINE_SIZE = 5


@dataclass(frozen=True, kw_only=True)
class SPD(Model):
    """The stochastic price duration model of Pelletier and Wei (2018).

    A spell that begins when the variance of the log price is V a second lasts

        duration = credit * Z / V,      log V = mu + log g(t) + day_sd * e_day + f
        df = -kappa f dt + sigma dW

    where Z is the Brownian exit time, `credit` the squared threshold with any correction, g the
    diurnal curve and e_day one standard normal a day. Time is in seconds. Steps of f are exact,
    and each day starts from its stationary law. With `trades` (SPD1), the mean trade duration
    in a spell of M trades is lambda times a Gamma variable of mean 1 and shape `shape * M`;
    log lambda is a second such process (`mu_trade`, `kappa_trade`, `sigma_trade`), with shocks
    of correlation `rho` and a diurnal curve that divides it.

    The paper's model is `SPD(diurnal="quadratic", day_level=False, interpolate=False)`. The
    defaults depart from it in those three options. Also, the log-likelihood is a density of the
    durations, not of their logs, and the unfinished last spell informs the last state.

    The band of a fit holds state uncertainty only.

    Args:
        trades: Model trade durations too.
        diurnal: "spline", the paper's "quadratic" `g = a1 (t + a2)^2 + 1` (`a3` and `a4` for
            trades), or None. "auto" is a spline if the data have a clock.
        day_level: Give each day a random level.
        likelihood: "gaussian" takes log Z as normal, as the paper does. "mixture" runs a
            Gaussian-sum filter on the exit-time mixture, collapsed after each spell.
        interpolate: Let the variance move within a spell, keeping the spell's total. The paper
            holds it constant, which makes bands too narrow. The likelihood is the same.
    """

    trades: bool = False
    diurnal: str | None = "auto"
    day_level: bool = True
    likelihood: str = "gaussian"
    interpolate: bool = True

    _band: ClassVar = "state"

    def __post_init__(self) -> None:
        if self.diurnal not in ("auto", "spline", "quadratic", None):
            raise DataError(f"diurnal must be 'spline', 'quadratic' or None, not {self.diurnal!r}.")
        if self.likelihood not in ("gaussian", "mixture"):
            raise DataError(f"likelihood must be 'gaussian' or 'mixture', not {self.likelihood!r}.")

    @property
    def _cell_bytes(self) -> int:  # type: ignore[override]
        return 400 if self._step_order and self.diurnal is None else 2000

    def _prepare(self, data: Any) -> Durations:
        durations = as_durations(data)
        if self.trades and durations.trades is None:
            raise DataError("trades=True needs each spell's trade count: use price_durations.")
        if self.diurnal in ("spline", "quadratic") and durations.sessions is None:
            raise DataError("These durations have no time of day: pass diurnal=None.")
        return durations

    def _resolve(self, data: Durations) -> Self:
        if self.diurnal != "auto":
            return self
        return replace(self, diurnal=None if data.sessions is None else "spline")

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
        if self.diurnal == "spline":
            return spline_basis(time_of_day, _SPLINE_SIZE)
        return time_of_day * length

    def _parameters(self, data: Durations, observations: Observations) -> list[Parameter]:
        series, length = observations.series, data.sessions.length if data.sessions else 1.0
        speed = 0.1 / float(data.values.mean())
        level = float(series["log_rate"].mean()) + exit_time.MEAN_LOG
        return self._listing(speed, level, float(np.mean(series.get("log_trade", 0.0))), length)

    def _listing(self, speed: float, level: float, trade: float, length: float) -> list[Parameter]:
        def factor(suffix: str, mean: float, a: str, b: str) -> list[Parameter]:
            curve = []
            if self.diurnal == "spline":
                names = (f"diurnal{suffix}{k + 1}" for k in range(_SPLINE_SIZE))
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

    def _log_curve(self, params: Params, clock: Any, suffix: str = "", xp: Any = jnp) -> Any:
        """Return the log of the diurnal curve of the variance, or with "_trade" of the trades."""
        if self.diurnal == "spline":
            terms = range(_SPLINE_SIZE)
            return sum(clock[..., k] * params[f"diurnal{suffix}{k + 1}"] for k in terms)
        if self.diurnal == "quadratic":
            a, b = ("a3", "a4") if suffix else ("a1", "a2")
            return xp.log1p(params[a] * (clock + params[b]) ** 2)
        return 0.0

    def _factors(self, params: Params) -> filtering.Factors:
        speeds, weights = [params["kappa"]], [params["sigma"] / (2 * params["kappa"]) ** 0.5]
        if self.day_level:
            speeds, weights = [*speeds, 0.0], [*weights, params["day_sd"]]
        size = len(speeds) + self.trades
        correlation = [[float(i == j) for j in range(size)] for i in range(size)]
        if not self.trades:
            return filtering.Factors(speeds, correlation, weights, None)
        speed = params["kappa_trade"]
        linked = 2 * params["rho"] * (speeds[0] * speed) ** 0.5 / (speeds[0] + speed)
        correlation[0][-1] = correlation[-1][0] = linked
        trade_weights = [0.0] * (size - 1) + [params["sigma_trade"] / (2 * speed) ** 0.5]
        return filtering.Factors([*speeds, speed], correlation, [*weights, 0.0], trade_weights)

    def _spells(self, params: Params, lanes: Lanes) -> filtering.Spell:
        series, clock = lanes.series, lanes.series.get("clock")
        price = series["log_rate"] - params["mu"] - self._log_curve(params, clock)
        spells = filtering.Spell(
            self._factors(params).decay(series["previous"], lanes.first), price
        )
        if not self.trades:
            return spells
        bias, spread = filtering.log_gamma_moments(params["shape"] * series["trades"])
        known = params["mu_trade"] - self._log_curve(params, clock, "_trade") + bias
        return spells._replace(trade=series["log_trade"] - known, trade_variance=spread)

    def _filter(self, params: Params, lanes: Lanes) -> tuple[Gaussian, Array, Array, Array]:
        """Return the filtered states, log densities, and errors in log duration with variances."""
        spells, mixture = self._spells(params, lanes), self.likelihood == "mixture"
        states, (density, mean, variance) = filtering.run(
            spells, self._factors(params), mixture=mixture
        )
        return states, density + lanes.series["log_jacobian"], mean - spells.price, variance

    def _log_densities(self, params: Params, lanes: Lanes) -> Array:
        return self._filter(params, lanes)[1]

    @property
    def _step_order(self) -> int:  # type: ignore[override]
        return 0 if self.day_level or self.trades or self.likelihood != "gaussian" else 2

    def _step(self, params: Params, state: Any, row: Lanes) -> tuple[Any, Array]:
        state = Gaussian((0.0,), ((0.0,),)) if state is None else state
        state, outputs = filtering.step(
            False, state, self._spells(params, row), self._factors(params)
        )
        return state, outputs[0] + row.series["log_jacobian"]

    def _residuals(self, params: Params, data: Durations) -> Residuals:
        from scipy.special import ndtr

        *_, error, variance = self._evaluate(SPD._filter, params, data)
        laws = filtering.components(self.likelihood == "mixture")
        uniform = sum(w * ndtr((error - m) / np.sqrt(variance + v)) for w, m, v in laws)
        scores = (error - exit_time.MEAN_LOG) / np.sqrt(variance + exit_time.VAR_LOG)
        return Residuals(scores, np.asarray(uniform))

    def _path_sampler(self, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
        return paths.sampler(self, data, grid, smoothed=smoothed)

    def _diurnal(self, params: Params, data: Any, time_of_day: np.ndarray) -> np.ndarray | None:
        if self.diurnal is None:
            return None
        clock = self._clock(time_of_day, self._sessions(data).length)
        return np.exp(self._log_curve(params, clock, xp=np))

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        threshold: float = 0.001,
        seed: int = 0,
    ) -> Durations:
        """Simulate price durations. The covariate `true_variance` holds each spell's V.

        With `diurnal="auto"`, the curve is flat unless `params` has one.

        Args:
            n: Simulate this many durations in each series, without a clock.
            days: The number of NYSE sessions, 20 by default; with `n`, of series, 1 by default.
            threshold: The move in log price that an event stands for.
        """
        if not threshold > 0 or min(1 if size is None else size for size in (n, days)) < 1:
            raise DataError("threshold must be positive, and n and days at least 1.")
        model = self
        if self.diurnal == "auto":
            model = replace(self, diurnal="spline" if "diurnal1" in dict(params) else None)
        values = check_range(params, model._listing(1.0, 0.0, 0.0, 1.0))
        if n is None:
            sessions = simulated_sessions(days or 20)
            credit = np.full(days or 20, threshold**2)
            return paths.simulate(model, values, credit, sessions, seed)
        if model.diurnal:
            raise DataError("A diurnal curve needs a clock: give days and leave n out.")
        credit = np.full(days or 1, threshold**2)
        return paths.simulate(model, values, credit, np.full(len(credit), n), seed)

    def _replicate(self, params: Params, data: Durations, seed: int) -> Durations:
        credit = np.ones(len(data.tail)) if data.tail_credit is None else data.tail_credit
        extent = np.diff(data.offsets) if data.sessions is None else data.sessions
        return paths.simulate(self, params, credit, extent, seed)
