"""The sums of each bin: all that later stages know of the ticks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol._util.saving import saveable
from jaxvol.models.tick_sv.binning import gradual, jumps, preaveraging
from jaxvol.models.tick_sv.binning.changes import Changes, LastTick, changes_of
from jaxvol.models.tick_sv.binning.jumps import JUMP_THRESHOLD, LARGE, Jumps
from jaxvol.models.tick_sv.binning.moves import LastMoves, Moves, ratio
from jaxvol.models.tick_sv.binning.noisy_walk import Statistics
from jaxvol.models.tick_sv.binning.preaveraging import Averaging
from jaxvol.models.tick_sv.binning.rows import Calendar, Rows
from jaxvol.models.tick_sv.calibration import Sampling

# Garman and Klass's weights on the squared range and the squared return.
_RANGE_WEIGHT, _RETURN_WEIGHT = 0.5, 2 * math.log(2) - 1


@saveable
class Binning(NamedTuple):
    """What earlier ticks have left."""

    tick: LastTick
    moves: LastMoves
    averaging: Averaging

    @classmethod
    def fresh(cls, assets: int) -> "Binning":
        return cls(LastTick.fresh(assets), LastMoves.fresh(assets), Averaging.fresh(assets))


class Samplings(NamedTuple):
    """The fields of `Sampling`, with a row for each asset."""

    bar: np.ndarray
    steps: np.ndarray
    noises: np.ndarray
    repeats: np.ndarray
    run_variance: np.ndarray

    @classmethod
    def of(cls, each: Sequence[Sampling]) -> "Samplings":
        return cls(*(np.array([getattr(one, name) for one in each]) for name in cls._fields))


class Bins(NamedTuple):
    """Arrays `(assets, bins)`.

    Attributes:
        returns: The noise filter's sums at the returns' step.
        reading, exposure: With a last axis for `PROXIES`: each one's rate per second in its own
            units, and how much it has seen.
        ticks: The number of ticks that follow another.
        change, cut: The change of the log price, and the part of it that was cut out as jumps.
        moves, large, large_squares: The number of moves, that of large ones, and their squares.
        has_moved: Whether the price has changed yet in this segment.
        is_frozen: Whether the feed was found frozen.
    """

    returns: Statistics
    reading: np.ndarray
    exposure: np.ndarray
    ticks: np.ndarray
    change: np.ndarray
    cut: np.ndarray
    moves: np.ndarray
    large: np.ndarray
    large_squares: np.ndarray
    has_moved: np.ndarray
    is_frozen: np.ndarray


def cut_jumps(moves: Moves, run_variance: np.ndarray, *, smoothed: bool) -> tuple[np.ndarray, ...]:
    """Tell which new moves are jumps, and which others are large."""
    deviations = jumps.deviations(moves)
    is_sudden = deviations > JUMP_THRESHOLD
    moves.all.sudden[moves.at[is_sudden]] = moves.all.size[moves.at[is_sudden]]
    is_cut = is_sudden | gradual.find(moves, run_variance, smoothed=smoothed)
    return is_cut, (deviations > LARGE) & ~is_cut


def update(
    state: Binning,
    rows: Rows,
    segment: np.ndarray,
    calendar: Calendar,
    sampling: Samplings,
    *,
    smoothed: bool,
) -> tuple[Binning, Bins, Jumps]:
    """Bin the ticks of the next bins.

    Args:
        rows, segment: The ticks in order of asset and then of time, and the segment of each.
        smoothed: Judge a tick by its whole segment. Otherwise no bin uses a later tick.
    """
    tick, changes, is_frozen = changes_of(
        state.tick, rows, segment, calendar, sampling.bar, sampling.repeats, smoothed=smoothed
    )
    moves = Moves(state.moves, changes, calendar.bin, smoothed=smoothed)
    is_jump, is_large = cut_jumps(moves, sampling.run_variance, smoothed=smoothed)
    is_cut = moves.of_changes(is_jump, len(changes.gap))
    averaging, both = preaveraging.statistics(
        state.averaging, changes.take(~is_cut), calendar, sampling.steps, sampling.noises
    )
    if smoothed:
        both = preaveraging.centred(both, calendar, sampling.steps)

    shape, bin = is_frozen.shape, changes.second // calendar.bin
    place = changes.rows.asset * np.int64(calendar.size) + bin
    starts = run_starts(place)

    def total(values: np.ndarray, first: np.ndarray = starts) -> np.ndarray:
        sums = np.zeros(shape)
        sums.ravel()[place[starts]] = np.add.reduceat(values, first, dtype=float)
        return sums

    def of_moves(values: np.ndarray) -> np.ndarray:
        return total(values, np.searchsorted(moves.starts, starts))

    returns, short = (jax.tree.map(lambda x, k=k: x[..., k], both) for k in (0, 1))
    ticks, changed = total(np.ones(len(place))), total(changes.change != 0)
    # A bin without a tick gives no count: the cause may be a halt, or a fault of the feed.
    watched = np.where(ticks > 0, calendar.seconds / calendar.bin, 0.0)
    ranges, size = _ranges(changes), changes.rows.column("size")
    is_bar = np.isfinite(ranges) & ~is_cut
    bar_seconds = total(np.where(is_bar, changes.gap, 0.0))
    proxies = (
        (ratio(short.signal, short.info_vv), short.info_vv),
        (ratio(total(np.where(is_bar, ranges, 0.0)), bar_seconds), total(is_bar)),
        (ticks / calendar.seconds, watched),
        (changed / calendar.seconds, watched),
        (total(np.fmax(size, 0.0)) / calendar.seconds, np.where(total(size >= 0), watched, 0.0)),
    )
    reading, exposure = (np.stack(each, axis=-1) for each in zip(*proxies, strict=True))
    bins = Bins(
        returns,
        reading,
        exposure,
        ticks,
        change=total(changes.change),
        cut=total(np.where(is_cut, changes.change, 0.0)),
        moves=of_moves(np.ones(len(is_large))),
        large=of_moves(is_large),
        large_squares=of_moves(np.where(is_large, moves.all.size[moves.at] ** 2, 0.0)),
        has_moved=_has_moved(state.tick, changed > 0, calendar),
        is_frozen=is_frozen,
    )
    listed = jumps.listed(changes, is_cut, sampling.bar, changes.opened if smoothed else bin)
    return Binning(tick, moves.latest(), averaging), bins, listed


def _ranges(changes: Changes) -> np.ndarray:
    """Return Garman and Klass's variance of each bar, with the close before it as its open."""
    rows, change = changes.rows, changes.change
    if not {"high", "low"} <= rows.columns.keys():
        return np.full(len(change), np.nan)
    high, low = (rows.columns[side] / rows.price for side in ("high", "low"))
    high, low = (np.log(np.where(x > 0, x, np.nan)) for x in (high, low))
    width = np.maximum(high, np.maximum(-change, 0.0)) - np.minimum(low, np.minimum(-change, 0.0))
    return _RANGE_WEIGHT * width**2 - _RETURN_WEIGHT * change**2


def _has_moved(last: LastTick, changed: np.ndarray, calendar: Calendar) -> np.ndarray:
    opened = calendar.sessions.open[calendar.grid.span]
    moved_in = np.where(changed, opened, last.moved_in[:, None])
    return np.maximum.accumulate(moved_in, axis=1) == opened
