"""Files and frames to clean ticks, for one asset or many."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd

from jaxvol._util.progress import shown
from jaxvol.data.ticks import Columnar, Frame, PanelOptions, ReadOptions, Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.reading.columns import vendors
from jaxvol.reading.columns.kinds import KINDS
from jaxvol.reading.columns.names import ROLES, Columns, normal
from jaxvol.reading.columns.raw_rows import RawRows, read_parts
from jaxvol.reading.columns.roles import LabelledTable, label_tables
from jaxvol.reading.files.opening import frame_tables, open_tables
from jaxvol.reading.files.sources import SUFFIXES, Paths, find_files
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings, first_of, listing
from jaxvol.reading.options import Options
from jaxvol.reading.rows_to_ticks import rows_to_ticks
from jaxvol.reading.times import text_times

# What a file's name may hold beside that of its asset: a day, month or hour, and what it contains.
_DATE = r"(?<!\d)(?:19|20)\d\d(?:[-_.]?[01]\d[-_.]?[0-3]\d|[-_][01]\d)(?!\d)(?:-+\d\dh)?"
_CONTENT = r"(?<![a-z])(?:trades?|quotes?|ticks?|data|(?:part|chunk)[-_]?\d+)(?![a-z\d])"


@shown("reading")
def read_ticks(
    paths: Paths,
    *,
    session: str | None = None,
    tz: str | None = None,
    symbol: str | None = None,
    format: str | None = None,
    columns: Columns | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    source: str | None = None,
    venue: str | Sequence[str] | None = None,
    quotes: Paths | Frame | Ticks | None = None,
    bar_stamp: str | None = None,
    ties: str | None = None,
    clean: bool | Mapping[str, bool] = True,
) -> Ticks:
    """Read and clean the trades, quotes or bars of one asset. See docs/data.md.

    Args:
        paths: A path, a list, a glob or a folder: delimited text (plain, gzip, zip, zstd, bzip2 or
            xz), JSON, Parquet, Feather or xlsx.
        session: An exchange_calendars code, "24/7", "fx", or hours such as "09:00-17:30" in `tz`.
            By default the format's own, or else one session a day over the hours of the data.
        tz: The zone of times that carry none. By default the header's, the format's, or else
            the session's. "America/New_York+7" is a clock that runs 7 hours ahead of that zone.
        symbol: The asset to pick if the files hold several, or its name if they give none.
        format: A vendor such as "taq" or "lobster", or "generic". By default it is recognised.
        columns: Names or positions of columns by role, such as `{"time": "TS", "price": 3}`.
        dayfirst: Whether 01/02/2024 is in February. Needed only if no date settles it.
        decimal: The decimal mark, "." or ",". Needed only if no number settles it.
        source: "trades" or "mid" (mid-quotes), where the files hold both.
        venue: The codes of the venues to keep, "auto" for the busiest, or "all". By default all,
            but the busiest where each venue quotes its own book.
        quotes: Quotes, as paths or `Ticks`, to check the trades against.
        bar_stamp: Whether bars are stamped at their "start" or "end". By default inferred.
        ties: Merge rows with one stamp at their "median" price (the default for trades), or keep
            the "last" (the default for quotes).
        clean: False switches every optional rule off, and `{"outlier": False}` one of them.

    Raises:
        DataError: The input cannot be used. The message names the cause and the remedy.
    """
    options = Options(
        session,
        tz,
        symbol,
        format,
        columns,
        dayfirst,
        decimal,
        source,
        venue,
        quotes,
        bar_stamp,
        ties,
        clean,
    )
    return read_one(label_files(paths, options), options)


def label_files(paths: Paths, options: Options, *, daily: bool = False) -> list[LabelledTable]:
    """Label files. Of those without a column of symbols, keep any named after the one sought."""
    labelled = label_tables(open_group(find_files(paths)), options, daily=daily)
    if (symbol := options.symbol) is None:
        return labelled
    groups = group_assets(paths).items()
    named = {path for name, group in groups if _same(name, symbol) for path in group}
    picked = [one for one in labelled if one.table.source and one.table.source.path in named]
    if not picked:
        return labelled
    return picked + [one for one in labelled if "symbol" in one.roles and one not in picked]


@shown("reading")
def read_frame(frame: Frame, **options: Unpack[ReadOptions]) -> Ticks:
    """Do the work of `Ticks.from_frame`."""
    if isinstance(frame, pd.Series) and normal(str(frame.name)) not in ROLES["price"]:
        frame = frame.rename("price")
    settings = Options(**options)
    return read_one(label_tables(frame_tables(frame), settings), settings)


@shown("reading")
def read_panel(
    paths: Paths | Mapping[str, Paths] | Frame,
    *,
    symbol: str | Iterable[str] | None = None,
    **options: Unpack[PanelOptions],
) -> dict[str, Ticks]:
    """Read many assets, by name. The options are those of `read_ticks`.

    Assets are told apart by a column of symbols, or else as in `group_assets`; `paths` may also
    be such a grouping, or a data frame with a column of symbols. `symbol` keeps some of them.
    A symbol that is left with no usable ticks is left out with a warning.
    """
    settings = Options(**options)
    if isinstance(paths, Columnar):
        groups: Iterable[tuple[str, list[Table]]] = [("frame", frame_tables(paths))]
    else:
        files = paths if isinstance(paths, Mapping) else group_assets(paths)
        groups = ((name, open_group(find_files(group))) for name, group in files.items())
    return read_groups(groups, symbol, settings)


def read_groups(
    groups: Iterable[tuple[str, list[Table]]], symbol: str | Iterable[str] | None, settings: Options
) -> dict[str, Ticks]:
    """Do the work of `read_panel` on the tables of each group of files."""
    panel, failures = {}, []
    for name, reader in asset_readers(groups, symbol, settings).items():
        try:
            panel[name] = reader.read()
        except DataError as error:
            failures.append(error)
    if not panel:
        raise failures[0] if failures else DataError("No asset was asked for: name a symbol.")
    for failure in failures:
        warn(f"An asset was left out. {failure}", DataWarning)
    return panel


class AssetReader(NamedTuple):
    """One asset's number of rows, and a function that cleans them into ticks. It works once."""

    rows: int
    read: Callable[[], Ticks]


def asset_readers(
    groups: Iterable[tuple[str, list[Table]]], symbol: str | Iterable[str] | None, settings: Options
) -> dict[str, AssetReader]:
    """Split the tables' rows by asset. The assets can then be read in any order, on any thread."""
    wanted = [symbol] if isinstance(symbol, str) else None if symbol is None else list(symbol)
    assets: dict[str, list[RawRows]] = defaultdict(list)
    seen = set()
    for name, tables in groups:
        for part in parts_of(label_tables(tables, settings), settings):
            seen.add(key := part.symbol or name)
            if wanted is None or any(_same(key, choice) for choice in wanted):
                assets[key].append(part)
    if absent := [w for w in wanted or () if not any(_same(w, name) for name in assets)]:
        raise DataError(f"There is no symbol {listing(absent)} among {listing(sorted(seen))}.")
    quotes = {}
    if isinstance(settings.quotes, Ticks):
        raise DataError("quotes= of a panel takes paths, not the Ticks of one asset.")
    if settings.quotes is not None:
        quotes = read_panel(settings.quotes, symbol=list(assets), **_for_quotes(settings))

    def read(name: str) -> Ticks:
        ticks = _finish(assets.pop(name), settings, quotes.pop(name, None), name)
        return replace(ticks, symbol=name)

    return {
        name: AssetReader(sum(len(part.rows["time"]) for part in assets[name]), partial(read, name))
        for name in sorted(assets)
    }


def group_assets(paths: Paths) -> dict[str, list[Path]]:
    """Group files into assets by their paths alone, without opening them.

    A file's asset is the symbol in a vendor's file name, or the sub-folder that it lies in, or its
    name without dates and words such as "trades", or its folder if nothing else is left. A group
    whose files have a column of symbols may still hold several: `read_panel({name: files})`
    reads any group.
    """
    groups: dict[str, list[Path]] = defaultdict(list)
    found = find_files(paths)
    for path, folder in found.items():
        stem = path
        while stem.suffix.lower() in SUFFIXES:
            stem = stem.with_suffix("")
        folders = path.relative_to(folder).parts[:-1] if folder else ()
        names = [
            _bare(name)
            for name in reversed(folders)
            if not re.fullmatch(r"[\d_-]{1,2}|(19|20)\d\d", name)
        ]
        names += [_bare(stem.name), stem.name if len(found) == 1 and not folder else ""]
        fallback = path.absolute().parent.name or stem.name
        groups[vendors.symbol_in(path.name) or next(filter(None, names), fallback)].append(path)
    return dict(sorted(groups.items()))


def _bare(name: str) -> str:
    name = re.sub(f"^\\w+=|{_DATE}|{_CONTENT}", "", name, flags=re.IGNORECASE)
    return re.sub(r"([-_. ])[-_. ]+", r"\1", name).strip("-_. ")


def _same(name: str, other: object) -> bool:
    return name.casefold() == str(other).casefold()


def open_group(files: Iterable[Path]) -> list[Table]:
    """Return the tables of some files."""
    return [table for path in files for table in open_tables(path)]


def pick_parts(labelled: list[LabelledTable], options: Options) -> list[RawRows]:
    """Return the rows of labelled tables that hold one asset, or the one that `options` picks."""
    if options.symbol is not None:  # any part of a contract's name picks it, if it is unique
        wanted = options.symbol.casefold()
        alike = {name for one in labelled if wanted in (name := one.format.contract).casefold()}
        if len(alike) == 1 and (contract := alike.pop()):
            labelled = [one for one in labelled if one.format.contract == contract]
            options = replace(options, symbol=contract)
    parts = parts_of(labelled, options)
    rows: Counter[str] = Counter()
    for part in (part for part in parts if part.symbol):
        rows[str(part.symbol)] += len(part.rows["time"])
    symbols = sorted(rows)
    findings = Findings(name_of(parts))
    choose = f"Choose one, such as symbol={max(symbols, key=rows.__getitem__, default='')!r}"
    if options.symbol is not None and symbols:
        matches = [s for s in symbols if s == options.symbol] or [
            s for s in symbols if _same(s, options.symbol)
        ]
        if len(matches) != 1:
            raise findings.error(
                f"there is no symbol {options.symbol!r} among {listing(symbols)}. {choose}."
            )
        parts = [part for part in parts if part.symbol in (matches[0], None)]
    elif len(symbols) > 1:
        others = "" if parts[0].kind == "days" else " `jaxvol fit` and read_panel take them all."
        raise findings.error(
            f"there are {len(symbols):,} symbols: {listing(symbols)}. {choose}, which has the "
            f"most rows.{others}"
        )
    return parts


def read_one(labelled: list[LabelledTable], options: Options) -> Ticks:
    """Read and clean the ticks that `pick_parts` gives."""
    parts = pick_parts(labelled, options)
    quotes = options.quotes
    if quotes is not None and not isinstance(quotes, Ticks):
        symbol, shared = parts[0].symbol or options.symbol, _for_quotes(options)
        if isinstance(quotes, Columnar):
            quotes = read_frame(quotes, symbol=symbol, **shared)
        else:
            quotes = read_ticks(quotes, symbol=symbol, **shared)
    return _finish(parts, options, quotes)


def _for_quotes(options: Options) -> PanelOptions:
    return PanelOptions(
        source="mid",
        session=options.session,
        tz=options.tz,
        dayfirst=options.dayfirst,
        decimal=options.decimal,
    )


def parts_of(labelled: list[LabelledTable], options: Options) -> list[RawRows]:
    """Read the tables of one kind. A file whose dates are ambiguous follows the others."""
    kinds = {one.kind for one in labelled}
    preferred = ("quotes", "quote bars") if options.source == "mid" else KINDS
    kind = next((kind for kind in preferred if kind in kinds), None)
    if kind is None or (kind.startswith("quote") and options.source == "trades"):
        raise labelled[0].findings.error(
            f"the source {options.source!r} does not suit it: it holds {labelled[0].kind} only. "
            "Leave source out, or name the columns with columns=."
        )
    chosen = [one for one in labelled if one.kind == kind]
    if others := " and ".join(sorted(kinds - {kind})):
        hint = " Pass source='mid' to use quotes, or quotes=PATH to check the trades."
        chosen[0].findings.note(
            f"The files of {kind} were read, and not those of {others}."
            + (hint if "quote" in others else "")
        )
    parts: dict[int, list[RawRows]] = {}
    ambiguous: dict[int, DataError] = {}
    for i, one in enumerate(chosen):
        try:
            parts[i] = read_parts(one, options)
        except text_times.AmbiguousDates as error:
            ambiguous[i] = error
    notes = {note for group in parts.values() for note in group[0].findings.notes}
    orders = notes & {text_times.DAY_FIRST, text_times.MONTH_FIRST}
    for i, refusal in ambiguous.items():
        if len(orders) != 1:
            raise DataError(str(refusal))
        parts[i] = read_parts(chosen[i], replace(options, dayfirst=text_times.DAY_FIRST in orders))
    return [part for i in sorted(parts) for part in parts[i]]


def name_of(parts: list[RawRows]) -> str:
    """Name the files of some parts in a message."""
    return first_of(list(dict.fromkeys(part.findings.name for part in parts)))


def _finish(parts: list[RawRows], options: Options, quotes: Ticks | None, asset: str = "") -> Ticks:
    findings = Findings(f"{name_of(parts)} ({listing([asset])})" if asset else name_of(parts))
    if len({part.kind for part in parts}) > 1:
        raise findings.error(
            "its files hold different kinds of price. Pass source='trades' or source='mid'."
        )
    if quotes is not None and quotes.kind != "quotes":
        raise findings.error(f"quotes= needs quotes, and was given {quotes.kind}.")
    ticks = rows_to_ticks(parts, options, findings, quotes)
    findings.warn()
    return ticks
