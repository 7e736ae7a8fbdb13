"""Moving the stamps of bars to their ends."""

import numpy as np

from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.data.zones import wall_clock
from jaxvol.reading.findings import Findings

_HALF_HOUR = 1800 * SECOND
_LAST_UNITS = {"minute": 60 * SECOND, "second": SECOND, "millisecond": 10**6, "microsecond": 10**3}


def bar_length(time: np.ndarray) -> int:
    """Return the length of bars with these sorted stamps, or 0 if they follow no clock."""
    gaps = np.diff(time)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 0
    lengths, counts = np.unique(gaps, return_counts=True)
    length = int(lengths[(counts >= 0.2 * counts.max()).argmax()])  # quiet bars may be absent
    regular = length % SECOND == 0 and np.mean(gaps % length == 0) >= 0.7
    return length if regular else 0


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
        if stamp == "start":
            raise findings.error(
                "the bars have no fixed length, so their ends are unknown. Stamp those."
            )
        findings.note("The bars have no fixed length. Their stamps were taken as their ends.")
        return 0
    described = f"The bars last {_spoken(length)}"
    if stamp is None:
        clock = wall_clock(time, tz)
        grid = np.gcd(length, _HALF_HOUR)
        for name, unit in _LAST_UNITS.items():
            if 2 * unit < grid and np.mean((clock + unit) % grid == 0) > 0.9:
                findings.note(
                    f"{described} and are stamped at their last {name}; times are their ends."
                )
                return unit
        stamp = _evidence(time, clock, length, hours)
    if stamp is None:
        stamp = "start"
        findings.note(
            f"{described}. Nothing shows which end is stamped, so the start was assumed and times "
            "were moved to the ends. If the file stamps the end, pass bar_stamp='end'."
        )
    else:
        findings.note(f"{described} and are stamped at their {stamp}; times are their ends.")
    return length if stamp == "start" else 0


def _spoken(length: int) -> str:
    seconds = length // SECOND
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"


def _evidence(
    time: np.ndarray, clock: np.ndarray, length: int, hours: Sessions | None
) -> str | None:
    """Bars stamped at their start have one at the open and none at the close, and vice versa."""
    if hours is not None:
        at_open, at_close = np.isin(hours.open, time).sum(), np.isin(hours.close, time).sum()
    else:
        breaks = np.flatnonzero(np.diff(time) > max(4 * length, 4 * _HALF_HOUR))
        firsts, lasts = clock[np.append(0, breaks + 1)], clock[np.append(breaks, -1)]
        at_open, at_close = (np.sum(edge % _HALF_HOUR == 0) for edge in (firsts, lasts))
    if at_open > 2 * at_close:
        return "start"
    return "end" if at_close > 2 * at_open else None
