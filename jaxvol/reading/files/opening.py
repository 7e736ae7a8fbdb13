"""Files and data frames to tables, whatever they are stored in."""

import csv
import io
from collections.abc import Generator
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxvol.data.ticks import Frame
from jaxvol.errors import DataError
from jaxvol.reading.files import sources
from jaxvol.reading.files.json_tables import is_json, json_table
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.tables import Cells, Table, memory_table
from jaxvol.reading.files.text_tables import TextTable
from jaxvol.reading.files.tickers import split_tickers

_LINES_A_BLOCK = 10_000


def open_tables(path: Path) -> list[Table]:
    """Open a file. A zip of several files gives several tables, and so do columns by ticker."""
    kind, parts = sources.identify(path)
    if kind == "text":
        return [share for part in parts for share in split_tickers(_text_table(part))]
    opener = {"parquet": _parquet_table, "arrow": _arrow_table, "xlsx": _sheet_table}[kind]
    # A damaged workbook fails anywhere in its XML, with any of these.
    with sources.refusing_damage(parts[0], (LookupError, TypeError, SyntaxError, AttributeError)):
        return split_tickers(opener(parts[0]))


def frame_tables(frame: Frame) -> list[Table]:
    """Wrap a pandas, polars or Arrow table. A pandas index counts as columns."""
    return split_tickers(_frame_table(frame))


def _text_table(source: Source) -> Table:
    if is_json(source):
        return json_table(source)
    return TextTable(source, lambda: sources.text_blocks(source))


def _parquet_table(source: Source) -> Table:
    import pyarrow.parquet as parquet

    with parquet.ParquetFile(source.path) as file:
        names, rows = file.schema_arrow.names, file.metadata.num_rows
    sources.check_size(source, 8 * rows, source.path.stat().st_size)
    if not rows:
        raise DataError(f"{source} has no rows of data. Export it again.")

    def fetch(column: int, rows: int | None) -> Cells:
        with parquet.ParquetFile(source.path) as file:
            if rows is None:
                return file.read([names[column]]).column(0)
            for batch in file.iter_batches(rows, columns=[names[column]]):
                return batch.column(0)
        raise ValueError("its rows are missing")

    return Table(names, fetch, source)


def _arrow_table(source: Source) -> Table:
    reader = pa.ipc.open_file(pa.memory_map(str(source.path)))
    batches, size = [], 0
    for number in range(reader.num_record_batches):
        batches.append(reader.get_batch(number))
        size += batches[-1].nbytes
        sources.check_size(source, size, source.path.stat().st_size)
    return memory_table(pa.Table.from_batches(batches, reader.schema), source)


def _sheet_table(source: Source) -> Table:
    import openpyxl

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    with source.path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = []
        for sheet in sheets:
            sheet.reset_dimensions()
            rows = [row for row in sheet.values if any(cell is not None for cell in row)]
            if rows:
                filled.append((sheet.title, rows))
    title, rows = max(filled, key=lambda sheet: len(sheet[1]), default=("", []))
    width = max(map(len, rows), default=0)
    sources.check_width(source, width)
    sources.check_size(source, width * len(rows), source.path.stat().st_size)
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        writer.writerow(cells + [""] * (width - len(row)))

    def blocks() -> Generator[bytes, None, None]:
        lines = text.getvalue().encode().splitlines(keepends=True)
        for start in range(0, len(lines), _LINES_A_BLOCK):
            yield b"".join(lines[start : start + _LINES_A_BLOCK])

    table = TextTable(source, blocks)
    if len(filled) > 1:
        table.remark = f"Of {len(filled)} sheets only the longest, {title!r}, was read."
    return table


def _frame_table(frame: Frame) -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        frame = frame.collect() if hasattr(frame, "collect") else frame
        frame = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        if not isinstance(frame, pa.Table):
            raise DataError(
                f"Expected a pandas or polars data frame, not a {type(frame).__name__}. "
                "Files go to read_ticks."
            )
        return memory_table(frame, None)
    if not len(frame):
        raise DataError("The data frame has no rows of data.")
    columns = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    if not isinstance(frame.index, pd.RangeIndex):
        for level, name in enumerate(frame.index.names):
            if name is None or name not in frame.columns.get_level_values(0):
                columns.append((name or "", pd.Series(frame.index.get_level_values(level))))

    def fetch(column: int, rows: int | None) -> Cells:
        values = columns[column][1].iloc[:rows]
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return pa.array(values.astype(str), from_pandas=True)

    table = Table([str(name) for name, _ in columns], fetch)
    table.is_shared = True
    return table
