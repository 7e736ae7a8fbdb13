"""Sessions in which an asset's price never moves, as when a vendor fills a halt with flat bars."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.reading.findings import first_of
from jaxvol.realized.covariance.panel import Name

_DATES_SHOWN = 5


def without_halts(
    panel: Mapping[Name, Ticks], old: Mapping[Hashable, Ticks] | None = None
) -> dict[Name, Ticks]:
    """Drop such sessions with a warning, and with them an asset that has no other.

    Args:
        old: The assets' earlier ticks. A session that is to replace one of theirs stays, and TickSV
            gives it no variance.
    """
    found = {}
    for name, ticks in panel.items():
        if not isinstance(ticks, Ticks):
            raise DataError(
                f"{name!r} is a {type(ticks).__name__}, not Ticks or a frame of times and prices: "
                "read the assets with read_panel."
            )
        if not (is_flat := _is_flat(ticks)).any():
            found[name] = ticks
            continue
        dates = first_of(ticks.sessions.dates[is_flat].astype(str).tolist(), _DATES_SHOWN)
        warn(
            f"The price of {name!r} never moves on {dates}, as in a halt. That counts as missing, "
            "so its covariances are NaN there.",
            DataWarning,
        )
        if old is not None:
            is_flat &= ~np.isin(ticks.sessions.dates, old[name].sessions.dates)
        if not is_flat.all():
            found[name] = _take(ticks, ~is_flat[ticks.sessions.day])
    return found


def _is_flat(ticks: Ticks) -> np.ndarray:
    days = np.arange(len(ticks.sessions.dates))
    firsts = ticks.offsets[np.searchsorted(ticks.sessions.day, days)]
    return np.maximum.reduceat(ticks.price, firsts) == np.minimum.reduceat(ticks.price, firsts)


def _take(ticks: Ticks, is_kept: np.ndarray) -> Ticks:
    counts = np.diff(ticks.offsets)
    rows = is_kept.repeat(counts)
    return replace(
        ticks,
        time=ticks.time[rows],
        price=ticks.price[rows],
        sessions=ticks.sessions.take(np.flatnonzero(is_kept)),
        offsets=np.append(0, np.cumsum(counts[is_kept])),
        extra={name: column[rows] for name, column in ticks.extra.items()},
    )
