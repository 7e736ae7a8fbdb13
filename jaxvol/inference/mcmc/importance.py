"""Importance sampling from learnt transports, with Pareto smoothing (Vehtari et al. 2024)."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.compat import psislw
from jaxvol.inference.mcmc import proposals
from jaxvol.inference.mcmc.proposals import effective, normalised
from jaxvol.inference.mcmc.settings import Plan
from jaxvol.inference.mcmc.target import Target

# Proposals come in batches as large as the sample, until this share of that is effective.
_WANTED_SHARE, _MOST_BATCHES = 0.4, 4
# ArviZ fits Pareto's distribution to the largest fifth of a few weights, and needs five of those.
_FEWEST_WEIGHTS = 25


class Weighted(NamedTuple):
    """Draws that were resampled by weight.

    Attributes:
        points, values: Each draw, and its log density.
        pareto_k: The shape of the weights' upper tail. Their variance is infinite from 0.5 on.
        effective_draws: How many independent draws these are worth.
    """

    points: np.ndarray
    values: np.ndarray
    pareto_k: float
    effective_draws: float


def draw(target: Target, plan: Plan) -> list[Weighted]:
    """Return each asset's draws, as many as the plan's chains would hold."""
    count = plan.chains * plan.draws
    generators = [np.random.default_rng(plan.seed) for _ in target.frames]
    sources = list(zip(proposals.learn(target, generators), generators, strict=True))
    batches = []
    for _ in range(_MOST_BATCHES):
        points = np.array([each.propose(rng, each.pick(rng, count)) for each, rng in sources])
        proposed = [each.log_density(own) for (each, _), own in zip(sources, points, strict=True)]
        values = target.values(points)
        batches.append((points, values, values - proposed))
        points, values, ratios = map(np.hstack, zip(*batches, strict=True))
        if min(map(effective, ratios)) >= _WANTED_SHARE * count:
            break
    rows = zip(points, values, ratios, generators, strict=True)
    return [_resampled(*row, count) for row in rows]


def smoothed(ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights that sum to 1 for log ratios, with the largest smoothed, and Pareto's k.

    Where too few weights differ to tell their tail, they stay as they are and k is infinite.
    """
    weights = normalised(ratios)
    possible = weights > 0
    if len(np.unique(weights[possible])) < _FEWEST_WEIGHTS:
        return weights, np.inf
    with np.errstate(all="ignore"):
        log_weights, k = psislw(ratios[possible])
    if not np.isfinite(k):
        return weights, np.inf
    weights[possible] = normalised(log_weights)
    return weights, float(k)


def _resampled(
    points: np.ndarray, values: np.ndarray, ratios: np.ndarray, rng: np.random.Generator, count: int
) -> Weighted:
    """Resample systematically, which adds the least noise, and shuffle."""
    weights, pareto_k = smoothed(ratios)
    if not weights.any():
        return Weighted(points[:count], values[:count], np.inf, 0.0)
    totals = weights.cumsum()
    picks = np.searchsorted(totals, totals[-1] * (np.arange(count) + rng.random()) / count)
    worth = count**2 / float((np.bincount(picks) ** 2).sum())
    picks = rng.permutation(picks)
    return Weighted(points[picks], values[picks], pareto_k, worth)
