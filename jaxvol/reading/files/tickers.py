"""Tables with two levels of columns, a field and a ticker, as yfinance returns them."""

import re
from collections import defaultdict
from collections.abc import Mapping

import pyarrow as pa

from jaxvol.reading.columns.names import matching
from jaxvol.reading.files.tables import Table, Use
from jaxvol.reading.findings import Findings, one_line

_PAIR = re.compile(r"\('([^']*)', '([^']*)'\)")  # as pandas spells them in Parquet


class _Share(Table):
    """The columns of one ticker, and those that all have in common."""

    def __init__(self, whole: Table, symbol: str, names: dict[int, str]) -> None:
        self._whole, self._columns = whole, list(names)
        super().__init__(
            list(names.values()), lambda i, _: whole.sample(self._columns[i]), whole.source
        )
        self.name, self.symbol = f"{whole.name} [{one_line(symbol, 40)}]", symbol
        self.separator, self.remark = whole.separator, whole.remark

    def read(self, uses: Mapping[int, Use], findings: Findings) -> dict[int, pa.ChunkedArray]:
        self._whole.limit = self.limit
        columns = self._whole.read({self._columns[i]: use for i, use in uses.items()}, findings)
        self.is_cut = self._whole.is_cut
        return {i: columns[self._columns[i]] for i in uses}


def split_tickers(table: Table) -> list[Table]:
    """Return a table for each ticker, or the table itself if its columns have one level."""
    pairs = {i: m.groups() for i, name in enumerate(table.names) if (m := _PAIR.fullmatch(name))}
    fields = [k for k in (0, 1) if any(_names_price(pair[k]) for pair in pairs.values())]
    if not fields:
        return [table]
    # A ticker may be called LAST or P, but a level of fields has a price under every ticker.
    level = max(fields, key=lambda k: sum(_names_price(pair[k]) for pair in pairs.values()))
    common = {i: name for i, name in enumerate(table.names) if i not in pairs}
    own: dict[str, dict[int, str]] = defaultdict(dict)
    for i, pair in pairs.items():
        if all(pair):
            own[pair[1 - level]][i] = pair[level]
        else:
            common[i] = "".join(pair)
    return [_Share(table, symbol, common | names) for symbol, names in own.items()] or [table]


def _names_price(name: str) -> bool:
    return any(matching([name], role) for role in ("price", "open", "high", "bid", "ask"))
