"""Vendors' layouts. Each is an entry in `FORMATS`; the one reader does the rest."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from jaxvol.data.sessions import SECOND
from jaxvol.reading.columns.cells import as_text
from jaxvol.reading.columns.names import normal
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings


def _regular_taq(code: str, extended: bool) -> bool:
    """Regular, automatically executed, intermarket sweep or odd lot; T is extended hours."""
    return set(code) <= set(" @*0EFI" + "T" * extended)


def _regular_polygon(code: str, extended: bool) -> bool:
    """The same kinds of sale by number, and 41, which is exempt from the trade-through rule."""
    allowed = {"0", "3", "14", "37", "41", *["12"] * extended}
    return set(re.findall(r"\d+", code.replace(".0", ""))) <= allowed


def _regular_lean(code: str, extended: bool) -> bool:
    """The same again as bits in hexadecimal. Bit 30 has no documented meaning."""
    allowed = sum(1 << bit for bit in (0, 5, 28, 29, 30, 31, *[10, 13] * extended))
    return bool(re.fullmatch(r"[0-9a-fA-F]*", code)) and not int(code or "0", 16) & ~allowed


@dataclass(frozen=True)
class Format:
    """What a vendor's files do not say for themselves.

    Attributes:
        name: What `format=` takes. A vendor may have several layouts.
        header: Column names, as `normal` spells them, that together identify the layout.
        row: Without a header, a pattern for a row whose cells are joined by commas.
        fields: The names of the columns of such a row.
        roles: Columns whose role their name does not tell. None leaves a role empty.
        file: A pattern for the file's name, whose group is the symbol.
        session, tz: The sessions, and the zone of naive stamps if it is not theirs.
        venue_sessions: The sessions by venue, where they differ.
        dayfirst: The order of day and month.
        unit: Nanoseconds in a unit of the time of day.
        scale: What prices are divided by, if they are typically above `scaled_above`.
        empty: A price of this size marks an empty side of the book.
        full_book: Whether a missing side is empty. If not, it is unchanged.
        source: The price to use if a file has both trades and quotes.
        trade_events: The values of the column `event` that are trades.
        regular: Whether a sale condition is that of a regular trade, given whether the session
            may take in extended hours.
        bar_stamp: Which end of a bar is stamped.
        book: For the message file of a pair, how its name changes to give the book file.
        caution: A warning to give if a session is named and `tz` is not.
    """

    name: str
    header: str = ""
    row: str = ""
    fields: str = ""
    roles: Mapping[str, str | None] = field(default_factory=dict)
    file: str = ""
    session: str | None = None
    tz: str | None = None
    venue_sessions: Mapping[str, str] = field(default_factory=dict)
    dayfirst: bool | None = None
    unit: int | None = None
    scale: float = 1.0
    scaled_above: float = 0.0
    empty: float = float("inf")
    full_book: bool = False
    source: str = "trades"
    trade_events: tuple[str, ...] = ()
    regular: Callable[..., bool] = _regular_taq
    bar_stamp: str | None = None
    book: tuple[str, str] | None = None
    caution: str = ""


_X = r"\d+(?:\.\d+)?(?:[eE]-?\d+)?"
_EPOCH = r"(?:\d{13}|\d{16})"
_BOOL = "(?i:true|false)"
_BARS = "time open high low close volume"

GENERIC = Format("generic")
_TAQ = Format("taq", session="XNYS", tz="America/New_York", full_book=True)
_LEAN = Format(
    "lean",
    file=r"^\d{8}_([^_]+)_(?:tick|trade|quote)",
    session="XNYS",
    tz="America/New_York",
    unit=10**6,
    scale=1e4,
)
_BINANCE = Format(
    "binance",
    file=r"^([A-Z0-9_]+)-(?:aggTrades|trades|bookTicker|\d+[smh])-\d{4}-\d\d",
    session="24/7",
    tz="UTC",
)
_DUKASCOPY = Format("dukascopy", session="fx", tz="UTC", dayfirst=True)
_METATRADER = Format(
    "metatrader",
    file=r"^([^_]+)_(?:[MH]\d+_)?\d{12}_\d{12}",
    source="mid",
    caution="MetaTrader stamps are in the broker's time: pass its zone as tz=.",
)
_NINJATRADER = Format("ninjatrader", file=r"^(.+)\.(?:last|bid|ask)\.txt", tz="UTC")

FORMATS = (
    replace(_TAQ, header="date timem symroot"),
    replace(_TAQ, header="ex cond corr price"),
    replace(_TAQ, header="bid ofr"),
    Format(
        "lobster",
        row=r"\d{1,5}(?:\.\d+)?,[1-7],-?\d+,\d+,-?\d+,-?1(?:,.*)?",
        fields="time event order size price direction",
        roles={"event": "event"},
        file=r"^(.+)_\d{4}-\d\d-\d\d_\d+_\d+_(?:message|orderbook)_",
        session="XNYS",
        tz="America/New_York",
        unit=SECOND,
        scale=1e4,
        empty=9_999_999_999,
        full_book=True,
        source="mid",
        trade_events=("4", "5"),
        book=("message", "orderbook"),
    ),
    replace(
        _LEAN,
        row=rf"\d{{1,8}}(?:\.\d+)?,\d+,{_X},[A-Z]*,[0-9a-fA-F]*,[01]",
        fields="time price size exchange cond correction",
        regular=_regular_lean,
    ),
    replace(
        _LEAN,
        row=rf"\d{{1,8}}(?:\.\d+)?,\d+,{_X},\d+,{_X},[A-Z]*,[0-9a-fA-F]*,[01]",
        fields="time bid bid_size ask ask_size exchange flags correction",
    ),
    replace(
        _LEAN,
        row=rf"\d{{1,8}},{_X},{_X}",
        fields="time bid ask",
        file=r"^\d{8}_(?:([^_]+)_tick_)?quote",
        session="fx",
        tz="Etc/GMT+5",
        scale=1.0,
    ),
    replace(
        _BINANCE,
        row=rf"\d+,{_X},{_X},-?\d+,-?\d+,{_EPOCH},{_BOOL}(?:,{_BOOL})?",
        fields="id price size first last_id time",
    ),
    replace(
        _BINANCE,
        row=rf"\d+,{_X},{_X},{_X},{_EPOCH},{_BOOL}(?:,{_BOOL})?",
        fields="id price size value time",
    ),
    replace(
        _BINANCE,
        row=rf"{_EPOCH}(?:,{_X}){{5}},{_EPOCH}(?:,{_X}){{5}}",
        fields=_BARS,
        bar_stamp="start",
    ),
    replace(_BINANCE, header="price isbuyermaker"),
    replace(
        _BINANCE,
        header="opentime closetime quotevolume",
        roles={"time": "opentime"},
        bar_stamp="start",
    ),
    Format(
        "databento",
        header="tsevent rtype publisherid instrumentid",
        roles={"event": "action"},
        tz="UTC",
        venue_sessions={"1": "CMES", "2": "XNYS"},
        scale=1e9,
        scaled_above=1e6,
        empty=9.2e18,
        full_book=True,
        source="mid",
        trade_events=("T",),
        bar_stamp="start",
    ),
    Format(
        "tardis",
        header="exchange symbol timestamp localtimestamp",
        session="24/7",
        tz="UTC",
        full_book=True,
    ),
    Format(
        "polygon",
        header="ticker siptimestamp",
        roles={"condition": "conditions"},
        session="XNYS",
        full_book=True,
        regular=_regular_polygon,
    ),
    Format("polygon", header="ticker windowstart", session="XNYS", bar_stamp="start"),
    replace(_METATRADER, header="date time bid ask last flags"),
    replace(
        _METATRADER,
        header="date time open close tickvol",
        roles={"size": "tickvol"},
        bar_stamp="start",
    ),
    Format(
        "histdata",
        row=rf"\d{{8}} \d{{9}},{_X},{_X},\d+",
        fields="time bid ask",
        file=r"^(?:DAT|HISTDATA_COM)_ASCII_([A-Z]+)_",
        session="fx",
        tz="Etc/GMT+5",
    ),
    Format(
        "histdata",
        row=rf"\d{{8}} \d{{6}}(?:,{_X}){{4}},0",
        fields="time open high low close",
        session="fx",
        tz="Etc/GMT+5",
        bar_stamp="start",
    ),
    replace(
        _DUKASCOPY,
        row=rf"\d{{4}}\.\d\d\.\d\d \d\d:\d\d:\d\d\.\d{{3}}(?:,{_X}){{4}}",
        fields="time bid ask bid_size ask_size",
    ),
    replace(_DUKASCOPY, header="gmttime ask bid askvolume bidvolume"),
    replace(_DUKASCOPY, header="localtime ask bid askvolume bidvolume"),
    Format(
        "truefx",
        row=rf"[A-Z]{{3}}/[A-Z]{{3}},\d{{8}} [\d:.]+,{_X},{_X}",
        fields="symbol time bid ask",
        session="fx",
        tz="UTC",
    ),
    Format(
        "bitcoincharts",
        row=r"\d{10},\d+\.\d{12},\d+\.\d{12}",
        fields="time price size",
        session="24/7",
        tz="UTC",
    ),
    replace(_NINJATRADER, row=rf"\d{{8}} \d{{6}}(?:,{_X}){{5}}", fields=_BARS, bar_stamp="end"),
    replace(_NINJATRADER, row=rf"\d{{8}} \d{{6}}(?: \d{{7}})?,{_X},\d+", fields="time price size"),
    replace(
        _NINJATRADER,
        row=rf"\d{{8}} \d{{6}} \d{{7}}(?:,{_X}){{3}},\d+",
        fields="time price bid ask size",
    ),
)
BOOK_FIELDS = ("ask", "ask_size", "bid", "bid_size")
_ROWS_TRIED = 5


def symbol_in(file_name: str) -> str | None:
    """Return the symbol in a file name that follows a vendor's pattern."""
    for layout in FORMATS:
        match = layout.file and re.search(layout.file, file_name, re.IGNORECASE)
        if match and match[1]:
            return match[1].upper()
    return None


def recognise(table: Table, wanted: str | None, findings: Findings) -> Format:
    """Return the format of a table, among those of the vendor `wanted` if one is."""
    layouts = [layout for layout in FORMATS if wanted is None or layout.name == wanted.lower()]
    if wanted is not None and wanted.lower() == GENERIC.name:
        return GENERIC
    if not layouts:
        names = ", ".join(sorted({layout.name for layout in FORMATS}))
        raise findings.error(f"format={wanted!r} is unknown. Use one of {names} or generic.")
    if table.headed:
        present = {normal(name) for name in table.names}
        fits = [e for e in layouts if e.header and present.issuperset(e.header.split())]
        if wanted:  # the vendor's conventions, for columns that are found by name
            fits += [layout for layout in layouts if layout.header] or layouts
    else:
        columns = [table.sample(i).slice(0, _ROWS_TRIED) for i in range(min(len(table.names), 20))]
        cells = zip(*(as_text(column).to_pylist() for column in columns), strict=True)
        rows = [",".join(row).rstrip(",")[:500] for row in cells]
        fits = [
            layout
            for layout in layouts
            if layout.row
            and 2 * sum(bool(re.fullmatch(layout.row, row)) for row in rows) > len(rows)
            # A bare number and two prices could be anything, so there the name must agree.
            and (wanted or not (layout.unit and layout.scale == 1) or _is_named(table, layout))
        ]
        if wanted:
            fits += [layout for layout in layouts if len(layout.fields.split()) == len(table.names)]
    if wanted and not fits:
        raise findings.error(
            f"its rows are not laid out as format={wanted!r}. Name them with columns=."
        )
    return fits[0] if fits else GENERIC


def _is_named(table: Table, layout: Format) -> bool:
    return any(re.search(layout.file, name, re.IGNORECASE) for name in table.file_names)
