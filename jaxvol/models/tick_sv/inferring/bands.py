"""From the distributions of intervals' variances to their means and bands, as rows of one array."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.inferring.chains import WIDEST, Sums, log_variance

# It keeps the log of a variance that has underflowed finite.
TINY = 1e-300
# The variance of the log of a jump's square: that of a normal size, given that it is a large one.
JUMP_SPREAD = 1.0
# Halvings that find a quantile to a millionth of its bracket.
_HALVINGS = 20


def normal_reach(level: float) -> float:
    """Return the deviations on each side of a normal mean that hold `level`."""
    return NormalDist().inv_cdf((1 + level) / 2)


class Moments(NamedTuple):
    """Each interval's expected variance, and the mean and the variance of its log."""

    mean: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, sums: Sums[np.ndarray], has_centre: bool) -> "Moments":
        """Summarise sums with a row for each draw of the parameters.

        Args:
            has_centre: The first row is at the estimates, which then give the mean and the centre.
        """
        own = log_variance(sums)
        centres = np.log(np.maximum(sums.mean, TINY)) - own / 2
        middle = slice(1) if has_centre else slice(None)
        drawn = slice(1, None) if has_centre and len(own) > 1 else slice(None)
        centre = centres[middle].mean(axis=0)
        spread = (own[drawn] + (centres[drawn] - centre) ** 2).mean(axis=0)
        return cls(sums.mean[middle].mean(axis=0), centre, np.minimum(spread, WIDEST))

    def summed(self, group: np.ndarray) -> "Moments":
        """Return those of the sums of independent intervals, by the number of their group."""
        mean = np.bincount(group, self.mean)
        share = self.mean / mean[group]
        spread = np.log1p(np.bincount(group, share**2 * np.expm1(self.spread)))
        centre = np.log(np.bincount(group, np.exp(self.centre + self.spread / 2))) - spread / 2
        return Moments(mean, centre, spread)

    def band(self, level: float) -> np.ndarray:
        """Return the mean and the band of a log-normal distribution with these moments."""
        reach = normal_reach(level) * np.sqrt(self.spread)
        return _ordered(self.mean, np.exp(self.centre - reach), np.exp(self.centre + reach))


def _ordered(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.stack([mean, np.minimum(lower, mean), np.maximum(upper, mean)])


def with_known(band: np.ndarray, added: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """Add an independent term, whose normal error has the variance `error`."""
    mean, lower, upper = band
    reach = normal_reach(level) * np.sqrt(error)
    below, above = np.hypot(mean - lower, reach), np.hypot(upper - mean, reach)
    return _ordered(mean + added, np.maximum(mean + added - below, lower), mean + added + above)


class SomeJumps(NamedTuple):
    """The chance that an interval has any jump, and the sum of their squares if it has.

    Attributes:
        mean, dispersion: That sum's mean, and its variance over its squared mean.
    """

    chance: np.ndarray
    mean: np.ndarray
    dispersion: np.ndarray

    @classmethod
    def of(cls, number: np.ndarray, squares: np.ndarray) -> "SomeJumps":
        """`number` is the mean of a Poisson number of jumps, and `squares` their expected sum."""
        chance = -np.expm1(-number)
        dispersion = np.expm1(JUMP_SPREAD) / np.maximum(ratio(number, chance), 1.0)
        return cls(chance, ratio(squares, chance), dispersion)


def with_chance_of_jumps(
    band: np.ndarray, count: np.ndarray, share: np.ndarray, level: float
) -> np.ndarray:
    """Add jumps: a Poisson number with mean `count`, expected to add `share` of the variance.

    The sum is taken as log-normal both where no jump comes and where some do.
    """
    from scipy.special import ndtr

    mean, lower, upper = np.maximum(band, TINY)
    quantile = normal_reach(level)
    centre, spread = np.log(lower * upper) / 2, np.log(upper / lower) / (2 * quantile) + TINY
    chance, added, dispersion = SomeJumps.of(count, share)
    own = np.log1p((added / (1 + added)) ** 2 * dispersion)
    centres = np.stack([centre, centre + np.log1p(added) - own / 2])[:, None]
    spreads = np.stack([spread, np.sqrt(spread**2 + own)])[:, None]
    weights = np.stack([1 - chance, chance])[:, None]
    wanted = np.array([[1 - level], [1 + level]]) / 2
    low = (centres - quantile * spreads).min(axis=0)
    high = (centres + quantile * spreads).max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_low = (weights * ndtr((middle - centres) / spreads)).sum(axis=0) < wanted
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return _ordered(mean * (1 + share), *np.exp((low + high) / 2))
