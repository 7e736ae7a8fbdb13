"""PooledHAR's options and likelihood. Its results build on this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arguments import check_flag, settle, settle_flags
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_checks import ONE_SET_OF_RANGES
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.pooled import inputs
from jaxvol.forecast.pooled.inputs import HORIZONS, Inputs
from jaxvol.forecast.pooled.panel import CLOSES, RANGE, REALIZED, DailyPanel
from jaxvol.forecast.pooled.prior import prior_for
from jaxvol.inference.contract import Residuals
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.inference.task import Data
from jaxvol.reading import given

# One over the relative variance of a day's measure about its forecast: the Gamma law's shape.
_SHAPES = {REALIZED: 1.5, RANGE: 1.0, CLOSES: 0.25}
# The correlation of two assets' errors on one day.
_SHARED_ERROR = 0.3
# A day with less history than this says nothing of the coefficients.
_LEAST_HISTORY = 10
# How far a market's coefficients may lie from the prior's, and without one from zero.
_PRIOR_SD, _VAGUE_SD = 0.03, 1.0
# There is no recursion, so the days are cut into series of this length, which share their shapes.
_STEPS = 256


@dataclass(frozen=True, kw_only=True, repr=False)
class PooledDesign(Model[DailyPanel]):
    """See `PooledHAR`. `_kind` is that of the fitted data."""

    market: bool | None = None
    prior: bool = True
    _kind: str | None = field(default=None, repr=False)

    _takes: ClassVar = "days"
    _fewest_events: ClassVar = _LEAST_HISTORY

    def __post_init__(self) -> None:
        settle_flags(self, "prior")
        if self.market is not None:
            settle(self, market=check_flag("market", self.market))
        if self._kind is not None and self._kind not in tuple(_SHAPES):
            raise DataError("An option with an underscore is what a fit learns: leave it out.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(market={self.market}, prior={self.prior})"

    def _read(self, data: Data[DailyPanel], reading: ReadOptions) -> DailyPanel:
        source = data() if callable(data) else data
        if isinstance(source, Mapping):
            return DailyPanel.of({k: given.read(x, "days", reading) for k, x in source.items()})
        return DailyPanel.of(given.days_of_one_or_many(source, reading))

    def _prepare(self, data: object) -> DailyPanel:
        return DailyPanel.of(data)

    def _resolve(self, data: DailyPanel) -> Self:
        market = len(data.assets) > 1 if self.market is None else self.market
        return replace(self, market=market, _kind=self._kind or data.kind)

    @property
    def _compiled(self) -> Self:
        return type(self)(market=self.market)

    def _carry_over(self, fitted: DailyPanel, data: object) -> tuple[Self, DailyPanel]:
        new = self._prepare(data)
        if (new.kind == CLOSES) != (fitted.kind == CLOSES):
            raise DataError(
                "Of the fitted days and the new ones, only one set has closes alone, whose "
                "coefficients differ. Give data of one kind, or fit again."
            )
        if new.kind != fitted.kind:
            warn(ONE_SET_OF_RANGES, DataWarning)
        return self, new

    @property
    def _names(self) -> list[list[str]]:
        """The parameters, with a row for each horizon."""
        return [[f"{x}@{h}" for x in inputs.names(market=bool(self.market))] for h in HORIZONS]

    def _inputs(self, data: DailyPanel) -> list[Inputs]:
        return inputs.inputs_of([asset.days for asset in data.assets], market=bool(self.market))

    def _coefficients(self, params: HostParams) -> np.ndarray:
        return np.array([[params[name] for name in row] for row in self._names])

    def _observe(self, data: DailyPanel) -> Observations:
        days, found = [asset.days for asset in data.assets], self._inputs(data)
        level, regressors = (np.concatenate(parts) for parts in zip(*found, strict=True))
        actual = np.vstack(
            [np.stack([inputs.outcomes(x["rv"], h) for h in HORIZONS], 1) for x in days]
        )
        history = np.concatenate([np.arange(1, len(x) + 1) for x in days])
        labels = np.concatenate([x.labels for x in days])
        _, day, assets = np.unique(labels, return_inverse=True, return_counts=True)
        # Outcomes overlap in time, and assets err together: a day holds less than its rows suggest.
        weight = _SHAPES[self._kind or data.kind] / (1 + (assets[day] - 1) * _SHARED_ERROR)
        counts = np.isfinite(actual) & (history >= _LEAST_HISTORY)[:, None]
        series = {
            "regressors": regressors,
            "level": level,
            "ratio": np.nan_to_num(actual) / np.exp(level)[:, None],
            "weight": np.where(counts, weight[:, None] / HORIZONS, 0.0),
        }
        return Observations(np.diff([*range(0, len(level), _STEPS), len(level)]), series)

    def _parameters(self, data: DailyPanel, observations: Observations) -> list[Parameter]:
        centres, sd = np.zeros(np.shape(self._names)), _VAGUE_SD
        if self.prior:
            assets = observations.lengths.sum() / len(data) if self.market else None
            centres, sd = prior_for(self._kind or data.kind).coefficients(assets), _PRIOR_SD
        rows = zip(np.ravel(self._names).tolist(), centres.ravel().tolist(), strict=True)
        return [Parameter(name, "real", 0.0, ("Normal", 0, 1), sd, x, True) for name, x in rows]

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        series, names = lanes.series, self._names
        coefficients = jnp.stack([params[name] for row in names for name in row])
        linear = series["regressors"] @ coefficients.reshape(len(names), -1).T
        loss = series["ratio"] * jnp.exp(-linear) + linear + series["level"][..., None]
        return -(series["weight"] * loss).sum(axis=-1)

    def _residuals(self, params: HostParams, data: DailyPanel) -> Residuals:
        from scipy.special import gammainc

        coefficients, shape = self._coefficients(params), _SHAPES[data.kind]
        pairs = zip(data.assets, self._inputs(data), strict=True)
        each = [x.days["rv"][1:] / own.mean_variance(coefficients, 1)[:-1] for x, own in pairs]
        return Residuals(ratios := np.concatenate(each), gammainc(shape, shape * ratios))

    def outcome(self, series: DailySeries) -> np.ndarray:
        """Return the daily variance that the model forecasts, as it turned out."""
        return series["rv"] if "rv" in series.columns else series["return"] ** 2

    def simulate(self, params: Params, *sizes: object, **options: object) -> NoReturn:
        """Refuse: the model gives means of the variance, and no distribution to draw from."""
        raise DataError(
            "PooledHAR forecasts only means, so it cannot simulate: use HARCJN or GARCH."
        )

    def _replicate(self, params: HostParams, data: DailyPanel, seed: int) -> NoReturn:
        self.simulate(params)
