"""Deciding from a table's first rows what it holds, and which column plays which role."""

import re
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from jaxvol.reading.columns import cells, lean, vendors
from jaxvol.reading.columns.daily import asset_column, daily_roles
from jaxvol.reading.columns.formats import GENERIC, Format
from jaxvol.reading.columns.headerless import name_columns
from jaxvol.reading.columns.kinds import USED_ROLES, bar_stamp_shown, kind_of, refuse_book_updates
from jaxvol.reading.columns.names import (
    NUMBER_ROLES,
    PRICE_ROLES,
    ROLES,
    TIME_ROLES,
    Columns,
    chosen_columns,
    columns_remedy,
    matching,
    normal,
)
from jaxvol.reading.files.opening import open_tables
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings, one_line
from jaxvol.reading.options import Options
from jaxvol.reading.times import time_columns

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)([01]\d)\2([0-3]\d)(?!\d)")
_CELLS_SHOWN = 8


@dataclass(eq=False)
class LabelledTable:
    """A table, with the role of each column that will be read.

    Attributes:
        kind: "trades", "quotes", "bars", "quote bars", which have a bid's and an ask's, or "days".
        roles: The position of each role's column.
        book: The table whose rows hold the quotes that go with these, for a LOBSTER pair.
        symbol, day: What the file's name says. `day` is a midnight in nanoseconds.
        measures: For days, the name of each column that may hold numbers, by its position.
    """

    table: Table
    format: Format
    kind: str
    roles: dict[str, int]
    book: Table | None
    symbol: str | None
    day: int | None
    findings: Findings
    measures: dict[int, str] = field(default_factory=dict)


def label_tables(
    tables: list[Table], options: Options, *, daily: bool = False
) -> list[LabelledTable]:
    """Label every table, but for the book files that are read with their message files."""
    by_name = {table.name: table for table in tables if not lean.is_open_interest(table)}
    by_name = by_name or {table.name: table for table in tables}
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
    return [_label(table, options, known, daily) for table in by_name.values()]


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


def first_cells(table: Table, roles: dict[str, int] | None = None) -> str:
    """Show a table's first row by role, or else by column."""
    names = [
        one_line(name, 20) if table.headed else f"column {i}" for i, name in enumerate(table.names)
    ]
    shown = roles.items() if roles else zip(names, range(_CELLS_SHOWN), strict=False)
    texts = ((label, cells.as_text(table.sample(i).slice(0, 1))[0].as_py()) for label, i in shown)
    return ", ".join(f"{label} {one_line(text, 40)!r}".strip() for label, text in texts)


def name_table(
    table: Table, options: Options, findings: Findings
) -> tuple[Format, dict[str, int | None]]:
    """Name a table's columns if need be. Return its layout, and the roles that are settled."""
    layout = vendors.recognise(table, options.format, findings)
    if layout is not GENERIC:
        findings.note(f"The layout is that of the format {layout.name!r}.")
    if not table.headed:
        name_columns(table, layout, options, findings)
    chosen = chosen_columns(table.names, options.columns or {}, findings)
    spelled = [normal(name) for name in table.names]
    implied = {
        role: None if name is None else spelled.index(name)
        for role, name in layout.roles.items()
        if name is None or (name in spelled and spelled.index(name) not in chosen.values())
    }
    return layout, implied | chosen


def _label(table: Table, options: Options, known: dict[str, Table], daily: bool) -> LabelledTable:
    findings = Findings(table.name, first_row=partial(first_cells, table))
    if table.remark:
        findings.doubt(table.remark)
    layout, chosen = name_table(table, options, findings)
    named = [column for column in chosen.values() if column is not None]
    if len(set(named)) < len(named):
        raise findings.error("columns= gives one column two roles. Give each its own.")
    measures: dict[int, str] = {}
    if daily:
        (roles, measures), kind, book = daily_roles(table, chosen, options, findings), "days", None
    else:
        roles, kind, book = _tick_roles(table, layout, chosen, options, known, findings)
    findings.first_row = partial(first_cells, table, None if daily else roles)
    if table.separator == ";" and layout is GENERIC and options.decimal is None:
        _check_points(table, roles, findings)
    stamped = roles.get("date" if daily else "time")
    if stamped is not None and (stamp := bar_stamp_shown(table, stamped)):
        layout = replace(layout, bar_stamp=stamp)
    symbols = (table.symbol, layout.contract, *map(vendors.symbol_in, table.file_names))
    symbol, day = next(filter(None, symbols), None), _day_in(table.file_names)
    return LabelledTable(table, layout, kind, roles, book, symbol, day, findings, measures)


def _tick_roles(
    table: Table,
    layout: Format,
    chosen: dict[str, int | None],
    options: Options,
    known: dict[str, Table],
    findings: Findings,
) -> tuple[dict[str, int], str, Table | None]:
    """Return the roles that are read, the kind of rows, and the book that goes with them."""
    roles = _assign(table, chosen, options.columns, findings)
    asset = asset_column(table, options.symbol)
    if asset is not None and not {"price", "bid"} & roles.keys():
        roles = {role: i for role, i in roles.items() if role in TIME_ROLES} | {"price": asset}
    book = None
    if layout.book and options.source != "trades":
        book = _partner(table, *layout.book, known)
        if book is None:
            findings.note("No order-book file was found, so the prices are those of executions.")
        else:
            book.limit = table.limit
    kind = kind_of(table, roles, book is not None, layout, options, findings)
    if kind == "trades" and not {"price", "close"} & {*(options.columns or ())}:
        refuse_book_updates(table, roles, findings)
    if kind == "trades" and not {"bid", "ask"} <= roles.keys():
        roles = {r: i for r, i in roles.items() if not r.startswith(("bid", "ask"))}
    # A book's message file needs its price, which tells a halt from a resumption.
    used = {*USED_ROLES[kind], "price"} if layout.book else USED_ROLES[kind]
    roles = {role: i for role, i in roles.items() if role in used}
    codes = [i for i, name in enumerate(table.names) if normal(name) in ("condition", "conditions")]
    if kind == "trades" and "condition" not in roles and codes and layout is GENERIC:
        findings.note(
            "The sale conditions were not used, since their codes are unknown. If they are "
            f"TAQ's, pass {columns_remedy(options.columns, table.names, {'condition': codes[0]})}."
        )
    return roles, kind, book


def _assign(
    table: Table, chosen: dict[str, int | None], given: Columns | None, findings: Findings
) -> dict[str, int]:
    roles = time_columns.find_time(table, chosen, findings)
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
                    f"{columns_remedy(given, table.names, {role: found[0]})}."
                )
        if found:
            roles[role] = found[0]
    bids = [normal(table.names[i]).startswith("best") for i in matching(table.names, "bid")]
    if any(bids) and not all(bids) and not {"bid", "venue"} & chosen.keys():
        roles.pop("venue", None)  # it is that of the venue's own quote, beside the best of all
    return roles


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
