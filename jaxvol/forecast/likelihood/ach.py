"""The autoregressive conditional hazard of jump days."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import settle, settle_flags
from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.errors import DataError
from jaxvol.forecast.daily_series import DailySeries, Dates, as_dates
from jaxvol.forecast.likelihood.base import (
    DailyFit,
    DailyModel,
    Days,
    generator,
    simulated_frame,
    simulation_dates,
)
from jaxvol.inference.contract import Residuals
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday")
# psi starts from the covariates' means over this many days, which hold each weekday equally often.
_START_DAYS = 20


class Spell(NamedTuple):
    """What a day hands on: psi, and the days since the last jump."""

    psi: Numeric
    age: Numeric


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ACHFit(DailyFit):
    """A fitted `ACH`."""

    def hazard(self) -> pd.Series:
        """Return each day's chance of a jump, given the days before it."""
        return self.filtered()["hazard"]


@dataclass(frozen=True, kw_only=True)
class ACH(DailyModel):
    """The chance of a jump each day: Andersen, Bollerslev and Huang (2011), eqs. 17-18.

        hazard[t] = 1 / psi,  and after each jump  psi <- omega + alpha d + beta psi

    where d is the number of days since the jump before. With covariates, omega gives way to a
    term outside the recursion:

        hazard[t] = 1 / (psi + const + delta'z[t])

    psi starts at its long-run mean, and the first d counts from the day before the sample.
    Parameters that put any day's hazard outside (0, 1) have no likelihood.

    The data are a Series or vector that is true or positive on jump days, or a frame with a
    column `jump` or `j`.

    Attributes:
        weekdays: Add dummies for Monday to Thursday.
        announcements: For each name its scheduled dates, which must reach the last day fitted or
            forecast. Each adds log(1 + weekdays until the next one).
    """

    weekdays: bool = False
    announcements: Mapping[str, Dates] | Sequence[tuple[str, Dates]] = ()

    _fit_class = ACHFit
    _step_order = 1

    def __post_init__(self) -> None:
        settle_flags(self, "weekdays")
        try:
            given = dict(self.announcements)
        except (TypeError, ValueError):
            raise DataError(
                "Give announcements by name, as {'cpi': ['2020-01-14', ...]}."
            ) from None
        if clash := {"omega", "const", "alpha", "beta", "jump", "age", *_WEEKDAYS} & set(given):
            raise DataError(f"An announcement cannot be called {clash.pop()!r}: rename it.")
        calendars = tuple(
            (
                str(name),
                tuple(np.unique(as_dates(dates).astype("datetime64[D]")).astype(str).tolist()),
            )
            for name, dates in given.items()
        )
        settle(self, announcements=calendars)

    def __repr__(self) -> str:
        names = list(dict(self.announcements))
        return f"ACH(weekdays={self.weekdays}, announcements={names})"

    @property
    def _inputs(self) -> tuple[str, ...]:
        return ("jump",)

    @property
    def _weekdays(self) -> tuple[str, ...]:
        return _WEEKDAYS if self.weekdays else ()

    @property
    def _covariate_names(self) -> tuple[str, ...]:
        names = (*self._weekdays, *dict(self.announcements))
        return ("const", *names) if names else ()

    @property
    def _names(self) -> tuple[str, ...]:
        covariates = self._covariate_names
        return ("alpha", "beta", *covariates) if covariates else ("omega", "alpha", "beta")

    def _covariates(self, labels: np.ndarray) -> dict[str, np.ndarray]:
        """Return z, with its constant, on the given days."""
        if not self._covariate_names:
            return {}
        if labels.dtype.kind != "M":
            raise DataError("Weekdays and announcements need dates: give a DatetimeIndex.")
        days = labels.astype("datetime64[D]")
        weekday = pd.DatetimeIndex(labels).day_of_week.to_numpy()
        z = {"const": np.ones(len(days))}
        z |= {name: (weekday == i).astype(float) for i, name in enumerate(self._weekdays)}
        for name, listed in dict(self.announcements).items():
            dates = np.array(listed, "datetime64[D]")
            following = np.searchsorted(dates, days)
            if following[-1] == len(dates):
                raise DataError(f"No {name} date is on or after {days[-1]}: add the next one.")
            z[name] = np.log1p(np.busday_count(days, dates[following]))
        return z

    def _observe(self, data: DailySeries) -> Observations:
        jump, day = data["jump"] > 0, np.arange(len(data))
        if data.settled is None and (jump.all() or not jump.any()):
            raise DataError(
                f"{'Every' if jump.any() else 'No'} day has a jump, so there is no hazard to fit: "
                "give a series that is zero on other days, or change the jump test's level."
            )
        last = np.maximum.accumulate(np.where(jump, day, -1))
        z = self._covariates(data.labels)
        series = {"jump": jump, "age": day - np.append(-1.0, last[:-1]), **z}
        return Observations(np.array([len(day)]), series, data.settled or _typical(z))

    def _parameters(self, data: DailySeries, observations: Observations) -> list[Parameter]:
        # New days that a fit is applied to may all have a jump, or none.
        jump = observations.series["jump"]
        spell = len(jump) / float(np.clip(jump.sum(), 0.5, len(jump) - 0.25))
        found = [
            Parameter("omega", "positive", 1.0, ("LogNormal", 0, 1), spell - 1, 1.0),
            Parameter("alpha", "unit", 0.3 * (1 - 1 / spell), ("Beta", 1, 1)),
            Parameter("beta", "unit", 0.85, ("Beta", 3, 1)),
            Parameter("const", "real", 0.7 + 0.3 / spell, ("Normal", 0.5, 1), spell),
            *(
                Parameter(n, "real", 0.0, ("Normal", 0, 0.5), spell)
                for n in self._covariate_names[1:]
            ),
        ]
        return [parameter for parameter in found if parameter.name in self._names]

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        """The search is over alpha / (1 - beta) and the mean spell, which keeps psi stationary."""
        coupled = params | {"alpha": params["alpha"] * (1 - params["beta"])}
        if "omega" in params:
            coupled["omega"] = params["omega"] * (1 - coupled["alpha"] - params["beta"])
        return coupled

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        own = params | {"alpha": params["alpha"] / np.maximum(1 - params["beta"], 1e-16)}
        if "omega" in params:
            own["omega"] = params["omega"] / np.maximum(1 - params["alpha"] - params["beta"], 1e-16)
        return own

    def _shift(self, params: Params, z: Params) -> Numeric:
        return sum(params[name] * z[name] for name in self._covariate_names)

    def _resting_psi(self, params: Params, typical: Params) -> Numeric:
        drift = params.get("omega", 0.0) + params["alpha"] * self._shift(params, typical)
        return drift / (1 - params["alpha"] - params["beta"])

    def _after(
        self, params: Params, psi: Numeric, age: Numeric, jump: Numeric, xp: ArrayLibrary = jnp
    ) -> Spell:
        """Return the state after a day that ends a spell of `age` days if it has a jump."""
        renewed = params.get("omega", 0.0) + params["alpha"] * age + params["beta"] * psi
        return Spell(xp.where(jump, renewed, psi), xp.where(jump, 0.0, age))

    def _day(self, params: Params, psi: Array | None, row: Lanes) -> tuple[Array, Spell]:
        """Return a day's hazard, and the state after it."""
        resting = self._resting_psi(params, row.constants)
        psi = jnp.where(row.first, resting, resting if psi is None else psi)
        hazard = 1 / (psi + self._shift(params, row.series))
        return hazard, self._after(params, psi, row.series["age"], row.series["jump"])

    def _step(self, params: Params, state: Array | None, row: Lanes) -> tuple[Numeric, Array]:
        hazard, after = self._day(params, state, row)
        return after.psi, _log_chance(row.series["jump"], hazard)

    def _path(self, params: DeviceParams, lanes: Lanes) -> tuple[Array, Spell]:
        """Return `_day` for every day."""
        return self._day(params, self._state_path(params, lanes), lanes)

    def _filtered(self, params: HostParams, data: DailySeries) -> pd.DataFrame:
        return pd.DataFrame({"hazard": self._evaluate(ACH._path, params, data)[0]}, data.index)

    def _residuals(self, params: HostParams, data: DailySeries) -> Residuals:
        """Pearson residuals, and transforms spread at random over each outcome's probability."""
        hazard, jump = self._filtered(params, data)["hazard"].to_numpy(), data["jump"] > 0
        spread = generator(1).spawn(1)[0].random(len(jump))
        uniform = np.where(jump, 1 - hazard * spread, (1 - hazard) * spread)
        return Residuals((jump - hazard) / np.sqrt(hazard * (1 - hazard)), uniform)

    def _draw(
        self, params: Params, state: Spell, shift: Numeric, uniform: Numeric, xp: ArrayLibrary = jnp
    ) -> tuple[Array, Array, Spell]:
        """Simulate one day: its hazard, whether it has a jump, and the state after it."""
        hazard = 1 / xp.maximum(state.psi + shift, 1.0)
        jump = uniform < hazard
        return hazard, jump, self._after(params, state.psi, state.age + 1, jump, xp)

    def _resting_state(self, params: HostParams, dates: np.ndarray) -> Spell:
        alpha, beta = params["alpha"], params["beta"]
        if not (alpha >= 0 and beta >= 0 and alpha + beta < 1):
            raise DataError("The hazard's alpha and beta must be 0 or more, and sum to under 1.")
        psi = self._resting_psi(params, _typical(self._covariates(dates)))
        return Spell(np.float64(psi), np.float64(0))

    def _persistence(self, params: HostParams, data: DailySeries) -> dict[str, float]:
        return {"the wait for a jump": params["alpha"] + params["beta"]}

    def _shifts(self, params: HostParams, dates: np.ndarray) -> np.ndarray:
        return np.zeros(len(dates)) + self._shift(params, self._covariates(dates))

    def simulate(self, params: Params, days: Days = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Simulate the column `jump`, on so many weekdays from 2000-01-03 or on given dates."""
        values, dates = self._numbers(params), simulation_dates(days)
        state, jumps = self._resting_state(values, dates), np.zeros(len(dates), bool)
        draws = zip(self._shifts(values, dates), generator(seed).random(len(dates)), strict=True)
        for day, (shift, uniform) in enumerate(draws):
            _, jumps[day], state = self._draw(values, state, shift, uniform, np)
        return simulated_frame(dates, {"jump": jumps})

    def _replicate(self, params: HostParams, data: DailySeries, seed: int) -> DailySeries:
        return self._prepare(self.simulate(params, data, seed=seed))


def _log_chance(jump: Array, hazard: Array) -> Array:
    density = jnp.log(jnp.where(jump, hazard, 1 - hazard))
    return jnp.where((hazard > 0) & (hazard < 1), density, -jnp.inf)


def _typical(z: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The covariates' means over the first days, for the start of psi."""
    return {name: float(values[:_START_DAYS].mean()) for name, values in z.items()}
