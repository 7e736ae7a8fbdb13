"""Grids of times, and which end of a bar is stamped."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import DAY, HOUR, MILLISECOND, MINUTE, SECOND, Sessions
from jaxvol.data.zones import wall_clock
from jaxvol.reading.findings import Findings

_HALF_HOUR = 30 * MINUTE
_LAST_UNITS = {"minute": MINUTE, "second": SECOND, "millisecond": MILLISECOND, "microsecond": 10**3}
_ROUND = (5 * MINUTE, 15 * MINUTE, _HALF_HOUR)  # markets open and close on such marks
_GAPS_TRIED = 5_000
_ON_GRID = 0.7  # the share of the gaps that must fit a step
_MOST_TIED = 0.02  # the share of the closes that may repeat a stamp
_FEWEST_GAPS = 10  # so few may be equal by chance
_NIGHT = 6 * HOUR  # longer than the bars that a session is cut into


def _short_edges(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the days' first gaps, and their last, that are shorter than the commonest.

    Bars that keep to the clock are short at an open or a close that does not, as at 09:30.
    """
    lengths, counts = np.unique(gaps[gaps <= _NIGHT], return_counts=True)
    short = (gaps > 0) & (gaps < (lengths[counts.argmax()] if len(counts) else 0))
    night = np.concatenate([[True], gaps > _NIGHT, [True]])
    return short & night[:-2], short & night[2:]


def bar_length(time: np.ndarray) -> int:
    """Return the length of bars with these sorted stamps, or 0 if they follow no clock."""
    gaps = np.diff(time)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 0
    if (short := np.logical_or(*_short_edges(gaps))).any():
        gaps = gaps[~short & (gaps <= _NIGHT)]
    lengths, counts = np.unique(gaps, return_counts=True)
    length = int(lengths[(counts >= 0.2 * counts.max()).argmax()])  # quiet bars may be absent
    regular = length % SECOND == 0 and np.mean(gaps % length == 0) >= _ON_GRID
    return length if regular else 0


def grid_step(time: np.ndarray) -> tuple[int, bool]:
    """Return the step, if a minute or more, at which sorted times were sampled, or else 0.

    Also say whether they fill that grid exactly, as the closes of bars do. Polled prices are a
    little off it, and trades stamped to the minute share some stamps and skip others.
    """
    at = np.arange(0, len(time) - 1, len(time) // _GAPS_TRIED + 1)
    gaps = time[at + 1] - time[at]
    apart = gaps[gaps > 0]
    if not len(apart) or (step := int(np.quantile(apart, 0.5, method="lower"))) < 0.9 * MINUTE:
        return 0, False
    if step >= MINUTE and np.mean(gaps == step) >= _ON_GRID and np.mean(gaps == 0) < _MOST_TIED:
        return step, len(gaps) >= _FEWEST_GAPS
    if np.mean(np.abs(apart - step) < 0.1 * step) >= _ON_GRID:
        return round(step / MINUTE) * MINUTE, False
    return (length if (length := bar_length(time)) >= MINUTE else 0), False


class Votes(NamedTuple):
    """How many opens and closes speak for stamps at the start of a bar, and at its end."""

    start: int
    end: int
    edges: int

    def winner(self, margin: float) -> str | None:
        """Return the side with `margin` times the other's votes and a lead of more than a bar."""
        for side, mine, theirs in (("start", self.start, self.end), ("end", self.end, self.start)):
            if mine > margin * theirs and (mine > theirs + 1 or self.edges <= 2):
                return side
        return None


def stamped_end(time: np.ndarray, length: int, hours: Sessions | None, tz: str) -> str | None:
    """Weigh every day's first and last bars: against the calendar, or else the clock's marks."""
    gaps = np.diff(time)
    # Where bars are often absent, the lack of one says nothing.
    is_full = np.mean(gaps <= length) > 0.8 if len(gaps) else True
    if hours is not None:
        votes = _calendar_votes(time, length, hours, bool(is_full))
        side = votes.winner(2 if is_full else 5)
        if side or 4 * (votes.start + votes.end) > votes.edges:  # the data keep these hours
            return side
    marks = [m for m in _ROUND[0 if is_full else 1 :] if m > length and not m % length]
    if not marks:
        # A short first bar shows in the gaps between starts, and a short last one between ends.
        start, end = (int(short.sum()) for short in _short_edges(gaps))
        return Votes(start, end, len(gaps)).winner(2)
    breaks = np.flatnonzero(gaps > (_HALF_HOUR if is_full else 4 * _HALF_HOUR))
    firsts, lasts = (
        wall_clock(time[at], tz) for at in (np.append(0, breaks + 1), np.append(breaks, -1))
    )
    side = _by_marks(firsts, lasts, length, marks[0])
    if side or is_full:
        return side
    # Laid over one another, thin days make a full one.
    clock, days = np.unique(wall_clock(time, tz) % DAY, return_counts=True)
    clock = clock[days >= np.median(days) / 4]
    pauses = np.flatnonzero(np.diff(clock, append=clock[0] + DAY) > _HALF_HOUR)
    return _by_marks(np.roll(clock, -1)[pauses], clock[pauses], length, marks[0])


def _by_marks(firsts: np.ndarray, lasts: np.ndarray, length: int, mark: int) -> str | None:
    """Return the stamped end that puts the limits of runs of bars on the clock's marks."""
    start, end = (
        int(np.count_nonzero(np.append(firsts - shift, lasts - shift + length) % mark == 0))
        for shift in (0, length)
    )
    edges, chance = 2 * len(firsts), length / mark
    # Gaps that fall anywhere also end on a mark now and then.
    by_chance = edges * chance + 2.5 * np.sqrt(edges * chance * (1 - chance))
    is_telling = max(start, end) >= min(0.75 * edges, by_chance)
    return Votes(start, end, edges).winner(1.5) if is_telling else None


def _calendar_votes(time: np.ndarray, length: int, hours: Sessions, is_full: bool) -> Votes:
    def has(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.searchsorted(time, first) < np.searchsorted(time, last, side="right")

    # Where one session runs into the next, only a real pause marks an open or a close.
    pause = np.where(hours.open[1:] == hours.close[:-1], max(4 * _HALF_HOUR, length), length)
    opens, closes = hours.open, hours.close
    before = has(opens - np.append(length, pause), opens - 1)
    beyond = has(closes + 1, closes + np.append(pause, length))
    opening, closing = has(opens, opens), has(closes, closes)
    start, end = np.sum(opening & ~before), np.sum(closing & ~beyond)
    if is_full:
        start += np.sum(has(closes - length, closes - length) & ~closing & ~beyond)
        end += np.sum(has(opens + length, opens + length) & ~opening & ~before)
    spans = np.count_nonzero(np.diff(np.searchsorted(time, [hours.open, hours.close + 1]), axis=0))
    return Votes(int(start), int(end), 2 * int(spans))


def ends_bars(time: np.ndarray, step: int, hours: Sessions | None, tz: str) -> bool:
    """Whether prices on a grid are all stamped after an open, so that each ends a step."""
    if hours is not None and _calendar_votes(time, step, hours, False).start:
        return False
    firsts = time[np.append(0, np.flatnonzero(np.diff(time) > max(_HALF_HOUR, step)) + 1)]
    if step < _HALF_HOUR and np.mean(wall_clock(firsts, tz) % _HALF_HOUR == 0) > 0.2:
        return False
    return stamped_end(time, step, hours, tz) == "end"


def shift_to_end(
    time: np.ndarray,
    length: int,
    stamp: str | None,
    hours: Sessions | None,
    tz: str,
    findings: Findings,
) -> int:
    """Return what to add to each stamp to reach its bar's end, and note why."""
    if not length:
        findings.note("The bars have no fixed length. Their stamps were taken as their ends.")
        return 0
    described = f"The bars last {spoken(length)}"
    if stamp is None:
        clock = wall_clock(time, tz)
        grid = np.gcd(length, _HALF_HOUR)
        for name, unit in _LAST_UNITS.items():
            if 2 * unit < grid and np.mean((clock + unit) % grid == 0) > 0.9:
                findings.note(
                    f"{described} and are stamped at their last {name}; times are their ends."
                )
                return unit
    stamp = stamp or stamped_end(time, length, hours, tz)
    if stamp is None:
        stamp = "start"
        findings.note(
            f"{described}. Nothing shows which end is stamped, so the start was assumed and times "
            "were moved to the ends. If the file stamps the end, pass bar_stamp='end'."
        )
    else:
        findings.note(f"{described} and are stamped at their {stamp}; times are their ends.")
    return length if stamp == "start" else 0


def end_short_bars(ends: np.ndarray, length: int) -> int:
    """End each bar no later than the next begins, and return the usual length of a day's first.

    `ends` are sorted starts plus `length`, and are overwritten.
    """
    lengths = np.append(np.diff(ends), length)
    firsts = np.append(0, np.flatnonzero(lengths[:-1] > _NIGHT) + 1)
    if not np.any((lengths > 0) & (lengths < length)):
        return length
    lengths = np.append(ends, ends[-1] + length)[np.searchsorted(ends, ends, side="right")] - ends
    ends += np.minimum(lengths - length, 0)
    return min(int(np.quantile(lengths[firsts], 0.5, method="lower")), length)


def spoken(length: int) -> str:
    """Write a length of time in whole seconds or minutes."""
    seconds = length // SECOND
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"
