"""Clock readings to instants and back, across changes of daylight saving."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxvol.data.sessions import DAY, MINUTE, NAT
from jaxvol.errors import DataError

QUARTER = 15 * MINUTE  # clocks change on the quarter hour, so offsets are looked up by it
_MANY = 20_000  # times, for which it pays to ask first whether they all move alike
_MOVED = re.compile(r"((?!Etc/)[A-Za-z_]+/[A-Za-z_/]+)([-+]1?\d)")


def split_clock(tz: str) -> tuple[str, pd.Timedelta]:
    """Split a clock such as "America/New_York+7" into its zone and how far it runs ahead of it."""
    moved = _MOVED.fullmatch(tz)
    return (moved[1], pd.Timedelta(hours=int(moved[2]))) if moved else (tz, pd.Timedelta(0))


def zone_name(tz: object) -> str:
    """Return the name of a zone, checking that it exists."""
    name = re.sub(r"^(?=[-+]\d\d:\d\d$)", "UTC", str(getattr(tz, "key", tz)))
    try:
        pd.Timestamp(0, tz="UTC").tz_convert(split_clock(name)[0] or "?")
    except (LookupError, ValueError, TypeError, OSError):
        raise DataError(
            f"{name!r} is not a time zone: use a name such as 'America/New_York' or 'UTC'."
        ) from None
    return name


def by_quarter(
    time: np.ndarray, shift: Callable[[pd.DatetimeIndex], pd.DatetimeIndex]
) -> np.ndarray:
    """Apply `shift` to the quarter hours that occur, and move each time with its quarter."""
    if len(time) > _MANY and (first := time.min()) != NAT and time.max() - first < 20 * DAY:
        every = np.arange(first // QUARTER, time.max() // QUARTER + 1) * QUARTER
        moved = by_quarter(every, shift)
        if np.all(moved != NAT) and not np.ptp(moved - every):  # the clocks did not change
            return time + (moved[0] - every[0])
    missing = time == NAT
    if missing.all():
        return time.copy()
    index = time // QUARTER
    index[missing] = index.max()
    first = index.min()
    index -= first
    present = np.zeros(index.max() + 1, bool)
    present[index] = True
    before = (np.flatnonzero(present) + first) * QUARTER
    after = shift(pd.DatetimeIndex(before.view("datetime64[ns]"))).as_unit("ns").asi8
    moves = np.zeros(len(present), np.int64)
    moves[present] = np.where(after == NAT, NAT, after - before)
    moved = moves[index]
    missing |= moved == NAT
    moved += time
    moved[missing] = NAT
    return moved


def wall_clock(time: np.ndarray, tz: str) -> np.ndarray:
    """Return what a zone's clocks read at the given instants."""
    zone, ahead = split_clock(zone_name(tz))
    return by_quarter(
        time, lambda utc: utc.tz_localize("UTC").tz_convert(zone).tz_localize(None) + ahead
    )


def instants(clock: np.ndarray, tz: str, *, summer: bool = True) -> np.ndarray:
    """Return the instants of opening hours: a skipped time moves on, a repeated one is chosen."""
    zone, ahead = split_clock(tz)

    def shift(local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        ambiguous = np.full(len(local), summer)
        return (local - ahead).tz_localize(zone, ambiguous=ambiguous, nonexistent="shift_forward")

    return by_quarter(clock, shift)
