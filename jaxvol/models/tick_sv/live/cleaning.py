"""Cleaning ticks as they come, by rules that need no later bin."""

import numpy as np

from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.binning.rows import ByAsset, Rows
from jaxvol.models.tick_sv.live.assets import LiveAssets
from jaxvol.reading.cleaning import ordering, wicks
from jaxvol.reading.cleaning.outliers import LONELY

# Ticks in the median on each side of a spike, which outvotes a run of two bad ones.
SIDE = 3
# A spike lies this many typical price changes from both medians, and at least this far in logs.
_SPIKE_IN_CHANGES, _LEAST_SPIKE = 30.0, 0.005
# It also stands out by this many mean deviations of its bin: twice what the reader asks, since
# a wild minute has real prints that pass the limits above.
_SPIKE_IN_SPREADS = 20.0
# With no later tick to compare, a bar's close or a first price is bad only beyond this.
_ABSURD = 0.4


def spike_limit(ticks: Ticks) -> float:
    """Return how far a log price of this asset must stand out to be a spike."""
    changes = np.abs(np.diff(np.log(ticks.price)))
    return max(_SPIKE_IN_CHANGES * float(np.median(changes[changes > 0])), _LEAST_SPIKE)


def last_logs(rows: Rows, before: np.ndarray) -> np.ndarray:
    """Return each asset's last `SIDE` log prices, bad ones too, given those before some rows."""
    assets, after = ByAsset.of(rows.asset), before.copy()
    after[assets.asset] = _logs_up_to(rows, before, assets.last, 0)
    return after


def cleaned(
    rows: Rows, assets: LiveAssets, before: np.ndarray, opened: int, has_begun: np.ndarray
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Return one segment's clean rows, their `last_logs`, and the numbers of spikes and bad wicks.

    Args:
        rows: In order of asset and then of time.
        opened, has_begun: The segment's open, and which assets have had a tick in it.
    """
    if assets.has_ties.any():
        rows = _without_ties(rows, opened, median=assets.kind == "trades")
    is_first = np.zeros(len(rows), bool)
    is_first[ByAsset.of(rows.asset).first] = True
    is_first &= ~has_begun[rows.asset]
    bad_wicks = 0
    if {"high", "low"} <= rows.columns.keys():
        closes = np.c_[_logs_up_to(rows, before, np.arange(len(rows)), 1), np.log(rows.price)]
        around = np.fmax(assets.ranges[rows.asset], np.ptp(closes, axis=1))
        mended, bad_wicks = wicks.without_bad_wicks(rows.columns, around, is_first)
        rows = Rows(rows.time, rows.asset, rows.columns | mended)
    bin = np.maximum(rows.time - opened - 1, 0) // (assets.bin * SECOND)
    spikes = _spikes(rows, bin, before, is_first, assets)
    kept = rows[np.delete(np.arange(len(rows)), spikes)] if len(spikes) else rows
    return kept, last_logs(rows, before), np.array([len(spikes), bad_wicks])


def _without_ties(rows: Rows, opened: int, *, median: bool) -> Rows:
    """Merge an asset's rows that share a stamp, as the reader does."""
    if not (rows.time[1:] == rows.time[:-1]).any():
        return rows
    length = rows.time.max() - opened + 1
    table = {name: column.copy() for name, column in rows.columns.items()}
    table["time"] = rows.asset * length + (rows.time - opened)
    ordering.merge_ties(table, median)
    asset, since = np.divmod(table.pop("time"), length)
    return Rows(opened + since, asset.astype(np.int32), table)


def _spikes(
    rows: Rows, bin: np.ndarray, earlier: np.ndarray, is_first: np.ndarray, assets: LiveAssets
) -> np.ndarray:
    """Return the rows that lie far from the ticks before them and from their bin's later ones."""
    by_asset, logs = ByAsset.of(rows.asset), np.log(rows.price)
    limit, sides = assets.spike_limits[rows.asset], np.arange(1, SIDE + 1)
    steps = np.abs(logs - by_asset.before(logs, earlier[:, -1]))
    steps_before = by_asset.before(steps, np.abs(earlier[:, -1] - earlier[:, -2]))
    if not len(at := np.flatnonzero(np.maximum(steps, steps_before) > limit / 2)):
        return at
    key = rows.asset * (bin.max() + 1) + bin
    first, last = np.searchsorted(key, key[at]), np.searchsorted(key, key[at], "right") - 1
    before = logs[at] - np.median(_logs_up_to(rows, earlier, at, 1), axis=1)
    after = logs[at] - np.median(logs[np.minimum(at[:, None] + sides, last[:, None])], axis=1)
    lonely = np.maximum(limit[at], LONELY)
    least = np.where(is_first[at], lonely, limit[at])
    is_spike = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > least)
    for k in np.flatnonzero(is_spike):
        is_spike[k] = abs(after[k]) > _SPIKE_IN_SPREADS * _spread(logs[first[k] : last[k] + 1])
    leap = np.where(is_first[at] | (assets.kind == "bars"), _ABSURD, lonely)
    return at[is_spike | ((at == last) & (np.abs(before) > leap) & (steps[at] > leap))]


def _logs_up_to(rows: Rows, earlier: np.ndarray, at: np.ndarray, back: int) -> np.ndarray:
    """Return the `SIDE` log prices of its asset that end `back` ticks before each of some rows."""
    wanted = at[:, None] - back - np.arange(SIDE)[::-1]
    own = wanted - np.searchsorted(rows.asset, rows.asset[at])[:, None]
    kept = earlier[rows.asset[at, None], np.clip(SIDE + own, 0, SIDE - 1)]
    return np.where(own >= 0, np.log(rows.price.take(wanted, mode="clip")), kept)


def _spread(logs: np.ndarray) -> float:
    """Return the mean distance from the median, less the largest ones, which may be spikes."""
    return float(np.sort(np.abs(logs - np.median(logs)))[: 1 - SIDE].sum() / len(logs))
