"""A regression with GARCH errors: the form of three parts of HAR-CJN and of its benchmark."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxvol._util.arguments import check_choice, check_count
from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyData
from jaxvol.forecast.likelihood.base import DailyModel, generator, simulated_frame, simulation_dates
from jaxvol.inference.contract import Residuals
from jaxvol.inference.devices import Placement
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.kernels.laws.error_laws import student_log_density
from jaxvol.kernels.recurrence import lagged, linear_recurrence

MONTH = 22
# For each column, its last MONTH days along the first axis, the latest last.
Past = Mapping[str, np.ndarray | Array]
# The arch package's start: the mean of so many first squared errors, with this decay.
_BACKCAST_DAYS, _BACKCAST_DECAY = 75, 0.94


class State(NamedTuple):
    """What a day hands on: the next variance before its regressors, and its own squared error.

    Only alpha2 reads the square. Without it that is None, which saves carrying its derivatives.
    """

    variance: Numeric
    square: Numeric | None


class Path(NamedTuple):
    """Each day's prediction and error, and the state after it."""

    mean: Numeric
    variance: Array
    error: Array
    state: State


@dataclass(frozen=True, kw_only=True)
class GarchRegression(DailyModel):
    """A regression on x whose errors are GARCH, with regressors z in their variance.

        y = b'x + e,    var(e[t]) = omega + sum alpha_i e[t-i]^2 + beta var(e[t-1]) + g'z

    Before the first day, the variance and the squared errors are the mean of the first 75
    squared least-squares residuals with weights 0.94^i, as in the arch package. alpha2 may be
    negative down to -beta alpha1, which keeps the variance positive.

    Attributes:
        arch: The number of alphas: 1, 2, or 0 for a constant variance.
        errors: "t" for Student's t with `nu` degrees of freedom and unit variance, or "normal".
    """

    arch: int = 1
    errors: str = "t"

    # The column modelled, the days that its regressors need, and the names of b.
    _response: ClassVar[str]
    _warmup: ClassVar[int] = 0
    _mean_names: ClassVar[tuple[str, ...]] = ("mu",)

    _step_order: ClassVar[int] = 1

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, ("t", "normal"))
        check_count("arch", self.arch, 0, most=2)

    @property
    def _variance_names(self) -> tuple[str, ...]:
        return ()

    @property
    def _names(self) -> tuple[str, ...]:
        dynamics = (*("alpha1", "alpha2")[: self.arch], "beta") if self.arch else ()
        tail = ("nu",) if self.errors == "t" else ()
        return (*self._mean_names, "omega", *dynamics, *self._variance_names, *tail)

    def _regressors(self, past: Past, xp: ArrayLibrary) -> dict[str, Numeric]:
        """Return x without its constant, and z, by their coefficients' names."""
        return {}

    @abstractmethod
    def _outcome(self, data: DailySeries) -> np.ndarray:
        """Return y on every day, NaN where there is none."""

    def _to_column(self, y: Array) -> Array:
        """Invert `_outcome`."""
        return y

    def _calendar(self, data: DailySeries) -> Observations:
        """Return a row for every day. Days that are not `active` only pass the variance on."""
        y = self._outcome(data)
        active = ~np.isnan(y) & (np.arange(len(y)) >= self._warmup)
        if data.settled is None and (
            active.sum() <= len(self._mean_names) or not np.ptp(y[active])
        ):
            raise DataError(
                f"{type(self).__name__} has too little to fit: {self._response} must vary over at "
                f"least {len(self._mean_names) + 1} days after the first {self._warmup}."
            )
        past = {name: _windows(x) for name, x in data.columns.items()}
        terms = {self._mean_names[0]: 1.0, **self._regressors(past, np), "y": y}
        series = {name: np.where(active, x, 0.0) for name, x in terms.items()} | {"active": active}
        return Observations(np.array([len(y)]), series, data.settled or self._start(series))

    def _start(self, series: Mapping[str, np.ndarray]) -> dict[str, float]:
        squares = self._least_squares(series)[1][:_BACKCAST_DAYS] ** 2
        return {"backcast": np.average(squares, weights=_BACKCAST_DECAY ** np.arange(len(squares)))}

    def _observe(self, data: DailySeries) -> Observations:
        _, series, constants = self._calendar(data)
        active = series["active"]
        kept = {name: x[active] for name, x in series.items()}
        return Observations(np.array([active.sum()]), kept, constants)

    def _least_squares(self, series: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        design = np.column_stack([series[name] for name in self._mean_names])[series["active"]]
        y = series["y"][series["active"]]
        coefficients = np.linalg.lstsq(design, y)[0]
        return coefficients, y - design @ coefficients

    def _parameters(self, data: DailySeries, observations: Observations) -> list[Parameter]:
        series = observations.series
        coefficients, residuals = self._least_squares(series)
        # New days that a fit is applied to may be too few to have a spread.
        active = series["active"] if series["active"].any() else slice(None)
        variance = float(observations.constants["backcast"] if data.settled else residuals.var())
        found = {
            "omega": Parameter("omega", "positive", 0.15, ("LogNormal", -2, 1.5), variance),
            "alpha1": Parameter("alpha1", "unit", 0.06, ("Beta", 1, 6)),
            "alpha2": Parameter("alpha2", "unit", 0.05, ("Beta", 1, 6)),
            "beta": Parameter("beta", "unit", 0.78, ("Beta", 3, 1)),
            "nu": Parameter("nu", "positive", 6.0, ("Gamma", 2, 0.1), shift=2.0),
        }
        for name, estimate in zip(self._mean_names, coefficients, strict=True):
            scale = math.sqrt(variance) / (series[name][active].std() or 1.0)
            prior = ("Normal", 0, 50 if name == self._mean_names[0] else 2)
            found[name] = Parameter(name, "real", estimate / scale, prior, scale)
        for name in self._variance_names:
            scale = variance / (series[name][active].mean() or 1.0)
            start = 0.0 if name.startswith("j") else 0.05
            found[name] = Parameter(name, "real", start, ("Normal", 0, 1), scale)
        if self._variance_names:
            found["omega"] = Parameter("omega", "real", 0.08, ("Normal", 0, 1), variance)
        if not self.arch:
            found["omega"] = found["omega"]._replace(start=1.0)
        return [found[name] for name in self._names]

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        if self.arch < 2:
            return params
        return params | {"alpha2": params["alpha2"] - params["beta"] * params["alpha1"]}

    def _update(
        self, params: Params, variance: Numeric, square: Numeric, earlier: Numeric | None
    ) -> State:
        """Return the state after a day with this variance and squared error."""
        ahead = params["omega"] + params.get("alpha1", 0.0) * square
        if self.arch == 2 and earlier is not None:
            ahead = ahead + params["alpha2"] * earlier
        return State(ahead + params.get("beta", 0.0) * variance, square if self.arch == 2 else None)

    def _day(self, params: Params, state: State | None, row: Lanes) -> Path:
        """Return a day's prediction and error, and the state after it."""
        series, backcast = row.series, row.constants["backcast"]
        start = self._update(params, backcast, backcast, backcast)
        before = jax.tree.map(partial(jnp.where, row.first), start, state or start)
        mean = _combine(params, series, self._mean_names)
        variance = before.variance + _combine(params, series, self._variance_names)
        error = series["y"] - mean
        after = self._update(params, variance, error**2, before.square)
        idle = State(before.variance, start.square)
        after = jax.tree.map(partial(jnp.where, series["active"]), after, idle)
        return Path(mean, variance, error, after)

    def _step(self, params: Params, state: State | None, row: Lanes) -> tuple[State, Array]:
        day = self._day(params, state, row)
        return day.state, self._densities(params, day, row.series["active"])

    def _state_path(self, params: DeviceParams, lanes: Lanes) -> State:
        """Use that `_day`'s square needs no state, and that its variance is linear in the last.

        One linear recurrence differentiates more cheaply than a general one in two states.
        """
        zero, square = jnp.zeros_like(lanes.series["y"]), None
        if self.arch == 2:
            square = lagged(jnp.asarray(self._day(params, None, lanes).state.square))

        def following(variance: Array) -> Numeric:
            return self._day(params, State(variance, square), lanes).state.variance

        offset, slope = jax.jvp(following, (zero,), (jnp.ones_like(zero),))
        return State(lagged(linear_recurrence(slope, offset)), square)

    def _path(self, params: DeviceParams, lanes: Lanes) -> Path:
        """Return `_day` for every day."""
        return self._day(params, self._state_path(params, lanes), lanes)

    def _densities(self, params: Params, path: Path, active: Array) -> Array:
        # Padding repeats the first day, so this variance is NaN only where a real day's is.
        variance = jnp.where(active, path.variance, 1.0)
        if self.errors == "normal":
            density = -0.5 * (jnp.log(2 * math.pi * variance) + path.error**2 / variance)
        else:
            density = student_log_density(path.error**2 / variance, params["nu"])
            density -= 0.5 * jnp.log(variance)
        return jnp.where(active, density, 0.0)

    def _residuals(self, params: HostParams, data: DailySeries) -> Residuals:
        from scipy.special import ndtr, stdtr

        path = self._evaluate(GarchRegression._path, params, data)
        z = path.error / np.sqrt(path.variance)
        if self.errors == "normal":
            return Residuals(z, ndtr(z))
        return Residuals(z, stdtr(params["nu"], z / math.sqrt(1 - 2 / params["nu"])))

    def _filtered(self, params: HostParams, data: DailySeries) -> pd.DataFrame:
        path = self._evaluate(GarchRegression._path, params, data)
        index = data.index[self._calendar(data).series["active"]]
        return pd.DataFrame({"mean": path.mean, "variance": path.variance}, index)

    def _shocks(
        self, params: HostParams, rng: np.random.Generator, shape: int | tuple[int, int]
    ) -> np.ndarray:
        """Draw errors of unit variance."""
        if self.errors == "normal":
            return rng.standard_normal(shape)
        if not params["nu"] > 2:
            raise DataError(f"nu must be above 2, not {params['nu']:g}.")
        return rng.standard_t(params["nu"], shape) * math.sqrt(1 - 2 / params["nu"])

    def _persistence(self, params: HostParams, data: DailySeries) -> dict[str, float]:
        return {"the variance": _variance_persistence(params)}

    def _resting_state(self, params: HostParams) -> State:
        """Return the long-run variance without regressors, to start a simulation from."""
        persistence = _variance_persistence(params)
        variance = np.float64(max(params["omega"], 0.0) / max(1 - persistence, 1e-3))
        return State(variance, variance if self.arch == 2 else None)

    def _draw(self, params: Params, state: State, past: Past, shock: Array) -> Path:
        """Simulate one day. A variance that its regressors push below zero counts as zero."""
        terms = {self._mean_names[0]: 1.0, **self._regressors(past, jnp)}
        variance = jnp.maximum(state.variance + _combine(params, terms, self._variance_names), 0.0)
        error = jnp.sqrt(variance) * shock
        after = self._update(params, variance, error**2, state.square)
        return Path(_combine(params, terms, self._mean_names), variance, error, after)

    def simulate(
        self, params: Params, days: int | DailyData = 1000, *, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate the modelled column.

        Args:
            days: Daily data, whose other columns are kept, or a number of days, for which those
                are drawn in percent units from a simple persistent process.
        """
        values, rng = self._numbers(params), generator(seed)
        if days is None or np.isscalar(days):
            given = self._background(check_count("days", days), rng)
        else:
            given = self._prepare(days)
        shocks = self._shocks(values, rng, len(given))
        active = ~np.isnan(self._outcome(given))
        with Placement.choose(dtype="float64").active():
            state = self._resting_state(values)
            column = _simulate(self, values, state, given.columns, active, shocks)
        warn_if_no_variance(values, column)
        return simulated_frame(given.labels, given.columns | {self._response: column})

    def _background(self, days: int, rng: np.random.Generator) -> DailySeries:
        from scipy.signal import lfilter

        dates = simulation_dates(days)
        level, noise, size, move = rng.standard_normal((4, len(dates)))
        c = np.exp(lfilter([0.15], [1, -0.98], level) + 0.4 * noise - 0.5)
        drawn = {"c": c, "j": 0.4 * c * np.exp(0.7 * size) * (rng.random(len(c)) < 0.15)}
        return DailySeries(dates, {name: drawn.get(name, move * c**0.5) for name in self._inputs})

    def _replicate(self, params: HostParams, data: DailySeries, seed: int) -> DailySeries:
        return self._prepare(self.simulate(params, data, seed=seed))


def warn_if_no_variance(params: HostParams, simulated: np.ndarray | Array) -> None:
    """Warn of simulated returns that equal their mean, as their variance fell below zero."""
    if days := int(np.sum(np.asarray(simulated) == params.get("mu", np.nan))):
        warn(
            f"The simulated variance fell below zero on {days:,} days and was set to zero, so a "
            "fit to these data may not converge. Raise the negative coefficients.",
            DataWarning,
        )


def remember(past: Past, today: Past) -> Past:
    """Move the past on by one day."""
    return {name: jnp.append(days[1:], today[name]) for name, days in past.items()}


def _variance_persistence(params: HostParams) -> float:
    return sum(params.get(name, 0.0) for name in ("alpha1", "alpha2", "beta"))


def _combine(params: Params, terms: Params, names: Sequence[str]) -> Numeric:
    return sum(params[name] * terms[name] for name in names)


def _windows(x: np.ndarray) -> np.ndarray:
    """Return the month before each day, `(MONTH, days)`. The first value stands in for older."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(x, (MONTH, 0), "edge"), MONTH)[:-1].T


@partial(jax.jit, static_argnums=0)
def _simulate(
    model: GarchRegression, params: Params, start: State, given: Past, active: Array, shocks: Array
) -> Array:
    def day(
        carry: tuple[State, Past], inputs: tuple[Past, Array, Array]
    ) -> tuple[tuple[State, Past], Array]:
        (state, past), (today, happens, shock) = carry, inputs
        drawn = model._draw(params, state, past, shock)
        value = jnp.where(happens, model._to_column(drawn.error + drawn.mean), 0.0)
        state = jax.tree.map(partial(jnp.where, happens), drawn.state, state)
        return (state, remember(past, {**today, model._response: value})), value

    past: Past = {name: jnp.full(MONTH, x[:MONTH].mean()) for name, x in given.items()}
    return lax.scan(day, (start, past), (given, active, shocks))[1]
