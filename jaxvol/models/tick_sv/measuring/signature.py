"""Choosing the sampling step: the shortest one at which the variance has stopped moving.

Noise that lasts longer than a step, and prices that are stale or adjust slowly, bias the variance
at that step but not at much longer ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol._util.run_lengths import run_starts
from jaxvol.inference.devices import Placement
from jaxvol.models.tick_sv.measuring.averages import HINDSIGHT, TINY
from jaxvol.models.tick_sv.measuring.blocks import average, summarise
from jaxvol.models.tick_sv.measuring.walks import MINUTE, WINDOW, Walk

STEPS = (1, 2, 3, 5, 10, 15, 30, 60, 120, 300)
# Bias fades with the step, so it shows best against steps up to this many times longer.
_NEAR = 12
# Standard errors by which two steps may differ: at first, once a shorter step has failed, and
# for steps far apart.
_CRITICAL, _SUSPICIOUS, _BEYOND_DOUBT = 2.8, 2.2, 4.5
# Shorter steps cost the most, so they are estimated only while they could still be chosen.
_CHEAP = 5
# A bias that halves with each doubling of the step is as large as the last doubling's change. Above
# this share of the variance, it would rule a day's band.
_STILL_MOVING = 0.06
# A bias is borne up to this share of one day's standard error: at the shortest step, and at others.
_BEARABLE_AT_FIRST, _BEARABLE = 0.25, 0.5
# A few windows cannot show their own spread, so it counts as at least this share of the formula's.
_LEAST_SPREAD = 0.8
# A step is useful if this share of the gaps between ticks is no longer, and it is at least this
# share of their mean. Stamps may jitter by this much.
_SHORT_GAPS, _OF_MEAN_GAP, _JITTER = 0.05, 0.25, 0.001


class _Estimate(NamedTuple):
    """The variance at one sampling step.

    Attributes:
        windows: The variance per second net of noise in each window of ten blocks.
        rough: The same from the minutes around, which is steadier and always positive.
        error: The relative standard error of the total variance, by formula.
    """

    windows: np.ndarray
    rough: np.ndarray
    error: float


def useful_steps(walks: Sequence[Walk]) -> tuple[int, ...]:
    """Return the steps that are not far below the time between ticks."""
    gaps = np.concatenate([walk.gap[walk.gap > 0] for walk in walks])
    usual = max(np.quantile(gaps, _SHORT_GAPS), _OF_MEAN_GAP * gaps.mean())
    shortest = min(usual, walks[0].clock.block, STEPS[-1])
    return tuple(step for step in STEPS if step >= (1 - _JITTER) * shortest)


class Signature:
    """The variance at every useful step."""

    def __init__(self, walks: Sequence[Walk]) -> None:
        clock, self.steps = walks[0].clock, useful_steps(walks)
        self._walks, self._spans = walks, clock.spans
        watched = np.sum([clock.total(walk.second, walk.gap) for walk in walks], axis=0)
        self._watched = watched.reshape(-1, WINDOW).sum(axis=1)

    def variances(self) -> dict[str, np.ndarray]:
        """Return each step's variance per second: net of noise, and the plain realized one."""
        net = [each.windows.mean() for each in self._estimates(self.steps)]
        squares = [sum(_squared_returns(w, step) for w in self._walks) for step in self.steps]
        return {"net": np.clip(net, 0, None), "realized": np.array(squares) / self._watched.sum()}

    def choose(self) -> int:
        """Return the first step whose variance agrees with that of the longer ones."""
        if len(self.steps) == 1:
            return self.steps[0]
        found = self._estimates([step for step in self.steps if step >= _CHEAP])
        # No shorter step can agree with two that differ beyond doubt.
        while len(found) < len(self.steps) and self._agrees(found, _BEYOND_DOUBT):
            found.insert(0, self._estimate(self.steps[-len(found) - 1]))
        for number in range(len(self.steps) - len(found), len(self.steps) - 1):
            step, longer = self.steps[number], np.array(self.steps[number + 1 :])
            near = _SUSPICIOUS if number else _CRITICAL
            critical = np.where(longer <= _NEAR * step, near, _BEYOND_DOUBT)
            if self._agrees(found[-len(longer) - 1 :], critical):
                # Where shorter steps failed, this one holds a bias just too small to detect.
                chosen = self.steps[number + 1] if number and step < MINUTE else step
                totals = [each.windows.sum() for each in found[::-1]]
                return self._past_a_minute(
                    dict(zip(self.steps[::-1], totals, strict=False)), chosen
                )
        return self.steps[-1]

    def _past_a_minute(self, totals: dict[int, float], chosen: int) -> int:
        """Return the next step in place of a minute, if the variance still moves up to there.

        The noise then lasts long, and the short steps make up for the longer one as gauges.
        """
        if chosen != MINUTE or MINUTE // 2 not in totals:
            return chosen
        moves = abs(totals[MINUTE // 2] - totals[MINUTE]) > _STILL_MOVING * totals[MINUTE]
        return 2 * MINUTE if moves else MINUTE

    def _agrees(self, found: Sequence[_Estimate], critical: float | np.ndarray) -> bool:
        """Test the first estimate against the others, which are those of all longer steps."""
        first, errors = found[0], np.array([each.error for each in found[1:]])
        bearable = _BEARABLE_AT_FIRST if len(found) == len(self.steps) else _BEARABLE
        slack = bearable * first.error * self._spans**0.5
        least = _LEAST_SPREAD * np.sqrt(np.maximum(errors**2 - first.error**2, 0))
        windows = np.array([each.windows for each in found])
        # Wild windows blunt a test of the totals, and stale ones a test on a common scale.
        scaled = windows / (first.rough + first.rough.mean() / 4)
        return all(_agree(each, critical, least, slack) for each in (windows, scaled))

    def _estimates(self, steps: Sequence[int]) -> list[_Estimate]:
        return Placement.current().each(self._estimate, steps, threads.free_cores())

    def _estimate(self, step: int) -> _Estimate:
        blocks = summarise(average(self._walks, step, causal=False), step, HINDSIGHT)
        weight = (blocks.precision / blocks.inflation).ravel()
        net = blocks.net.ravel()
        total, weights = (x.reshape(-1, WINDOW).sum(axis=1) for x in (weight * net, weight))
        rough = blocks.local.reshape(-1, WINDOW).mean(axis=1)
        mean = np.where(weights > 0, total / np.maximum(weights, TINY), rough)
        windows = mean * self._watched / self._watched.mean()
        return _Estimate(windows, rough, max(weight.sum(), 1e-9) ** -0.5)


def _agree(
    windows: np.ndarray, critical: float | np.ndarray, least: np.ndarray, slack: float
) -> bool:
    """Test whether every row's total equals that of the first, which is the most precise."""
    fine, coarse = windows[0], windows[1:]
    total = max(fine.sum(), TINY)
    ratio = coarse.sum(axis=1, keepdims=True) / total
    spread = np.sqrt(((coarse - ratio * fine) ** 2).sum(axis=1)) / total
    return bool((np.abs(ratio[:, 0] - 1) <= critical * np.maximum(spread, least) + slack).all())


def _squared_returns(walk: Walk, step: int) -> float:
    last = walk.level[run_starts(walk.second // step) - 1]
    return float((np.diff(np.roll(last, -1), prepend=0.0) ** 2).sum())
