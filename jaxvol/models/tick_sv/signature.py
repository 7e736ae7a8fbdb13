"""Choosing the sampling step: the shortest one at which the variance has stopped moving.

Noise that lasts longer than a step, and prices that are stale or adjust slowly, bias the variance
at that step but not at much longer ones.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.models.tick_sv.blocks import average, summarise
from jaxvol.models.tick_sv.jumps import BLOCK, Walk

STEPS = (1, 2, 3, 5, 10, 15, 30, 60, 120, 300)
_WINDOW = 10
# Bias fades with the step, so it shows best against steps up to this many times longer.
_NEAR = 12
# Standard errors by which two steps may differ: at first, once a shorter step has failed, and
# for steps far apart.
_CRITICAL, _SUSPICIOUS, _BEYOND_DOUBT = 2.8, 2.2, 4.5


class Signature(NamedTuple):
    """The variance by sampling step.

    Attributes:
        windows: For each step, the variance a second net of noise in each ten-minute window.
        rough: The same from the minutes around, which is steadier and always positive.
        error: For each step, the relative standard error of the total variance, by formula.
        realized: For each step, the plain realized variance a second.
    """

    steps: tuple[int, ...]
    windows: np.ndarray
    rough: np.ndarray
    error: np.ndarray
    realized: np.ndarray
    spans: int

    def choose(self) -> int:
        """Return the first step whose variance agrees with that of the longer ones."""
        for number, step in enumerate(self.steps[:-1]):
            windows, rough = self.windows[number:], self.rough[number]
            slack = (0.5 if number else 0.25) * self.error[number] * self.spans**0.5
            # A few windows cannot show their own spread.
            least = 0.8 * np.sqrt(
                np.maximum(self.error[number + 1 :] ** 2 - self.error[number] ** 2, 0)
            )
            is_near = np.array(self.steps[number + 1 :]) <= _NEAR * step
            critical = np.where(is_near, _SUSPICIOUS if number else _CRITICAL, _BEYOND_DOUBT)
            # Wild windows blunt a test of the totals, and stale ones a test on a common scale.
            scaled = windows / (rough + rough.mean() / 4)
            if all(_agree(each, critical, least, slack) for each in (windows, scaled)):
                # Where shorter steps failed, this one holds a bias just too small to detect.
                return self.steps[number + 1] if number and step < BLOCK else step
        return self.steps[-1]


def _agree(windows: np.ndarray, critical: np.ndarray, least: np.ndarray, slack: float) -> bool:
    """Test whether every row's total equals that of the first, which is the most precise."""
    fine, coarse = windows[0], windows[1:]
    total = max(fine.sum(), 1e-300)
    ratio = coarse.sum(axis=1, keepdims=True) / total
    spread = np.sqrt(((coarse - ratio * fine) ** 2).sum(axis=1)) / total
    return bool((np.abs(ratio[:, 0] - 1) <= critical * np.maximum(spread, least) + slack).all())


def signature(walk: Walk) -> Signature:
    """Estimate the variance at every step that is not far below the time between ticks."""
    gaps = walk.gap[walk.gap > 0]
    shortest = min(max(np.quantile(gaps, 0.05), gaps.mean() / 4), BLOCK)
    steps = tuple(step for step in STEPS if step >= 0.999 * shortest)
    spans = int(walk.second[-1]) // walk.stride + 1
    minutes = spans * walk.stride // BLOCK
    watched = np.bincount(walk.second // BLOCK, walk.gap, minutes).reshape(-1, _WINDOW).sum(axis=1)
    windows, roughs, errors, realized = [], [], [], []
    for step in steps:
        blocks = summarise(average(walk, step, causal=False), step, causal=False)
        weight = (blocks.shape * (blocks.local / (blocks.local + blocks.floor)) ** 2).ravel()
        net = (blocks.value - blocks.floor).ravel()
        total, weights = (x.reshape(-1, _WINDOW).sum(axis=1) for x in (weight * net, weight))
        rough = blocks.local.reshape(-1, _WINDOW).mean(axis=1)
        mean = np.where(weights > 0, total / np.maximum(weights, 1e-300), rough)
        windows.append(mean * watched / watched.mean())
        roughs.append(rough)
        errors.append(max(weight.sum(), 1e-9) ** -0.5)
        last = walk.level[np.r_[np.diff(walk.second // step) > 0, True]]
        realized.append((np.diff(last) ** 2).sum() / watched.sum())
    tables = np.array(windows), np.array(roughs), np.array(errors), np.array(realized)
    return Signature(steps, *tables, spans)
