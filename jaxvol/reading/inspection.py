"""What the reader makes of the start of some files, in lines for a person to check."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol.data.calendars import spell_hours
from jaxvol.data.ticks import Ticks
from jaxvol.reading.columns.roles import LabelledTable, label_tables
from jaxvol.reading.daily_tables import is_daily, read_days
from jaxvol.reading.files.opening import open_tables
from jaxvol.reading.files.sources import Paths
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import counted, first_of, listing, one_line
from jaxvol.reading.hours.activity import Stretches
from jaxvol.reading.options import Options
from jaxvol.reading.read import group_assets, label_files, read_groups, read_one

# So much is read in about a second.
MOST_ROWS, _MOST_BYTES, _MOST_FILES = 1_000_000, 2**24, 20
_ASSETS_SHOWN, _ROWS_SHOWN = 3, 5


def inspect(paths: Paths, options: Options, *, whole: bool = False) -> Iterator[str]:
    """Yield lines as they become known, so that a refusal follows what was understood.

    Unless `whole` is set or a symbol is sought, only the first files and rows are read.
    """
    daily = is_daily(paths, options)
    if daily or options.symbol is not None:
        labelled = label_files(paths, options, daily=daily)
        yield from _layout_lines(labelled)
        if daily:
            yield from _daily_lines(read_days(labelled, options))
        else:
            yield from _asset_lines(str(options.symbol), read_one(labelled, options))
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
    yield f"Asset: {ticks.symbol or name}, {len(ticks):,} {ticks.kind}"
    yield f"  Zone: {sessions.tz}"
    yield (
        f"  Sessions: {len(sessions.dates):,} of {sessions.name} from {sessions.dates[0]} to "
        f"{sessions.dates[-1]}, usually {hours}, {sessions.per_year} a year"
    )
    first = ticks.to_frame().head(_ROWS_SHOWN).to_string(index=False)
    yield from _found_lines(ticks.cleaning, first, ticks.notes)


def _daily_lines(table: pd.DataFrame) -> Iterator[str]:
    first, last = table.index[[0, -1]]
    yield f"Daily table: {counted(len(table), 'day')} from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    yield f"  Columns: {listing(table.columns, 40)}"
    notes = [*table.attrs["notes"], "It goes to `jaxvol forecast`, without a session."]
    shown = table.head(_ROWS_SHOWN).to_string(max_cols=8)
    yield from _found_lines(table.attrs["cleaning"], shown, notes)


def _found_lines(cleaning: Mapping[str, int], rows: str, notes: Iterable[str]) -> Iterator[str]:
    dropped = [f"{count:,} {rule}" for rule, count in cleaning.items() if count]
    yield f"  Dropped: {', '.join(dropped) or 'nothing'}"
    yield "  First rows:"
    yield from (f"    {line}" for line in rows.splitlines())
    yield from (f"  Note: {note}" for note in notes)
