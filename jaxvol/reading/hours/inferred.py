"""Sessions from the data alone, for files that name no market."""

from dataclasses import replace

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import (
    CALENDAR_DAYS,
    DAY,
    DAY_MINUTES,
    HOUR,
    MINUTE,
    SATURDAY,
    SUNDAY,
    TRADING_DAYS,
    Sessions,
)
from jaxvol.data.zones import instants, split_clock, wall_clock
from jaxvol.reading.findings import Findings
from jaxvol.reading.hours.activity import Stretches, activity, circular_runs, market_clock

_WEEK = 7 * DAY_MINUTES
_NOON = DAY_MINUTES // 2
# Saturday noon to Sunday noon: a market with a weekend is closed then, on any zone's clock.
_WEEKEND = slice(SATURDAY * DAY_MINUTES + _NOON, SUNDAY * DAY_MINUTES + _NOON)
_NIGHT = 240  # minutes; a market that pauses for less each day runs round the clock
_SHORTEST_NIGHT = 30
_WEEKEND_PACE = 0.2  # of the whole week's, which a market that never closes keeps up
_MARGIN = 3  # days listed before the data and after, for any zone and any start of the day
_SHORTEST_WEEKEND = 20 * HOUR  # or what a sample that starts on Sunday holds of one


def runs_all_week(traded: Stretches, tz: str) -> bool:
    """Whether trading goes on round the clock, and through the weekend."""
    traded = traded.on(tz)
    seen, sample = traded.fold(_WEEK), Stretches(traded.start[:1], traded.end[-1:]).fold(_WEEK)
    if sample[_WEEKEND].sum() < _NIGHT:
        return False
    night = max((end - start for start, end in circular_runs(traded.fold() == 0)), default=0)
    pace = seen[_WEEKEND].sum() / sample[_WEEKEND].sum()
    return bool(night < _NIGHT and pace > _WEEKEND_PACE * seen.sum() / sample.sum())


def filled_weekends(time: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Flag the rows with which a vendor carries the last price of a lively asset over a weekend."""
    at = np.append(np.flatnonzero(moved), len(time))
    is_long = time[at[1:] - 1] - time[at[:-1]] >= _SHORTEST_WEEKEND
    is_long &= np.diff(at) * np.median(np.diff(time)) >= _SHORTEST_WEEKEND  # filled, not empty
    filled = np.repeat(is_long, np.diff(at))
    filled[at[1:-1]] = False  # the move that starts each run is real, but the first row is none
    return filled if np.mean(moved[~filled]) > 0.5 else np.zeros_like(filled)


def infer_sessions(time: np.ndarray, step: int, bar: int, tz: str, findings: Findings) -> Sessions:
    """Make one session a trading day over the hours that sorted times cover.

    A day has the usual hours, unless its own ticks run beyond them or stop well short of them.
    `step` is that of the times' grid, and `bar` the length of a day's first bar, or 0 for ticks.
    """
    active = activity(time, step)
    clock = market_clock(active, tz)
    if clock != tz:
        findings.note(f"The hours stay fixed on the clocks of {clock}, and move on those of {tz}.")
    cut = _day_start(active.on(clock), 0 if bar else step // MINUTE)
    days = np.arange(time[0] // DAY - _MARGIN, time[-1] // DAY + _MARGIN)
    edges = np.searchsorted(
        time, instants(days * DAY + cut * MINUTE, clock), "right" if bar else "left"
    )
    # A day is dated by its middle, as the zone of the report sees it.
    middle = np.array([days[_MARGIN] * DAY + (cut + _NOON) * MINUTE])
    later = int(wall_clock(instants(middle, clock), tz)[0] // DAY - days[_MARGIN])
    days, cut = days + later, cut - later * DAY_MINUTES
    _join_weekend_stubs(time, edges, days)

    used = np.flatnonzero(np.diff(edges))
    first, last = time[edges[used]] - bar, time[edges[used + 1] - 1]
    base = days[used] * DAY
    start = (wall_clock(first, clock) - base) // MINUTE
    end = np.maximum(-((base - wall_clock(last, clock)) // MINUTE), start + 1)
    usual_start = int(np.quantile(start, 0.25, method="lower"))
    usual_end = max(int(np.quantile(end, 0.5, method="higher")), usual_start + 1)
    if not bar and usual_end - usual_start + step // MINUTE >= DAY_MINUTES:
        usual_end = usual_start + DAY_MINUTES  # a grid that runs on into the next day
    slack = np.maximum(20, 5 * (end - start) / np.diff(edges)[used])
    start = np.where(start - usual_start <= slack, np.minimum(start, usual_start), start)
    end = np.where(usual_end - end <= slack, np.maximum(end, usual_end), end)
    opens = np.minimum(instants(base + start * MINUTE, clock), first + bar)
    opens[1:] = np.maximum(opens[1:], last[:-1] if bar else last[:-1] + 1)
    closes = np.maximum(instants(base + end * MINUTE, clock), last)
    closes[:-1] = np.minimum(closes[:-1], opens[1:])
    usual = np.lexsort((start, end - start))[len(used) // 2]  # a day of median length
    hours = (int(start[usual]), int(min(end[usual], start[usual] + DAY_MINUTES)))
    length = 60.0 * (hours[1] - hours[0])
    dates = days[used].astype("datetime64[D]")
    spans = (opens, closes, np.arange(len(used)))
    sessions = Sessions(
        "", split_clock(tz)[0], _per_year(days[used]), dates, *spans, length, length
    )
    return named(replace(sessions, hours=hours, clock=clock))


def named(sessions: Sessions) -> Sessions:
    """Name inferred sessions after their usual hours, as they lately read in their zone."""
    latest = sessions.dates[-1:]
    opens, closes = calendars.daily_limits(latest, sessions.hours, sessions.clock).reshape(2, 1)
    day = replace(sessions, dates=latest, open=opens, close=closes, day=np.zeros(1, int))
    if sessions.closed:
        day = day.without(*calendars.closed_limits(day, sessions.closed, sessions.clock).T)
    limits = wall_clock(np.stack([day.open, day.close], axis=1).ravel(), sessions.tz)
    return replace(sessions, name=calendars.spell_hours(limits // MINUTE) + calendars.INFERRED)


def _day_start(active: Stretches, early: int) -> int:
    """Return the minute of the day at which one trading day gives way to the next.

    It is midnight if that is in the night, and else the middle of the night. Without a night, or
    with only a short pause at another time of day, it is the minute at which the week opens. The
    activity starts `early` minutes before an open, if it is a grid's.
    """
    seen, week_opens = active.fold(), _week_start(active, early)
    for rare in (0, np.median(seen[seen > 0]) // 10):
        pauses = circular_runs(seen <= rare)
        (start, end), runner_up = [*pauses, (0, 0), (0, 0)][:2]
        stands_out = end - start >= max(2 * (runner_up[1] - runner_up[0]), _SHORTEST_NIGHT)
        ends_week = (
            week_opens is None or (week_opens - start + 60) % DAY_MINUTES <= end - start + 120
        )
        if end - start >= _NIGHT or (stands_out and ends_week):
            return 0 if start == 0 or end >= DAY_MINUTES else (start + end) // 2
    return week_opens or 0


def _week_start(active: Stretches, early: int) -> int | None:
    """Return the time of day at which weekends give way to trading, if the data show it."""
    before, after = ((m - _WEEKEND.start) // _WEEK for m in (active.end[:-1], active.start[1:]))
    opens = active.start[1:][(before < after) & (active.start[1:] - active.end[:-1] > DAY_MINUTES)]
    if active.start[0] // DAY_MINUTES % 7 == SUNDAY:
        opens = np.append(opens, active.start[0])
    if len(opens):
        return 30 * int(np.bincount((opens + early) % DAY_MINUTES // 30).argmax())
    if active.end[-1] // DAY_MINUTES % 7 == SATURDAY:
        return int(active.end[-1] + 15) // 30 * 30 % DAY_MINUTES
    return None


def _join_weekend_stubs(time: np.ndarray, edges: np.ndarray, days: np.ndarray) -> None:
    """Move the edges so that a few hours of a weekend go to the weekday that they adjoin."""
    hours = _NIGHT * MINUTE
    for day in np.flatnonzero((np.diff(edges) > 0) & np.isin(days[:-1] % 7, (SATURDAY, SUNDAY))):
        first, stop = edges[day], edges[day + 1]
        if first == stop or time[stop - 1] - time[first] > 2 * hours:
            continue
        before = time[first] - time[first - 1] if first else DAY
        after = time[stop] - time[stop - 1] if stop < len(time) else DAY
        if days[day] % 7 == SATURDAY and before < hours and after >= DAY:
            edges[day] = stop
        elif days[day] % 7 == SUNDAY and after < hours and before >= DAY:
            edges[day + 1] = first


def _per_year(days: np.ndarray) -> int:
    """Count 365 sessions a year if most Saturdays and most Sundays have one."""
    held, passed = (
        np.bincount(d % 7, minlength=7) for d in (days, np.arange(days[0], days[-1] + 1))
    )
    has_weekends = all(2 * held[day] > passed[day] for day in (SATURDAY, SUNDAY))
    return CALENDAR_DAYS if has_weekends else TRADING_DAYS
