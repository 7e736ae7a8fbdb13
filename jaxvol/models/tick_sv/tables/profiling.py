"""Learning a `Profile` from a sample."""

from dataclasses import replace

import numpy as np

from jaxvol._util.caching import remembered
from jaxvol.data.ticks import Ticks
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv.gauges import learning
from jaxvol.models.tick_sv.measuring.averages import HINDSIGHT, MEDIUM, divide, smooth
from jaxvol.models.tick_sv.measuring.blocks import Blocks
from jaxvol.models.tick_sv.measuring.seasons import Slots, daily_pattern, weekly_pattern
from jaxvol.models.tick_sv.measuring.walks import block_length
from jaxvol.models.tick_sv.tables import announcements
from jaxvol.models.tick_sv.tables.jump_forecast import LARGEST
from jaxvol.models.tick_sv.tables.profile import Profile, source_of
from jaxvol.models.tick_sv.tables.sample import Sample, measure
from jaxvol.models.tick_sv.tables.table import blended, tabulate

# One block counts in a pattern as at most this many times its day's mean.
_WILDEST = 30.0
# No time of day is taken as calmer than this share of the curve.
_CALMEST = 0.05
# The spline is fitted by this many steps of Fisher's scoring. Each is damped by this share of the
# information, for the hours without ticks, and moves no term by more than this.
_SCORING_STEPS, _RIDGE, _LONGEST_STEP = 4, 0.02, 0.5
# The blocks up to this many seconds after an announcement have no say in the pattern.
_ANNOUNCED = 1800.0
# A day is compared with those within about this many days, to tell the days of the week apart.
_NEAR_DAYS = 7.0
_DAYS_A_YEAR = 365
# Bursts of this share of the noise's error shorten the filter's memory enough to ignore it.
_OUTWEIGHED = 0.5
# Bursts that are blurred by more than this spill hardly show. What looks like them is then mostly
# error, which must not be scaled up any further.
_MOST_SPILL = 0.2


@remembered
def profile_of(ticks: Ticks, step: int, terms: int, announced: tuple[str, ...]) -> Profile:
    """Return the habits of these ticks, for a model with so many diurnal terms."""
    sessions, block = ticks.sessions, block_length(ticks)
    sample = measure(ticks, step, block, False)
    slots = Slots.of(sessions, sample.clock)
    gauges, share = learning.learn(sample.readings, sample.blocks, slots, step=step, block=block)
    profile = Profile(source_of(ticks), block, gauges, share)
    joined = blended(sample, profile, slots, HINDSIGHT)
    blocks = joined.blocks
    ends = block * np.arange(1, sample.clock.table[1] + 1)
    since = announcements.since(announced, sessions, np.arange(sample.clock.spans)[:, None], ends)
    weights = np.where((blocks.shape > 0) & (since > _ANNOUNCED), 1.0, 0.0)
    curve, pattern, levels = _time_of_day(blocks.net, weights, slots, terms)
    profile = replace(
        profile,
        pattern=tuple(pattern.tolist()),
        weekdays=_weekdays(levels, weights, slots) if sessions.per_year == _DAYS_A_YEAR else (),
        jump_level=float(np.sum(sample.jumped**2)) / max(float(sample.covered.sum()), block),
        jump_square=float(np.mean(sample.jumps.size**2)) if len(sample.jumps.size) else 0.0,
        jump_pattern=_jump_pattern(sample, levels, curve, slots),
        steadiness=_steadiness(blocks),
        learnt_from=int(np.count_nonzero(blocks.shape)),
        sharpness=_sharpness(sample, blocks, share),
    )
    table = tabulate(sample, joined, sessions, slots, profile, HINDSIGHT)
    return replace(
        profile,
        usual_recent=float(table.recent[1:].mean()),
        usual_jumped=float(table.jumped.mean()),
        last_close=int(sessions.close[-1]) if np.isfinite(table.history[-1]) else None,
        last_history=float(np.nan_to_num(table.history[-1])),
    )


def _sharpness(sample: Sample, joined: Blocks, anchor_share: float) -> float:
    """Return (11): the variance of a measured burst, less what it shares with the next block's."""
    weight = divide(anchor_share * sample.blocks.precision.sum(), joined.precision.sum())
    spill = min(float(weight) * sample.spill, _MOST_SPILL)
    return (1 - spill) ** 2 + spill**2 / 2 - spill * (1 - spill)


def _steadiness(blocks: Blocks) -> float:
    """Return 1 if the variance has no bursts, and 0 if they outweigh the error in the noise.

    A steady variance is judged from an hour or more of blocks, which share that error. A filter
    that did not allow for it would take it for a fast factor.
    """
    level = HINDSIGHT.ratio(blocks.precision * blocks.net, blocks.precision, MEDIUM)
    errors = divide(1.0, blocks.precision)
    weight = np.minimum(blocks.precision[:, 1:], blocks.precision[:, :-1]) ** 2
    squares = np.diff(divide(blocks.net, level)) ** 2
    bursts = np.sum(weight * (squares - errors[:, 1:] - errors[:, :-1])) / 2
    shared = np.sum(weight * (errors * (blocks.inflation - 1))[:, 1:])
    return float(np.clip(1 - divide(bursts, _OUTWEIGHED * shared), 0.0, 1.0))


def _time_of_day(
    net: np.ndarray, weights: np.ndarray, slots: Slots, terms: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the factor of each slot, the log of its part that is no spline, and days' levels."""
    basis = spline_basis((np.arange(slots.size) + 0.5) / slots.size, terms)
    mass, total = slots.by_day(weights), slots.by_day(weights * net)
    curve, slopes = np.ones(slots.size), np.zeros(terms)
    information = basis.T * mass.sum(axis=0) @ basis + _RIDGE * mass.sum() * np.eye(terms)
    for _ in range(_SCORING_STEPS):
        levels = divide((total / curve).sum(axis=1), mass.sum(axis=1))
        relative = np.clip(divide(net, levels[slots.day] * curve[slots.slot]), -_WILDEST, _WILDEST)
        weights = np.where(levels[slots.day] > 0, weights, 0.0)
        errors = relative - divide(np.sum(weights * relative), weights.sum())
        fitted = curve
        score = slots.by_day(weights * errors).sum(axis=0) @ basis
        slopes = slopes + np.clip(
            np.linalg.pinv(information) @ score, -_LONGEST_STEP, _LONGEST_STEP
        )
        curve = np.exp(basis @ slopes)
    sharp = daily_pattern(errors, weights, slots) if terms else np.zeros(slots.size)
    sharp = np.maximum(1 + sharp, _CALMEST)
    # What a spline can follow is left to the model's own.
    splines, logs = np.c_[np.ones(slots.size), basis], np.log(sharp)
    return fitted * sharp, logs - splines @ np.linalg.lstsq(splines, logs)[0], levels


def _weekdays(levels: np.ndarray, weights: np.ndarray, slots: Slots) -> tuple[float, ...]:
    mass = np.where(levels > 0, slots.by_day(weights).sum(axis=1), 0.0)
    logs = np.log(np.where(levels > 0, levels, 1.0))
    near = divide(*(smooth(x[None], _NEAR_DAYS, False)[0] for x in (mass * logs, mass)))
    weekday = np.zeros(len(levels), int)
    weekday[slots.day] = slots.weekday
    return tuple(weekly_pattern(logs - near, mass, weekday).tolist())


def _jump_pattern(
    sample: Sample, levels: np.ndarray, curve: np.ndarray, slots: Slots
) -> tuple[float, ...]:
    """Return the squared jumps by time of day: as the variance's curve, unless they show more."""
    seconds = np.minimum(divide(sample.jumped**2, levels[slots.day] * curve[slots.slot]), LARGEST)
    weights = np.where((sample.blocks.shape > 0) | (seconds > 0), 1.0, 0.0)
    relative = divide(seconds * weights.sum(), seconds.sum())
    pattern = curve * (1 + np.maximum(daily_pattern(relative - 1, weights, slots), 0.0))
    return tuple((pattern / pattern.mean()).tolist())
