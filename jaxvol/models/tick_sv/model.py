"""The TickSV model."""

from dataclasses import dataclass, replace
from typing import ClassVar, Unpack

import numpy as np
from jax import Array

from jaxvol._util.arguments import check_count, check_positive, check_seed
from jaxvol._util.arrays import DeviceLike, DTypeLike, Numeric
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import DataError
from jaxvol.inference.contract import Residuals
from jaxvol.inference.devices import Placement
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import (
    HostParams,
    Parameter,
    Params,
    as_dict,
    check_range,
    constrain,
)
from jaxvol.inference.task import Data
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv import equations, simulation
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.inferring import likelihood
from jaxvol.models.tick_sv.inferring.moments import moments
from jaxvol.models.tick_sv.inferring.requests import request, with_segments
from jaxvol.models.tick_sv.inferring.residuals import residuals
from jaxvol.models.tick_sv.measuring import sample
from jaxvol.models.tick_sv.measuring.sample import State
from jaxvol.models.tick_sv.regressors import announcements
from jaxvol.models.tick_sv.results import TickSVFit, TickSVPosterior

_MIN_CHANGES = 30
_TICKS_A_DAY = 10_000
# Added to `persistence` where it divides, since it may be held at 0.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True, kw_only=True, repr=False)
class TickSV(TickSVBase):
    """Stochastic volatility from every tick. The recommended model; it follows no one paper.

    The log price is a martingale plus jumps plus noise. Its variance per second, V, is constant
    over each bin, which is a minute or a longer bar:

        log V = level[day] + calendar(t) + covariates + slow + fast + burst
        level[day] ~ N(mu + persistence * (history - history_bias - mu), day_sd^2)
        d slow = -kappa slow dt + factor_sd sqrt(2 kappa) dW + volatility jumps + leverage terms
        d fast = -fast_kappa fast dt + fast_sd sqrt(2 fast_kappa) dB + leverage terms

    `history` is the recent days' mean level, as measured. `calendar` is a spline, with the sharp
    times of day and days of the week that the sample shows, and the announcements. Volatility jumps
    are N(shift_mean, shift_sd^2) and come at `shift_rate` per second. Leverage terms are
    `leverage` and `fast_leverage` times a bin's return in deviations, and the effects of its price
    jumps. `burst` is N(0, burst_sd^2), new in each bin. Time is in seconds.

    Price jumps, sudden or gradual, are cut out first. Returns between pre-averaged log prices
    give the level of V. Shorter returns, ranges, trade counts and volume sharpen its shape, as far
    as the returns bear them out. Averaging blurs the bursts, which the likelihood allows for. Where
    those other readings are used, bursts count as their errors, and `burst_sd` is what is left.

    The likelihood is a quasi-likelihood, so it compares only with others on the same ticks at the
    same step. `fit` maximises it with the default priors as a penalty, which lets a single day be
    fitted.

    The band of a fit holds state and parameter uncertainty.

    Args:
        step: The seconds in a pre-averaging window. By default the data choose it.
        diurnal: True for the usual curve over the day, which is the default; False for none; or
            its number of terms. The usual is 8, or 12 for sessions of more than 12 hours.
        announcements: Times of scheduled events, past and future, by kind: `{"fed": times}`. A
            plain list is the one kind "announcement". Each kind has a lull before, a spike, a
            lasting part and a chance of a price jump; see docs/events.md. An event in closed hours
            acts on that night and the next open. Times without a zone are in the sessions' own.
        covariates: A frame by day or by time. Each column adds `<name>_effect` times its gap from
            the sample's mean to log V. A row counts from its time on, and a day's row from the
            next session, so nothing looks ahead.
    """

    _fit_class: ClassVar = TickSVFit
    _posterior_class: ClassVar = TickSVPosterior
    _takes: ClassVar = "ticks"
    _band: ClassVar = "both"
    _cell_bytes: ClassVar = 600
    # The factors can swap roles: volatility jumps then fade fast, and "fast" drifts slowly.
    _rival_starts: ClassVar = (
        {"kappa": 1 / 300, "factor_sd": 0.1, "fast_kappa": 1 / 2000, "fast_sd": 0.3},
    )
    _chunk_lanes: ClassVar = likelihood.CPU_LANES
    # For each core. docs/devices.md derives this from the kernels that a gradient launches.
    _gpu_sessions: ClassVar = 1000

    def _prepare(self, data: object) -> Ticks:
        if not isinstance(data, Ticks):
            raise DataError(
                f"TickSV takes Ticks, a path, a frame or a Series, not {type(data).__name__}."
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

    def _parameters(self, data: Ticks, observations: Observations) -> list[Parameter]:
        calibration = self._calibrated
        basis = spline_basis(np.linspace(0, 1, len(calibration.curve)), self.diurnal or 0)
        curve = np.linalg.lstsq(basis, np.array(calibration.curve))[0]
        starts = {f"diurnal{k}": float(each) for k, each in enumerate(curve, 1)}
        listed = self._listing()
        starts |= {
            p.name: float(constrain(p.support, np.array(p.lent[0]))) for p in listed if p.lent
        }
        return [each._replace(start=starts.get(each.name, each.start)) for each in listed]

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        if "history_bias" not in params:
            return params
        centre, weight = _history_centre(params, constants)
        return params | {"history_bias": centre + params["history_bias"] / weight}

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        if "history_bias" not in params:
            return params
        centre, weight = _history_centre(params, constants)
        return params | {"history_bias": (params["history_bias"] - centre) * weight}

    def _completed(self, params: Params) -> Params:
        """Give the optional parameters that are left out the values at which they vanish."""
        names = {parameter.name for parameter in self._listing()}
        nil = dict(equations.OPTIONAL)
        for kind in self._kinds:
            nil |= announcements.vanishing(kind)
        optional = {name: value for name, value in nil.items() if name in names}
        return optional | as_dict("params", params)

    def at(
        self,
        params: Params,
        data: Data[Ticks],
        *,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> TickSVFit:
        """Return a `Fit` at the given parameters, which are taken as known.

        `history_bias`, `carry` and those of the fast factor, the leverage terms and the
        announcements may be left out as 0.
        """
        fit = super().at(self._completed(params), data, device=device, dtype=dtype, **reading)
        assert isinstance(fit, TickSVFit)
        return fit

    def log_likelihood(
        self,
        params: Params,
        data: Data[Ticks],
        *,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> np.floating | Array:
        """Return the total log density of the data. Parameters may be left out as in `at`."""
        return super().log_likelihood(
            self._completed(params), data, device=device, dtype=dtype, **reading
        )

    def _compile_outputs(self, params: HostParams, data: Ticks) -> None:
        calendar = Calendar.of(data.sessions, self._calibrated.sampling.bin)
        first = calendar.part(calendar.grid.span == 0)
        fitted, settings = self._fitted(params, []), self._settings
        table = sample.unseen(State.fresh(self._calibrated), first, settings)
        grid = with_segments(first.grid)[0]
        moments([request("smoothed", fitted, table, first, grid)], Placement.current())

    def _residuals(self, params: HostParams, data: Ticks) -> Residuals:
        return residuals(self._fitted(params, []), self._measured(data, smoothed=True))

    def _diurnal(self, params: HostParams, data: Ticks, time_of_day: np.ndarray) -> np.ndarray:
        curve = equations.curve(params, spline_basis(time_of_day, self.diurnal or 0))
        pattern = self._calibrated.pattern
        slot = np.minimum(time_of_day * len(pattern), len(pattern) - 1).astype(int)
        return np.exp(curve + np.take(pattern, slot))

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int = 20,
        per_day: int | None = None,
        noise_variance: float = 1e-8,
        seed: int = 0,
    ) -> Ticks:
        """Simulate ticks at random times in NYSE sessions, with white noise and no jumps.

        The true variance per second is their column `true_variance`. The diurnal curve has the
        terms that `params` gives, unless the model sets their number. Parameters may be left out
        as in `at`. The history is that of the true levels, so `history_bias` has no effect.

        Args:
            per_day: The number of ticks in each session; 10,000 by default.
            n: Another name for `per_day`.
        """
        if n is not None and per_day is not None:
            raise DataError("n is another name for per_day: give only per_day.")
        count = next((each for each in (per_day, n) if each is not None), _TICKS_A_DAY)
        check_count("per_day" if n is None else "n", count, 2)
        if noise_variance != 0:
            check_positive("noise_variance", noise_variance)
        check_seed(seed)
        given = self._completed(params)
        terms = sum(str(name).startswith("diurnal") for name in given)
        model = self if self.diurnal is not None else replace(self, diurnal=terms)
        values = check_range(given, model._listing())
        sessions, rng = simulated_sessions(days), np.random.default_rng(seed)
        blank = simulation.random_ticks(sessions, count, rng)
        columns = model._known_columns(Calendar.of(sessions, model._bin))
        return simulation.simulate(values, blank, model._bin, columns, noise_variance, rng)

    def _replicate(self, params: HostParams, data: Ticks, seed: int) -> Ticks:
        measured, rng = self._measured(data, smoothed=True), np.random.default_rng(seed)
        noise = max(float(np.median(measured.table.noise)), 0.0)
        sharp = self._constants | {"contrast": 1.0}  # The true levels are wanted.
        bias = equations.as_measured(params, sharp)["history_bias"]
        history = measured.table.history[0, measured.calendar.opens] - bias
        columns = self._known_columns(measured.calendar)
        return simulation.simulate(params, data, self._bin, columns, noise, rng, history)


def _history_centre(params: Params, constants: Params) -> tuple[Numeric, Numeric]:
    """Return the `history_bias` that makes `mu` the sample's mean level, and its weight in a level.

    The search and the samplers move the product of that weight and the bias beyond this: how far
    `mu` lies above the sample's level. The data fix their difference, which is a straight ridge.
    With the bias itself as a coordinate it would bend, and samplers would follow it poorly.
    """
    excess = equations.history_excess(params, constants["bin"])
    return constants["level"] - excess - params["mu"], params["persistence"] + _LEAST_WEIGHT
