"""A table of Arrow columns that are read on demand."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal, TypeAlias

import pyarrow as pa

from jaxvol.errors import DataError
from jaxvol.reading.files import sources
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.text_layout import HEAD_LINES
from jaxvol.reading.findings import Findings

Use = Literal["number", "stamp", "label", "text"]
Cells: TypeAlias = pa.Array | pa.ChunkedArray


class Table:
    """Columns that are read on demand.

    Attributes:
        name: What to call the table in messages.
        names: The column names; positions as text if `headed` is false.
        separator: What separates the cells, if the table is text.
        source: The file, unless the table is a data frame.
        remark: A doubt about the file, for whoever reads it to pass on.
        symbol: The asset, if the table is its share of one with columns for several.
        limit: The most rows to read, and `is_cut` whether that left any out.
        is_shared: Whether the columns are held in memory for others too.
    """

    headed = True
    remark = ""
    separator = ""
    symbol: str | None = None
    limit: int | None = None
    is_cut = False
    is_shared = False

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
        columns = {column: self._column(column, self.limit) for column in uses}
        self.is_cut = any(len(column) == self.limit for column in columns.values())
        for i, column in columns.items():
            if self.is_shared and column.num_chunks == 1 and pa.types.is_primitive(column.type):
                columns[i] = pa.chunked_array([pa.concat_arrays(column.chunks)])  # a copy
        return columns

    def _column(self, column: int, rows: int | None) -> pa.ChunkedArray:
        with sources.refusing_damage(self.name, (KeyError,)):
            values = self._fetch(column, rows)
            values.validate(full=self.source is not None)
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def memory_table(table: pa.Table, source: Source | None) -> Table:
    """Wrap an Arrow table."""
    if not len(table):
        raise DataError(f"{source or 'The data frame'} has no rows of data.")
    wrapped = Table(table.column_names, lambda i, rows: table.column(i).slice(0, rows), source)
    wrapped.is_shared = True
    return wrapped
