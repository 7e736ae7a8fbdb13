"""Adding days to one asset's ticks."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import MINUTE, Sessions
from jaxvol.data.ticks import PanelOptions, Ticks
from jaxvol.errors import DataError

Options = TypeVar("Options", bound=PanelOptions)

# Inferred hours follow a day's first and last ticks, which may stray this far from the usual ones.
_STRAY = 30 * MINUTE


def joined(old: Ticks, new: Ticks) -> Ticks:
    """Return the sessions of both in order. A date that both have comes from `new`.

    The symbol, the regular length of a session and its closed hours are those of `old`. A column
    that only one has is NaN in the other's rows. Dropped rows are not counted by day, so the counts
    are added if no date is shared, and otherwise the larger is kept.

    Raises:
        DataError: The kinds of price, the zones or the hours differ.
    """
    _check_alike(old, new)
    new = _without_closed_hours(new, old.sessions)
    is_kept = ~np.isin(old.sessions.dates, new.sessions.dates)
    sources = [(old, is_kept[old.sessions.day]), (new, np.ones(len(new.sessions.day), bool))]
    sources = [(ticks, spans) for ticks, spans in sources if spans.any()]
    parts = [ticks for ticks, _ in sources]

    dates = np.concatenate([each.sessions.dates[each.sessions.day] for each in parts])
    spans = np.flatnonzero(np.concatenate([spans for _, spans in sources]))
    spans = spans[np.argsort(dates[spans], kind="stable")]
    opens = np.concatenate([each.sessions.open for each in parts])[spans]
    closes = np.concatenate([each.sessions.close for each in parts])[spans]
    counts = np.concatenate([np.diff(each.offsets) for each in parts])
    offsets = np.append(0, np.cumsum(counts[spans]))
    shifts = (np.cumsum(counts) - counts)[spans] - offsets[:-1]
    rows = np.arange(offsets[-1]) + np.repeat(shifts, counts[spans])

    if (overlaps := np.flatnonzero(opens[1:] < closes[:-1])).size:
        first, second = dates[spans][overlaps[0] : overlaps[0] + 2]
        raise DataError(
            f"The sessions of {first} and {second} overlap: read both with the same session."
        )
    dates, day = np.unique(dates[spans], return_inverse=True)
    columns = dict.fromkeys(name for each in parts for name in each.extra)
    combine = sum if is_kept.all() else max
    return replace(
        old,
        time=np.concatenate([each.time for each in parts])[rows],
        price=np.concatenate([each.price for each in parts])[rows],
        sessions=replace(old.sessions, dates=dates, open=opens, close=closes, day=day),
        offsets=offsets,
        extra={name: _column(parts, name)[rows] for name in columns},
        cleaning={
            rule: combine(each.cleaning.get(rule, 0) for each in (old, new))
            for rule in old.cleaning | new.cleaning
        },
        notes=tuple(dict.fromkeys(old.notes + new.notes)),
    )


def in_same_session(reading: Options, known: Iterable[Sessions]) -> Options:
    """Return reading options whose session is by default the one that earlier days share, if any.

    Hours that were inferred are left to be inferred again, so that a short day stays short.
    """
    found = {(s.name, s.clock if calendars.is_hours(s.name) else None) for s in known}
    if reading.get("session") is not None or len(found) != 1:
        return reading
    name, clock = found.pop()
    filled = copy(reading)
    if not name.endswith(calendars.INFERRED):
        filled["session"] = name
    if clock and reading.get("tz") is None:
        filled["tz"] = clock
    return filled


def _column(parts: Sequence[Ticks], name: str) -> np.ndarray:
    return np.concatenate(
        [each.extra[name] if name in each.extra else np.full(len(each), np.nan) for each in parts]
    )


def _check_alike(old: Ticks, new: Ticks) -> None:
    known, given = old.sessions, new.sessions
    if new.kind != old.kind:
        raise DataError(
            f"The new days hold {new.kind} and the earlier ones {old.kind}: give the same kind of "
            "price, or fit the new days afresh."
        )
    name = known.name.removesuffix(calendars.INFERRED)
    is_inferred = name != known.name
    if given.name not in (name, known.name) and not (is_inferred and _lies_within(given, known)):
        raise DataError(
            f"The new days' session is {given.name} and the earlier ones' is {known.name}: read "
            f"the new days with session={name!r}."
        )
    if given.tz != known.tz:
        raise DataError(
            f"The new days' zone is {given.tz} and the earlier ones' is {known.tz}: read the new "
            f"days with tz={known.tz!r}."
        )


def _lies_within(given: Sessions, inferred: Sessions) -> bool:
    """Whether some days keep to hours that were inferred. They may end early."""
    usual = calendars.daily_limits(given.dates, inferred.hours, inferred.clock)[given.day]
    is_inside = (given.open >= usual[:, 0] - _STRAY) & (given.close <= usual[:, -1] + _STRAY)
    return bool(is_inside.mean() >= 0.5)


def _without_closed_hours(new: Ticks, known: Sessions) -> Ticks:
    """Close the daily breaks that the earlier days showed, since one day cannot show them.

    A break stays open on a day that has a price in it, so no row is lost.
    """
    if not known.closed or new.sessions.closed == known.closed:
        return new
    limits = calendars.closed_limits(new.sessions, known.closed, known.clock)
    # A price at either limit is outside the break, unless that is also an open or a close.
    starts = np.where(np.isin(limits[:, 0], new.sessions.open), limits[:, 0] - 1, limits[:, 0])
    counts_end = (new.kind == "bars") | np.isin(limits[:, 1], new.sessions.close)
    ends = np.where(counts_end, limits[:, 1], limits[:, 1] - 1)
    first, stop = np.searchsorted(new.time, [starts, ends], side="right")
    if not (is_empty := first == stop).any():
        return new
    cut = new.sessions.without(*limits[is_empty].T)
    is_cut = ~np.isin(cut.close, new.sessions.close)
    home = np.searchsorted(new.sessions.open, cut.open, side="right") - 1
    stops = np.where(is_cut, np.searchsorted(new.time, cut.close, "right"), new.offsets[home + 1])
    held = np.flatnonzero(np.diff(stops, prepend=0))
    return replace(new, sessions=cut.take(held), offsets=np.append(0, stops[held]))
