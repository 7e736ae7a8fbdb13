"""The loop of `jaxvol watch`. A minute is printed before it is saved, so that none is lost."""

import hashlib
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from jaxvol.api import load
from jaxvol.cli.common.terminal import say
from jaxvol.cli.watching.lines import GrowingFile, StandardInput, table_of
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import Batch
from jaxvol.models.tick_sv.live.feed import Live
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.tables import inert

# Seconds between looks at an input that has nothing new.
_PATIENCE = 0.1
# By the clock, a minute closes this long after its end, when its ticks have had time to arrive.
_GRACE = pd.Timedelta(seconds=2)
# Fewer ticks that are left out than this may be stragglers.
_FEWEST_LOST = 10


class Watch:
    """A live feed, from its saved state if there is one and else from the fit."""

    def __init__(
        self, fit: Path, state: Path, level: float, bar_stamp: str | None, *, as_json: bool
    ) -> None:
        self._fit, self._state, self._as_json = fit, state, as_json
        self._level, self._bar_stamp, self._stop = level, bar_stamp, threading.Event()

    def run(self, path: Path | None, *, follow: bool, by_clock: bool) -> None:
        """Print minutes until the input ends, a signal comes, or nobody reads them."""
        if path is not None and not path.is_file():
            raise DataError(
                f"{path} is not a file. For a pipe, leave FILE out and use standard input."
            )
        try:
            live = self._opened()
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: self._stop.set())
            self._follow(live, path, follow, by_clock)
        except KeyboardInterrupt:
            return
        except BrokenPipeError:
            # The last minutes reached nobody, so the state stays as it was before them.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return
        say(f"at {live.time}. Ticks so far: {_spelled(live.counts)}.", prefix="stopped")

    def _opened(self) -> Live:
        digest = hashlib.sha256(f"{self._level} {self._bar_stamp or 'end'}".encode())
        with self._fit.open("rb") as file:
            origin = hashlib.file_digest(file, lambda: digest).hexdigest()
        if self._state.exists():
            live = load(self._state)
            if not isinstance(live, Live) or live._bookmark.get("origin") != origin:
                raise DataError(
                    f"{self._state} is not the state of {self._fit} with these options. Remove it "
                    "to start from the fit, or name another file with --state."
                )
            say(f"from {live.time}, as saved in {self._state}.", prefix="resuming")
            return live
        found: object = load(self._fit)
        if isinstance(found, TickSVResult | Batch):
            say(
                "running through the fit's data. The first time, compiling is slow.",
                prefix="preparing",
            )
            found = found.live(self._level, bar_stamp=self._bar_stamp)
        if not isinstance(found, Live):
            raise DataError(f"watch needs a fit of TickSV, and {self._fit} holds another model's.")
        found._bookmark = {"origin": origin}
        found.save(self._state)
        say(f"from {found.time}. The state is kept in {self._state}.", prefix="starting")
        return found

    def _follow(self, live: Live, path: Path | None, follow: bool, by_clock: bool) -> None:
        source = StandardInput() if path is None else GrowingFile(path, live._bookmark)
        if not self._as_json:
            print(",".join(live._nothing.reset_index().columns), flush=True)
        before, may_warn = live.counts, True
        while not self._stop.is_set():
            if isinstance(source, GrowingFile):
                header, text = source.read(to_the_end=not follow)
                live._bookmark |= source.bookmark
            else:
                header, text = source.read(_PATIENCE)
            minutes = list(_fed(live, table_of(header, text))) if text else []
            if by_clock and not text:
                minutes.append(live.advance(_now() - _GRACE))
            if may_warn and text and (doubt := _doubt(live.counts, before, by_clock)):
                say(doubt, prefix="warning")
                may_warn = False
            if lines := "".join(self._lines(each) for each in minutes if len(each)):
                print(lines, end="", flush=True)
                live.save(self._state)
            if source.has_ended and (path is None or not follow):
                break
            if source.has_ended:
                self._stop.wait(_PATIENCE)
        live.save(self._state)

    def _lines(self, minutes: pd.DataFrame) -> str:
        table = minutes.reset_index().sort_values("time", kind="stable")
        table["time"] = [time.isoformat() for time in table["time"]]
        if self._as_json:
            table = table.astype(object).where(table.notna(), None)
            return "".join(f"{json.dumps(row, default=str)}\n" for row in table.to_dict("records"))
        if "asset" in table:
            table["asset"] = table["asset"].map(inert)
        return table.to_csv(index=False, header=False, lineterminator="\n")


def _now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


def _doubt(counts: Mapping[str, int], before: Mapping[str, int], by_clock: bool) -> str:
    """Say what to check if most of the ticks between two counts were left out."""
    since = {fate: count - before[fate] for fate, count in counts.items()}
    lost = {fate: count for fate, count in since.items() if fate not in ("used", "repeated")}
    if sum(lost.values()) < max(_FEWEST_LOST, since["used"]):
        return ""
    remedy = "Check their columns, their symbols and the zone of their times."
    if by_clock and lost["late"]:
        remedy += " If the feed is delayed, leave out --clock."
    return f"Most of the ticks so far were left out: {_spelled(lost)}. {remedy}"


def _spelled(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {fate}" for fate, count in counts.items() if count) or "none"


def _fed(live: Live, table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Feed a table, less the rows that spoil it. If nothing has ever been readable, say why."""
    if not len(table):
        return
    try:
        yield live.update(table)
    except DataError:
        if len(table) > 1:
            for half in (table[: len(table) // 2], table[len(table) // 2 :]):
                yield from _fed(live, half)
        elif any(count for fate, count in live.counts.items() if fate != "bad"):
            live._count({"bad": 1})
        else:
            raise
