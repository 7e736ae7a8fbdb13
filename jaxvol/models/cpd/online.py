"""The change-point filter for a live feed."""

import math
from datetime import datetime
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_positive, check_probability
from jaxvol.data.sessions import SECOND, TRADING_DAYS, Sessions
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.parameters import HostParams
from jaxvol.models.cpd.intensity_laws import IntensityPrior

_LONGEST_SEGMENT = 100_000
_NYSE_YEAR = TRADING_DAYS * 23_400.0
# A distribution has outgrown its nodes if one of them holds this much, or the last holds so much.
_MOST_AT_A_NODE, _MOST_AT_THE_END = 0.45, 1e-9
# A number beyond this is no time in seconds since 1970, but one in a finer unit.
_MOST_SECONDS = 1e11


class Reading(NamedTuple):
    """The state now. Volatilities are annualised, and NaN if no threshold is known.

    Attributes:
        volatility, lower, upper: The root of the mean variance, and its band.
        intensity, intensity_lower, intensity_upper: Events in a unit of time.
        change_probability: The chance that the latest spell began with a new intensity.
        event: Whether a spell has just ended.
    """

    volatility: float
    lower: float
    upper: float
    intensity: float
    intensity_lower: float
    intensity_upper: float
    change_probability: float
    event: bool


class OnlineFilter:
    """Takes durations or ticks one at a time, each at the same cost. Made by `online`.

    The batch filter places its nodes by looking at the data. Here they are fine everywhere:
    enough for one intensity to last 100,000 events. Outgrowing them gives a warning.

    Attributes:
        log_likelihood: The sum of the log densities of all durations so far.
    """

    def __init__(
        self,
        params: HostParams,
        *,
        threshold: float | None,
        price_threshold: float | None,
        correction: float,
        level: float,
        sessions: Sessions | None,
    ) -> None:
        check_probability("level", level)
        if threshold is not None and price_threshold is not None:
            raise DataError("Give only one of threshold and price_threshold.")
        self._in_currency = price_threshold is not None
        size = price_threshold if self._in_currency else threshold
        self._size = math.nan if size is None else check_positive("The threshold", size)
        year = _NYSE_YEAR if sessions is None else sessions.year_seconds
        self._annual = check_positive("correction", correction) * year
        self._law, self._level, self._sessions = _fine_law(params), level, sessions
        self._intensity = np.exp(self._law.log_intensity)
        self._next_open, self._warned = -math.inf, False
        self.log_likelihood = 0.0
        self.reset()

    def reset(self) -> None:
        """Start a new session: forget the intensity and the last price."""
        self._mass, self._keep = self._law.prior, 0.0
        self._anchor = math.nan
        self._began: int | None = None
        self._latest = 0

    def update(self, duration: float) -> Reading:
        """Take one completed duration, and return the distribution of its intensity."""
        return self._advance(check_positive("A duration", duration), event=True)

    def update_tick(self, time: float | str | datetime | np.datetime64, price: float) -> Reading:
        """Take one tick. Between events, the time already waited lowers the intensity.

        Args:
            time: Seconds, or a timestamp. With timestamps, a filter made from a fit starts afresh
                at each open of its sessions; otherwise call `reset`.
            price: A trade price or a mid-quote.
        """
        if math.isnan(self._size):
            raise DataError("Ticks need a threshold: give `online` threshold or price_threshold.")
        price, now = check_positive("A price", price), self._nanoseconds(time)
        if self._began is None:
            self._began, self._latest, self._anchor = now, now, price
        if now < self._latest:
            raise DataError(f"The tick at {time} is earlier than the last: feed ticks in order.")
        move = price - self._anchor if self._in_currency else math.log(price / self._anchor)
        event = abs(move) >= self._size * (1 - 1e-9) and now > self._began
        reading = self._advance((now - self._began) / SECOND, event=event)
        self._latest = now
        if event:
            self._began, self._anchor = now, price
        return reading

    def _nanoseconds(self, time: float | str | datetime | np.datetime64) -> int:
        if isinstance(time, Real) and abs(float(time)) < _MOST_SECONDS:
            return round(float(time) * SECOND)
        try:
            stamp = pd.NaT if isinstance(time, Real) else pd.Timestamp(time)
        except (TypeError, ValueError):
            stamp = pd.NaT
        if pd.isna(stamp):
            raise DataError(f"A tick's time must be seconds or a timestamp, not {time!r}.")
        if self._sessions is not None:
            stamp = stamp if stamp.tzinfo else stamp.tz_localize(self._sessions.tz)
            if stamp.value >= self._next_open:
                self.reset()
                self._next_open = _next_open(self._sessions, stamp)
        return stamp.value

    def _advance(self, elapsed: float, *, event: bool) -> Reading:
        law, keep = self._law, self._keep
        mass = (keep * self._mass + (1 - keep) * law.prior) * np.exp(-self._intensity * elapsed)
        fresh = (1 - keep) * (1 + elapsed / law.rate) ** -law.shape
        if event:
            mass *= self._intensity
            fresh *= law.shape / (law.rate + elapsed)
        total = float(mass.sum())
        if not total > 0:
            raise DataError(
                f"A wait of {elapsed:g} is impossible at these parameters: see `reset`."
            )
        mass /= total
        if event:
            self._mass, self._keep = mass, 1 - law.p
            self.log_likelihood += math.log(total)
        if not self._warned and (mass.max() > _MOST_AT_A_NODE or mass[-1] > _MOST_AT_THE_END):
            self._warned = True
            warn(
                "The online filter has outgrown its nodes, so readings are approximate: "
                "call `reset` each session, and check that the parameters suit this feed.",
                DataWarning,
            )
        intensity = law.summary(mass[None], self._level)[0]
        move = self._size / self._anchor if self._in_currency else self._size
        volatility = move * np.sqrt(self._annual * intensity)
        return Reading._make(
            [*volatility.tolist(), *intensity.tolist(), min(fresh / total, 1.0), event]
        )


def _fine_law(params: HostParams) -> IntensityPrior:
    """Return evenly spaced nodes that thin out double-exponentially below the prior's bulk."""
    shape, rate, p = params["shape"], params["rate"], params["p"]
    order = shape + min(400 + 30 / max(p, 1e-9) ** 2, _LONGEST_SEGMENT)
    bend = math.log(shape / rate) - min(8 + 12 / shape, 30)
    step = order**-0.5
    x = np.arange(bend - math.log(max(30 / shape, 30)), math.log((2 * shape + 750) / rate), step)
    stretch = np.exp(bend - x)
    return IntensityPrior.of(params, x - stretch, np.log(step * (1 + stretch)))


def _next_open(sessions: Sessions, stamp: pd.Timestamp) -> int:
    """Return the first instant after `stamp` with the local time of an open of the last session."""
    opens = sessions.localize(sessions.open[sessions.day == sessions.day[-1]]).tz_localize(None)
    local = stamp.tz_convert(sessions.tz).tz_localize(None)
    day = pd.Timedelta(days=1)
    following = min(opening + ((local - opening) // day + 1) * day for opening in opens)
    return following.tz_localize(sessions.tz, ambiguous=False, nonexistent="shift_forward").value
