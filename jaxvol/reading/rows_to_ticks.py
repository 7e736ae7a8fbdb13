"""The parts of one asset to clean `Ticks`: zones, sessions, and the order of the rules."""

from dataclasses import replace

import numpy as np
from pandas.api.types import union_categoricals

from jaxvol.data import calendars, zones
from jaxvol.data.sessions import DAY, NAT, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.reading.cleaning import misreadings
from jaxvol.reading.cleaning.ordering import sort_rows, undo_running_total
from jaxvol.reading.cleaning.rules import Cleaner
from jaxvol.reading.columns.daily import NOT_INTRADAY
from jaxvol.reading.columns.formats import Format
from jaxvol.reading.columns.raw_rows import RawRows, Rows, some_price
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.hours import coverage
from jaxvol.reading.hours.activity import activity, moves
from jaxvol.reading.hours.closed import close_idle_hours
from jaxvol.reading.hours.inferred import filled_weekends, infer_sessions, named, runs_all_week
from jaxvol.reading.hours.unlisted_days import add_unlisted_days, stray_weekends
from jaxvol.reading.hours.wrong_zone import ZoneCheck
from jaxvol.reading.options import Options
from jaxvol.reading.times import bar_ends
from jaxvol.reading.times.local_times import localize
from jaxvol.reading.times.placing import Placement, place_in_time


def rows_to_ticks(
    parts: list[RawRows], options: Options, findings: Findings, quotes: Ticks | None
) -> Ticks:
    """Join, sort and clean the parts of one asset. Their rows are consumed."""
    kind, layout = parts[0].kind, parts[0].format
    for part in parts:
        findings.absorb(part.findings)
    if quotes is not None and kind != "trades":
        raise findings.error(f"quotes= is for checking trades, and these are {kind}: leave it out.")
    session = options.session or _implied_session(parts, findings)
    placement = place_in_time(parts, session, options, findings)
    if len(parts) > 1 and not all(part.symbol or "venue" in part.rows for part in parts):
        misreadings.check_files_agree(parts)

    data = Cleaner(_join(parts, findings), kind, options, findings)
    _put_in_order(data)
    if all(part.may_be_total for part in parts) and undo_running_total(data.rows):
        findings.note("The volume is each day's running total, so sizes are its increases.")
    _find_grid(data)
    placement, wrong_zone = _check_zone(data, session, placement, layout)
    hours = _settle_hours(data, session, placement, layout, wrong_zone)
    hours = hours.take(np.flatnonzero(np.diff(data.offsets(hours))))

    data.keep_venue(layout.full_book)
    data.drop_flagged("corrected", "condition")
    if kind == "quotes":
        data.clean_quotes(hours, layout.full_book)
    misreadings.check_one_asset(data.rows["price"], findings)
    data.merge_ties()
    if kind == "trades" and options.applies("outside_quotes"):
        data.check_against_quotes(hours, quotes)
    data.drop_outliers(hours)
    data.drop_bad_wicks(hours)
    _require_two(data)

    offsets = data.offsets(hours)
    hours = hours.take(np.flatnonzero(np.diff(offsets)))
    rows = {name: np.require(data.rows.pop(name), requirements=["C", "W"]) for name in [*data.rows]}
    time, price = rows.pop("time"), rows.pop("price")
    symbol = next((part.symbol for part in parts if part.symbol), options.symbol)
    dropped = dict(findings.dropped)
    ticks = Ticks(time, price, hours, np.unique(offsets), rows, data.kind, symbol, dropped)
    if not wrong_zone:
        coverage.check_filled(ticks, data.step, data.bar, placement.hours_zone, findings)
    misreadings.check_leaps(ticks, findings)
    return replace(ticks, notes=tuple(findings.notes))


def _put_in_order(data: Cleaner) -> None:
    data.drop("missing", data.rows["time"] == NAT)
    steps_back, repeated = sort_rows(data.rows)
    if steps_back:
        data.findings.note(f"Time stepped back {steps_back:,} times, so the rows were sorted.")
    if repeated is not None:
        data.drop("repeated", repeated)
    data.drop_flagged("not_a_trade", "halted")
    misreadings.check_above_zero(data.rows, data.findings)
    data.drop_bad_prices()
    _require_two(data)


def _require_two(data: Cleaner) -> None:
    if len(data) < 2:
        dropped = ", ".join(f"{n:,} {rule}" for rule, n in data.findings.dropped.items() if n)
        raise data.findings.error(
            f"there is only one tick{f' (dropped: {dropped})' if dropped else ''}. Volatility "
            "needs prices at many times of day."
        )


def _implied_session(parts: list[RawRows], findings: Findings) -> str | None:
    implied = {part.implied_session for part in parts}
    if len(implied) > 1:
        example = min(filter(None, implied))
        raise findings.error(
            f"the files' formats imply different sessions. Choose one, such as session={example!r}."
        )
    if session := implied.pop():
        findings.note(f"The format implies the session {session!r}.")
    return session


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


def _find_grid(data: Cleaner) -> None:
    """Set the step of the times' grid. Prices that fill one are closes, unless told otherwise."""
    options, time = data.options, data.rows["time"]
    if data.kind == "bars":
        data.step = bar_ends.bar_length(time)
        if not data.step and options.bar_stamp == "start":
            raise data.findings.error(
                "the bars have no fixed length, so their ends are unknown. Stamp those."
            )
    else:
        data.step, is_filled = bar_ends.grid_step(time)
        as_trades = options.source or options.ties or options.quotes is not None
        if data.kind == "trades" and is_filled and not as_trades and "bid" not in data.rows:
            data.kind, data.keeps_stamps = "bars", options.bar_stamp is None
        elif options.bar_stamp:
            raise data.findings.error(
                f"bar_stamp is for bars, and these are {data.kind}: leave it out."
            )
    if data.step >= DAY:
        raise data.findings.error(f"there is one row a day. {NOT_INTRADAY}")


def _check_zone(
    data: Cleaner, session: str | None, placement: Placement, layout: Format
) -> tuple[Placement, str]:
    """Correct a vendor's zone if the data show it to be wrong, or else say which would fit."""
    may_correct = bool(layout.other_zones and placement.naive and not data.options.tz)
    probe = session or (layout.likely_session if may_correct else None)
    if probe is None:
        return placement, ""
    tells_zone = probe != "24/7" and not calendars.is_hours(probe)
    if may_correct and not tells_zone and layout.caution:
        data.findings.doubt(f"{layout.caution} Pass tz={placement.written!r}, or another zone.")
    if probe == "24/7":
        return placement, ""
    stamp, reach = data.options.bar_stamp or layout.bar_stamp, (0, 0)
    if data.kind == "bars" and not data.keeps_stamps:
        reach = (0 if stamp == "start" else data.step, 0 if stamp == "end" else data.step)
    check = ZoneCheck.of(data.rows, data.step, reach, probe, placement)
    if may_correct and tells_zone:
        zone = check.vendors_zone(layout, data.findings, doubt=session is not None)
        if zone != placement.written:
            readings = zones.wall_clock(data.rows["time"], placement.written)
            data.rows["time"] = localize(readings, zone, data.findings)
            data.drop("missing", data.rows["time"] == NAT)
            sort_rows(data.rows)
            return placement._replace(tz=placement.own or zone, written=zone), ""
    return placement, check.advice(data.rows["time"], layout) if session else ""


def _settle_hours(
    data: Cleaner, session: str | None, placement: Placement, layout: Format, wrong_zone: str
) -> Sessions:
    """Find the open hours, move bars to their ends, and drop the rows outside the hours."""
    findings, tz = data.findings, placement.tz
    first, last = data.rows["time"][[0, -1]].tolist()
    if session is None and data.step:
        filled = filled_weekends(data.rows["time"], moves(some_price(data.rows)))
        data.drop("outside_session", filled)
        if filled.any():
            findings.note("Rows that only repeat a price for most of a day count as closed time.")
    if session is None:
        traded = data.rows["time"][moves(some_price(data.rows))]
        if runs_all_week(activity(traded, data.step), tz):
            findings.note("No session was given, and the data run all week, so it is '24/7'.")
            session = "24/7"
    hours = None if session is None else calendars.schedule(session, tz, first, last)
    opening = 0
    if data.kind == "bars":
        opening = _end_bars(data, hours, tz, data.options.bar_stamp or layout.bar_stamp)
    time = data.rows["time"]
    if hours is None:
        hours = infer_sessions(time, data.step, opening, tz, findings)
    elif not wrong_zone:
        hours = add_unlisted_days(
            time, some_price(data.rows), data.bar, hours, placement.hours_zone, findings
        )
    outside = data.outside(hours)
    advice = coverage.check_outside(time, outside, data.bar, hours, placement, wrong_zone, findings)
    data.drop("outside_session", outside, advice)
    if (session is None or calendars.is_hours(session)) and _drop_stray_weekends(data, hours):
        time = data.rows["time"]
        hours = hours if session else infer_sessions(time, data.step, opening, tz, findings)
    if data.options.applies("closed_hours") and not wrong_zone:
        listed = hours
        hours = close_idle_hours(data.rows["time"], data.step, data.bar, hours, placement, findings)
        if session is not None:
            coverage.check_mostly_open(listed, hours, placement.hours_zone, findings)
    if hours.name.endswith(calendars.INFERRED):
        hours = named(hours)
        findings.note(
            "No session was given, so each day of trading is one session over the hours that its "
            f"data cover, usually {hours.name.removesuffix(calendars.INFERRED)} in {hours.tz}. "
            f"A year counts {hours.per_year}."
        )
    return hours


def _drop_stray_weekends(data: Cleaner, hours: Sessions) -> bool:
    """Where no calendar rules them out, drop weekend days that are no sessions, and say if any."""
    time, offsets = data.rows["time"], data.offsets(hours)
    stray = stray_weekends(time, data.rows.get("size"), offsets, hours)
    if not data.options.applies("stray_weekend") or not stray.any():
        return False
    spans = np.searchsorted(offsets, np.flatnonzero(stray), side="right") - 1
    data.findings.doubt(
        "Weekend days with little trading, such as late reports or an exchange's tests, were "
        f"dropped: {listing(hours.dates[np.unique(hours.day[spans])], 4)}. "
        + data.options.switch("stray_weekend")
    )
    data.drop("stray_weekend", stray)
    return True


def _end_bars(data: Cleaner, hours: Sessions | None, tz: str, stamp: str | None) -> int:
    """Move bars to their ends, and return the usual length of a day's first bar."""
    time = data.rows["time"]
    if data.keeps_stamps:
        data.bar = data.step if bar_ends.ends_bars(time, data.step, hours, tz) else 0
        data.findings.note(
            f"The prices lie on a grid of {bar_ends.spoken(data.step)}, so they count as closes. "
            "If each is stamped at its bar's start, pass bar_stamp='start'."
        )
        return data.bar
    shift = bar_ends.shift_to_end(time, data.step, stamp, hours, tz, data.findings)
    data.bar = data.step or 1
    data.rows["time"] = time + shift
    return bar_ends.end_short_bars(data.rows["time"], shift) if shift == data.bar else data.bar
