"""How each column of E moves, and what noisy readings of it in each cell tell of that.

    column = level + slow[day] + daily[day] + within[day, cell]

`slow` is an AR(1) over days, `daily` is new each day, and `within` is an AR(1) over the day's
cells. Arrays of readings are (cell of the day, day, column).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.models.tick_cov.states.frames import OWN, Columns

# What is left of `slow` after a day: a half-life of about a month.
SLOW_DECAY = 0.97
# The values that each kind of column chooses among. A deviation has an exponential prior.
_DEVIATIONS, _TYPICAL_DEVIATION = np.geomspace(0.002, 1.5, 19), 0.3
_LIVES = 3600 * np.geomspace(0.75, 8, 5)
# Neighbouring cells share their errors, so one reading's scatter understates that of their sum.
# That is why no dispersion is below 1.
_DISPERSIONS, _DISPERSION_SPREAD = np.geomspace(1, 4, 15), 0.4
# A few entries, such as those of a sector or of twins, move more than their kind, by these factors.
_FACTORS, _FACTOR_CHANCES = np.array([1.0, 4.0, 16.0, 64.0]), np.array([0.94, 0.04, 0.015, 0.005])
_SWEEPS = 3
# The market mode's shape is not exact. This share of its variance is added to the entries, where
# it is too thinly spread to be estimated. It was set in simulated markets.
_MARKET_SPILL = 0.2
# A kind is judged by this many readings, from at least this many of its columns.
_READINGS, _FEWEST_COLUMNS = 12_000, 6
# Keeps the share of an entry that the modes leave from being taken as nothing.
_LEAST_LEFT = 0.05


@saveable
@dataclass(frozen=True, eq=False)
class CovEvidence:
    """A reading of each column in each cell, and its precision, which is 0 if there is none."""

    value: np.ndarray
    precision: np.ndarray

    def first(self, days: int) -> "CovEvidence":
        """Return the readings of the first days."""
        return CovEvidence(self.value[:, :days], self.precision[:, :days])

    def then(self, later: "CovEvidence") -> "CovEvidence":
        """Return these days followed by later ones. Shorter days get cells without a reading."""
        cells = max(len(self.value), len(later.value))

        def join(*parts: np.ndarray) -> np.ndarray:
            return np.hstack([np.pad(x, ((0, cells - len(x)), (0, 0), (0, 0))) for x in parts])

        return CovEvidence(join(self.value, later.value), join(self.precision, later.precision))


@saveable
@dataclass(frozen=True, eq=False)
class CovMotion:
    """For each column: the parts' variances, and `decay`, what is left of `within` after a cell.

    `dispersion` is the readings' variance over what their precision says.
    """

    within: np.ndarray
    decay: np.ndarray
    daily: np.ndarray
    slow: np.ndarray
    dispersion: np.ndarray
    level: np.ndarray
    level_variance: np.ndarray


class _Chain(NamedTuple):
    """The Kalman filter of an AR(1) along the first axis, before each reading.

    An unknown constant is added to the AR(1). A unit of it would leave `exposed` in the error.
    """

    mean: np.ndarray
    exposed: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    weight: np.ndarray
    carry: np.ndarray

    @classmethod
    def of(
        cls, value: np.ndarray, precision: np.ndarray, spread: np.ndarray, decay: np.ndarray | float
    ) -> "_Chain":
        shape = np.broadcast_shapes(precision.shape[1:], np.shape(spread), np.shape(decay))
        table = np.empty((len(cls._fields), len(value), *shape))
        mean, exposed, variance = np.zeros(shape), np.ones(shape), spread + np.zeros(shape)
        for t in range(len(value)):
            kept = 1 / (1 + precision[t] * variance)
            error, carry = value[t] - mean, decay * kept
            table[:, t] = mean, exposed, variance, error, precision[t] * kept, carry
            mean, exposed = decay * value[t] - carry * error, 1 - decay + carry * exposed
            variance = decay * carry * variance + (1 - decay**2) * spread
        return cls(*table)

    def constant(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's precision for the constant, and that times its estimate."""
        weighted = self.weight * self.exposed
        return weighted * self.exposed, weighted * self.error

    def deviance(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return -2 log likelihood at the best constant, that constant, and its precision."""
        precision, pull = (x.sum(axis=0) for x in self.constant())
        best = pull / np.where(precision > 0, precision, 1.0)
        terms = self.weight * self.error**2 - np.log1p(-self.weight * self.variance)
        return terms.sum(axis=0) - best * pull, best, precision

    def smoothed(self, constant: np.ndarray, variance: np.ndarray) -> "Path":
        """Return the AR(1) plus a constant of this mean and variance, given all the readings."""
        table, sums = np.empty((3, *self.mean.shape)), np.zeros((3, *self.mean.shape[1:]))
        for t in reversed(range(len(self.mean))):
            weight, carry = self.weight[t], self.carry[t]
            sums[0] = weight * self.error[t] + carry * sums[0]
            sums[1] = weight * self.exposed[t] + carry * sums[1]
            sums[2] = weight + carry**2 * sums[2]
            table[:, t] = self.variance[t] * sums
        exposed = self.exposed - table[1]
        mean = self.mean + table[0] + constant * exposed
        return Path(mean, exposed, variance, self.variance, self.carry, 1 - table[2])


class Path(NamedTuple):
    """The mean in each cell, and what gives the covariances between cells."""

    mean: np.ndarray
    exposed: np.ndarray
    constant_variance: np.ndarray
    prior: np.ndarray
    carry: np.ndarray
    left: np.ndarray

    def variance(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the variance of a weighted sum of consecutive cells."""
        total, linked = (weights @ self.exposed[cells]) ** 2 * self.constant_variance, 0.0
        for t, weight in zip(cells, weights, strict=True):
            total = total + weight * (2 * linked + weight * self.prior[t]) * self.left[t]
            linked = self.carry[t] * (linked + weight * self.prior[t])
        return total


def _chains(
    motion: CovMotion, evidence: CovEvidence, decay: float = SLOW_DECAY
) -> tuple[_Chain, _Chain]:
    """Filter within each day, and then over the days."""
    precision = evidence.precision / motion.dispersion
    cells = _Chain.of(evidence.value, precision, motion.within, motion.decay)
    _, best, known = cells.deviance()
    return cells, _Chain.of(best, known / (1 + known * motion.daily), motion.slow, decay)


class Track:
    """The columns through time, given the readings.

    Args:
        shown: The last days alone get paths, from these readings of their cells. The days before
            each still count by `evidence`.
        apart: Take each day by itself, so that its path depends on no other.
    """

    def __init__(
        self,
        motion: CovMotion,
        evidence: CovEvidence,
        shown: CovEvidence | None = None,
        *,
        apart: bool = False,
    ) -> None:
        self._motion, self._evidence = motion, shown or evidence
        last = slice(-self._evidence.value.shape[1], None)
        cells, days = _chains(motion, evidence, 0.0 if apart else SLOW_DECAY)
        self._days = days
        slow = days.smoothed(motion.level, motion.level_variance)
        variance = slow.prior * slow.left + slow.exposed**2 * motion.level_variance
        known, pull = (x.sum(axis=0) for x in cells.constant())
        widened = 1 + known * motion.daily
        self._smoothed = (
            ((slow.mean + motion.daily * pull) / widened)[last],
            (motion.daily / widened + variance / widened**2)[last],
        )
        self.expected = (days.mean + motion.level * days.exposed)[last]
        self._doubt = (days.variance + days.exposed**2 * motion.level_variance + motion.daily)[last]

    def _cells(self, day: int | slice, known: int | None = None) -> _Chain:
        precision = self._evidence.precision[:, day] / self._motion.dispersion
        if known is not None:
            precision[known:] = 0.0
        motion = self._motion
        return _Chain.of(self._evidence.value[:, day], precision, motion.within, motion.decay)

    def smoothed(self, day: int | slice = slice(None)) -> Path:
        """Return the path given all the readings."""
        mean, variance = self._smoothed
        return self._cells(day).smoothed(mean[day], variance[day])

    def filtered(self, day: int, known: int) -> Path:
        """Return a day's path given the days before and its own first `known` cells."""
        cells = self._cells(day, known)
        precision, pull = (x.sum(axis=0) for x in cells.constant())
        variance = 1 / (1 / self._doubt[day] + precision)
        return cells.smoothed(variance * (self.expected[day] / self._doubt[day] + pull), variance)

    def predicted(self) -> np.ndarray:
        """Return each cell's mean given the readings before it."""
        cells = self._cells(slice(None))
        precision, pull = (np.cumsum(x, axis=0) - x for x in cells.constant())
        constant = (self.expected + self._doubt * pull) / (1 + self._doubt * precision)
        return cells.mean + constant * cells.exposed

    def ahead(self, days: int) -> np.ndarray:
        """Return the mean of the day that comes so many after the last."""
        last, level = _Chain(*(x[-1] for x in self._days)), self._motion.level
        slow = last.mean + level * (last.exposed - 1)
        slow = slow + last.variance * last.weight * (last.error - level * last.exposed)
        return level + SLOW_DECAY**days * slow


def with_level(motion: CovMotion, evidence: CovEvidence) -> CovMotion:
    """Estimate the level by generalised least squares. It lies within about 1 of the frame's."""
    precision, pull = (x.sum(axis=0) for x in _chains(motion, evidence)[1].constant())
    return replace(motion, level=pull / (1 + precision), level_variance=1 / (1 + precision))


def learn(evidence: CovEvidence, columns: Columns, cell_seconds: float) -> CovMotion:
    """Estimate how much each kind of column moves, from the marginal likelihood.

    Each number in turn is set to the mean of its logarithm over a grid, given the others.
    """
    kinds, left = columns.kinds, np.sqrt(np.maximum(columns.left, _LEAST_LEFT))
    whole = CovEvidence(evidence.value / left, evidence.precision)
    most = max(_READINGS // evidence.value[..., 0].size, _FEWEST_COLUMNS)
    members = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    rng = np.random.default_rng(0)
    used = np.concatenate([rng.permutation(own)[:most] for own in members])
    part = CovEvidence(whole.value[..., used], whole.precision[..., used])
    of_kind = (kinds[used, None] == np.arange(len(members))).astype(float)
    deviations = (_DEVIATIONS**2, np.log(_DEVIATIONS) - _DEVIATIONS / _TYPICAL_DEVIATION)
    choices = {
        "dispersion": (_DISPERSIONS, -((np.log(_DISPERSIONS) / _DISPERSION_SPREAD) ** 2) / 2),
        "within": deviations,
        "daily": deviations,
        "slow": deviations,
        "decay": (np.exp(-cell_seconds / _LIVES), np.zeros(len(_LIVES))),
    }
    found = {name: np.full(len(members), _mean_log(*choice)) for name, choice in choices.items()}
    factors = np.ones(len(kinds))

    def motion_of(own: np.ndarray, factor: np.ndarray, **tried: np.ndarray) -> CovMotion:
        given = {name: values[kinds[own]] for name, values in found.items()} | tried
        scaled = {name: factor * given[name] for name in ("within", "daily", "slow")}
        return CovMotion(**given | scaled, level=np.zeros(1), level_variance=np.zeros(1))

    for _ in range(_SWEEPS):
        for name, (grid, prior) in choices.items():
            tried = motion_of(used, factors[used], **{name: grid[:, None, None]})
            found[name] = _mean_log(grid, prior[:, None] + _log_likelihoods(tried, part) @ of_kind)
        every = np.arange(len(kinds))
        fits = [_log_likelihoods(motion_of(every, f), whole)[0] for f in _FACTORS]
        chosen = _mean_log(_FACTORS, np.log(_FACTOR_CHANCES)[:, None] + fits)
        factors = np.where(kinds <= OWN, chosen, 1.0)
    learnt = motion_of(every, factors)
    spill = np.where(kinds <= OWN, _MARKET_SPILL / columns.size**2, 0.0)
    parts = (learnt.within, learnt.daily, learnt.slow)
    within, daily, slow = (part + spill * part[-1] for part in parts)
    return with_level(replace(learnt, within=within, daily=daily, slow=slow), evidence)


def _log_likelihoods(motion: CovMotion, evidence: CovEvidence) -> np.ndarray:
    """Return (try, column), for a motion with one array of shape (try, 1, 1) or none."""
    precision = evidence.precision[:, None] / motion.dispersion
    cells = _Chain.of(evidence.value[:, None], precision, motion.within, motion.decay)
    inner, best, known = cells.deviance()
    widened = 1 + known * motion.daily
    value, weight = (x.swapaxes(0, 1) for x in np.broadcast_arrays(best, known / widened))
    slow = motion.slow.reshape(-1, motion.slow.shape[-1])
    outer, _, total = _Chain.of(value, weight, slow, SLOW_DECAY).deviance()
    readings = np.count_nonzero(evidence.precision, axis=0)
    inner = inner + np.log(widened) + readings * np.log(motion.dispersion)
    return -(inner.sum(axis=1) + outer + np.log1p(total)) / 2


def _mean_log(grid: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return np.exp(np.log(grid) @ weights / weights.sum(axis=0))
