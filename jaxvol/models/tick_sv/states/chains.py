"""The law of the variance in a row of pieces of time, and of its sums over intervals."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.data.sessions import Grid
from jaxvol.models.tick_sv.measuring.averages import divide
from jaxvol.models.tick_sv.states.filtering import SIZE

# No log variance is less certain than this, which is a factor of 25 either way in a 90% band.
# A wider law has its mean in a tail that no sample has seen.
WIDEST = 4.0
# A log variance's variance below this is rounding error.
_NO_VARIANCE = 1e-7


class Pieces(NamedTuple):
    """Intervals cut at the ends of blocks.

    Attributes:
        interval: The position of each piece's interval in the grid.
        block: The number of its block within its span.
        seconds: Its length.
    """

    interval: np.ndarray
    block: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, grid: Grid, length: int) -> "Pieces":
        first = (grid.start // length).astype(int)
        counts = np.ceil(grid.end / length).astype(int) - first
        interval = np.repeat(np.arange(len(first)), counts)
        block = first[interval] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
        begin = np.maximum(length * block, grid.start[interval])
        return cls(interval, block, np.minimum(length * (block + 1), grid.end[interval]) - begin)


class Chain(NamedTuple):
    """Log-normal variances that hang together through a normal Markov chain of states.

    A piece's log variance is `loading * sum(state)`, plus a part of its own, plus one that its
    whole interval shares.

    Attributes:
        interval: Each piece's interval, in order.
        expected: Its expected variance.
        own, shared: The variances of those two parts.
        cov: The state's covariance, `(pieces, 3, 3)`.
        gain: The state's slopes on that of the next piece in the same interval.
    """

    interval: np.ndarray
    expected: np.ndarray
    loading: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    cov: np.ndarray
    gain: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each interval's expected variance, and the variance of its log."""
        starts = run_starts(self.interval)
        mean = np.add.reduceat(self.expected, starts)
        share = divide(self.expected, np.repeat(mean, run_lengths(starts, len(self.interval))))
        slope = share * self.loading
        # The covariance of each state with its own term, and with all from it on.
        own = slope[:, None] * self.cov.sum(axis=2)
        onward = own.copy()
        for rows in self._backwards()[1:]:
            onward[rows] += np.einsum("nij,nj->ni", self.gain[rows], onward[rows + 1])
        linked = np.add.reduceat(slope * (2 * onward - own).sum(axis=1), starts)
        alone = np.log1p(np.add.reduceat(share**2 * np.expm1(self.own), starts))
        shared = np.add.reduceat(share * np.sqrt(self.shared), starts) ** 2
        return mean, np.minimum(np.maximum(linked, 0.0) + alone + shared, WIDEST)

    def draw(self, rng: np.random.Generator, paths: int) -> np.ndarray:
        """Draw each interval's variance, `(paths, intervals)`."""
        starts, order = run_starts(self.interval), self._backwards()
        gain = self.gain.copy()
        gain[order[0]] = 0.0
        root = _root(self.cov - gain @ np.roll(self.cov, -1, axis=0) @ gain.swapaxes(1, 2))
        # With a stream for each use, a piece's numbers do not depend on how many pieces follow.
        for_pieces, for_intervals = rng.spawn(2)
        normals = for_pieces.standard_normal((len(gain), SIZE + 1, paths))
        state = root @ normals[:, :SIZE]
        for rows in order[1:]:
            state[rows] += gain[rows] @ state[rows + 1]
        common = for_intervals.standard_normal((len(starts), paths))
        common = np.repeat(common, run_lengths(starts, len(gain)), axis=0)
        logs = self.loading[:, None] * state.sum(axis=1)
        logs += (
            np.sqrt(self.own)[:, None] * normals[:, SIZE] + np.sqrt(self.shared)[:, None] * common
        )
        spread = self.loading**2 * self.cov.sum(axis=(1, 2)) + self.own + self.shared
        logs = (logs - spread[:, None] / 2) * np.sqrt(WIDEST / np.maximum(spread, WIDEST))[:, None]
        return np.add.reduceat(self.expected[:, None] * np.exp(logs), starts).T

    def _backwards(self) -> list[np.ndarray]:
        """Return the last piece of every interval, then the last but one, and so on."""
        starts = run_starts(self.interval)
        lengths = run_lengths(starts, len(self.interval))
        return [(starts + lengths - back)[lengths >= back] for back in range(1, lengths.max() + 1)]


def _root(cov: np.ndarray) -> np.ndarray:
    """Return lower roots of covariances, with a zero column where rounding left no variance."""
    root, rest = np.zeros_like(cov), cov.copy()
    for j in range(SIZE):
        pivot = rest[:, j, j, None]
        column = divide(rest[:, j:, j], np.sqrt(np.where(pivot > _NO_VARIANCE, pivot, 0.0)))
        root[:, j:, j] = column
        rest[:, j:, j:] -= column[:, :, None] * column[:, None]
    return root
