"""Whether a table holds trades, quotes or bars, by its names and its first rows."""

import numpy as np

from jaxvol.data.sessions import SECOND
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.daily import NOT_INTRADAY, has_a_row_a_day
from jaxvol.reading.columns.formats import BOOK_UPDATES, Format
from jaxvol.reading.columns.names import (
    RANGE_ROLES,
    SIDE_RANGE_ROLES,
    TIME_ROLES,
    columns_remedy,
    normal,
)
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.options import Options
from jaxvol.reading.times.bar_ends import bar_length
from jaxvol.reading.times.time_columns import probe

_ALWAYS = {*TIME_ROLES, "symbol", "suffix", "venue", "correction", "event"}
_BOOK = {"bid", "ask", "bid_size", "ask_size"}
# Of files of several kinds, the first of these is read.
USED_ROLES = {
    "trades": _ALWAYS | _BOOK | {"price", "size", "condition"},
    "bars": _ALWAYS | {"price", "size", *RANGE_ROLES},
    "quotes": _ALWAYS | _BOOK,
    "quote bars": _ALWAYS | {"bid", "ask", "size", *SIDE_RANGE_ROLES},
}
KINDS = (*USED_ROLES, "days")
_STAMPED = {"opentime": "start", "starttime": "start", "windowstart": "start", "endtime": "end"}


def bar_stamp_shown(table: Table, column: int) -> str | None:
    """Return the end of a bar that its time column stands for, if the table itself tells."""
    spelled = [normal(name) for name in table.names]
    if spelled[column] == "tsevent" and "tsinit" in spelled:
        # Nautilus makes a bar when it ends, so one that is stamped a bar earlier is at its start.
        event, made = (probe(table.sample(i)) for i in (column, spelled.index("tsinit")))
        if event and made and (length := bar_length(event.time)):
            return "start" if round(np.median(made.time - event.time) / length) == 1 else None
    return _STAMPED.get(spelled[column])


def kind_of(
    table: Table,
    roles: dict[str, int],
    has_book: bool,
    layout: Format,
    options: Options,
    findings: Findings,
) -> str:
    """Return one of `KINDS` for a table of ticks or intraday bars."""

    def sampled(*wanted: str) -> list[np.ndarray]:
        samples = {role: table.sample(roles[role]) for role in wanted}
        return list(cells.numbers(samples, options.decimal, Findings(findings.name)).values())

    has_quotes = has_book or {"bid", "ask"} <= roles.keys()
    quotes = "quote bars" if {"bid_open", "ask_open"} <= roles.keys() else "quotes"
    if "price" not in roles:
        if has_quotes:
            return quotes
        if has_a_row_a_day(table, roles):
            raise findings.error(f"there is one row a day. {NOT_INTRADAY}")
        raise findings.error(
            f"no price column, or bid and ask, was found among {listing(table.names)}. "
            + _price_remedy(table, roles, options)
        )
    name = normal(table.names[roles["price"]])
    named = {"price", "close"} & {*(options.columns or ())}
    source = options.source or ("trades" if named else None)
    if has_quotes and source != "trades":
        if "mid" in (source, layout.source) or name.startswith("mid"):
            return quotes
        price, bid, ask = sampled("price", "bid", "ask")
        if np.allclose(price, (bid + ask) / 2, rtol=1e-12, atol=0):
            return quotes
    by_minute = "minute" in roles and not {"hour", "time"} & roles.keys()
    if by_minute or name.startswith(("close", "closing", "adjclose")):
        return "bars"
    if not set(RANGE_ROLES) <= roles.keys():
        return "trades"
    if named or name == "c":
        return "bars"
    price, opens = sampled("price", "open")
    # Feeds send the day's open, high and low with each trade, and some charts a bar for each.
    is_days = 5 * np.count_nonzero(np.diff(opens)) < np.count_nonzero(np.diff(price))
    stamps = probe(table.sample(roles["time"])) if "time" in roles else None
    is_ticks = name != "price" and stamps is not None and np.any(stamps.time % SECOND)
    return "trades" if is_days or is_ticks else "bars"


def _price_remedy(table: Table, roles: dict[str, int], options: Options) -> str:
    """Suggest the first unused column of numbers that stay above zero and move only a little."""
    for i in (i for i in range(min(len(table.names), 50)) if i not in roles.values()):
        values = cells.numbers({i: table.sample(i)}, options.decimal or ".", Findings(""))[i]
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) < values.min() and table.names[i]:
            remedy = columns_remedy(options.columns, table.names, {"price": i})
            return f"If it is {listing([table.names[i]])}, pass {remedy}."
    return "Add one, or name it with columns={'price': NAME}."


def refuse_book_updates(table: Table, roles: dict[str, int], findings: Findings) -> None:
    """Refuse rows that set the size at a level of a book. They too have a time, price and size."""
    spelled = [normal(name) for name in table.names]
    if "event" in roles or "side" not in spelled:
        return
    sides = {side.lower() for side in cells.labels(table.sample(spelled.index("side"))).categories}
    is_book = "issnapshot" in spelled
    is_named = bool(sides & {"bid", "ask", "bids", "asks", "offer"})
    if is_named or any(side.isdecimal() for side in sides):
        is_book |= bool({"level", "depth", "updatetype", "action"} & set(spelled))
        if "size" in roles:  # a size of zero removes a level
            sizes = cells.numbers({0: table.sample(roles["size"])}, ".", findings)[0]
            is_book |= bool(np.mean(sizes == 0) > 0.02 and (is_named or sizes.any()))
    if is_book:
        raise findings.error(BOOK_UPDATES)
