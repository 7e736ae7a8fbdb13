"""Joint draws of the variance in the intervals of whole segments."""

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import Grid
from jaxvol.inference.devices import Placement
from jaxvol.models.tick_sv.inferring import chains
from jaxvol.models.tick_sv.inferring.bands import TINY, Moments, normal_reach
from jaxvol.models.tick_sv.inferring.moments import chain_of
from jaxvol.models.tick_sv.inferring.requests import Cuts, Fitted, request
from jaxvol.models.tick_sv.measuring.sample import Measured

# Segments are drawn so many at a time that bins times paths are about this, which bounds memory.
_CELLS = 2**22
# A chain takes as much memory as this many paths.
_CHAIN_PATHS = 8
# At this level's lower limit, a path has all the allowance for small jumps that a band has.
_USUAL_LEVEL = 0.9


def draw(
    fitted: Fitted, measured: Measured, grid: Grid, paths: int, seed: int, placement: Placement
) -> np.ndarray:
    """Return `(intervals, paths)`: so many for each draw of the parameters in turn."""
    table, calendar, sets = measured.table, measured.calendar, fitted.params["mu"].size
    rng, whole = np.random.default_rng(seed), calendar.sessions.grid(None)
    found = np.empty((len(grid.span), sets, paths))
    size = max(_CELLS // (calendar.slots * sets * (paths + _CHAIN_PATHS)), 1)
    for first in range(0, len(whole.span), size):
        segments = Grid(*(column[first : first + size] for column in whole))
        at = slice(*grid.span.searchsorted([first, first + size]))
        rows = Cuts.of(segments, calendar).row
        cuts = Cuts.of(Grid(*(column[at] for column in grid)), calendar)
        shares, starts = (
            (cuts.seconds / calendar.seconds[cuts.row])[:, None],
            run_starts(cuts.interval),
        )
        # The bins' shared error has this variance, and keeps this much of itself from bin to bin.
        shared, fading = (np.tile(column[0, rows], sets) for column in (table.bias, table.fading))
        chain = chain_of(request("smoothed", fitted, table, calendar, segments), placement)
        kept = np.sqrt(1 - np.minimum(fading, 1.0))
        bins = chains.draw_pieces(chain._replace(shared=shared), rng, paths, kept)
        pieces = bins.reshape(sets, -1, paths)[:, cuts.row - rows[0]] * shares
        found[at] = np.add.reduceat(pieces, starts, axis=1).swapaxes(0, 1)
    return found.reshape(len(found), -1)


def allowing_for_jumps(paths: np.ndarray, moments: Moments, suspect: np.ndarray) -> np.ndarray:
    """Stretch the paths' low side, as a band's is, by the share that may be small jumps."""
    below = np.maximum(moments.centre[:, None] - np.log(np.maximum(paths, TINY)), 0.0)
    reach = normal_reach(_USUAL_LEVEL) * np.sqrt(moments.spread) + TINY
    return paths * np.exp(below * (np.log1p(-suspect) / reach)[:, None])
