"""Ticks to the durations between price, trade or volume events."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count, check_flag, check_positive
from jaxvol.data import thresholds as daily
from jaxvol.data.durations import Durations, EventRule
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.data.yardsticks import RealizedVariance, measured_corrections
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.kernels.crossing import Levels

PER_DAY = 78
# The default threshold's floor in spreads: the first at which noise does not swamp the events.
_SPREADS = (2.5, 3.5, 5, 7)
# An event that stands for less than this share of its squared threshold is mostly noise.
_NOISY = 1 / 3
_MIN_CORRECTION = 0.1

Days = list[list[Levels]]


class Thresholds(NamedTuple):
    """Each session's threshold, NaN before the first forecast, and how they were chosen."""

    sizes: np.ndarray
    rule: EventRule
    notes: tuple[str, ...]


def price_durations(
    ticks: Ticks,
    *,
    per_day: int | None = None,
    threshold: float | Sequence[float] | pd.Series | None = None,
    price_threshold: float | None = None,
    predicted: bool = False,
    window: int | None = None,
    correction: bool = True,
) -> Durations:
    """Return the times that the price takes to move by a threshold, up or down.

    Give one of `per_day`, `threshold` and `price_threshold`. With none, the aim is 78 events a
    day, but the threshold is kept at 2.5 bid-ask spreads or more.

    Args:
        ticks: The prices.
        per_day: Give each day the threshold at which its own ticks make this many events.
        threshold: A move in log price: one number, one for each session, or a Series by date.
        price_threshold: A move in currency.
        predicted: With `per_day`, forecast each day's threshold from earlier days only, as Li,
            Nolte, Nolte and Yu (2025) do. The first day has no forecast and is left out.
        window: The number of days that a forecast looks back; all of them by default.
        correction: Correct the variance credited to an event for overshoot and noise. If False
            it is the squared threshold, as in the papers.
    """
    check_ticks(ticks)
    predicted, correction = check_flag("predicted", predicted), check_flag("correction", correction)
    rules = {"per_day": per_day, "threshold": threshold, "price_threshold": price_threshold}
    if len(given := [name for name, value in rules.items() if value is not None]) > 1:
        raise DataError(f"Give only one of {' and '.join(given)}.")
    if predicted and per_day is None:
        raise DataError("predicted=True forecasts the threshold for per_day: give per_day too.")
    if window is not None and not predicted:
        raise DataError("window is the history of a predicted threshold: add predicted=True.")
    days = price_paths(ticks, in_currency=price_threshold is not None)
    if price_threshold is not None:
        size = check_positive("price_threshold", price_threshold)
        chosen = fixed_thresholds(days, EventRule("price_threshold", size))
    elif threshold is not None:
        chosen = _given_thresholds(ticks, days, threshold)
    elif per_day is None:
        chosen = _safe_thresholds(ticks, days)
    elif predicted:
        window = None if window is None else check_count("window", window)
        rule = EventRule("predicted", check_count("per_day", per_day), window=window)
        chosen = predicted_thresholds(ticks, days, rule)
    else:
        chosen = _own_thresholds(ticks, days, check_count("per_day", per_day))
    return crossings(ticks, days, chosen._replace(rule=replace(chosen.rule, corrected=correction)))


def trade_durations(ticks: Ticks, *, trades: int = 1) -> Durations:
    """Return the times that `trades` ticks take. Ticks with equal stamps count as one."""
    check_ticks(ticks)
    rule = EventRule("trades", check_count("trades", trades))
    events = [np.arange(0, size, trades) for size in np.diff(ticks.offsets)]
    durations = _between(ticks, events, f"no session has more than {trades:,} ticks")
    return replace(durations, rule=rule, notes=(f"A spell lasts {trades:,} tick(s).",))


def volume_durations(ticks: Ticks, *, volume: float) -> Durations:
    """Return the times in which at least `volume` is traded. Any excess is not carried over."""
    check_ticks(ticks)
    size = ticks.extra.get("size")
    if size is None or not (np.isfinite(size) & (size >= 0)).all():
        raise DataError(
            "Volume durations need a size of zero or more for every tick: name its column with "
            "columns={'size': ...} when reading."
        )
    rule = EventRule("volume", check_positive("volume", volume))
    sizes = np.full(len(ticks.sessions.open), rule.size)
    traded = np.concatenate([np.cumsum(s, dtype=float) for s in np.split(size, ticks.offsets[1:])])
    events = _events(daily.daily_paths(ticks, traded), sizes)
    durations = _between(ticks, events, f"no session trades a volume of {volume:g}")
    note = f"A spell lasts until a volume of {volume:g} has traded."
    return replace(durations, rule=rule, notes=(note,))


def as_durations(data: object) -> Durations:
    """Return what a duration model fits when it is given durations, ticks or a plain array."""
    if isinstance(data, Durations):
        return data
    if isinstance(data, Ticks):
        return price_durations(data)
    if not hasattr(data, "__array__") and not isinstance(data, list | tuple):
        raise DataError(
            f"A duration model takes Ticks, Durations or an array of durations, not "
            f"{type(data).__name__}: read files with read_ticks."
        )
    return Durations.from_array(data)


def price_paths(ticks: Ticks, *, in_currency: bool) -> Days:
    """Return each session's prices or their logs, refusing prices that never change."""
    days = daily.daily_paths(ticks, ticks.price if in_currency else np.log(ticks.price))
    if all(len(path.levels) == 1 for day in days for path in day):
        raise DataError(
            "The price never changes within a session, so there is no volatility to estimate: "
            "check the price column and the session hours."
        )
    return days


def crossings(
    ticks: Ticks,
    days: Days,
    thresholds: Thresholds,
    factor: float | None = None,
    usual: float | None = None,
) -> Durations:
    """Return the price durations at these thresholds.

    Args:
        factor, usual: A fit's correction, and its usual threshold, which the first day expects.
    """
    if first := int(np.argmax(np.isfinite(thresholds.sizes))):
        ticks, days = ticks.select(start=str(ticks.sessions.dates[first])), days[first:]
        thresholds = thresholds._replace(sizes=thresholds.sizes[first:])
    durations, causal = _crossings(ticks, days, thresholds, factor), None
    if thresholds.rule.has_hindsight:
        sizes = daily.carried_forward(thresholds.sizes, usual or float(np.median(thresholds.sizes)))
        with suppress(DataError):  # No price may move by those.
            expected = Thresholds(sizes, EventRule("daily"), ())
            causal = _crossings(ticks, days, expected, durations.correction)
    return replace(durations, realized=RealizedVariance.of(ticks), causal=causal)


def _crossings(ticks: Ticks, days: Days, thresholds: Thresholds, factor: float | None) -> Durations:
    sizes, rule, notes = thresholds
    sizes = sizes[ticks.sessions.day]
    events = _events(days, sizes)
    durations = _between(ticks, events, f"the price never moves by {sizes.min():g}")
    in_currency = rule.kind == "price_threshold"
    in_logs = [
        size / ticks.price[offset + row] if in_currency else np.full(len(row), size)
        for size, offset, row in zip(sizes, ticks.offsets, events, strict=False)
    ]
    squares = [row[:-1] ** 2 for row in in_logs]
    if factor is None:
        factor, note = _correction(ticks, events, squares, rule)
    else:
        note = carried_credit_note(factor)
    return replace(
        durations,
        credit=factor * np.concatenate(squares),
        tail_credit=factor * np.array([row[-1] ** 2 for row in in_logs]),
        threshold=np.array([row.mean() for row in in_logs]) if in_currency else sizes,
        correction=factor,
        rule=rule,
        notes=(*notes, note),
        corrections=measured_corrections(ticks, events, squares),
    )


def carried_credit_note(factor: float) -> str:
    return f"An event is credited with {factor:.3f} times the squared threshold, as in the fit."


def fixed_thresholds(days: Days, rule: EventRule) -> Thresholds:
    """Return the one threshold of a rule for every day."""
    scale = "price" if rule.kind == "price_threshold" else "log price"
    note = f"An event is a move of {rule.size:g} in {scale}."
    return Thresholds(np.full(len(days), rule.size), rule, (note,))


def _given_thresholds(
    ticks: Ticks, days: Days, threshold: float | Sequence[float] | pd.Series
) -> Thresholds:
    dates = ticks.sessions.index
    if np.ndim(threshold) == 0:
        size = check_positive("threshold", threshold)
        return fixed_thresholds(days, EventRule("threshold", size))
    if isinstance(threshold, pd.Series) and isinstance(threshold.index, pd.DatetimeIndex):
        threshold = threshold.reindex(dates)
    if np.shape(threshold) != dates.shape:
        raise DataError(f"threshold needs one number, or one for each of {len(dates)} sessions.")
    pairs = zip(np.asarray(threshold), ticks.sessions.dates, strict=True)
    sizes = np.array([check_positive(f"The threshold for {date}", size) for size, date in pairs])
    return Thresholds(sizes, EventRule("daily"), ("Each day's threshold was given.",))


def own_ticks_note(rule: EventRule) -> str:
    return f"Each day's threshold is set from its own ticks to give {rule.size} events."


def _own_thresholds(ticks: Ticks, days: Days, per_day: int) -> Thresholds:
    sizes = np.array([daily.realized_threshold(day, per_day) for day in days])
    rule = EventRule("per_day", per_day)
    return mend_thin_days(ticks, days, Thresholds(sizes, rule, (own_ticks_note(rule),)))


def watched_seconds(ticks: Ticks) -> np.ndarray:
    """Return how long each session's ticks last."""
    seconds = (ticks.time[ticks.offsets[1:] - 1] - ticks.time[ticks.offsets[:-1]]) / SECOND
    return np.bincount(ticks.sessions.day, seconds)


def full_day(watched: np.ndarray) -> float:
    """Return the seconds of a day that is not short."""
    return float(np.quantile(watched[watched > 0], 0.75))


def default_events(watched: np.ndarray, full: float) -> np.ndarray:
    """A short day gets fewer events, so that its durations are like those of the others."""
    return np.ceil(PER_DAY * np.minimum(watched / full, 1))


def _safe_thresholds(ticks: Ticks, days: Days) -> Thresholds:
    watched, spreads = watched_seconds(ticks), daily.spreads(days)
    events = default_events(watched, full_day(watched))
    for multiple in _SPREADS:
        floors = multiple * spreads
        sizes = np.array(list(map(daily.realized_threshold, days, events, floors)))
        if not _is_mostly_noise(ticks, days, sizes):
            break
    rule = EventRule("default", PER_DAY, spreads=multiple, full_day=full_day(watched))
    notes = [own_ticks_note(rule)]
    at_floor = [sum(p.counts(floors[[i]])[0] for p in day) for i, day in enumerate(days)]
    if widened := np.sum((at_floor < events) & np.isfinite(sizes)):
        notes.append(
            f"On {widened} of {len(days)} days it was widened to {multiple} bid-ask spreads, "
            "which gives fewer events."
        )
    return mend_thin_days(ticks, days, Thresholds(sizes, rule, tuple(notes)))


def _is_mostly_noise(ticks: Ticks, days: Days, sizes: np.ndarray) -> bool:
    """Tell whether noise triggers nearly two thirds of the events at these daily thresholds."""
    sizes = np.nan_to_num(sizes, nan=1.0)[ticks.sessions.day]
    events = _events(days, sizes)
    squares = [np.full(len(row) - 1, size**2) for row, size in zip(events, sizes, strict=True)]
    enough = sum(map(len, squares)) >= 5 * daily.MIN_EVENTS
    return enough and daily.bias_correction(ticks, events, squares) < 1.1 * _NOISY


def mend_thin_days(
    ticks: Ticks, days: Days, thresholds: Thresholds, usual: float | None = None
) -> Thresholds:
    """Keep days with hardly any price changes from passing for volatile ones.

    A model credits long spells with many events' worth of variance, so their threshold must not
    be wider than `usual`, by default that of the other days. A flat day gets the typical price
    change, which it failed to make.
    """
    sizes, rule, notes = thresholds
    moves = [daily.moves(day) for day in days]
    counts = np.array([len(day) for day in moves])
    if rule.thin_day is None:
        rule = replace(
            rule,
            thin_day=float(min(rule.size, np.quantile(counts[counts > 0], 0.75) / 4)),
            usual_move=float(np.median([np.median(day) for day in moves if len(day)])),
        )
    if not (is_thin := counts < rule.thin_day).any():
        return Thresholds(sizes, rule, notes)
    widest = np.median(sizes[~is_thin]) if usual is None else usual
    sizes = np.where(is_thin, np.minimum(sizes, widest), sizes)
    sizes[counts == 0] = rule.usual_move
    note = (
        f"The price hardly changes on {is_thin.sum()} of {len(days)} days, first on "
        f"{ticks.sessions.dates[is_thin][0]}: do not rely on their variance."
    )
    warn(note, DataWarning)
    return Thresholds(sizes, rule, (*notes, note))


def predicted_thresholds(ticks: Ticks, days: Days, rule: EventRule) -> Thresholds:
    """Forecast each day's threshold from the earlier days of the ticks and of the rule."""
    dates = ticks.sessions.dates
    realized = np.array([daily.realized_threshold(day, rule.size) for day in days])
    if rule.dates is not None and rule.realized is not None:
        dates, firsts = np.unique(np.r_[dates, rule.dates], return_index=True)
        realized = np.r_[realized, rule.realized][firsts]
    wanted = np.isin(dates, ticks.sessions.dates)
    sizes, is_har = (part[wanted] for part in daily.predict_thresholds(realized, rule.window))
    if not (known := np.isfinite(sizes).sum()):
        raise DataError("A predicted threshold needs an earlier day: add days, or drop predicted.")
    note = f"Each day's threshold for {rule.size} events is forecast from earlier days"
    if known < len(days):
        note += f"; the first {len(days) - known} day(s) have no forecast and are left out"
    notes = [f"{note}."]
    if simple := known - is_har.sum():
        notes.append(
            f"On {simple} of {known} days the forecast is an exponentially weighted mean: the HAR "
            f"regression needs {daily.HAR_DAYS} earlier days and a plausible result."
        )
    return Thresholds(sizes, replace(rule, dates=dates, realized=realized), tuple(notes))


def _events(days: Days, sizes: np.ndarray) -> list[np.ndarray]:
    paths = (path for day in days for path in day)
    return [path.events(size) for path, size in zip(paths, sizes, strict=True)]


def _between(ticks: Ticks, events: list[np.ndarray], if_none: str) -> Durations:
    """Return the spells between the ticks at the given positions in each span."""
    counts = np.array([len(row) - 1 for row in events])
    if not counts.sum():
        raise DataError(f"There is no event, as {if_none}: ask for a smaller one.")
    rows = [row + first for row, first in zip(events, ticks.offsets, strict=False)]
    begin, end = (np.concatenate([row[part] for row in rows]) for part in (np.s_[:-1], np.s_[1:]))
    last_event, last_tick = np.array([row[-1] for row in rows]), ticks.offsets[1:] - 1
    time, opens = ticks.time, ticks.sessions.open
    return Durations(
        values=(time[end] - time[begin]) / SECOND,
        offsets=np.r_[0, np.cumsum(counts)],
        start=(time[begin] - np.repeat(opens, counts)) / SECOND,
        tail_start=(time[last_event] - opens) / SECOND,
        tail=(time[last_tick] - time[last_event]) / SECOND,
        trades=end - begin,
        tail_trades=last_tick - last_event,
        sessions=ticks.sessions,
    )


def _correction(
    ticks: Ticks, events: list[np.ndarray], squares: list[np.ndarray], rule: EventRule
) -> tuple[float, str]:
    """Return the multiple of the squared threshold that an event stands for, and its note."""
    plain = "An event is credited with the plain squared threshold."
    if not rule.corrected:
        return 1.0, plain
    if sum(map(len, squares)) < daily.MIN_EVENTS:
        return 1.0, f"{plain} There are too few events to correct it."
    factor = daily.bias_correction(ticks, events, squares)
    if factor < _NOISY:
        warn(
            "Most price events are bid-ask bounce or other noise, so variances are "
            "unreliable: use a wider threshold or fewer events a day.",
            DataWarning,
        )
    factor = max(factor, _MIN_CORRECTION)
    return factor, (
        f"An event is credited with {factor:.3f} times the squared threshold, to correct "
        "for overshoot and noise."
    )


def check_ticks(ticks: object) -> None:
    """Refuse anything but `Ticks`."""
    if not isinstance(ticks, Ticks):
        raise DataError(
            f"Expected Ticks, not {type(ticks).__name__}: use read_ticks or Ticks.from_frame."
        )
