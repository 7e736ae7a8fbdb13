"""Choosing the sampling step: the shortest one at which the variance has stopped moving.

Noise that lasts longer than a step, and prices that are stale or adjust slowly, bias the variance
at that step but not at much longer ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvol import threads
from jaxvol.models.tick_sv.blocks import average, summarise
from jaxvol.models.tick_sv.jumps import BLOCK, Walk
from jaxvol.runs import run_starts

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


def signature(walks: Sequence[Walk]) -> Signature:
    """Estimate the variance at every step that is not far below the time between ticks."""
    gaps = np.concatenate([walk.gap[walk.gap > 0] for walk in walks])
    shortest = min(max(np.quantile(gaps, 0.05), gaps.mean() / 4), BLOCK)
    steps = tuple(step for step in STEPS if step >= 0.999 * shortest)
    spans = int(walks[-1].second[-1]) // walks[-1].stride + 1
    count = spans * walks[-1].stride // (BLOCK * _WINDOW)
    watched = np.sum([np.bincount(w.second // (BLOCK * _WINDOW), w.gap, count) for w in walks], 0)

    def at(step: int) -> tuple[np.ndarray, np.ndarray, float, float]:
        blocks = summarise(average(walks, step, causal=False), step, causal=False)
        weight = (blocks.shape * (blocks.local / (blocks.local + blocks.floor)) ** 2).ravel()
        net = (blocks.value - blocks.floor).ravel()
        total, weights = (x.reshape(-1, _WINDOW).sum(axis=1) for x in (weight * net, weight))
        rough = blocks.local.reshape(-1, _WINDOW).mean(axis=1)
        mean = np.where(weights > 0, total / np.maximum(weights, 1e-300), rough)
        realized = sum(_squared_returns(walk, step) for walk in walks) / watched.sum()
        return mean * watched / watched.mean(), rough, max(weight.sum(), 1e-9) ** -0.5, realized

    windows, roughs, errors, realized = map(np.array, zip(*threads.each(at, steps), strict=True))
    return Signature(steps, windows, roughs, errors, realized, spans)


def _squared_returns(walk: Walk, step: int) -> float:
    last = walk.level[run_starts(walk.second // step) - 1]
    return float((np.diff(np.roll(last, -1), prepend=0.0) ** 2).sum())
