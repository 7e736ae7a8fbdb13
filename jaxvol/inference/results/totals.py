"""Whether a result's total variance agrees with realized variance, and if not, why."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.yardsticks import RealizedVariance

_FACTOR = 1.5
# A model's total is seldom farther than this factor from its rough total.
_ROUGHNESS = 1.3
_OPENING = "times five-minute realized variance."
# In fewer spans than this one jump often outweighs all the rest, which is nothing to warn of.
_SPANS_FOR_JUMPS = 10


class RoughTotal(NamedTuple):
    """What a model's total variance comes to if its dynamics fit, found without its filter.

    Attributes:
        realized: What the ticks behind the data give.
        coarser: How to make the data so that noise counts for less.
    """

    variance: float
    realized: RealizedVariance
    coarser: str


def may_be_far(rough: RoughTotal) -> bool:
    """Tell whether the model's own total is worth computing, since it may earn a warning."""
    return any(_cause(rough.variance * each, rough) for each in (1 / _ROUGHNESS, _ROUGHNESS))


def doubt_of_total(rough: RoughTotal, by_span: np.ndarray) -> str | None:
    """Return a warning if a result's variances, by span, add up to far from realized variance."""
    total, realized = by_span @ rough.realized.covered, rough.realized.total.sum()
    if not (cause := _cause(total, rough)):
        return None
    if not _agree(total, rough.variance):
        cause = (
            f"The data themselves give {rough.variance / realized:.2g} times, so the model's "
            "distribution or dynamics do not describe them: try other options, or TickSV."
        )
    return f"The total variance is {total / realized:.2g} {_OPENING} {cause}"


def is_told(message: str) -> bool:
    """Tell whether a result's message already holds that warning."""
    return _OPENING in message


def _agree(first: float, second: float) -> bool:
    return first / _FACTOR <= second <= first * _FACTOR


def _cause(total: float, rough: RoughTotal) -> str | None:
    realized = rough.realized
    whole, continuous = realized.total.sum(), realized.without_jumps.sum()
    if not (whole and np.isfinite(total)) or _agree(total, whole):
        return None
    if total > whole:
        return f"Noise that five minutes average out is counted as variance: {rough.coarser}."
    if total * _FACTOR >= continuous:
        if len(realized.total) < _SPANS_FOR_JUMPS:
            return None
        return (
            f"Jumps and bursts make {1 - continuous / whole:.0%} of that, and the model leaves "
            "them out. TickSV's `jumps=True` counts them."
        )
    if _agree(total, realized.half_hourly.sum()):
        return (
            "Five-minute returns hold much bid-ask bounce: half-hourly ones agree with the model."
        )
    return f"The price lags or trends, so that short moves understate long ones: {rough.coarser}."
