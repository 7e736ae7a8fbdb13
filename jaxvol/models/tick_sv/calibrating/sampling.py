"""What the ticks' times and prices show of how to bin them, apart from the step."""

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.binning.changes import Changes
from jaxvol.models.tick_sv.binning.gradual import roughness
from jaxvol.models.tick_sv.binning.moves import STRETCH, ratio

MINUTE = 60
# Prices are on a grid if this share of so many is. The rest may be closes of half days.
_ON_GRID, _GRID_SAMPLE = 0.95, 5000
# A price is frozen after so many repeats that their log chance is below this, and at least these.
_LOG_CHANCE, _FEWEST_REPEATS = -12.0, 3
# The variance of runs is that of runs of this many moves, in groups of this many runs.
_RUN, _RUNS = 12, 20


def bin_length(ticks: Ticks) -> int:
    """Return the seconds over which the variance is constant: a minute, or a longer bar."""
    rows = np.unique(np.linspace(0, len(ticks) - 1, _GRID_SAMPLE).astype(int))
    segment = np.searchsorted(ticks.offsets, rows, "right") - 1
    time = ticks.time[rows]
    since = (time - ticks.sessions.open[segment])[time < ticks.sessions.close[segment]]
    times, counts = np.unique_counts(since)
    for minutes in range(int(ticks.sessions.seconds.max()) // MINUTE, 1, -1):
        is_on_grid = times % (minutes * MINUTE * SECOND) == 0
        if times.any() and counts[is_on_grid].sum() >= _ON_GRID * len(since):
            return minutes * MINUTE
    return MINUTE


def bar_length(ticks: Ticks) -> int:
    """Return the nanoseconds that a bar lasts, the shortest common time between two; or 0."""
    if ticks.kind != "bars":
        return 0
    gaps = np.delete(np.diff(ticks.time), ticks.offsets[1:-1] - 1)
    return int(np.quantile(gaps, 1 - _ON_GRID, method="lower")) if len(gaps) else 0


def allowed_repeats(ticks: Ticks) -> int:
    """Return the ticks for which a price may stand, if changes come at random."""
    repeats = (np.count_nonzero(ticks.price[1:] == ticks.price[:-1]) + 1) / (len(ticks) + 1)
    return max(int(np.ceil(_LOG_CHANCE / np.log(repeats))), _FEWEST_REPEATS)


def run_variance(changes: Changes) -> float:
    """Return the variance of a run of moves over their roughness. It is over 1 if prices lag."""
    size = np.add.reduceat(changes.change, run_starts(changes.second // STRETCH))
    count = len(size) // (_RUN * _RUNS) * _RUN * _RUNS
    size, rough = (x[:count].reshape(-1, _RUNS, _RUN) for x in (size, roughness(size)))
    ratios = ratio((size.sum(axis=2) ** 2).sum(axis=1), rough.sum(axis=(1, 2)))
    return max(float(np.median(ratios)), 1.0) if count else 1.0
