"""HAR-CJN: a whole day's variance as its continuous, jump and overnight parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_probability,
    settle_flags,
)
from jaxvol._util.arrays import Numeric
from jaxvol.errors import DataError
from jaxvol.forecast.backtests import Windows
from jaxvol.forecast.daily_series import DailySeries, Dates, as_dates
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.forecast.harcjn.parts import HARC, JumpSize, Overnight
from jaxvol.forecast.harcjn.paths import Part, States, simulate_paths
from jaxvol.forecast.likelihood.ach import ACH
from jaxvol.forecast.likelihood.base import (
    DailyFit,
    DailyModel,
    Days,
    simulated_frame,
    simulation_dates,
)
from jaxvol.forecast.likelihood.garch_t import MONTH, GarchRegression, warn_if_no_variance
from jaxvol.forecast.likelihood.refitting import forecast_each_window
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.forecast.risk.daily import Past
from jaxvol.forecast.risk.methods import DailyRisk
from jaxvol.inference.contract import Residuals
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.inference.results.fit import Fit

T = TypeVar("T")

PATHS = 10_000
_LONGEST_HORIZON = 252
_MOST_DRAWS = 25_000_000
_LEAST_JUMPS = 5
_BURN_IN = 500
# A daily variance above this is a volatility of 1.6% a year in percent, and of 160% in decimals.
_LEAST_PERCENT = 0.01
# The power of the returns' unit in each column.
_POWERS = {"c": 2, "j": 2, "overnight": 1, "open_to_close": 1}


def _own(part: str, values: Mapping[str, T]) -> dict[str, T]:
    """Keep one part's entries, without their prefix."""
    prefix = f"{part}_"
    return {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}


def _joined(by_part: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    return {f"{part}_{k}": v for part, values in by_part.items() for k, v in values.items()}


def _own_days(part: str, data: DailySeries) -> DailySeries:
    return data if data.settled is None else replace(data, settled=_own(part, data.settled))


def _own_lanes(part: str, lanes: Lanes) -> Lanes:
    return Lanes(_own(part, lanes.series), lanes.first, _own(part, lanes.constants))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HARCJNFit(DailyRisk, DailyFit):
    """A fitted `HARCJN`. Its residuals are those of the continuous part."""

    model: "HARCJN"

    @property
    def parts(self) -> dict[str, Fit]:
        """Each part at these estimates, on the data in percent, as in the paper's tables."""
        data, names, fits = self.model._in_percent(self.data), list(self.estimates), {}
        for part, model in self.model._parts.items():
            rows = list(_own(part, dict(zip(names, range(len(names)), strict=True))).values())
            kinds = () if self.covariance is None else ("covariance", "robust_covariance")
            own = {kind: getattr(self, kind)[np.ix_(rows, rows)] for kind in kinds}
            for kind in ("fixed", "unidentified"):
                own[kind] = tuple(_own(part, dict.fromkeys(getattr(self, kind))))
            fit = model.at(_own(part, self.estimates), _own_days(part, data))
            fits[part] = replace(fit, status=self.status, message=self.message, **own)
        return fits

    def forecast(  # type: ignore[override]
        self,
        horizon: int = 22,
        *,
        level: float = 0.9,
        average: bool = False,
        dates: Dates | None = None,
        paths: int = PATHS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast the variance of each of the next days by simulation, in the data's units.

        The exponential of a Student-t variable has no mean, so simulated values are capped at
        twice the largest in the data. The parameters are taken as known.

        Args:
            level: The chance that the outcome, `c + j + overnight^2`, falls in the band.
            average: Make row h the mean over days 1 to h, as in the paper's tables.
            dates: The coming sessions, for the hazard's covariates. By default, the next weekdays.

        Returns:
            By days ahead: the expected `variance`; its parts `continuous`, `jump` and `overnight`;
            `jump_probability`; and the outcome's `lower`, `median` and `upper` quantiles.
        """
        check_probability("level", level)
        days = self._simulate(horizon, dates, paths, seed)
        days["outcome"] = days["c"] + days["j"] + days["overnight"] ** 2
        ahead = pd.RangeIndex(1, horizon + 1, name="horizon")
        if check_flag("average", average):
            days = {name: x.cumsum(axis=0) / np.c_[ahead] for name, x in days.items()}
        means = {"continuous": "c", "jump": "expected_j", "overnight": "expected_night"}
        table = pd.DataFrame({name: days[key].mean(axis=1) for name, key in means.items()}, ahead)
        table.insert(0, "variance", table.sum(axis=1))
        tail = (1 - level) / 2
        quantiles = np.quantile(days["outcome"], [tail, 0.5, 1 - tail], axis=1)
        table[["lower", "median", "upper"]] = quantiles.T
        table /= self.model._scale**2
        table.insert(4, "jump_probability", days["hazard"].mean(axis=1))
        return table

    @property
    def _pasts(self) -> list[Past]:
        def mean_variance(count: int) -> np.ndarray:
            return np.append(np.full(len(self.data) - 1, np.nan), self._variances(count).mean())

        asset = DailyAsset.given(self.data, self.data["c"] + self.data["j"])
        return [Past(asset, mean_variance, is_whole_day=True)]

    def _variances(self, days: int) -> np.ndarray:
        """Return the `variance` of `forecast`, without the work for its quantiles."""
        drawn = self._simulate(days, None, PATHS, 0)
        total = drawn["c"] + drawn["expected_j"] + drawn["expected_night"]
        return total.mean(axis=1) / self.model._scale**2

    def _simulate(
        self, horizon: int, dates: Dates | None, paths: int, seed: int
    ) -> dict[str, np.ndarray]:
        draws = check_count("horizon", horizon) * check_count("paths", paths, 100)
        if horizon > _LONGEST_HORIZON or draws > _MOST_DRAWS:
            raise DataError(
                f"The limits are a horizon of {_LONGEST_HORIZON} days and {_MOST_DRAWS:,} "
                "simulated days in all: lower horizon or paths."
            )
        if self.status == "failed":
            raise DataError(f"A failed fit gives no forecast. {self.message}")
        model, data = self.model, self.model._in_percent(self.data)
        params = {part: _own(part, self.estimates) for part in model._parts}
        with self._placement.active():
            states = model._evaluate(HARCJN._states, self.estimates, self.data)
        past = {name: x[-MONTH:] for name, x in data.columns.items() if name != "overnight"}
        caps = model._caps(self.data)
        shifts = model.hazard._shifts(params["hazard"], self._coming(horizon, dates))
        last = jax.tree.map(lambda path: path[-1], states)
        return simulate_paths(model._parts, params, last, past, shifts, caps, paths, seed)

    def _coming(self, horizon: int, dates: Dates | None) -> np.ndarray:
        if not self.model.hazard._covariate_names:
            if dates is not None:
                raise DataError("This hazard has no calendar covariates: leave out dates.")
            return np.arange(horizon)
        days = self.data.labels.astype("datetime64[D]")
        if dates is None:
            week = "1111100" if np.is_busday(days).all() else "1111111"
            return np.busday_offset(days[-1], np.arange(1, horizon + 1), weekmask=week)
        coming = np.unique(as_dates(dates))
        if len(coming) != horizon or coming[0] <= days[-1]:
            raise DataError(f"dates must be the {horizon} sessions after {days[-1]}.")
        return coming


@dataclass(frozen=True, kw_only=True)
class HARCJN(DailyModel):
    """The reduced-form system of Andersen, Bollerslev and Huang (2011).

        var(return[t+1]) = E c[t+1] + hazard[t+1] E(j[t+1] | jump) + var(overnight[t+1])

    It reads `c`, `j` and `overnight` as `realized_measures` gives them. The parts' errors are
    independent, so the likelihood is the product of those of `HARC`, `ACH`, `JumpSize` and
    `Overnight`, whose parameters get the prefixes continuous_, hazard_, size_ and overnight_.
    Parameters are for returns in percent, as in the paper. All else is in the data's units.

    Attributes:
        hazard: The model of jump days.
        overnight: "restricted" (eq. 22), "unrestricted" (eq. 21), or None for the session alone.
        units: "decimal" or "percent" returns. By default percent if the first month's median c
            is above 0.01.
        regularise: A departure from the paper: let weak priors act on the variance, tail and jump
            parameters, which a few years of data leave at a boundary. False is plain maximum
            likelihood.
    """

    hazard: ACH = field(default_factory=ACH)
    overnight: str | None = "restricted"
    units: str | None = None
    regularise: bool = True

    _fit_class = HARCJNFit
    _cell_bytes = 1600

    def __post_init__(self) -> None:
        if not isinstance(self.hazard, ACH):
            raise DataError("hazard must be an ACH model, such as ACH(weekdays=True).")
        if self.overnight is not None:
            check_choice("overnight, unless None,", self.overnight, ("restricted", "unrestricted"))
        settle_flags(self, "regularise")
        if self.units is not None:
            check_choice("units", self.units, ("decimal", "percent"))

    @property
    def _regressions(self) -> dict[str, GarchRegression]:
        return {name: part for name, part in self._parts.items() if not isinstance(part, ACH)}

    @property
    def _parts(self) -> dict[str, Part]:
        parts: dict[str, Part] = {"continuous": HARC(), "hazard": self.hazard, "size": JumpSize()}
        if self.overnight is None:
            return parts
        return parts | {"overnight": Overnight(restricted=self.overnight == "restricted")}

    @property
    def _inputs(self) -> list[str]:
        return list(_POWERS)[: {None: 2, "restricted": 3, "unrestricted": 4}[self.overnight]]

    @property
    def _names(self) -> list[str]:
        return [f"{part}_{name}" for part, model in self._parts.items() for name in model._names]

    @property
    def _scale(self) -> float:
        """A return in the data's units times this is in percent."""
        return 100.0 if self.units == "decimal" else 1.0

    def _resolve(self, data: DailySeries) -> Self:
        if data.settled is not None and self.units is not None:
            return self
        guess = "percent" if np.median(data["c"][:MONTH]) > _LEAST_PERCENT else "decimal"
        night = self.overnight if self.overnight and data["overnight"].any() else None
        return replace(self, units=self.units or guess, overnight=night)

    def _in_percent(self, data: DailySeries) -> DailySeries:
        return replace(data, columns={k: data[k] * self._scale ** _POWERS[k] for k in self._inputs})

    def _caps(self, data: DailySeries) -> dict[str, float]:
        """Return twice the largest variance or squared return seen, in percent, by column."""
        earlier = _own("cap", data.settled or {})
        return {
            name: max(2 * float((x ** (2 / _POWERS[name])).max()), earlier.get(name, 0.0))
            for name, x in self._in_percent(data).columns.items()
        }

    def _settled(self, fitted: DailySeries) -> dict[str, float]:
        return super()._settled(fitted) | _joined({"cap": self._caps(fitted)})

    def _persistence(self, params: HostParams, data: DailySeries) -> dict[str, float]:
        return {
            f"{name} of the {part} part": value
            for part, model in self._parts.items()
            for name, value in model._persistence(_own(part, params), data).items()
        }

    def _observe(self, data: DailySeries) -> Observations:
        data = self._in_percent(data)
        jumps = (data["j"] > 0) & (np.arange(len(data)) >= MONTH)
        if data.settled is not None and len(data) <= MONTH:
            raise DataError(f"HARCJN needs over {MONTH} days for its lags: give the days before.")
        if data.settled is None and jumps.sum() < _LEAST_JUMPS:
            raise DataError(
                f"HARCJN needs at least {_LEAST_JUMPS} jump days after the first {MONTH} days, and "
                f"these {len(data):,} days have {jumps.sum()}: give more days, or use HAR."
            )
        with_jump = replace(data, columns={"jump": data["j"]})
        observed = {p: m._calendar(_own_days(p, data)) for p, m in self._regressions.items()}
        observed["hazard"] = self.hazard._observe(_own_days("hazard", with_jump))
        series = _joined({part: each.series for part, each in observed.items()})
        # The parts' densities are of log c, log j and percent. This makes them the data's.
        log_scale = math.log(self._scale)
        jacobian = np.where(series.get("overnight_active", False), log_scale, np.zeros(len(data)))
        for part in ("continuous", "size"):
            jacobian += np.where(series[f"{part}_active"], 2 * log_scale - series[f"{part}_y"], 0.0)
        series["jacobian"] = jacobian
        constants = _joined({part: each.constants for part, each in observed.items()})
        return Observations(np.array([len(data)]), series, constants)

    def _parameters(self, data: DailySeries, observations: Observations) -> list[Parameter]:
        found = []
        for part, model in self._parts.items():
            series, constants = _own(part, observations.series), _own(part, observations.constants)
            own = Observations(observations.lengths, series, constants)
            for parameter in model._parameters(_own_days(part, data), own):
                weak = parameter.support != "real" or part in ("hazard", "size")
                name, penalised = f"{part}_{parameter.name}", weak and self.regularise
                found.append(parameter._replace(name=name, penalised=penalised))
        return found

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        return _joined({p: m._couple(_own(p, params), {}) for p, m in self._parts.items()})

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        return _joined({p: m._uncouple(_own(p, params), {}) for p, m in self._parts.items()})

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        return lanes.series["jacobian"] + sum(
            model._log_densities(_own(part, params), _own_lanes(part, lanes))
            for part, model in self._parts.items()
        )

    def _states(self, params: DeviceParams, lanes: Lanes) -> States:
        """Return each part's state after each day."""
        others = {
            part: model._path(_own(part, params), _own_lanes(part, lanes)).state
            for part, model in self._regressions.items()
        }
        spell = self.hazard._path(_own("hazard", params), _own_lanes("hazard", lanes))[1]
        return States(spell, others)

    def _residuals(self, params: HostParams, data: DailySeries) -> Residuals:
        days = _own_days("continuous", self._in_percent(data))
        return HARC()._residuals(_own("continuous", params), days)

    def _filtered(self, params: HostParams, data: DailySeries) -> pd.DataFrame:
        percent = self._in_percent(data)
        parts = {
            part: model._filtered(_own(part, params), model._prepare(_own_days(part, percent)))
            for part, model in self._parts.items()
            if part != "size"
        }
        columns = {
            "median_c": np.exp(parts["continuous"]["mean"]) / self._scale**2,
            "hazard": parts["hazard"]["hazard"],
        }
        if self.overnight:
            columns["overnight_variance"] = parts["overnight"]["variance"] / self._scale**2
        return pd.DataFrame(columns, data.index)

    def simulate(self, params: Params, days: Days = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Simulate `rv`, `c`, `j`, `overnight` and `open_to_close`, by default in percent.

        `days` is a number of weekdays from 2000-01-03, or dates. Given c and j, the session's
        return is normal. Nothing is capped.
        """
        values, dates, parts = self._numbers(params), simulation_dates(days), self._parts
        own = {part: _own(part, values) for part in parts}
        others = {p: m._resting_state(own[p]) for p, m in self._regressions.items()}
        states = States(self.hazard._resting_state(own["hazard"], dates), others)
        shifts = np.pad(self.hazard._shifts(own["hazard"], dates), (_BURN_IN, 0), "mean")
        past = {"c": np.ones(MONTH), "j": np.zeros(MONTH), "open_to_close": np.zeros(MONTH)}
        caps = dict.fromkeys(_POWERS, math.inf)
        drawn = simulate_paths(parts, own, states, past, shifts, caps, 1, seed)
        warn_if_no_variance(own.get("overnight", {}), drawn["overnight"][_BURN_IN:])
        columns = {k: drawn[k][_BURN_IN:, 0] / self._scale**power for k, power in _POWERS.items()}
        return simulated_frame(dates, {"rv": columns["c"] + columns["j"], **columns})

    def _replicate(self, params: HostParams, data: DailySeries, seed: int) -> DailySeries:
        return self._prepare(self.simulate(params, data, seed=seed))

    def forecast_inputs(self, table: DailyTable) -> list[str]:
        """Name the daily columns that a backtest reads."""
        return self._inputs

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""
        return series["c"] + series["j"] + (series["overnight"] ** 2 if self.overnight else 0.0)

    def forecast_windows(
        self, series: DailySeries, windows: Windows, horizons: Sequence[int]
    ) -> np.ndarray:
        """Forecast from each origin (rows) at each horizon."""
        return forecast_each_window(self, series, windows, horizons)
