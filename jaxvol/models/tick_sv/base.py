"""TickSV's options, and the table that they give. Its results build on this."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jax import Array

from jaxvol._util.arguments import check_count
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter
from jaxvol.models.tick_sv import equations, likelihood
from jaxvol.models.tick_sv.measuring.signature import STEPS
from jaxvol.models.tick_sv.outputs.requests import Asset
from jaxvol.models.tick_sv.tables import announcements
from jaxvol.models.tick_sv.tables.profile import Profile, source_of
from jaxvol.models.tick_sv.tables.profiling import profile_of
from jaxvol.models.tick_sv.tables.sample import chosen_step
from jaxvol.models.tick_sv.tables.table import Table, table_of

# The terms of the usual diurnal curve, in sessions of up to twelve hours and in longer ones.
_TERMS, _TERMS_IF_LONG, _LONG_SESSION = 8, 12, 43_200
_MOST_TERMS = 40


@dataclass(frozen=True, kw_only=True, repr=False)
class TickSVBase(Model[Ticks]):
    """See `TickSV`."""

    step: int | None = None
    diurnal: bool | int | None = None
    announcements: tuple[str, ...] = ()
    _profile: Profile | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.step is not None and (isinstance(self.step, bool) or self.step not in STEPS):
            raise DataError(f"step must be one of {STEPS} seconds, not {self.step!r}.")
        if isinstance(self.diurnal, bool | np.bool_):
            # True would otherwise equal, and hash as, a curve of one term.
            object.__setattr__(self, "diurnal", None if self.diurnal else 0)
        if self.diurnal is not None and check_count("diurnal", self.diurnal, 0) > _MOST_TERMS:
            raise DataError(f"diurnal takes at most {_MOST_TERMS} terms, not {self.diurnal}.")
        object.__setattr__(self, "announcements", announcements.as_text(self.announcements))
        if not isinstance(self._profile, Profile | None):
            raise DataError("_profile is what a fit learns from its sample: leave it out.")

    def __repr__(self) -> str:
        news = f", announcements=<{len(self.announcements)} times>" if self.announcements else ""
        return f"{type(self).__name__}(step={self.step}, diurnal={self.diurnal}{news})"

    def _resolve(self, data: Ticks) -> Self:
        usual = _TERMS if data.sessions.length <= _LONG_SESSION else _TERMS_IF_LONG
        terms = usual if self.diurnal is None else self.diurnal
        step, profile = int(self.step or chosen_step(data)), self._profile
        if profile is None or not profile.suits(data):
            profile = profile_of(data, step, terms, self.announcements)
        return replace(self, step=step, diurnal=terms, _profile=profile)

    def _carry_over(self, fitted: Ticks, data: object) -> tuple[Self, Ticks]:
        ticks, profile = self._prepare(data), self._habits
        if profile.is_blank:
            return self, ticks
        if (ticks.kind, ticks.sessions.length) == (fitted.kind, fitted.sessions.length):
            # A symbol may be only a file's name, and the caller has said that the fit applies.
            return replace(self, _profile=replace(profile, source=source_of(ticks))), ticks
        warn(
            f"The fit is of {fitted!r}, and these are {ticks!r}: another kind of price, or other "
            "hours. Its gauges and times of day do not apply, and are learnt from the new ticks. "
            "Read both with the same session=, or fit again.",
            DataWarning,
        )
        return self, ticks

    @property
    def _compiled(self) -> Self:
        return type(self)()

    @property
    def _habits(self) -> Profile:
        """The profile, or a blank one."""
        return self._profile or Profile()

    def _table(self, ticks: Ticks, *, causal: bool = False) -> Table:
        assert self.step is not None
        return table_of(ticks, self.step, self._habits, causal)

    def _calendar(self, sessions: Sessions, grid: Grid) -> dict[str, np.ndarray]:
        terms = self.diurnal or 0
        return equations.calendar_columns(sessions, grid, terms, self._habits, self.announcements)

    def _observations(self, sessions: Sessions, table: Table) -> Observations:
        series = self._calendar(sessions, table.grid)
        series |= likelihood.columns(table, self._habits.steadiness)
        constants = self._habits.constants | {"mean_history": table.mean_history}
        return Observations(table.lengths, series, constants)

    def _observe(self, data: Ticks) -> Observations:
        return self._observations(data.sessions, self._table(data))

    def _listing(self, level: float = 0.0) -> list[Parameter]:
        is_basic = self._profile is not None and self._profile.is_blank
        announced = bool(self.announcements)
        return equations.listing(
            level, self.diurnal or 0, optional=not is_basic, announced=announced
        )

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        return likelihood.log_densities(params, lanes)

    def _as_measured(self, params: HostParams) -> HostParams:
        """Return the parameters as the passes that give bands take them."""
        measured = equations.as_measured(params, self._habits.constants)
        return {name: float(value) for name, value in measured.items()}

    def _asset(self, ticks: Ticks, *, causal: bool) -> Asset:
        """Return what requests about some ticks are made from."""
        return self._asset_of(ticks.sessions, self._table(ticks, causal=causal), causal=causal)

    def _asset_of(self, sessions: Sessions, table: Table, *, causal: bool) -> Asset:
        series = dict(self._observations(sessions, table).series)
        del series["constant"]
        if not causal:
            # With hindsight, a first day's own level stands in for its history.
            series["history"] = np.where(
                series["has_history"], series["history"], table.first_level
            )
        return Asset(table, series, self._habits.block)
