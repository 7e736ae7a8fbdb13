"""Clean ticks of one asset."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias, TypedDict, Unpack, runtime_checkable

import numpy as np
import pandas as pd

from jaxvol._util.display import Card, counted
from jaxvol._util.files import PathLike
from jaxvol._util.hooks import Hook
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.errors import DataError


@runtime_checkable
class Columnar(Protocol):
    """A pandas, polars or Arrow table."""

    @property
    def columns(self) -> Iterable[object]:
        """The columns, or their names."""


Frame: TypeAlias = Columnar | pd.Series


class _TableOptions(TypedDict, total=False):
    format: str | None
    columns: Mapping[str, str | int | None] | None
    dayfirst: bool | None
    decimal: str | None
    source: str | None
    venue: str | Sequence[str] | None
    quotes: "PathLike | Iterable[PathLike] | Frame | Ticks | None"
    bar_stamp: str | None
    ties: str | None
    clean: bool | Mapping[str, bool]


class _FrameOptions(_TableOptions, total=False):
    symbol: str | None


class PanelOptions(_TableOptions, total=False):
    """The options of `read_ticks` but for `symbol`."""

    session: str | None
    tz: str | None


class ReadOptions(PanelOptions, _FrameOptions, total=False):
    """The options of `read_ticks`."""


_read_frame: Hook[..., "Ticks"] = Hook("read_frame")


def describe_sessions(sessions: Sessions) -> str:
    """Return such as "21 sessions of XNYS, 2020-01-02 to 2020-01-31"."""
    dates = sessions.dates
    return f"{counted(len(dates), 'session')} of {sessions.name}, {dates[0]} to {dates[-1]}"


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class Ticks:
    """Clean prices of one asset inside its sessions. Made by `read_ticks` or `from_frame`.

    Attributes:
        time: Strictly increasing int64 nanoseconds since the epoch, UTC.
        price: Positive trade prices, mid-quotes or bar closes (stamped at the bar's end).
        sessions: The open hours. Every span holds at least one tick.
        offsets: The ticks of span `i` are `offsets[i]:offsets[i + 1]`.
        extra: Other columns, such as size, bid, ask, open, high and low.
        kind: "trades", "quotes" or "bars".
        symbol: The asset's name, if known.
        cleaning: The number of rows that each rule dropped.
        notes: What was assumed in reading, in sentences.
    """

    time: np.ndarray
    price: np.ndarray
    sessions: Sessions
    offsets: np.ndarray
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    kind: str = "trades"
    symbol: str | None = None
    cleaning: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        session: str | None = None,
        tz: str | None = None,
        **options: Unpack[_FrameOptions],
    ) -> "Ticks":
        """Clean the ticks in a pandas or polars frame. A pandas index counts as columns.

        The options are those of `read_ticks`.
        """
        return _read_frame(frame, session=session, tz=tz, **options)

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<{self._title}: {len(self):,} {self.kind} in {describe_sessions(self.sessions)}>"

    def _repr_html_(self) -> str:
        dropped = ", ".join(f"{count:,} {rule}" for rule, count in self.cleaning.items() if count)
        first, last = self.sessions.localize(self.time[[0, -1]]).strftime("%Y-%m-%d %H:%M:%S")
        facts = {
            "Size": f"{len(self):,} {self.kind} in {describe_sessions(self.sessions)}",
            "Times": f"{first} to {last}, {self.sessions.tz}",
            "Prices": f"{self.price.min():.6g} to {self.price.max():.6g}",
            "Columns": ", ".join(["time", "price", *self.extra]),
            "Rows dropped": dropped or "none",
        }
        return Card(self._title, facts, notes=self.notes, hint="to_frame() has the rows.").html()

    @property
    def _title(self) -> str:
        return "Ticks" if self.symbol is None else f"Ticks {self.symbol}"

    @property
    def span(self) -> np.ndarray:
        """The span of each tick."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def seconds(self) -> np.ndarray:
        """Each tick's time in seconds since its span's open."""
        return (self.time - np.repeat(self.sessions.open, np.diff(self.offsets))) / SECOND

    def to_frame(self) -> pd.DataFrame:
        """Return columns `time` (zone-aware) and `price`, then whatever else was read."""
        time = self.sessions.localize(self.time)
        return pd.DataFrame({"time": time, "price": self.price, **self.extra})

    def select(self, start: str | None = None, end: str | None = None) -> "Ticks":
        """Keep the sessions dated from `start` to `end`, both included."""
        dates = self.sessions.index[self.sessions.day]
        # pandas 2.2 takes NumPy's strings only as plain ones.
        first, last = (pd.Timestamp(str(x)) for x in (start or dates[0], end or dates[-1]))
        spans = np.flatnonzero((dates >= first) & (dates <= last))
        if not len(spans):
            raise DataError(f"No session lies between {start} and {end} in {self!r}.")
        offsets = self.offsets[spans[0] : spans[-1] + 2]
        rows = slice(offsets[0], offsets[-1])
        return replace(
            self,
            time=self.time[rows],
            price=self.price[rows],
            sessions=self.sessions.take(spans),
            offsets=offsets - offsets[0],
            extra={name: column[rows] for name, column in self.extra.items()},
        )
