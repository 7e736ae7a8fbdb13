"""Choosing the sampling step: the shortest one at which the variance has stopped moving.

Noise that lasts longer than a step, and prices that are stale or adjust slowly, bias the variance
at that step but not at much longer ones.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.models.tick_sv.blocks import average, summarise
from jaxvol.models.tick_sv.jumps import BLOCK, Walk

STEPS = (1, 2, 3, 5, 10, 15, 30, 60, 120, 300)
# Sessions are taken evenly from a long sample, up to about this many seconds of them.
_SAMPLE_SECONDS = 750_000
_WINDOW = 10
_CRITICAL = 2.75


class Signature(NamedTuple):
    """The variance by sampling step.

    Attributes:
        windows: For each step, the variance a second net of noise in each ten-minute window.
        rough: The same from the minutes around, which is steadier and always positive.
        daily_error: For each step, the relative standard error of one day's variance.
        realized: For each step, the plain realized variance a second.
    """

    steps: tuple[int, ...]
    windows: np.ndarray
    rough: np.ndarray
    daily_error: np.ndarray
    realized: np.ndarray

    def choose(self) -> int:
        """Return the first step whose variance agrees with that of all longer steps."""
        for number, step in enumerate(self.steps[:-1]):
            # On a common scale, no few wild windows decide the test.
            scaled = self.windows[number:] / self.rough[number]
            fine, coarse = scaled[0], scaled[1:]
            ratio = coarse.sum(axis=1, keepdims=True) / fine.sum()
            spread = np.sqrt(((coarse - ratio * fine) ** 2).sum(axis=1)) / fine.sum()
            allowed = _CRITICAL * spread + 0.25 * self.daily_error[number]
            if (np.abs(ratio[:, 0] - 1) <= allowed).all():
                # Where shorter steps failed, this one holds a bias just too small to detect.
                return self.steps[number + 1] if number else step
        return self.steps[-1]


def signature(walk: Walk) -> Signature:
    """Estimate the variance at every step that is not far below the time between ticks."""
    walk = _sample(walk)
    gaps = walk.gap[walk.gap > 0]
    shortest = min(max(np.quantile(gaps, 0.05), gaps.mean() / 4), BLOCK)
    steps = tuple(step for step in STEPS if step >= 0.999 * shortest)
    minutes = (int(walk.second[-1]) // walk.stride + 1) * walk.stride // BLOCK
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
        errors.append(np.sqrt(len(blocks.value) / max(weight.sum(), 1e-9)))
        last = walk.level[np.r_[np.diff(walk.second // step) > 0, True]]
        realized.append((np.diff(last) ** 2).sum() / watched.sum())
    return Signature(steps, *map(np.array, (windows, roughs, errors, realized)))


def _sample(walk: Walk) -> Walk:
    spans = int(walk.second[-1]) // walk.stride + 1
    wanted = _SAMPLE_SECONDS // walk.stride
    if spans <= wanted:
        return walk
    chosen = np.linspace(0, spans - 1, wanted).round().astype(int)
    edges = np.searchsorted(walk.second, np.arange(spans + 1) * walk.stride)
    rows = np.concatenate([np.arange(edges[span], edges[span + 1]) for span in chosen])
    counts = np.diff(edges)[chosen]
    second = walk.second[rows] + np.repeat((np.arange(wanted) - chosen) * walk.stride, counts)
    change = np.where(walk.gap[rows] > 0, walk.level[rows] - walk.level[rows - 1], 0.0)
    return Walk(second, walk.gap[rows], np.cumsum(change), walk.stride)
