"""Hours of the day in which an asset never trades, though its sessions are listed as open.

The days are laid over one another. A run of minutes in which none of them has a price is closed
if chance cannot explain it: trading on both sides must be brisk enough to have filled it, must
come up to its edges day after day, and must not have such gaps elsewhere.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import DAY, DAY_MINUTES, MINUTE, Sessions
from jaxvol.reading.findings import Findings
from jaxvol.reading.hours.activity import Stretches, activity, circular_runs, market_clock
from jaxvol.reading.hours.remedies import hours_of
from jaxvol.reading.times.placing import Placement

_SHORTEST = 14  # empty minutes of a quarter hour's break, which has a price on its first instant
_BY_CHANCE = 1e-4  # the chance of so long an empty run anywhere in the day, were it open
_BY_GAPS = 1e-3  # the chance that every day's own gaps fall on one place
_BRISK = 0.5  # the share of minutes with a price, above which a few days may break the rule
_EXCEPTIONS = 0.25  # the share of days that may
_FEW_DAYS = 6
_CLOSE_BY = 20  # minutes
_SIDE = (60, 240)  # the least and most minutes on each side by which a run is judged


class _Pause(NamedTuple):
    """Minutes from midnight, and the number of days that bear witness to them."""

    start: int
    end: int
    days: int


@dataclass
class _Days:
    """The days of an asset laid over one another, on the market's clock.

    Attributes:
        seen, listed: For each minute of the day, the days on which it has a price, and is open.
    """

    time: np.ndarray
    bar: int
    step: int  # in minutes, at least one
    sessions: Sessions
    clock: str
    active: Stretches
    seen: np.ndarray
    listed: np.ndarray

    def pauses(self) -> list[_Pause]:
        """Return the empty runs that their surroundings do not explain."""
        found, taken = [], np.zeros(DAY_MINUTES, dtype=bool)
        for tolerated in (_EXCEPTIONS, 0.0):
            idle = (self.listed > 0) & (self.seen <= tolerated * self.listed) & ~taken
            for start, end in circular_runs(idle):
                if end - start < max(_SHORTEST, self.step):
                    break
                if pause := self._judged(start, end, tolerated):
                    found.append(pause)
                    taken[_minutes(pause.start, pause.end)] = True
        return found

    def _judged(self, start: int, end: int, tolerated: float) -> _Pause | None:
        length = end - start
        side = max(min(max(length, _SIDE[0]), _SIDE[1]), 4 * self.step)
        sides = {
            edge: self._paces(edge, direction, side)
            for edge, direction in ((start - 1, -1), (end, 1))
            if self.listed[edge % DAY_MINUTES]
        }
        # Trading that fades towards the run is taken to go on fading in it.
        fading = (near * min(near / far, 1) if far else 0.0 for far, near in sides.values())
        pace = min(fading, default=0.0)
        if not pace or (tolerated and pace < _BRISK):
            return None
        # A few open minutes beside the run say little of what a long one should hold.
        beside = np.count_nonzero(self.listed) - length
        surprise = -np.log1p(-pace) * min(length, 2 * beside) / self.step
        needed = np.log(np.count_nonzero(self.listed) / self.step / _BY_CHANCE)
        if surprise * self.listed[_minutes(start, end)].max() < needed:
            return None
        near = self._near(length) * MINUTE
        opens, closes = self._occurrences(start, end, near)
        first, stop = _rows_within(self.time, self.bar, opens, closes)
        empty = first == stop
        days = int(np.count_nonzero(empty))
        if surprise * days < needed or days < (1 - tolerated) * len(empty):
            return None
        # How long each day is silent before and after the run. The least of each widens it.
        previous, following = self.time[first - 1], self.time[np.minimum(stop, len(self.time) - 1)]
        before = np.where(first > 0, opens - previous, DAY)[empty]
        after = np.where(stop < len(self.time), following - self.bar - closes, DAY)[empty]
        for silence, edge, instant in ((before, start - 1, opens - 1), (after, end, closes)):
            if edge in sides:
                # A day whose side is closed anyway, as for a weekend, says nothing by its silence.
                longest = min(near, self._longest_silence(max(sides[edge])))
                silent = silence[self._is_listed(instant[empty])] > longest
                if not len(silent) or self._could_be_gaps(silent.mean(), len(silent), length):
                    return None
        if start - 1 in sides:
            start -= int(before.min() // MINUTE)
        if end in sides:
            end += int(after.min() // MINUTE)
        if end - start <= self.step and not self.bar:
            return None
        return _Pause(start % DAY_MINUTES, start % DAY_MINUTES + end - start, days)

    def _paces(self, edge: int, direction: int, width: int) -> list[float]:
        """Return the share of minutes with a price beside a run, over a width and close by."""
        # The minute on the edge has a price by its choice, so it is left out.
        minutes = (edge + direction * np.arange(1, width + 1)) % DAY_MINUTES
        widths = (width, max(_CLOSE_BY, 4 * self.step))
        return [
            float(self.seen[m].clip(max=self.listed[m]).sum() / (self.listed[m].sum() + self.step))
            for m in (minutes[:w] for w in widths)
        ]

    def _longest_silence(self, pace: float) -> float:
        """Return the nanoseconds for which one of a few days may be silent beside a break."""
        if len(self.sessions.dates) >= _FEW_DAYS:
            return np.inf
        return (1 + np.log(_BY_GAPS) / np.log1p(-pace)) * self.step * MINUTE

    def _near(self, length: int) -> int:
        """Return the shortest gap that is like a run. With few days, a third of it counts."""
        is_few = len(self.sessions.dates) < _FEW_DAYS
        return max(min(length // 3 if is_few else length, _SIDE[0]), self.step)

    def _occurrences(self, start: int, end: int, near: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of a run on each day that lists it as open, within the sample."""
        opens, closes = calendars.closed_limits(self.sessions, (start, end), self.clock).T
        listed = self._is_listed(opens + (closes - opens) // 2)
        listed &= (closes + near >= self.time[0]) & (opens - near <= self.time[-1])
        return opens[listed], closes[listed]

    def _is_listed(self, instants: np.ndarray) -> np.ndarray:
        """Tell which instants the sessions list as open."""
        span = np.searchsorted(self.sessions.open, instants, side="right") - 1
        return (span >= 0) & (instants < self.sessions.close[span])

    def _could_be_gaps(self, chance: float, days: int, length: int) -> bool:
        return bool(chance**days * np.count_nonzero(self.listed) / length > _BY_GAPS)

    def without_chance_gaps(self, pauses: list[_Pause]) -> list[_Pause]:
        """Keep the pauses that are unlike the gaps in the rest of the day."""
        live = self.listed > 0
        for pause in pauses:
            live[_minutes(pause.start, pause.end)] = False
        elapsed = np.append(0, np.cumsum(live))
        start, end = (
            minute // DAY_MINUTES * elapsed[-1] + elapsed[minute % DAY_MINUTES]
            for minute in self.active.on(self.clock)
        )
        span = np.searchsorted(self.sessions.open, self.active.end * MINUTE - 1, side="right")
        gaps = (start[1:] - end[:-1])[span[1:] == span[:-1]]
        total = max(self.listed[live].sum(), 1)

        def is_chance(pause: _Pause) -> bool:
            length = pause.end - pause.start
            chance = np.maximum(gaps - self._near(length), 0).sum() / total
            return self._could_be_gaps(chance, pause.days, length)

        return [pause for pause in pauses if not is_chance(pause)]


def _minutes(start: int, end: int) -> np.ndarray:
    return np.arange(start, end) % DAY_MINUTES


def _rows_within(
    time: np.ndarray, bar: int, opens: np.ndarray, closes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row, and the row after the last, that fall between each pair of limits."""
    return np.searchsorted(time, opens, side="right"), np.searchsorted(time, closes + bar)


def close_idle_hours(
    time: np.ndarray,
    step: int,
    bar: int,
    sessions: Sessions,
    placement: Placement,
    findings: Findings,
) -> Sessions:
    """Cut the hours in which the asset never trades out of its sessions. No row is lost.

    Args:
        time: Sorted, and all inside the sessions.
        step, bar: The step of the times' grid, and the length of the bar that ends at each.
    """
    active = activity(time, step)
    clock = sessions.clock or market_clock(active, placement.own or placement.tz)
    opens = sessions.open + 1 if bar else sessions.open  # a bar that ends at an open precedes it
    first, stop = np.searchsorted(time, [opens, sessions.close + 1])
    held = sessions.take(np.flatnonzero(np.isin(sessions.day, sessions.day[stop > first])))
    seen, listed = (s.on(clock).fold() for s in (active, Stretches.between(held.open, held.close)))
    days = _Days(time, bar, max(step // MINUTE, 1), held, clock, active, seen, listed)
    pauses = days.pauses()
    pauses = sorted(days.without_chance_gaps(pauses)) if pauses else []
    if len(held.dates) == 1:
        _doubt_one_day(pauses, held, clock, placement.hours_zone, findings)
    closed = tuple(minute for pause in pauses if pause.days > 1 for minute in pause[:2])
    if not closed:
        return sessions
    findings.note(
        f"The asset does not trade in the hours {calendars.spell_hours(closed)} ({clock}), so "
        "they count as closed."
    )
    limits = _around_rows(calendars.closed_limits(sessions, closed, clock), time, bar)
    cut = sessions.without(*limits.T)
    if not bar:  # a row on a listed open or close keeps a minute of it
        on_edge = time[np.searchsorted(time, limits).clip(max=len(time) - 1)] == limits
        stranded = on_edge & ~np.isin(limits, np.append(cut.open, cut.close))
        cut = sessions.without(*(limits + np.where(stranded, [MINUTE, -MINUTE], 0)).T)
    return replace(cut, closed=closed, clock=clock)


def _around_rows(limits: np.ndarray, time: np.ndarray, bar: int) -> np.ndarray:
    """On a day that has rows in closed hours, close their longest gap if it is half of them."""
    first, stop = _rows_within(time, bar, *limits.T)
    kept = np.ones(len(limits), dtype=bool)
    for at in np.flatnonzero(stop > first):
        rows, (opens, closes) = time[first[at] : stop[at]], limits[at]
        starts = np.append(opens, -(-rows // MINUTE) * MINUTE)
        ends = np.append((rows - bar) // MINUTE * MINUTE, closes)
        longest = np.argmax(ends - starts)
        kept[at] = 2 * (ends[longest] - starts[longest]) >= closes - opens
        limits[at] = starts[longest], ends[longest]
    return limits[kept]


def _doubt_one_day(
    pauses: list[_Pause], day: Sessions, clock: str, zone: str, findings: Findings
) -> None:
    """Warn of a single day's pause that starts and ends on the quarter hour, as a break does."""
    breaks = [p for p in pauses if all((minute + 1) % 15 <= 2 for minute in p[:2])]
    closed = [minute for pause in breaks for minute in pause[:2]]
    if not closed:
        return
    cut = day.without(*calendars.closed_limits(day, closed, clock).T)
    if len(cut.open) > len(day.open):
        findings.doubt(
            f"There is no price in the hours {calendars.spell_hours(closed)} ({clock}), which "
            "count as open since one day cannot show a daily break. If they are one, pass "
            f"{hours_of(cut, zone)}."
        )
