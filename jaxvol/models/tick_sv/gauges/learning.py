"""Estimating each gauge's bias and error from a sample, and so its weight."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from jaxvol._util import threads
from jaxvol.models.tick_sv.gauges.blending import (
    CALIBRATIONS,
    Gauge,
    calibrated,
    compared,
    uncalibrated,
)
from jaxvol.models.tick_sv.gauges.loadings import loading_of
from jaxvol.models.tick_sv.gauges.readings import Reading, is_activity
from jaxvol.models.tick_sv.measuring.averages import (
    HINDSIGHT,
    SHORT,
    beyond,
    divide,
)
from jaxvol.models.tick_sv.measuring.blocks import Blocks
from jaxvol.models.tick_sv.measuring.seasons import Slots, daily_pattern

# With fewer blocks than this, a gauge's error cannot be told from its bias.
_FEWEST_BLOCKS = 300
# The least relative variance of a bias over each memory: no sample shows it constant.
_LEAST_DRIFT = (0.01, 0.001, 0.0005, 0.0)
# A gauge of prices is believed to drift beyond this many standard errors. Trading always does.
_SURE = 2.0
# A gauge that repeats the returns has no scatter about them, and is given this.
_LEAST_SCATTER = 1e-3
# The same for trading. Splits, rolls and holidays change it for good, whatever the sample showed,
# and an error in its small loading acts as a drift between calm hours and wild ones.
_LEAST_DRIFT_OF_ACTIVITY = (0.25, 0.001, 0.004, 0.0)
# The gap between two estimates over their mean stands for the log of their ratio. It lies within
# the first of these if both are positive, and the second keeps a noisy mean from inflating it.
_LARGEST_GAP, _LEAST_MEAN = 2.0, 0.5
# Gauges that repeat each other make their covariance singular. This share of the returns' is added.
_RIDGE = 1e-6
# Errors are compared over windows of this many seconds, the usual interval of a result.
_WINDOW_SECONDS = 300
# A bias that changes within minutes costs as much as an error that this many blocks share.
_SHARED_BY = 8
# The gauges are used if they cut the returns' variance by this factor. A loading that is too high
# by chance flattens a gauge, which looks like a gain of up to 1.3.
_WORTHWHILE = 1.5
# A gauge of less weight than this is not worth reading.
_LEAST_WEIGHT = 0.03
# Changes are measured against the mean of the windows within about this many.
_LEVEL_MEMORY = 2.0
# Of the change between windows, at most this share is put down to the variance itself.
_MOST_SIGNAL = 0.6


def learn(
    readings: Mapping[str, Reading], blocks: Blocks, slots: Slots, *, step: int, block: int
) -> tuple[tuple[Gauge, ...], float]:
    """Return the gauges that are worth using, and `blend`'s `anchor_share`."""
    # A return's error reaches into the blocks on either side of its own.
    reach = -(-step // block)
    found = threads.each(lambda each: _describe(*each, blocks, slots, reach), readings.items())
    # A bias is worth bearing only if it is below the error that the returns make by themselves.
    bearable = divide(float(np.count_nonzero(blocks.shape)), _SHARED_BY * blocks.precision.sum())
    gauges = [gauge for gauge in found if gauge is not None and gauge.drift[-1] < bearable]
    if not gauges:
        return (), 1.0
    return _weigh(gauges, readings, blocks, slots, max(_WINDOW_SECONDS // block, 1))


def _describe(
    name: str, reading: Reading, blocks: Blocks, slots: Slots, reach: int
) -> Gauge | None:
    """Return a gauge with all but its precision, or None if it is of no use."""
    is_seen = reading.exposure > 0
    if np.count_nonzero(is_seen & (blocks.shape > 0)) < _FEWEST_BLOCKS:
        return None
    typical = float(np.average(reading.value, weights=reading.exposure))
    if not typical > 0 or (loading := loading_of(name, reading, blocks, slots, reach)) is None:
        return None
    exposure = float(reading.exposure[is_seen].mean())
    gauge = Gauge(name, loading, typical, (1.0,) * slots.size, exposure)
    if (variance := _bias(gauge, reading, blocks, slots)) is None:
        return None
    gauge = replace(gauge, variance=variance)
    sure, leasts = (0.0, _LEAST_DRIFT_OF_ACTIVITY) if is_activity(name) else (_SURE, _LEAST_DRIFT)
    # Each drift is measured in what the longer calibrations have left.
    for memory, least in zip((*CALIBRATIONS, SHORT), leasts, strict=True):
        estimate = calibrated(gauge.at(slots.slot), reading, blocks, HINDSIGHT)
        anchor, own, weight = compared(estimate, reading, blocks)
        scatter = float(np.sum((weight * (anchor - own)) ** 2) / weight.sum())
        drift = max(_shared(anchor - own, weight, memory, reach, sure), 0.0) + least
        gauge = replace(gauge, scatter=max(scatter, _LEAST_SCATTER), drift=(*gauge.drift, drift))
    return gauge


def _bias(gauge: Gauge, reading: Reading, blocks: Blocks, slots: Slots) -> tuple[float, ...] | None:
    """Return `Gauge.variance`: its level, then its pattern over the day, then its level again."""
    rough = divide(blocks.local, uncalibrated(gauge.at(slots.slot), reading, HINDSIGHT).around)
    variance = np.full(slots.size, np.median(rough[reading.exposure > 0]))
    for is_level in (True, False, True):
        so_far = replace(gauge, variance=tuple(variance.tolist())).at(slots.slot)
        anchor, own, weight = compared(uncalibrated(so_far, reading, HINDSIGHT), reading, blocks)
        if not min(np.sum(weight * anchor), np.sum(weight * own)) > 0:
            return None
        if is_level:
            variance *= np.sum(weight * anchor) / np.sum(weight * own)
        else:
            mean = np.maximum(1 + daily_pattern((anchor + own) / 2 - 1, weight, slots), _LEAST_MEAN)
            gap = daily_pattern(anchor - own, weight, slots) / mean
            variance *= np.exp(np.clip(gap, -_LARGEST_GAP, _LARGEST_GAP))
    return tuple(variance.tolist())


def _shared(gap: np.ndarray, weight: np.ndarray, memory: float, reach: int, sure: float) -> float:
    """Return the covariance of the gaps in blocks that are about `memory` apart.

    It is shrunk to 0 as far as `sure` standard errors explain it, or chance would widen the bands.
    """
    terms = weight * gap
    seen, pairs = (np.sum(x * beyond(x, memory, reach)) for x in (terms, weight))
    if seen > 0:
        error = 2 * np.sum(terms**2 * beyond(terms**2, memory / 2, reach))
        seen *= max(1 - sure**2 * error / seen**2, 0.0)
    return float(seen / pairs) if pairs > 0 else 0.0


def _weigh(
    gauges: Sequence[Gauge],
    readings: Mapping[str, Reading],
    blocks: Blocks,
    slots: Slots,
    window: int,
) -> tuple[tuple[Gauge, ...], float]:
    """Find the mix of the returns and the gauges that changes least from window to window.

    All follow the variance alike, so what a mix saves is error.
    """
    estimates = [calibrated(g.at(slots.slot), readings[g.name], blocks, HINDSIGHT) for g in gauges]
    masses = [blocks.precision, *(readings[g.name].exposure / g.exposure for g in gauges)]
    nets = [blocks.net, *(estimate.net for estimate in estimates)]

    def summed(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1, window).sum(axis=2)

    mass = np.stack([summed(each) for each in masses])
    means = divide(np.stack([summed(m * net) for m, net in zip(masses, nets, strict=True)]), mass)
    is_full = mass.min(axis=0) > 0
    middle = np.where(is_full, np.abs(means).mean(axis=0), 0.0)
    level = HINDSIGHT.ratio(middle, is_full.astype(float), _LEVEL_MEMORY)

    def changes(lag: int) -> np.ndarray:
        both = is_full[:, lag:] & is_full[:, :-lag]
        steps = divide(means[..., lag:] - means[..., :-lag], (level[:, lag:] + level[:, :-lag]) / 2)
        return steps[:, both] @ steps[:, both].T / max(2 * np.count_nonzero(both), 1)

    if np.count_nonzero(is_full) * window < _FEWEST_BLOCKS or not (near := changes(1))[0, 0] > 0:
        return (), 1.0
    doubts = np.r_[0.0, [np.sqrt(np.median(each.passing)) for each in estimates]]
    cost = near + _SHARED_BY / window * np.outer(doubts, doubts)
    weights = _cheapest_mix(cost + _RIDGE * near[0, 0] * np.eye(len(cost)))
    weights = np.where(weights >= _LEAST_WEIGHT * weights.sum(), weights, 0.0)
    weights /= weights.sum()
    total, anchor = weights @ near @ weights, 1 / np.mean(1 / mass[0, is_full])
    # The variance's own change grows with the lag: from two thirds of a unit to five thirds.
    growing = 2 / 3 * (weights @ changes(2) @ weights - total)
    signal = np.clip(growing, 0, _MOST_SIGNAL * min(total, near[0, 0]))
    if near[0, 0] - signal < _WORTHWHILE * (weights @ cost @ weights - signal):
        return (), 1.0
    gain = (near[0, 0] - signal) / (total - signal)
    precisions = weights * gain * anchor / mass[:, is_full].mean(axis=1)
    weighed = (replace(g, precision=float(p)) for g, p in zip(gauges, precisions[1:], strict=True))
    return tuple(g for g in weighed if g.precision > 0), float(min(weights[0] * gain, 1.0))


def _cheapest_mix(cost: np.ndarray) -> np.ndarray:
    """Return the weights of least variance that are not negative, up to a factor.

    Trying every subset of so few is quicker than importing scipy.optimize.
    """
    used = np.array(list(product((False, True), repeat=len(cost))))
    within = np.where(used[:, None] & used[:, :, None], cost, np.eye(len(cost)))
    mixes = np.linalg.solve(within, used[..., None].astype(float))[..., 0]
    # The sum of these weights is one over the variance of their mix.
    return mixes[np.argmax(np.where((mixes >= 0).all(axis=1), mixes.sum(axis=1), 0.0))]
