"""What the ACD family shares: all but the equations for a duration's conditional law.

Each model says that a duration, or its log, is `location + scale * error`, with location and
scale known when the spell starts. Inside, durations are in units of their sample mean,
which is the geometric one for a model in logs.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import check_count
from jaxvol.data.durations import Durations
from jaxvol.data.events import as_durations
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.inference.results.bands import PathSampler
from jaxvol.inference.results.fit import Fit, Residuals
from jaxvol.kernels import autoregression
from jaxvol.kernels.autoregression import Equation
from jaxvol.kernels.laws.error_laws import ErrorLaw
from jaxvol.models.acd import simulation, variance

Solver = Callable[[Equation, Array], Array]

_SHAPES = {
    "gamma": Parameter("gamma", "positive", 1.0, ("LogNormal", 0.0, 0.5)),
    "shape": Parameter("shape", "positive", 1.0, ("LogNormal", 0.0, 0.7)),
    "kappa": Parameter("kappa", "positive", 1.2, ("LogNormal", 0.2, 0.5)),
    "sigma2": Parameter("sigma2", "unit", 0.2, ("Beta", 1.5, 4.0)),  # as a share of kappa
    "df": Parameter("df", "positive", 8.0, ("LogNormal", 2.3, 1.0), shift=2.0),
}
_ALIASES = {"student_t": "t", "log_exit_time": "exit_time", "gaussian": "normal"}
# The estimate of the decay is then free to flatter the impact, so the usual 2 is too few.
_SIGNIFICANT = 2.5
_INDEPENDENT = (
    "The durations show no significant dependence, so the lagged terms are not identified and "
    "their standard errors do not hold. Give more days, or take the durations as independent."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DurationFit(Fit):
    """A `Fit` of an ACD, LogACD or TACD model."""

    def _doubt(self) -> str | None:
        terms = [term for term in self.model._impacts() if not set(term) <= set(self.fixed)]
        if not terms or not self.model.q or self.covariance is None:
            return None
        weights = np.array([[name in term for name in self.estimates] for term in terms], float)
        impacts = weights @ list(self.estimates.values())
        variances = (weights @ self.covariance * weights).sum(axis=1)
        return _INDEPENDENT if (impacts**2 < _SIGNIFICANT**2 * variances).all() else None

    def forecast(self, steps: int = 10, **options: Any) -> pd.DataFrame:
        """Forecast the next durations. The options are those of the model's `forecast`."""
        return self.model.forecast(self.estimates, self.data, steps, **options)


@dataclass(frozen=True, repr=False)
class DurationModel(Model):
    """An observation-driven model of durations that restarts with each series."""

    _fit_class = DurationFit
    _laws: ClassVar[Mapping[str, type[ErrorLaw]]]
    _in_logs: ClassVar[bool]

    p: int = 1
    q: int = 1
    errors: str = "exponential"
    _: KW_ONLY
    covariates: tuple[str, ...] | None = None
    censored: bool = False
    estimate_initial: bool = False
    variance: str = "quantile"

    def __post_init__(self) -> None:
        check_count("p", self.p, 0)
        check_count("q", self.q, 0)
        errors = str(self.errors).lower().replace("-", "_")
        self._settle(errors=_ALIASES.get(errors, errors))
        if self.errors not in self._laws:
            raise DataError(f"errors must be one of {', '.join(self._laws)}, not {errors!r}.")
        if self.variance not in ("quantile", "hazard"):
            raise DataError(f"variance must be 'quantile' or 'hazard', not {self.variance!r}.")
        if (given := self.covariates) is not None:
            names = (given,) if isinstance(given, str) else tuple(given)
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise DataError("covariates takes distinct names; put values in the Durations.")
            self._settle(covariates=names)

    def __repr__(self) -> str:
        values = {f.name: (getattr(self, f.name), f.default) for f in fields(self)}
        shown = [
            f"{name}={value!r}"
            for name, (value, default) in values.items()
            if name in ("p", "q", "errors") or value not in (default, ())
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _settle(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @abstractmethod
    def _dynamics(self, observations: Observations) -> list[Parameter]:
        """Return the parameters of the equations, without covariates and the errors' shape."""

    @abstractmethod
    def _conditional(
        self, params: Params, known: Params, constants: Params, solve: Solver
    ) -> tuple[Any, Array]:
        """Return the location and scale of `known["y"]`, the duration or its log."""

    @abstractmethod
    def _impacts(self) -> list[tuple[str, ...]]:
        """Return the sums of parameters that are all zero if durations are independent."""

    @abstractmethod
    def _typical(self, params: Params, constants: Params) -> float:
        """Return the `_unit` of simulated durations, or at least its order of magnitude."""

    @property
    @abstractmethod
    def _seasonal(self) -> bool:
        """Whether the time of day enters."""

    @property
    def _cell_bytes(self) -> int:  # type: ignore[override]
        return 6000 if self.censored and self.errors in ("gamma", "t") else 400

    def _clock_terms(self, time_of_day: Any, xp: Any) -> dict[str, Any]:
        """Return what the equations read of the time at which a spell starts."""
        return {"time": time_of_day}

    def _law(self, params: Params) -> ErrorLaw:
        return self._laws[self.errors](*(params[name] for name in self._shape_names))

    @property
    def _shape_names(self) -> list[str]:
        return [field.name for field in fields(self._laws[self.errors])]  # type: ignore[arg-type]

    @property
    def _slopes(self) -> list[str]:
        """The names of the covariates' coefficients, which also name their columns."""
        return [f"coef_{name}" for name in self.covariates or ()]

    def _regression(self, params: Params, columns: Params) -> Any:
        return sum(params[name] * columns[name] for name in self._slopes)

    def _prepare(self, data: Any) -> Durations:
        if not len(durations := as_durations(data)):
            raise DataError("There is no completed duration: use a smaller threshold or more data.")
        return durations

    def _resolve(self, data: Durations) -> Self:
        if self.covariates is None:
            # A simulator's true values travel as covariates, but are no part of the data.
            names = tuple(name for name in data.covariates if not name.startswith("true_"))
            return replace(self, covariates=names)
        if missing := [name for name in self.covariates if name not in data.covariates]:
            raise DataError(f"The durations lack covariate {missing[0]!r}: see `with_covariates`.")
        return self

    def _unit(self, data: Durations) -> float:
        return float(np.exp(np.log(data.values).mean()) if self._in_logs else data.values.mean())

    def _observe(self, data: Durations) -> Observations:
        watched = (data.tail > 0) & self.censored
        if self.censored and data.sessions is None:
            raise DataError("Durations from an array have no unfinished spell: drop `censored`.")

        def joined(spells: np.ndarray, tails: np.ndarray) -> np.ndarray:
            if not self.censored:
                return spells
            return np.insert(spells, data.offsets[1:][watched], tails[watched])

        unit, lengths = self._unit(data), np.diff(data.offsets) + watched
        x = joined(data.values, data.tail)
        series = {"y": np.log(x / unit) if self._in_logs else x / unit}
        constants = {"unit": unit}
        if self.censored:
            series["unfinished"] = joined(np.zeros(len(data), bool), watched)
        if self._seasonal:
            span, start = (
                np.repeat(np.arange(len(lengths)), lengths),
                joined(data.start, data.tail_start),
            )
            series |= self._clock_terms(simulation.Clock.of(data).at(span, start), np)
        for name, slope in zip(self.covariates or (), self._slopes, strict=True):
            series[slope] = joined(data.covariates[name], data.tail_covariates[name])
            constants[slope] = data.covariates[name].mean()
        return Observations(lengths, series | self._lag_terms(np.roll(x, 1), unit), constants)

    def _lag_terms(self, previous: Any, unit: Any) -> dict[str, Any]:
        """Return what the equations read of the previous duration, in the caller's units."""
        return {}

    def _parameters(self, data: Any, observations: Observations) -> Sequence[Parameter]:
        unit = float(observations.constants["unit"])
        parameters = self._dynamics(observations)
        for name in self._slopes:
            column = observations.series[name]
            effect = (1.0 if self._in_logs else 0.3 * unit) / (
                column.std() if np.ptp(column) else 1
            )
            parameters.append(Parameter(name, "real", 0.0, ("Normal", 0.0, 0.3), effect))
        if self.estimate_initial and self._in_logs:
            parameters.append(Parameter("initial", "real", 0.0, ("Normal", 0, 2), 1, np.log(unit)))
        elif self.estimate_initial:
            parameters.append(Parameter("initial", "positive", 1.0, ("LogNormal", 0, 2), unit))
        return parameters + [_SHAPES[name] for name in self._shape_names]

    def _couple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        if self.errors == "burr":
            params = params | {"sigma2": params["sigma2"] * params["kappa"]}
        return params

    def _uncouple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        if self.errors == "burr":
            params = params | {"sigma2": params["sigma2"] / max(params["kappa"], 1e-300)}
        return params

    def _state(self, params: Params, lanes: Lanes) -> tuple[Any, Array]:
        """Return each spell's location and scale, which may be scalars."""
        solve = partial(autoregression.solve, first=lanes.first)
        return self._conditional(params, lanes.series, lanes.constants, solve)

    def _full_state(self, params: Params, lanes: Lanes) -> tuple[Array, ...]:
        return tuple(
            jnp.broadcast_to(part, lanes.first.shape) for part in self._state(params, lanes)
        )

    def _log_densities(self, params: Params, lanes: Lanes) -> Array:
        return self._densities(params, lanes, *self._state(params, lanes))

    @property
    def _step_order(self) -> int:  # type: ignore[override]
        if self.censored or self.errors == "exit_time":
            return 0
        return 1 if self.errors in ("burr", "t") else 2

    def _step(self, params: Params, state: Any, row: Lanes) -> tuple[Any, Array]:
        solve = autoregression.Stepper(state, row.first)
        conditional = self._conditional(params, row.series, row.constants, solve)
        return solve.histories, self._densities(params, row, *conditional)

    def _densities(self, params: Params, lanes: Lanes, location: Any, scale: Array) -> Array:
        y, law = lanes.series["y"], self._law(params)
        error = (y - location) / scale
        stretch = jnp.log(scale) + jnp.log(lanes.constants["unit"]) + (y if self._in_logs else 0)
        if not self.censored:
            return law.log_density(error) - stretch
        # Each branch gets harmless errors where the other applies, for the gradient's sake.
        unfinished = lanes.series["unfinished"]
        survival = law.log_tails(jnp.where(unfinished, error, 1.0))[1]
        density = law.log_density(jnp.where(unfinished, 1.0, error)) - stretch
        return jnp.where(scale > 0, jnp.where(unfinished, survival, density), jnp.nan)

    def _errors(self, params: Params, lanes: Lanes) -> tuple[Array, Array]:
        location, scale = self._state(params, lanes)
        error = (lanes.series["y"] - location) / scale
        return error, jnp.exp(self._law(params).log_tails(error)[0])

    def _residuals(self, params: Params, data: Durations) -> Residuals:
        model = replace(self, censored=False)
        return Residuals(*model._evaluate(DurationModel._errors, params, data))

    def _sessions(self, data: Durations) -> Sessions:
        sessions = super()._sessions(data)
        if data.credit is None:
            raise DataError("Only price durations give volatility: use `price_durations`.")
        return sessions

    def _path_sampler(self, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
        to_close = np.maximum(self._sessions(data).seconds - data.tail_start, 1e-30)
        whole = replace(data, tail=to_close)
        state = replace(self, censored=True)._evaluator(DurationModel._full_state, whole)
        return variance.path_sampler(self, state, whole, grid)

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        threshold: float | None = None,
        covariates: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Durations:
        """Simulate one series of `n` durations, or price durations over `days` NYSE sessions.

        Args:
            days: The parameters are then in seconds.
            threshold: With `days`, the threshold in log price; 0.001 by default.
            covariates: With `n`, a column of that length for each covariate.
        """
        return simulation.simulate(self, params, n, days, threshold, covariates, seed)

    def _replicate(self, params: Params, data: Durations, seed: int) -> Durations:
        return simulation.replicate(self, params, data, seed)

    def forecast(
        self,
        params: Params,
        data: Any,
        steps: int = 10,
        *,
        level: float = 0.9,
        covariates: Mapping[str, Any] | None = None,
        paths: int = 10_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast the durations that follow the last event, by simulation.

        Returns a row for each step ahead, with the `mean`, the `median` and the limits `lower`
        and `upper` between which the duration falls with probability `level`. The mean is exact
        for an ACD without a diurnal curve, and infinite under Student-t errors.

        Args:
            covariates: Each covariate's values at the start of the next `steps` spells.
        """
        options = (steps, level, covariates, paths, seed)
        return simulation.forecast(self, params, self._prepare(data), *options)

    @property
    def _linear(self) -> bool:
        """Whether the mean forecast is the path on which every error is 1."""
        return False


def numbered(stem: str, count: int, suffix: str = "") -> list[str]:
    """Return the names `stem1`, `stem2`, ... of the coefficients of `count` lags."""
    return [f"{stem}{lag}{suffix}" for lag in range(1, count + 1)]
