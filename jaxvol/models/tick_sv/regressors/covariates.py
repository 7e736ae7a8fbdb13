"""Covariates. Each adds `<name>_effect (x - mean)` to the log variance, for its latest known x."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol._util.arrays import Numeric
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import DAY, Sessions
from jaxvol.data.zones import instants
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibration import Spread

# The prior deviation of what one deviation of a covariate adds to the log variance.
_EFFECT_SD = 0.3
# A value is out of date when it is older than every gap in its column, and than a long weekend.
_LONG_WEEKEND = 4 * DAY
_COLUMN = "covariate "


@saveable
@dataclass(frozen=True, eq=False)
class Covariates:
    """A frame of covariates, as a model holds it.

    Attributes:
        stamps: In nanoseconds, as `clock` says: "utc", "local" for the sessions' zone, or "dates".
        values: `(stamps, names)`, with NaN for no news.
    """

    names: tuple[str, ...]
    stamps: np.ndarray
    clock: str
    values: np.ndarray

    @classmethod
    def of(cls, given: object) -> "Covariates | None":
        """Check what a model was given."""
        if given is None or isinstance(given, cls):
            return given
        if isinstance(given, pd.Series):
            given = given.to_frame(given.name or "covariate")
        if not isinstance(given, pd.DataFrame) or given.empty:
            raise DataError(
                "covariates takes a pandas frame with some rows, indexed by day or time."
            )
        names, index = tuple(map(str, given.columns)), _times(given.index)
        try:
            values = given.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise DataError("The covariates must all be numbers: leave out the rest.") from None
        if np.isinf(values).any():
            name = names[np.isinf(values).any(axis=0).argmax()]
            raise DataError(f"The covariate {name!r} has an infinite value: mend or drop that row.")
        clock = "local" if index.tz is None else "utc"
        if (index == index.normalize()).all():
            clock, index = "dates", index.tz_localize(None)
        if index.has_duplicates:
            raise DataError(f"The covariates have two rows for {index[index.duplicated()][0]}.")
        order = index.argsort()
        return cls(names, index.as_unit("ns").asi8[order], clock, values[order])

    @cached_property
    def _content(self) -> tuple[tuple[str, ...], str, str]:
        arrays = self.stamps.tobytes() + self.values.tobytes()
        return self.names, self.clock, hashlib.sha256(arrays).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Covariates) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def _latest(self, bins: Calendar) -> np.ndarray:
        """Return the values known as each bin begins, `(names, bins)`. A day's come after it."""
        stamps, now = self._on_clock(bins.sessions), bins.starts
        if self.clock == "dates":
            now = (bins.sessions.dates[bins.day].astype(np.int64) - 1) * DAY
        found = []
        for column in self.values.T:
            is_given = ~np.isnan(column)
            count = np.searchsorted(stamps[is_given], now, "right")
            found.append(np.append(np.nan, column[is_given])[count])
        return np.array(found)

    def _on_clock(self, sessions: Sessions) -> np.ndarray:
        return instants(self.stamps, sessions.tz) if self.clock == "local" else self.stamps

    def spreads(self, bins: Calendar) -> tuple[Spread, ...]:
        """Describe each covariate over a sample's bins."""
        found = []
        for name, column in zip(self.names, self._latest(bins), strict=True):
            known = column[~np.isnan(column)]
            if not len(known) or not np.ptp(known):
                raise DataError(
                    f"The covariate {name!r} does not vary over these sessions, so it has no "
                    "effect to estimate. Check its dates: a day's value counts from the next day."
                )
            moments = known.mean(), known.std(), known.min(), known.max()
            found.append(Spread(name, *map(float, moments)))
        return tuple(found)

    def columns(self, spreads: Sequence[Spread], bins: Calendar) -> dict[str, np.ndarray]:
        """Return what `effect` reads. Before its first value a covariate is at its mean."""
        return {
            _COLUMN + own.name: np.nan_to_num(np.clip(column, *own.limits) - own.mean)
            for own, column in zip(spreads, self._latest(bins), strict=True)
        }

    def warn_of(self, spreads: Sequence[Spread], bins: Calendar) -> None:
        """Name the covariates that end too early for some bins, or that `columns` has to hold."""
        stamps = self._on_clock(bins.sessions)
        for own, given, latest in zip(spreads, self.values.T, self._latest(bins), strict=True):
            known, (low, high) = stamps[~np.isnan(given)], own.limits
            if bins.starts[-1] - known[-1] > np.diff(known).max(initial=_LONG_WEEKEND) + DAY:
                warn(
                    f"The covariate {own.name!r} ends on {pd.Timestamp(known[-1]):%Y-%m-%d}, and "
                    "its last value stands from then on. Give newer ones to with_regressors.",
                    DataWarning,
                )
            if len(far := latest[(latest < low) | (latest > high)]):
                warn(
                    f"The covariate {own.name!r} reaches {far[0]:g}, far from the fitted "
                    f"{own.lowest:g} to {own.highest:g}. It is held within {low:g} and {high:g}.",
                    DataWarning,
                )


def _times(index: pd.Index) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").floor("D" if index.freqstr[-1] in "DB" else "ns")
    if isinstance(index, pd.DatetimeIndex) or all(isinstance(x, str | date) for x in index):
        try:
            if not (times := pd.DatetimeIndex(index)).hasnans:
                return times
        except (TypeError, ValueError):
            pass
    raise DataError("The covariates need dates or times as their index: use set_index.")


def parameter(name: str, sd: float) -> Parameter:
    return Parameter(f"{name}_effect", "real", 0.0, ("Normal", 0, _EFFECT_SD), 1 / sd)


def effect(params: Params, columns: Mapping[str, Numeric]) -> Numeric:
    """Return what the covariates add to the log variance."""
    names = (name for name in columns if name.startswith(_COLUMN))
    return sum(params[f"{name.removeprefix(_COLUMN)}_effect"] * columns[name] for name in names)
