"""Returns between the mean log prices of pre-averaging windows, and the noise filter over them.

Averaging damps the noise and loses little else. The host sums the ticks of each cell, a stretch of
time that divides every window and bin, and a scan joins cells into windows. It runs at two steps at
once, so its arrays are `(2, assets)`. Comments give the equations of docs/tick-sv-method.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv.binning import noisy_walk
from jaxvol.models.tick_sv.binning.changes import Changes
from jaxvol.models.tick_sv.binning.noisy_walk import NoiseFilter, Return, Statistics
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.binning.running import in_parts

# The cells in one call: of a sample, and of a live feed.
_LONG, _SHORT = 8192, 60
# The limits of the working ratio of noise to variance, in steps. Any ratio leaves the statistics
# unbiased.
_RATIO_LIMITS = (0.02, 300.0)
# The variance that sets the ratio is that of the latest returns, up to this much information. It
# is at least this share of theirs with the noise.
_MEMORY, _LEAST_NET = 10.0, 0.1


@saveable
class TickSums(NamedTuple):
    """Sums over ticks, of their change and gap times powers of the number of ticks before them."""

    ticks: Array
    change: Array
    change_once: Array
    gap: Array
    gap_once: Array
    gap_twice: Array

    def then(self, later: "TickSums") -> "TickSums":
        """Return the sums over these ticks and later ones."""
        before = self.ticks
        return TickSums(
            before + later.ticks,
            self.change + later.change,
            self.change_once + later.change_once + before * later.change,
            self.gap + later.gap,
            self.gap_once + later.gap_once + before * later.gap,
            self.gap_twice + later.gap_twice + before * (2 * later.gap_once + before * later.gap),
        )


@saveable
class Latest(NamedTuple):
    """Fading sums of the noise filter's statistics."""

    signal: Array
    info_vv: Array
    info_vn: Array


@saveable
class Averaging(NamedTuple):
    """The window under way, the last one's part of the next return, and the noise filter."""

    window: TickSums
    late: Return
    filter: NoiseFilter
    latest: Latest

    @classmethod
    def fresh(cls, assets: int) -> "Averaging":
        zero, one = np.zeros((assets, 2)), np.ones((assets, 2))
        return cls(
            TickSums._make([zero] * len(TickSums._fields)),
            Return._make([zero, zero, zero, one, zero]),
            NoiseFilter._make([one] + [zero] * (len(NoiseFilter._fields) - 1)),
            Latest._make([zero] * len(Latest._fields)),
        )


class _Cell(NamedTuple):
    sums: TickSums
    opens_segment: Array
    ends_window: Array


class _Guess(NamedTuple):
    step: Array
    proportional: Array
    rest: Array

    def ratio(self, latest: Latest) -> Array:
        """Return the working ratio at the variance of the latest returns."""
        net = jnp.maximum(latest.signal - latest.info_vn * self.rest, _LEAST_NET * latest.signal)
        information = latest.info_vv + latest.info_vn * self.proportional
        found = self.proportional + jnp.where(net > 0, self.rest * information / net, 0.0)
        return jnp.clip(found, _RATIO_LIMITS[0] * self.step, _RATIO_LIMITS[1] * self.step)


def _step(guess: _Guess, past: Averaging, cell: _Cell) -> tuple[Averaging, Statistics]:
    # A segment's first tick is a window by itself, and links to nothing.
    alone = Return._make([0.0, 0.0, 0.0, 1.0, 0.0])
    late = jax.tree.map(lambda a, b: jnp.where(cell.opens_segment, a, b), alone, past.late)
    window = past.window.then(cell.sums)

    # (1) A change is missing from the share of its window's ticks that come before it.
    share = 1 / jnp.maximum(window.ticks, 1.0)
    missed, once = window.change_once * share, window.gap_once * share
    twice = window.gap_twice * share**2
    now = late._replace(  # (2)
        value=late.value + window.change - missed,
        signal=late.signal + window.gap - 2 * once + twice,
        noise=late.noise + share,
    )
    filtered, added = noisy_walk.update(past.filter, now, guess.ratio(past.latest))
    kept = _MEMORY / (_MEMORY + added.info_vv)
    latest = Latest(*(kept * (x + getattr(added, k)) for k, x in past.latest._asdict().items()))
    emptied = jax.tree.map(jnp.zeros_like, window)
    ended = Averaging(emptied, Return(missed, twice, once - twice, share, -share), filtered, latest)
    waiting = past._replace(window=window, late=late), jax.tree.map(jnp.zeros_like, added)
    has_return = cell.ends_window & (window.ticks > 0)
    return jax.tree.map(lambda a, b: jnp.where(has_return, a, b), (ended, added), waiting)


def _scan(guess: _Guess, state: Averaging, cells: _Cell) -> tuple[Averaging, Statistics]:
    return scans.loop(_step, guess, state, cells)


_program = Program(_scan, "TickSV's pre-averaging")


def statistics(
    state: Averaging, changes: Changes, calendar: Calendar, steps: np.ndarray, noises: np.ndarray
) -> tuple[Averaging, Statistics]:
    """Return the next state, and the sums `(assets, bins, 2)` of the windows that end in each bin.

    Args:
        steps, noises: Those of each asset's `Sampling`.
    """
    cell = int(np.gcd.reduce([calendar.bin, *np.unique(steps)]))
    assets, per_bin = len(steps), calendar.bin // cell
    count = calendar.size * per_bin
    place = changes.rows.asset * np.int64(count) + changes.second // cell
    starts = run_starts(place)
    before = np.arange(len(place)) - np.repeat(starts, run_lengths(starts, len(place)))
    change, gap = changes.change, changes.gap
    terms = np.ones(len(gap)), change, change * before, gap, gap * before, gap * before**2
    sums = (np.bincount(place, term, assets * count).astype(float, copy=False) for term in terms)

    ends = (calendar.grid.start[:, None].astype(int) + cell * np.arange(1, per_bin + 1)).ravel()
    ends_window = ends[:, None] % steps[:, None] == 0
    ends_window[:, per_bin - 1 :: per_bin] |= calendar.closes[:, None]
    opens = np.broadcast_to(ends == cell, (assets, count))
    cells = _Cell._make(
        [TickSums._make(x.reshape(assets, count) for x in sums), opens, ends_window]
    )
    guess = _Guess._make([steps.astype(float), noises[..., 0], noises[..., 1]])
    size = _LONG if assets == 1 and count > _SHORT else _SHORT
    state, found = in_parts(_program, guess, state, cells, [*range(0, count, size), count], size)
    return state, jax.tree.map(lambda x: np.add.reduceat(x, np.arange(0, count, per_bin), 1), found)


def centred(sums: Statistics, calendar: Calendar, steps: np.ndarray) -> Statistics:
    """Move the returns of windows longer than a bin from the bin of their end to their middle."""
    passed = (calendar.grid.start // calendar.bin).astype(int)[:, None]
    behind = np.clip(steps[:, None] // calendar.bin - 1, 0, passed)
    place = np.arange(behind.size) - 2 * behind.ravel()
    return Statistics._make(np.bincount(place, x.ravel(), x.size).reshape(x.shape) for x in sums)
