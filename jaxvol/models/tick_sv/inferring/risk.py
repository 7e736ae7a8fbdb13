"""Value at risk and expected shortfall of a return whose variance is uncertain and may jump.

Given its variance the log return is normal with mean 0. The variance is log-normal, and with the
chance that a jump comes it gains a log-normal term of its own. Real returns are skewed, and have
heavier tails than that. So a quantile is read where the asset's record of earlier forecasts puts
it: if 1% of its returns fell below what the distribution called 0.6%, that is the 1% quantile.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.models.tick_sv.inferring.bands import TINY, Moments, SomeJumps

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(11)
_JUMP_NODES, _JUMP_MASSES = np.polynomial.hermite_e.hermegauss(5)
# Halvings that find the log of a quantile to about a millionth.
_HALVINGS = 24
# No quantile that a user asks for lies further than this from the deviations, as a factor.
_BRACKET = 1e3
# A record counts the returns below each of these probabilities. Live feeds save them by position.
EDGES = np.geomspace(1e-6, 1.0, 43)
# The distribution weighs as much as this many returns, ten of them beyond the 1% quantile.
_PRIOR_RETURNS = 1000
# Beyond a half a quantile would be a gain.
_HIGHEST = 0.499


class ReturnMixture(NamedTuple):
    """A mixture of normal distributions for each interval, as `(components, intervals)`."""

    weights: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, variance: Moments, number: np.ndarray, squares: np.ndarray) -> "ReturnMixture":
        """`number` and `squares` are the expected number of jumps and sum of their squares."""
        chance, mean, dispersion = SomeJumps.of(number, squares)
        spread = np.log1p(dispersion)
        sizes = np.exp(np.sqrt(spread) * _JUMP_NODES[:, None] - spread / 2)
        added = np.vstack([np.zeros_like(chance), mean * sizes])
        chances = np.vstack([1 - chance, chance * _JUMP_MASSES[:, None] / _JUMP_MASSES.sum()])
        own = np.exp(variance.centre + np.sqrt(variance.spread) * _NODES[:, None, None])
        parts = _MASSES[:, None, None] / _MASSES.sum() * chances, np.sqrt(own + added + TINY)
        return cls(*(part.reshape(-1, len(number)) for part in parts))

    def below(self, returns: np.ndarray) -> np.ndarray:
        """Return the probability of a lower return."""
        from scipy.special import ndtr

        return (self.weights * ndtr(returns / self.sd)).sum(axis=0)

    def losses(self, probability: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fall that is exceeded with a probability, and the mean of larger ones."""
        low, high = self.sd.min(axis=0) / _BRACKET, self.sd.max(axis=0) * _BRACKET
        for _ in range(_HALVINGS):
            loss = np.sqrt(low) * np.sqrt(high)
            is_common = self.below(-loss) > probability
            low, high = np.where(is_common, loss, low), np.where(is_common, high, loss)
        beyond = self.weights * self.sd * np.exp(-((loss / self.sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return loss, beyond.sum(axis=0) / self.below(-loss)


def records(forecast: ReturnMixture, returns: np.ndarray) -> np.ndarray:
    """Return each return's part of a record: whether it fell below each of `EDGES`."""
    return np.minimum(forecast.below(returns), 1.0)[:, None] <= EDGES


def corrected(probability: float, record: np.ndarray) -> np.ndarray:
    """Return the level at which each record puts the quantile of a probability."""
    shares = (record + _PRIOR_RETURNS * EDGES) / (record[:, -1:] + _PRIOR_RETURNS)
    above = np.clip((shares < probability).sum(axis=1), 1, len(EDGES) - 1)
    low, high = (np.log(shares[np.arange(len(above)), at]) for at in (above - 1, above))
    along = np.maximum((np.log(probability) - low) / (high - low), 0.0)
    found = EDGES[above - 1] * (EDGES[1] / EDGES[0]) ** along
    return np.minimum(found, _HIGHEST if probability > EDGES[0] else probability)
