"""How fast a noise or a bias changes, from the differences between its means over stretches."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.binning.rows import Calendar

# A random walk's means over two adjoining stretches differ by this share of a stretch's variance.
_OF_A_STRETCH = 2 / 3
# Where a drift is in doubt, it is taken this many standard errors below its estimate.
CAUTION = 2.0
# Two means that differ by more than this, and by more than so many standard errors, hold a break.
# That is dealt with when it comes.
_LARGEST_DIFFERENCE, _LARGEST_ERRORS = 1.0, 3.0
_HOUR = 3600


class Means(NamedTuple):
    """Weighted means over stretches of bins, with their sampling variances and their segments."""

    value: np.ndarray
    variance: np.ndarray
    segment: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, weight: np.ndarray, calendar: Calendar, seconds: float = np.inf
    ) -> "Means":
        """Average over so many seconds of each segment. Stretches without weight are left out."""
        segment = calendar.grid.span
        starts = run_starts(segment, np.floor(calendar.grid.start / seconds))
        mass, total = (np.add.reduceat(x, starts) for x in (weight, weight * values))
        whole = ratio(np.bincount(segment, weight * values), np.bincount(segment, weight))
        scatter = np.sum((weight * (values - whole[segment])) ** 2) / weight.sum()
        seen = mass > 0
        return cls(total[seen] / mass[seen], scatter / mass[seen], segment[starts][seen])

    def change(self, caution: float, pairs: np.ndarray | slice = slice(None)) -> float:
        """Return the variance of the change from one mean to the next, beyond what chance gives."""
        chance = (self.variance[1:] + self.variance[:-1])[pairs]
        largest = np.maximum(_LARGEST_DIFFERENCE**2, _LARGEST_ERRORS**2 * chance)
        return _beyond_chance(np.minimum(np.diff(self.value)[pairs] ** 2, largest), chance, caution)

    def spread(self, caution: float, centre: float = 0.0) -> float:
        """Return the variance of the means about a centre, beyond what chance gives."""
        return _beyond_chance((self.value - centre) ** 2, self.variance, caution)


def _beyond_chance(squares: np.ndarray, chance: np.ndarray, caution: float) -> float:
    if not len(squares):
        return 0.0
    weight = 1 / (chance + np.median(chance) + np.finfo(float).eps) ** 2
    terms = weight * (squares - chance)
    error = np.sqrt(max(2 * np.sum((weight * chance) ** 2), terms.var() * len(terms)))
    return max(float((terms.sum() - caution * error) / weight.sum()), 0.0)


def steps(hours: Means, days: Means, calendar: Calendar, caution: float) -> tuple[float, float]:
    """Return the variance that a random walk gains in a bin, and in a night."""
    per_second = hours.change(caution, np.diff(hours.segment) == 0) / (_OF_A_STRETCH * _HOUR)
    by_day = _OF_A_STRETCH * per_second * np.median(calendar.sessions.seconds)
    return per_second * calendar.bin, max(days.change(caution) - by_day, 0.0)


def hourly(values: np.ndarray, weight: np.ndarray, calendar: Calendar) -> Means:
    return Means.of(values, weight, calendar, _HOUR)
