"""The search of a costly model: quasi-Newton steps, scaled by the scores of its days.

Days are independent, so the outer product of their scores estimates the curvature wherever the
search is, at no cost beyond the gradient (Berndt, Hall, Hall and Hausman 1974). The steps so far
correct that estimate, by the BFGS formula. Only the end gets a Hessian, by differencing the
gradient: differentiating a large step twice takes several times as long to compile and to run.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxvol.inference.chunks import Chunks
from jaxvol.inference.groups import Group
from jaxvol.inference.mle.climbing import Climb, Found, Spread
from jaxvol.inference.objective import Curvature, Spec, scores

# Coordinates are of order one, so no direction counts as flatter than this.
_LEAST_CURVATURE = 1.0
# These steps balance a forward difference's bias against its rounding error.
_DIFFERENCE_STEP = {"float64": 1e-6, "float32": 1e-2}
# Hessians are taken for this many chunks at once.
_CHUNKS_DIFFERENCED = 64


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

    def begin(self, starts: np.ndarray, free: np.ndarray) -> list[Climb]:
        """Return each asset's climb, for `run`."""
        return list(map(self._begun, self.chunks.of_asset, starts, free))

    def run(
        self, climbs: Sequence[Climb], tolerance: float, to_beat: np.ndarray | float = -np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the climbs' steps together. Return where they end, and how high.

        One that cannot beat a height gives up. Any may be run again, to a finer tolerance.
        """
        eps, chunks = float(np.finfo(self.group.placement.dtype).eps), self.chunks
        bars, heights = np.broadcast_to(to_beat, len(climbs)), np.empty(len(climbs))
        steps = [
            climb.steps(tolerance, bar, eps, chunks.rounding[climb.chunks].sum())
            for climb, bar in zip(climbs, bars, strict=True)
        ]
        replies: dict[int, Found | None] = dict.fromkeys(range(len(climbs)))
        while replies:
            asked = {}
            for at, reply in replies.items():
                try:
                    asked[at] = next(steps[at]) if reply is None else steps[at].send(reply)
                except StopIteration as end:
                    heights[at] = end.value
            found = chunks.by_range(scores, [climbs[at].chunks for at in asked], [*asked.values()])
            replies = dict(zip(asked, map(Found.of, found), strict=True))
        return np.array([climb.u for climb in climbs]), heights

    def pilot(
        self, starts: np.ndarray, free: np.ndarray, least: int, tolerance: float
    ) -> np.ndarray:
        """Move the starts of assets with `least` chunks or more to their first chunk's maximum."""
        starts, own = starts.copy(), self.chunks.of_asset
        if long := [asset for asset, numbers in enumerate(own) if len(numbers) >= least]:
            climbs = [self._begun(own[asset][:1], starts[asset], free[asset]) for asset in long]
            starts[long] = self.run(climbs, tolerance)[0]
        return starts

    def maximise(
        self, start: np.ndarray, centre: np.ndarray, basis: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Begin and `run` climbs, with a square root of the inverse Hessian in place of scores."""
        self.chunks.centre(centre)
        spreads = [lambda u, found, root=root: root @ root.T for root in basis]
        climbs = map(Climb, self.chunks.of_asset, start.astype(float), spreads)
        return self.run(list(climbs), tolerance)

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

    def _begun(self, numbers: range, start: np.ndarray, free: np.ndarray) -> Climb:
        return Climb(numbers, start.astype(float), self._by_scores(numbers, free))

    def _by_scores(self, numbers: range, free: np.ndarray) -> Spread:
        counts = self.chunks.counts[numbers].ravel()
        days, is_magnitude = np.count_nonzero(counts), np.array(self.spec.supports) == "magnitude"
        is_bounded = ~is_magnitude & (np.array(self.spec.supports) != "real")
        # Far from the maximum, the scores' mean would swamp their spread. A lone day has no other.
        shares = (1 - 1 / days) * counts / counts.sum()
        # Few days leave the product singular, and then only its diagonal can be trusted.
        distrust = np.exp(-days / len(free))

        def spread(u: np.ndarray, found: Found) -> np.ndarray:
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
