"""What the reader makes of the start of some files, in lines for a person to check."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvol.data.calendars import spell_hours
from jaxvol.data.ticks import Ticks
from jaxvol.reading.columns.roles import LabelledTable, label_tables
from jaxvol.reading.daily_tables import is_daily, read_daily_with
from jaxvol.reading.files.opening import open_tables
from jaxvol.reading.files.sources import Paths, find_files
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import counted, first_of, listing, one_line
from jaxvol.reading.hours.activity import Stretches
from jaxvol.reading.options import Options
from jaxvol.reading.read import group_assets, pick_by_name, read_groups, read_one

# So much is read in about a second.
MOST_ROWS, _MOST_BYTES, _MOST_FILES = 1_000_000, 2**24, 20
_ASSETS_SHOWN, _ROWS_SHOWN = 3, 5


def inspect(paths: Paths, options: Options, *, whole: bool = False) -> Iterator[str]:
    """Yield lines as they become known, so that a refusal follows what was understood.

    Unless `whole` is set or a symbol is sought, only the first files and rows are read.
    """
    if is_daily(paths):
        yield from _daily_lines(paths, options)
        return
    if options.symbol is not None:
        tables = _open(list(find_files(paths)), None)
        labelled = pick_by_name(label_tables(tables, options), paths, options.symbol)
        yield from _layout_lines(labelled)
        yield from _asset_lines(options.symbol, read_one(labelled, options))
        return
    groups = group_assets(paths)
    has_more = len(groups) > _ASSETS_SHOWN
    if len(groups) > 1:
        yield f"The files are those of {len(groups):,} assets: {listing(groups)}."
    for name, files in list(groups.items())[: None if whole else _ASSETS_SHOWN]:
        sizes = np.cumsum([file.stat().st_size for file in files])
        count = len(files) if whole else min(int(np.sum(sizes < _MOST_BYTES)) + 1, _MOST_FILES)
        tables = _open(files[:count], None if whole else MOST_ROWS)
        yield from _layout_lines(label_tables(tables, options))
        panel = read_groups([(name, tables)], None, options)
        if count < len(files) or any(table.is_cut for table in tables):
            yield "Only the start was read, so the last session may be cut short. --all reads on."
        if len(panel) > 1:
            yield f"Symbols: {listing(panel)}"
        for symbol in list(panel)[: None if whole else _ASSETS_SHOWN]:
            yield from _asset_lines(symbol, panel[symbol])
        has_more |= len(panel) > _ASSETS_SHOWN
    if has_more and not whole:
        yield "Only the first assets are shown. --all shows each, and --symbol one."


def _open(files: list[Path], limit: int | None) -> list[Table]:
    tables = [table for file in files for table in open_tables(file)]
    for table in tables:
        table.limit = limit
    return tables


def _layout_lines(labelled: list[LabelledTable]) -> Iterator[str]:
    """Describe the first table of each layout."""
    alike: dict[str, list[LabelledTable]] = {}
    for one in labelled:
        alike.setdefault(f"{one.format.name}, {one.kind}", []).append(one)
    for layout, (first, *others) in alike.items():
        table = first.table
        columns = (
            f"{role} from {one_line(table.names[i], 40)!r}"
            if table.headed
            else f"{role} from column {i}"
            for role, i in first.roles.items()
        )
        yield f"File: {first_of([one.table.name for one in (first, *others)])}"
        yield f"  Layout: {layout}"
        yield f"  Columns: {', '.join(columns)}"


def _asset_lines(name: str, ticks: Ticks) -> Iterator[str]:
    sessions = ticks.sessions
    usual = sessions.usual_day()
    hours = spell_hours(
        np.stack(Stretches.between(usual.open, usual.close).on(sessions.tz), axis=1)
    )
    dropped = [f"{count:,} {rule}" for rule, count in ticks.cleaning.items() if count]
    yield f"Asset: {ticks.symbol or name}, {len(ticks):,} {ticks.kind}"
    yield f"  Zone: {sessions.tz}"
    yield (
        f"  Sessions: {len(sessions.dates):,} of {sessions.name} from {sessions.dates[0]} to "
        f"{sessions.dates[-1]}, usually {hours}, {sessions.per_year} a year"
    )
    yield f"  Dropped: {', '.join(dropped) or 'nothing'}"
    yield "  First rows:"
    yield from _indented(ticks.to_frame().head(_ROWS_SHOWN).to_string(index=False))
    yield from (f"  Note: {note}" for note in ticks.notes)


def _daily_lines(paths: Paths, options: Options) -> Iterator[str]:
    table = read_daily_with(paths, options)
    first, last = table.index[[0, -1]]
    yield f"Daily table: {counted(len(table), 'day')} from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    yield f"  Columns: {listing(table.columns, 40)}"
    yield "  First rows:"
    yield from _indented(table.head(_ROWS_SHOWN).to_string(max_cols=8))
    yield "  Note: It has one row a day, so it goes to `jaxvol forecast`, without a session."


def _indented(text: str) -> Iterator[str]:
    return (f"    {line}" for line in text.splitlines())
