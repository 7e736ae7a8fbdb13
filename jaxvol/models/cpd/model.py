"""The change-point duration model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_probability,
    check_seed,
    settle,
)
from jaxvol._util.arrays import DeviceLike, DTypeLike, Numeric
from jaxvol._util.hooks import Hook
from jaxvol._util.progress import shown
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.durations import Durations
from jaxvol.data.events import as_durations
from jaxvol.data.sessions import Grid
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference import estimation
from jaxvol.inference.contract import PathSampler, Residuals, Reversion
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params, check_values
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.task import Data
from jaxvol.models import carry_over
from jaxvol.models.cpd import em, filtering, paths, quadrature
from jaxvol.models.cpd.intensity_laws import OUT_OF_REACH, BatchFilter
from jaxvol.models.cpd.online import OnlineFilter
from jaxvol.models.event_readings import EventModel, Running
from jaxvol.models.sizes import DAYS, THRESHOLD, series_lengths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_plot_changes: Hook[[pd.DataFrame, np.ndarray, float], "Figure"] = Hook("plot_changes")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPDFit(Fit["CPD", Durations]):
    """A change-point model at one set of parameters."""

    def intensity(self, level: float = 0.9, smoothed: bool = True) -> pd.DataFrame:
        """Return a row for each completed spell, indexed by its start if there is a clock.

        The columns are the mean `intensity`, in events per unit of time, its band `lower` and
        `upper`, and the `change_probability` that the spell began with a new intensity. They are
        at the estimates, given the whole series or, unless `smoothed`, the series to that spell.
        """
        check_probability("level", level)
        return _table(self, self.estimates, level, smoothed)

    def change_points(self, smoothed: bool = True) -> pd.DataFrame:
        """Return the `probability` that each spell began with a new intensity; 1 for a first."""
        return self.intensity(smoothed=smoothed)["change_probability"].to_frame("probability")

    def online(
        self,
        *,
        threshold: float | None = None,
        price_threshold: float | None = None,
        level: float = 0.9,
    ) -> OnlineFilter:
        """Return a filter for new ticks or durations, with this fit's sessions and correction.

        The default threshold is the fit's own, or where that varied, the last session's.
        """
        if self.status == "failed":
            raise DataError(f"A failed fit gives no filter. {self.message}")
        data = self.data
        if threshold is None and price_threshold is None and data.threshold is not None:
            rule = carry_over.rule_of(data)
            if rule is not None and rule.kind == "price_threshold":
                price_threshold = rule.size
            else:
                threshold = float(data.threshold[-1])
        return OnlineFilter(
            self.estimates,
            threshold=threshold,
            price_threshold=price_threshold,
            correction=data.correction,
            level=level,
            sessions=data.sessions,
        )

    def plot_changes(self, level: float = 0.9) -> "Figure":
        """Return a figure of the intensity with its band, above the change probabilities."""
        return _plot_changes(self.intensity(level), self.data.offsets, level)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPDPosterior(Posterior["CPD", Durations]):
    """Draws of a change-point model's parameters."""

    def change_points(self, smoothed: bool = True, *, draws: int = 20) -> pd.DataFrame:
        """Return `CPDFit.change_points`, averaged over so many draws of the parameters."""
        chosen = self._thinned(check_count("draws", draws))
        total = sum(_table(self, params, 0.9, smoothed)["change_probability"] for params in chosen)
        return pd.DataFrame({"probability": total / len(chosen)})


def _table(
    result: CPDFit | CPDPosterior, params: HostParams, level: float, smoothed: bool
) -> pd.DataFrame:
    data = result.data
    batch_filter = BatchFilter(data.values, data.offsets, result.model.nodes)
    table = batch_filter.table(params, level, smoothed=check_flag("smoothed", smoothed))
    if data.sessions is not None:
        table.index = data.sessions.stamps(data.span, data.start)
    return table


@dataclass(frozen=True, kw_only=True)
class CPD(EventModel):
    """The change-point duration model of Li, Xing and Wang (2025).

        duration_i = Exp(1) / lambda_i
        lambda_i = lambda_(i-1) with probability 1 - p, and else a new Gamma(shape, rate) draw

    `rate` is in the unit of the durations, and each series starts with a new draw. The variance
    of the log price in a unit of time is lambda times the variance credited to an event.

    The paper's filter holds a Gamma component for every past event, so its cost is quadratic.
    Here that mixture is held at quadrature nodes, at a fixed cost for each event and with no
    component dropped. Where the nodes cannot assure accuracy the likelihood is NaN. As in the
    paper the likelihood has completed spells only; volatility also uses the unfinished one.

    With `band="model"` the band of a fit holds state and parameter uncertainty.

    Args:
        nodes: The least number of nodes. More are used if the data need them.
    """

    nodes: int = 64

    _fit_class: ClassVar = CPDFit
    _posterior_class: ClassVar = CPDPosterior
    _cell_bytes: ClassVar = 800
    _takes: ClassVar = "ticks or values"
    _band: ClassVar = "both"

    def __post_init__(self) -> None:
        settle(self, nodes=check_count("nodes", self.nodes, 16, most=2**16))

    def _prepare(self, data: object) -> Durations:
        durations = as_durations(data)
        if not len(durations):
            raise DataError("There is no completed duration: use a smaller threshold.")
        return durations

    def _resolve(self, data: Durations) -> Self:
        stretches = quadrature.stretches(data.values, data.offsets)
        needed = quadrature.node_count(stretches, np.median(data.values))
        return replace(self, nodes=max(self.nodes, needed))

    def _carry_over(self, fitted: Durations, data: object) -> tuple[Self, Durations]:
        return self, carry_over.durations_like(fitted, data)

    def _observe(self, data: Durations) -> Observations:
        unit = np.median(data.values)
        values = data.values / unit
        constants = {"unit": unit, **quadrature.stretches(values, data.offsets)._asdict()}
        return Observations(np.diff(data.offsets), {"duration": values}, constants)

    def _parameters(self, data: Durations, observations: Observations) -> list[Parameter]:
        """The search and the priors have `rate / shape`, the inverse of the mean intensity."""
        return _listing(*_moment_estimates(data.values))

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        return params | {"rate": params["rate"] * params["shape"]}

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        return params | {"rate": params["rate"] / np.maximum(params["shape"], 1e-300)}

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        unit = lanes.constants["unit"]
        stretches = quadrature.Stretches(
            *(lanes.constants[n] for n in quadrature.Stretches._fields)
        )
        point = params["shape"], params["rate"] / unit, params["p"]
        grid = quadrature.nodes(*point, stretches, count=self.nodes)
        logs = filtering.log_densities(*point, grid, lanes.series["duration"], lanes.first)
        return logs - jnp.where(params["p"] <= 1, jnp.log(unit), jnp.nan)

    def _residuals(self, params: HostParams, data: Durations) -> Residuals:
        """The standardized residual is the predicted hazard's integral: Exp(1) under the model."""
        batch_filter = BatchFilter(data.values, data.offsets, self.nodes)
        after = np.where(batch_filter.first, -1, np.arange(len(data)) - 1)
        log_survival = batch_filter.predict(batch_filter.law(params), after, data.values)[1]
        hazard = np.maximum(-log_survival, 0.0)
        return Residuals(hazard, -np.expm1(-hazard))

    def _path_sampler(self, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
        build = paths.smoothed_sampler if smoothed else paths.filtered_sampler
        return build(data, grid, self.nodes)

    def _reversion(
        self, params: HostParams, data: Durations, span: np.ndarray, time: np.ndarray
    ) -> Reversion:
        return paths.reversion(params, data, Running.at(data, span, time), self.nodes)

    @shown("fitting")
    def fit(
        self,
        data: Data[Durations],
        *,
        method: str = "lbfgs",
        fixed: Params | None = None,
        start: Params | None = None,
        prior_from: Batch[Fit] | None = None,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        Args:
            method: "lbfgs", or the paper's "em". They reach the same maximum.
            fixed: Values to hold, by name.
            start: Values to begin the search at, by name.
            prior_from: Refused, as CPD has no population.
        """
        check_choice("method", method, ("lbfgs", "em"))
        if method == "lbfgs" or prior_from is not None:
            return super().fit(
                data,
                fixed=fixed,
                start=start,
                prior_from=prior_from,
                device=device,
                dtype=dtype,
                **reading,
            )
        task, placement = self._placed(
            data, device, dtype, fixed=fixed, start=start, reading=reading
        )
        with placement.active():
            mode = em.find_mode(task, placement)
        return estimation.warned(estimation.fit_at_mode(task, mode, placement))

    def log_likelihood(
        self,
        params: Params,
        data: Data[Durations],
        *,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> np.floating | Array:
        """Return the total log density of the data; `jit`, `grad` and `vmap` over `params` work.

        It is NaN at parameters so far from the data that accuracy cannot be assured.
        """
        total = super().log_likelihood(params, data, device=device, dtype=dtype, **reading)
        if isinstance(total, np.floating) and np.isnan(total):
            warn(OUT_OF_REACH, DataWarning)
        return total

    def online(
        self,
        params: Params,
        *,
        threshold: float | None = None,
        price_threshold: float | None = None,
        level: float = 0.9,
    ) -> OnlineFilter:
        """Return a filter for a live feed, with a threshold in log price or in currency.

        It annualises by 252 sessions of 6.5 hours. `CPDFit.online` uses the fit's own sessions.
        """
        return OnlineFilter(
            _checked(params),
            threshold=threshold,
            price_threshold=price_threshold,
            correction=1.0,
            level=level,
            sessions=None,
        )

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        per_day: int | None = None,
        threshold: float | None = None,
        seed: int = 0,
    ) -> Durations:
        """Simulate durations. The covariate `true_intensity` holds the path behind them.

        Args:
            n: Simulate one series of this many durations, without a clock.
            days: The number of NYSE sessions, 20 by default.
            per_day: Simulate `days` series of this many durations each, without a clock.
            threshold: The move in log price that an event stands for, 0.001 by default.
        """
        values, lengths, seed = _checked(params), series_lengths(n, per_day, days), check_seed(seed)
        if lengths is None:
            size = THRESHOLD if threshold is None else check_positive("threshold", threshold)
            sessions = simulated_sessions(days or DAYS)
            return paths.simulate_sessions(values, sessions, np.array(size), seed)
        if threshold is not None:
            raise DataError("With n or per_day there is no clock, so leave threshold out.")
        return paths.simulate_counts(values, lengths, seed)

    def _replicate(self, params: HostParams, data: Durations, seed: int) -> Durations:
        if data.sessions is None:
            return paths.simulate_counts(params, np.diff(data.offsets), seed)
        threshold = None if data.tail_credit is None else np.sqrt(data.tail_credit)
        return paths.simulate_sessions(params, data.sessions, threshold, seed)


def _listing(shape: float = 1.0, ratio: float = 1.0, p: float = 0.1) -> list[Parameter]:
    return [
        Parameter("shape", "positive", shape, ("LogNormal", 1, 1.5)),
        Parameter("rate", "positive", 1.0, ("LogNormal", 0, 2), scale=ratio),
        Parameter("p", "unit", p, ("Beta", 1, 4)),
    ]


def _checked(params: Params) -> dict[str, float]:
    values = check_values(params, _listing(), complete=True)
    if not (values["shape"] > 0 and values["rate"] > 0 and 0 <= values["p"] <= 1):
        raise DataError(f"shape and rate must be positive and p in [0, 1], not {values}.")
    return values


def _moment_estimates(values: np.ndarray) -> tuple[float, float, float]:
    """Return shape, rate over shape, and p. Log durations have autocovariance `v (1 - p)^lag`."""
    from scipy.special import digamma

    logs = np.log(values)
    centred = logs - logs.mean()
    sums = np.r_[0.0, np.cumsum(centred)]

    def covariance(width: int) -> float:
        """That of the means of adjacent blocks."""
        means = (sums[width:] - sums[:-width]) / width
        return float(np.mean(means[width:] * means[:-width])) if len(means) > width else 0.0

    widths = np.array([1, 2, 4, 8, 16, 32, 64, 128])
    p = np.geomspace(0.002, 0.6, 40)[:, None]
    curves = (1 - p) * ((1 - (1 - p) ** widths) / (widths * p)) ** 2
    seen = np.array(list(map(covariance, widths)))
    best = np.argmax(curves @ seen / np.linalg.norm(curves, axis=1))
    variance = max(curves[best] @ seen / (curves[best] @ curves[best]), 0.02)
    shape = (1 + np.sqrt(1 + 4 * variance)) / (2 * variance)  # near the inverse of trigamma
    rate = np.exp(logs.mean() + np.euler_gamma + digamma(shape))
    return float(shape), float(rate / shape), float(p[best, 0])
