"""A mixture of transports, one for each mode of a posterior, and how it is learnt."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol._util import threads
from jaxvol.inference.mcmc.target import Target
from jaxvol.inference.mcmc.transport import Evaluated, Transport

# Each transport is learnt in up to this many rounds, each of so many points a parameter.
_ROUNDS, _POINTS_A_PARAMETER, _FEWEST_POINTS = 4, 5, 64
# It is good enough once this share of a round's points is effective.
_GOOD_SHARE = 0.55
# For learning, weights are flattened until this share is effective, and fade by this each round.
_LEARNING_SHARE, _FADING = 0.6, 0.5
# They are flattened by raising them to this power, as often as it takes.
_FLATTENING = 0.7
# A mode is dropped if it seems to hold less of the mass than this. A first estimate can be far low.
_NEGLIGIBLE = 1e-6
# This much of the proposals is spread evenly over the modes, in case a share is too low.
_SPREAD = 0.15


class Mixture(NamedTuple):
    """Transports, and the share of the proposals that each makes.

    It proposes Student's t through them, whose tails guard against one that is too narrow.
    """

    transports: Sequence[Transport]
    shares: np.ndarray

    @property
    def size(self) -> int:
        return len(self.transports[0].centre)

    @property
    def _freedom(self) -> float:
        """Degrees of freedom that waste about as many draws whatever the number of parameters."""
        return 4 + 2 * np.sqrt(self.size)

    def propose(self, rng: np.random.Generator, which: np.ndarray) -> np.ndarray:
        """Return a point from each of the transports that `which` numbers."""
        return self.push(rng.standard_t(self._freedom, (len(which), self.size)), which)

    def pick(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return the numbers of transports, drawn by their shares."""
        return rng.choice(len(self.shares), count, p=self.shares)

    def push(self, z: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Do `Transport.push` with each row's own transport."""
        points = np.empty_like(z)
        for k in np.unique(which):
            points[which == k] = self.transports[k].push(z[which == k])
        return points

    def pull(self, points: np.ndarray, which: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Do `Transport.pull` with each row's own transport."""
        pulled = np.empty_like(points)
        for k in np.unique(which):
            pulled[which == k] = self.transports[k].pull(points[which == k], gradients[which == k])
        return pulled

    def invert(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Transport.invert`, and the log of share times density, with a row a transport."""
        inverted = (transport.invert(points) for transport in self.transports)
        z, log_jacobians = map(np.array, zip(*inverted, strict=True))
        base = -(self._freedom + 1) / 2 * np.log1p(z**2 / self._freedom).sum(axis=2)
        return z, log_jacobians, np.log(self.shares)[:, None] + base - log_jacobians

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return that of the proposals, up to a constant."""
        return np.logaddexp.reduce(self.invert(points)[2])


class _Lesson(NamedTuple):
    """A transport, the points and weights that it was learnt from, and the log of its mass."""

    transport: Transport
    seen: Evaluated
    weights: np.ndarray
    log_mass: float = 0.0
    is_done: bool = False


def learn(target: Target, generators: Sequence[np.random.Generator]) -> list[Mixture]:
    """Learn each asset's mixture from its own proposals, beginning with the Laplace ones."""
    size = len(target.frames[0].order)
    nothing = _padding(size)
    count = len(nothing.values) // _ROUNDS
    assets = [[_Lesson(t, nothing, nothing.values) for t in f.laplace] for f in target.frames]
    for _ in range(_ROUNDS):
        mixtures = list(map(_mixture, assets))
        waiting = [[k for k, each in enumerate(own) if not each.is_done] for own in assets]
        jobs = {}
        for turn in range(max(map(len, waiting))):
            # An asset with nothing left to learn still fills its place in the batch.
            chosen = [own[turn] if turn < len(own) else 0 for own in waiting]
            sources = zip(mixtures, generators, chosen, strict=True)
            points = np.array([each.propose(rng, np.full(count, k)) for each, rng, k in sources])
            for i, seen in enumerate(target.slopes(points)):
                if turn < len(waiting[i]):
                    k, mixture = chosen[i], mixtures[i]
                    ratios = seen.values - mixture.log_density(seen.points)
                    jobs[i, k] = assets[i][k], seen, ratios + np.log(mixture.shares[k])
        taught = threads.each(lambda job: _taught(*job), jobs.values())
        for (i, k), lesson in zip(jobs, taught, strict=True):
            assets[i][k] = lesson
        assets = list(map(_with_mass, assets))
    return list(map(_mixture, assets))


def compiler(size: int) -> Callable[[], None]:
    """Return what compiles the program that `learn` runs for so many parameters."""
    return Transport.normal(np.zeros(size), np.ones(size), np.eye(size)).compiler(_padding(size))


def _padding(size: int) -> Evaluated:
    """Return zeros in the place of all the rounds' points."""
    rows = np.zeros((_ROUNDS * max(_POINTS_A_PARAMETER * size, _FEWEST_POINTS), size))
    return Evaluated(rows, rows[:, 0], rows)


def normalised(ratios: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1 for log ratios, or zeros if none of those is finite."""
    weights, is_finite = np.zeros(len(ratios)), np.isfinite(ratios)
    weights[is_finite] = np.exp(ratios[is_finite] - ratios[is_finite].max(initial=-np.inf))
    return weights / max(weights.sum(), 1.0)


def effective(ratios: np.ndarray) -> float:
    """Return how many independent draws some with these log ratios are worth."""
    squares = (normalised(ratios) ** 2).sum()
    return 1 / squares if squares else 0.0


def _masses(lessons: Sequence[_Lesson]) -> np.ndarray:
    return normalised(np.array([lesson.log_mass for lesson in lessons]))


def _with_mass(lessons: list[_Lesson]) -> list[_Lesson]:
    pairs = zip(lessons, _masses(lessons), strict=True)
    return [lesson for lesson, mass in pairs if mass > _NEGLIGIBLE] or lessons


def _mixture(lessons: Sequence[_Lesson]) -> Mixture:
    shares = (1 - _SPREAD) * _masses(lessons) + _SPREAD / len(lessons)
    return Mixture([lesson.transport for lesson in lessons], shares / shares.sum())


def _taught(lesson: _Lesson, seen: Evaluated, ratios: np.ndarray) -> _Lesson:
    """Refit with new points, whose mean importance ratio is the mass of this mode."""
    ratios = flat = np.where(np.isfinite(ratios), ratios, -np.inf)
    while effective(flat) < _LEARNING_SHARE * np.isfinite(ratios).sum():
        flat = _FLATTENING * flat
    # The new points take the place of padding.
    room, new = len(lesson.weights), effective(flat) * normalised(flat)
    kept = Evaluated(*(np.concatenate(p)[-room:] for p in zip(lesson.seen, seen, strict=True)))
    weights = np.concatenate([_FADING * lesson.weights, new])[-room:]
    log_mass, is_done = np.logaddexp.reduce(ratios), effective(ratios) > _GOOD_SHARE * len(ratios)
    return _Lesson(lesson.transport.refitted(kept, weights), kept, weights, log_mass, is_done)
