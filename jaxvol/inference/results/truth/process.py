"""The distribution of the true variance within a span, given its readings.

    log variance per second = log curve(t) + level + f(t)

The level is normal and f is an Ornstein-Uhlenbeck process in clock time. A reading measures the
mean over its stretch, so the variance also moves within a stretch. The log of such a mean is
taken as normal, with the expectation that keeps the mean itself right. Everything is then jointly
normal, and the Cholesky factor of the readings' covariance conditions on any first few of them.

Where an event ends a stretch, its density also holds the rate at that instant over the stretch's
mean rate. That is the exponential of a normal variable, so it only *tilts* the means.

A *setting* is a row of three unknowns: f's life in seconds, its deviation, and a factor on the
readings' errors. Arrays have the settings in their first axis.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.inference.results.truth.readings import Readings

# The variance of the level about the model's estimate. It counts only until a few readings are in.
LEVEL_VARIANCE = 0.5
# An interval is summed from pieces no longer than this, in seconds, over which f moves little.
_PIECE, _MOST_PIECES = 300.0, 96
# Intervals are taken so many at a time that a working array has about this many cells.
_CELLS = 2**21
# The seconds that stand for an instant. Much less would be lost in rounding.
_INSTANT = 0.1


class Curve(NamedTuple):
    """The integral of the time-of-day curve up to each of some times in a span."""

    time: np.ndarray
    integral: np.ndarray

    def between(self, start: np.ndarray | float, end: np.ndarray) -> np.ndarray:
        return np.interp(end, *self) - np.interp(start, *self)


class LogNormal(NamedTuple):
    """A distribution, by its mean and the variance of its log."""

    mean: np.ndarray
    log_variance: np.ndarray


class Process:
    """A span's readings under each of some settings.

    Methods take, for each of some intervals, the `centre` that the level is expected at before
    any reading, and how many readings are `known`.
    """

    def __init__(
        self,
        readings: Readings,
        curve: Curve,
        settings: np.ndarray,
        level_variance: float = LEVEL_VARIANCE,
    ) -> None:
        from scipy.linalg.lapack import dtrtri

        self.readings, self.curve, self.level_variance = readings, curve, level_variance
        self.lives, self.life = np.unique(settings[:, 0], return_inverse=True)
        self.spread, self.error = settings[:, 1] ** 2, settings[:, 2:] * readings.error
        self.start, self.end = start, end = readings.edges[:-1], readings.edges[1:]
        self.rate = np.log(readings.variance / curve.between(start, end))
        self.rate += readings.lean * readings.error

        among = self._correlation(start[:, None], end[:, None], start, end)
        self.convexity = self._of_f(1 - _diagonal(among)) / 2
        covariance = self._of_f(among) + level_variance
        covariance += self.error[..., None] * np.eye(len(start))
        roots = np.linalg.cholesky(covariance)
        self.whiten = np.array([dtrtri(r, lower=1)[0] for r in roots]) if len(start) else roots

        # Column k of these holds what the first k events add to the means and the likelihood.
        tilts = self._tilts(start[:, None], end[:, None], among)
        self.shifts, self.bonus = _running(tilts), np.zeros((len(settings), len(start) + 1))
        if readings.ends_at_events:
            instants = (end - _INSTANT)[:, None], end[:, None]
            joint = self._tilts(*instants, self._correlation(*instants, start, end)) - tilts
            variance = _running(_diagonal(joint) + 2 * np.tril(joint, -1).sum(axis=-1))
            self.bonus = self._of_f(variance) / 2 - _running(self.convexity)

    def _correlation(self, *limits: np.ndarray) -> np.ndarray:
        """Return the covariance of a unit f's means over `(a, b)` and `(c, d)`, by life."""
        a, b, c, d = (np.multiply.outer(1 / self.lives, each) for each in _aligned(limits))

        def twice_integrated(gap: np.ndarray) -> np.ndarray:
            return np.expm1(-np.abs(gap)) + np.abs(gap)

        total = twice_integrated(b - c) + twice_integrated(a - d)
        total -= twice_integrated(a - c) + twice_integrated(b - d)
        return total / ((b - a) * (d - c))

    def _tilts(self, a: np.ndarray, b: np.ndarray, with_stretches: np.ndarray) -> np.ndarray:
        """Return how each event moves a unit f's mean over `(a, b)`, by life."""
        if not self.readings.ends_at_events:
            return np.zeros_like(with_stretches)
        return self._correlation(a, b, self.end - _INSTANT, self.end) - with_stretches

    def _of_f(self, unit: np.ndarray) -> np.ndarray:
        """Turn second moments of a unit f, by life, into those of f, by setting."""
        return unit[self.life] * self.spread.reshape(-1, *[1] * (unit.ndim - 1))

    def _surprises(self, centre: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the readings' independent errors, `(settings, intervals, readings)`, or 0."""
        counts, place = np.unique(known, return_inverse=True)
        errors = (self.rate - self.convexity)[..., None] - self._of_f(self.shifts[..., counts])
        scores = (self.whiten @ errors).swapaxes(1, 2)[:, place]
        scores -= centre[:, None] * self.whiten.sum(axis=2)[:, None]
        return np.where(np.arange(len(self.start)) < known[:, None], scores, 0.0)

    def _log_likelihoods(self, surprises: np.ndarray, known: np.ndarray) -> np.ndarray:
        constants = self.bonus + _running(np.log(_diagonal(self.whiten)))
        return constants[:, known] - np.sum(surprises**2, axis=-1) / 2

    def log_likelihood(self) -> np.ndarray:
        """Return that of all the readings, at the level of their total."""
        level = self.readings.variance.sum() / self.curve.between(self.start[0], self.end[-1:])
        known = np.array([len(self.start)])
        return self._log_likelihoods(self._surprises(np.log(level), known), known)[:, 0]

    def anchor(self, centre: float) -> np.ndarray:
        """Return the factor that makes the stretches' means add up to their readings.

        The readings are unbiased but their logs are not quite normal. That matters little in one
        interval, and much in a day, over which the other errors average out.
        """
        if not len(self.start):
            return np.ones(len(self.spread))
        surprises = self._surprises(np.array([centre]), np.array([len(self.start)]))
        variance = self.error - self.error**2 * np.sum(self.whiten**2, axis=1)
        rates = np.exp(self.rate - self.error * (surprises @ self.whiten)[:, 0] + variance / 2)
        return self.readings.variance.sum() / (rates @ self.curve.between(self.start, self.end))

    def laws(
        self, start: np.ndarray, end: np.ndarray, centre: np.ndarray, known: np.ndarray
    ) -> tuple[LogNormal, np.ndarray]:
        """Return each interval's distribution of variance, and the likelihood of its data."""
        pieces = int(min(np.ceil(np.max(end - start) / _PIECE), _MOST_PIECES))
        size = max(_CELLS // (len(self.spread) * (pieces + 1) * (len(self.start) + pieces)), 1)
        parts = [
            self._laws(pieces, *(each[at : at + size] for each in (start, end, centre, known)))
            for at in range(0, len(start), size)
        ]
        mean, log_variance, log_likelihoods = map(np.hstack, zip(*parts, strict=True))
        return LogNormal(mean, log_variance), log_likelihoods

    def covariance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return that of some intervals' log variances, given all the readings."""
        known, surprises = (
            np.array([len(self.start)]),
            np.zeros((len(self.spread), 1, len(self.start))),
        )
        return self._conditional(start[None], end[None], surprises, known)[1][:, 0]

    def _laws(
        self, pieces: int, start: np.ndarray, end: np.ndarray, centre: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edges, surprises = (
            np.linspace(start, end, pieces + 1, axis=1),
            self._surprises(centre, known),
        )
        a, b = edges[:, :-1], edges[:, 1:]
        if (ceilings := self.readings.ceilings) is None:
            mean, covariance = self._conditional(a, b, surprises, known)
        else:
            since = np.minimum(self.readings.edges[known], end - _INSTANT)
            mean, covariance = self._conditional(np.c_[a, since], np.c_[b, end], surprises, known)
            latest = np.maximum(np.searchsorted(ceilings.time, end, side="right") - 1, 0)
            error = ceilings.error[latest]
            limit = np.log(ceilings.variance[latest] / self.curve.between(since, end)) - centre
            limit += self.readings.lean * error
            mean, covariance = _given_last_below(mean, covariance, limit, error)
        rates = np.exp(centre[:, None] + mean + _diagonal(covariance) / 2)
        amounts = rates * self.curve.between(a, b)
        shares = amounts / amounts.sum(axis=-1, keepdims=True)
        log_variance = np.einsum("hjp,hjpq,hjq->hj", shares, covariance, shares)
        return amounts.sum(axis=-1), log_variance, self._log_likelihoods(surprises, known)

    def _conditional(
        self, a: np.ndarray, b: np.ndarray, surprises: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the joint distribution of the centred log rates in each row of pieces `(a, b)`."""
        is_known = np.arange(len(self.start)) < known[:, None, None]
        among = self._correlation(a[..., None], b[..., None], a[:, None], b[:, None])
        cross = self._correlation(a[..., None], b[..., None], self.start, self.end)
        shift = np.sum(self._tilts(a[..., None], b[..., None], cross), axis=-1, where=is_known)
        links = (self._of_f(cross) + self.level_variance).reshape(
            len(self.spread), a.size, len(self.start)
        )
        links = (links @ self.whiten.swapaxes(1, 2)).reshape(len(links), *cross.shape[1:])
        links = np.where(is_known, links, 0.0)
        mean = (
            self._of_f(shift + (1 - _diagonal(among)) / 2) + (links @ surprises[..., None])[..., 0]
        )
        return mean, self._of_f(among) + self.level_variance - links @ links.swapaxes(2, 3)


def _aligned(arrays: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Give arrays as many axes as they have once they are broadcast."""
    axes = max(each.ndim for each in arrays)
    return [np.array(each, ndmin=axes) for each in arrays]


def _running(terms: np.ndarray) -> np.ndarray:
    """Return the sums of the first 0, 1, 2, ... terms along the last axis."""
    return np.concatenate([np.zeros((*terms.shape[:-1], 1)), np.cumsum(terms, axis=-1)], axis=-1)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _given_last_below(
    mean: np.ndarray, covariance: np.ndarray, limit: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of the other entries, given that the last lies below a noisy limit."""
    from scipy.special import erfcx

    deviation = np.sqrt(covariance[..., -1, -1] + error)
    room = (limit - mean[..., -1]) / deviation
    hazard = np.sqrt(2 / np.pi) / erfcx(-room / np.sqrt(2))
    link = covariance[..., :-1, -1] / deviation[..., None]
    shrink = (hazard * (hazard + room))[..., None, None] * link[..., None] * link[..., None, :]
    return mean[..., :-1] - hazard[..., None] * link, covariance[..., :-1, :-1] - shrink
