"""The usual variance over the day and the week, kept as far as the days agree on it."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import CALENDAR_DAYS
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.binning.rows import WEEK, Calendar
from jaxvol.models.tick_sv.calibration import Usual
from jaxvol.models.tick_sv.equations import diurnal_sd

# One bin counts as at most this many times its day's mean.
_WILDEST = 30.0
# The spline is fitted by this many steps of Fisher's scoring, none longer than this in any term.
_SCORING_STEPS, _LONGEST_STEP = 6, 0.5
# Bursts make this many bins worth one observation of unit variance.
_BINS_AN_OBSERVATION = 10.0
# No time of day is taken as calmer than this share of the spline.
_CALMEST = 0.05
# A pattern is taken apart into what lasts about this many bins, and what lasts one.
_WIDTHS = (40.0, 8.0, 1.5)
# With fewer days than this, their spread says too little about a mean's error.
_FEWEST_DAYS = 5
# A single time of day stands by itself beyond this many standard errors.
_SHARP = 3.5
# A pattern's strength is taken this many standard errors below its estimate, so noise gives none.
_CAUTION = 1.5
# A day is compared with those within about this many days, to tell the days of the week apart.
_NEAR_DAYS = 7.0


class Seasons(NamedTuple):
    """The fields of `Calibration`."""

    curve: tuple[float, ...]
    pattern: tuple[float, ...]
    weekdays: tuple[float, ...]


def learn_seasons(
    net: np.ndarray, weight: np.ndarray, calendar: Calendar, terms: int, usual: Usual | None = None
) -> Seasons:
    """Return the seasons of the bins' variances, with a spline of so many terms.

    Where a panel has usual ones, only the difference from those is learnt, and so shrunk to them.
    """
    if usual is not None and terms:
        given = np.array(usual.curve), np.array(usual.pattern), np.array(usual.weekdays)
        season = (given[0] + given[1])[calendar.slot] + given[2][calendar.weekday]
        own = learn_seasons(net / np.exp(season), weight, calendar, terms)
        return Seasons(*(tuple((a + b).tolist()) for a, b in zip(given, own, strict=True)))
    basis = spline_basis((np.arange(calendar.slots) + 0.5) / calendar.slots, terms)
    day, slot = calendar.day, calendar.slot
    mass, total = by_day(weight, calendar), by_day(weight * net, calendar)
    # The spline has the model's own prior, so that a few days give no extreme curve.
    prior = _BINS_AN_OBSERVATION * np.diag(diurnal_sd(np.arange(1, terms + 1)) ** -2)
    information, slopes = basis.T * mass.sum(axis=0) @ basis + prior, np.zeros(terms)
    for _ in range(_SCORING_STEPS):
        curve = basis @ slopes
        levels = ratio((total / np.exp(curve)).sum(axis=1), mass.sum(axis=1))
        weight = np.where(levels[day] > 0, weight, 0.0)
        relative = np.clip(ratio(net, levels[day] * np.exp(curve[slot])), -_WILDEST, _WILDEST)
        errors = relative - ratio(np.sum(weight * relative), weight.sum())
        score = by_day(weight * errors, calendar).sum(axis=0) @ basis - prior @ slopes
        slopes = slopes + np.clip(
            np.linalg.solve(information, score), -_LONGEST_STEP, _LONGEST_STEP
        )

    sharp = _daily_pattern(errors, weight, calendar) if terms else np.zeros(calendar.slots)
    logs, splines = np.log(np.maximum(1 + sharp, _CALMEST)), np.c_[np.ones(len(basis)), basis]
    # What a spline can follow is left to the model's own.
    pattern = logs - splines @ np.linalg.lstsq(splines, logs)[0]
    curve = curve + logs - pattern
    weekdays = np.zeros(WEEK)
    if calendar.sessions.per_year == CALENDAR_DAYS:
        weekdays = _weekdays(levels, np.bincount(day, weight), calendar)
    return Seasons(*(tuple(x.tolist()) for x in (curve - curve.mean(), pattern, weekdays)))


def by_day(values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return the sums of the bins' values as `(days, slots)`."""
    shape = len(calendar.sessions.dates), calendar.slots
    cells = calendar.day * calendar.slots + calendar.slot
    return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)


def pooled(values: np.ndarray, width: float) -> np.ndarray:
    """Return sums along the last axis, with weights that fade exponentially on both sides."""
    reach = int(6 * width)
    weights = np.exp(-np.abs(np.arange(-reach, reach + 1)) / width)
    return np.apply_along_axis(np.convolve, -1, values, weights)[..., reach:-reach]


def _daily_pattern(values: np.ndarray, weight: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return the mean of the values in each slot, shrunk towards 0.

    It is split by width, from broad to a single bin. A width counts as far as its means over the
    days exceed their errors, and so does a single time that stands far out.
    """
    total, mass = by_day(values * weight, calendar), by_day(weight, calendar)
    pattern = np.zeros(calendar.slots)
    for width in _WIDTHS:
        rest, near = pooled(total - mass * pattern, width), pooled(mass, width)
        # Two-sided exponential weights average about four widths of bins.
        pattern = pattern + _shrunk_means(rest, near, independent=calendar.slots / (4 * width))
    return pattern + _shrunk_means(total - mass * pattern, mass, independent=calendar.slots)


def _weekdays(levels: np.ndarray, mass: np.ndarray, calendar: Calendar) -> np.ndarray:
    logs = np.log(np.where(levels > 0, levels, 1.0))
    near = ratio(pooled(mass * logs, _NEAR_DAYS), pooled(mass, _NEAR_DAYS))
    weight = np.zeros((len(levels), WEEK))
    weight[calendar.day, calendar.weekday] = mass[calendar.day]
    return _shrunk_means(weight * (logs - near)[:, None], weight, independent=WEEK)


def _shrunk_means(total: np.ndarray, weight: np.ndarray, *, independent: float) -> np.ndarray:
    """Return the columns' means, of which about `independent` have separate errors."""
    mass = weight.sum(axis=0)
    days = ratio(mass**2, (weight**2).sum(axis=0))
    if not (usable := days >= _FEWEST_DAYS - 0.5).any():
        return np.zeros(len(mass))
    mean = ratio(total.sum(axis=0), mass)
    error = ratio(((total - weight * mean) ** 2).sum(axis=0) * days, mass**2 * (days - 1))
    # A few days can agree by chance, so no column is taken as steadier than the usual one.
    usual = ratio(np.median((error * days)[usable]), days)
    error = np.maximum(error, usual)
    noise = error[usable].mean() * (1 + _CAUTION * np.sqrt(2 / max(independent, 1)))
    # A wild time of day has a large error of its own, and so has one that a single day made wild.
    # An error halfway to the usual, in logs, tells the two apart.
    tested = np.maximum(np.sqrt(error * usual), error / _SHARP)
    alone = 1 - np.minimum(ratio(_SHARP**2 * tested, mean**2), 1) ** 2
    strength = max(np.mean((mean[usable] * (1 - alone[usable])) ** 2) - noise, 0.0)
    return np.where(usable, mean * np.maximum(ratio(strength, strength + error), alone), 0.0)
