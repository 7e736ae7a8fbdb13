"""Vendors' layouts. Each is an entry in `FORMATS`; the one reader does the rest."""

import re
from dataclasses import replace

from jaxvol.data.sessions import SECOND
from jaxvol.reading.columns import lean
from jaxvol.reading.columns.cells import as_text
from jaxvol.reading.columns.formats import (
    BOOK_UPDATES,
    GENERIC,
    NUMBER as _X,
    Format,
    regular_polygon,
)
from jaxvol.reading.columns.names import normal
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings
from jaxvol.reading.times.zone_names import BROKER_TIME, COMMON_CLOCKS


def _databento_session(symbol: str, publisher: str) -> str | None:
    """Publisher 1 is CME Globex. Up to 96, all but ICE's four are US stocks and options."""
    number = int(publisher) if publisher.isdecimal() else 0
    if number == 1:
        return "CMES"
    return "XNYS" if 1 < number <= 96 and number not in (57, 58, 84, 85) else None


def _polygon_session(symbol: str, venue: str) -> str:
    return {"X:": "24/7", "C:": "fx"}.get(symbol[:2], "XNYS")


_EPOCH = r"(?:\d{13}|\d{16})"
_BOOL = "(?i:true|false)"
_BARS = "time open high low close volume"

_TAQ = Format("taq", session="XNYS", tz="America/New_York", full_book=True)
_BINANCE = Format(
    "binance",
    file=r"^([A-Z0-9_]+)-(?:aggTrades|trades|bookTicker|\d+[smhd])-\d{4}-\d\d",
    session="24/7",
    tz="UTC",
)
_DUKASCOPY = Format("dukascopy", session="fx", tz="UTC", dayfirst=True)
_METATRADER = Format(
    "metatrader",
    file=r"^([^_]+)_(?:[MH]\d+_)?\d{12}_\d{12}",
    source="mid",
    other_zones=(BROKER_TIME, *COMMON_CLOCKS),
    likely_session="fx",
    caution=f"MetaTrader stamps are in the broker's time, which is often {BROKER_TIME}.",
)
_NINJATRADER = Format("ninjatrader", file=r"^(.+)\.(?:last|bid|ask)\.txt", tz="UTC")
# Its FAQ says UTC-5 all year, but its files follow summer time, in some years on Europe's dates.
_HISTDATA = Format(
    "histdata",
    file=r"^(?:DAT|HISTDATA_COM)_(?:ASCII|MT|NT)_([A-Z]+)_",
    session="fx",
    tz="America/New_York",
    other_zones=("Etc/GMT+5", "Europe/London-5"),
)
_DATABENTO = Format(
    "databento",
    header="tsevent rtype publisherid instrumentid",
    roles={"event": "action"},
    tz="UTC",
    session_of=_databento_session,
    scale=1e9,
    scaled_above=1e6,
    empty=9.2e18,
    full_book=True,
    source="mid",
    trade_events=("T",),
    bar_stamp="start",
)
_POLYGON = Format("polygon", session_of=_polygon_session, full_book=True, regular=regular_polygon)
_SIERRA = Format(
    "sierra",
    roles={"price": "last", "size": "volume", "bid_size": None, "ask_size": None}
    | {name: name for name in ("open", "high", "low")},
    bar_stamp="start",
)
_METATRADER_4 = rf"\d{{4}}\.\d\d\.\d\d,\d\d:\d\d(?::\d\d)?(?:,{_X}){{5}}"
_NO_VOLUME = rf"\d{{8}} \d{{6}}(?:,{_X}){{4}},0"

FORMATS = (
    replace(_TAQ, header="date timem symroot"),
    replace(_TAQ, header="ex cond corr price"),
    replace(_TAQ, header="bid ofr"),
    replace(_TAQ, header="time exchange symbol salecondition tradevolume tradeprice", packed=True),
    replace(_TAQ, header="time exchange symbol bidprice offerprice quotecondition", packed=True),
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
    *lean.STOCK_TICKS,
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
    replace(
        _BINANCE,
        row=rf"\d+(?:,{_X}){{4}},{_EPOCH},{_EPOCH}",
        fields="id bid bid_size ask ask_size time",
    ),
    replace(_BINANCE, header="updateid bestbidprice bestaskprice transactiontime"),
    replace(_BINANCE, header="price isbuyermaker"),
    replace(
        _BINANCE,
        header="opentime closetime quotevolume",
        roles={"time": "opentime"},
        bar_stamp="start",
    ),
    *(
        replace(
            _DATABENTO,
            header=f"{_DATABENTO.header} {column}",
            refusal="its schema holds no trades, quotes or bars. Request trades, mbp-1 or ohlcv.",
        )
        for column in ("stattype", "refprice", "minpriceincrement", "tradingevent")
    ),
    # The bbo schemas sample the book at ts_recv; ts_event and the price are the last trade's.
    *(
        replace(
            _DATABENTO,
            header=f"{_DATABENTO.header} tsrecv {bid}",
            without="action",
            roles={"time": "tsrecv", "price": None},
        )
        for bid in ("bidpx00", "bidpx")
    ),
    _DATABENTO,
    Format("nautilus", header="tsevent tsinit action side", refusal=BOOK_UPDATES),
    Format(
        "nautilus",
        header="tsevent tsinit",
        scale=1e9,
        scaled_above=1e7,
        full_book=True,
        bar_stamp="end",
    ),
    Format(
        "bitmex",
        header="timestamp open close homenotional foreignnotional",
        session="24/7",
        tz="UTC",
        bar_stamp="end",
    ),
    Format(
        "tardis",
        header="exchange symbol timestamp localtimestamp",
        session="24/7",
        tz="UTC",
        full_book=True,
    ),
    replace(_POLYGON, header="ticker siptimestamp", roles={"condition": "conditions"}),
    # For crypto and currencies. The conditions of crypto trades tell the side only.
    replace(_POLYGON, header="ticker participanttimestamp"),
    replace(_POLYGON, header="ticker windowstart", without="sessionenddate", bar_stamp="start"),
    Format("polygon", header="ticker windowstart", bar_stamp="start"),  # futures
    replace(_SIERRA, header="date time open high low last volume oftrades"),
    replace(_SIERRA, header="date time open high low last volume numberoftrades"),
    replace(_METATRADER, header="date time bid ask last flags"),
    replace(
        _METATRADER,
        header="date time open close tickvol",
        roles={"size": "tickvol"},
        bar_stamp="start",
    ),
    replace(_HISTDATA, row=rf"\d{{8}} \d{{9}},{_X},{_X},\d+", fields="time bid ask"),
    *(
        replace(_HISTDATA, row=row, fields=fields, needs_name=True, bar_stamp="start")
        for row, fields in (
            (_NO_VOLUME, "time open high low close"),
            (_METATRADER_4, "date time open high low close"),
        )
    ),
    replace(_METATRADER, row=_METATRADER_4, fields=f"date {_BARS}", bar_stamp="start"),
    replace(
        _DUKASCOPY,
        row=rf"\d{{4}}\.\d\d\.\d\d \d\d:\d\d:\d\d\.\d{{3}}(?:,{_X}){{4}}",
        fields="time bid ask bid_size ask_size",
    ),
    replace(_DUKASCOPY, header="gmttime ask bid askvolume bidvolume"),
    replace(_DUKASCOPY, header="localtime ask bid askvolume bidvolume"),
    replace(_DUKASCOPY, header="gmttime open high low close volume", bar_stamp="start"),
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
    replace(_NINJATRADER, row=_NO_VOLUME, fields=_BARS, bar_stamp="end", needs_name=True),
    replace(
        _NINJATRADER,
        row=rf"\d{{8}} \d{{6}}(?:,{_X}){{4}},(?!0$){_X}",
        fields=_BARS,
        bar_stamp="end",
    ),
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
    wanted = wanted and wanted.lower()
    if wanted == GENERIC.name:
        return GENERIC
    layouts = [layout for layout in FORMATS if wanted in (None, layout.name)]
    if not layouts:
        names = ", ".join(sorted({layout.name for layout in FORMATS}))
        raise findings.error(f"the format {wanted!r} is unknown. Use one of {names} or generic.")
    if table.headed:
        present = {normal(name) for name in table.names}
        fits = [
            layout
            for layout in layouts
            if layout.header
            and present.issuperset(layout.header.split())
            and present.isdisjoint(layout.without.split())
        ]
        if wanted:  # the vendor's conventions, for columns that are found by name
            plain = [layout for layout in layouts if not (layout.refusal or layout.without)]
            fits += [layout for layout in plain if layout.header] or plain
    else:
        fits = _fitting_rows(table, layouts, wanted, findings)
    if not fits and wanted:
        raise findings.error(
            f"its rows are not laid out as those of {wanted}. Leave format out, or name them with "
            "columns=."
        )
    if fits and fits[0].refusal:
        raise findings.error(fits[0].refusal)
    return fits[0] if fits else GENERIC


def _fitting_rows(
    table: Table, layouts: list[Format], wanted: str | None, findings: Findings
) -> list[Format]:
    columns = [table.sample(i).slice(0, _ROWS_TRIED) for i in range(min(len(table.names), 20))]
    cells = list(zip(*(as_text(column).to_pylist() for column in columns), strict=True))
    if wanted in (None, "lean") and (found := lean.recognise(table, cells, bool(wanted))):
        return [found]
    rows = [",".join(row).rstrip(",")[:500] for row in cells]
    alike = [
        layout
        for layout in layouts
        if layout.row and 2 * sum(bool(re.fullmatch(layout.row, row)) for row in rows) > len(rows)
    ]
    if wanted:
        return alike + [one for one in layouts if len(one.fields.split()) == len(table.names)]
    fits = [layout for layout in alike if not layout.needs_name or _is_named(table, layout)]
    if alike and not fits:
        remedies = " or ".join(f"format={layout.name!r}" for layout in alike)
        findings.doubt(
            "Several vendors write such rows, in different zones, and the file's name does not "
            f"tell whose these are. Pass {remedies}, or format='generic' for none of them."
        )
    return fits


def _is_named(table: Table, layout: Format) -> bool:
    return any(re.search(layout.file, name, re.IGNORECASE) for name in table.file_names)
