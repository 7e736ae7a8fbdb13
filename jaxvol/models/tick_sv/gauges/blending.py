"""Joining the gauges with the returns into one observation a block.

The returns at the chosen step are unbiased, and anchor the level. A gauge follows

    reading = bias(t) * variance ** loading * error,

with a bias that differs by time of day and drifts. docs/tick-sv-method.md has the details.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol._util.arrays import ArrayLibrary
from jaxvol._util.saving import saveable
from jaxvol.models.tick_sv.gauges.readings import Reading, is_activity
from jaxvol.models.tick_sv.measuring.averages import LONG, MEDIUM, SHORT, Averager, divide
from jaxvol.models.tick_sv.measuring.blocks import LOWEST_IN_FLOORS, NOTHING, Blocks
from jaxvol.models.tick_sv.measuring.seasons import Slots

# A memory that spans a whole session, and the memories over which a bias is followed.
WHOLE_DAY = 600.0
CALIBRATIONS = (LONG, WHOLE_DAY, MEDIUM)
# Trading has outliers that say little about the variance: one block counts as at most this many
# times those around it.
_BUSIEST = 4.0
# The local mean of a reading counts the longer one as this many blocks.
_PRIOR_BLOCKS = 2.0
# The returns are capped at this many times the local variance while they calibrate a gauge.
WILDEST = 25.0
# Blocks of many returns also hold moves of the variance, so their weight levels off at this.
_MOST_PRECISION = 6.0
# Noisy gauges' errors are correlated through their local means. In simulated markets about this
# share of one block's error is common to the hour around it, and less at a precision over 1.
_SHARED_ERROR = 0.03
# The limits of one step of calibration, as a factor.
_CORRECTION_LIMITS = (0.1, 10.0)


@saveable
@dataclass(frozen=True)
class Gauge:
    """What a sample showed of one gauge.

    Attributes:
        loading: The power of the variance that its reading follows.
        typical: Its mean reading.
        variance: The variance per second that the typical reading stands for, by time of day.
        exposure: The mean exposure of a reading.
        scatter: The relative variance of the returns' estimate about the gauge's, at unit
            precision of the returns.
        drift: The relative variances of its bias: over weeks, a day, hours and minutes.
        precision: What a reading of mean exposure adds to a block's precision.
    """

    name: str
    loading: float
    typical: float
    variance: tuple[float, ...]
    exposure: float
    scatter: float = 1.0
    drift: tuple[float, ...] = ()
    precision: float = 0.0

    def at(self, slot: np.ndarray) -> "Setting":
        """Return the gauge in the blocks at these times of day."""
        most = _BUSIEST if is_activity(self.name) else np.inf
        numbers = self.loading, self.typical, self.exposure, self.scatter, self.precision
        return Setting(*numbers, most, self.drift, np.take(self.variance, slot))


class Setting(NamedTuple):
    """A `Gauge` as the formulas read it. On a live feed its fields hold many gauges at once.

    Attributes:
        most: The most that a reading counts as, in those around it.
    """

    loading: float
    typical: float
    exposure: float
    scatter: float
    precision: float
    most: float
    drift: Sequence[float]
    variance: np.ndarray


class Estimate(NamedTuple):
    """A gauge's estimate of the variance per second, `(spans, blocks)`.

    Attributes:
        net: The estimate.
        floor: What makes it positive, as a rule.
        around: The same from the blocks within half an hour or so. Nearer ones alone would share
            their errors with the returns, and bias a comparison.
        passing, lasting: The relative variance of the bias that is left: the part that changes
            within an hour or so, and the part that outlasts a day.
    """

    net: np.ndarray
    floor: np.ndarray
    around: np.ndarray
    passing: np.ndarray
    lasting: np.ndarray


class Blend(NamedTuple):
    """The joined observations, and the relative variance of their bias as in `Estimate`."""

    blocks: Blocks
    passing: np.ndarray
    lasting: np.ndarray


def local_mean(reading: Reading, typical: float, exposure: float, means: Averager) -> np.ndarray:
    """Return the mean reading of the other blocks nearby, relative to the typical one."""
    xp, weight = means.xp, reading.exposure / exposure
    total, mean = weight * reading.value / typical, xp.ones_like(weight)
    for memory in (LONG, MEDIUM, SHORT / 2):
        pooled = means.others(total, memory) + _PRIOR_BLOCKS * mean
        longer, mean = xp.abs(mean), pooled / (means.others(weight, memory) + _PRIOR_BLOCKS)
    return xp.maximum(mean, longer / WILDEST + NOTHING)


def uncalibrated(gauge: Setting, reading: Reading, means: Averager) -> Estimate:
    """Undo the loading, to first order about the local mean, and the bias by time of day."""
    xp, mean = means.xp, local_mean(reading, gauge.typical, gauge.exposure, means)
    relative = xp.minimum(reading.value / gauge.typical / mean, gauge.most)
    curve, level = gauge.variance, mean ** (1 / gauge.loading)
    net = curve * level * (1 + (relative - 1) / gauge.loading)
    floor = xp.maximum(1 / gauge.loading - 1, 0.0)
    around, zero = curve * means.ratio(level, xp.ones_like(level), MEDIUM / 2), xp.zeros_like(net)
    return Estimate(net, curve * level * floor, around, zero, zero)


def compared(
    estimate: Estimate, reading: Reading, blocks: Blocks, xp: ArrayLibrary = np
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the returns' and the gauge's estimates over a local scale, and their weight."""
    # A wild block is scaled down as a whole, which keeps the ratio of the two.
    scale = xp.maximum(estimate.around, (xp.abs(blocks.net) + xp.abs(estimate.net)) / WILDEST)
    weight = anchor_weight(reading, blocks, xp)
    return divide(blocks.net, scale), divide(estimate.net, scale), weight


def anchor_weight(reading: Reading, blocks: Blocks, xp: ArrayLibrary = np) -> np.ndarray:
    """Return the weight of each block's returns, where the gauge has a reading."""
    weight = xp.where(reading.exposure > 0, blocks.precision / blocks.inflation, 0.0)
    return weight / xp.sqrt(1 + (weight / _MOST_PRECISION) ** 2)


def calibrated(gauge: Setting, reading: Reading, blocks: Blocks, means: Averager) -> Estimate:
    """Return the gauge's estimate, with its drifting bias taken out by the other blocks."""
    xp, estimate, left = means.xp, uncalibrated(gauge, reading, means), []
    for memory, drift in zip(CALIBRATIONS, gauge.drift, strict=False):
        anchor, own, weight = compared(estimate, reading, blocks, xp)
        weight = weight / gauge.scatter
        information = means.others(weight, memory) + 1 / drift
        factor = (means.others(weight * anchor, memory) + 1 / drift) / xp.maximum(
            means.others(weight * own, memory) + 1 / drift, information / _CORRECTION_LIMITS[1]
        )
        factor = xp.clip(factor, *_CORRECTION_LIMITS)
        estimate = Estimate(*(part * factor for part in estimate))
        left.append(1 / information)
    if len(gauge.drift) <= len(CALIBRATIONS):
        # The gauge is still being learnt.
        return estimate
    # A mean with exponential weights has half the variance of one with as much weight in all. The
    # shorter memories also miss some of the drift, which makes up for that.
    return estimate._replace(passing=left[2] + gauge.drift[3], lasting=left[0] / 2 + left[1])


def blend(
    gauges: Sequence[Gauge],
    anchor_share: float,
    readings: Mapping[str, Reading],
    blocks: Blocks,
    slots: Slots,
    means: Averager,
) -> Blend:
    """Return the mean of the estimates by their precisions, restated as a Gamma observation.

    Args:
        anchor_share: The share of the returns' precision that the gauges do not already hold.
    """
    if not gauges:
        return Blend(blocks, np.zeros_like(blocks.value), blocks.lasting)
    total = sum(gauge.precision for gauge in gauges)
    terms = [weighed(g.at(slots.slot), readings[g.name], blocks, total, means) for g in gauges]
    return joined(np.sum(terms, axis=0), total, anchor_share, blocks, means)


def weighed(
    gauge: Setting, reading: Reading, blocks: Blocks, total: float, means: Averager
) -> list[np.ndarray]:
    """Return a gauge's terms of the sums that `joined` takes, given all the gauges' precision."""
    xp, estimate = means.xp, calibrated(gauge, reading, blocks, means)
    exposure = xp.where(blocks.local > NOTHING, reading.exposure / gauge.exposure, 0.0)
    precision = gauge.precision * 2 * exposure / (1 + exposure)
    passing = estimate.passing + _SHARED_ERROR / (total * (1 + total))
    terms = estimate.net, estimate.floor, xp.sqrt(passing), xp.sqrt(estimate.lasting)
    return [*(precision * term for term in terms), precision]


def joined(
    terms: Sequence[np.ndarray],
    total: float | np.ndarray,
    anchor_share: float | np.ndarray,
    blocks: Blocks,
    means: Averager,
) -> Blend:
    """Return `blend`, given the sums of what is `weighed` over the gauges."""
    xp, (*sums, precision) = means.xp, terms
    own = blocks.precision * (1 - (1 - anchor_share) * xp.minimum(precision / total, 1.0))
    precision = precision + own
    net, floor, passing, lasting = (divide(each, precision) for each in sums)
    share = xp.where(precision > 0, divide(own, precision), 1.0)
    net, floor = net + share * blocks.net, floor + share * blocks.floor
    local = xp.maximum(means.nested(precision * net, precision), blocks.local / WILDEST)
    floor = floor + (1 - share) * local / (2 * WILDEST)
    both = blocks._replace(
        value=xp.maximum(net + floor, LOWEST_IN_FLOORS * floor),
        shape=precision * (1 + floor / local) ** 2,
        floor=floor,
        local=local,
        inflation=1 + share * (blocks.inflation - 1),
    )
    return Blend(both, passing**2, lasting**2 + blocks.lasting)
