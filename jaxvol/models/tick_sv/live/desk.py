"""Keeping the time for assets that share their hours: which ticks count, and when bins close."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.calendars import continued
from jaxvol.data.sessions import DAY, NAT, SECOND, Sessions, Step
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.results.questions.horizons import future_of
from jaxvol.models.tick_sv import doubts
from jaxvol.models.tick_sv.binning.rows import Calendar, Rows
from jaxvol.models.tick_sv.inferring.forecasts import Wanted
from jaxvol.models.tick_sv.inferring.standing import Asked, Standing, risk_tables, shares_of
from jaxvol.models.tick_sv.live import bars
from jaxvol.models.tick_sv.live.assets import LiveAssets
from jaxvol.models.tick_sv.live.bars import Spacing
from jaxvol.models.tick_sv.live.days import LiveDays
from jaxvol.models.tick_sv.live.progress import Minutes, Progress

# The calendar is looked up this many sessions ahead, which hold every day of the week.
_SESSIONS_AHEAD = 30
# A stamp this far after all others is a mistake, which would make every later tick late.
_LONGEST_SILENCE = 30 * DAY


class Arrival(NamedTuple):
    """What `Desk.sort_out` makes of some rows.

    Attributes:
        good: The rows with a time and a price. `used` are the new ones, and `again` the bars that
            have their asset's latest stamp.
    """

    counts: Counter[str]
    good: Rows
    used: Rows
    again: Rows
    spacing: Spacing
    stamps_start: bool | None


@saveable
@dataclass(eq=False)
class Desk:
    """Times are nanoseconds.

    Attributes:
        sessions: From that of the segment under way, as far as they have been looked up.
        latest: Each asset's last tick.
        stamps_start: Whether bars are stamped at their start, or None while nothing has shown it.
        until: No new tick at or before this can count any more.
        pending: The ticks of bins that have not closed, in order of time.
        is_fed: Whether a tick or a time has come since the fit. Until then, the rest of the fit's
            last segment is closed without a word: the fit's own tables hold it.
        undo: For bars, the progress before the last bin and that bin's rows, as one may come again.
        days: None in a feed that was saved without them.
    """

    assets: LiveAssets
    progress: Progress
    sessions: Sessions
    latest: np.ndarray
    stamps_start: bool | None
    until: int = NAT
    pending: Rows = field(default_factory=Rows.none)
    is_fed: bool = False
    spacing: Spacing = field(default_factory=Spacing)
    undo: tuple[Progress, Rows] | None = None
    days: LiveDays | None = None

    @cached_property
    def _segment(self) -> Calendar:
        """The bins of the segment under way."""
        at = int(np.searchsorted(self.sessions.open, self.progress.opened))
        return Calendar.of(self.sessions, self.assets.bin).of_segments(at, at)

    @property
    def _close(self) -> int:
        return int(self.sessions.close[self._segment.grid.span[0]])

    @property
    def _date(self) -> np.datetime64:
        return self.sessions.dates[self._segment.day[0]]

    def _end_of(self, count: int) -> int:
        """Return when so many of the segment's bins have ended."""
        return min(self.progress.opened + count * self.assets.bin * SECOND, self._close)

    @property
    def reached(self) -> int:
        """The end of the last bin that is closed."""
        return self._end_of(self.progress.done)

    def sort_out(self, rows: Rows) -> Arrival:
        """Tell which ticks count, or refuse bars that are unlike the fit's. Nothing is taken in."""
        assets, counts, stamps_start = self.assets, Counter(bad=len(rows)), self.stamps_start
        rows = self._plausible(rows[(rows.price > 0) & (rows.price < np.inf) & (rows.time != NAT)])
        counts["bad"] -= len(rows)
        if not len(rows):
            return Arrival(counts, rows, rows, rows, self.spacing, stamps_start)
        self._look_up(int(rows.time.max()))
        sessions, before = self.sessions, self._latest_before(rows)
        if stamps_start is None and assets.opens_late:
            stamps_start = bars.are_stamped_at_start(rows.time, before, sessions) or None
        if stamps_start:
            rows = Rows(rows.time + assets.bar_lengths[rows.asset], rows.asset, rows.columns)
            before = self._latest_before(rows)

        time = rows.time
        span = np.searchsorted(sessions.open, time, "left" if assets.opens_late else "right") - 1
        is_repeat = (time == before) & ~assets.has_ties[rows.asset]
        is_late = ((time < before) | (time <= self.until)) & ~is_repeat
        is_inside = (span >= 0) & (time <= sessions.close[span])
        is_used = is_inside & ~(is_late | is_repeat)
        fates = {"late": is_late, "repeated": is_repeat, "used": is_used}
        for name, flags in (fates | {"outside": ~(is_inside | is_late | is_repeat)}).items():
            counts[name] = int(np.count_nonzero(flags))
        if assets.kind != "bars":
            return Arrival(counts, rows, rows[is_used], rows[:0], self.spacing, stamps_start)
        follows = is_used & (before > sessions.open[span]) & (time < sessions.close[span])
        lengths = assets.bar_lengths[rows.asset[follows]]
        spacing = self.spacing.after((time - before)[follows], lengths, assets.bin)
        return Arrival(
            counts, rows, rows[is_used], rows[is_repeat & is_inside], spacing, stamps_start
        )

    def take(self, arrival: Arrival) -> None:
        """Keep the ticks that count."""
        _, good, used, again, self.spacing, stamps_start = arrival
        if stamps_start and not self.stamps_start and self.undo is not None and self.is_fed:
            warn(
                "A bar is stamped at the open, so stamps now count as the bars' starts. Those so "
                "far counted as ends: next time use live(bar_stamp='start').",
                DataWarning,
            )
        elif (
            not stamps_start
            and arrival.counts["outside"]
            and np.isin(good.time, self.sessions.open).any()
        ):
            warn(
                "A bar is stamped at the open, so it was left out. If stamps are the bars' starts, "
                "use live(bar_stamp='start').",
                DataWarning,
            )
        self.stamps_start = stamps_start
        np.maximum.at(self.latest, good.asset, good.time)
        if len(used):
            self._note_feeding(int(used.time.min()))
            both = Rows.joined(self.pending, used)
            self.pending = both.in_order(both.time)
        if len(again):
            self._replace_bars(again)

    def _replace_bars(self, again: Rows) -> None:
        """Put bars in place of their earlier versions, and open the last bin again if need be."""
        is_closed = again.time <= self.reached
        self.pending = bars.without_replaced(Rows.joined(self.pending, again[~is_closed]))
        if self.undo is not None:
            earlier, old = self.undo
            is_in_last = is_closed & (again.time > self._end_of(earlier.done))
            if bars.differ(old, new := bars.without_replaced(Rows.joined(old, again[is_in_last]))):
                self.progress, self.undo, self.is_fed = earlier, None, True
                self.pending = Rows.joined(new, self.pending)

    def close(self, time: int | None = None, *, is_clean: bool = False) -> list[Minutes]:
        """Close the bins that the ticks have completed, and those that end by some time."""
        if time is not None and time > self.until:
            self._look_up(time)
            if time < self._close:
                self._note_feeding(time)
            self.until = time
        # More ticks may come with the latest stamp, where rows share stamps.
        settled = self.latest - self.assets.has_ties
        self.until = max(self.until, int(self.latest.max()) - 1, int(settled.min()))
        done = self._close_bins(is_clean)
        if not self.is_fed:
            done.clear()
        while self.progress.done == self._segment.size and (at := self._next_segment()) >= 0:
            is_new_day = self.sessions.day[at] != self._segment.day[0]
            opened = int(self.sessions.open[at])
            if is_new_day and self.days is not None:
                self.days = self.days.opening(self._date, self.progress, opened)
            self.progress = self.progress.opening(opened, is_new_day=is_new_day)
            self.undo, self.is_fed = None, not is_clean
            del self._segment
            if is_new_day:
                given, calibration = self.assets.covariates, self.assets.calibrations[0]
                doubts.warn_of_covariates(given, calibration, self._segment.part(slice(1)))
            done += self._close_bins(is_clean)
        return done

    def forecast(
        self, horizon: Step | None, every: Step | None, wanted: Wanted
    ) -> list[pd.DataFrame]:
        """Return each asset's forecast from the end of the last closed bin."""
        known, now = self._present
        sessions, grid = future_of(known, now, horizon, every)
        calendar = Calendar.of(sessions, self.assets.bin).of_segments(
            len(known.day) - 1, grid.span[-1]
        )
        return self.progress.forecasts(self.assets, calendar, grid, wanted)

    def risk_forecast(self, asked: Asked) -> list[pd.DataFrame]:
        """Return each asset's risk from the end of the last closed bin."""
        if self.days is None:
            raise DataError("This feed was saved without its days: start again from its fit.")
        (known, now), wanted = self._present, Wanted(asked.level, True, asked.risk)
        ahead = cache(lambda horizon: self.forecast(horizon, None, wanted))
        to_come = [own["variance"].sum() for own in ahead(None)]
        sessions, grid = future_of(known, now, None, None)
        is_open = sessions.day[grid.span[0]] == 0
        diary = self.days.through(self._date, self.progress, np.where(is_open, to_come, 0.0))

        def table(asset: int) -> pd.DataFrame:
            standing = Standing(
                known,
                now,
                diary.of_asset(asset),
                lambda _, horizon: ahead(horizon)[asset],
                lambda _, sessions: shares_of(self.assets.fitted, asset, sessions),
                self.assets.announcements,
            )
            return risk_tables(standing, asked, [0])[0][0]

        return list(map(table, range(len(self.assets))))

    @property
    def _present(self) -> tuple[Sessions, int]:
        """Today's segments up to the one under way, and the time that forecasts start from."""
        now, span, day = self.reached, self._segment.grid.span[0], self._segment.day[0]
        # With only the last bin under way, it is the next session that a user wants to know of.
        if len(self.pending) and self.progress.done + 1 >= self._segment.size:
            now = self._close
        return self.sessions.take(np.arange(np.searchsorted(self.sessions.day, day), span + 1)), now

    def _close_bins(self, is_clean: bool) -> list[Minutes]:
        segment, done = self._segment, []
        stop = max(self.until - self.progress.opened, 0) // (self.assets.bin * SECOND)
        stop = segment.size if self.until >= self._close else stop
        for count in (stop - 1, stop) if self.assets.kind == "bars" else (stop,):
            if count <= self.progress.done:
                continue
            end = self._end_of(count)
            if end == self._close and not self.assets.opens_late and end in self.sessions.open:
                end -= 1
            own = int(np.searchsorted(self.pending.time, end, "right"))
            progress, rows = self.progress, self.pending[:own]
            clean = rows.in_order(rows.asset)
            if not is_clean:
                progress, clean = progress.cleaning(clean, self.assets)
            progress, minutes = progress.closing(clean, segment, count, self.assets)
            if self.assets.kind == "bars":
                self.undo = self.progress, bars.without_replaced(rows)
            self.progress, self.pending = progress, self.pending[np.arange(own, len(self.pending))]
            done.append(minutes)
        return done

    def _note_feeding(self, time: int) -> None:
        self.is_fed |= time <= self._close

    def _next_segment(self) -> int:
        """Return the position of the next segment that has a bin to close, or else -1.

        One that passed without a tick or a look at the time is left out, as it is from a fit.
        """
        sessions, has_ticks = self.sessions, len(self.pending) > 0
        time = int(self.pending.time[0]) if has_ticks else self.until
        is_after_open = self.assets.opens_late or not has_ticks
        at = int(np.searchsorted(sessions.open, time, "left" if is_after_open else "right")) - 1
        if at < 0 or sessions.open[at] <= self.progress.opened or time > sessions.close[at]:
            return -1
        first_end = min(sessions.open[at] + self.assets.bin * SECOND, sessions.close[at])
        return at if self.until >= first_end else -1

    def _latest_before(self, rows: Rows) -> np.ndarray:
        """Return the latest stamp that each row's asset had before it."""
        if len(self.latest) == 1:
            return np.maximum.accumulate(np.concatenate([self.latest, rows.time[:-1]]))
        order, earlier = np.argsort(rows.asset, kind="stable"), np.empty_like(rows.time)
        asset, time = rows.asset[order], rows.time[order]
        follows = asset[1:] == asset[:-1]
        if (follows & (time[1:] < time[:-1])).any():
            time = pd.Series(time).groupby(asset).cummax().to_numpy()
        earlier[order] = np.append(NAT, np.where(follows, time[:-1], NAT))
        return np.maximum(earlier, self.latest[rows.asset])

    def _plausible(self, rows: Rows) -> Rows:
        """Drop the ticks that leap far beyond all times so far. A feed may begin at any time."""
        if not len(rows):
            return rows
        now = max(int(self.latest.max()), self.until)
        if not self.is_fed and not (self.pending.time > self._close).any():
            now = max(now, int(rows.time[0]))
        if rows.time.max() <= now + _LONGEST_SILENCE:
            return rows
        ordered = np.sort(np.append(rows.time[rows.time > now], now))
        if not len(gaps := np.flatnonzero(np.diff(ordered) > _LONGEST_SILENCE)):
            return rows
        warn(
            f"Ticks from {self.sessions.localize(ordered[gaps[:1] + 1])[0]} on come more than "
            f"{_LONGEST_SILENCE // DAY} days after all others, and count as bad. If so much time "
            "has passed, call advance first.",
            DataWarning,
        )
        return rows[rows.time <= ordered[gaps[0]]]

    def _look_up(self, time: int) -> None:
        """Make `sessions` reach some time, and forget those before the one under way."""
        known = self.sessions
        if time >= known.close[-1]:
            count = _SESSIONS_AHEAD + (time - int(known.close[-1])) // DAY
            self.sessions = continued(known, self._date, count)
            del self._segment
