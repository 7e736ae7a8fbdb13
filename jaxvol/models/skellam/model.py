"""The score-driven Skellam model of price changes in ticks."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import check_choice, check_seed, settle, settle_flags
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.changes import PriceChanges, as_price_changes
from jaxvol.data.sessions import Grid
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.contract import PathSampler, Residuals, Reversion
from jaxvol.inference.devices import Placement
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Layout, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params, check_range
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.totals import RoughTotal
from jaxvol.inference.results.truth.readings import Reader
from jaxvol.inference.task import RawData
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models import carry_over
from jaxvol.models.diurnal_option import diurnal_terms
from jaxvol.models.sizes import series_lengths
from jaxvol.models.skellam import curves, filtering, jumps
from jaxvol.models.skellam.filtering import Memory, Reaction
from jaxvol.models.skellam.readings import change_readers, lasting_total
from jaxvol.models.skellam.reversion import reversion
from jaxvol.models.spells_to_intervals import spreader

_POWERS = {"unit": 0.0, "inverse_sqrt": 0.5, "inverse": 1.0}
_USUAL_TERMS = 5
_SECONDS_A_DAY = 23_400
_SIMULATED_PRICE, _SIMULATED_TICK = 100.0, 0.01
# Beyond this dispersion the distribution is taken as normal.
_MOST_EXACT = 1e7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SkellamFit(Fit["SkellamGAS", PriceChanges]):
    """A score-driven Skellam model at one set of parameters."""

    def states(self) -> pd.DataFrame:
        """Return the distribution of each change given the earlier ones, in ticks.

        `mean` and `dispersion` are those of the Skellam part, `variance` is that of the change,
        and `efficient_variance` is the part of it that later changes do not reverse.
        """
        with self._placement.active():
            table = pd.DataFrame(self.model._evaluate(SkellamGAS._laws, self.estimates, self.data))
        if self.data.sessions is not None and self.data.time is not None:
            table.index = self.data.sessions.stamps(self.data.span, self.data.time)
        return table[["mean", "dispersion", "variance", "efficient_variance"]]


@dataclass(frozen=True, kw_only=True)
class SkellamGAS(Model[PriceChanges]):
    """The score-driven Skellam model of Holý (2025), for price changes y in ticks.

        y_i = 0 with probability pi, and else Skellam of mean mu_i and variance |mu_i| + delta_i
        mu_i = theta (y_(i-1) - mu_(i-1))
        log delta_i = omega + log s_i + e_i,      e_i = phi e_(i-1) + alpha u_(i-1)

    where u is the scaled score of log delta, and each series starts from mu = e = 0. A change of
    variance V at price P adds `(V (1 + theta)^2 / (1 + theta pi)^2) (tick / P)^2` to the variance
    of the log price; the rest is bid-ask bounce.

    The factor s is a curve over the time of day with mean 1, times a curve in the trade's
    duration that is 1 at one second. The paper smooths squared changes beforehand. Here the
    curves' coefficients are parameters, so they have errors and carry over to new days.

    The past fixes the state, so with `band="model"` a band holds parameter uncertainty only.

    Args:
        zero_inflated: Estimate `pi`, which is otherwise 0.
        ma: Estimate `theta`, which is otherwise 0.
        diurnal: The number of terms of the curve over the time of day: True means five and False
            none. By default it is True if the data have a clock. Without one, the position
            within each series is the time of day.
        seasonal: An older spelling of `diurnal`.
        duration_effect: Use the curve in the duration; by default, with the diurnal curve on
            changes taken trade by trade.
        scaling: Divide the score by 1 ("unit"), by the root of its variance ("inverse_sqrt") or
            by its variance ("inverse"). The last two cost a sum over outcomes at each step.
        robust: Cap jumps at eight times the mean size of the recent changes, in the likelihood
            too, and bend scores above 12 to at most 24. By default it is True if the data have a
            clock. False is the form of the paper and of gasmodel, in which one jump can throw the
            variance far too high.
    """

    zero_inflated: bool = True
    ma: bool = True
    seasonal: bool | None = None
    duration_effect: bool | None = None
    scaling: str = "unit"
    diurnal: bool | int | None = None
    robust: bool | None = None

    _takes: ClassVar = "ticks or values"
    _fit_class: ClassVar = SkellamFit

    def __post_init__(self) -> None:
        check_choice("scaling", self.scaling, _POWERS)
        flags = ("zero_inflated", "ma", "seasonal", "duration_effect", "robust")
        settle_flags(self, *(name for name in flags if getattr(self, name) is not None))
        if self.diurnal is not None:
            settle(self, diurnal=diurnal_terms(self.diurnal, _USUAL_TERMS) or False)
        if self.diurnal is not None and self.seasonal is not None:
            raise DataError("seasonal is an older spelling of diurnal: give only diurnal.")

    @property
    def _diurnal_names(self) -> tuple[str, ...]:
        return curves.spline_names(_USUAL_TERMS if self.seasonal else self.diurnal or 0)

    @property
    def _reaction(self) -> Reaction:
        return Reaction(_POWERS[self.scaling], bool(self.robust))

    @property
    def _cell_bytes(self) -> int:
        return 800 if self.scaling == "unit" else 20_000

    def _prepare(self, data: object) -> PriceChanges:
        changes = as_price_changes(data)
        if self.duration_effect and (changes.duration is None or changes.step is not None):
            raise DataError(
                "duration_effect needs changes taken trade by trade: use price_changes."
            )
        if not changes.values.any():
            raise DataError("Every price change is zero: check the prices and the tick size.")
        return changes

    def _resolve(self, data: PriceChanges) -> Self:
        clocked = data.sessions is not None
        is_open = self.seasonal is None and self.diurnal is None
        model = replace(self, seasonal=clocked) if is_open else self
        model = replace(model, robust=clocked) if self.robust is None else model
        by_trade = bool(model._diurnal_names) and clocked and data.step is None
        return replace(model, duration_effect=by_trade) if self.duration_effect is None else model

    @property
    def _as_saved(self) -> Self:
        return replace(self, robust=False) if self.robust is None else self

    def _changes(self, data: PriceChanges) -> np.ndarray:
        """Return the changes as the model sees them."""
        return jumps.capped(data) if self.robust else data.values

    def _carry_over(self, fitted: PriceChanges, data: object) -> tuple[Self, PriceChanges]:
        changes = carry_over.changes_like(fitted, data)
        if self._diurnal_names:
            carry_over.check_hours(fitted.sessions, changes.sessions)
        return self, changes

    def _observe(self, data: PriceChanges) -> Observations:
        series, lengths = {"change": self._changes(data).astype(float)}, np.diff(data.offsets)
        if self._diurnal_names:
            series["diurnal"] = spline_basis(curves.time_of_day(data), len(self._diurnal_names))
        if data.duration is not None and self.duration_effect:
            series["duration"] = curves.duration_basis(data.duration)
        if data.duration is not None and data.step is not None:
            series["log_exposure"] = np.log(data.duration / data.step)
        return Observations(lengths, series)

    def _parameters(self, data: PriceChanges, observations: Observations) -> list[Parameter]:
        y = observations.series["change"]
        size = np.abs(y[y != 0])
        y = np.clip(y, *np.quantile(size, 0.99) * np.array([-1, 1]))
        correlation = float(np.clip(np.mean(y * np.roll(y, 1)) / np.mean(y * y), -0.45, 0.45))
        theta = 2 * correlation / (1 + np.sqrt(1 - 4 * correlation**2))
        pi = 0.05 + 0.5 * np.mean(y == 0) if self.zero_inflated else 0.0
        # A step this small cannot throw the state far, even after the largest change.
        alpha = min(0.05, 2 / size.max())
        variance = np.mean(y * y) / (1 - pi)
        alpha *= min(variance, 0.5) ** _POWERS[self.scaling]
        return self._listing(float(np.log(variance)), alpha, theta or -0.01, float(pi))

    def _listing(self, omega: float, alpha: float, theta: float, pi: float) -> list[Parameter]:
        listing = [
            Parameter("omega", "real", 0.0, ("Normal", 0, 2), shift=omega),
            Parameter("alpha", "positive", alpha, ("LogNormal", -2.5, 1.2)),
            Parameter("phi", "unit", 0.975, ("Beta", 10, 1), scale=2.0, shift=-1.0),
        ]
        if self.ma:
            listing.append(Parameter("theta", "signed_unit", theta, ("Uniform", -1, 1)))
        if self.zero_inflated:
            listing.append(Parameter("pi", "unit", pi, ("Beta", 1, 2)))
        shapes = self._diurnal_names + (curves.DURATION if self.duration_effect else ())
        prior = ("Normal", 0, 0.5)
        return listing + [Parameter(name, "real", 0.0, prior, penalised=True) for name in shapes]

    def _level(self, params: DeviceParams, lanes: Lanes) -> Array:
        """Return `omega + log s`."""
        series = lanes.series
        level = params["omega"] + series.get("log_exposure", jnp.zeros_like(series["change"]))
        if self._diurnal_names:
            level += curves.log_diurnal(params, self._diurnal_names, series["diurnal"], jnp)
        if self.duration_effect:
            level += curves.combine(params, curves.DURATION, series["duration"])
        return level

    @property
    def _step_order(self) -> int:
        return int(self.scaling == "unit" and not self.duration_effect)

    def _step(self, params: DeviceParams, state: Memory | None, row: Lanes) -> tuple[Memory, Array]:
        memory, level = filtering.restarted(params, state, row.first), self._level(params, row)
        return filtering.advance(params, memory, row.series["change"], level, self._reaction)

    def _state_path(self, params: DeviceParams, lanes: Lanes) -> Memory:
        y, level = lanes.series["change"], self._level(params, lanes)
        return filtering.memories(params, y, level, lanes.first, self._reaction)

    def _persistence(self, params: HostParams, data: PriceChanges) -> dict[str, float]:
        return {"the dispersion (phi)": abs(params["phi"])}

    def _laws(self, params: DeviceParams, lanes: Lanes) -> dict[str, Array]:
        memory = filtering.restarted(params, self._state_path(params, lanes), lanes.first)
        dispersion = filtering.dispersion(memory, self._level(params, lanes))
        mean = jnp.zeros_like(dispersion) if memory.mean is None else memory.mean
        theta, pi = params.get("theta", 0.0), params.get("pi", 0.0)
        variance = (1 - pi) * (jnp.abs(mean) + dispersion + pi * mean**2)
        return {
            "mean": mean,
            "dispersion": dispersion,
            "variance": variance,
            "efficient_variance": ((1 + theta) / (1 + theta * pi)) ** 2 * variance,
        }

    def _efficient_variance(self, params: DeviceParams, lanes: Lanes) -> Array:
        return self._laws(params, lanes)["efficient_variance"]

    def _residuals(self, params: HostParams, data: PriceChanges) -> Residuals:
        """Changes are discrete, so a fixed seed places each PIT at random within its step."""
        laws, y = self._evaluate(SkellamGAS._laws, params, data), self._changes(data)
        mean, pi = laws["mean"].astype(float), params.get("pi", 0)
        dispersion = laws["dispersion"].astype(float)
        low, high = (pi * (k >= 0) + (1 - pi) * _cdf(k, mean, dispersion) for k in (y - 1, y))
        uniform = low + (high - low) * np.random.default_rng(0).random(len(y))
        return Residuals((y - (1 - pi) * mean) / np.sqrt(laws["variance"]), uniform)

    def _readers(self, params: HostParams, data: PriceChanges) -> tuple[Reader, ...]:
        return change_readers(data, *_bounce(params))

    def _rough_total(self, params: HostParams, data: PriceChanges) -> RoughTotal | None:
        return lasting_total(data, self._changes(data), *_bounce(params))

    def _path_sampler(self, data: PriceChanges, grid: Grid, *, smoothed: bool) -> PathSampler:
        offset = grid.span[0]
        part = data.take(offset, grid.span[-1] + 1)
        if not part.values.any():  # Flat days alone would be refused.
            part, offset = data, 0
        assert part.time is not None and part.duration is not None
        assert part.tick_size is not None and part.price is not None
        start = part.time - part.duration
        # A trade's variance depends on its duration; that of a grid step is known beforehand.
        known = None if smoothed else part.time if part.step is None else start
        spread = spreader(part.span + offset, start, part.duration, grid, known)
        evaluate = self._evaluator(SkellamGAS._efficient_variance, part)
        scale, checked = (part.tick_size / part.price) ** 2, False

        def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
            nonlocal checked
            variance = evaluate(params)
            if not checked:
                _check_reaction(variance, part)
                checked = True
            return spread((scale * variance)[None])

        return sample

    def _reversion(
        self, params: HostParams, data: PriceChanges, span: np.ndarray, time: np.ndarray
    ) -> Reversion:
        laws = self._evaluate(SkellamGAS._laws, params, data)
        return reversion(laws, params["phi"], data, span, time)

    def _watched(self, data: PriceChanges) -> float:
        assert data.time is not None
        return float(data.time[data.offsets[-2] :].max(initial=0.0))

    def _diurnal(
        self, params: HostParams, data: PriceChanges, time_of_day: np.ndarray
    ) -> np.ndarray | None:
        if not (names := self._diurnal_names) or data.step is None:
            return None
        return np.exp(curves.log_diurnal(params, names, spline_basis(time_of_day, len(names)), np))

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        per_day: int | None = None,
        like: PriceChanges | RawData | None = None,
        seed: int = 0,
    ) -> PriceChanges:
        """Simulate price changes. A curve is flat unless `params` has its coefficients.

        Args:
            n: Simulate one series of this many changes.
            days, per_day: Or this many series, 1 by default, of so many changes, 23,400 by
                default. If `params` has a diurnal curve, each series is spread evenly over an
                NYSE session, with a tick of 0.01 at a price of 100. Otherwise there is no clock.
            like: Data whose sizes, clock and price levels to keep instead.
        """
        lengths, names = series_lengths(n, per_day, days), dict(params)
        terms = sum(str(name).startswith("diurnal") for name in names)
        if like is None:
            lengths = np.full(days or 1, _SECONDS_A_DAY) if lengths is None else lengths
            day = np.repeat(np.arange(len(lengths)), lengths)
            like = PriceChanges.from_array(np.ones(len(day)), day)
            like = _on_a_clock(like) if terms else like
        elif days is not None or lengths is not None:
            raise DataError("`like` sets the size, so leave out days, per_day and n.")
        model = replace(
            self, seasonal=None, diurnal=terms, duration_effect=curves.DURATION[0] in names
        )
        values = check_range(params, model._listing(0.0, 0.0, 0.0, 0.0))
        changes = model._prepare(like)
        return model._resolve(changes)._replicate(values, changes, check_seed(seed))

    def _replicate(self, params: HostParams, data: PriceChanges, seed: int) -> PriceChanges:
        observations = self._observe(data)
        layout = Layout.fitting(observations.lengths)
        lanes = layout.lanes(observations, np.dtype(float))
        lanes = Lanes({k: v[0] for k, v in lanes.series.items()}, lanes.first[0], {})
        with Placement.choose(dtype="float64").active():
            values = {name: jnp.asarray(value, float) for name, value in params.items()}
            level = self._level(values, lanes)
            drawn = filtering.simulate(
                jax.random.key(seed), values, level, lanes.first, reaction=self._reaction
            )
        y = layout.unpack(np.asarray(drawn)[None])
        if np.isnan(y).any():
            raise DataError("The variance passes a million squared ticks: lower omega or alpha.")
        notes = ("Simulated price changes.",)
        return replace(data, values=y.astype(np.int64), notes=notes, realized=None)


def _on_a_clock(changes: PriceChanges) -> PriceChanges:
    """Spread series of one length evenly over a session each."""
    sessions = simulated_sessions(len(changes.days))
    per_day = len(changes) // len(changes.days)
    step = sessions.length / per_day
    return replace(
        changes,
        days=sessions.dates,
        time=step * (np.arange(len(changes)) % per_day + 1),
        duration=np.full(len(changes), step),
        price=np.full(len(changes), _SIMULATED_PRICE),
        tick_size=_SIMULATED_TICK,
        step=step,
        sessions=sessions,
    )


def _bounce(params: HostParams) -> tuple[float, float]:
    return params.get("theta", 0.0), params.get("pi", 0.0)


def _cdf(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the distribution function. SciPy's gives up where it is all but normal."""
    from scipy.stats import norm, skellam as scipy_skellam

    half = np.minimum(dispersion, _MOST_EXACT) / 2
    exact = scipy_skellam.cdf(y, half + np.maximum(mean, 0), half + np.maximum(-mean, 0))
    normal = norm.cdf(y + 0.5, mean, np.sqrt(dispersion + np.abs(mean)))
    return np.where(dispersion < _MOST_EXACT, exact, normal)


def _check_reaction(variance: np.ndarray, data: PriceChanges) -> None:
    """One large change adds its size to the *log* of the dispersion, which can overshoot."""
    fitted, seen = (np.bincount(data.span, part) for part in (variance, data.values**2.0))
    if len(wild := np.flatnonzero(fitted > 3 * np.maximum(seen, np.median(seen)))):
        warn(
            f"On {len(wild)} session(s), first {data.days[wild[0]]}, the fitted variance is over "
            "three times the sum of squared changes, as after a jump or a bad print. Do not rely "
            "on them: use robust=True, fit each day alone (`by_day`), or use TickSV.",
            DataWarning,
        )
