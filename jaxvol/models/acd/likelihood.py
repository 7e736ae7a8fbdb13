"""The likelihood that the ACD family shares: all but each model's recursion.

Each model says that a duration, or its log, is `location + scale * error`, with location and
scale known when the spell starts. Inside, durations are in units of their sample mean,
which is the geometric one for a model in logs.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arguments import check_choice, check_count, settle, settle_flags
from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.data.durations import Baseline, Durations
from jaxvol.data.events import as_durations
from jaxvol.data.sessions import Sessions
from jaxvol.errors import DataError
from jaxvol.inference.contract import Residuals
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.kernels import autoregression
from jaxvol.kernels.autoregression import Equation, History
from jaxvol.kernels.laws.error_laws import ErrorLaw
from jaxvol.models import carry_over
from jaxvol.models.event_readings import EventModel

Solver = Callable[[Equation, Array], Array]
# What is known when each spell starts, by name.
Columns = dict[str, np.ndarray | Array]

_SHAPES = {
    "gamma": Parameter("gamma", "positive", 1.0, ("LogNormal", 0.0, 0.5)),
    "shape": Parameter("shape", "positive", 1.0, ("LogNormal", 0.0, 0.7)),
    "kappa": Parameter("kappa", "positive", 1.2, ("LogNormal", 0.2, 0.5)),
    "sigma2": Parameter("sigma2", "unit", 0.2, ("Beta", 1.5, 4.0)),  # as a share of kappa
    "df": Parameter("df", "positive", 8.0, ("LogNormal", 2.3, 1.0), shift=2.0),
}
_ALIASES = {"student_t": "t", "log_exit_time": "exit_time", "gaussian": "normal"}


class Clock(NamedTuple):
    """For each series the time of day at its open, and the length of a day in its own unit.

    Without sessions, a day is as long as the longest series.
    """

    opening: np.ndarray
    length: float

    @classmethod
    def of(cls, data: Durations) -> "Clock":
        series = np.arange(len(data.tail))
        if data.sessions is None:
            return cls(np.zeros(len(series)), Baseline.of(data).longest_series)
        return cls(data.sessions.time_of_day(series, np.zeros(len(series))), data.sessions.length)

    def at(self, series: np.ndarray | slice, elapsed: np.ndarray | Array) -> np.ndarray | Array:
        """Return the time of day, in [0, 1]."""
        return (self.opening[series] + elapsed / self.length).clip(0.0, 1.0)


@dataclass(frozen=True, repr=False)
class DurationLikelihood(EventModel):
    """An observation-driven model of durations that restarts with each series."""

    _takes: ClassVar = "ticks or values"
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
        settle(self, p=check_count("p", self.p, 0), q=check_count("q", self.q, 0))
        settle_flags(self, "censored", "estimate_initial")
        if isinstance(self.errors, str):
            errors = self.errors.lower().replace("-", "_")
            settle(self, errors=_ALIASES.get(errors, errors))
        check_choice("errors", self.errors, self._laws)
        check_choice("variance", self.variance, ("quantile", "hazard"))
        if (given := self.covariates) is not None:
            is_many = isinstance(given, Iterable) and not isinstance(given, str)
            names = tuple(given) if is_many else (given,)
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise DataError("covariates takes distinct names; put values in the Durations.")
            settle(self, covariates=names)

    def __repr__(self) -> str:
        values = {f.name: (getattr(self, f.name), f.default) for f in fields(self)}
        shown = [
            f"{name}={value!r}"
            for name, (value, default) in values.items()
            if name in ("p", "q", "errors") or value not in (default, ())
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def _dynamics(self, observations: Observations) -> list[Parameter]:
        """Return the parameters of the equations, without covariates and the errors' shape."""

    @abstractmethod
    def _conditional(
        self,
        params: Params,
        known: DeviceParams,
        constants: Params,
        solve: Solver,
    ) -> tuple[Numeric, Array]:
        """Return the location and scale of `known["y"]`, the duration or its log."""

    @abstractmethod
    def _impacts(self) -> list[tuple[str, ...]]:
        """Return the sums of parameters that are all zero if durations are independent."""

    @abstractmethod
    def _typical(self, params: HostParams, constants: Params) -> float:
        """Return the `_unit` of simulated durations, or at least its order of magnitude."""

    @property
    @abstractmethod
    def _seasonal(self) -> bool:
        """Whether the time of day enters."""

    @property
    def _cell_bytes(self) -> int:
        return 6000 if self.censored and self.errors in ("gamma", "t") else 400

    def _clock_terms(self, time_of_day: np.ndarray | Array, xp: ArrayLibrary) -> Columns:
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

    def _regression(self, params: Params, columns: Params) -> Numeric:
        return sum(params[name] * columns[name] for name in self._slopes)

    def _prepare(self, data: object) -> Durations:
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

    def _carry_over(self, fitted: Durations, data: object) -> tuple[Self, Durations]:
        durations = self._prepare(carry_over.durations_like(fitted, data))
        if missing := [name for name in self.covariates or () if name not in durations.covariates]:
            made = carry_over.rule_of(fitted) or "Durations.from_array(x)"
            raise DataError(
                f"The fit needs covariate {missing[0]!r}: apply it to {made}.with_covariates(...)."
            )
        if self._seasonal:
            carry_over.check_hours(fitted.sessions, durations.sessions)
        return self, replace(durations, baseline=Baseline.of(fitted))

    def _unit(self, data: Durations) -> float:
        baseline = Baseline.of(data)
        return baseline.geometric_mean if self._in_logs else baseline.mean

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
        series: Columns = {"y": np.log(x / unit) if self._in_logs else x / unit}
        constants = {"unit": unit}
        if self.censored:
            series["unfinished"] = joined(np.zeros(len(data), bool), watched)
        if self._seasonal:
            span = np.repeat(np.arange(len(lengths)), lengths)
            start = joined(data.start, data.tail_start)
            series |= self._clock_terms(Clock.of(data).at(span, start), np)
        means = Baseline.of(data).covariate_means
        for name, slope in zip(self.covariates or (), self._slopes, strict=True):
            series[slope] = joined(data.covariates[name], data.tail_covariates[name])
            constants[slope] = means[name]
        series |= self._lag_terms(np.roll(x, 1), unit)
        return Observations(lengths, {k: np.asarray(v) for k, v in series.items()}, constants)

    def _lag_terms(self, previous: np.ndarray | Array, unit: Numeric) -> Columns:
        """Return what the equations read of the previous duration, in the caller's units."""
        return {}

    def _parameters(self, data: Durations, observations: Observations) -> Sequence[Parameter]:
        unit = float(observations.constants["unit"])
        parameters = self._dynamics(observations)
        spreads = Baseline.of(data).covariate_spreads
        for name, slope in zip(self.covariates or (), self._slopes, strict=True):
            effect = (1.0 if self._in_logs else 0.3 * unit) / spreads[name]
            parameters.append(Parameter(slope, "real", 0.0, ("Normal", 0.0, 0.3), effect))
        if self.estimate_initial and self._in_logs:
            parameters.append(Parameter("initial", "real", 0.0, ("Normal", 0, 2), 1, np.log(unit)))
        elif self.estimate_initial:
            parameters.append(Parameter("initial", "positive", 1.0, ("LogNormal", 0, 2), unit))
        return parameters + [_SHAPES[name] for name in self._shape_names]

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        if self.errors == "burr":
            params = params | {"sigma2": params["sigma2"] * params["kappa"]}
        return params

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        if self.errors == "burr":
            params = params | {"sigma2": params["sigma2"] / np.maximum(params["kappa"], 1e-300)}
        return params

    def _state(self, params: DeviceParams, lanes: Lanes) -> tuple[Numeric, Array]:
        """Return each spell's location and scale, which may be scalars."""
        solve = partial(autoregression.solve, first=lanes.first)
        return self._conditional(params, lanes.series, lanes.constants, solve)

    def _full_state(self, params: DeviceParams, lanes: Lanes) -> tuple[Array, ...]:
        return tuple(
            jnp.broadcast_to(part, lanes.first.shape) for part in self._state(params, lanes)
        )

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        return self._densities(params, lanes, *self._state(params, lanes))

    @property
    def _step_order(self) -> int:
        if self.censored or self.errors == "exit_time":
            return 0
        return 1 if self.errors in ("burr", "t") else 2

    def _step(
        self, params: DeviceParams, state: list[History] | None, row: Lanes
    ) -> tuple[list[History], Array]:
        solve = autoregression.Stepper(state, row.first)
        conditional = self._conditional(params, row.series, row.constants, solve)
        return solve.histories, self._densities(params, row, *conditional)

    def _densities(
        self, params: DeviceParams, lanes: Lanes, location: Numeric, scale: Array
    ) -> Array:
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

    def _errors(self, params: DeviceParams, lanes: Lanes) -> tuple[Array, Array]:
        location, scale = self._state(params, lanes)
        error = (lanes.series["y"] - location) / scale
        return error, jnp.exp(self._law(params).log_tails(error)[0])

    def _residuals(self, params: HostParams, data: Durations) -> Residuals:
        model = replace(self, censored=False)
        return Residuals(*model._evaluate(DurationLikelihood._errors, params, data))

    def _sessions(self, data: Durations) -> Sessions:
        sessions = super()._sessions(data)
        if data.credit is None:
            raise DataError("Only price durations give volatility: use `price_durations`.")
        return sessions

    @property
    def _linear(self) -> bool:
        """Whether the mean forecast is the path on which every error is 1."""
        return False


def numbered(stem: str, count: int, suffix: str = "") -> list[str]:
    """Return the names `stem1`, `stem2`, ... of the coefficients of `count` lags."""
    return [f"{stem}{lag}{suffix}" for lag in range(1, count + 1)]
