"""What `risk_forecast` is asked, and all that an intraday model hands on for the days to come."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol._util.hooks import Hook
from jaxvol.data.sessions import Sessions, Step
from jaxvol.errors import DataError
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.forecasts import Wanted
from jaxvol.models.tick_sv.inferring.requests import Fitted
from jaxvol.models.tick_sv.regressors import announcements, jumps
from jaxvol.models.tick_sv.regressors.announcements import Announcements

_Moment: TypeAlias = str | date | np.datetime64
# One time or date, or several.
Until: TypeAlias = _Moment | Sequence[_Moment] | pd.DatetimeIndex


class Asked(NamedTuple):
    """The arguments of `risk_forecast`. One of `days` and `until` is empty."""

    days: tuple[int, ...]
    until: tuple[_Moment, ...]
    risk: float
    level: float

    @classmethod
    def of(
        cls, days: int | Sequence[int] | None, until: Until | None, risk: float, level: float
    ) -> "Asked":
        if days is not None and until is not None:
            raise DataError("Give days or until, not both.")
        Wanted.checked(level, True, "none" if risk is None else risk)  # type: ignore[arg-type]
        given = (1 if days is None else days) if until is None else until
        listed = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if not listed:
            raise DataError("There is no end to forecast to: give one or more.")
        if until is None:
            return cls(tuple(check_count("days", each) for each in listed), (), risk, level)
        if not all(isinstance(each, _Moment) for each in listed):
            raise DataError(f"until takes times such as '2025-03-21 16:00', not {until!r}.")
        return cls((), tuple(listed), risk, level)  # type: ignore[arg-type]


class Standing(NamedTuple):
    """Assets that share a clock, at their last price. The functions take an asset's position.

    Attributes:
        sessions: They end with the segment of that price.
        now: Its time in nanoseconds, or the close if no other is to be expected before that.
        diary: The days. An unfinished last one has the variance that is expected of all of it.
        forecast: Gives `forecast(horizon, every=None, jumps=True)`, at the risk and level asked.
        shares: Gives the end of each bin of some sessions, and its share of a usual day's variance.
        announcements: Those of all the assets.
    """

    sessions: Sessions
    now: int
    diary: Diary
    forecast: Callable[[int, Step | None], pd.DataFrame]
    shares: Callable[[int, Sessions], tuple[np.ndarray, np.ndarray]]
    announcements: Announcements


# Returns `risk_forecast` for some of the assets, and the number of sessions that open by each end.
risk_tables: Hook[[Standing, Asked, Sequence[int]], tuple[list[pd.DataFrame], np.ndarray]] = Hook(
    "risk_tables"
)
# Returns what the open and the closed time of so many sessions add, as `(2, assets, origins)`.
day_variances: Hook[[Diary, Sessions, int], np.ndarray] = Hook("day_variances")


def shares_of(fitted: Fitted, asset: int, sessions: Sessions) -> tuple[np.ndarray, np.ndarray]:
    """Return `Standing.shares` by the time of day and the announcements."""
    calibration = fitted.calibrations[asset]
    calendar = Calendar.of(sessions, calibration.sampling.bin)
    params = {name: draws[asset, 0] for name, draws in fitted.params.items()}
    plain = equations.calendar_columns(calendar, fitted.terms, ())
    plain["season"] = fitted.settings.pattern(calendar)[asset]
    variances = np.exp(equations.calendar(params, plain, np)) * calendar.seconds
    usual = np.bincount(calendar.day, variances) / np.bincount(calendar.day, calendar.seconds)
    if events := announcements.columns(fitted.announcements, calendar):
        shocks = pd.Series(announcements.shock(params, events, np))
        spread = shocks.groupby(calendar.grid.span).cumsum().to_numpy()
        variances *= np.exp(announcements.effect(params, events, np) + spread / 2)
        variances += jumps.expected([calibration], announcements.hits(events), calendar.size)[1, 0]
    return calendar.ends, variances / (usual[calendar.day] * sessions.open_seconds)
