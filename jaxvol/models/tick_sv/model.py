"""The TickSV model."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import Parameter, Params, check_range
from jaxvol.inference.results.bands import PathSampler
from jaxvol.inference.results.fit import Residuals
from jaxvol.kernels import kalman
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv import paths, simulation
from jaxvol.models.tick_sv.measuring.jumps import BLOCK
from jaxvol.models.tick_sv.measuring.signature import STEPS
from jaxvol.models.tick_sv.measuring.table import chosen_step, minutes
from jaxvol.models.tick_sv.results import TickSVFit, TickSVPosterior
from jaxvol.models.tick_sv.states import filtering
from jaxvol.models.tick_sv.states.filtering import Belief, Law, Row

_MIN_CHANGES = 30
_DAY = 23_400.0


@dataclass(frozen=True, kw_only=True)
class TickSV(Model):
    """Stochastic volatility from every tick. The recommended model; it follows no one paper.

    The log price is a martingale plus jumps plus noise. Its variance a second, V, is constant
    over each minute, with

        log V = level[day] + diurnal(t) + f + burst
        level[day] ~ N(mu + persistence * (history - mu), day_sd^2)
        df = -kappa f dt + factor_sd sqrt(2 kappa) dW + shifts

    `history` is the recent days' mean log variance, and `diurnal` a spline. Shifts are
    N(shift_mean, shift_sd^2) and come at `shift_rate` a second. `burst` is N(0, burst_sd^2),
    new each minute. Time is in seconds.

    Price jumps are cut out first. The noise's variance is estimated locally and is no parameter.
    The likelihood is a quasi-likelihood of the returns between the steps' mean log prices, so it
    compares only with others at the same step. `fit` maximises it with the default priors as a
    penalty, which lets a single day be fitted.

    The band of a fit holds state and parameter uncertainty.

    Args:
        step: Seconds over which ticks are averaged. By default the data choose it.
        diurnal: The number of terms in the diurnal curve: by default 8, or 12 for sessions of
            more than 12 hours.
    """

    step: int | None = None
    diurnal: int | None = None

    _fit_class: ClassVar = TickSVFit
    _posterior_class: ClassVar = TickSVPosterior
    _band: ClassVar = "both"
    _cell_bytes: ClassVar = 600
    _differenced_hessian: ClassVar = True

    def __post_init__(self) -> None:
        if self.step is not None and self.step not in STEPS:
            raise DataError(f"step must be one of {STEPS} seconds, not {self.step!r}.")
        if self.diurnal is not None and (
            isinstance(self.diurnal, bool)
            or not isinstance(self.diurnal, Integral)
            or not 0 <= self.diurnal <= 40
        ):
            raise DataError(f"diurnal is a number of terms from 0 to 40, not {self.diurnal!r}.")

    def _prepare(self, data: Any) -> Ticks:
        if not isinstance(data, Ticks):
            raise DataError(
                f"TickSV takes Ticks, not {type(data).__name__}: use read_ticks or from_frame."
            )
        moved = data.price[1:] != data.price[:-1]
        changes = np.count_nonzero(moved) - np.count_nonzero(moved[data.offsets[1:-1] - 1])
        if changes < _MIN_CHANGES:
            happens = f"changes only {changes} times" if changes else "never changes"
            raise DataError(
                f"The price {happens} within sessions, and a volatility needs {_MIN_CHANGES} "
                "changes or more: check the price column and the session hours."
            )
        return data

    def _resolve(self, data: Ticks) -> Self:
        size = 8 if data.sessions.length <= 43_200 else 12
        return replace(
            self,
            step=int(self.step or chosen_step(data)),
            diurnal=size if self.diurnal is None else self.diurnal,
        )

    def _observe(self, data: Ticks, *, causal: bool = False) -> Observations:
        assert self.step is not None
        table = minutes(data, self.step, causal)
        grid, blocks = table.grid, table.blocks
        value, floor = blocks.value / blocks.local, blocks.floor / blocks.local
        series = {
            **self._covariates(data.sessions, grid, table.history[grid.span]),
            "log_local": np.log(blocks.local),
            "value": value,
            "shape": blocks.shape,
            "floor": floor,
            # This makes the density at the local variance that of the returns themselves.
            "constant": blocks.log_density + blocks.shape * (np.log1p(floor) + value / (1 + floor)),
        }
        return Observations(table.lengths, series)

    def _covariates(self, sessions: Sessions, grid: Grid, history: np.ndarray) -> dict[str, Any]:
        """Return what `_known` reads."""
        time_of_day = sessions.time_of_day(grid.span, (grid.start + grid.end) / 2)
        return {
            "basis": spline_basis(time_of_day, self.diurnal or 0),
            "history": np.nan_to_num(history),
            "has_history": np.isfinite(history),
        }

    def _parameters(self, data: Ticks, observations: Observations) -> list[Parameter]:
        series = observations.series
        if not (seen := series["shape"] > 0).any():
            raise DataError(f"No session's ticks cover two steps of {self.step} s: give more data.")
        logs, basis = series["log_local"][seen], series["basis"][seen]
        ridge = basis.T @ basis + 100 * np.eye(basis.shape[1])
        curve = np.linalg.solve(ridge, np.clip(logs - np.median(logs), -4, 4) @ basis)
        starts = {f"diurnal{k}": float(each) for k, each in enumerate(curve, 1)}
        listed = self._listing(float(logs.mean()))
        return [each._replace(start=starts.get(each.name, each.start)) for each in listed]

    def _listing(self, level: float) -> list[Parameter]:
        listed = [
            Parameter("mu", "real", 0.0, ("Normal", 0, 2), shift=level),
            Parameter("persistence", "unit", 0.7, ("Beta", 4, 2)),
            Parameter("day_sd", "positive", 0.3, ("LogNormal", math.log(0.3), 0.7)),
            Parameter("kappa", "positive", 1.0, ("LogNormal", 0, 1.5), scale=1 / 3000),
            Parameter("factor_sd", "positive", 0.4, ("HalfNormal", 1)),
            Parameter("shift_rate", "positive", 1.0, ("Gamma", 0.5, 0.1), scale=1 / _DAY),
            Parameter("shift_mean", "real", 0.5, ("Normal", 0.5, 0.5)),
            # A wider law would put the expected variance in a tail that no sample has seen.
            Parameter("shift_sd", "unit", 0.5, ("Beta", 4, 4), scale=1.4),
            Parameter("burst_sd", "magnitude", 0.25, ("HalfNormal", 0.5)),
        ]
        for k in range(1, (self.diurnal or 0) + 1):
            listed.append(Parameter(f"diurnal{k}", "real", 0.0, ("Normal", 0, 0.6 / k**0.75)))
        return [parameter._replace(penalised=True) for parameter in listed]

    def _curve(self, params: Params, basis: Any) -> Any:
        return sum(basis[..., k] * params[f"diurnal{k + 1}"] for k in range(self.diurnal or 0))

    def _known(self, params: Params, series: Any) -> tuple[Any, Any]:
        """Return the part of the log variance that is known in advance, and the level's spread."""
        carried = series["has_history"] * params["persistence"] * (series["history"] - params["mu"])
        # With no history, the part of the level that it would explain is unknown too.
        wider = (params["day_sd"] ** 2 + (0.7 * params["persistence"]) ** 2) ** 0.5
        spread = series["has_history"] * params["day_sd"] + ~series["has_history"] * wider
        if "hindsight" in series:
            # `mu` is an intercept more than a mean, and can lie far from the first day's level.
            gap = (
                series["looks_ahead"] * params["persistence"] * (series["hindsight"] - params["mu"])
            )
            # It is trusted up to two deviations, and not at all from four on.
            near, far = (gap.clip(-k * spread, k * spread) for k in (2, 4))
            carried += gap - (2 * near - far)
        return params["mu"] + carried + self._curve(params, series["basis"]), spread

    def _law(self, params: Params, xp: Any = jnp) -> Law:
        expected = BLOCK * params["shift_rate"]
        return Law(
            xp.exp(-BLOCK * params["kappa"]),
            params["factor_sd"],
            expected / (1 + expected),
            params["shift_mean"],
            params["shift_sd"],
            params["burst_sd"],
        )

    def _rows(self, params: Params, lanes: Lanes) -> Row:
        series = lanes.series
        known, level_sd = self._known(params, series)
        observed = (series[name] for name in ("value", "shape", "floor"))
        return Row(lanes.first, level_sd, known - series["log_local"], *observed)

    def _log_densities(self, params: Params, lanes: Lanes) -> Array:
        rows, law = self._rows(params, lanes), self._law(params)
        return filtering.run(rows, law, for_paths=False) + lanes.series["constant"]

    def _filter(self, params: Params, lanes: Lanes) -> tuple[Array, Array]:
        """Return the filtered and the predicted beliefs."""
        return filtering.run(self._rows(params, lanes), self._law(params), for_paths=True)

    def _residuals(self, params: Params, data: Ticks) -> Residuals:
        from scipy.special import gammainc

        states = paths.Filtered(self, data, causal=False)
        (_, predicted, (known, _)), series = states(params), states.series
        mean, variance = kalman.project(Belief.from_array(predicted).merged(axis=1), (1, 1, 1))
        mean = mean + known - series["log_local"]
        seen = series["shape"] > 0
        value, shape, floor = (series[name][seen] for name in ("value", "shape", "floor"))
        nodes, masses = np.polynomial.hermite_e.hermegauss(12)
        masses /= masses.sum()
        expected = np.exp(mean[seen] + np.sqrt(variance[seen]) * nodes[:, None]) + floor
        centre = masses @ expected
        spread = np.sqrt(masses @ expected**2 * (1 + 1 / shape) - centre**2)
        uniform = masses @ gammainc(shape, shape * np.maximum(value, 0.02) / expected)
        # Taking out the noise blurs small values, even below zero, so they count only as small.
        spread_out = np.random.default_rng(0).uniform(0, 0.25, len(uniform))
        uniform = np.where(uniform < 0.25, spread_out, uniform)
        return Residuals((value - centre) / spread, uniform)

    def _path_sampler(self, data: Ticks, grid: Grid, *, smoothed: bool) -> PathSampler:
        return paths.sampler(self, data, grid, smoothed=smoothed)

    def _diurnal(self, params: Params, data: Any, time_of_day: np.ndarray) -> np.ndarray:
        curve = self._curve(params, spline_basis(time_of_day, self.diurnal or 0))
        return np.exp(curve + np.zeros(len(time_of_day)))

    def simulate(
        self,
        params: Params,
        n: int = 10_000,
        *,
        days: int = 20,
        noise_variance: float = 1e-8,
        seed: int = 0,
    ) -> Ticks:
        """Simulate `n` ticks at random times in each NYSE session, with white noise and no jumps.

        The true variance a second is their column `true_variance`. The diurnal curve has the
        terms that `params` gives, unless the model sets their number.
        """
        if n < 2 or not noise_variance >= 0:
            raise DataError("n must be at least 2, and noise_variance at least 0.")
        terms = sum(str(name).startswith("diurnal") for name in dict(params))
        model = self if self.diurnal is not None else replace(self, diurnal=terms)
        values = check_range(params, model._listing(0.0))
        sessions, rng = simulated_sessions(days), np.random.default_rng(seed)
        blank = simulation.random_ticks(sessions, n, rng)
        return simulation.simulate(model, values, blank, noise_variance, rng)

    def _replicate(self, params: Params, data: Ticks, seed: int) -> Ticks:
        assert self.step is not None
        table, rng = minutes(data, self.step, False), np.random.default_rng(seed)
        noise = max(float(np.median(table.blocks.noise)), 0.0)
        history = np.nan_to_num(table.history, nan=table.first_level)
        return simulation.simulate(self, params, data, noise, rng, history)
