"""What a user holds while ticks arrive."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.files import PathLike
from jaxvol.data.sessions import NAT, Step
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import by_asset
from jaxvol.models.tick_sv import doubts
from jaxvol.models.tick_sv.binning.jumps import Jumps
from jaxvol.models.tick_sv.binning.rows import Rows
from jaxvol.models.tick_sv.binning.running import across_assets
from jaxvol.models.tick_sv.inferring.forecasts import Wanted
from jaxvol.models.tick_sv.inferring.standing import Asked, Until
from jaxvol.models.tick_sv.live import reading
from jaxvol.models.tick_sv.live.desk import Desk
from jaxvol.models.tick_sv.live.progress import Minutes
from jaxvol.models.tick_sv.live.reading import Columns, Moment, Numbers, Table, Times
from jaxvol.models.tick_sv.live.starting import Member, desk_after
from jaxvol.reading.findings import listing

_BAND = pd.Index(["volatility", "lower", "upper"])
_FATES = ("used", "late", "repeated", "bad", "outside", "unknown")


@saving.saveable
@dataclass(eq=False, repr=False)
class Live:
    """Volatility from ticks as they arrive, at a fit's parameters. Made by `fit.live()`.

    That of a batch gives the same tables with the asset first in their index.
    """

    _desks: tuple[Desk, ...]
    # A batch's assets' names; and for each asset, the numbers of its desk and its place there.
    _names: tuple[Hashable, ...] | None
    _places: np.ndarray
    # The desks hold this and `_jumps`. The released constructor has them in these places.
    _stamps_start: InitVar[object] = None
    # For one asset, its symbol in the fit and, once a tick has had one, in the feed.
    _symbols: tuple[str | None, ...] = ()
    _counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_FATES, 0))
    _jumps: InitVar[object] = None
    # Where `jaxvol watch` has got to in its file.
    _bookmark: dict[str, int | str] = field(default_factory=dict)

    @classmethod
    def _after(
        cls,
        members: Sequence[Member],
        names: Sequence[Hashable] | None,
        level: float,
        bar_stamp: str | None,
    ) -> "Live":
        groups: dict[Hashable, list[int]] = {}
        for position, member in enumerate(members):
            groups.setdefault(member.group, []).append(position)
        places = np.zeros((2, len(members)), np.int32)
        for desk, own in enumerate(groups.values()):
            places[0, own], places[1, own] = desk, np.arange(len(own))
        stamps_start = None if bar_stamp is None else bar_stamp == "start"
        desks = (
            desk_after([members[k] for k in own], level, stamps_start) for own in groups.values()
        )
        assets, symbols = None if names is None else tuple(names), (members[0].ticks.symbol,)
        return cls(tuple(desks), assets, places, _symbols=symbols)

    def __repr__(self) -> str:
        assets = "" if self._names is None else f" of {len(self._names)} assets"
        return f"<Live{assets} at {self.time}, {self.counts['used']:,} ticks used>"

    @property
    def time(self) -> pd.Timestamp:
        """The end of the latest minute that is complete."""
        return self._localized(np.array([max(desk.reached for desk in self._desks)]))[0]

    @property
    def counts(self) -> dict[str, int]:
        """The ticks since the fit that were `used`, and those left out for each reason."""
        spikes, wicks = np.sum([desk.progress.dropped for desk in self._desks], axis=0).tolist()
        used, bad = self._counts["used"] - spikes, self._counts["bad"] + spikes + wicks
        return self._counts | {"used": used, "bad": bad}

    def update(
        self,
        ticks: Table | Times | Mapping[Hashable, Table],
        price: Numbers | None = None,
        *,
        size: Numbers | None = None,
        symbol: Hashable | Sequence[Hashable] | np.ndarray | None = None,
    ) -> pd.DataFrame:
        """Take in ticks, and return the minutes that they complete.

        The rows are those of `spot_volatility("1min", smoothed=False)`. A fit of longer bars gives
        a row a bar. A bar that comes again with other values replaces the first, and its row is
        returned again. Times without a zone are in the sessions' own.

        Args:
            ticks: A frame with `time` and `price`, and the other columns that the fit had. For a
                batch it also has `symbol`, or comes in a mapping by asset. With `price`: one time,
                or an array of them.
            price: The price at each of those times.
            size: Each tick's size, in place of a frame's own.
            symbol: Each tick's asset, or one for all, in place of a frame's own.
        """
        named = {"size": size, "symbol": symbol}
        beside = {role: column for role, column in named.items() if column is not None}
        tables: list[Columns]
        if price is not None:
            tables = [{"time": ticks, "price": price, **beside}]
        elif isinstance(ticks, Mapping) and self._names is not None:
            if beside:
                raise DataError(f"Ticks by asset are complete: leave out {' and '.join(beside)}.")
            tables = [{**reading.columns_of(own), "symbol": name} for name, own in ticks.items()]
        else:
            tables = [{**reading.columns_of(ticks), **beside}]
        # Everything is read before anything changes, so that an error leaves the feed as it was.
        parts = list(map(self._read, tables))
        by_desk = [
            Rows.joined(Rows.none(), *(rows[at] for rows, _ in parts))
            for at in range(len(self._desks))
        ]
        arrivals = [desk.sort_out(rows) for desk, rows in zip(self._desks, by_desk, strict=True)]
        for desk, arrival in zip(self._desks, arrivals, strict=True):
            desk.take(arrival)
            self._count(arrival.counts)
        self._count({"unknown": sum(unknown for _, unknown in parts)})
        return self._closed([desk.close() for desk in self._desks])

    def advance(self, time: Moment) -> pd.DataFrame:
        """Say that all ticks up to some time are in, and return the minutes that this completes."""
        times = [reading.nanoseconds(time, desk.sessions.tz) for desk in self._desks]
        if len(times[0]) != 1 or NAT in np.concatenate(times):
            raise DataError(f"advance takes one time, such as '2024-06-12 14:00', not {time!r}.")
        return self._closed([d.close(int(t[0])) for d, t in zip(self._desks, times, strict=True)])

    def current(self) -> pd.Series | pd.DataFrame:
        """Return the latest minute's `volatility`, `lower` and `upper`, and its start as `time`.

        `day_variance` is the variance of the log price in its session so far, without jumps and
        not annualised. A batch gives a row for each asset.
        """
        frame = self._frame([[desk.progress.last] for desk in self._desks])
        variances = [
            self._desks[desk].progress.day_variance[place] for desk, place in self._places.T
        ]
        frame = frame.assign(day_variance=variances).reset_index("time")
        return frame.iloc[0].rename(None) if self._names is None else frame

    def jumps(self) -> pd.DataFrame:
        """Return the jumps found since the fit, as `fit.jumps()` does: at most the last 10,000."""
        found = across_assets(
            *(
                desk.progress.jumps._replace(asset=self._assets_at(at)[desk.progress.jumps.asset])
                for at, desk in enumerate(self._desks)
            )
        )
        asset, time, start, end, size = Jumps._make(
            x[np.argsort(found.time, kind="stable")] for x in found
        )
        columns = {"size": size, "start": self._localized(start), "end": self._localized(end)}
        return pd.DataFrame(columns, self._index(asset, time))

    def forecast(
        self,
        horizon: Step | None = None,
        every: Step | None = "5min",
        level: float = 0.9,
        *,
        jumps: bool = False,
        risk: float | None = 0.01,
    ) -> pd.DataFrame:
        """Forecast volatility and risk from `time` on. Arguments and columns are `fit.forecast`'s.

        `forecast("5min")` is for the next five minutes, and `forecast(every=None)` to the close.
        """
        wanted = Wanted.checked(level, jumps, risk)
        return self._stacked([desk.forecast(horizon, every, wanted) for desk in self._desks])

    def risk_forecast(
        self,
        days: int | Sequence[int] | None = None,
        until: Until | None = None,
        risk: float = 0.01,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Forecast the risk from `time` to some ends, as `fit.risk_forecast` does."""
        asked = Asked.of(days, until, risk, level)
        return self._stacked([desk.risk_forecast(asked) for desk in self._desks])

    def _stacked(self, found: list[list[pd.DataFrame]]) -> pd.DataFrame:
        frames = [found[desk][place] for desk, place in self._places.T]
        if self._names is None:
            return frames[0]
        return by_asset(dict(zip(self._names, frames, strict=True)))

    def save(self, path: PathLike) -> None:
        """Write the whole state to one file, atomically. `jaxvol.load` goes on from there."""
        saving.write(self, path)

    @cached_property
    def _assets(self) -> pd.Index:
        return pd.Index(list(self._names or ()), name="asset", tupleize_cols=False)

    def _assets_at(self, desk: int) -> np.ndarray:
        return np.flatnonzero(self._places[0] == desk)

    @cached_property
    def _needs(self) -> set[str]:
        """The columns that the fits use, and whose lack has not been warned of yet."""
        return {
            x for desk in self._desks for each in desk.assets.calibrations for x in each.columns
        }

    def _read(self, columns: Columns) -> tuple[list[Rows], int]:
        """Return a table's rows for each desk, and the number that belong to no asset."""
        self._needs.difference_update(doubts.warn_of_lacking(self._needs, columns))
        found, unknown = [], 0
        for position, desk in enumerate(self._desks):
            time = reading.nanoseconds(columns["time"], desk.sessions.tz)
            values = reading.values_of(columns, len(time), as_quotes=desk.assets.kind == "quotes")
            if self._names is None:
                rows = Rows(time, np.zeros(len(time), np.int32), values)
                if "symbol" in columns:
                    rows = rows[self._is_own(columns, len(time))]
                    unknown = len(time) - len(rows)
            else:
                asset = self._assets_of(columns, len(time))
                rows = Rows(time, self._places[1, asset], values)
                unknown = int(np.sum(asset < 0))
                if not (is_own := (asset >= 0) & (self._places[0, asset] == position)).all():
                    rows = rows[is_own]
            found.append(rows)
        return found, unknown

    def _assets_of(self, columns: Columns, length: int) -> np.ndarray:
        if "symbol" not in columns:
            raise DataError("A batch needs each tick's asset: give a column named symbol.")
        codes, names = reading.symbols_of(columns, length)
        found = self._assets.get_indexer(names)
        if (found < 0).any():
            # A file gives as text what may be a number among the names.
            texts = {str(name): at for at, name in enumerate(self._assets)}
            found = np.where(found < 0, [texts.get(str(name), -1) for name in names], found)
        return np.append(found, -1)[codes]

    def _is_own(self, columns: Columns, length: int) -> np.ndarray:
        """Tell which rows are of this one asset. Its symbol in the fit may be a file's name."""
        codes, found = reading.symbols_of(columns, length)
        names = list(map(str, found))
        if len(self._symbols) == 1 and (given := [name for name in names if name]):
            if len(given) > 1 and self._symbols[0] not in given:
                raise DataError(
                    f"The fit is of one asset, and these ticks are of {listing(given)}."
                )
            self._symbols += (given[0] if len(given) == 1 else self._symbols[0],)
        return np.array([*(name in ("", self._symbols[-1]) for name in names), True])[codes]

    def _count(self, fates: Mapping[str, int]) -> None:
        for name, number in fates.items():
            self._counts[name] += number

    def _closed(self, by_desk: list[list[Minutes]]) -> pd.DataFrame:
        return self._frame(by_desk) if any(by_desk) else self._nothing.copy()

    @cached_property
    def _nothing(self) -> pd.DataFrame:
        none = np.zeros(0, np.int64)
        return pd.DataFrame(np.zeros((0, len(_BAND))), self._index(none, none), _BAND)

    def _frame(self, by_desk: list[list[Minutes]]) -> pd.DataFrame:
        """Return bins as annualised volatility, in order of asset and then of time."""
        parts = []
        for position, (desk, done) in enumerate(zip(self._desks, by_desk, strict=True)):
            for start, seconds, band in done:
                volatility = np.sqrt(band / seconds[:, None] * desk.sessions.year_seconds)
                asset = self._assets_at(position)
                parts.append(
                    (
                        asset.repeat(len(start)),
                        np.tile(start, len(asset)),
                        volatility.reshape(-1, len(_BAND)),
                    )
                )
        asset, time, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(asset, kind="stable")
        return pd.DataFrame(
            values[order], self._index(asset[order], time[order]), _BAND, copy=False
        )

    def _index(self, asset: np.ndarray, time: np.ndarray) -> pd.Index:
        if self._names is None:
            return self._localized(time)
        times, codes = np.unique(time, return_inverse=True)
        levels = [self._assets, self._localized(times)]
        return pd.MultiIndex(
            levels, [asset, codes], names=["asset", "time"], verify_integrity=False
        )

    def _localized(self, time: np.ndarray) -> pd.DatetimeIndex:
        stamps = self._desks[0].sessions.localize(time)
        return (
            stamps if len({d.sessions.tz for d in self._desks}) == 1 else stamps.tz_convert("UTC")
        )
