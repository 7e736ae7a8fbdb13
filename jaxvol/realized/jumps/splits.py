"""Splits and futures rolls: changes of price overnight that nobody gained or lost."""

import math
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_flag, check_positive
from jaxvol.errors import DataError, DataWarning, warn

# By the first day at the new price: the old price over the new, or "roll" for the whole gap.
# True only looks for splits and rolls, and False leaves every price as it is.
Adjustments = Mapping[str, float | str] | Mapping[date, float | str] | bool

_WHOLE = (*range(2, 11), 12, 15, 20, 25, 30, 40, 50, 60, 75, 100, 125, 150, 200, 250, 300, 400, 500)
# A rise of a half is more often a takeover than a reverse split, so those are whole numbers only.
_RATIOS = np.array([1.5, 2.5, *_WHOLE, *(1 / n for n in _WHOLE)])
# Crashes and earnings make moves of up to 30%, so smaller splits need the user's or vendor's word.
_LEAST_GAP = -math.log(0.69)
# The next five are in usual daily standard deviations. A split is far beyond the asset's moves...
_FAR = 6.0
# ...misses its ratio only by a night's true return...
_NEAR = 3.0
# ...and is followed by an ordinary session, which real news of that size is not.
_CALM_AFTER_SPLIT = 3.0
# A roll is smaller, so it takes a calmer session, and a pause too short for such a move.
_CALM_AFTER_ROLL = 2.0
_LEAST_ROLL = 1.0
# A roll is also at least this many of the usual gaps in such a pause.
_ROLL_OVER_USUAL_GAP = 10.0
# The least and the most by which a split may miss its ratio, in log price.
_TOLERANCE = (0.03, 0.15)
# No news raises a price fivefold in a night, however wild the next day.
_SURE_RISE = math.log(4.5)
_MONTH = 22
_MOST_NAMED = 5


class Nights(NamedTuple):
    """The evidence about each day's opening gap.

    Attributes:
        labels: Each day's date, or its number.
        gap: The log return since the close before, as a decimal.
        size: An estimate of the day's standard deviation, as a decimal.
        session: The standard deviation of the session, in any unit, if known.
        brief: Whether the market only paused before the day, for an hour or so.
    """

    labels: np.ndarray
    gap: np.ndarray
    size: np.ndarray
    session: np.ndarray | None = None
    brief: np.ndarray | bool = False


def price_ratios(
    nights: Nights, adjust: Adjustments, verb: str, vendor: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return each night's old price over its new one, which is 1 but for splits and rolls.

    The user's ratios come first, then the `vendor`'s, and other nights are judged with a warning.
    `verb` is the function whose `adjust` overrules that.
    """
    if not is_wanted(adjust):
        return np.ones(len(nights.gap))
    given = given_ratios(nights, adjust)
    found, doubtful = _judge(nights)
    found, doubtful = np.where(vendor != 1, vendor, found), doubtful & (vendor == 1)
    if (taken := np.isnan(given) & (found != 1)).any():
        warn(
            "Overnight returns that look like a split or a roll were taken out: "
            f"{_listing(nights, taken, found)}. For a real move, "
            f"{_remedy(nights, taken, 1, verb)}",
            DataWarning,
        )
    if (kept := np.isnan(given) & doubtful).any():
        warn(
            f"Very large overnight returns were kept as real: {_listing(nights, kept)}. For a "
            f"split, {_remedy(nights, kept, _nearest(nights.gap[kept])[0], verb)}",
            DataWarning,
        )
    return np.where(np.isnan(given), found, given)


def is_wanted(adjust: Adjustments) -> bool:
    """Check the type of `adjust`, and tell whether prices are adjusted at all."""
    if isinstance(adjust, Mapping | pd.Series):
        return True
    try:
        return check_flag("adjust", adjust)
    except DataError:
        raise DataError(
            f"adjust must be True, False or ratios by date, as {{'2020-08-31': 4}}, not {adjust!r}."
        ) from None


def given_ratios(nights: Nights, adjust: Adjustments) -> np.ndarray:
    """Return the user's ratio for each night, or NaN. One that creates a jump is refused."""
    ratios, labels = np.full(len(nights.gap), np.nan), nights.labels
    allowed = np.clip(np.nan_to_num(_FAR * _usual(nights.size), nan=np.inf), *_TOLERANCE)
    for key, value in adjust.items() if isinstance(adjust, Mapping | pd.Series) else ():
        is_roll = isinstance(value, str) and value == "roll"
        ratio = np.nan if is_roll else check_positive(f"The ratio of {key}, unless 'roll',", value)
        day = _label(key, labels)
        if not labels[0] <= day <= labels[-1]:
            warn(f"adjust names {key}, which lies outside the data.", DataWarning)
            continue
        row = np.searchsorted(labels, day)
        if labels[row] != day:
            raise DataError(
                f"adjust names {key}, which is no day of the data. Give the first day at the new "
                f"price, such as {_name(labels[row])}."
            )
        gap = np.nan_to_num(nights.gap[row])
        ratios[row] = math.exp(-gap) if is_roll else ratio
        if abs(left := nights.gap[row] + math.log(ratios[row])) > abs(gap) + allowed[row]:
            raise DataError(
                f"The ratio {ratio:g} widens the gap on {key} from {math.expm1(gap):+.1%} to "
                f"{math.expm1(left):+.1%}. "
                + (
                    f"It is the old price over the new: give {1 / ratio:g}."
                    if abs(gap - math.log(ratio)) < abs(gap) / 2
                    else "The prices seem to be adjusted already, as Yahoo's are: leave it out."
                )
            )
    return ratios


def _label(key: object, labels: np.ndarray) -> np.datetime64 | int:
    if labels.dtype.kind != "M":
        if isinstance(key, int | np.integer):
            return int(key)
        raise DataError(f"These days have no dates, so adjust takes their numbers, not {key!r}.")
    try:
        if isinstance(key, str | date | np.datetime64):
            return np.datetime64(pd.to_datetime(key, format="ISO8601").strftime("%Y-%m-%d"))
    except ValueError:
        pass
    raise DataError(f"adjust takes dates written as 2020-08-31, not {key!r}.")


def _usual(x: np.ndarray) -> np.ndarray:
    """Return the median of the month before each day. The first month has to judge itself."""
    usual = pd.Series(x).rolling(_MONTH, min_periods=1).median().ffill().bfill().to_numpy()
    return usual[np.maximum(np.arange(len(x)) - 1, min(_MONTH, len(x)) - 1)]


def _nearest(gap: np.ndarray) -> np.ndarray:
    return _RATIOS[np.abs(gap[:, None] + np.log(_RATIOS)).argmin(axis=1)]


def _judge(nights: Nights) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios that the evidence supports, and where it falls short for a huge gap."""
    gap, usual = np.nan_to_num(nights.gap), _usual(nights.size)
    ratio, huge = _nearest(gap), abs(gap) > np.maximum(_LEAST_GAP, _FAR * usual)

    def is_calm(limit: float) -> np.ndarray | bool:
        return nights.session is None or ~(nights.session > limit * _usual(nights.session))

    # The larger the gap, and the more is known of the session, the less its ratio has to prove.
    plain = abs(np.log(ratio)) > math.log(3 if nights.session is None else 1.5) + 1e-9
    tolerance = np.where(plain, _TOLERANCE[1], np.clip(_NEAR * usual, *_TOLERANCE))
    near = abs(gap + np.log(ratio)) <= tolerance
    # From closes alone, a 3-for-2 split cannot be told from a crash.
    telling = nights.session is not None or ratio != _RATIOS[0]
    split = huge & near & telling & (is_calm(_CALM_AFTER_SPLIT) | (gap > _SURE_RISE))
    usual_gap = _usual(np.where(nights.brief, abs(nights.gap), np.nan))
    least = np.maximum(_LEAST_ROLL * usual, _ROLL_OVER_USUAL_GAP * usual_gap)
    roll = nights.brief & (abs(gap) > least) & is_calm(_CALM_AFTER_ROLL)
    ratios = np.where(split, ratio, np.exp(-np.where(roll, gap, 0.0)))
    return ratios, huge & (ratios == 1)


def _name(label: np.generic) -> str:
    return str(label.astype("datetime64[D]") if isinstance(label, np.datetime64) else label)


def _listing(nights: Nights, chosen: np.ndarray, ratios: np.ndarray | None = None) -> str:
    rows = np.flatnonzero(chosen)
    named = [
        f"{math.expm1(nights.gap[row]):+.1%} on {_name(nights.labels[row])}"
        + ("" if ratios is None else f" (ratio {ratios[row]:.4g})")
        for row in rows[:_MOST_NAMED]
    ]
    more = f" and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
    return ", ".join(named) + more


def _remedy(nights: Nights, chosen: np.ndarray, ratio: float, verb: str) -> str:
    day = _name(nights.labels[chosen.argmax()])
    if nights.labels.dtype.kind != "M":
        return f"pass adjust={{{day}: {ratio:.6g}}} to {verb}."
    return (
        f"pass adjust={{'{day}': {ratio:.6g}}} to {verb}, or --adjust {day}={ratio:.6g} on the "
        "command line."
    )
