"""New data made as a fit's own were, so that its parameters mean the same for them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.data import events, thresholds as daily
from jaxvol.data.changes import PriceChanges, as_price_changes, price_changes
from jaxvol.data.durations import Durations, EventRule, RuleKind
from jaxvol.data.events import Days, Thresholds
from jaxvol.data.sessions import SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, warn

# Hours that are inferred from two samples of one market differ by a few minutes.
_SAME_HOURS = 0.02
# Version 0.1.0 saved no rule, but began its notes with one of these.
_NOTES: dict[RuleKind, str] = {
    "price_threshold": r"An event is a move of (\S+) in price",
    "per_day": r"Each day's threshold is set from its own ticks to give (\d+)",
    "predicted": r"Each day's threshold for (\d+) events is forecast",
    "trades": r"A spell lasts ([\d,]+) tick",
    "volume": r"A spell lasts until a volume of (\S+)",
}


def durations_like(fitted: Durations, data: object) -> Durations:
    """Return ticks as durations by the rule of `fitted`, or check ready-made ones against it."""
    rule = rule_of(fitted)
    if not isinstance(data, Ticks):
        return _checked(events.as_durations(data), fitted, rule)
    if rule is None:
        raise DataError(
            "The fit is of ready-made durations, so it cannot tell which ticks are events. Make "
            "durations of the new ticks in the same way and unit, and apply it to those."
        )
    if rule.kind == "trades":
        return events.trade_durations(data, trades=int(rule.size))
    if rule.kind == "volume":
        return events.volume_durations(data, volume=rule.size)
    days = events.price_paths(data, in_currency=rule.kind == "price_threshold")
    assert fitted.threshold is not None
    thresholds, usual = _thresholds(fitted, rule, data, days), float(np.median(fitted.threshold))
    return events.crossings(data, days, thresholds, fitted.correction, usual)


def changes_like(fitted: PriceChanges, data: object) -> PriceChanges:
    """Return ticks as changes at the step and tick size of `fitted`, or check ready-made ones."""
    if not isinstance(data, Ticks):
        changes = as_price_changes(data)
        if (changes.step, changes.tick_size) != (fitted.step, fitted.tick_size):
            _warn_of_other_rule(_changes_call(fitted), _changes_call(changes))
        return changes
    if fitted.tick_size is None:
        raise DataError(
            "The fit is of ready-made price changes, so it knows no step or tick size. Make "
            "changes of the new ticks in the same way, and apply it to those."
        )
    every = None if fitted.step is None else pd.Timedelta(round(fitted.step * SECOND))
    return price_changes(data, every, fitted.tick_size)


def check_hours(fitted: Sessions | None, new: Sessions | None) -> None:
    """Warn if a curve over the fit's day would be stretched over a day of another length."""
    if fitted is not None and new is not None and abs(new.length / fitted.length - 1) > _SAME_HOURS:
        warn(
            f"The fit's diurnal curve is for sessions of {fitted.length / 3600:.3g} hours "
            f"({fitted.name}), and these last {new.length / 3600:.3g} ({new.name}), so it falls "
            "on other times of day: read both with the same `session`.",
            DataWarning,
        )


def rule_of(data: Durations) -> EventRule | None:
    """Return the rule that made the durations, from their notes and fields if they hold none."""
    if data.rule is not None or data.sessions is None:
        return data.rule
    notes = " ".join(data.notes)
    corrected = data.correction != 1 or "too few events to correct" in notes
    for kind, pattern in _NOTES.items():
        if found := re.match(pattern, notes):
            number = float(found[1].replace(",", ""))
            rule = EventRule(kind, int(number) if number.is_integer() else number, corrected)
            is_unclear = kind == "per_day" and number == events.PER_DAY
            return _default_or_per_day(data, data.sessions, rule, notes) if is_unclear else rule
    if data.threshold is None:
        return None
    if np.ptp(data.threshold) or notes.startswith("Each day's threshold was given"):
        return EventRule("daily", corrected=corrected)
    return EventRule("threshold", float(data.threshold[0]), corrected)


def _default_or_per_day(
    data: Durations, sessions: Sessions, rule: EventRule, notes: str
) -> EventRule:
    """The two rules share a note. A floor that was reached tells them apart, or short days do."""
    lasted = np.bincount(data.span, data.values, len(data.tail)) + data.tail
    watched, counts = (np.bincount(sessions.day, each) for each in (lasted, np.diff(data.offsets)))
    default = replace(rule, kind="default", full_day=events.full_day(watched))
    if widened := re.search(r"widened to (\S+) bid-ask", notes):
        return replace(default, spreads=float(widened[1]))
    scaled = events.default_events(watched, default.full_day)
    return default if np.abs(counts - scaled).sum() <= np.abs(counts - rule.size).sum() else rule


def _thresholds(fitted: Durations, rule: EventRule, ticks: Ticks, days: Days) -> Thresholds:
    if rule.kind in ("threshold", "price_threshold"):
        return events.fixed_thresholds(days, rule)
    assert fitted.sessions is not None and fitted.threshold is not None
    by_date = pd.Series(fitted.threshold).groupby(fitted.sessions.index[fitted.sessions.day]).max()
    own = by_date.reindex(ticks.sessions.index).to_numpy()
    if rule.kind == "daily":
        if np.isnan(own).any():
            raise DataError(
                "The fit's thresholds were given day by day, and there is none for "
                f"{ticks.sessions.dates[np.isnan(own)][0]}: apply it to {rule}."
            )
        return Thresholds(own.copy(), rule, ("Each day's threshold was given.",))
    # A threshold may depend on the days around it, so the fit's own days keep theirs.
    is_own = _are_own_days(fitted, ticks, days)
    if rule.kind == "predicted" and rule.dates is None and is_own.all():
        return Thresholds(own.copy(), rule, fitted.notes[:1])
    if rule.kind == "predicted":
        chosen = _predicted(rule, ticks, days)
    else:
        chosen = _from_own_ticks(rule, ticks, days, usual=float(by_date.median()))
    return chosen._replace(sizes=np.where(is_own, own, chosen.sizes))


def _are_own_days(fitted: Durations, ticks: Ticks, days: Days) -> np.ndarray:
    """Tell which sessions have the date of one of the fit's, and at its threshold its events."""
    assert fitted.sessions is not None and fitted.threshold is not None
    dates = fitted.sessions.dates[fitted.sessions.day]
    spells = np.split(fitted.values, fitted.offsets[1:])
    times = np.split(ticks.time, ticks.offsets[1:])
    is_own = np.zeros(len(days), bool)
    for day, paths in enumerate(days):
        theirs = np.flatnonzero(dates == ticks.sessions.dates[day])
        ours = np.flatnonzero(ticks.sessions.day == day)
        is_own[day] = len(theirs) == len(ours) and all(
            np.array_equal(np.diff(times[new][path.events(size)]) / SECOND, spells[old])
            for path, new, old, size in zip(
                paths, ours, theirs, fitted.threshold[theirs], strict=True
            )
        )
    return is_own


def _predicted(rule: EventRule, ticks: Ticks, days: Days) -> Thresholds:
    if rule.dates is None:
        warn(
            "This fit was saved without the days and the window that its thresholds were "
            "predicted from, so they are predicted from the ticks given, with no window. Include "
            "the earlier days, or fit again.",
            DataWarning,
        )
    return events.predicted_thresholds(ticks, days, rule)


def _from_own_ticks(rule: EventRule, ticks: Ticks, days: Days, usual: float) -> Thresholds:
    """A new day's threshold depends on the fit and on that day, and on no other new day."""
    counts, floors = np.full(len(days), rule.size), np.zeros(len(days))
    notes = [events.own_ticks_note(rule)]
    if rule.kind == "default":
        counts = events.default_events(events.watched_seconds(ticks), rule.full_day)
    if rule.spreads:
        floors = rule.spreads * np.nan_to_num([daily.spread(day) for day in days])
        notes.append(f"As in the fit, it is at least {rule.spreads} bid-ask spreads.")
    sizes = np.array(list(map(daily.realized_threshold, days, counts, floors)))
    return events.mend_thin_days(ticks, days, Thresholds(sizes, rule, tuple(notes)), usual)


def _checked(data: Durations, fitted: Durations, rule: EventRule | None) -> Durations:
    """Give durations of the fit's rule its correction, and warn of any others."""
    theirs = rule_of(data)
    if not _agree(rule, theirs):
        _warn_of_other_rule(_durations_call(rule), _durations_call(theirs))
        return data
    if data.credit is None or data.tail_credit is None or data.correction == fitted.correction:
        return data
    notes = [note for note in data.notes if not note.startswith("An event is credited")]
    credited = (*notes, events.carried_credit_note(fitted.correction))
    return replace(data._with_correction(fitted.correction), notes=credited)


def _agree(ours: EventRule | None, theirs: EventRule | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    if (ours.size, ours.corrected) != (theirs.size, theirs.corrected):
        return False
    # A rule that was recovered from notes may lack its floor, or its history and window.
    if {ours.kind, theirs.kind} <= {"default", "per_day"}:
        is_vague = any(rule.kind == "default" and not rule.spreads for rule in (ours, theirs))
        return is_vague or ours.spreads == theirs.spreads
    is_vague = ours.dates is None or theirs.dates is None
    return ours.kind == theirs.kind and (is_vague or ours.window == theirs.window)


def _durations_call(rule: EventRule | None) -> str:
    if rule is None:
        return "an array"
    return f"{rule} with a floor of {rule.spreads} spreads" if rule.spreads else str(rule)


def _changes_call(changes: PriceChanges) -> str:
    if changes.tick_size is None:
        return "an array"
    every = None if changes.step is None else f"{changes.step:g}s"
    return f"price_changes(ticks, every={every!r}, tick_size={changes.tick_size:g})"


def _warn_of_other_rule(ours: str, theirs: str) -> None:
    warn(
        f"The fit's data came from {ours} and these from {theirs}, so its parameters may not "
        "describe them and the results may be far off. Make both in the same way, or fit again.",
        DataWarning,
    )
