"""The days of one asset or many, as PooledHAR and the risk forecasts read them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, held_warnings, warn
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.daily_table import DailyTable
from jaxvol.inference.results.batch import by_asset
from jaxvol.reading.columns.headerless import content
from jaxvol.realized.table import VARIANCES

P = ParamSpec("P")
R = TypeVar("R")

# What measures a day's variance, from the best to the worst.
REALIZED, RANGE, CLOSES = KINDS = "realized", "range", "closes"
CLOSES_NOTE = "With closes alone, a day's variance is taken as its squared return, night included."
_SYMBOLS = ("symbol", "ticker", "asset")
# Columns of these names are one asset's measures, not several assets.
_MEASURES = (*VARIANCES, "rv", "bpv", "rq", "rsv")


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class DailyAsset:
    """One asset's days.

    Attributes:
        days: `rv`, which for closes is the squared return; and the log returns `return` and
            `overnight` in the unit of its root, which are NaN where they are unknown.
        kind: One of `KINDS`.
        hours: The sessions, if the days were made from ticks.
    """

    days: DailySeries
    kind: str
    hours: Sessions | None = None

    @classmethod
    def of(cls, table: DailyTable, *, closes_only: bool = False) -> "DailyAsset":
        if closes_only or kind_of(table) == CLOSES:
            days = table.series(["return"])
            # Before the first move there is no variance to speak of.
            days = days.take(np.cumsum(days["return"] != 0) > 0)
            if not len(days):
                raise DataError("The price never changes: check the column of closes.")
            days = replace(days, columns={"rv": days["return"] ** 2}, notes=(CLOSES_NOTE,))
            return cls.beside(days, CLOSES, table)
        days = table.series(["rv"], ["rv"])
        days.require(days["rv"] > 0, "The variance is zero", "check the data")
        return cls.beside(days, kind_of(table), table)

    @classmethod
    def given(cls, days: DailySeries, variance: np.ndarray, kind: str = REALIZED) -> "DailyAsset":
        """Return a model's own days, with any returns that it read."""
        unknown = np.full(len(days), np.nan)
        returns = {name: days.columns.get(name, unknown) for name in ("return", "overnight")}
        return cls(DailySeries(days.labels, {"rv": variance, **returns}), kind)

    @classmethod
    def beside(cls, days: DailySeries, kind: str, table: DailyTable) -> "DailyAsset":
        """Return some days that have `rv`, with any returns that their table holds."""
        rows, found = np.searchsorted(table.labels, days.labels), {}
        for name in ("return", "overnight"):
            is_lone = kind == CLOSES and name == "return" and not table.has(name)
            try:
                column = table.lone(name) if is_lone else table.find(name)
            except DataError as error:
                column = None
                warn(f"The returns were left out. {error}", DataWarning)
            found[name] = np.full(len(days), np.nan) if column is None else column[rows]
        unit = _unit(found["return"], days["rv"])
        columns = {name: np.where(np.isfinite(x), x / unit, np.nan) for name, x in found.items()}
        return cls(replace(days, columns={"rv": days["rv"], **columns}), kind, table.sessions)


def kind_of(table: DailyTable) -> str:
    if table.has("rv"):
        return RANGE if table.has_range_variance else REALIZED
    lone = None if table.has("return") else table.lone("rv")
    is_variance = not table.has("return") and (lone is None or content(lone) == "rv")
    return REALIZED if is_variance else CLOSES


def _unit(returns: np.ndarray, variances: np.ndarray) -> float:
    """Return the power of 100 between returns and a variance's root, as where one is in percent."""
    ratios = np.abs(returns[variances > 0]) / np.sqrt(variances[variances > 0])
    ratios = ratios[ratios > 0]
    return 100.0 ** round(np.log10(np.median(ratios)) / 2) if len(ratios) else 1.0


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class DailyPanel:
    """Assets by name. One that came alone has no name, and its tables have no level for it."""

    assets: tuple[DailyAsset, ...]
    names: tuple[Hashable, ...] | None = None

    @classmethod
    def of(cls, data: object) -> "DailyPanel":
        """Take one asset's data, a mapping of them, or a frame of many."""
        if isinstance(data, DailyPanel):
            return data
        if (named := split_by_asset(data)) is None:
            return cls((DailyAsset.of(DailyTable(data)),))
        if not named:
            raise DataError("The mapping holds no asset: give one or more.")
        tables = {name: for_asset(name, DailyTable, each) for name, each in named.items()}
        has_closes = any(kind_of(table) == CLOSES for table in tables.values())
        assets = [for_asset(n, DailyAsset.of, t, closes_only=has_closes) for n, t in tables.items()]
        if len({asset.days.dated for asset in assets}) > 1:
            raise DataError("Some assets have dates and some have none: index them all by date.")
        return cls(tuple(assets), tuple(named))

    def __len__(self) -> int:
        """The number of days on which any asset has a row."""
        return len(self.labels)

    def __repr__(self) -> str:
        count = "" if self.names is None else f" of {len(self.assets):,} assets"
        return f"<DailyPanel{count} on {len(self):,} days>"

    @property
    def labels(self) -> np.ndarray:
        return np.unique(np.concatenate([asset.days.labels for asset in self.assets]))

    @property
    def kind(self) -> str:
        """The worst measure of any asset."""
        return max((asset.kind for asset in self.assets), key=KINDS.index)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for asset in self.assets for note in asset.days.notes))

    def stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """Join a table of each asset, indexed by asset first if they have names."""
        if self.names is None:
            return frames[0]
        return by_asset(dict(zip(self.names, frames, strict=True)))


def for_asset(name: Hashable, work: Callable[P, R], *arguments: P.args, **named: P.kwargs) -> R:
    """Do some work for an asset, whose errors and warnings name it."""
    try:
        with held_warnings() as held:
            found = work(*arguments, **named)
    except DataError as error:
        raise DataError(f"{name!r}: {error}") from None
    for warning in held:
        warn(f"{name}: {warning}", type(warning))
    return found


def split_by_asset(data: object) -> Mapping[Hashable, object] | None:
    """Split a frame by its symbols, by a first level of its index, or by its columns of prices."""
    if isinstance(data, Mapping):
        return data
    if isinstance(data, Ticks | DailySeries) or not hasattr(data, "columns"):
        return None
    frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    if frame.index.nlevels == 2:
        at = int(isinstance(frame.index.levels[0], pd.DatetimeIndex))
        return {name: rows.droplevel(at) for name, rows in frame.groupby(level=at, observed=True)}
    for column in frame.columns:
        if str(column).lower() in _SYMBOLS and frame[column].nunique() > 1:
            groups = frame.groupby(column, observed=True)
            return {name: rows.drop(columns=column) for name, rows in groups}
    table = DailyTable(frame)
    if len(table.given) < 2 or table.has("rv") or table.has("return"):
        return None
    prices, variances = table.holding("close") + table.holding("return"), table.holding("rv")
    is_measures = any(key.rstrip("0123456789_") in _MEASURES for key in variances)
    if len(table.given) not in (len(prices), len(variances)) or is_measures:
        return None
    labels = {key: own.name for key, own in table.given.items()}
    return {
        name: pd.Series(table.column(key), table.labels, name="") for key, name in labels.items()
    }
