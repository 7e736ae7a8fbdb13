"""Waiting times between events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol._util.arguments import check_positive
from jaxvol._util.display import Card
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import describe_sessions
from jaxvol.data.yardsticks import RealizedVariance
from jaxvol.errors import DataError

Covariates: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame
RuleKind = Literal[
    "default", "per_day", "predicted", "threshold", "daily", "price_threshold", "trades", "volume"
]


@saveable
@dataclass(frozen=True, eq=False)
class EventRule:
    """How ticks became events, with what was settled from the sample on the way.

    Attributes:
        kind: The argument that chose the events. "daily" is a threshold given for each session.
        size: That argument's value: events a day, a threshold, a number of ticks or a volume.
        corrected: Whether the correction of the credit was asked for.
        window: How many days a predicted threshold looks back.
        spreads: The default threshold's floor, in bid-ask spreads.
        full_day: The seconds of ticks that earn a day all its events under the default rule.
        thin_day: The number of price changes below which a day is thin.
        usual_move: The typical price change, which is the threshold of a flat day.
        dates, realized: The days that thresholds are predicted from, and their own thresholds.
    """

    kind: RuleKind
    size: float = 0
    corrected: bool = False
    window: int | None = None
    spreads: float = 0.0
    full_day: float = 0.0
    thin_day: float | None = None
    usual_move: float | None = None
    dates: np.ndarray | None = None
    realized: np.ndarray | None = None

    @property
    def has_hindsight(self) -> bool:
        """Whether a day's threshold depends on all of that day's ticks."""
        return self.kind in ("default", "per_day")

    def __str__(self) -> str:
        """Return the call that applies this rule."""
        if self.kind == "trades":
            return f"trade_durations(ticks, trades={self.size})"
        if self.kind == "volume":
            return f"volume_durations(ticks, volume={self.size})"
        window = "" if self.window is None else f", window={self.window}"
        arguments = {
            "default": "",
            "predicted": f", per_day={self.size}, predicted=True{window}",
            "daily": ", threshold=<one for each session>",
        }.get(self.kind, f", {self.kind}={self.size}")
        return f"price_durations(ticks{arguments}{'' if self.corrected else ', correction=False'})"


@saveable
@dataclass(frozen=True, eq=False)
class Baseline:
    """The averages of a sample that the ACD family starts from and measures against.

    Attributes:
        mean, geometric_mean: Of the durations.
        longest_series: The length of a day, for durations without a clock.
        covariate_means, covariate_spreads: By name. The spread of a constant is 1.
    """

    mean: float
    geometric_mean: float
    longest_series: float
    covariate_means: dict[str, float]
    covariate_spreads: dict[str, float]

    @classmethod
    def of(cls, data: "Durations") -> "Baseline":
        """Return the baseline that the durations carry from a fit, or else their own."""
        carried, columns = data.baseline, data.covariates.items()
        means = {name: float(column.mean()) for name, column in columns}
        spreads = {name: float(column.std()) if np.ptp(column) else 1.0 for name, column in columns}
        if carried is not None:
            return replace(
                carried,
                covariate_means=means | carried.covariate_means,
                covariate_spreads=spreads | carried.covariate_spreads,
            )
        mean, geometric_mean = data.values.mean(), np.exp(np.log(data.values).mean())
        return cls(float(mean), float(geometric_mean), float(data.tail_start.max()), means, spreads)


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class Durations:
    """Completed spells between events, in independent series: one for each span of a session.

    A series starts at its span's first tick. After its last event comes an unfinished spell,
    the *tail*, which is watched until the span's last tick. A series may hold the tail alone.

    Attributes:
        values: Each spell's length: seconds, or the caller's unit after `from_array`.
        offsets: The spells of series `i` are `offsets[i]:offsets[i + 1]`.
        start: When each spell began, in seconds since its span's open.
        tail_start, tail: When each series' unfinished spell began, and how long it was watched.
        trades, tail_trades: The number of ticks in each spell.
        credit, tail_credit: The variance of the log price that one event stands for: the squared
            log threshold times `correction`. None unless these are price durations.
        threshold: Each series' threshold in log price.
        correction: The factor for threshold bias; 1 is the papers' plain squared threshold.
        sessions: The open hours, or None after `from_array`.
        covariates, tail_covariates: Named values known at the start of each spell.
        notes: How the events were chosen, in sentences.
        rule: The same for `apply`, which repeats it on new ticks. None for ready-made durations.
        baseline: In the data of an applied ACD fit, the averages of the sample that was fitted.
        realized: For price durations of ticks, what checks a fit's total.
        corrections: For those too, each spell's own rough measure of `correction`, or NaN.
        causal: Where each day's threshold comes from its own ticks, the same ticks' durations at
            thresholds from the days before. Forecasts use those.
    """

    values: np.ndarray
    offsets: np.ndarray
    start: np.ndarray
    tail_start: np.ndarray
    tail: np.ndarray
    trades: np.ndarray | None = None
    tail_trades: np.ndarray | None = None
    credit: np.ndarray | None = None
    tail_credit: np.ndarray | None = None
    threshold: np.ndarray | None = None
    correction: float = 1.0
    sessions: Sessions | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    tail_covariates: dict[str, np.ndarray] = field(default_factory=dict)
    rule: EventRule | None = None
    baseline: Baseline | None = None
    realized: RealizedVariance | None = None
    corrections: np.ndarray | None = None
    causal: "Durations | None" = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def span(self) -> np.ndarray:
        """The series of each spell."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def _with_tails(self, spells: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """Return a value of each spell, with that of each series' tail after its last."""
        return np.insert(spells, self.offsets[1:], tails)

    def _with_correction(self, correction: float) -> "Durations":
        assert self.credit is not None and self.tail_credit is not None
        credit, tail = (x * correction / self.correction for x in (self.credit, self.tail_credit))
        return replace(self, credit=credit, tail_credit=tail, correction=correction)

    def __repr__(self) -> str:
        size = f"{len(self):,} in {len(self.tail):,} series"
        unit = "" if self.sessions is None else " s"
        mean = f", mean {self.values.mean():.4g}{unit}" if len(self) else ""
        if self.threshold is None:
            return f"<Durations {size}{mean}>"
        rule = f"median threshold {np.median(self.threshold):.3g}, correction {self.correction:.3f}"
        return f"<Durations {size}{mean}, {rule}>"

    def _repr_html_(self) -> str:
        facts = {"Spells": repr(self).removeprefix("<Durations ").removesuffix(">")}
        if self.sessions is not None:
            facts["Sessions"] = describe_sessions(self.sessions)
        return Card("Durations", facts, notes=self.notes, hint="to_frame() has the spells.").html()

    @classmethod
    def from_array(
        cls, x: ArrayLike, day: ArrayLike | None = None, *, covariates: Covariates | None = None
    ) -> "Durations":
        """Wrap ready-made durations.

        Args:
            x: Positive durations in any unit. Timedeltas become seconds.
            day: A label for each duration. Models restart where it changes. Without it the
                durations are one series.
            covariates: Named columns, or a data frame, of values known when each spell starts.
        """
        values = finite_column(x, "The durations")
        if not len(values):
            raise DataError("There are no durations: the array is empty.")
        if len(bad := np.flatnonzero(values <= 0)):
            raise DataError(
                f"Durations must be positive, but {len(bad):,} are not, the first at position "
                f"{bad[0]} ({values[bad[0]]:g}): sort the events and merge those with equal stamps."
            )
        offsets = day_offsets(day, len(values))
        ends = np.r_[0.0, np.cumsum(values)]
        start = ends[:-1] - np.repeat(ends[offsets[:-1]], np.diff(offsets))
        durations = cls(values, offsets, start, np.diff(ends[offsets]), np.zeros(len(offsets) - 1))
        return durations if covariates is None else durations.with_covariates(covariates)

    @classmethod
    def from_events(
        cls,
        times: Sequence[np.ndarray],
        sessions: Sessions,
        threshold: float | np.ndarray | None = None,
    ) -> "Durations":
        """Build durations from event times, as a simulator has them.

        Args:
            times: For each span, increasing seconds since its open. The first spell starts at the
                open, events after the close are ignored, and the tail runs to the close.
            sessions: The open hours.
            threshold: The threshold in log price, one for all spans or one for each.
        """
        if len(times) != len(sessions.open):
            raise DataError(f"Give event times for {len(sessions.open)} spans, not {len(times)}.")
        edges = []
        for events, close in zip(map(np.asarray, times), sessions.seconds, strict=True):
            edges.append(np.r_[0.0, events[~(events > close)]])
        values = np.concatenate([np.diff(row) for row in edges])
        if not (values > 0).all():
            raise DataError("Event times must be positive and increase within each span.")
        offsets = np.cumsum([0, *(len(row) - 1 for row in edges)])
        start = np.concatenate([row[:-1] for row in edges])
        last = np.array([row[-1] for row in edges])
        durations = cls(values, offsets, start, last, sessions.seconds - last, sessions=sessions)
        if threshold is None:
            return durations
        if np.ndim(threshold) and np.shape(threshold) != (len(edges),):
            raise DataError(f"threshold needs one number, or one for each of {len(edges)} spans.")
        sizes = np.broadcast_to(threshold, len(edges)).tolist()
        each = np.array([check_positive("threshold", size) for size in sizes])
        credit = each**2
        return replace(durations, threshold=each, credit=credit[durations.span], tail_credit=credit)

    def with_covariates(self, covariates: Covariates) -> "Durations":
        """Return a copy with further covariates.

        Args:
            covariates: Named columns, or a data frame. A column holds one value for each spell,
                known at its start; an unfinished spell then repeats the value before it. A Series
                with a zone-aware time index is instead read as of each spell's start.
        """
        if not hasattr(covariates, "items"):
            raise DataError("Give covariates as a mapping from names to columns, or a data frame.")
        spells, tails = dict(self.covariates), dict(self.tail_covariates)
        for key, column in covariates.items():
            name, values = str(key), finite_column(column, f"The values of covariate {key!r}")
            index = getattr(column, "index", None)
            if isinstance(index, pd.DatetimeIndex) and self.sessions is not None:
                span = np.r_[self.span, np.arange(len(self.tail))]
                starts = self.sessions.stamps(span, np.r_[self.start, self.tail_start])
                known = values[_as_of(index, starts, name)]
                spells[name], tails[name] = known[: len(self)], known[len(self) :]
            elif len(values) == len(self):
                spells[name], tails[name] = values, values[np.maximum(self.offsets[1:] - 1, 0)]
            else:
                raise DataError(
                    f"Covariate {name!r} has {len(values):,} values for {len(self):,} durations: "
                    "give one for each, or a Series indexed by time."
                )
        return replace(self, covariates=spells, tail_covariates=tails)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each completed spell: when it started, `duration`, and what is known."""
        span = self.span
        columns: dict[str, np.ndarray | pd.Index] = {"day": span, "start": self.start}
        if (sessions := self.sessions) is not None:
            columns["day"] = sessions.index[sessions.day[span]]
            columns["start"] = sessions.stamps(span, self.start)
        threshold = None if self.threshold is None else self.threshold[span]
        known = {"trades": self.trades, "threshold": threshold, "credit": self.credit}
        columns |= {"duration": self.values} | {k: v for k, v in known.items() if v is not None}
        for name, values in self.covariates.items():
            columns[f"covariate_{name}" if name in columns else name] = values
        return pd.DataFrame(columns)


def finite_column(column: ArrayLike, what: str) -> np.ndarray:
    """Return a copy of one column as finite floats."""
    try:
        values = np.asarray(column)
        if values.dtype.kind == "O":
            values = pd.Series(values.ravel()).infer_objects().to_numpy().reshape(values.shape)
        if values.dtype.kind in "McSU":
            raise TypeError
        values = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
        values = values.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be an array of numbers, not times or text.") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise DataError(f"{what} must be one column, not an array of shape {values.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise DataError(
            f"{what} must be finite, but position {bad[0]} holds {values[bad[0]]}: drop such rows."
        )
    return values


def day_offsets(day: ArrayLike | None, length: int) -> np.ndarray:
    """Return the offsets of the runs of equal labels."""
    if day is None:
        return np.array([0, length])
    if np.shape(day) != (length,):
        raise DataError(f"day needs one label for each of {length:,} values, not {np.shape(day)}.")
    codes = pd.factorize(day if isinstance(day, pd.Series | pd.Index) else np.asarray(day))[0]
    if (codes < 0).any():
        raise DataError(f"day is missing at position {np.argmin(codes)}: label every value.")
    steps = np.diff(codes)
    if (steps < 0).any():
        raise DataError(
            f"The day at position {np.argmax(steps < 0) + 1} came up before: sort by day and time."
        )
    return np.r_[0, np.flatnonzero(steps) + 1, length]


def _as_of(index: pd.DatetimeIndex, times: pd.DatetimeIndex, name: str) -> np.ndarray:
    """Return the last position in `index` at or before each of `times`."""
    if index.tz is None or not index.is_monotonic_increasing:
        raise DataError(f"Covariate {name!r} needs a sorted, zone-aware index: see `tz_localize`.")
    position = index.as_unit("ns").searchsorted(times, side="right") - 1
    if position.min() < 0:
        raise DataError(f"Covariate {name!r} has no value by {times.min()}: start it earlier.")
    return position
