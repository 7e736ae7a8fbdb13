"""Many series of returns in one flat array, and the sums over them that every measure needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, Protocol, TypeAlias, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.errors import DataError

P = ParamSpec("P")
# One whole number, or one for each series.
Counts = int | np.ndarray
# Positive numbers are taken for prices if so many change by under this share on average, or if
# all are above what even a return in percent seldom reaches.
_FEWEST_PRICES, _PRICE_MOVE, _LARGEST_RETURN = 10, 0.05, 10


@dataclass(frozen=True, eq=False)
class Returns:
    """Log returns, one series (a day or an interval) after another. Series never interact.

    Attributes:
        values: The returns.
        count: The length of each series, which may be 0.
        index: A label for each series.
        end: When each return ended, if known.
    """

    values: np.ndarray
    count: np.ndarray
    index: pd.Index
    end: pd.Index | None = None

    @cached_property
    def row(self) -> np.ndarray:
        """The series of each return."""
        return np.repeat(np.arange(len(self.count)), self.count)

    @cached_property
    def position(self) -> np.ndarray:
        """The place of each return in its series, from 0."""
        return np.arange(len(self.values)) - (np.cumsum(self.count) - self.count)[self.row]

    def spread(self, value: ArrayLike) -> np.ndarray:
        """Repeat one value, or one for each series, over the returns."""
        return np.broadcast_to(value, self.count.shape)[self.row]

    def split(self, terms: np.ndarray) -> list[np.ndarray]:
        """Cut one term per return into series."""
        return np.split(terms, np.cumsum(self.count)[:-1])

    def total(self, terms: np.ndarray, skip: Counts = 0) -> np.ndarray:
        """Sum each series' terms but the first `skip`. NaN where none is left."""
        if np.any(skip):
            terms = np.where(self.position >= self.spread(skip), terms, 0.0)
        sums = np.bincount(self.row, terms, len(self.count))
        return np.where(self.count > skip, sums, np.nan)

    def scaled_total(self, terms: np.ndarray, skip: Counts) -> np.ndarray:
        """Return `total` times n / (n - skip), which makes up for the skipped terms."""
        return self.total(terms, skip) * self.count / np.maximum(self.count - skip, 1)

    def lag(self, terms: np.ndarray, steps: Counts) -> np.ndarray:
        """Return the term `steps` places earlier in the same series, or 0 if there is none."""
        steps = self.spread(steps) if np.ndim(steps) else steps
        earlier = terms.take(np.arange(len(terms)) - steps, mode="clip")
        return np.where(self.position >= steps, earlier, 0.0)

    def running(self, terms: np.ndarray) -> np.ndarray:
        """Return cumulative sums that restart, so that no series rounds another's."""
        return np.concatenate([part.cumsum() for part in self.split(terms)])

    def moving_sum(self, terms: np.ndarray, window: Counts) -> np.ndarray:
        """Sum each term with the `window - 1` before it."""
        running = self.running(terms)
        return running - self.lag(running, window)


ReturnsLike: TypeAlias = Returns | pd.Series | pd.DataFrame | ArrayLike


def as_returns(data: ReturnsLike) -> Returns:
    """Read a vector (one day), a matrix (a row a day) or a Series indexed by time.

    NaN marks an absent return, so the rows of a matrix may differ in length.
    """
    if isinstance(data, Returns):
        return data
    try:
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim not in (1, 2):
        raise DataError(
            f"Cannot read a {type(data).__name__} as log returns: give a vector or a matrix with "
            "a row for each day. For ticks and bars, call realized_measures."
        )
    timed = isinstance(getattr(data, "index", None), pd.DatetimeIndex)
    if timed and isinstance(data, pd.DataFrame) and values.shape[1] == 1:
        return as_returns(data.iloc[:, 0])
    known = ~np.isnan(values)
    _check(values[known])
    if timed and isinstance(data, pd.Series):
        if data.index.hasnans:
            raise DataError("Some returns have no time: drop them or mend the index.")
        kept = data[known].sort_index(kind="stable")
        days, count = np.unique(kept.index.tz_localize(None).normalize(), return_counts=True)
        return Returns(kept.to_numpy(float), count, pd.DatetimeIndex(days, name="date"), kept.index)
    count = np.atleast_2d(known).sum(axis=1)
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(count), name="day")
    return Returns(values[known], count, index)


def _check(values: np.ndarray) -> None:
    if not len(values):
        raise DataError("There are no returns: give at least one.")
    if np.isinf(values).any():
        raise DataError("Some returns are infinite: drop the zero prices that they came from.")
    moves = np.abs(np.diff(values)).sum()
    smooth = len(values) >= _FEWEST_PRICES and 0 < moves < _PRICE_MOVE * values.sum()
    if values.min() > 0 and (smooth or values.min() > _LARGEST_RETURN):
        raise DataError(
            "These look like prices, not returns: pass np.diff(np.log(prices)), or ticks made "
            "by Ticks.from_frame."
        )


class Measure(Protocol[P]):
    """A function of returns that gives a value for each series."""

    @overload
    def __call__(self, data: Returns, /, *args: P.args, **options: P.kwargs) -> np.ndarray: ...

    @overload
    def __call__(
        self, data: ReturnsLike, /, *args: P.args, **options: P.kwargs
    ) -> float | np.ndarray | pd.Series: ...


def per_series(measure: Callable[Concatenate[Returns, P], np.ndarray]) -> Measure[P]:
    """Let a measure take whatever `as_returns` reads.

    It then gives a float for a vector, an array for a matrix, and a Series for labelled days.
    """

    @wraps(measure)
    def general(
        data: ReturnsLike, /, *args: P.args, **options: P.kwargs
    ) -> float | np.ndarray | pd.Series:
        returns = as_returns(data)
        values = measure(returns, *args, **options)
        if returns is data:
            return values
        if returns.end is not None or isinstance(data, pd.DataFrame):
            return pd.Series(values, returns.index, name=measure.__name__)
        return float(values[0]) if np.asarray(data).ndim == 1 else values

    return cast(Measure[P], general)


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with NaN where the divisor is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)
