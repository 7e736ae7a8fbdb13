"""Warnings about the data: a broken or lacking column, a halt, or regressors out of step."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxvol.data.sessions import DAY, Sessions
from jaxvol.errors import DataWarning, warn
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibration import (
    CHANGES,
    PROXIES,
    RANGE,
    SQUARES,
    TICKS,
    VOLUME,
    Calibration,
    EventJump,
)
from jaxvol.models.tick_sv.measuring.sample import Measured
from jaxvol.models.tick_sv.regressors.covariates import Covariates

# A proxy that breaks again within this time of its last break is still in the same trouble.
SAME_TROUBLE = 30 * DAY
# A warning names at most this many dates.
_NAMED = 5
_SUBJECTS = {
    SQUARES: "The size of the price's smallest moves",
    RANGE: "The bars' range (high and low)",
    TICKS: "The number of ticks",
    CHANGES: "The number of price changes",
    VOLUME: "The volume (size)",
}


def of_break(proxy: int, time: int, sessions: Sessions) -> str:
    """Say that one of `PROXIES` has changed for good."""
    when = sessions.localize(np.array([time]))[0]
    return (
        f"{_SUBJECTS[PROXIES[proxy]]} broke away from the returns by {when:%Y-%m-%d %H:%M}, "
        "as after a split or a change of the feed. The estimates follow the returns. If the "
        "change is for good, fit again on the days after it."
    )


def of_halts(dates: np.ndarray) -> str:
    """Say that the price stood still on some dates."""
    more = f" and {len(dates) - _NAMED} more days" if len(dates) > _NAMED else ""
    return (
        f"The price never moves on {', '.join(map(str, dates[:_NAMED]))}{more}, as in a halt "
        "that was filled with flat bars. That counts as missing, and not as calm."
    )


def warn_of_sample(measured: Measured) -> None:
    """Name each halted session and each break once."""
    sessions, (_, proxies, times) = measured.calendar.sessions, measured.breaks
    if (is_halted := measured.is_halted).any():
        warn(of_halts(np.unique(sessions.dates[sessions.day[is_halted]])), DataWarning)
    for proxy in np.unique(proxies):
        own = times[proxies == proxy]
        for time in own[np.r_[True, np.diff(own) > SAME_TROUBLE]]:
            warn(of_break(proxy, time, sessions), DataWarning)


def warn_of_lacking(needed: Collection[str], columns: Collection[str]) -> set[str]:
    """Name and return the columns that the proxies read, and that are not among these."""
    if lacking := set(needed) - set(columns):
        names = " or ".join(sorted(lacking))
        warn(
            f"The ticks have no {names}, which the fit uses: the bands will be wider.", DataWarning
        )
    return lacking


def of_unseen(kinds: Sequence[EventJump]) -> str | None:
    """Name the kinds of announcement of which a sample holds none."""
    if not (unseen := [repr(each.kind) for each in kinds if not each.events]):
        return None
    return (
        f"No event of {' or '.join(unseen)} falls in these sessions, so its effect is the "
        "prior's and not an estimate. Check the dates and the zone, or give more days."
    )


def warn_of_covariates(given: Covariates | None, calibration: Calibration, bins: Calendar) -> None:
    if given is not None:
        given.warn_of(calibration.covariates, bins)
