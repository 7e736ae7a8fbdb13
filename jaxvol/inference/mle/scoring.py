"""The search of a costly model: quasi-Newton steps, scaled by the scores of its days.

Days are independent, so the outer product of their scores estimates the curvature wherever the
search is, at no cost beyond the gradient (Berndt, Hall, Hall and Hausman 1974). The steps so far
correct that estimate, by the BFGS formula. Only the end gets a Hessian, by differencing the
gradient: differentiating a large step twice takes several times as long to compile and to run.

Each asset's search is a generator, which yields a point and is sent what was found there. So all
assets share their calls to the device, and each stops when it is done.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.inference.chunks import Chunks
from jaxvol.inference.groups import Group
from jaxvol.inference.objective import Curvature, Scores, Spec, scores

_MOST_STEPS, _MOST_TRIALS, _REMEMBERED_STEPS = 200, 20, 30
# A longer step can land where a transform is flat, and the gradient no longer points back.
_LONGEST_STEP = 2.0
# A step must gain this share of what its slope promises. One that fails is cut to within these.
_RISE, _CUTS = 1e-4, (0.1, 0.5)
# Coordinates are of order one, so no direction counts as flatter than this.
_LEAST_CURVATURE = 1.0
# After so many steps, a search gives up if this many times the gain that it expects would not do.
_FEWEST_STEPS, _HOPE = 4, 10.0
# These steps balance a forward difference's bias against its rounding error.
_DIFFERENCE_STEP = {"float64": 1e-6, "float32": 1e-2}
# Hessians are taken for this many chunks at once.
_CHUNKS_DIFFERENCED = 64


class _Found(NamedTuple):
    """One asset's `Scores`, over all its chunks."""

    value: float
    gradient: np.ndarray
    by_lane: np.ndarray
    prior_bends: np.ndarray

    @classmethod
    def of(cls, chunks: Sequence[Scores]) -> "_Found":
        value, gradient, by_lane, bends = (
            np.array([x[k] for x in chunks], float) for k in range(4)
        )
        if not np.isfinite(value).all() or not np.isfinite(gradient).all():
            value, gradient = np.full_like(value, -np.inf), np.zeros_like(gradient)
        return cls(value.sum(), gradient.sum(axis=0), np.concatenate(by_lane), bends[0])


# Returns an estimate of the inverse of the negative Hessian at a point, zero for what is held.
_Spread = Callable[[np.ndarray, _Found], np.ndarray]
_Climb = Generator[np.ndarray, _Found, tuple[np.ndarray, float]]


class ScoreSearch:
    """The searches of some assets. Arrays have a row for each."""

    def __init__(self, chunks: Chunks) -> None:
        self.chunks = chunks
        self._curves: dict[int, tuple[np.ndarray, Curvature[np.ndarray]]] = {}

    @property
    def spec(self) -> Spec:
        return self.chunks.spec

    @property
    def group(self) -> Group:
        return self.chunks.group

    def compile(self, meanwhile: Callable[[], None]) -> None:
        self.chunks.compile([scores], np.zeros(len(self.spec.names)), meanwhile)

    def explore(
        self, starts: np.ndarray, free: np.ndarray, tolerance: float, to_beat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each search ends, and how high. One that cannot beat a height gives up."""
        used = self.chunks.of_asset
        return self._run(used, starts, list(map(self._by_scores, used, free)), tolerance, to_beat)

    def pilot(
        self, starts: np.ndarray, free: np.ndarray, least: int, tolerance: float
    ) -> np.ndarray:
        """Move the starts of assets with `least` chunks or more to their first chunk's maximum."""
        starts, own = starts.copy(), self.chunks.of_asset
        if long := [asset for asset, numbers in enumerate(own) if len(numbers) >= least]:
            used, anything = [own[asset][:1] for asset in long], np.full(len(long), -np.inf)
            spreads = list(map(self._by_scores, used, free[long]))
            starts[long] = self._run(used, starts[long], spreads, tolerance, anything)[0]
        return starts

    def maximise(
        self, start: np.ndarray, centre: np.ndarray, basis: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `explore` does, with a square root of the inverse Hessian in place of scores."""
        self.chunks.centre(centre)
        spreads = [lambda u, found, root=root: root @ root.T for root in basis]
        anything = np.full(len(start), -np.inf)
        return self._run(self.chunks.of_asset, start, spreads, tolerance, anything)

    def curvature(self, at: np.ndarray) -> Curvature[np.ndarray]:
        """Return the differenced curvature. That of an asset which has not moved is kept."""
        known = {i for i, (point, _) in self._curves.items() if np.array_equal(point, at[i])}
        owners = {
            number: asset
            for asset, numbers in enumerate(self.chunks.of_asset)
            for number in numbers
            if asset not in known
        }
        numbers, parts = list(owners), dict[int, Curvature[np.ndarray]]()
        for first in range(0, len(numbers), _CHUNKS_DIFFERENCED):
            some = numbers[first : first + _CHUNKS_DIFFERENCED]
            parts |= zip(some, self._differenced(some, at[[owners[n] for n in some]]), strict=True)
        for asset in set(owners.values()):
            params, jacobian, *sums = zip(
                *(parts[n] for n in self.chunks.of_asset[asset]), strict=True
            )
            curve = Curvature(params[0], jacobian[0], *(np.sum(each, axis=0) for each in sums))
            self._curves[asset] = at[asset].copy(), curve
        rows = (self._curves[asset][1] for asset in range(len(at)))
        return Curvature(*(np.array(part, float) for part in zip(*rows, strict=True)))

    def _differenced(self, numbers: list[int], at: np.ndarray) -> list[Curvature[np.ndarray]]:
        """Return the curvature of each of some chunks, at its own point."""
        size, step = at.shape[1], _DIFFERENCE_STEP[self.group.placement.dtype.name]
        points = at[:, None] + step * np.eye(size + 1, size, k=-1)
        found = self.chunks.each(scores, np.repeat(numbers, size + 1), points.reshape(-1, size))
        curves = []
        for first in range(0, len(found), size + 1):
            here, *moved = found[first : first + size + 1]
            with np.errstate(invalid="ignore"):
                hessian = np.array([x.gradient - here.gradient for x in moved], float) / step
                cells = np.array([np.ravel(x.densities - here.densities) for x in moved], float)
                products = cells @ cells.T / step**2 - np.diag(here.prior_bends)
                total, symmetric = np.sum(here.densities, dtype=float), (hessian + hessian.T) / 2
            parts = here.params, here.jacobian, total, here.gradient, symmetric, products
            curves.append(Curvature(*(np.asarray(part, float) for part in parts)))
        return curves

    def _by_scores(self, numbers: range, free: np.ndarray) -> _Spread:
        counts = self.chunks.counts[numbers].ravel()
        days, is_magnitude = np.count_nonzero(counts), np.array(self.spec.supports) == "magnitude"
        is_bounded = ~is_magnitude & (np.array(self.spec.supports) != "real")
        # Far from the maximum, the scores' mean would swamp their spread. A lone day has no other.
        shares = (1 - 1 / days) * counts / counts.sum()
        # Few days leave the product singular, and then only its diagonal can be trusted.
        distrust = np.exp(-days / len(free))

        def spread(u: np.ndarray, found: _Found) -> np.ndarray:
            centred = found.by_lane - np.outer(shares, found.by_lane.sum(axis=0))
            product, slope = centred.T @ centred, np.abs(found.gradient)
            # Scores miss the curvature of a parameter's own transform, all that is left at an edge.
            bends = np.where(is_bounded, slope, 0.0) + np.maximum(-found.prior_bends, 0.0)
            bends += np.divide(
                slope, np.abs(u), out=np.zeros(len(u)), where=is_magnitude & (u != 0)
            )
            diagonal = distrust * product.diagonal() + bends + _LEAST_CURVATURE
            information = (1 - distrust) * product + np.diag(diagonal)
            inverse = np.zeros_like(information)
            inverse[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])
            return inverse

        return spread

    def _run(
        self,
        used: Sequence[range],
        starts: np.ndarray,
        spreads: Sequence[_Spread],
        tolerance: float,
        to_beat: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Climb the sum over each range of chunks."""
        eps, chunks = float(np.finfo(self.group.placement.dtype).eps), self.chunks
        climbs = [
            _climb(start.astype(float), spread, tolerance, bar, eps, chunks.rounding[own].sum())
            for start, spread, bar, own in zip(starts, spreads, to_beat, used, strict=True)
        ]
        asked, ends = dict(enumerate(map(next, climbs))), {}
        while asked:
            assets = list(asked)
            found = chunks.by_range(scores, [used[asset] for asset in assets], list(asked.values()))
            for asset, own in zip(assets, found, strict=True):
                try:
                    asked[asset] = climbs[asset].send(_Found.of(own))
                except StopIteration as end:
                    ends[asset] = end.value
                    del asked[asset]
        positions, heights = zip(*(ends[asset] for asset in range(len(climbs))), strict=True)
        return np.array(positions), np.array(heights)


def _climb(
    u: np.ndarray, spread: _Spread, tolerance: float, to_beat: float, eps: float, cells: float
) -> _Climb:
    """Climb until less than `tolerance` is expected to be left. Values are rounded to `eps`."""
    here, history = (yield u), list[tuple[np.ndarray, np.ndarray]]()
    for count in range(_MOST_STEPS if np.isfinite(here.value) else 0):
        direction = _corrected(spread(u, here), history[-_REMEMBERED_STEPS:], here.gradient)
        slope = here.gradient @ direction
        is_hopeless = count >= _FEWEST_STEPS and here.value + _HOPE * slope / 2 < to_beat
        if not slope / 2 > tolerance or is_hopeless:
            break
        length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
        noise = 20 * eps * (abs(here.value) + cells)
        for _ in range(_MOST_TRIALS):
            there = yield u + length * direction
            rise, turned = there.value - here.value, there.gradient @ direction < -slope
            # Within rounding error of the value, only the slope can tell a good step from a bad.
            if rise > _RISE * length * slope + noise or (rise > -noise and not turned):
                break
            # The top of the parabola through both ends.
            length *= np.clip(length * slope / max(2 * (length * slope - rise), noise), *_CUTS)
        else:
            break
        step, fall = length * direction, here.gradient - there.gradient
        if step @ fall > 0:
            history.append((step, fall))
        u, here = u + step, there
    return u, here.value


def _corrected(
    inverse: np.ndarray, history: Sequence[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray
) -> np.ndarray:
    """Return Newton's direction after BFGS updates of an inverse, by the two-loop recursion."""
    weights = []
    for step, fall in reversed(history):
        weights.append(step @ gradient / (step @ fall))
        gradient = gradient - weights[-1] * fall
    direction = inverse @ gradient
    for (step, fall), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - fall @ direction / (step @ fall)) * step
    return direction
