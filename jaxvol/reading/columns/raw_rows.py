"""One table to the uncleaned rows of each symbol in it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.calendars import is_hours
from jaxvol.data.sessions import DAY, NAT
from jaxvol.errors import DataError
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.daily import NOT_INTRADAY
from jaxvol.reading.columns.formats import Format
from jaxvol.reading.columns.names import NUMBER_ROLES, PRICE_ROLES, RANGE_ROLES, TIME_ROLES, normal
from jaxvol.reading.columns.roles import LabelledTable
from jaxvol.reading.columns.vendors import BOOK_FIELDS
from jaxvol.reading.files.tables import Use
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.options import Options
from jaxvol.reading.thinning import thinned
from jaxvol.reading.times import time_columns
from jaxvol.reading.times.text_times import parse_text
from jaxvol.reading.times.zone_names import split_header

# Arrays of one length: time, prices and sizes, `venue`, and a flag for each rule that a row fails.
Rows = dict[str, np.ndarray | pd.Categorical]
# LOBSTER's type of event for a halt, and the prices that tell its start from its end.
_HALT, _HALTED, _RESUMED = "7", -1, 1
MEASURE = ":"  # begins the key of a daily column that has no role
HUGE = 1e100  # stands for infinity in some feeds
# How R and databases write an empty code. A symbol may really be NA.
_NO_CODE = ("NA", "N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")
_BINARY_SCALES = {8: 1e9, 16: 1e16}  # of NautilusTrader's whole numbers, by their bytes


def some_price(rows: Rows) -> np.ndarray:
    """Return the prices, or the bids of quotes that have no mid-quote yet."""
    return np.asarray(rows["price" if "price" in rows else "bid"])


@dataclass
class RawRows:
    """The rows of one symbol from one table, in file order.

    Attributes:
        utc, zone: As in `Stamps`.
        header_zone: The zone that the name of the time column gives.
        may_be_total: Whether the sizes are named as a day's running volume could be.
        from_open: Whether the time of day counts from the session's open, not from midnight.
        names: For days, the name of each column of numbers by its key in `rows`, in file order.
    """

    rows: Rows
    symbol: str | None
    kind: str
    format: Format
    utc: bool
    zone: str | None
    header_zone: str | None
    may_be_total: bool
    from_open: bool
    findings: Findings
    names: dict[str, str]

    @property
    def implied_session(self) -> str | None:
        """The session that goes with the format."""
        if self.format.session_of is None:
            return self.format.session
        venue = str(self.rows["venue"][0]) if "venue" in self.rows else ""
        return self.format.session_of(self.symbol or "", venue)


def read_parts(labelled: LabelledTable, options: Options) -> list[RawRows]:
    """Read a table and split it by symbol."""
    layout, daily = labelled.format, labelled.kind == "days"
    role_of = {column: role for role, column in labelled.roles.items()}
    keys = {i: role_of.get(i, MEASURE + name) for i, name in sorted(labelled.measures.items())}
    roles = labelled.roles | {key: column for column, key in keys.items()}
    findings = Findings(labelled.findings.name)
    findings.absorb(labelled.findings)
    uses = {column: _use(role, options, daily) for role, column in roles.items()}
    loaded = labelled.table.read(uses, findings)
    columns = {role: loaded[column] for role, column in roles.items()}
    names = {role: labelled.table.names[column] for role, column in roles.items()}
    del loaded
    if labelled.book:
        columns |= _read_book(labelled, len(columns["time"]), findings)
        names |= {role: f"{role} (order book)" for role in BOOK_FIELDS}

    timing = {role: columns.pop(role) for role in TIME_ROLES if role in columns}
    by_minute = timing.keys() == {"date", "minute"}
    from_open = by_minute and np.any(cells.numbers({0: timing["minute"]}, ".", findings)[0] <= 1)
    dayfirst = layout.dayfirst if options.dayfirst is None else options.dayfirst
    time = time_columns.read_time(
        timing,
        names,
        findings,
        dayfirst=dayfirst,
        unit=layout.unit,
        packed=layout.packed,
        day=labelled.day,
        as_written=daily,
    )
    if time.zone == "UTC" and labelled.table.separator:
        # Arrow has applied the offsets and lost them.
        sample = labelled.table.sample(roles.get("time", roles.get("date", 0)))
        time = time._replace(zone=parse_text(sample, True, Findings(findings.name)).zone)
    some = thinned(time.time, 10_000)
    if (
        not (time.utc or from_open or daily)
        and np.sum(some != NAT) > 1
        and not np.any(some[some != NAT] % DAY)
    ):
        raise findings.error(
            f"the times are dates without a time of day. {NOT_INTRADAY} If another column has the "
            "time, name it with columns={'time': NAME}."
        )
    headers = (split_header(names[role])[1] for role in ("time", "date") if role in timing)
    header_zone = None if time.utc else next(filter(None, headers), None)
    del timing
    _release()
    rows: Rows = {"time": time.time, **_numbers(columns, names, layout, options, findings)}
    _release()
    texts = {role: _codes(role, column) for role, column in columns.items()}
    rows |= _flags(texts, rows, labelled, options)
    _rescale(rows, layout)
    if labelled.kind == "quote bars":
        _take_middles(rows)
    if "venue" in texts:
        rows["venue"] = texts["venue"]
    if (
        labelled.table.symbol
        and {"price", "bid"} & {*rows}
        and (priced := ~np.isnan(some_price(rows))).any()
    ):
        rows = {name: column[priced] for name, column in rows.items()}  # others' rows are blank
    understood = _first_row(rows, time.utc)
    findings.first_row = lambda: understood
    whole = RawRows(
        rows,
        labelled.symbol,
        labelled.kind.removeprefix("quote "),
        layout,
        time.utc,
        time.zone,
        header_zone,
        "vol" in normal(names.get("size", "")) and "open" not in rows,
        bool(from_open),
        findings,
        {key: labelled.measures[column] for column, key in keys.items()},
    )
    return _split(whole, texts) if "symbol" in texts and not labelled.table.symbol else [whole]


def _first_row(rows: Rows, utc: bool) -> str:
    stamp = pd.Timestamp(rows["time"][0], tz="UTC" if utc else None)
    numbers = (f"{role} {rows[role][0]:.12g}" for role in NUMBER_ROLES if role in rows)
    return ", ".join((f"time {stamp}", *numbers))


def _codes(role: str, column: pa.ChunkedArray) -> pd.Categorical:
    return cells.labels(column, blanks=() if role == "symbol" else _NO_CODE)


def _take_middles(rows: Rows) -> None:
    """Turn the bars of a bid and an ask into those of the mid-quote."""
    for part, name in (("", "price"), *((f"_{name}", name) for name in RANGE_ROLES)):
        bid, ask = rows.pop(f"bid{part}", None), rows.pop(f"ask{part}", None)
        if bid is not None and ask is not None:
            rows[name] = np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)


def _release() -> None:
    pa.default_memory_pool().release_unused()


def _use(role: str, options: Options, daily: bool) -> Use:
    if role in NUMBER_ROLES or role.startswith(MEASURE):
        return "label" if options.decimal == "," else "number"
    if role in TIME_ROLES:
        return "text" if daily else "stamp"  # a date is that of the clock it was written by
    return "label"


def _read_book(
    labelled: LabelledTable, length: int, findings: Findings
) -> dict[str, pa.ChunkedArray]:
    assert labelled.book is not None
    if len(labelled.book.names) >= len(BOOK_FIELDS):
        book = labelled.book.read(dict.fromkeys(range(len(BOOK_FIELDS)), "number"), findings)
        if len(book[0]) == length and not findings.dropped["malformed"]:
            return dict(zip(BOOK_FIELDS, book.values(), strict=True))
    raise findings.error(
        f"its rows do not pair one to one with those of {labelled.book.name}. Download both again, "
        "or pass source='trades'."
    )


def _numbers(
    columns: dict[str, pa.ChunkedArray],
    names: dict[str, str],
    layout: Format,
    options: Options,
    findings: Findings,
) -> Rows:
    measures = [key for key in columns if key.startswith(MEASURE)]
    numeric = {role: columns.pop(role) for role in (*NUMBER_ROLES, *measures) if role in columns}
    for role, column in numeric.items():
        if pa.types.is_fixed_size_binary(column.type) and role not in measures:
            if layout.name != "nautilus" or column.type.byte_width not in _BINARY_SCALES:
                raise findings.error(
                    f"the column {listing([names[role]])} is binary, in an unknown encoding. "
                    "Save it as numbers."
                )
            scale = _BINARY_SCALES[column.type.byte_width]
            numeric[role] = pa.chunked_array([cells.binary_integers(column) / scale])
    rows = cells.numbers(numeric, options.decimal, findings)
    refusals = []
    for role in (role for role in numeric if not cells.is_number(numeric[role])):
        failed = np.isnan(rows[role])
        try:
            cells.report_unreadable(names[role], numeric[role], failed, "a number", findings)
        except DataError as error:
            # A daily table may have remarks, or volumes such as 1.2M, that no model needs.
            is_needed = "price" not in rows and np.mean(failed) < 0.5
            if role not in measures or is_needed or role.startswith(f"{MEASURE}rv"):
                raise
            refusals.append(error)
            if not failed.all():
                findings.note(f"The column {listing([names[role]])} holds text, and was left out.")
            del rows[role]
    if refusals and not rows:
        raise refusals[0]
    needed = ("price",) if "price" in rows else ("bid", "ask")
    rows = {r: values for r, values in rows.items() if r in needed or not np.isnan(values).all()}
    if "size" in rows and not (known := np.isfinite(rows["size"])).all():
        rows["size"] = np.where(known, rows["size"], 0.0)
        findings.note("Missing sizes count as zero.")
    return rows


def _flags(
    texts: dict[str, pd.Categorical], rows: Rows, labelled: LabelledTable, options: Options
) -> Rows:
    layout, flags = labelled.format, {}
    if "correction" in texts:
        flags["corrected"] = cells.flags(lambda code: bool(code.strip("0.")), texts["correction"])
    if "condition" in texts:
        session = options.session or layout.session or ("XNYS" if layout.session_of else None)
        all_hours = session is None or session == "24/7" or is_hours(session)
        regular = partial(layout.regular, extended=all_hours)
        flags["condition"] = ~cells.flags(regular, texts["condition"])
    if "event" in texts and labelled.kind == "trades":
        flags["not_a_trade"] = ~cells.flags(layout.trade_events.__contains__, texts["event"])
    elif labelled.kind == "trades" and layout.source == "mid":  # a row of quotes has no price
        flags["not_a_trade"] = np.isnan(rows["price"])
    if "event" in texts and layout.book:
        marker = np.asarray(texts["event"] == _HALT)
        state = rows["price"] if labelled.kind == "trades" else rows.pop("price")
        changes = np.flatnonzero(marker & np.isin(state, (_HALTED, _RESUMED)))
        lengths = np.diff(changes, prepend=0, append=len(marker))
        flags["halted"] = marker | np.repeat([False, *(state[changes] == _HALTED)], lengths)
    return flags


def _rescale(rows: Rows, layout: Format) -> None:
    for role in rows.keys() & set(PRICE_ROLES) if layout.scale != 1 else ():
        prices = np.where(np.abs(rows[role]) >= layout.empty, np.nan, rows[role])
        known = prices[prices > 0]
        scaled = len(known) and np.median(thinned(known, 1000)) > layout.scaled_above
        rows[role] = prices / layout.scale if scaled else prices


def _split(whole: RawRows, texts: dict[str, pd.Categorical]) -> list[RawRows]:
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
        whole.findings.dropped["missing"] += int(nameless)
        whole.findings.doubt(f"{nameless:,} rows have no symbol and were left out.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts))
    return [
        replace(whole, symbol=names[c], rows={k: v[groups[c]] for k, v in whole.rows.items()})
        for c in present
    ]
