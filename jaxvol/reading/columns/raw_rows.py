"""One table to the uncleaned rows of each symbol in it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.calendars import is_hours
from jaxvol.data.sessions import NAT
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.names import NUMBER_ROLES, PRICE_ROLES, TIME_ROLES
from jaxvol.reading.columns.roles import Plan
from jaxvol.reading.columns.vendors import BOOK_FIELDS, Format
from jaxvol.reading.files.tables import Use
from jaxvol.reading.findings import Log
from jaxvol.reading.options import Options
from jaxvol.reading.times import stamps
from jaxvol.reading.times.datetimes import parse_text

# Arrays of one length: time, prices and sizes, `venue`, and a flag for each rule that a row fails.
Rows = dict[str, Any]
_HALT, _HALTED, _RESUMED = "7", -1, 1


@dataclass
class Part:
    """The rows of one symbol from one table, in file order.

    Attributes:
        utc, zone: As in `Stamps`.
        from_open: Whether the time of day counts from the session's open, not from midnight.
    """

    rows: Rows
    symbol: str | None
    kind: str
    format: Format
    utc: bool
    zone: str | None
    from_open: bool
    log: Log


def read_parts(plan: Plan, options: Options) -> list[Part]:
    """Read a table and split it by symbol."""
    roles, entry = plan.roles, plan.format
    log = Log(plan.log.name)
    log.absorb(plan.log)
    uses = {column: _use(role, options) for role, column in roles.items()}
    loaded = plan.table.read(uses, log)
    columns = {role: loaded[column] for role, column in roles.items()}
    names = {role: plan.table.names[column] for role, column in roles.items()}
    del loaded
    if plan.book:
        columns |= _read_book(plan, len(columns["time"]), log)
        names |= {role: f"{role} (order book)" for role in BOOK_FIELDS}

    timing = {role: columns.pop(role) for role in TIME_ROLES if role in columns}
    by_minute = timing.keys() == {"date", "minute"}
    from_open = by_minute and np.any(cells.numbers({0: timing["minute"]}, ".", log)[0] <= 1)
    dayfirst = entry.dayfirst if options.dayfirst is None else options.dayfirst
    time = stamps.read_time(timing, names, log, dayfirst=dayfirst, unit=entry.unit, day=plan.day)
    if time.zone == "UTC" and plan.table.separator:  # Arrow has applied the offsets and lost them
        sample = plan.table.sample(roles.get("time", roles.get("date", 0)))
        time = time._replace(zone=parse_text(sample, True, Log(log.name)).zone)
    del timing
    _release()
    rows: Rows = {"time": time.time, **_numbers(columns, names, options, log)}
    _release()
    texts = {role: cells.labels(column) for role, column in columns.items()}
    rows |= _flags(texts, rows, plan, options)
    _rescale(rows, entry)
    if "venue" in texts:
        rows["venue"] = texts["venue"]
    whole = Part(rows, plan.symbol, plan.kind, entry, time.utc, time.zone, bool(from_open), log)
    return _split(whole, texts) if "symbol" in texts else [whole]


def _release() -> None:
    pa.default_memory_pool().release_unused()


def _use(role: str, options: Options) -> Use:
    if role in NUMBER_ROLES:
        return "label" if options.decimal == "," else "number"
    return "stamp" if role in TIME_ROLES else "label"


def _read_book(plan: Plan, length: int, log: Log) -> dict[str, pa.ChunkedArray]:
    assert plan.book is not None
    if len(plan.book.names) >= len(BOOK_FIELDS):
        book = plan.book.read(dict.fromkeys(range(len(BOOK_FIELDS)), "number"), log)
        if len(book[0]) == length and not log.dropped["malformed"]:
            return dict(zip(BOOK_FIELDS, book.values(), strict=True))
    raise log.error(
        f"its rows do not pair one to one with those of {plan.book.name}. Download both again, "
        "or pass source='trades'."
    )


def _numbers(
    columns: dict[str, pa.ChunkedArray], names: dict[str, str], options: Options, log: Log
) -> Rows:
    numeric = {role: columns.pop(role) for role in NUMBER_ROLES if role in columns}
    rows = cells.numbers(numeric, options.decimal, log)
    for role, values in rows.items():
        if not cells.is_number(numeric[role]):
            cells.report_unreadable(names[role], numeric[role], np.isnan(values), "a number", log)
    needed = ("price",) if "price" in rows else ("bid", "ask")
    rows = {r: values for r, values in rows.items() if r in needed or not np.isnan(values).all()}
    if "size" in rows and not (known := np.isfinite(rows["size"])).all():
        rows["size"] = np.where(known, rows["size"], 0.0)
        log.note("Missing sizes count as zero.")
    return rows


def _flags(texts: dict[str, pd.Categorical], rows: Rows, plan: Plan, options: Options) -> Rows:
    entry, flags = plan.format, {}
    if "correction" in texts:
        flags["corrected"] = cells.flags(lambda code: bool(code.strip("0.")), texts["correction"])
    if "condition" in texts:
        session = options.session or entry.session
        all_hours = session is None or session == "24/7" or is_hours(session)
        regular = partial(entry.regular, extended=all_hours)
        flags["condition"] = ~cells.flags(regular, texts["condition"])
    if "event" in texts and plan.kind == "trades":
        flags["not_a_trade"] = ~cells.flags(entry.trade_events.__contains__, texts["event"])
    elif plan.kind == "trades" and entry.source == "mid":  # a row of quotes has no price
        flags["not_a_trade"] = np.isnan(rows["price"])
    if "event" in texts and entry.book:
        marker = np.asarray(texts["event"] == _HALT)
        state = rows["price"] if plan.kind == "trades" else rows.pop("price")
        changes = np.flatnonzero(marker & np.isin(state, (_HALTED, _RESUMED)))
        lengths = np.diff(changes, prepend=0, append=len(marker))
        flags["halted"] = marker | np.repeat([False, *(state[changes] == _HALTED)], lengths)
    return flags


def _rescale(rows: Rows, entry: Format) -> None:
    for role in rows.keys() & set(PRICE_ROLES) if entry.scale != 1 else ():
        prices = np.where(np.abs(rows[role]) >= entry.empty, np.nan, rows[role])
        known = prices[prices > 0]
        scaled = len(known) and np.median(known[:: len(known) // 1000 + 1]) > entry.scaled_above
        rows[role] = prices / entry.scale if scaled else prices


def _split(whole: Part, texts: dict[str, pd.Categorical]) -> list[Part]:
    codes, names = texts["symbol"].codes, list(texts["symbol"].categories)
    if "suffix" in texts:
        suffixes = texts["suffix"].categories
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(suffixes) + texts["suffix"].codes)
        parts = ((names[p // len(suffixes)], suffixes[p % len(suffixes)]) for p in pairs)
        names = [".".join(filter(None, part)) for part in parts]
    if codes.min() == codes.max():
        return [replace(whole, symbol=names[codes[0]] or whole.symbol)]
    counts = np.bincount(codes, minlength=len(names))
    timed = np.bincount(codes[whole.rows["time"] != NAT], minlength=len(names))
    present = [code for code in np.flatnonzero(timed) if names[code]]
    if not present or timed.max() == timed.sum():
        return [replace(whole, symbol=names[timed.argmax()] or whole.symbol)]
    if nameless := timed.sum() - timed[present].sum():
        whole.log.dropped["missing"] += int(nameless)
        whole.log.doubt(f"{nameless:,} rows have no symbol and were left out.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts))
    return [
        replace(whole, symbol=names[c], rows={k: v[groups[c]] for k, v in whole.rows.items()})
        for c in present
    ]
