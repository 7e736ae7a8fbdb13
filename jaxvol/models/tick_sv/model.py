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
from jaxvol.inference.parameters import HostParams, Parameter, Params, as_dict, check_range
from jaxvol.inference.task import Data
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv import equations, likelihood, simulation
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.outputs import passes
from jaxvol.models.tick_sv.results import TickSVFit, TickSVPosterior
from jaxvol.models.tick_sv.states.chains import log_variance

_MIN_CHANGES = 30
_TICKS_A_DAY = 10_000
# The diurnal curve starts at a regression of the local log variances, clipped to this far from
# their median and shrunk as if by this many more blocks.
_START_CLIP, _START_RIDGE = 4.0, 100.0
# Taking out the noise blurs small values, even below zero. So values count as at least the first
# of these, and probability transforms below the second only as being that small.
_SMALLEST_VALUE, _BLURRED = 0.02, 0.25
_RESIDUAL_NODES = 12


@dataclass(frozen=True, kw_only=True, repr=False)
class TickSV(TickSVBase):
    """Stochastic volatility from every tick. The recommended model; it follows no one paper.

    The log price is a martingale plus jumps plus noise. Its variance per second, V, is constant
    over each block, which is a minute or a longer bar:

        log V = level[day] + calendar(t) + slow + fast + burst
        level[day] ~ N(mu + persistence * (history - history_bias - mu), day_sd^2)
        d slow = -kappa slow dt + factor_sd sqrt(2 kappa) dW + shifts + pushes
        d fast = -fast_kappa fast dt + fast_sd sqrt(2 fast_kappa) dB + pushes

    `history` is the recent days' mean level, as measured. `calendar` is a spline, with the sharp
    times of day and days of the week that the sample shows, and the announcements. Shifts are
    N(shift_mean, shift_sd^2) and come at `shift_rate` per second. Pushes are `leverage` and
    `fast_leverage` times a block's return in deviations, and the effects of its jumps. `burst`
    is N(0, burst_sd^2), new in each block. Time is in seconds.

    Price jumps, sudden or gradual, are cut out first. Returns between the steps' mean log prices
    give the level of V. Shorter steps, ranges, trade counts and volume sharpen its shape, as far
    as the returns bear them out. The likelihood is a quasi-likelihood, so it compares only with
    others on the same ticks at the same step. `fit` maximises it with the default priors as a
    penalty, which lets a single day be fitted.

    The band of a fit holds state and parameter uncertainty.

    Args:
        step: Seconds over which ticks are averaged. By default the data choose it.
        diurnal: True for the usual curve over the day, which is the default; False for none; or
            its number of terms. The usual is 8, or 12 for sessions of more than 12 hours.
        announcements: Times of scheduled news, past and future. After each, log V rises by
            `announcement`, which fades at `announcement_kappa` per second. Times without a zone
            are in the sessions' own.
    """

    _fit_class: ClassVar = TickSVFit
    _posterior_class: ClassVar = TickSVPosterior
    _takes: ClassVar = "ticks"
    _band: ClassVar = "both"
    _cell_bytes: ClassVar = 600
    _differenced_hessian: ClassVar = True
    # The factors can swap roles: shifts then fade fast, and the "fast" factor drifts slowly.
    _rival_starts: ClassVar = (
        {"kappa": 1 / 300, "factor_sd": 0.1, "fast_kappa": 1 / 2000, "fast_sd": 0.3},
    )
    _chunk_lanes: ClassVar = likelihood.CPU_LANES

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
        series = observations.series
        if not (seen := series["shape"] > 0).any():
            raise DataError(f"No session's ticks cover two steps of {self.step} s: give more data.")
        logs, basis = series["log_local"][seen], series["basis"][seen]
        ridge = basis.T @ basis + _START_RIDGE * np.eye(basis.shape[1])
        centred = np.clip(logs - np.median(logs), -_START_CLIP, _START_CLIP)
        curve = np.linalg.solve(ridge, centred @ basis)
        starts = {f"diurnal{k}": float(each) for k, each in enumerate(curve, 1)}
        listed = self._listing(float(logs.mean()))
        return [each._replace(start=starts.get(each.name, each.start)) for each in listed]

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        # The history is a rough measure. Centring it makes `mu` the mean of the days' levels.
        if "history_bias" not in params:
            return params
        excess = equations.history_excess(params, constants["block"])
        centre = constants["mean_history"] - excess - params["mu"]
        return params | {"history_bias": params["history_bias"] + centre}

    def _completed(self, params: Params) -> Params:
        """Give the optional parameters that are left out the values at which they vanish."""
        names = {parameter.name for parameter in self._listing()}
        optional = {name: value for name, value in equations.OPTIONAL.items() if name in names}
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

        `history_bias`, `carry`, the fast factor's and the pushes' may be left out, and are then 0.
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
        asset, first = self._asset(data, causal=False), data.sessions.take(np.arange(1))
        orders = [passes.Order(asset.hindsight(first.grid(None)), [params])]
        passes.sums(orders, Placement.current())

    def _residuals(self, params: HostParams, data: Ticks) -> Residuals:
        from scipy.special import gammainc

        asset = self._asset(data, causal=False)
        grid, blocks, seen = asset.table.grid, asset.table.blocks, asset.table.blocks.shape > 0
        order = passes.Order(asset.rolling(grid), [self._as_measured(params)])
        sums = passes.sums([order], Placement.current())[0].intervals
        value, floor = (x[seen] / blocks.local[seen] for x in (blocks.value, blocks.floor))
        mean = (sums.mean[0] / (blocks.local * (grid.end - grid.start)))[seen]
        variance = log_variance(sums)[0, seen]
        nodes, masses = np.polynomial.hermite_e.hermegauss(_RESIDUAL_NODES)
        masses, shape = masses / masses.sum(), blocks.shape[seen]
        expected = mean * np.exp(np.sqrt(variance) * nodes[:, None] - variance / 2) + floor
        centre = masses @ expected
        spread = np.sqrt(masses @ expected**2 * (1 + 1 / shape) - centre**2)
        uniform = masses @ gammainc(shape, shape * np.maximum(value, _SMALLEST_VALUE) / expected)
        spread_out = np.random.default_rng(0).uniform(0, _BLURRED, len(uniform))
        return Residuals(
            (value - centre) / spread, np.where(uniform < _BLURRED, spread_out, uniform)
        )

    def _diurnal(self, params: HostParams, data: Ticks, time_of_day: np.ndarray) -> np.ndarray:
        curve = equations.curve(params, spline_basis(time_of_day, self.diurnal or 0))
        pattern = self._habits.pattern or (0.0,)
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
        blank, block = simulation.random_ticks(sessions, count, rng), model._habits.block
        columns = model._calendar(sessions, sessions.grid(f"{block}s"))
        return simulation.simulate(values, blank, block, columns, noise_variance, rng)

    def _replicate(self, params: HostParams, data: Ticks, seed: int) -> Ticks:
        table, rng = self._table(data), np.random.default_rng(seed)
        noise = max(float(np.median(table.blocks.noise)), 0.0)
        measured = equations.completed(self._as_measured(params))
        bias = measured["history_bias"] + measured["mu"] - params["mu"]
        history = np.nan_to_num(table.history, nan=table.first_level) - bias
        columns = self._calendar(data.sessions, table.grid)
        return simulation.simulate(params, data, self._habits.block, columns, noise, rng, history)
