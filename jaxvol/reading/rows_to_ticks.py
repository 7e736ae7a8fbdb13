"""The parts of one asset to clean `Ticks`: zones, sessions, and the order of the rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxvol.data import calendars, zones
from jaxvol.data.sessions import DAY, NAT, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.reading.cleaning import misreadings
from jaxvol.reading.cleaning.ordering import sort_rows, take
from jaxvol.reading.cleaning.rules import Cleaner
from jaxvol.reading.columns.raw_rows import RawRows, Rows
from jaxvol.reading.findings import Findings
from jaxvol.reading.options import Options
from jaxvol.reading.times import bar_ends
from jaxvol.reading.times.local_times import localize

_TIE_RULES = {
    "median": "Rows with one stamp were merged at their median price, with sizes summed.",
    "last": "Of rows with one stamp the last was kept, with trade sizes summed.",
}


def rows_to_ticks(
    parts: list[RawRows], options: Options, findings: Findings, quotes: Ticks | None
) -> Ticks:
    """Join, sort and clean the parts of one asset. Their rows are consumed."""
    kind, layout = parts[0].kind, parts[0].format
    for part in parts:
        findings.absorb(part.findings)
    if options.bar_stamp and kind != "bars":
        raise findings.error(f"bar_stamp is for bars, and these are {kind}: leave it out.")
    if quotes is not None and kind != "trades":
        raise findings.error(f"quotes= is for checking trades, and these are {kind}: leave it out.")
    session = options.session or _implied_session(parts, findings)
    tz, naive_zone = _place_in_time(parts, session, options, findings)
    if len(parts) > 1 and not all(part.symbol or "venue" in part.rows for part in parts):
        misreadings.check_files_agree(parts)

    data = Cleaner(_join(parts, findings), kind, options, findings)
    data.drop("missing", data.rows["time"] == NAT)
    steps_back, repeated = sort_rows(data.rows)
    if steps_back:
        findings.note(f"Time stepped back {steps_back:,} times, so the rows were sorted.")
    if repeated is not None:
        data.drop("repeated", repeated)
    data.drop_flagged("not_a_trade", "halted")
    data.drop_bad_prices()
    _require_two(data)

    first, last = data.rows["time"][[0, -1]].tolist()
    hours = None if session is None else calendars.schedule(session, tz, first, last)
    bar = _end_bars(data, hours, tz, options.bar_stamp or layout.bar_stamp) if kind == "bars" else 0
    if hours is None:
        hours = calendars.infer_sessions(data.rows["time"], tz, bar or int(kind == "bars"))
        findings.note(
            f"No session was given, so each calendar day in {tz} is one session over the hours "
            f"that its data cover, usually {hours.name.removesuffix(calendars.INFERRED)}."
        )
        if np.any(hours.index.day_of_week == 5):
            findings.note("A year counts 252 sessions. For a market that never closes, use '24/7'.")
    advice = misreadings.describe_outside(data.rows["time"], hours, naive_zone)
    before = len(data)
    data.drop("outside_session", _outside(data, hours, bar), advice)
    outside = 1 - len(data) / before
    hours = hours.take(np.flatnonzero(np.diff(data.offsets(hours))))

    data.keep_venue(layout.full_book)
    data.drop_flagged("corrected", "condition")
    if kind == "quotes":
        data.clean_quotes(hours, layout.full_book)
    misreadings.check_one_asset(data.rows["price"], findings)
    data.merge_ties()
    if findings.dropped["tied"]:
        findings.note(_TIE_RULES[options.ties or ("median" if kind == "trades" else "last")])
    if kind == "trades" and options.applies("outside_quotes"):
        data.check_against_quotes(hours, quotes)
    data.drop_outliers(hours)
    _require_two(data)

    offsets = data.offsets(hours)
    hours = hours.take(np.flatnonzero(np.diff(offsets)))
    rows = {name: np.require(data.rows.pop(name), requirements=["C", "W"]) for name in [*data.rows]}
    time, price = rows.pop("time"), rows.pop("price")
    symbol = next((part.symbol for part in parts if part.symbol), options.symbol)
    ticks = Ticks(
        time, price, hours, np.unique(offsets), rows, kind, symbol, dict(findings.dropped)
    )
    misreadings.check_result(ticks, outside, advice, findings)
    return replace(ticks, notes=tuple(findings.notes))


def _require_two(data: Cleaner) -> None:
    if len(data) < 2:
        dropped = ", ".join(f"{n:,} {rule}" for rule, n in data.findings.dropped.items() if n)
        raise data.findings.error(
            f"there is only one tick{f' (dropped: {dropped})' if dropped else ''}. Volatility "
            "needs prices at many times of day."
        )


def _implied_session(parts: list[RawRows], findings: Findings) -> str | None:
    implied = set()
    for part in parts:
        layout = part.format
        by_venue = layout.venue_sessions and "venue" in part.rows
        implied.add(
            layout.venue_sessions.get(part.rows["venue"][0]) if by_venue else layout.session
        )
    if len(implied) > 1:
        raise findings.error(
            "the files' formats imply different sessions. Choose one with session=."
        )
    if session := implied.pop():
        findings.note(f"The format implies session={session!r}.")
    return session


def _place_in_time(
    parts: list[RawRows], session: str | None, options: Options, findings: Findings
) -> tuple[str, str | None]:
    """Turn every part's times into instants. Return the reporting zone and that of naive stamps."""
    some_time = max(int(part.rows["time"].max()) for part in parts)
    if some_time == NAT:
        raise findings.error("the time column is empty. Name another with columns={'time': NAME}.")
    own = None if session is None else calendars.session_zone(session, some_time)
    named = next(filter(None, (part.zone or part.format.tz for part in parts)), None)
    tz = own or options.tz or (zones.zone_name(named) if named and session != "24/7" else "UTC")
    aware = [part.utc or part.zone is not None for part in parts]
    if all(aware) and options.tz:
        tz = options.tz
        findings.note(f"The times carry their own zone; they are reported in {tz}.")
    if any(aware) and not (own or options.tz):
        vague = (named or "UTC").startswith(("UTC", "+", "-"))
        if session and calendars.is_hours(session) and vague and not parts[0].format.tz:
            raise findings.error(f"session={session!r} needs the zone of those hours: pass tz=.")
        if not all(aware):
            raise findings.error("some files' times have a zone and others' have none: pass tz=.")
    naive_zone = None
    for part in parts:
        rows, time = part.rows, part.rows["time"]
        if _is_newest_first(time):
            take(rows, slice(None, None, -1))
            findings.note("The rows ran from newest to oldest, and were reversed.")
        if part.from_open:
            rows["time"] = _count_from_open(rows["time"], session, tz, findings)
        elif not part.utc:
            if _dates_only(time[:: len(time) // 10_000 + 1]):
                raise findings.error(
                    "the times are dates without a time of day. Ticks or intraday bars are needed: "
                    "name their time with columns=, or read daily measures with read_daily."
                )
            stated = part.zone or options.tz or part.format.tz
            naive_zone = zones.zone_name(stated or tz)
            if stated or own or session == "24/7":
                findings.note(f"Times without a zone were read as {naive_zone}.")
            else:
                findings.note("The times have no zone. They are kept as written, and labelled UTC.")
            if part.format.caution and session and not stated:
                findings.doubt(f"{part.format.caution} They were read as {naive_zone}.")
            rows["time"] = localize(rows["time"], naive_zone, findings)
    return tz, naive_zone


def _dates_only(time: np.ndarray) -> bool:
    known = time[time != NAT]
    return len(known) > 1 and not np.any(known % DAY)


def _is_newest_first(time: np.ndarray) -> bool:
    back, forth = np.count_nonzero(time[1:] < time[:-1]), np.count_nonzero(time[1:] > time[:-1])
    return bool(back > 9 * forth)


def _count_from_open(
    time: np.ndarray, session: str | None, tz: str, findings: Findings
) -> np.ndarray:
    known = time != NAT
    if session is None or not known.any():
        raise findings.error(
            "its minutes count from the open, so say when that is, as in session='XNYS' or "
            "session='09:00-17:30'."
        )
    findings.note("Minutes were counted from each session's open.")
    hours = calendars.schedule(session, tz, int(time[known].min()), int(time.max()))
    opens = hours.open[np.searchsorted(hours.day, np.arange(len(hours.dates)))]
    day = pd.Index(hours.dates.astype(np.int64)).get_indexer(time // DAY)
    return np.where(known & (day >= 0), opens[day] + time % DAY, NAT)


def _join(parts: list[RawRows], findings: Findings) -> Rows:
    joined: Rows = {}
    lengths = [len(part.rows["time"]) for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.rows):
        columns = [part.rows.pop(name, None) for part in parts]
        example = next(column for column in columns if column is not None)
        if any(column is None for column in columns):
            if example.dtype != bool:
                findings.note(
                    f"Only some of the files have a column of {name}, so it was left out."
                )
                continue
            columns = [
                np.zeros(n, bool) if c is None else c for c, n in zip(columns, lengths, strict=True)
            ]
        join = union_categoricals if name == "venue" else np.concatenate
        joined[name] = example if len(parts) == 1 else join(columns)
    return joined


def _end_bars(data: Cleaner, hours: Sessions | None, tz: str, stamp: str | None) -> int:
    length = bar_ends.bar_length(data.rows["time"])
    if length >= DAY:
        raise data.findings.error("these are daily bars, and ticks or intraday bars are needed.")
    shift = bar_ends.shift_to_end(data.rows["time"], length, stamp, hours, tz, data.findings)
    data.rows["time"] = data.rows["time"] + shift
    return length


def _outside(data: Cleaner, hours: Sessions, bar: int) -> np.ndarray:
    """Flag rows outside every span. Both the open and the close are inside."""
    time = data.rows["time"]
    starts, stops = data.offsets(hours)[:-1], np.searchsorted(time, hours.close, side="right")
    outside = np.ones(len(time), dtype=bool)
    for start, stop in zip(starts, stops, strict=True):
        outside[start:stop] = False
    if bar:  # a last bar that the close cuts short ends at the close
        last = np.minimum(stops, len(time) - 1)
        cut = outside[last] & (time[last] > hours.close) & (time[last] - bar < hours.close)
        time[last[cut]], outside[last[cut]] = hours.close[cut], False
    return outside
