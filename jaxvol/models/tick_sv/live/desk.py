"""Keeping the time for assets that share their hours: which ticks count, and when blocks close."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxvol._util.saving import saveable
from jaxvol.data.calendars import continued
from jaxvol.data.sessions import DAY, NAT, SECOND, Sessions, union
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.models.tick_sv.live.engine import Done, LiveEngine
from jaxvol.models.tick_sv.live.host.cleaning import LiveTail
from jaxvol.models.tick_sv.live.host.rows import PRICE, LiveRows
from jaxvol.models.tick_sv.live.setup import LiveSetup, Member
from jaxvol.models.tick_sv.live.span import LivePast, LiveSpan
from jaxvol.models.tick_sv.measuring.walks import Clock

# The calendar is looked up this many sessions ahead, which hold every day of the week.
_SESSIONS_AHEAD = 30
# A stamp this far after all others is a mistake, which would make every later tick late.
_LONGEST_SILENCE = 30 * DAY


@saveable
@dataclass(eq=False)
class LiveDesk:
    """Times are nanoseconds.

    Attributes:
        sessions: From that of the engine's span on, as far as they have been looked up.
        latest: Each lane's last tick.
        until: No tick at or before this can count any more.
        pending: The ticks of blocks that have not closed, in order of time.
        is_fed: Whether a tick or a time has come since the fit. Until then, the rest of the fit's
            last span is closed without a word: the fit's own tables hold it.
        day_variance: Each lane's sum over the blocks of the latest session.
        last: The fields `start`, `seconds` and `band` of `Done`, for the last block.
    """

    engine: LiveEngine
    sessions: Sessions
    latest: np.ndarray
    day_variance: np.ndarray
    until: int = NAT
    pending: LiveRows = field(default_factory=LiveRows.none)
    is_fed: bool = False
    last: tuple[np.ndarray, ...] = ()

    @classmethod
    def after(cls, members: Sequence[Member], level: float) -> "LiveDesk":
        """Run through the fits' own ticks."""
        setup, samples = LiveSetup.of(members), [member.ticks for member in members]
        sessions, own = union([ticks.sessions for ticks in samples]), [t.sessions for t in samples]
        past = LivePast.before(setup, own, Clock.of(sessions, setup.block).table[1])
        at = np.array([_positions(each.open, sessions.open) for each in own]).T
        first = LiveSpan.opened(sessions, 0, at[0] >= 0, past, setup.block)
        records = np.array([member.record for member in members])
        engine = LiveEngine(setup, level, first, LiveTail.fresh(len(setup)), (), records)
        engine.fitted_until = tuple(int(ticks.time[-1]) for ticks in samples)
        desk = cls(engine, sessions, np.array([t.time[-1] for t in samples]), np.zeros(len(setup)))
        desk.until = desk._complete_by()
        for position, spans in enumerate(at):
            rows = LiveRows.joined(
                desk.pending,
                *(
                    LiveRows.of(ticks, lane, slice(*ticks.offsets[span : span + 2]))
                    for lane, (ticks, span) in enumerate(zip(samples, spans, strict=True))
                    if span >= 0
                ),
            )
            desk.pending = rows.in_order(rows.time)
            if position and desk._has_a_block(position):
                desk._open(position, spans >= 0)
            if engine.span.open == sessions.open[position]:
                list(desk._close_span(is_clean=True))
        if not desk.last:
            raise DataError("live needs a fit whose ticks cover a whole minute.")
        # Whatever the fits lacked of their last span, any lane may have ticks in the rest of it.
        engine.span.is_active[:] = True
        return desk

    def take(self, rows: LiveRows) -> Counter[str]:
        """Keep the ticks that count, and say what became of them all."""
        is_good = (rows.values[PRICE] > 0) & (rows.values[PRICE] < np.inf) & (rows.time != NAT)
        counts = Counter(bad=len(rows))
        rows = self._plausible(rows if is_good.all() else rows[is_good])
        counts["bad"] -= len(rows)
        if not len(rows):
            return counts
        setup, time, before = self.engine.setup, rows.time, self._latest_before(rows)
        self._look_up(int(time.max()))
        span = (
            np.searchsorted(self.sessions.open, time, "left" if setup.opens_late else "right") - 1
        )
        is_repeat = (time == before) & ~setup.has_ties[rows.lane]
        is_late = ((time < before) | (time <= self.until)) & ~is_repeat
        is_outside = ((span < 0) | (time > self.sessions.close[span])) & ~(is_late | is_repeat)
        for name, flags in {"late": is_late, "repeated": is_repeat, "outside": is_outside}.items():
            counts[name] = int(np.count_nonzero(flags))
        if counts["outside"] and np.isin(time[is_outside], self.sessions.open).any():
            warn(
                "A bar is stamped at the open, so it was left out. If stamps are the bars' starts, "
                "use live(bar_stamp='start').",
                DataWarning,
            )
        np.maximum.at(self.latest, rows.lane, time)
        is_used = ~(is_late | is_repeat | is_outside)
        counts["used"] = int(np.count_nonzero(is_used))
        if counts["used"]:
            used = rows if counts["used"] == len(rows) else rows[is_used]
            self._note_feeding(int(used.time.min()))
            both = LiveRows.joined(self.pending, used)
            self.pending = both.in_order(both.time)
        return counts

    def close(self, time: int | None = None) -> list[Done]:
        """Close the blocks that the ticks have completed, and those that end by some time."""
        if time is not None and time > self.until:
            self._look_up(time)
            if time < self.engine.span.close:
                self._note_feeding(time)
            self.until = time
        self.until = max(self.until, self._complete_by())
        done = list(self._close_span())
        if not self.is_fed:
            done.clear()
        while (
            self.engine.span.done == len(self.engine.span.rows) and (at := self._next_span()) >= 0
        ):
            self._open(at, np.ones(len(self.latest), bool))
            self.is_fed = True
            done += self._close_span()
        return done

    def _note_feeding(self, time: int) -> None:
        self.is_fed |= time <= self.engine.span.close

    def _complete_by(self) -> int:
        """Return the time up to which all ticks are in. More may come with the latest stamp."""
        settled = self.latest - self.engine.setup.has_ties
        return max(int(self.latest.max()) - 1, int(settled.min()))

    def _next_span(self) -> int:
        """Return the position of the next span that has a block to close, or else -1.

        A span that passed without a tick or a look at the time is left out, as it is from a fit.
        """
        setup, sessions = self.engine.setup, self.sessions
        has_ticks = len(self.pending) > 0
        time = int(self.pending.time[0]) if has_ticks else self.until
        is_after_open = setup.opens_late or not has_ticks
        at = int(np.searchsorted(sessions.open, time, "left" if is_after_open else "right")) - 1
        if at < 0 or sessions.open[at] <= self.engine.span.open or time > sessions.close[at]:
            return -1
        return at if self._has_a_block(at) else -1

    def _has_a_block(self, at: int) -> bool:
        """Tell whether a span's first block has ended."""
        end = self.sessions.open[at] + self.engine.setup.block * SECOND
        return bool(self.until >= min(end, self.sessions.close[at]))

    def _open(self, at: int, is_active: np.ndarray) -> None:
        if self.sessions.dates[self.sessions.day[at]] != self.engine.span.sessions.dates[0]:
            self.day_variance[:] = 0.0
        self.engine.open(self.sessions, at, is_active)
        if not self.is_fed:
            self.engine.unscored = None

    def _close_span(self, *, is_clean: bool = False) -> Iterator[Done]:
        span, setup = self.engine.span, self.engine.setup
        if (stop := span.blocks_by(self.until, setup.block)) <= span.done:
            return
        end = min(span.open + stop * setup.block * SECOND, span.close)
        if end == span.close and not setup.opens_late and end in self.sessions.open:
            end -= 1
        own = int(np.searchsorted(self.pending.time, end, "right"))
        rows, self.pending = self.pending[:own], self.pending[np.arange(own, len(self.pending))]
        for done in self.engine.close(rows, stop, is_clean=is_clean):
            if len(done.start):
                self.last = done.start[-1:], done.seconds[-1:], done.band[:, -1:]
                for variance in done.band[0]:
                    self.day_variance += variance
                yield done

    def _latest_before(self, rows: LiveRows) -> np.ndarray:
        """Return the latest stamp that each row's asset had before it."""
        if len(self.latest) == 1:
            return np.maximum.accumulate(np.concatenate([self.latest, rows.time[:-1]]))
        order, earlier = np.argsort(rows.lane, kind="stable"), np.empty_like(rows.time)
        lane, time = rows.lane[order], rows.time[order]
        follows = lane[1:] == lane[:-1]
        if (follows & (time[1:] < time[:-1])).any():
            time = pd.Series(time).groupby(lane).cummax().to_numpy()
        earlier[order] = np.append(NAT, np.where(follows, time[:-1], NAT))
        return np.maximum(earlier, self.latest[rows.lane])

    def _plausible(self, rows: LiveRows) -> LiveRows:
        """Drop the ticks that leap far beyond all times so far. A feed may begin at any time."""
        if not len(rows):
            return rows
        now = max(int(self.latest.max()), self.until)
        if not self.is_fed and not len(self.pending[self.pending.time > self.engine.span.close]):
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
        """Make `sessions` reach some time, and forget those before the engine's."""
        known = self.sessions
        if time < known.close[-1]:
            return
        count = _SESSIONS_AHEAD + (time - int(known.close[-1])) // DAY
        self.sessions = continued(known, self.engine.span.sessions.dates[0], count)


def _positions(own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each wanted value lies among one's own, or -1."""
    return np.where(np.isin(wanted, own), np.searchsorted(own, wanted), -1)
