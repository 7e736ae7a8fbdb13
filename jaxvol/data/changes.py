"""Price changes as whole numbers of ticks."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol._util.arguments import check_count, check_positive
from jaxvol._util.run_lengths import run_starts
from jaxvol._util.saving import saveable
from jaxvol.data.durations import day_offsets, finite_column
from jaxvol.data.events import check_ticks
from jaxvol.data.sessions import SECOND, Sessions, Step, step_nanoseconds
from jaxvol.data.tick_size import USUAL_SHARE, infer_tick_size, on_grid
from jaxvol.data.ticks import Ticks
from jaxvol.data.yardsticks import RealizedVariance
from jaxvol.errors import DataError, DataWarning, warn


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class PriceChanges:
    """Integer price changes, in independent series: one for each span of a session.

    After `from_array` there is no clock or price level, and the last seven attributes are None.

    Attributes:
        values: Each change, in ticks.
        offsets: The changes of series `i` are `offsets[i]:offsets[i + 1]`.
        days: The day of each series: a date, or the caller's label.
        notes: How the changes were made, in sentences.
        time: When each change is complete, in seconds since its span's open.
        duration: The seconds that it took.
        price: The price before it.
        tick_size: The size of a tick, in currency.
        step: The seconds between points of the clock grid. None if taken trade by trade.
        sessions: The open hours.
        realized: For changes of ticks, what checks a fit's total.
    """

    values: np.ndarray
    offsets: np.ndarray
    days: np.ndarray
    notes: tuple[str, ...] = ()
    time: np.ndarray | None = None
    duration: np.ndarray | None = None
    price: np.ndarray | None = None
    tick_size: float | None = None
    step: float | None = None
    sessions: Sessions | None = None
    realized: RealizedVariance | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        tick = "" if self.tick_size is None else f", tick size {self.tick_size:g}"
        step = "" if self.step is None else f", every {self.step:g} s"
        zeros = np.mean(self.values == 0) if len(self) else 0
        size = f"{len(self):,} in {len(self.days):,} series"
        return f"<PriceChanges {size}, {zeros:.0%} zero{tick}{step}>"

    @property
    def span(self) -> np.ndarray:
        """The series of each change."""
        return np.repeat(np.arange(len(self.days)), np.diff(self.offsets))

    @classmethod
    def from_array(cls, y: ArrayLike, day: ArrayLike | None = None) -> "PriceChanges":
        """Wrap ready-made changes.

        Args:
            y: Whole numbers of ticks.
            day: A label for each change. Models restart where it changes. Without it the changes
                are one series.
        """
        values = finite_column(y, "The price changes")
        if not len(values):
            raise DataError("There are no price changes: the array is empty.")
        whole = np.rint(values)
        if len(bad := np.flatnonzero((np.abs(values - whole) > 1e-6) | (np.abs(whole) > 1e9))):
            raise DataError(
                f"Price changes must be whole numbers of ticks up to 1e9, but position {bad[0]} "
                f"holds {values[bad[0]]:g}: divide the prices by the tick size and round them."
            )
        offsets = day_offsets(day, len(values))
        days = np.zeros(1, int) if day is None else np.asarray(pd.Index(day)[offsets[:-1]])
        return cls(whole.astype(np.int64), offsets, days)

    def by_day(self) -> dict[Hashable, "PriceChanges"]:
        """Split into days, so that `fit_many` gives each its own parameters."""
        firsts = run_starts(self.days)
        parts = (self.take(*ends) for ends in pairwise([*firsts, len(self.days)]))
        return dict(zip(pd.Index(self.days[firsts]), parts, strict=True))

    def take(self, first: int, last: int) -> "PriceChanges":
        """Keep the series from position `first` up to, but not including, `last`."""
        first = check_count("first", first, 0, most=len(self.days) - 1)
        last = min(check_count("last", last, first + 1), len(self.days))
        offsets = self.offsets[first : last + 1]
        columns = {name: getattr(self, name) for name in ("values", "time", "duration", "price")}
        return replace(
            self,
            offsets=offsets - offsets[0],
            days=self.days[first:last],
            sessions=self.sessions and self.sessions.take(np.arange(first, last)),
            realized=self.realized and self.realized.take(slice(first, last)),
            **{k: v[offsets[0] : offsets[-1]] for k, v in columns.items() if v is not None},
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each change: its `day` and `change`, and what else is known."""
        frame = pd.DataFrame({"day": self.days[self.span], "change": self.values})
        if self.sessions is None or self.time is None:
            return frame
        time = self.sessions.stamps(self.span, self.time)
        return frame.assign(time=time, duration=self.duration, price=self.price)


def price_changes(
    ticks: Ticks, every: Step | None = None, tick_size: float | None = None
) -> PriceChanges:
    """Return the changes of the price in ticks, trade by trade or on a clock grid.

    Prices are rounded to the tick, halves up, so that the changes add up to the day's move.

    Args:
        ticks: The prices.
        every: The step of a clock grid, such as "1s". Each point takes the last price at or
            before it. The grid covers each session from its first tick to its last.
        tick_size: The size of a tick in currency. By default it is inferred from the prices.
    """
    check_ticks(ticks)
    given = tick_size is not None
    size = check_positive("tick_size", tick_size) if given else infer_tick_size(ticks.price)
    off_grid = 1 - on_grid(ticks.price, size).mean()
    note = (
        f"The tick size is {size:g} ({'given' if given else 'inferred'}); {off_grid:.1%} of the "
        "prices lie off its grid and were rounded."
    )
    if off_grid > 1 - USUAL_SHARE:
        warn(f"{note} Check tick_size.", DataWarning)
    if ticks.price.min() < size / 2 or ticks.price.max() > 1e15 * size:
        raise DataError(f"A tick of {size:g} does not suit prices near {ticks.price[0]:g}.")
    levels = np.floor(ticks.price / size + 0.5 + 1e-6).astype(np.int64)

    span, seconds, step = ticks.span, ticks.seconds, None
    if every is None:
        after = np.flatnonzero(span[1:] == span[:-1]) + 1
        before, span, time = after - 1, span[after], seconds[after]
        duration = (ticks.time[after] - ticks.time[before]) / SECOND
    else:
        step = step_nanoseconds(every) / SECOND
        span, start, time = ticks.sessions.grid(every)
        first, last = ticks.offsets[span], ticks.offsets[span + 1] - 1
        watched = (time > seconds[first]) & (start < seconds[last])
        span, start, time, first, last = (a[watched] for a in (span, start, time, first, last))
        stamps = ticks.sessions.open[span] + np.rint([start * SECOND, time * SECOND]).astype(int)
        before, after = np.clip(np.searchsorted(ticks.time, stamps, "right") - 1, first, last)
        duration = time - start
    if not len(span):
        raise DataError("No session has two ticks, so there is no price change: check the hours.")
    rule = "trade by trade" if step is None else f"every {step:g} s"
    return PriceChanges(
        values=levels[after] - levels[before],
        offsets=np.searchsorted(span, np.arange(len(ticks.offsets))),
        days=ticks.sessions.dates[ticks.sessions.day],
        notes=(f"Price changes are taken {rule}.", note),
        time=time,
        duration=duration,
        price=ticks.price[before],
        tick_size=size,
        step=step,
        sessions=ticks.sessions,
        realized=RealizedVariance.of(ticks),
    )


def as_price_changes(data: object) -> PriceChanges:
    """Return what a model of price changes fits when it is given changes, ticks or an array."""
    if isinstance(data, PriceChanges):
        return data
    if isinstance(data, Ticks):
        return price_changes(data, _default_step(data))
    if not hasattr(data, "__array__") and not isinstance(data, list | tuple):
        raise DataError(
            f"This model takes Ticks, PriceChanges or an array of changes, not "
            f"{type(data).__name__}: read files with read_ticks."
        )
    return PriceChanges.from_array(data)


def _default_step(ticks: Ticks) -> str:
    """Return a step that outlasts most of the noise and, as a rule, holds a tick."""
    span = ticks.span
    gaps = np.diff(ticks.time)[span[1:] == span[:-1]] / SECOND
    typical = np.median(gaps) if len(gaps) else 0.0
    steps = (seconds for seconds in (10, 15, 30, 60, 120, 300) if seconds >= typical)
    return f"{next(steps, np.ceil(typical / 300) * 300):.0f}s"
