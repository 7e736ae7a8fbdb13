"""Finding a table's time columns, and turning them into nanoseconds."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.sessions import DAY, HOUR, MILLISECOND, MINUTE, NAT, SECOND
from jaxvol.data.zones import wall_clock
from jaxvol.errors import DataError
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.names import TIME_ROLES, matching, normal
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.thinning import thinned
from jaxvol.reading.times.text_times import (
    Stamps,
    add,
    civil_days,
    is_packed,
    midnights,
    parse_text,
)

UNITS = {"seconds": SECOND, "milliseconds": MILLISECOND, "microseconds": 10**3, "nanoseconds": 1}
_PER_TICK = dict(zip(("s", "ms", "us", "ns"), UNITS.values(), strict=True))
_PARTS = {"hour": HOUR, "minute": MINUTE, "second": SECOND, "millisecond": MILLISECOND}
_NAMED_UNITS = {"msofday": MILLISECOND, "timems": MILLISECOND, "secofday": SECOND}
_EPOCH_SECONDS = (3.15e8, 4.11e9)  # 1980 to 2100: no two units overlap, and row numbers are less
_SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119, as a spreadsheet counts days
_SERIAL_EPOCH = 25_569  # its number for 1970-01-01
_DAY_MILLISECONDS = float(DAY // MILLISECOND)
_PLAIN = re.compile(r"[0-9]+([.,][0-9]*)?([eE][-+]?[0-9][0-9]?)?")
_REACH = 7.2e18  # nanoseconds from the epoch that leave room for arithmetic in int64


def find_time(table: Table, chosen: Mapping[str, int | None], findings: Findings) -> dict[str, int]:
    """Choose the columns that make up the time, by name first and then by content."""
    taken = set(chosen.values())

    def options(role: str) -> list[int]:
        if role in chosen:
            return [column for column in [chosen[role]] if column is not None]
        return [column for column in matching(table.names, role) if column not in taken]

    found = {role: columns[0] for role in TIME_ROLES if (columns := options(role))}
    probes = {column: probe(table.sample(column)) for column in options("time")}
    whole = [column for column, stamps in probes.items() if stamps and stamps.dated]
    timed = [column for column in whole if has_clock(probes[column])]
    if timed:
        return {"time": timed[0]} | _finer(table, found, probes[timed[0]])
    date = {"date": found["date"]} if "date" in found else {"date": whole[0]} if whole else {}
    if date and "year" in found and "month" in found and not probe(table.sample(date["date"])):
        date |= {"year": found["year"], "month": found["month"]}
    clocks = [column for column in probes if column not in whole]
    clocks.sort(key=lambda column: probes[column] is None)
    date_has_clock = bool(date) and has_clock(probe(table.sample(date["date"])))
    if clocks and (probes[clocks[0]] or "time" in chosen or (date and not date_has_clock)):
        return date | {"time": clocks[0]} | _finer(table, found, probes[clocks[0]])
    parts = {role: found[role] for role in _PARTS if role in found}
    if date and (date_has_clock or parts or "time" in chosen):
        return date if date_has_clock else date | parts
    # What the names leave open is sought by content: a date, then a time of day to go with it.
    searched = (i for i in range(min(len(table.names), 100)) if i not in taken)
    written = {i: stamps for i in searched if (stamps := probe(table.sample(i), epochs=False))}
    dates = [i for i, stamps in written.items() if stamps.dated]
    clock = next(({"time": i} for i, stamps in written.items() if not stamps.dated), {})
    if date:
        found = date | clock
    elif dates and clock and not has_clock(written[dates[0]]) and "time" not in chosen:
        found = {"date": dates[0]} | clock
    else:
        found = {"time": dates[0]} if dates else {}
    if table.headed and "time" in found and table.names[found["time"]]:
        findings.note(f"Times were taken from the column {listing([table.names[found['time']]])}.")
    if found:
        return found
    if "hour" in parts:
        return parts
    if clocks:
        return {"time": clocks[0]}
    raise findings.error(
        f"no time column was found among {listing(table.names)}. Add one, or name it with "
        "columns={'time': NAME}."
    )


def _finer(table: Table, found: Mapping[str, int], stamps: Stamps | None) -> dict[str, int]:
    """Return the columns of seconds or milliseconds that these stamps lack."""
    finer = {}
    for role, limit in (("second", 60), ("millisecond", 1000)):
        if role in found and stamps:
            values = _numeric(table.sample(found[role]))
            coarse = not np.any(stamps.time[stamps.time != NAT] % (limit * _PARTS[role]))
            if coarse and values is not None and not np.any(values >= limit):
                finer[role] = found[role]
    return finer


def probe(
    sample: pa.ChunkedArray, *, epochs: bool = True, as_written: bool = False
) -> Stamps | None:
    """Return the stamps in a column's first rows, or None if most are not stamps."""
    try:
        stamps = to_stamps(sample, None, Findings(""), as_written=as_written, guess_order=True)
    except DataError:
        return None
    if not epochs and stamps.utc and _numeric(sample) is not None:  # any large number could be one
        return None
    return stamps if 2 * np.count_nonzero(stamps.time != NAT) >= len(sample) else None


def has_clock(stamps: Stamps | None) -> bool:
    """Whether some of the stamps are not at midnight."""
    return stamps is not None and bool(np.any(stamps.time[stamps.time != NAT] % DAY))


def read_time(
    columns: Mapping[str, pa.ChunkedArray],
    names: Mapping[str, str],
    findings: Findings,
    *,
    dayfirst: bool | None = None,
    unit: int | None = None,
    packed: bool = False,
    day: int | None = None,
    as_written: bool = False,
) -> Stamps:
    """Combine the time columns of a table.

    Args:
        columns, names: Each column and its name, by role.
        unit: Nanoseconds in one unit of a numeric time of day, if the format fixes it.
        packed: Whether the format writes a time of day as the digits HHMMSS.
        day: The midnight to count from if the table has no dates.
        as_written: Return clock readings, without applying zones.
    """

    def checked(role: str, time: np.ndarray, what: str) -> np.ndarray:
        cells.report_unreadable(names[role], columns[role], time == NAT, what, findings)
        return time

    date = None
    if "year" in columns:
        fields = cells.numbers({r: columns[r] for r in ("year", "month", "date")}, ".", findings)
        ymd = (np.nan_to_num(field).clip(0, 9999).astype(int) for field in fields.values())
        date = Stamps(checked("date", midnights(civil_days(*ymd)), "a day of that month"))
    elif "date" in columns:
        local = as_written or len(columns) > 1
        date = to_stamps(columns["date"], dayfirst, findings, serials=True, as_written=local)
        checked("date", date.time if date.dated else np.full(len(date.time), NAT), "a date")
        if len(columns) == 1:
            return date
    clock = None
    if "time" in columns:
        unit = unit or _NAMED_UNITS.get(normal(names["time"]))
        values = (
            _numeric(columns["time"]) if date or (day is not None and (unit or packed)) else None
        )
        if values is None:
            serials = _are_serials(columns["time"], names["time"], findings)
            clock = to_stamps(
                columns["time"], dayfirst, findings, serials=serials, as_written=as_written
            )
        else:
            clock = Stamps(_time_of_day(values, unit, packed, names["time"], findings), dated=False)
        checked("time", clock.time, "a time such as 2024-01-31 09:30:00")
    if clock and clock.dated:
        time, date = clock.time, clock
        clock = None
    elif date:
        time = date.time // DAY
        time *= DAY
        time[date.time == NAT] = NAT
    elif day is not None:
        time = np.full(len(next(iter(columns.values()))), day)
        findings.note("Dates were taken from the names of the files.")
    else:
        raise findings.error(
            "it has times of day without a date. Add a date column, or put the date in the file's "
            "name as YYYY-MM-DD."
        )
    for role in _PARTS.keys() & columns.keys():
        values = cells.numbers({role: columns[role]}, None, findings)[role]
        add(time, checked(role, _scaled(values, _PARTS[role], 0, DAY), f"a number of {role}s"))
    if clock is None:
        return Stamps(
            time, True, bool(date and date.utc and "time" in columns), date.zone if date else None
        )
    return Stamps(
        add(time, clock.time), True, clock.utc, clock.zone or (date.zone if date else None)
    )


def to_stamps(
    column: pa.ChunkedArray,
    dayfirst: bool | None,
    findings: Findings,
    *,
    serials: bool = False,
    as_written: bool = False,
    guess_order: bool = False,
) -> Stamps:
    """Read one column of any type. `serials` allows a spreadsheet's day numbers."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_date(kind):
        column = column.cast(kind := pa.timestamp("ms"), safe=False)
    if pa.types.is_timestamp(kind):
        time = since_epoch(_integers(column), kind.unit)
        if kind.tz and as_written:
            return Stamps(wall_clock(time, kind.tz), zone=kind.tz)
        return Stamps(time, True, kind.tz is not None, kind.tz)
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return Stamps(_scaled(_integers(column), _PER_TICK[kind.unit], 0, 2 * DAY), dated=False)
    values = _numeric(column)
    if values is not None:
        return _from_numbers(values, serials, findings)
    if not guess_order:
        return parse_text(column, dayfirst, findings, as_written=as_written)
    readings = (parse_text(column, order, findings, as_written=True) for order in (True, False))
    return max(readings, key=lambda stamps: np.count_nonzero(stamps.time != NAT))


def _are_serials(column: pa.ChunkedArray, name: str, findings: Findings) -> bool:
    """Whether numbers count a spreadsheet's days. Seconds after midnight have the same size."""
    values = _numeric(column.slice(0, 10_000))
    if values is None or not len(
        days := values[(values > _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])]
    ):
        return False
    if 2 * len(days) < len(values):
        return False
    fractions = np.unique(days % 1)
    if "date" in normal(name):
        return True
    seconds, thousandths = fractions * 86_400, fractions * 1000
    is_whole = [
        np.mean(np.abs(x - np.rint(x)) < error) > 0.9
        for x, error in ((seconds, 0.05), (thousandths, 1e-4))
    ]
    has_night = len(fractions) > 50 and np.diff(fractions, append=fractions[0] + 1).max() > 0.3
    if not is_whole[1] and (is_whole[0] or has_night):
        return True
    raise findings.error(
        f"the time column holds numbers such as {days[0]:.12g}. Row numbers are not times, and "
        "seconds after midnight need a date column. If they are a spreadsheet's serial dates, "
        f"pass columns={ {'date': name} }."
    )


def _integers(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_time32(column.type):
        column = column.cast(pa.int32())
    return cells.to_array(column, NAT)


def _numeric(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return a column of numbers, as int64 if they are whole, or None for any other column."""
    if pa.types.is_integer(column.type):
        return _integers(column)
    if pa.types.is_floating(column.type):
        if column.type != pa.float64() and (pc.max(column.cast(pa.float64())).as_py() or 0) > 2**24:
            raise DataError("The times are in single precision, which has lost their seconds.")
        return column.cast(pa.float64()).to_numpy()
    head = [cell for cell in cells.as_text(column.slice(0, 100)).to_pylist() if cell]
    plain = sum(bool(_PLAIN.fullmatch(cell)) for cell in head)
    if pa.types.is_temporal(column.type) or 2 * plain <= len(head) or is_packed(column):
        return None
    text = pc.replace_substring(cells.as_text(column), ",", ".")
    whole = pc.match_substring_regex(text, r"^(\d{1,18}|[1-8]\d{18})$")
    valid = pc.match_substring_regex(text, f"^{_PLAIN.pattern}$")
    if pc.any(pc.and_(valid, pc.match_substring_regex(text, r"\D"))).as_py():
        return pc.if_else(valid, text, None).cast(pa.float64()).to_numpy()
    return _integers(pc.if_else(whole, text, None))


def since_epoch(counts: np.ndarray, unit: str) -> np.ndarray:
    """Return timestamps that count "s", "ms", "us" or "ns" in nanoseconds, or `NAT` if too far."""
    return _scaled(counts, _PER_TICK[unit], -_REACH, _REACH)


def _scaled(values: np.ndarray, unit: int, low: float, high: float) -> np.ndarray:
    """Return `values * unit` in nanoseconds, or `NAT` if that lies outside [low, high]."""
    if values.dtype.kind == "i" and low / unit <= values.min() and values.max() <= high / unit:
        return values if unit == 1 else values * unit
    valid = (values >= low / unit) & (values <= high / unit)
    if values.dtype.kind == "i":
        time = values * unit
    else:
        values = np.where(valid, values, 0.0)
        whole = np.floor(values)
        # Digits beyond the precision of a float are noise, so round them away.
        noise = unit * np.spacing(values.max(initial=1.0))
        grain = min(10 ** max(int(np.ceil(np.log10(noise))), 0), unit)
        time = np.rint((values - whole) * (unit / grain)).astype(np.int64) * grain
        time += whole.astype(np.int64) * unit
    time[~valid] = NAT
    return time


def _from_numbers(values: np.ndarray, serials: bool, findings: Findings) -> Stamps:
    some = thinned(values, 1000)
    some = some[some > 0]
    typical = float(np.median(some)) if len(some) else 0.0
    low, high = (limit * SECOND for limit in _EPOCH_SECONDS)
    for name, unit in UNITS.items():
        if low <= typical * unit <= high:
            findings.note(f"Times were read as {name} since 1970 in UTC.")
            return Stamps(_scaled(values, unit, low, high), utc=True)
    if any(1.9e7 <= typical / 10**digits < 2.2e7 for digits in (0, 4, 6, 9)):  # YYYYMMDD[HHMM...]
        whole = _scaled(values, 1, 0, _REACH)
        stamps = parse_text(pa.chunked_array([whole]), True, findings)
        if values.dtype.kind == "f" and np.any(values[whole != NAT] % 1):
            raise findings.error(
                "times such as 20240131093000.5 lose digits as floats: give them as text."
            )
        return stamps
    if serials and _SERIAL_DAYS[0] < typical < _SERIAL_DAYS[1]:
        findings.note("Dates were read as a spreadsheet's serial numbers, to the millisecond.")
        milliseconds = np.rint((values.clip(0, 1e6) - _SERIAL_EPOCH) * _DAY_MILLISECONDS)
        return Stamps(
            _scaled(np.where(values > 0, milliseconds, np.nan), MILLISECOND, -_REACH, _REACH)
        )
    raise findings.error(
        f"the time column holds numbers such as {typical:g}, which are not times since 1970 in "
        "s, ms, us or ns. Row numbers are not times, and seconds after midnight need a date column."
    )


def _time_of_day(
    values: np.ndarray, unit: int | None, packs: bool, column: str, findings: Findings
) -> np.ndarray:
    if unit:
        return _scaled(values, unit, 0, 2 * DAY)
    known = values[(values >= 0) & (values < _REACH)]
    top, bottom = (float(known.max()), float(known.min())) if len(known) else (0.0, 0.0)
    if 0 < top < 1:
        findings.note("Times of day were read as fractions of a day, to the millisecond.")
        return _scaled(np.rint(values * _DAY_MILLISECONDS), MILLISECOND, 0, DAY)
    if top <= 2400 and not np.any(known % 1):  # HHMM, which is read as HHMM00
        if bottom <= 1 or np.any(known % 100 >= 60):
            raise findings.error(
                f"the times of day run from {bottom:g} to {top:g}, like row numbers. If they count "
                f"minutes or seconds, pass columns={ {'minute': column} } or "
                f"columns={ {'second': column} }."
            )
        values, known, top, packs = values * 100, known * 100, top * 100, True
    for name, unit in UNITS.items():
        per_second = SECOND // unit
        if top / per_second > 240_000:  # beyond 24:00:00 as HHMMSS
            continue
        whole = (known // per_second).astype(np.int32)
        packed = np.all((whole % 100 < 60) & (whole % 10_000 < 6_000))
        # Counts of seconds pass that test only by chance, if they are few or close together.
        varied = (top - bottom) / per_second >= 10_000 and len(np.unique(whole // 100)) >= 20
        if packed and (top / per_second > 86_400 or varied or packs):
            findings.note("Times of day were read as digits in the order HHMMSS.")
            time = _scaled(values, unit, 0, 3 * DAY)
            digits = np.maximum(time, 0) // SECOND
            # As digits a minute counts 100 and an hour 10,000, so take off what is too much.
            return add(time, -(digits // 100 * 40 + digits // 10_000 * 2_400) * SECOND)
        if top / per_second <= 86_400 and top / per_second > 240:
            findings.note(f"Times of day were read as {name} after midnight.")
            return _scaled(values, unit, 0, DAY)
    raise findings.error(
        f"times of day that reach {top:g} are neither HHMMSS nor a count since midnight. "
        "Write them as 09:30:00."
    )
