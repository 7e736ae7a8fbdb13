"""Whether ticks stop before their last session has closed."""

import numpy as np

from jaxvol.data.calendars import continued
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, held_warnings, warn

# A thin asset's last tick comes early every day. It does so by no more than on this share of days.
_USUAL = 0.95
# A day that lacks no more than this share of its time counts as whole.
_NEGLIGIBLE = 0.02


def is_unfinished(ticks: Ticks, slack: float) -> bool:
    """Tell whether more open time is left after the last tick than `slack` seconds, or usually."""
    sessions = ticks.sessions
    silent = (sessions.close - ticks.time[ticks.offsets[1:] - 1]) / SECOND
    *earlier, left = silent[np.diff(sessions.day, append=-1) != 0]
    if len(sessions.day) > len(sessions.dates):  # Its later segments may be missing.
        with held_warnings():
            whole = continued(sessions, sessions.dates[-1], 1)
        left += whole.seconds[(whole.day == 0) & (whole.open >= sessions.close[-1])].sum()
    return bool(left > max(slack, np.quantile(earlier or [0.0], _USUAL)))


def whole_days(ticks: Ticks) -> Ticks:
    """Leave out an unfinished last session, with a warning."""
    sessions = ticks.sessions
    if not is_unfinished(ticks, _NEGLIGIBLE * sessions.open_seconds):
        return ticks
    fact = f"The last session is unfinished, at {sessions.localize(ticks.time[-1:])[0]:%F %H:%M}"
    if len(sessions.dates) == 1:
        raise DataError(f"{fact}, and there is no other: give whole days.")
    warn(f"{fact}, and was left out. So the first day that is forecast is that one.", DataWarning)
    return ticks.select(end=str(sessions.dates[-2]))
