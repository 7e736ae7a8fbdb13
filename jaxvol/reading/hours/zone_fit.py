"""Holding the zone that times were read in against the hours of their market.

The times are moved as each common clock would move them. A clock is clearly better if it leaves
a small part of what now falls outside the sessions: of the time with prices, which shows a daily
break or a weekend in the wrong place, or of the trading, which shows extended hours taken for
regular ones.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import DAY, MINUTE, Sessions
from jaxvol.data.zones import instants
from jaxvol.reading.hours.activity import first_in_each

_CELL = 5 * MINUTE
_MOST_CELLS = 20_000
_LEAST_TIME = 30 * MINUTE  # outside the sessions; less is no evidence
_LEAST_TRADING = 0.05
_CLEARLY = 2  # times as much outside


class Misfit(NamedTuple):
    """What falls outside the sessions: time with prices in nanoseconds, and a share of trading."""

    time: float
    trading: float

    def is_clearly_above(self, other: "Misfit") -> bool:
        """Whether the other leaves much less time outside, or much less trading."""
        if self.time < _LEAST_TIME or other.trading > self.trading:
            return False
        less_time = self.time >= max(_CLEARLY * other.time, other.time + _LEAST_TIME)
        least = max(_CLEARLY * other.trading, other.trading + _LEAST_TRADING)
        return less_time or self.trading >= least


class ZoneFit:
    """Sorted times, thinned to one in five minutes, and the sessions that they should fill.

    Args:
        trading: How much trading each row stands for, or None if the rows are its measure.
        reach: How far before and after its time a row may extend, as a bar does.
        step: The step of the times' grid, or 0.
    """

    def __init__(
        self,
        time: np.ndarray,
        trading: np.ndarray | None,
        reach: tuple[int, int],
        step: int,
        hours: Sessions,
    ) -> None:
        firsts = first_in_each(time, _CELL)
        counts = np.diff(firsts, append=len(time))
        weights = counts if trading is None else np.add.reduceat(trading, firsts)
        stride = len(firsts) // _MOST_CELLS * 2 + 1
        self._time, self._weights = time[firsts[::stride]], weights[::stride]
        self._width = stride * max(_CELL, step)
        self._reach, self._hours = reach, hours
        self._day = self._time // DAY - self._time[0] // DAY

    def offsets(self, clock: str) -> np.ndarray:
        """Return how far a clock is ahead of UTC at each time."""
        days = int(self._time[0] // DAY), int(self._time[-1] // DAY)
        return _offsets(clock, *days)[self._day]

    def misfit(self, shift: np.ndarray | int = 0) -> Misfit:
        """Measure what would fall outside the sessions if the times were later by `shift`."""
        time, (before, after) = self._time + shift, self._reach
        # Late reports of the close are not evidence; a bar must have some time inside.
        earliest = time - before + 1 if before or after else time - _CELL
        latest = time + after - 1 if before or after else time
        span = np.searchsorted(self._hours.open, latest, side="right") - 1
        outside = (span < 0) | (earliest > self._hours.close[span])
        share = self._weights[outside].sum() / max(self._weights.sum(), np.finfo(float).tiny)
        return Misfit(float(np.count_nonzero(outside) * self._width), float(share))

    def better(self, used: str, clocks: Sequence[str], sign: int = 1) -> str | None:
        """Return the clock that fits best, if it is clearly better than the one used.

        `sign` is 1 if the clock is that of the times, and -1 if it is that of the sessions.
        """
        now = self.misfit()
        if now.time < _LEAST_TIME:
            return None
        fits = self._fits(used, clocks, sign)
        fits = {clock: fit for clock, fit in fits.items() if now.is_clearly_above(fit)}
        if not fits:
            return None
        best = min(fits.values(), key=lambda fit: (fit.trading, fit.time))
        alike = [
            clock
            for clock, fit in fits.items()
            if fit.time < best.time + _LEAST_TIME and fit.trading < best.trading + 0.01
        ]
        # A clock with the wrong summer time leaves nothing outside, but opens late in some weeks.
        late = {c: self._late_opens(sign * (self.offsets(used) - self.offsets(c))) for c in alike}
        punctual = [clock for clock in alike if not late[clock]]
        return punctual[0] if punctual and late[alike[0]] < 1 else alike[0]

    def _late_opens(self, shift: np.ndarray) -> float:
        """Return the share of the opens after a pause that the times would miss by half an hour."""
        time, hours = self._time + shift, self._hours
        opens = hours.open[1:][hours.open[1:] > hours.close[:-1]]
        wait = time[np.searchsorted(time, opens).clip(max=len(time) - 1)] - opens
        wait = wait[(wait >= 0) & (wait < DAY // 4)]  # the others have no data
        return float(np.mean(wait > _LEAST_TIME + self._width)) if len(wait) else 0.0

    def confirms(self, used: str, chosen: str, clocks: Sequence[str]) -> bool:
        """Whether each of these clocks reads as the chosen one does, or fits clearly worse."""
        others = [c for c in clocks if np.any(self.offsets(c) != self.offsets(chosen))]
        fits = self._fits(used, [chosen, *others], 1)
        return all(fits[clock].is_clearly_above(fits[chosen]) for clock in others)

    def _fits(self, used: str, clocks: Sequence[str], sign: int) -> dict[str, Misfit]:
        ahead = self.offsets(used)
        return {clock: self.misfit(sign * (ahead - self.offsets(clock))) for clock in clocks}


@lru_cache(maxsize=256)
def _offsets(clock: str, first_day: int, last_day: int) -> np.ndarray:
    """Return a clock's lead on UTC by day. Noon's will do: clocks change while markets sleep."""
    noon = np.arange(first_day, last_day + 1) * DAY + DAY // 2
    return noon - instants(noon, clock)
