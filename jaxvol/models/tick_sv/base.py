"""TickSV's options, and how they calibrate and measure ticks. Its results build on this."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util.arguments import check_count, settle
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import DAY, SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.model import Model
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Lent, Parameter
from jaxvol.models.tick_sv import doubts, equations
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibrating.calibrate import calibrate, source_of
from jaxvol.models.tick_sv.calibrating.sampling import MINUTE, bar_length, bin_length
from jaxvol.models.tick_sv.calibrating.signature import STEPS, Signature
from jaxvol.models.tick_sv.calibration import Calibration
from jaxvol.models.tick_sv.inferring import likelihood
from jaxvol.models.tick_sv.inferring.requests import Fitted
from jaxvol.models.tick_sv.measuring.sample import Measured, State
from jaxvol.models.tick_sv.measuring.settings import Settings
from jaxvol.models.tick_sv.measuring.table import Table
from jaxvol.models.tick_sv.pooling import Panel
from jaxvol.models.tick_sv.regressors import announcements, covariates
from jaxvol.models.tick_sv.regressors.announcements import Announcements, Given
from jaxvol.models.tick_sv.regressors.covariates import Covariates

# The terms of the usual diurnal curve, in sessions of up to twelve hours and in longer ones.
_TERMS, _TERMS_IF_LONG, _LONG_SESSION = 8, 12, 43_200
_MOST_TERMS = 40
# Earlier ticks' state goes on into ticks that begin within this time of their end.
_FRESH = 10 * DAY


@saveable
@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The states that earlier sessions left at a time, in nanoseconds."""

    time: int
    smoothed: State
    filtered: State

    def precedes(self, ticks: Ticks) -> bool:
        return bool(0 <= ticks.sessions.open[0] - self.time < _FRESH)


@dataclass(frozen=True, eq=False)
class Tables:
    """What a model has measured of some ticks, by whether it is `smoothed`. Results hold it.

    Attributes:
        signature: `Signature.variances`, if those chose the step.
    """

    model: "TickSVBase"
    ticks: Ticks
    measured: dict[bool, Measured]
    signature: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class TickSVBase(Model[Ticks]):
    """See `TickSV`. The fields with an underscore are what a fit settles.

    Attributes:
        _start: After `apply`, where the earlier sample ended.
        _panel: What a pooled fit, or `prior_from`, has lent it.
        _is_basic: The model has only the parameters that the first release had.
        _only_spike: Its announcements have only the spike, as in the releases that had no more.
    """

    step: int | None = None
    diurnal: bool | int | None = None
    announcements: Announcements | Given = ()
    covariates: Covariates | pd.DataFrame | pd.Series | None = None
    _calibration: Calibration | None = field(default=None, repr=False)
    _start: Checkpoint | None = field(default=None, repr=False)
    _is_basic: bool = field(default=False, repr=False)
    _panel: Panel | None = field(default=None, repr=False)
    _only_spike: bool = field(default=False, repr=False)
    # The released constructor has this.
    _profile: InitVar[None] = None

    def __post_init__(self, _profile: None) -> None:
        if self.step is not None and (isinstance(self.step, bool) or self.step not in STEPS):
            raise DataError(f"step must be one of {STEPS} seconds, not {self.step!r}.")
        if isinstance(self.diurnal, bool | np.bool_):
            # True would otherwise equal, and hash as, a curve of one term.
            object.__setattr__(self, "diurnal", None if self.diurnal else 0)
        if self.diurnal is not None and check_count("diurnal", self.diurnal, 0) > _MOST_TERMS:
            raise DataError(f"diurnal takes at most {_MOST_TERMS} terms, not {self.diurnal}.")
        settle(self, announcements=announcements.held(self.announcements))
        settle(self, covariates=Covariates.of(self.covariates))
        settled = self._calibration, self._start, self._is_basic, self._panel, self._only_spike
        kinds = Calibration | None, Checkpoint | None, bool, Panel | None, bool
        if _profile is not None or not all(map(isinstance, settled, kinds)):
            raise DataError("An option with an underscore is what a fit learns: leave it out.")
        if self._kinds and self._calibration is not None and not self._calibration.events:
            settle(self, _only_spike=True)
        if self._kinds or self.covariates is not None:
            self._check_names()

    def _check_names(self) -> None:
        listed = equations.listing(_MOST_TERMS, self._regressors(), None, optional=True)
        name, count = Counter(each.name for each in listed).most_common(1)[0]
        if count > 1 or "bin" in self._kinds:  # That name stands beside the parameters'.
            raise DataError(
                f"The name {name if count > 1 else 'bin'!r} would be taken twice: rename that "
                "announcement or covariate."
            )

    def __repr__(self) -> str:
        options = [f"step={self.step}", f"diurnal={self.diurnal}"]
        if kinds := self._kinds:
            counts = (f"{len(times)} {kind}" for kind, times in kinds.items())
            listed = ", ".join(counts).replace(f" {announcements.PLAIN}", " times")
            options.append(f"announcements=<{listed}>")
        if self._covariates is not None:
            options.append(f"covariates=<{', '.join(self._covariates.names)}>")
        return f"{type(self).__name__}({', '.join(options)})"

    @property
    def _announced(self) -> Announcements:
        return cast(Announcements, self.announcements)

    @property
    def _kinds(self) -> dict[str, tuple[str, ...]]:
        return announcements.by_kind(self._announced)

    @property
    def _covariates(self) -> Covariates | None:
        return cast(Covariates | None, self.covariates)

    def _regressors(self) -> list[Parameter]:
        """Return the parameters of the announcements and the covariates."""
        listed = [
            parameter
            for kind in self._kinds
            for parameter in announcements.parameters(kind, only_spike=self._only_spike)
        ]
        spreads = () if self._calibration is None else self._calibration.covariates
        sds = {each.name: each.sd for each in spreads}
        names = () if self._covariates is None else self._covariates.names
        return listed + [covariates.parameter(name, sds.get(name, 1.0)) for name in names]

    def _settle(self, data: Ticks) -> tuple[Self, Observations, Mapping[str, object]]:
        """Calibrate the ticks, unless this model's calibration is theirs, and measure them."""
        if self._suits(data) and self._calibrated.source == source_of(data):
            doubts.warn_of_lacking(self._calibrated.columns, data.extra)
            tables = Tables(self, data, {True: self._measured(data, smoothed=True)})
        else:
            tables = self._calibrated_on(data)
        model, measured = cast(Self, tables.model), tables.measured[True]
        doubts.warn_of_sample(measured)
        doubts.warn_of_covariates(model._covariates, model._calibrated, measured.calendar)
        return model, model._observations(measured.table, measured.calendar), {"_tables": tables}

    def _calibrated_on(self, ticks: Ticks) -> Tables:
        usual = _TERMS if ticks.sessions.length <= _LONG_SESSION else _TERMS_IF_LONG
        terms = usual if self.diurnal is None else self.diurnal
        signature, panel = Signature(ticks), () if self._panel is None else self._panel.usual
        sampling = signature.sampling(self.step and int(self.step))
        calibration, binned = calibrate(ticks, sampling, terms, self._announced, panel)
        if self._covariates is not None:
            spreads = self._covariates.spreads(binned.calendar)
            calibration = replace(calibration, covariates=spreads)
        step, start = sampling.steps[0], State.fresh(calibration).measuring
        model = replace(self, step=step, diurnal=terms, _calibration=calibration, _start=None)
        measured = Measured.of_bins(binned, calibration, start, smoothed=True)
        return Tables(model, ticks, {True: measured}, None if self.step else signature.variances())

    def _suits(self, ticks: Ticks) -> bool:
        """Tell whether ticks have the kind of price, the hours and the bars of the calibration."""
        if self._calibration is None:
            return False
        (kind, _, length), sampling = self._calibration.source, self._calibration.sampling
        if (kind, length) != (ticks.kind, ticks.sessions.length) or bin_length(
            ticks
        ) != sampling.bin:
            return False
        # The usual time between a thin asset's bars may be several of them.
        bar = bar_length(ticks)
        return bar == sampling.bar or min(bar, sampling.bar) >= sampling.bin * SECOND or not bar

    def _carry_over(self, fitted: Ticks, data: object) -> tuple[Self, Ticks]:
        ticks = self._prepare(data)
        if self._suits(ticks):
            # A symbol may be only a file's name, and the caller has said that the fit applies.
            calibration = replace(self._calibrated, source=source_of(ticks))
            return replace(self, _calibration=calibration), ticks
        warn(
            f"The fit is of {fitted!r}, and these are {ticks!r}: another kind of price, length of "
            "bar or hours. Its proxies and times of day do not apply, and are learnt from the new "
            "ticks. Read both in the same way, or fit again.",
            DataWarning,
        )
        return replace(self, _calibration=None, _start=None), ticks

    @property
    def _compiled(self) -> Self:
        return type(self)()

    @property
    def _calibrated(self) -> Calibration:
        assert self._calibration is not None
        return self._calibration

    @cached_property
    def _settings(self) -> Settings:
        return Settings.of([self._calibrated])

    @property
    def _bin(self) -> int:
        return MINUTE if self._calibration is None else self._calibration.sampling.bin

    @property
    def _constants(self) -> dict[str, float]:
        known = self._calibrated
        return {"bin": float(self._bin), "level": known.level, "contrast": known.contrast}

    def _measured(self, ticks: Ticks, *, smoothed: bool) -> Measured:
        state = State.fresh(self._calibrated)
        if self._start is not None and self._start.precedes(ticks):
            state = self._start.smoothed if smoothed else self._start.filtered
        return Measured.of(ticks, self._calibrated, state, smoothed=smoothed)

    def _fitted(self, centre: HostParams | None, draws: Sequence[HostParams]) -> Fitted:
        """Return what inference reads of this model, at its estimates and draws of them."""
        given = draws if centre is None else (centre, *draws)
        every = [equations.as_measured(each, self._constants) for each in given]
        params = {name: np.array([[each[name] for each in every]], float) for name in every[0]}
        options = self.diurnal or 0, self._announced, self._covariates
        return Fitted((self._calibrated,), self._settings, *options, params, centre is not None)

    def _observations(self, table: Table, calendar: Calendar) -> Observations:
        series = self._known_columns(calendar)
        series |= {name: getattr(table, name)[0] for name in (*likelihood.READ, "constant")}
        return Observations(np.unique_counts(calendar.grid.span).counts, series, self._constants)

    def _known_columns(self, calendar: Calendar) -> dict[str, np.ndarray]:
        """Return what the equations read of some bins that does not come from their ticks."""
        columns = equations.calendar_columns(calendar, self.diurnal or 0, self._announced)
        given, calibration = self._covariates, self._calibration
        if given is not None:
            spreads = given.spreads(calendar) if calibration is None else calibration.covariates
            columns |= given.columns(spreads, calendar)
        if calibration is None:
            return columns | {"season": np.zeros(calendar.size)}
        return columns | {"season": self._settings.pattern(calendar)[0]}

    def _observe(self, data: Ticks) -> Observations:
        return self._settle(data)[1]

    def _listing(self) -> list[Parameter]:
        listed = equations.listing(
            self.diurnal or 0, self._regressors(), self._calibration, optional=not self._is_basic
        )
        if self._panel is None or self._calibration is None:
            return listed
        return self._panel.lend(listed, self._calibration.market[1])

    @property
    def _pooled(self) -> tuple[str, ...]:
        # `history_bias` only centres the history on `mu`.
        return tuple(p.name for p in self._listing() if p.name != "history_bias")

    def _pilot(self, data: Ticks) -> Ticks:
        """Return the latest sessions, as many as one chunk holds."""
        sessions = data.sessions
        first = sessions.day[max(len(sessions.day) - likelihood.CPU_LANES, 0)]
        return data.select(start=str(sessions.dates[first])) if first else data

    def _with_population(self, priors: dict[str, Lent], models: Sequence[Self]) -> Self:
        panel = Panel.of(priors, [model._calibrated for model in models])
        return replace(self, _panel=panel, _calibration=None, _start=None)

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        return likelihood.log_densities(params, lanes)
