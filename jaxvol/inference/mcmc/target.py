"""Posteriors as functions of many points at once, for samplers that the host leads.

Arrays on the host are float64, with a row for each asset.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array, lax

from jaxvol.inference.chunks import Chunks
from jaxvol.inference.mcmc.transport import Evaluated, Transport
from jaxvol.inference.mle.modes import Mode
from jaxvol.inference.objective import Problem, Spec, log_density, scores, slopes
from jaxvol.inference.task import Task

R = TypeVar("R")

# Points in one compiled call for values alone.
_BLOCK = 25
# The results of about this many chunks are held at once.
_AT_ONCE = 2048
# Unconstrained coordinates are of order one, so a flatter direction counts as this curved.
_LEAST_CURVATURE = 0.25
# Near zero a magnitude's curvature says little of its spread, which is taken as at most this.
_WIDEST_MAGNITUDE = 0.2
# At zero the stretching gives this many deviations, so a mode any nearer starts there.
_STRETCHED_ZERO = 0.4
# Searches that end within this many deviations of each other in every parameter found one mode.
_SAME_MODE = 1.0


def laplace_root(task: Task, mode: Mode) -> np.ndarray:
    """Return a square root of the free parameters' covariance at the mode."""
    values, vectors = np.linalg.eigh(-mode.curvature.hessian[np.ix_(task.free, task.free)])
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


class Frame(NamedTuple):
    """The coordinates of one asset's points.

    A magnitude's posterior is mirrored at zero. Its positive half is stretched over the whole
    line by the integral of the normal distribution function, which gives it a normal tail there.

    Attributes:
        mode: The unconstrained vector, which supplies the fixed parameters.
        order: The parameter of each coordinate. Bounded ones come first, as they tend to set the
            spread of the others.
        scale: The coordinates' units.
        is_folded: Which coordinates are magnitudes.
        laplace: The normal approximation at each distinct mode.
    """

    mode: np.ndarray
    order: np.ndarray
    scale: np.ndarray
    is_folded: np.ndarray
    laplace: list[Transport]

    @classmethod
    def of(cls, task: Task, modes: Sequence[Mode]) -> "Frame":
        supports = np.array(task.spec.supports)[task.free]
        ranks = np.argsort(supports == "real", kind="stable")
        order, is_folded = np.flatnonzero(task.free)[ranks], supports[ranks] == "magnitude"
        centres = np.array([mode.position[order] for mode in modes])
        signs = np.where(is_folded & (centres < 0), -1, 1)
        roots = signs[:, :, None] * np.array([laplace_root(task, mode)[ranks] for mode in modes])
        spreads = np.linalg.norm(roots, axis=2)
        roots /= spreads[:, :, None]
        spreads = np.where(is_folded, np.minimum(spreads, _WIDEST_MAGNITUDE), spreads)
        scale = spreads.max(axis=0)
        centres, spreads = signs * centres / scale, spreads / scale
        laplace = []
        for k, (centre, spread, root) in enumerate(zip(centres, spreads, roots, strict=True)):
            if (np.abs(centres[:k] - centre) < _SAME_MODE * spread).all(axis=1).any():
                continue
            low = np.maximum(centre, _STRETCHED_ZERO * spread)
            at, above = np.where(is_folded, _unstretched(low + [[0], [1]] * spread), centre)
            width = np.where(is_folded, above - at, spread)
            laplace.append(Transport.normal(at, width, root @ root.T))
        return cls(modes[0].position, order, scale, is_folded, laplace)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return the unconstrained vectors of points in the last axis."""
        log_slope, bend = self._stretch(points)
        positions = np.tile(self.mode, (*points.shape[:-1], 1))
        positions[..., self.order] = self.scale * np.exp(log_slope) * (points + bend)
        return positions

    def values(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Turn the log densities of `positions(points)` into those of the points."""
        return values + self._stretch(points)[0].sum(axis=-1)

    def gradients(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Do as `values` does for their gradients."""
        log_slope, bend = self._stretch(points)
        return gradients[..., self.order] * self.scale * np.exp(log_slope) + bend

    def _stretch(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of the stretching's slope, and the derivative of that."""
        from scipy.special import erfcx, log_ndtr

        v = np.where(self.is_folded, points, np.inf)
        return log_ndtr(v), np.sqrt(2 / np.pi) / erfcx(-v / np.sqrt(2))


def _unstretched(x: np.ndarray) -> np.ndarray:
    """Invert the stretching of magnitudes, closely enough for a start."""
    from scipy.special import ndtr

    v = np.linspace(-6, 6, 121)
    stretched = v * ndtr(v) + np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)
    return np.where(x > v[-1], x, np.interp(x, stretched, v))


class Target:
    """The log densities of the assets of some `Chunks`. Where there is none, it is -inf."""

    def __init__(
        self, tasks: Sequence[Task], modes: Sequence[Sequence[Mode]], chunks: Chunks
    ) -> None:
        self.frames = [Frame.of(*pair) for pair in zip(tasks, modes, strict=True)]
        self._chunks = chunks
        # The search for the mode of a costly model has compiled its program.
        self._slopes = scores if tasks[0].model._chunk_lanes else slopes
        chunks.centre([own[0].position for own in modes])

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the log densities at points `(assets, count, size)`."""
        positions, count = self._positions(points), points.shape[1]
        if self._chunks.group.placement.on_cpu:
            padded = np.pad(positions, ((0, 0), (0, -count % _BLOCK), (0, 0)), "edge")
            blocks = padded.reshape(len(points), -1, _BLOCK, positions.shape[-1])
            found = self._at_each(_values, blocks, lambda values: values).reshape(len(points), -1)
        else:  # On an accelerator, one more program would take longer than the gradients do.
            found = self._at_each(self._slopes, positions, lambda both: both[0])
        rows = zip(self.frames, points, found[:, :count], strict=True)
        values = np.array([frame.values(*row) for frame, *row in rows])
        return np.where(np.isfinite(values), values, -np.inf)

    def slopes(self, points: np.ndarray) -> list[Evaluated]:
        """Return each asset's log densities and gradients. These are 0 where those are -inf."""
        found = self._at_each(self._slopes, self._positions(points), lambda s: np.r_[s[0], s[1]])
        each = []
        for frame, own, rows in zip(self.frames, points, found, strict=True):
            is_sound = np.isfinite(rows).all(axis=1) & np.isfinite(own).all(axis=1)
            own, rows = (np.where(is_sound[:, None], part, 0.0) for part in (own, rows))
            values = np.where(is_sound, frame.values(own, rows[:, 0]), -np.inf)
            each.append(Evaluated(own, values, frame.gradients(own, rows[:, 1:])))
        return each

    def _positions(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            positions = [f.positions(own) for f, own in zip(self.frames, points, strict=True)]
            return np.array(positions, self._chunks.group.placement.dtype)

    def _at_each(
        self,
        function: Callable[[Spec, Problem, Array], R],
        arguments: np.ndarray,
        keep: Callable[[R], np.ndarray | Array],
    ) -> np.ndarray:
        """Sum what to `keep` of `function` over the chunks, at each of `arguments[asset, i]`."""
        assets, count, *shape = arguments.shape
        owners, points, totals = (
            [own for own in self._chunks.of_asset for _ in range(count)],
            arguments.reshape(-1, *shape),
            [],
        )
        size = max(_AT_ONCE // max(map(len, self._chunks.of_asset)), 1)
        for at in range(0, len(owners), size):
            found = self._chunks.by_range(function, owners[at : at + size], points[at : at + size])
            with np.errstate(invalid="ignore"):
                totals += [np.sum(list(map(keep, own)), axis=0, dtype=float) for own in found]
        return np.reshape(totals, (assets, count, *np.shape(totals[0])))


def compile_values(chunks: Chunks) -> None:
    """Compile what `Target.values` runs on these chunks on a CPU."""
    chunks.compile([_values], np.zeros((_BLOCK, len(chunks.spec.names))))


def _values(spec: Spec, problem: Problem, positions: Array) -> Array:
    return lax.map(lambda u: log_density(spec, problem, u), positions)
