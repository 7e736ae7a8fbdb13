"""Moves: the changes of the log price over five seconds, among which jumps are looked for."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol._util.saving import saveable
from jaxvol.models.tick_sv.binning.changes import Changes

# The seconds in a move, which outlast most noise.
STRETCH = 5
# The earlier moves that are kept, to judge later ones by.
KEPT = 400


@saveable
class LastMoves(NamedTuple):
    """The latest moves, `(assets, KEPT)`. Where there have been fewer, the first are zero.

    Attributes:
        opened: The open of its segment.
        size, seconds: Its return, and the time that it covers.
        sudden: The return again if it was a sudden jump, and else 0.
        square, capped: Its square per second, and that as far as it counts as ordinary.
    """

    opened: np.ndarray
    size: np.ndarray
    seconds: np.ndarray
    sudden: np.ndarray
    square: np.ndarray
    capped: np.ndarray

    @classmethod
    def fresh(cls, assets: int) -> "LastMoves":
        return cls(np.zeros((assets, KEPT), np.int64), *np.zeros((5, assets, KEPT)))


class Moves:
    """Each asset's earlier moves and then its new ones, laid end to end in flat arrays.

    Attributes:
        all: The flat arrays. The new moves' squares are left for `jumps` to fill in.
        starts: Each new move's first change.
        asset, at: Its asset, and its position in the flat arrays.
        oldest: The position of its asset's earliest move.
        bin_start: That of the first move in its bin.
        known: The end of the moves that may be used to judge it.
    """

    def __init__(self, last: LastMoves, changes: Changes, bin: int, *, smoothed: bool) -> None:
        """A move is judged by those up to the end of its bin or, if `smoothed`, of its segment."""
        assets, owner = len(last.size), changes.rows.asset
        self.starts = run_starts(owner, changes.second // STRETCH)
        self.asset, opened = owner[self.starts], changes.opened[self.starts]
        self._counts = np.bincount(self.asset, minlength=assets)
        # One spare place ends each row, so that a total up to a row's end has a position too.
        self._width = KEPT + int(self._counts.max()) + 1
        rank = np.arange(len(self.starts)) - (np.cumsum(self._counts) - self._counts)[self.asset]
        self.at = self.asset * self._width + KEPT + rank
        self.oldest = self.asset * self._width + (last.seconds == 0).sum(axis=1)[self.asset]

        self.all = LastMoves(*(np.pad(x, ((0, 0), (0, self._width - KEPT))).ravel() for x in last))
        self.all.opened[self.at] = opened
        self.all.size[self.at] = np.add.reduceat(changes.change, self.starts)
        self.all.seconds[self.at] = np.add.reduceat(changes.gap, self.starts)
        self.bin_start, bin_end = self._limits(changes.second[self.starts] // bin)
        self.known = self._limits(opened)[1] if smoothed else bin_end

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an asset's values before each position."""
        totals = np.zeros((len(self._counts), self._width))
        np.cumsum(values.reshape(totals.shape)[:, :-1], axis=1, out=totals[:, 1:])
        return totals.ravel()

    def of_changes(self, values: np.ndarray, count: int) -> np.ndarray:
        """Repeat each new move's value for its changes, of which there are so many in all."""
        return np.repeat(values, run_lengths(self.starts, count))

    def latest(self) -> LastMoves:
        """Return the state for the next moves."""
        first = np.arange(len(self._counts)) * self._width + self._counts
        return LastMoves(*(x.take(first[:, None] + np.arange(KEPT)) for x in self.all))

    def _limits(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first position and the end of the new moves that share each one's label."""
        starts = run_starts(self.asset, labels)
        lengths = run_lengths(starts, len(labels))
        return np.repeat(self.at[starts], lengths), np.repeat(self.at[starts] + lengths, lengths)


def ratio(top: ArrayLike, bottom: ArrayLike) -> np.ndarray:
    """Return `top / bottom`, and 0 where there is nothing to divide by."""
    zeros = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=zeros, where=np.greater(bottom, 0))
