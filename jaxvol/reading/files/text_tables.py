"""Delimited text as a table, parsed in blocks on several threads."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from jaxvol.errors import DataError
from jaxvol.reading.files import sources
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.tables import Table, Use
from jaxvol.reading.files.text_layout import HEAD_LINES, find_layout
from jaxvol.reading.findings import Findings, one_line
from jaxvol.reading.times.text_times import is_packed

_THREADS = min(pa.cpu_count(), 4)
_LABEL = pa.dictionary(pa.int32(), pa.string())
_STAMPS = (pa.int64(), pa.float64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.time64("ns"))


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
        self._head = layout.tidy(b"\n".join(lines[layout.start :]).rstrip(b"\n") + b"\n")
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
            if self.limit and rows >= self.limit:
                self.is_cut = True
                break
        if len(ragged) > max(3, rows // 10):
            raise findings.error(f"{self._misfit(ragged)} Quote cells that hold the separator.")
        if ragged:
            findings.dropped["malformed"] += len(ragged)
            findings.doubt(f"{self._misfit(ragged)} They were left out.")
        return {i: collector.result().slice(0, self.limit) for i, collector in columns.items()}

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
