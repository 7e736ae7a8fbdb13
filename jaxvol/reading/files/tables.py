"""Files and data frames as tables of Arrow columns, whatever they are stored in."""

import csv
import io
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from jaxvol.data.ticks import Frame
from jaxvol.errors import DataError
from jaxvol.reading.files import sources
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.text_layout import HEAD_LINES, find_layout
from jaxvol.reading.findings import Findings, one_line
from jaxvol.reading.times.text_times import is_packed

Use = Literal["number", "stamp", "label", "text"]
Cells: TypeAlias = pa.Array | pa.ChunkedArray
_THREADS = min(pa.cpu_count(), 4)
_LABEL = pa.dictionary(pa.int32(), pa.string())
_STAMPS = (pa.int64(), pa.float64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.time64("ns"))


class Table:
    """Columns that are read on demand.

    Attributes:
        name: What to call the table in messages.
        names: The column names; positions as text if `headed` is false.
        separator: What separates the cells, if the table is text.
        source: The file, unless the table is a data frame.
        remark: A doubt about the file, for whoever reads it to pass on.
    """

    headed = True
    remark = ""
    separator = ""

    def __init__(
        self,
        names: list[str],
        fetch: Callable[[int, int | None], Cells],
        source: Source | None = None,
    ) -> None:
        self.name = "The data frame" if source is None else str(source)
        self.names, self.source, self._fetch = names, source, fetch
        sources.check_width(self.name, len(names))

    @property
    def file_names(self) -> list[str]:
        """The name of the zip member, if any, and that of the file."""
        paths = [self.source.member, self.source.path] if self.source else []
        return [Path(path).name for path in paths if path]

    def sample(self, column: int) -> pa.ChunkedArray:
        """Return a column's first rows."""
        return self._column(column, HEAD_LINES)

    def read(self, uses: Mapping[int, Use], findings: Findings) -> dict[int, pa.ChunkedArray]:
        """Return whole columns, some perhaps as text. Their numbers may be overwritten."""
        columns = {column: self._column(column, None) for column in uses}
        for i, column in columns.items():
            if (
                self.source is None
                and column.num_chunks == 1
                and pa.types.is_primitive(column.type)
            ):
                columns[i] = pa.chunked_array([pa.concat_arrays(column.chunks)])  # a copy
        return columns

    def _column(self, column: int, rows: int | None) -> pa.ChunkedArray:
        with sources.refusing_damage(self.name, (KeyError,)):
            values = self._fetch(column, rows)
            values.validate(full=self.source is not None)
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


class _Collector:
    """Gathers a column. Numbers go straight into one array, so memory never holds them twice."""

    def __init__(self, kind: pa.DataType, expected: int) -> None:
        self._kind, self._used = kind, 0
        self._rest: list[pa.Array] = []
        self._room = np.empty(min(expected, 2**28) if kind in _STAMPS else 0, np.int64)

    def add(self, column: pa.ChunkedArray) -> None:
        for chunk in column.chunks:
            if chunk.null_count and self._kind == pa.float64():
                chunk = chunk.fill_null(np.nan)
            if self._rest or chunk.null_count or self._kind not in _STAMPS:
                self._rest.append(chunk)
                continue
            end = self._used + len(chunk)
            if end > len(self._room):
                filled, self._room = self._room[: self._used], np.empty(2 * end, np.int64)
                self._room[: self._used] = filled
            self._room[self._used : end] = chunk.view(pa.int64()).to_numpy()
            self._used = end

    def result(self) -> pa.ChunkedArray:
        head = [pa.array(self._room[: self._used]).view(self._kind)] if self._used else []
        return pa.chunked_array(head + self._rest, self._kind)


class TextTable(Table):
    """Delimited text. Columns are parsed as they are read if their first rows show how."""

    def __init__(self, source: Source, blocks: Callable[[], Generator[bytes, None, None]]) -> None:
        with closing(blocks()) as stream:
            lines = next(stream, b"").split(b"\n", HEAD_LINES)[:HEAD_LINES]
        self._blocks = blocks
        self._layout = layout = find_layout([line.decode() for line in lines], str(source))
        self._head = layout.tidy(b"\n".join(lines[layout.start :]) + b"\n")
        self.headed, self.separator = layout.names is not None, layout.separator
        names = layout.names or [str(i) for i in range(layout.width)]
        super().__init__(names, lambda column, _: head.column(column), source)
        ragged: list[str] = []
        with sources.refusing_damage(source):
            head = self._parse(self._head, dict.fromkeys(range(len(names)), pa.string()), ragged)
        if not len(head):
            if ragged:
                raise DataError(f"{source}: {self._misfit(ragged)} Mend the header or the rows.")
            raise DataError(f"{source} has a header but no rows of data. Export it again.")

    def read(self, uses: Mapping[int, Use], findings: Findings) -> dict[int, pa.ChunkedArray]:
        plain = {
            i: _LABEL if use in ("label", "number") else pa.string() for i, use in uses.items()
        }
        typed = dict(plain)
        numbers = {i: pa.float64() for i, use in uses.items() if use == "number"}
        if numbers and self._fits(numbers):  # all or none, since they share one decimal mark
            typed |= numbers
        for i in (i for i, use in uses.items() if use == "stamp"):
            if not is_packed(self.sample(i)):
                typed[i] = next((kind for kind in _STAMPS if self._fits({i: kind})), pa.string())
        with sources.refusing_damage(self.name):
            try:
                return self._read(typed, findings)
            except pa.ArrowInvalid:
                return self._read(plain, findings)

    def _fits(self, types: dict[int, pa.DataType]) -> bool:
        try:
            self._parse(self._head, types, [])
        except pa.ArrowInvalid:
            return False
        return True

    def _read(
        self, types: dict[int, pa.DataType], findings: Findings
    ) -> dict[int, pa.ChunkedArray]:
        assert self.source is not None
        ragged: list[str] = []
        expected = self.source.path.stat().st_size * self._head.count(b"\n") // len(self._head)
        columns = {i: _Collector(kind, expected + expected // 4) for i, kind in types.items()}
        rows = 0
        for table in self._parse_all(types, ragged):
            rows += len(table)
            for collector, column in zip(columns.values(), table.columns, strict=True):
                collector.add(column)
        if len(ragged) > max(3, rows // 10):
            raise findings.error(f"{self._misfit(ragged)} Quote cells that hold the separator.")
        if ragged:
            findings.dropped["malformed"] += len(ragged)
            findings.doubt(f"{self._misfit(ragged)} They were left out.")
        return {i: collector.result() for i, collector in columns.items()}

    def _parse_all(self, types: dict[int, pa.DataType], ragged: list[str]) -> Iterator[pa.Table]:
        jobs: deque[Future[pa.Table]] = deque()
        with closing(self._blocks()) as blocks, ThreadPoolExecutor(_THREADS) as pool:
            first = next(blocks).split(b"\n", self._layout.start)[-1]
            for block in chain([first], blocks):
                jobs.append(pool.submit(self._parse, self._layout.tidy(block), types, ragged))
                if len(jobs) > 2 * _THREADS:
                    yield jobs.popleft().result()
            yield from (job.result() for job in jobs)

    def _misfit(self, ragged: list[str]) -> str:
        return (
            f"{len(ragged):,} lines do not have {self._layout.width} fields, "
            f"such as {one_line(min(ragged), 60)!r}."
        )

    def _parse(self, block: bytes, types: dict[int, pa.DataType], ragged: list[str]) -> pa.Table:
        skipped = 0

        def skip(row: arrow_csv.InvalidRow) -> str:
            nonlocal skipped
            skipped += 1
            if any(letter.isdigit() for letter in row.text):
                ragged.append(row.text[:80])
            return "skip"

        names = [str(i) for i in range(self._layout.width)]
        table = arrow_csv.read_csv(
            pa.BufferReader(block or b"\n"),
            # Arrow's own threads may outlive an error, and must not then call back into Python.
            arrow_csv.ReadOptions(column_names=names, block_size=2**25, use_threads=False),
            arrow_csv.ParseOptions(delimiter=self._layout.separator, invalid_row_handler=skip),
            arrow_csv.ConvertOptions(
                column_types={str(i): kind for i, kind in types.items()},
                include_columns=[str(i) for i in types],
            ),
        )
        rows = len(table) + skipped
        if b'"' in block and rows != _lines(block) and rows != sum(map(bool, block.split(b"\n"))):
            line = next((line for line in block.split(b"\n") if line.count(b'"') % 2), b"")
            raise DataError(
                f"{self.name}: a quotation mark is not closed on the line "
                f"{one_line(line.decode(), 60)!r}. Close it, and keep each row on one line."
            )
        return table


def _lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def open_tables(path: Path) -> list[Table]:
    """Open a file, which gives several tables if it is a zip of several files."""
    kind, parts = sources.identify(path)
    if kind == "text":
        return [_text_table(part) for part in parts]
    opener = {"parquet": _parquet_table, "arrow": _arrow_table, "xlsx": _sheet_table}[kind]
    # A damaged workbook fails anywhere in its XML, with any of these.
    with sources.refusing_damage(parts[0], (LookupError, TypeError, SyntaxError, AttributeError)):
        return [opener(parts[0])]


def _text_table(source: Source) -> Table:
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
    return _memory_table(pa.Table.from_batches(batches, reader.schema), source)


def _memory_table(table: pa.Table, source: Source | None) -> Table:
    if not len(table):
        raise DataError(f"{source or 'The data frame'} has no rows of data.")
    return Table(table.column_names, lambda i, rows: table.column(i).slice(0, rows), source)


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
            filled += [(sheet.title, rows)] * bool(rows)
    title, rows = max(filled, key=lambda sheet: len(sheet[1]), default=("", []))
    width = max(map(len, rows), default=0)
    sources.check_width(source, width)
    sources.check_size(source, width * len(rows), source.path.stat().st_size)
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        writer.writerow(cells + [""] * (width - len(row)))

    def blocks() -> Generator[bytes, None, None]:
        lines = text.getvalue().encode().splitlines(keepends=True)
        for start in range(0, len(lines), 10_000):
            yield b"".join(lines[start : start + 10_000])

    table = TextTable(source, blocks)
    if len(filled) > 1:
        table.remark = f"Of {len(filled)} sheets only the longest, {title!r}, was read."
    return table


def frame_table(frame: Frame) -> Table:
    """Wrap a pandas, polars or Arrow table. A pandas index counts as columns."""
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
        return _memory_table(frame, None)
    if not len(frame):
        raise DataError("The data frame has no rows of data.")
    columns = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    if not isinstance(frame.index, pd.RangeIndex):
        for level, name in enumerate(frame.index.names):
            if name is None or name not in frame.columns:
                columns.append((name or "", pd.Series(frame.index.get_level_values(level))))

    def fetch(column: int, rows: int | None) -> Cells:
        values = columns[column][1].iloc[:rows]
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return pa.array(values.astype(str), from_pandas=True)

    return Table([str(name) for name, _ in columns], fetch)
