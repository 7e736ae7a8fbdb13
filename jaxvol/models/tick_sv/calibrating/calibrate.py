"""The first stage: learning a `Calibration` from a sample."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.binning.bins import Binning
from jaxvol.models.tick_sv.binning.jumps import JUMP_THRESHOLD, LARGE
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.calibrating import proxies
from jaxvol.models.tick_sv.calibrating.first_pass import measured, returns_at, with_noise
from jaxvol.models.tick_sv.calibrating.seasons import learn_seasons
from jaxvol.models.tick_sv.calibration import PROXIES, SQUARES, Calibration, Sampling, Usual
from jaxvol.models.tick_sv.equations import error_of_level
from jaxvol.models.tick_sv.measuring.history import LARGEST_JUMP
from jaxvol.models.tick_sv.measuring.sample import BinnedSample, bin_sample
from jaxvol.models.tick_sv.measuring.settings import Settings
from jaxvol.models.tick_sv.measuring.table import Output, Table
from jaxvol.models.tick_sv.regressors import announcements, jumps
from jaxvol.models.tick_sv.regressors.announcements import Announcements

# The bins up to this many seconds after an announcement have no say in the seasons.
_ANNOUNCED = 1800.0
# Before any sample, jumps are taken to add this share of the variance, on the evidence of so many
# seconds. Each is one of this many seconds' variance.
_PRIOR_JUMP_SHARE, _PRIOR_SECONDS, _PRIOR_JUMP = 0.05, 23_400.0, 2400.0
# Gaps count as calm beyond this many standard errors, and as no calmer than this.
_SURE, _QUIETEST = 2.0, 0.25


def source_of(ticks: Ticks) -> tuple[str, str | None, float]:
    return ticks.kind, ticks.symbol, float(ticks.sessions.length)


def calibrate(
    ticks: Ticks,
    sampling: Sampling,
    terms: int,
    announced: Announcements,
    panel: Sequence[Usual] = (),
) -> tuple[Calibration, BinnedSample]:
    """Return the calibration of some ticks, and their bins, for a spline of so many terms.

    Its seasons and proxies are shrunk towards those that are usual in a panel, for such a market.
    """
    market = ticks.kind, float(ticks.sessions.length), sampling.bin
    usual = next((each for each in panel if each.market == market), None)
    binned = bin_sample(ticks, sampling, Binning.fresh(1), smoothed=True)
    bins, calendar = binned.bins, binned.calendar
    events = announcements.columns(announced, calendar)
    since = announcements.since_any(events)

    def with_seasons(
        calibration: Calibration, net: ArrayLike, local: ArrayLike, precision: ArrayLike
    ) -> Calibration:
        is_seen = np.ravel(precision) > 0
        weight = np.where(is_seen & (since > _ANNOUNCED), 1.0, 0.0)
        seasons = learn_seasons(np.ravel(net), weight, calendar, terms, usual)
        seasonal = replace(calibration, **seasons._asdict())
        season = Settings.of([seasonal]).season(calendar)
        level = float(np.mean((np.log(local) - season)[0, is_seen]))
        return replace(seasonal, level=level, bins=int(is_seen.sum()))

    calibration, returns = with_noise(bins, calendar, sampling)
    calibration = with_seasons(calibration, returns.net, returns.local, returns.precision)
    calibration = _with_proxies(calibration, binned, usual)
    found = measured(bins, calendar, calibration)
    table, local = found.table, np.exp(found.table.log_local)
    calibration = with_seasons(calibration, (table.value - table.floor) * local, local, table.shape)
    calibration = _with_jumps(calibration, binned, table)
    squares = (bins.cut**2 / np.exp(table.history))[0]
    return replace(
        calibration,
        source=source_of(ticks),
        level_error=error_of_level(len(ticks.sessions.dates)),
        quiet=_quiet(calibration, binned, found),
        events=jumps.learn(announcements.hits(events), squares, bins.has_moved[0], _PRIOR_JUMP),
    ), binned


def _with_proxies(
    calibration: Calibration, binned: BinnedSample, usual: Usual | None
) -> Calibration:
    bins, calendar, (step, short) = binned.bins, binned.calendar, calibration.sampling.steps
    returns = returns_at(bins, calendar, calibration)
    panel = proxies.FromPanel.of(usual, calibration.bins)
    described = (
        proxies.describe(
            name, bins.reading[0, :, k], bins.exposure[0, :, k], returns, calendar, step, panel
        )
        for k, name in enumerate(PROXIES)
        if name != SQUARES or short < step
    )
    if not (usable := tuple(filter(None, described))):
        return calibration
    found = measured(bins, calendar, replace(calibration, proxies=usable))
    used, own_share = panel.shrunk(
        usable, *proxies.weigh(usable, found.returns, found.proxies, calendar)
    )
    return replace(calibration, proxies=used, own_share=own_share)


def _quiet(calibration: Calibration, binned: BinnedSample, found: Output) -> float:
    """Return `Calibration.quiet`. A thin asset trades when it moves, so its gaps are calm.

    Only the return across a gap shows that, and it weighs no more than any other. So the factor
    is what makes up for weighing the observations by their precision and not by their time.
    """
    bins, table, segment = binned.bins, found.table, binned.calendar.grid.span
    season = np.exp(Settings.of([calibration]).season(binned.calendar))
    net = (table.value - table.floor) * np.exp(table.log_local) / season
    level = ratio(*(np.bincount(segment, x[0]) for x in (table.shape * net, table.shape)))
    # A level net of noise can be near zero, so the segments are compared in their local variances.
    unit = np.bincount(segment, (np.exp(table.log_local) / season)[0]) / np.bincount(segment)
    terms = bins.returns.seconds * (found.returns.net / season - level[segment])
    terms = np.bincount(segment, terms[0]) / unit
    is_empty = bins.has_moved & (bins.ticks == 0)
    empty = np.sum(np.where(is_empty, binned.calendar.seconds * (level / unit)[segment], 0.0))
    if empty <= 0 or (lacking := -terms.sum()) <= 0:
        return 1.0
    certain = max(1 - _SURE**2 * np.sum(terms**2) / lacking**2, 0.0)
    return float(max(1 - certain * lacking / empty, _QUIETEST))


def _with_jumps(calibration: Calibration, binned: BinnedSample, table: Table) -> Calibration:
    bins, calendar, local = binned.bins, binned.calendar, np.exp(table.log_local)
    seconds, usual = np.where(bins.has_moved, calendar.seconds, 0.0), math.exp(calibration.level)
    season = np.exp(Settings.of([calibration]).season(calendar))
    squares = np.sum(np.minimum(bins.cut**2, LARGEST_JUMP * local) / season)
    rate = (squares + _PRIOR_JUMP_SHARE * usual * _PRIOR_SECONDS) / (seconds.sum() + _PRIOR_SECONDS)
    sizes = np.append(binned.jumps.size**2, _PRIOR_JUMP * usual)

    by_chance = math.erfc(LARGE / math.sqrt(2)) * bins.moves.sum()
    excess = max(1 - by_chance / max(bins.large.sum(), 1.0), 0.0)
    large = np.minimum(bins.large_squares / local, JUMP_THRESHOLD**2 * calendar.seconds)
    small_jumps = excess * large.sum() / seconds.sum()
    return replace(
        calibration,
        jump_rate=float(rate),
        jump_square=float(sizes.mean()),
        excess=float(excess),
        small_jumps=float(small_jumps),
    )
