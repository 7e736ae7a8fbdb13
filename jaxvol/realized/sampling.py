"""Ticks or bars to returns, on clock time or tick time, by day or by intraday interval."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol.data.sessions import MAX_GRID, SECOND, Sessions, Step, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.reading.given import is_files
from jaxvol.realized.returns import Returns, ReturnsLike, as_returns

# Ticks or bars, or a frame that `Ticks.from_frame` reads.
Prices: TypeAlias = Ticks | pd.DataFrame

_TICKS = re.compile(r"(\d+)? ?ticks?")
# The default step in nanoseconds: long enough for the noise of a liquid asset not to matter.
SPARSE_STEP = 300 * SECOND
_PRICE_COLUMNS = {"price", "close", "bid", "ask", "mid", "last", "time", "timestamp"}


def as_ticks(data: object) -> Ticks | None:
    """Return ticks for ticks or a frame of prices or bars, and None for anything else."""
    if isinstance(data, Ticks):
        return data
    if is_files(data):
        raise DataError(f"{data} has yet to be read: pass the result of read_ticks.")
    names = {str(name).lower() for name in getattr(data, "columns", ())}
    return Ticks.from_frame(data) if names & _PRICE_COLUMNS else None


def need_ticks(data: object, purpose: str) -> Ticks:
    """Return `as_ticks(data)`, or raise."""
    ticks = as_ticks(data)
    if ticks is None:
        raise DataError(f"{purpose} needs prices with times: pass the result of read_ticks.")
    return ticks


def refuse_sampling(**options: Step | int | None) -> None:
    """Raise if an option that only prices can honour was given with returns."""
    for name, value in options.items():
        if value is not None:
            raise DataError(f"Returns are used as they are: leave out {name}, or pass ticks.")


def check_step(every: Step | None, every_ticks: int | None = None) -> Step | None:
    """Return the step that was asked for, in clock time or as "10ticks", or None."""
    if every_ticks is not None:
        if every is not None:
            raise DataError("Give every or every_ticks, not both.")
        return f"{check_count('every_ticks', every_ticks)}ticks"
    if isinstance(every, int) and not isinstance(every, bool):
        raise DataError(f"every has no unit: pass every='{every}s', or every_ticks={every}.")
    if every is not None and ticks_in(every) is None:
        step_nanoseconds(every)
    return every


def step_list(every: Sequence[Step]) -> list[int]:
    """Return the nanoseconds of each step of a curve."""
    if not pd.api.types.is_list_like(every) or not len(every):
        raise DataError("every must be a list of steps, such as ['5s', '1min', '5min'].")
    return list(map(step_nanoseconds, every))


def sparse_step(ticks: Ticks) -> Step:
    """Return the default step: five minutes, or every bar if bars are longer."""
    long = ticks.kind == "bars" and len(ticks) > 1 and np.diff(ticks.time).min() > SPARSE_STEP
    return "tick" if long else "5min"


def step_of(ticks: Ticks, every: Step | None, per_day: int | None) -> Step | int:
    """Return the step of `Sampler.returns`: the one given, a number a day, or the default."""
    if per_day is None:
        return every or sparse_step(ticks)
    if every is not None:
        raise DataError("Give per_day or a step between prices, not both.")
    return check_count("per_day", per_day)


def ticks_in(step: Step) -> int | None:
    """Return the number of ticks in a step such as "10ticks", or None for one on the clock."""
    match = _TICKS.fullmatch(step) if isinstance(step, str) else None
    return None if match is None else int(match[1] or 1)


def daily_returns(
    data: Prices | ReturnsLike,
    every: Step | None,
    every_ticks: int | None,
    default: Step | None = None,
) -> Returns:
    """Sample ticks by day, or read ready-made returns."""
    ticks = as_ticks(data)
    if ticks is None:
        refuse_sampling(every=every, every_ticks=every_ticks)
        return as_returns(data)
    return Sampler.of(ticks).returns(
        check_step(every, every_ticks) or default or sparse_step(ticks)
    )


@dataclass(frozen=True, eq=False)
class Sampler:
    """Log prices, cut into the rows of a table: days, or intervals of length `interval`.

    Each span of bars gains one price, its first bar's open.
    """

    time: np.ndarray
    price: np.ndarray
    offsets: np.ndarray
    sessions: Sessions
    interval: Step | None
    bars: dict[str, np.ndarray]
    has_ranges: bool

    @classmethod
    def of(cls, ticks: Ticks, interval: Step | None = None) -> "Sampler":
        """Prepare ticks for sampling."""
        time, price, offsets = ticks.time, np.log(ticks.price), ticks.offsets
        bars: dict[str, np.ndarray] = {}
        if ticks.kind == "bars" and "open" in ticks.extra:
            first = offsets[:-1]
            logs: dict[str, np.ndarray] = {
                name: np.log(np.where(ticks.extra[name] > 0, ticks.extra[name], ticks.price))
                for name in ("open", "high", "low")
                if name in ticks.extra
            }
            bars = {name: np.insert(x, first, logs["open"][first]) for name, x in logs.items()}
            gaps = np.diff(time, prepend=time[0])
            gaps[first] = time[first] - ticks.sessions.open
            time = np.insert(time, first, time[first] - np.minimum.reduceat(gaps, first))
            price = np.insert(price, first, logs["open"][first])
            offsets = offsets + np.arange(len(offsets))
        has_ranges = ticks.kind != "bars" or len(bars) == 3
        return cls(time, price, offsets, ticks.sessions, interval, bars, has_ranges)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The span, start and end (in nanoseconds) of each unbroken stretch of a row."""
        span, *limits = self.sessions.grid(self.interval)
        start, end = (self.sessions.open[span] + _whole(x * SECOND) for x in limits)
        return span, start, end

    @property
    def day(self) -> np.ndarray:
        """The day of each row."""
        if self.interval is None:
            return np.arange(len(self.sessions.dates))
        return self.sessions.day[self.cells[0]]

    @cached_property
    def index(self) -> pd.DatetimeIndex:
        """The date or the starting time of each row."""
        if self.interval is None:
            return self.sessions.index
        return self.sessions.localize(self.cells[1])

    @property
    def years(self) -> np.ndarray:
        """The open time of each row, in years."""
        _, start, end = self.cells
        return np.bincount(self._cell_row, (end - start) / SECOND) / self.sessions.year_seconds

    @property
    def _cell_row(self) -> np.ndarray:
        span = self.cells[0]
        return self.sessions.day[span] if self.interval is None else np.arange(len(span))

    def returns(self, every: Step | int, shift: float = 0.0) -> Returns:
        """Return the returns between the points of `steps`."""
        row, left, right, end = self.steps(every, shift)
        count = np.bincount(row, minlength=len(self.index))
        values = self.price[right] - self.price[left]
        return Returns(values, count, self.index, self.sessions.localize(end))

    def steps(self, every: Step | int, shift: float = 0.0) -> tuple[np.ndarray, ...]:
        """Return each return's row, the positions of its two prices, and its closing time.

        Args:
            every: A length of time, "10ticks", or a number of returns a day in tick time.
            shift: The share of a step by which the grid is moved. Its ends are then short.
        """
        span, start, end = self.cells
        if isinstance(every, int):
            daily = np.bincount(self.sessions.day, np.diff(self.offsets) - 1)
            step = np.maximum(daily / every, 1)[self.sessions.day[span]]
        elif (count := ticks_in(every)) is not None:
            step = np.full(len(span), check_count("The step in ticks", count))
        else:
            return self._clock_steps(step_nanoseconds(every), shift)
        cell, left, right = _tile(self._last(span, start), self._last(span, end), step, shift)
        return self._cell_row[cell], left, right, self.time[right]

    def _clock_steps(self, step: int, shift: float) -> tuple[np.ndarray, ...]:
        """Sample the previous tick, from a span's first tick to its last."""
        span, start, end = self.cells
        if self.interval is not None and step > step_nanoseconds(self.interval):
            raise DataError(
                f"Returns are longer than the interval {self.interval!r}: shorten every=."
            )
        cell, left, right = _tile(start, end, np.full(len(span), step), shift)
        first, last = self.time[self.offsets[:-1]], self.time[self.offsets[1:] - 1]
        span = span[cell]
        seen = (right > first[span]) & (left < last[span]) & (first < last)[span]
        span, left, right = span[seen], left[seen], right[seen]
        return self._cell_row[cell[seen]], self._last(span, left), self._last(span, right), right

    def _last(self, span: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Find the last price at or before each time, or else the span's first."""
        found = np.searchsorted(self.time, time, side="right") - 1
        return np.clip(found, self.offsets[span], self.offsets[span + 1] - 1)

    def open_and_close(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each day's first and last log price."""
        days = np.arange(len(self.sessions.dates) + 1)
        edges = self.offsets[np.searchsorted(self.sessions.day, days)]
        return self.price[edges[:-1]], self.price[edges[1:] - 1]


def _whole(x: np.ndarray) -> np.ndarray:
    return np.rint(x).astype(np.int64)


def _tile(
    start: np.ndarray, end: np.ndarray, step: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut stretches of whole numbers into steps. Return each step's stretch, start and end."""
    width = end - start
    counts = np.ceil(width / step + shift)
    if counts.sum() > MAX_GRID:
        raise DataError(
            f"This sampling makes {counts.sum():,.0f} returns and the limit is {MAX_GRID:,}: "
            "use a longer step or fewer days."
        )
    counts = _whole(counts)
    cell = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell] - shift
    left, right = (np.clip(_whole(k * step[cell]), 0, width[cell]) for k in (number, number + 1))
    kept = right > left
    cell = cell[kept]
    return cell, start[cell] + left[kept], start[cell] + right[kept]
