"""From prices to changes of the log price. None crosses from one trading segment to the next.

A feed that is frozen repeats its last price. Those repeats are dropped, so that the change which
ends them covers all their time. So are the repeats before a segment's first change, and a halted
day that was filled with one price leaves nothing.
"""

from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import NAT, SECOND
from jaxvol.models.tick_sv.binning.rows import ByAsset, Calendar, Rows

# A price is frozen once it has stood for this long, and for `Sampling.repeats` ticks.
_LEAST_FREEZE = 300 * SECOND


@saveable
class LastTick(NamedTuple):
    """What earlier ticks have left, for each asset. Times are nanoseconds.

    Attributes:
        opened, price: The open of the last tick's segment, and its price.
        time: That of the last tick that was kept.
        since, repeats: When the price took its value, and the ticks that have repeated it.
        moved_in: The open of the last segment in which the price changed.
    """

    opened: np.ndarray
    price: np.ndarray
    time: np.ndarray
    since: np.ndarray
    repeats: np.ndarray
    moved_in: np.ndarray

    @classmethod
    def fresh(cls, assets: int) -> "LastTick":
        never, zero = np.full(assets, NAT), np.zeros(assets, np.int64)
        return cls(never, np.ones(assets), zero, zero, zero, never)


class Changes(NamedTuple):
    """Each tick that follows another in its segment, in order of asset and then of time.

    Attributes:
        opened: The open of its segment.
        second: Its place on `Calendar.clock`.
        gap, change: The seconds and the change of the log price since the tick before.
    """

    rows: Rows
    opened: np.ndarray
    second: np.ndarray
    gap: np.ndarray
    change: np.ndarray

    def take(self, at: np.ndarray) -> "Changes":
        return Changes._make(column[at] for column in self)


def changes_of(
    last: LastTick,
    rows: Rows,
    segment: np.ndarray,
    calendar: Calendar,
    bar: np.ndarray,
    allowed: np.ndarray,
    *,
    smoothed: bool,
) -> tuple[LastTick, Changes, np.ndarray]:
    """Return the next state, the changes, and the bins `(assets, bins)` in which the feed froze.

    Args:
        bar, allowed: Each asset's `Sampling.bar` and `Sampling.repeats`.
        smoothed: Drop all the repeats of a frozen price, and not only those after it was found.
    """
    rows, segment = _with_opens(last, rows, segment, calendar, bar)
    assets, opened = ByAsset.of(rows.asset), calendar.sessions.open[segment]
    second = calendar.clock(segment, rows.time)
    is_first = opened != assets.before(opened, last.opened)
    price_before = assets.before(rows.price, last.price)
    is_repeat = (rows.price == price_before) & ~is_first

    # A run holds one price. That of an asset's first row may have begun earlier.
    begins = ~is_repeat
    begins[assets.first] = True
    starts, run = np.flatnonzero(begins), np.cumsum(begins) - 1
    goes_on, owner = is_repeat[starts], rows.asset[starts]
    since = np.where(goes_on, last.since[owner], rows.time[starts])[run]
    repeats = np.arange(len(rows)) + (np.where(goes_on, last.repeats[owner] + 1, 0) - starts)[run]
    has_moved = np.where(goes_on, last.moved_in[owner] == opened[starts], ~is_first[starts])[run]
    is_frozen = (repeats >= allowed[rows.asset]) & (rows.time - since >= _LEAST_FREEZE)
    froze = np.zeros((len(bar), calendar.size), bool)
    froze[rows.asset[is_frozen], second[is_frozen] // calendar.bin] = True
    if smoothed:
        is_frozen = np.bincount(run[is_frozen], minlength=len(starts))[run] > 0

    kept = np.flatnonzero(~is_repeat | (has_moved & ~is_frozen))
    time, kept_assets = rows.time[kept], ByAsset.of(rows.asset[kept])
    gap, follows = (time - kept_assets.before(time, last.time)) / SECOND, ~is_first[kept]
    following = LastTick(
        assets.after(opened, last.opened),
        assets.after(rows.price, last.price),
        kept_assets.after(time, last.time),
        assets.after(since, last.since),
        assets.after(repeats, last.repeats),
        assets.after(np.where(has_moved, opened, NAT), last.moved_in),
    )
    at = kept[follows]
    change = np.log(rows.price[at] / price_before[at])
    return following, Changes(rows[at], opened[at], second[at], gap[follows], change), froze


def _with_opens(
    last: LastTick, rows: Rows, segment: np.ndarray, calendar: Calendar, bar: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Put the open of each segment's first bar before its close, whose return is else unknown."""
    if "open" not in rows.columns:
        return rows, segment
    opened = calendar.sessions.open[segment]
    time = np.maximum(rows.time - bar[rows.asset], opened)
    is_first = opened != ByAsset.of(rows.asset).before(opened, last.opened)
    at = np.flatnonzero(is_first & (rows.columns["open"] > 0) & (time < rows.time))
    order, added = np.insert(np.arange(len(rows)), at, at), at + np.arange(len(at))
    both = rows[order]
    both.time[added], both.price[added] = time[at], rows.columns["open"][at]
    return both, segment[order]
