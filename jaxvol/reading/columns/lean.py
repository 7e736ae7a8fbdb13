"""QuantConnect's Lean, whose files have no header: the path tells what they hold.

A path runs class/market/resolution/symbol/YYYYMMDD_type.zip, or for hours and days
class/market/resolution/symbol.zip. An archive of futures or options has a file for each contract.
"""

import re
from dataclasses import replace

from jaxvol.data.sessions import MILLISECOND
from jaxvol.reading.columns.formats import NUMBER, Format, regular_lean
from jaxvol.reading.files.tables import Table

_NEW_YORK, _CHICAGO, _FXCM = "America/New_York", "America/Chicago", "Etc/GMT+5"
_BASE = Format(
    "lean", file=r"^\d{8}_([^_]+)_(?:tick|second|minute|trade|quote)", tz="UTC", unit=MILLISECOND
)
_STOCK = replace(_BASE, session="XNYS", tz=_NEW_YORK, scale=1e4)
_MILLISECONDS = r"\d{1,8}(?:\.\d+)?"
# These rows are like no one else's, so they are known under any name.
STOCK_TICKS = (
    replace(
        _STOCK,
        row=rf"{_MILLISECONDS},\d+,{NUMBER},[A-Z]*,[0-9a-fA-F]*,[01]",
        fields="time price size exchange cond correction",
        regular=regular_lean,
    ),
    replace(
        _STOCK,
        row=rf"{_MILLISECONDS},\d+,{NUMBER},\d+,{NUMBER},[A-Z]*,[0-9a-fA-F]*,[01]",
        fields="time bid bid_size ask ask_size exchange flags correction",
    ),
)

_FOLDERS = re.compile(
    r"/(equity|forex|cfd|crypto|cryptofuture|future|futureoption|option|index|indexoption)"
    r"/([^/]+)/(tick|second|minute|hour|daily)/"
)
_NAME = re.compile(
    r"(?:(?P<date>\d{8})_)?(?:(?P<symbol>[^_]+)_(?:\d{4}_)?)??(?:(?P<step>tick|second|minute)_)?"
    r"(?P<type>trade|quote|openinterest)(?:_(?P<contract>\w+))?\.(?P<suffix>csv|zip)"
)
_CME = ("cme", "cbot", "comex", "nymex", "globex")
# The session and the zone of stocks and indices outside the US, by market.
_ABROAD = {
    "india": ("XBOM", "Asia/Kolkata"),
    "eurex": (None, "Europe/Berlin"),
    "hkfe": (None, "Asia/Hong_Kong"),
    "ose": (None, "Asia/Tokyo"),
}
_SIDE = "{0}_open {0}_high {0}_low {0}"
_FIELDS = {  # by what the rows are, and how many cells they have
    ("trade", 3): "time price size",
    ("trade", 4): "time price size correction",
    ("trade", 6): "time price size exchange flags correction",
    ("quote", 3): "time bid ask",
    ("quote", 5): "time bid bid_size ask ask_size",
    ("quote", 6): "time bid bid_size ask ask_size correction",
    ("quote", 7): "time bid bid_size ask ask_size exchange correction",
    ("quote", 8): STOCK_TICKS[1].fields,
    ("bar", 5): "time open high low close",
    ("bar", 6): "time open high low close volume",
    ("bar", 9): f"time {_SIDE.format('bid')} {_SIDE.format('ask')}",
    ("bar", 11): f"time {_SIDE.format('bid')} bid_size {_SIDE.format('ask')} ask_size",
}


def is_open_interest(table: Table) -> bool:
    """Whether a table is one of the counts of open contracts that lie among the prices."""
    names = (_NAME.fullmatch(name.lower()) for name in table.file_names)
    return not table.headed and any(name and name["type"] == "openinterest" for name in names)


def recognise(table: Table, rows: list[tuple[str, ...]], wanted: bool) -> Format | None:
    """Return the layout of a table whose path is Lean's, or which is said to be."""
    path = table.source.path.absolute().as_posix().lower() if table.source else ""
    asset_class, market, step = folders.groups() if (folders := _FOLDERS.search(path)) else [""] * 3
    names = [name for name in map(_NAME.fullmatch, map(str.lower, table.file_names)) if name]
    is_named = any(
        name["date"]
        and (
            name["step"]
            or name["suffix"] == "zip"
            or (not name["symbol"] and name["type"] == "quote")
        )
        for name in names
    )
    is_dated = all(re.fullmatch(r"\d{8} \d\d:\d\d", row[0]) for row in rows)
    is_timed = all(re.fullmatch(_MILLISECONDS, row[0]) for row in rows)
    if not (folders or is_named or wanted) or not (is_dated or is_timed):
        return None
    if is_open_interest(table):
        return replace(_BASE, refusal="it holds open interest. Read the trade or quote files.")
    name = names[0].groupdict("") if names else dict.fromkeys(_NAME.groupindex, "")
    contract = "" if name["contract"] == "tick" else name["contract"]
    held = _held(rows, step or name["step"], name["type"], is_dated)
    if (fields := _FIELDS.get((held, len(rows[0])))) is None:
        return None
    layout = _conventions(
        asset_class or _likely_class(rows, held, contract), market or _broker(path)
    )
    if layout.session == "XNYS" and (held, len(rows[0])) == ("trade", 6) and not contract:
        layout, fields = replace(layout, regular=regular_lean), STOCK_TICKS[0].fields
    return replace(
        layout,
        fields=fields,
        bar_stamp="start" if held == "bar" else None,
        contract=f"{name['symbol']}_{contract}".upper() if contract and name["symbol"] else "",
    )


def _held(rows: list[tuple[str, ...]], step: str, kind: str, is_dated: bool) -> str:
    """Say whether the rows are those of a "trade", a "quote" or a "bar"."""
    width = len(rows[0])
    if not step:
        is_numeric = all(re.fullmatch(NUMBER, cell) for row in rows for cell in row)
        step = (
            "bar"
            if is_dated or width > 8 or (width == 6 and is_numeric and kind != "quote")
            else "tick"
        )
    if step != "tick":
        return "bar"
    return kind or ("trade" if width in (4, 6) else "quote")


def _likely_class(rows: list[tuple[str, ...]], held: str, contract: str) -> str:
    """Tell the asset class of a file that was taken out of its folders, or return nothing."""
    width = len(rows[0])
    is_scaled = all("." not in row[1] for row in rows)
    if contract:
        return "option" if is_scaled and re.match("american|european", contract) else "future"
    if held == "bar":
        return "equity" if is_scaled else "forex" if width > 8 else ""
    if held == "quote":
        return {3: "forex", 7: "future", 8: "equity"}.get(width, "crypto")
    return "crypto" if width < 6 else "equity" if is_scaled else "future"


def _broker(path: str) -> str:
    return next(iter(re.findall(r"(?<![a-z])(?:oanda|fxcm)(?![a-z])", path)[::-1]), "")


def _conventions(asset_class: str, market: str) -> Format:
    """Return the session, zone and scale of a class of assets in a market, which may be unknown."""
    if asset_class in ("equity", "option", "index", "indexoption"):
        scale = 1.0 if asset_class == "index" else _STOCK.scale
        if market in _ABROAD:
            session, tz = _ABROAD[market]
            return replace(_BASE, session=session, tz=tz, scale=scale, other_zones=("UTC",))
        if asset_class.startswith("index"):  # each keeps the time of the exchange that lists it
            tz = _NEW_YORK if asset_class == "indexoption" else _CHICAGO
            return replace(_STOCK, tz=tz, scale=scale, other_zones=(_CHICAGO, _NEW_YORK))
        return _STOCK
    if asset_class == "forex" and not market:
        caution = "Lean's currencies are in UTC-5 if they are FXCM's, and else in UTC."
        return replace(_BASE, session="fx", tz=_FXCM, other_zones=("UTC",), caution=caution)
    if asset_class in ("forex", "cfd"):
        tz, session = _FXCM if market == "fxcm" else "UTC", "fx" if asset_class == "forex" else None
        return replace(_BASE, session=session, tz=tz, other_zones=("UTC", _FXCM, _NEW_YORK))
    if asset_class.startswith("crypto"):
        return replace(_BASE, session="24/7")
    if market in _CME:
        return replace(_BASE, session="CMES", other_zones=(_CHICAGO, _NEW_YORK))
    return _BASE
