"""Starting a live feed: from the state before the fits' last session, through that session."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import TRADING_DAYS, Sessions, union
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, held_warnings
from jaxvol.models.tick_sv.binning.jumps import Jumps
from jaxvol.models.tick_sv.binning.rows import Rows
from jaxvol.models.tick_sv.binning.running import across_assets, during
from jaxvol.models.tick_sv.calibration import PROXIES
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.likelihood import Filtering
from jaxvol.models.tick_sv.inferring.moments import moments
from jaxvol.models.tick_sv.inferring.requests import Fitted, request
from jaxvol.models.tick_sv.live import cleaning
from jaxvol.models.tick_sv.live.assets import LiveAssets
from jaxvol.models.tick_sv.live.days import LiveDays
from jaxvol.models.tick_sv.live.desk import Desk
from jaxvol.models.tick_sv.live.progress import Minutes, Progress, on_host
from jaxvol.models.tick_sv.measuring.sample import Measured
from jaxvol.reading.cleaning.wicks import typical_range


class Member(NamedTuple):
    """A result, as far as a live feed needs it. `records` are those before each segment."""

    ticks: Ticks
    fitted: Fitted
    measured: Measured
    records: np.ndarray
    diary: Diary

    @property
    def opens_late(self) -> bool:
        firsts = self.ticks.time[self.ticks.offsets[:-1]]
        return self.ticks.kind == "bars" and bool(np.all(firsts > self.ticks.sessions.open))

    @property
    def group(self) -> Hashable:
        """What the assets of one desk have in common."""
        own, fitted = self.ticks.sessions, self.fitted
        hours = own.name, own.tz, own.length, own.year_seconds, own.hours, own.closed, own.clock
        options = self.measured.calendar.bin, fitted.terms, fitted.has_centre
        regressors = fitted.announcements, fitted.covariates, frozenset(fitted.params)
        return hours, options, regressors, self.ticks.kind, self.opens_late


def desk_after(members: Sequence[Member], level: float, stamps_start: bool | None) -> Desk:
    """Return a desk that has come as far as the members' ticks."""
    assets, sessions = _assets(members, level), union([each.ticks.sessions for each in members])
    sessions = sessions.take(np.flatnonzero(sessions.day == sessions.day[-1]))
    opened, count = int(sessions.open[0]), len(members)
    firsts = [int(np.searchsorted(each.ticks.sessions.open, opened)) for each in members]
    states, rows, logs = [], [], np.full((count, cleaning.SIDE), np.nan)
    for asset, (each, first) in enumerate(zip(members, firsts, strict=True)):
        ticks, measured = each.ticks, each.measured
        states.append(measured.before_last if first < len(ticks.sessions.open) else measured.end)
        rows.append(Rows.of(ticks, slice(ticks.offsets[first], None), asset))
        logs = cleaning.last_logs(Rows.of(ticks, slice(-cleaning.SIDE, None), asset), logs)
    progress = Progress(
        opened,
        across_assets(*states),
        Filtering.fresh(*assets.params["mu"].shape),
        across_assets(*(during(each.measured.table, slice(0)) for each in members)),
        logs,
        dropped=np.zeros(2, np.int64),
        records=np.array(
            [each.records[first] for each, first in zip(members, firsts, strict=True)]
        ),
        day_variance=np.zeros(count),
        last=Minutes(np.zeros(0, np.int64), np.zeros(0), np.zeros((count, 0, 3))),
        jumps=Jumps.of([]),
        broke=np.zeros((count, len(PROXIES)), np.int64),
    )
    pending, latest = Rows.joined(*rows), np.array([each.ticks.time[-1] for each in members])
    desk = Desk(
        assets, progress, sessions, latest, stamps_start, pending=pending.in_order(pending.time)
    )
    # The fits have said what there is to say of their own ticks.
    with held_warnings():
        desk.close(is_clean=True)
    last = (
        desk.progress.last
        if len(desk.progress.last.start)
        else _last_minute(members, sessions, level)
    )
    desk.progress, desk.undo = desk.progress._replace(last=last, jumps=progress.jumps), None
    desk.days = _days(members, opened, logs[:, -1])
    return desk


def _days(members: Sequence[Member], opened: int, latest: np.ndarray) -> LiveDays:
    """Return the days before the last session, which opened at that time, with these log prices."""
    diary = Diary.together([each.diary for each in members])
    jumps = (each.measured.jumps for each in members)
    jumped = np.array([np.sum(own.size[own.time >= opened] ** 2) for own in jumps])
    past, previous = diary.on(slice(-TRADING_DAYS, -1)), latest - diary.whole[:, -1]
    return LiveDays(past, opened, previous, diary.overnight[:, -1], jumped)


def _assets(members: Sequence[Member], level: float) -> LiveAssets:
    first, samples = members[0].fitted, [each.ticks for each in members]
    # Repeating an asset's draws changes none of its moments.
    centre = int(first.has_centre)
    counts = [max(each.fitted.params["mu"].size - centre, 1) for each in members]
    draws = np.arange(math.lcm(*counts))
    picks = [np.r_[:centre, centre + draws % count] for count in counts]
    params = {
        name: np.array(
            [
                x.fitted.params[name][0].take(at, mode="clip")
                for x, at in zip(members, picks, strict=True)
            ]
        )
        for name in first.params
    }
    calibrations = tuple(each.fitted.calibrations[0] for each in members)
    sides = ([x.extra.get(side, x.price) for side in ("high", "low")] for x in samples)
    return LiveAssets(
        calibrations,
        first.terms,
        first.announcements,
        params,
        first.has_centre,
        level,
        members[0].opens_late,
        np.array([x.kind != "bars" and x.cleaning.get("tied", 0) > 0 for x in samples]),
        np.array(list(map(cleaning.spike_limit, samples))),
        np.array([typical_range(*pair) for pair in sides]),
        first.covariates,
    )


def _last_minute(members: Sequence[Member], sessions: Sessions, level: float) -> Minutes:
    """Return the last bin before some sessions, in which none has ended yet."""
    bands = []
    for _, fitted, measured, *_ in members:
        calendar = measured.calendar
        if not (count := int(np.searchsorted(calendar.starts, sessions.open[0]))):
            raise DataError("live needs a fit whose ticks cover a whole minute.")
        last = calendar.part(slice(count - 1, count))
        asked = request("filtered", fitted, measured.table, calendar, last.grid)
        band = moments([asked], on_host())[0].moments.band(level).T
        bands.append(band * [1, 1 - measured.table.suspect[0, count - 1], 1])
    return Minutes(last.starts, last.seconds, np.array(bands))
