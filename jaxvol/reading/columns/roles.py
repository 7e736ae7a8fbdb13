"""Deciding from a table's first rows what it holds, and which column plays which role."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.reading.columns import cells, vendors
from jaxvol.reading.columns.names import (
    NUMBER_ROLES,
    PRICE_ROLES,
    ROLES,
    TIME_ROLES,
    chosen_columns,
    matching,
    normal,
)
from jaxvol.reading.columns.vendors import Format
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.tables import Table, open_tables
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.options import Options
from jaxvol.reading.times import time_columns

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)([01]\d)\2([0-3]\d)(?!\d)")
_UNUSED = {
    "trades": ("open", "high", "low"),
    "quotes": ("open", "high", "low", "price", "size", "condition"),
    "bars": ("bid", "ask", "bid_size", "ask_size", "condition"),
}


@dataclass(eq=False)
class LabelledTable:
    """A table, with the role of each column that will be read.

    Attributes:
        roles: The position of each role's column.
        book: The table whose rows hold the quotes that go with these, for a LOBSTER pair.
        symbol, day: What the file's name says. `day` is a midnight in nanoseconds.
    """

    table: Table
    format: Format
    kind: str
    roles: dict[str, int]
    book: Table | None
    symbol: str | None
    day: int | None
    findings: Findings


def label_tables(tables: list[Table], options: Options) -> list[LabelledTable]:
    """Label every table, but for the book files that are read with their message files."""
    by_name = {table.name: table for table in tables}
    layout = next(layout for layout in vendors.FORMATS if layout.book)
    assert layout.book is not None
    message, book = layout.book
    for table in tables:
        if not table.headed and table.source and book in table.file_names[0]:
            del by_name[table.name]
            partner = _partner(table, book, message, by_name)
            if partner is None:
                raise Findings(table.name).error(
                    f"it has no times. Put its {message} file beside it."
                )
            by_name[partner.name] = partner
    known = {table.name: table for table in tables}
    return [_label(table, options, known) for table in by_name.values()]


def _partner(table: Table, old: str, new: str, known: dict[str, Table]) -> Table | None:
    if table.source is None or old not in table.file_names[0]:
        return None
    path, member = table.source
    if member:
        name = new.join(member.rsplit(old, 1))
        if found := known.get(str(Source(path, name))):
            return found
    other = path.with_name(new.join(path.name.rsplit(old, 1)))
    if other == path or not other.is_file():
        return None
    return known.get(str(Source(other))) or open_tables(other)[0]


def _label(table: Table, options: Options, known: dict[str, Table]) -> LabelledTable:
    findings = Findings(table.name)
    if table.remark:
        findings.doubt(table.remark)
    layout = vendors.recognise(table, options.format, findings)
    if layout is not vendors.GENERIC:
        findings.note(f"The layout is that of format={layout.name!r}.")
    if not table.headed:
        _name_columns(table, layout, options, findings)
    chosen = chosen_columns(table.names, options.columns or {}, findings)
    spelled = [normal(name) for name in table.names]
    implied = {r: spelled.index(name) for r, name in layout.roles.items() if name in spelled}
    roles = _assign(table, implied | chosen, findings)
    book = None
    if layout.book and options.source != "trades":
        book = _partner(table, *layout.book, known)
        if book is None:
            findings.note("No order-book file was found, so the prices are those of executions.")
    kind = _kind(table, roles, book is not None, layout, options, findings)
    if kind == "trades" and not {"bid", "ask"} <= roles.keys():
        roles = {r: i for r, i in roles.items() if not r.startswith(("bid", "ask"))}
    needed = {"price"} if layout.book else set()  # it tells a halt from a resumption
    roles = {role: i for role, i in roles.items() if role not in set(_UNUSED[kind]) - needed}
    if kind == "trades" and "condition" not in roles and {"condition", "conditions"} & {*spelled}:
        findings.note(
            "The sale conditions were not used, since their codes are unknown. If they are "
            "TAQ's, pass columns={'condition': NAME}."
        )
    if table.separator == ";" and layout is vendors.GENERIC and options.decimal is None:
        _check_points(table, roles, findings)
    symbol = next(filter(None, map(vendors.symbol_in, table.file_names)), None)
    return LabelledTable(
        table, layout, kind, roles, book, symbol, _day_in(table.file_names), findings
    )


def _name_columns(table: Table, layout: Format, options: Options, findings: Findings) -> None:
    fields = layout.fields.split()
    if not fields and not options.columns:
        if len(table.names) != 2:
            raise findings.error(
                f"it has {len(table.names)} columns, no header and no known layout. Number them "
                "from 0, as in columns={'time': 0, 'price': 1}."
            )
        fields = ["time", "price"]
        findings.note("There is no header, so the two columns were taken as time and price.")
    table.names = (fields + table.names[len(fields) :])[: len(table.names)]


def _assign(table: Table, chosen: dict[str, int | None], findings: Findings) -> dict[str, int]:
    roles = time_columns.find_time(table, chosen, findings)
    named = [column for column in chosen.values() if column is not None]
    if len(set(named)) < len(named):
        raise findings.error("columns= gives one column two roles. Give each its own.")
    roles |= {r: i for r, i in chosen.items() if i is not None and r not in TIME_ROLES}
    for role in ROLES:
        if role in TIME_ROLES or role in chosen:
            continue
        found = [i for i in matching(table.names, role) if i not in roles.values()]
        if role in PRICE_ROLES and len(found) > 1:
            first, second = (normal(table.names[i]) for i in found[:2])
            if first == second:
                raise findings.error(
                    f"columns {found[0]} and {found[1]} are both named {first!r}. Choose one with "
                    f"columns={{{role!r}: {found[0]}}}."
                )
        if found:
            roles[role] = found[0]
    return roles


def _kind(
    table: Table,
    roles: dict[str, int],
    has_book: bool,
    layout: Format,
    options: Options,
    findings: Findings,
) -> str:
    has_quotes = has_book or {"bid", "ask"} <= roles.keys()
    if "price" not in roles:
        if has_quotes:
            return "quotes"
        raise findings.error(
            f"no price column, or bid and ask, was found among {listing(table.names)}. Add one, "
            "or name it with columns={'price': NAME}."
        )
    name = normal(table.names[roles["price"]])
    named = {"price", "close"} & {*(options.columns or ())}
    source = options.source or ("trades" if named else None)
    if has_quotes and source != "trades":
        if "mid" in (source, layout.source) or name.startswith("mid"):
            return "quotes"
        sampled = {role: table.sample(roles[role]) for role in ("price", "bid", "ask")}
        price, bid, ask = cells.numbers(sampled, options.decimal or ".", findings).values()
        if np.allclose(price, (bid + ask) / 2, rtol=1e-12, atol=0):
            return "quotes"
    ranged = {"open", "high", "low"} <= roles.keys()
    by_minute = "minute" in roles and not {"hour", "time"} & roles.keys()
    if by_minute or name.startswith("close") or (ranged and (name == "price" or named)):
        return "bars"
    return "trades"


def _check_points(table: Table, roles: dict[str, int], findings: Findings) -> None:
    """Where semicolons separate cells, 1.234 may well be a thousand and more."""
    samples = (table.sample(roles[role]) for role in NUMBER_ROLES if role in roles)
    texts = (cell for sample in samples for cell in cells.as_text(sample).to_pylist())
    marked = [cell for cell in texts if "." in cell or "," in cell]
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in marked):
        findings.doubt(
            f"The point in {marked[0]!r} was read as a decimal mark. Pass decimal=',' if it "
            "separates thousands, or decimal='.' to confirm."
        )


def _day_in(file_names: list[str]) -> int | None:
    for name in file_names:
        dates = {f"{year}-{month}-{day}" for year, _, month, day in _DATE_IN_NAME.findall(name)}
        if len(dates) == 1 and not pd.isna(day := pd.to_datetime(*dates, errors="coerce")):
            return int(day.as_unit("ns").value)
    return None
