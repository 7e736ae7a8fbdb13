"""From a model and its ticks to the law of the variance on a grid, at any parameters."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import jax
import numpy as np

from jaxvol.data.sessions import Grid
from jaxvol.inference.parameters import HostParams
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.states import laws
from jaxvol.models.tick_sv.states.chains import Chain, Pieces
from jaxvol.models.tick_sv.states.laws import Motion, States
from jaxvol.models.tick_sv.tables.table import Table

# The law of the variance in the intervals of a grid, as a function of the parameters.
ChainAt = Callable[[HostParams], Chain]


class Paths:
    """A table's states, which are computed once for each set of parameters in turn."""

    def __init__(self, table: Table, block: int, evaluate: Callable[[HostParams], States]) -> None:
        self.table, self._block, self._evaluate = table, block, evaluate
        self._opens = np.cumsum(table.lengths) - table.lengths
        self._latest = lru_cache(maxsize=1)(self._compute)

    def _compute(self, items: tuple[tuple[str, float], ...]) -> States:
        return jax.tree.map(lambda x: np.asarray(x, float), self._evaluate(dict(items)))

    def states(self, params: HostParams) -> States:
        return self._latest(tuple(params.items()))

    def _motion(self, params: HostParams) -> Motion:
        params = equations.completed(params)
        law = equations.dynamics(params, self._block, np)
        return Motion(law, params["leverage"] ** 2, params["fast_leverage"] ** 2)

    def _place(self, grid: Grid) -> tuple[Pieces, np.ndarray]:
        pieces = Pieces.of(grid, self._block)
        return pieces, self._opens[grid.span[pieces.interval]] + pieces.block

    def suspect(self, grid: Grid, groups: np.ndarray | None = None) -> np.ndarray:
        """Return the share of each interval's or group's variance that may be small jumps."""
        pieces, rows = self._place(grid)
        labels = pieces.interval if groups is None else groups[pieces.interval]
        variance = self.table.blocks.local[rows] * pieces.seconds
        return np.bincount(labels, variance * self.table.suspect[rows]) / np.bincount(
            labels, variance
        )

    def smoothed(self, grid: Grid, groups: np.ndarray | None = None) -> ChainAt:
        """Return the intervals given all the ticks. Those with one label in `groups` are joined."""
        pieces, rows = self._place(grid)
        if groups is not None:
            pieces = pieces._replace(interval=groups[pieces.interval])

        def chain(params: HostParams) -> Chain:
            law = self._motion(params).law
            blocks = laws.by_block(self.table, self.states(params), law, relevelled=True)
            return laws.in_hindsight(self.table, blocks, rows, pieces)

        return chain

    def filtered(self, grid: Grid) -> ChainAt:
        """Return each interval given the blocks that have ended by its end."""
        pieces, rows = self._place(grid)
        is_open = self.table.grid.end[rows] > grid.end[pieces.interval]
        unfinished, at = Pieces(*(column[is_open] for column in pieces)), rows[is_open]

        def chain(params: HostParams) -> Chain:
            states, motion = self.states(params), self._motion(params)
            blocks = laws.by_block(self.table, states, motion.law, relevelled=False)
            if not len(at):
                return laws.in_hindsight(self.table, blocks, rows, pieces)
            outlook = (states.predicted.take(at), np.zeros_like(at), states.known[at])
            predicted = laws.ahead(self.table, np.maximum(at - 1, 0), *outlook, unfinished, motion)
            return laws.as_known(self.table, blocks, rows, pieces, predicted, is_open)

        return chain

    def rolling(self, grid: Grid) -> ChainAt:
        """Return each interval given the blocks that ended before it."""
        pieces, rows = self._place(grid)
        origin = rows[np.searchsorted(pieces.interval, pieces.interval)]

        def chain(params: HostParams) -> Chain:
            states = self.states(params)
            outlook = (states.predicted.take(origin), rows - origin, states.known[rows])
            before = np.maximum(origin - 1, 0)
            return laws.ahead(self.table, before, *outlook, pieces, self._motion(params))

        return chain

    def future(self, grid: Grid, calendar: Callable[[Grid], Mapping[str, np.ndarray]]) -> ChainAt:
        """Return adjoining intervals after the last tick.

        The grid's span 0 is the table's last, and a later one starts afresh.
        """
        pieces, table = Pieces.of(grid, self._block), self.table
        span = grid.span[pieces.interval]
        columns = calendar(Grid(span, self._block * pieces.block, self._block * (pieces.block + 1)))
        is_new, first = span > 0, pieces.block[np.searchsorted(span, span)]
        history = table.history[np.where(is_new, -1, -2)]
        origin = np.minimum(self._opens[-1] + first, len(table.weight) - 1)

        def chain(params: HostParams) -> Chain:
            start, motion = self.states(params).predicted.take(origin), self._motion(params)
            params = equations.completed(params)
            level, spread = equations.day_level(
                params, np.nan_to_num(history), np.isfinite(history), np
            )
            mean, variance = motion.law.fresh_factor
            spreads = [np.asarray(spread)[-1] ** 2, variance, motion.law.fast_sd**2]
            start.mean[is_new] = [0.0, mean + params["carry"] * table.recent[-1], 0.0]
            start.cov[is_new] = np.diag(np.array(spreads))
            known = np.asarray(level + equations.calendar(params, columns, np))
            rows = np.full(len(span), len(table.weight) - 1)
            return laws.ahead(table, rows, start, pieces.block - first, known, pieces, motion)

        return chain
