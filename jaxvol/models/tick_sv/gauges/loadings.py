"""Estimating the power of the variance that a gauge follows."""

import numpy as np

from jaxvol.models.tick_sv.gauges.blending import WILDEST, anchor_weight
from jaxvol.models.tick_sv.gauges.readings import Reading, is_activity
from jaxvol.models.tick_sv.measuring.averages import SHORT, beyond, divide, smooth
from jaxvol.models.tick_sv.measuring.blocks import Blocks
from jaxvol.models.tick_sv.measuring.seasons import Slots

# The prior deviation of the loading of a gauge of price moves, about 1.
_LOADING_SD = 0.25
# A gauge of trading counts only if the returns follow it by this many standard errors.
_SIGNIFICANT = 4.0
# Below this loading a gauge hardly moves with the variance. Above the other it moves mostly
# for reasons of its own.
_LOADING_LIMITS = (0.25, 1.6)
# A block counts as at most this many times its day's mean, which the open alone can be ten times.
_WILDEST_OF_DAY = 100.0
# From a slope of 0, this many steps of Fisher's scoring come well within its standard error.
_SCORING_STEPS = 4


def loading_of(
    name: str, reading: Reading, blocks: Blocks, slots: Slots, reach: int
) -> float | None:
    """Return how far the gauge moves with the variance, or None if it does not.

    Both it and the returns are regressed on its readings in the blocks around, whose errors are
    independent of theirs. The loading is the ratio of the slopes.
    """
    weight = anchor_weight(reading, blocks)
    anchor = _deseasoned(blocks.net, weight, slots)
    exposure = reading.exposure / reading.exposure.max()
    own = _deseasoned(reading.value, exposure, slots)
    total, mass = (
        beyond(x, SHORT / 2, reach) + exposure.mean() for x in (exposure * own, exposure)
    )
    instrument = np.log(np.maximum(total / mass, 1 / WILDEST))
    instrument -= np.average(instrument, weights=weight)
    (slope, errors), (base, base_errors) = (_slope(x, instrument, weight) for x in (own, anchor))
    if not base > 0:
        return None if is_activity(name) else 1.0
    loading = slope / base
    variance = np.sum((errors - loading * base_errors) ** 2) / base**2
    if not is_activity(name):
        loading = 1 + (loading - 1) * _LOADING_SD**2 / (_LOADING_SD**2 + variance)
    elif base**2 < _SIGNIFICANT**2 * np.sum(base_errors**2):
        return None
    return float(loading) if _LOADING_LIMITS[0] <= loading <= _LOADING_LIMITS[1] else None


def _span_mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return divide(*(x.sum(axis=1, keepdims=True) for x in (weight * values, weight)))


def _deseasoned(values: np.ndarray, weight: np.ndarray, slots: Slots) -> np.ndarray:
    """Return values over their mean that day and their mean at that time of day."""
    relative = np.clip(divide(values, _span_mean(values, weight)), -WILDEST, _WILDEST_OF_DAY)
    total, mass = (slots.by_day(x).sum(axis=0, keepdims=True) for x in (weight * relative, weight))
    curve = (smooth(total, SHORT, False) + 1) / (smooth(mass, SHORT, False) + 1)
    return relative / np.maximum(curve[0], 1 / WILDEST)[slots.slot]


def _slope(
    values: np.ndarray, regressor: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return a log-linear Gamma regression's slope, and each block's part of its error."""
    seen = weight > 0
    values, regressor, weight = values[seen], regressor[seen], weight[seen]
    leverage, slope = weight * regressor / max(np.sum(weight * regressor**2), 1.0), 0.0
    for _ in range(_SCORING_STEPS):
        relative = values * np.exp(-slope * regressor)
        errors = leverage * (
            np.clip(divide(relative, np.average(relative, weights=weight)), -WILDEST, WILDEST) - 1
        )
        slope += float(np.clip(errors.sum(), -1, 1))
    return slope, errors
