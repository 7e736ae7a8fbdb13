"""From the laws of intervals' variances to their means and bands, as rows of one array."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import NormalDist

import numpy as np
from jax import Array

from jaxvol.data.sessions import Grid, Sessions
from jaxvol.inference.contract import PathSampler
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import host_generator
from jaxvol.models.tick_sv.measuring.averages import TINY, divide
from jaxvol.models.tick_sv.paths import ChainAt
from jaxvol.models.tick_sv.states.chains import WIDEST

# Intervals are summarised this many at a time, which bounds memory.
_AT_ONCE = 2**19
# The variance of the log of a jump's square: that of a normal size, given that it is a large one.
_JUMP_SPREAD = 1.0
# Halvings that find a quantile to a millionth of its bracket.
_HALVINGS = 20


def sampler(chain_at: ChainAt) -> PathSampler:
    """Return a sampler of the intervals' variances, for the engine's bands from draws."""

    def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
        return chain_at(params).draw(host_generator(key), paths)

    return sample


def from_moments(
    build: Callable[[Grid], ChainAt],
    sessions: Sessions,
    grid: Grid,
    centre: HostParams | None,
    draws: Sequence[HostParams],
    level: float,
) -> np.ndarray:
    """Return the mean and the band of a log-normal law with the intervals' moments.

    Args:
        centre: The estimates. Without them the mean is that over the draws.
        draws: Of the parameters. The spread that they cause is added to the state's.
    """
    day = sessions.day[grid.span]
    cuts = np.unique(np.r_[np.searchsorted(day, day[::_AT_ONCE]), len(day)])
    parts = [build(Grid(*(column[a:b] for column in grid))) for a, b in pairwise(cuts)]

    def moments(params: HostParams) -> np.ndarray:
        return np.hstack([part(params).moments() for part in parts])

    mean, variance = moments(draws[0] if centre is None else centre)
    origin, sums = np.log(np.maximum(mean, TINY)) - variance / 2, np.zeros((4, len(mean)))
    for params in draws:
        own_mean, own = moments(params)
        away = np.log(np.maximum(own_mean, TINY)) - own / 2 - origin
        sums += np.stack([own_mean, own, away, away**2]) / len(draws)
    if centre is None:
        mean, origin, sums[3] = sums[0], origin + sums[2], np.maximum(sums[3] - sums[2] ** 2, 0.0)
    if draws:
        variance = np.minimum(sums[1] + sums[3], WIDEST)
    reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
    return _ordered(mean, np.exp(origin - reach), np.exp(origin + reach))


def _ordered(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.stack([mean, np.minimum(lower, mean), np.maximum(upper, mean)])


def with_known(band: np.ndarray, added: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """Add an independent term, whose normal error has the variance `error`."""
    mean, lower, upper = band
    reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(error)
    below, above = np.hypot(mean - lower, reach), np.hypot(upper - mean, reach)
    return _ordered(mean + added, np.maximum(mean + added - below, lower), mean + added + above)


def with_chance_of_jumps(
    band: np.ndarray, count: np.ndarray, share: np.ndarray, level: float
) -> np.ndarray:
    """Add jumps: a Poisson number with mean `count`, expected to add `share` of the variance.

    The sum is taken as log-normal both where no jump comes and where some do.
    """
    from scipy.special import ndtr

    mean, lower, upper = np.maximum(band, TINY)
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    centre, spread = np.log(lower * upper) / 2, np.log(upper / lower) / (2 * quantile) + TINY
    chance = -np.expm1(-count)
    added, number = divide(share, chance), np.maximum(divide(count, chance), 1.0)
    own = np.log1p((added / (1 + added)) ** 2 * np.expm1(_JUMP_SPREAD) / number)
    centres = np.stack([centre, centre + np.log1p(added) - own / 2])[:, None]
    spreads = np.stack([spread, np.sqrt(spread**2 + own)])[:, None]
    weights, wanted = (
        np.stack([1 - chance, chance])[:, None],
        np.array([[1 - level], [1 + level]]) / 2,
    )
    low, high = (
        (centres - quantile * spreads).min(axis=0),
        (centres + quantile * spreads).max(axis=0),
    )
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_low = (weights * ndtr((middle - centres) / spreads)).sum(axis=0) < wanted
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return _ordered(mean * (1 + share), *np.exp((low + high) / 2))
