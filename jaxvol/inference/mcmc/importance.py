"""Importance sampling from learnt transports, with Pareto smoothing (Vehtari et al. 2024)."""

from typing import NamedTuple

import numpy as np

from jaxvol.inference.mcmc import proposals
from jaxvol.inference.mcmc.proposals import effective, normalised
from jaxvol.inference.mcmc.settings import Plan
from jaxvol.inference.mcmc.target import Target

# Proposals come in batches as large as the sample, until this share of that is effective.
_WANTED_SHARE, _MOST_BATCHES = 0.4, 4
# Fewer weights than this in the tail tell nothing of its shape.
_SHORTEST_TAIL = 5
# The paper's weak prior: so many more weights, with this k.
_PRIOR_WEIGHTS, _PRIOR_K = 10, 0.5
# Zhang and Stephens's grid has this many points, and as many more as the root of the tail's length.
_GRID = 30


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
    """Return weights that sum to 1 for log ratios, with the largest smoothed, and Pareto's k."""
    from scipy.special import exprel

    weights = normalised(ratios)
    length = int(np.ceil(min(len(ratios) / 5, 3 * np.sqrt(len(ratios)))))
    order = np.argsort(weights)
    tail, cutoff = order[-length:], weights[order[max(len(order) - length - 1, 0)]]
    if length < _SHORTEST_TAIL or not (unit := np.median(weights[tail]) - cutoff) > 1e-100:
        return weights, np.inf
    k, scale = _pareto_fit((weights[tail] - cutoff) / unit)
    k = (length * k + _PRIOR_WEIGHTS * _PRIOR_K) / (length + _PRIOR_WEIGHTS)
    depth = -np.log1p(-(np.arange(length) + 0.5) / length)
    with np.errstate(over="ignore"):
        expected = cutoff + scale * unit * depth * exprel(k * depth)
    weights[tail] = np.minimum(expected, weights.max())
    return weights / weights.sum(), float(k)


def _pareto_fit(excess: np.ndarray) -> tuple[float, float]:
    """Return the shape and the scale of sorted excesses, by Zhang and Stephens (2009).

    That is the paper's estimator. Loading ArviZ's, or SciPy's law, would add a second to a run.
    """
    count, points = len(excess), _GRID + int(np.sqrt(len(excess)))
    quartile = np.quantile(excess[excess > 0], 0.25)
    thetas = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        theta = thetas @ normalised(count * (np.log(-thetas / shapes) - shapes - 1))
    shape = np.log1p(-theta * excess).mean()
    return float(shape), float(-shape / theta)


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
