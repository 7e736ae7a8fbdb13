"""Many assets' prices on the hours that they have in common."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.reading.findings import first_of
from jaxvol.realized.sampling import Prices, Sampler, as_ticks

Name = TypeVar("Name", bound=Hashable)

# An asset that loses more than this share of its hours is named in a warning.
_NOTABLE_LOSS = 0.02
_NAMES_SHOWN = 5


class Path(NamedTuple):
    """One asset's log prices in one span, at nanoseconds since its open."""

    time: np.ndarray
    price: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """Assets in the user's order, cut to the hours in which all that trade that day are open.

    Attributes:
        ticks: Each asset's ticks, whose spans are some of `sessions`.
    """

    names: tuple[Hashable, ...]
    ticks: tuple[Ticks, ...]
    sessions: Sessions

    @classmethod
    def of(cls, assets: Mapping[Name, Prices], least: int = 1) -> "Panel":
        """Check a mapping of at least `least` assets, and warn if some lose hours."""
        if not isinstance(assets, Mapping):
            raise DataError(
                "Give the assets as a mapping from names to Ticks, as read_panel returns, not as "
                f"a {type(assets).__name__}."
            )
        if len(assets) < least:
            raise DataError(f"This needs {least} or more assets, and the panel has {len(assets)}.")
        given = {name: _ticks_of(name, each) for name, each in assets.items()}
        sessions = _common_hours(given)
        cut = {name: _within(name, ticks, sessions) for name, ticks in given.items()}
        panel = cls(tuple(cut), tuple(cut.values()), sessions)
        if shortened := [
            name
            for name, ticks in cut.items()
            if ticks.sessions.seconds.sum()
            < (1 - _NOTABLE_LOSS) * given[name].sessions.seconds.sum()
        ]:
            warn(
                f"The assets' hours differ, so results cover only those in common, {panel.hours}. "
                f"That leaves out some hours of {listed(shortened)}.",
                DataWarning,
            )
        return panel

    @property
    def hours(self) -> str:
        """The usual hours in common, such as "09:30-16:00 America/New_York"."""
        day = self.sessions.usual_day()
        opens, closes = (day.localize(x).strftime("%H:%M") for x in (day.open, day.close))
        return f"{' and '.join(map('{}-{}'.format, opens, closes))} {day.tz}"

    def spans_of(self, asset: int) -> np.ndarray:
        """Return the places in `sessions` of an asset's spans."""
        return np.searchsorted(self.sessions.open, self.ticks[asset].sessions.open)

    def paths(self, asset: int) -> dict[int, Path]:
        """Return an asset's prices in each span in which it has two or more."""
        own = Sampler.of(self.ticks[asset])
        edges = own.offsets
        return {
            int(span): Path(own.time[first:last] - self.sessions.open[span], own.price[first:last])
            for span, first, last in zip(self.spans_of(asset), edges[:-1], edges[1:], strict=True)
            if last - first > 1
        }

    def usual_gaps(self) -> np.ndarray:
        """Return each asset's median number of seconds between prices."""
        return np.array(
            [np.median(np.diff(t.time)) / SECOND if len(t) > 1 else 0.0 for t in self.ticks]
        )


def asset_index(names: Iterable[Hashable], label: str | None = "asset") -> pd.Index:
    """Return names as an index, in which they stay whole even if they are tuples."""
    return pd.Index(list(names), name=label, tupleize_cols=False)


def matrix_frame(matrices: np.ndarray, times: pd.Index, names: Sequence[Hashable]) -> pd.DataFrame:
    """Stack a matrix for each time, as pandas' `rolling().cov()` does."""
    codes = np.indices(matrices.shape[:2]).reshape(2, -1)
    index = pd.MultiIndex([times, asset_index(names)], codes, names=[times.name, "asset"])
    return pd.DataFrame(matrices.reshape(-1, len(names)), index, asset_index(names, None))


def listed(names: Sequence[Hashable]) -> str:
    """Name a few assets, and count the rest."""
    return first_of(list(map(repr, names)), _NAMES_SHOWN)


def _ticks_of(name: Hashable, data: Prices) -> Ticks:
    try:
        ticks = as_ticks(data)
    except DataError as error:
        raise DataError(f"{name!r}: {error}") from None
    if ticks is None:
        raise DataError(
            f"{name!r} is a {type(data).__name__}, not Ticks or a frame of times and prices: read "
            "the assets with read_panel."
        )
    return ticks


def _common_hours(assets: Mapping[Name, Ticks]) -> Sessions:
    """Keep the times of each date at which every asset that has that date is open."""
    each = [ticks.sessions for ticks in assets.values()]
    dates, trading = np.unique(np.concatenate([s.dates for s in each]), return_counts=True)
    day = np.concatenate([np.searchsorted(dates, s.dates)[s.day] for s in each] * 2)
    time = np.concatenate([s.open for s in each] + [s.close for s in each])
    change = np.repeat([1, -1], len(time) // 2)
    order = np.lexsort((change, time, day))
    day, time = day[order], time[order]
    starts = np.flatnonzero(np.cumsum(change[order]) == trading[day])
    # A date of one asset alone may reach into the next date's hours, in another zone.
    starts = starts[np.append(time[starts[:-1] + 1] <= time[starts[1:]], True)[: len(starts)]]
    if not (trading[day[starts]] >= min(len(each), 2)).any():
        raise DataError(
            f"{listed(list(assets))} are never all open at once on one date: check their dates, "
            "sessions and zones, or leave out those that trade at other hours."
        )
    shortest = min(each, key=lambda s: s.open_seconds)
    common = replace(
        shortest,
        tz=shortest.tz if len({s.tz for s in each}) == 1 else "UTC",
        per_year=min(s.per_year for s in each),
        dates=dates,
        open=time[starts],
        close=time[starts + 1],
        day=day[starts],
    ).take(np.arange(len(starts)))
    # Where one asset is open on more days, such as weekends, those do not set the usual hours.
    busiest = trading[day[starts]] == trading[day[starts]].max()
    usual = common.take(np.flatnonzero(busiest))
    if np.isin(usual.open, shortest.open).all() and np.isin(usual.close, shortest.close).all():
        return common
    return replace(
        common, length=usual.measured().length, open_seconds=usual.measured().open_seconds
    )


def _within(name: Hashable, ticks: Ticks, common: Sessions) -> Ticks:
    """Cut an asset's ticks to the common spans of its own dates."""
    own = ticks.sessions
    spans = np.flatnonzero(np.isin(common.dates, own.dates)[common.day])
    if np.array_equal(common.open[spans], own.open) and np.array_equal(
        common.close[spans], own.close
    ):
        return ticks
    home = np.searchsorted(own.open, common.open[spans], side="right") - 1
    first = np.maximum(np.searchsorted(ticks.time, common.open[spans]), ticks.offsets[home])
    last = np.searchsorted(ticks.time, common.close[spans], side="right")
    last = np.minimum(last, ticks.offsets[home + 1])
    if not (held := last > first).any():
        raise DataError(f"{name!r} has no price in the hours that the assets have in common.")
    rows = np.concatenate([np.arange(*ends) for ends in zip(first[held], last[held], strict=True)])
    extra = {column: values[rows] for column, values in ticks.extra.items()}
    offsets = np.append(0, np.cumsum((last - first)[held]))
    if "open" in extra:  # A bar that ends at the common open began before it.
        early = offsets[:-1][ticks.time[first[held]] == common.open[spans][held]]
        extra["open"][early] = ticks.price[rows][early]
    return replace(
        ticks,
        time=ticks.time[rows],
        price=ticks.price[rows],
        sessions=replace(common.take(spans[held]), name=own.name, tz=own.tz),
        offsets=offsets,
        extra=extra,
    )
