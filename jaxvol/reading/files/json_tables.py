"""JSON and JSON Lines as a table."""

import json
import re
from contextlib import closing
from typing import TypeAlias

import pyarrow as pa

from jaxvol.errors import DataError
from jaxvol.reading.files import sources
from jaxvol.reading.files.sources import Source
from jaxvol.reading.files.tables import Table, memory_table

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | None"
Columns: TypeAlias = dict[str, list[Json]]
_REMARK = re.compile(rb"^(//|```).*", re.MULTILINE)
_START = re.compile(rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{]|\[\s*[\d"][^\n]*,[^\n]*\]\s*\n)')


def is_json(source: Source) -> bool:
    """Tell JSON from delimited text by how it starts."""
    with closing(sources.decoded(source)) as pieces:
        return bool(_START.match(_REMARK.sub(b"", next(pieces, b"")[:10_000])))


def json_table(source: Source) -> Table:
    """Read rows given as objects or lists, or columns, wherever a document holds them."""
    with sources.refusing_damage(source):
        text = _REMARK.sub(b"", b"".join(sources.decoded(source))).decode()
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            document = [json.loads(line) for line in re.split("[\r\n]", text) if line.strip()]
        del text
        columns = _columns(document)
    if not columns:
        raise DataError(f"{source} is JSON, but holds no table: it needs a list of rows.")
    table = memory_table(pa.table({name: _array(cells) for name, cells in columns.items()}), source)
    table.headed = not all(name.isdecimal() for name in columns)
    return table


def _columns(node: Json) -> Columns:
    if isinstance(node, list):
        return _from_rows(node)
    if not isinstance(node, dict) or not node:
        return {}
    lists = {name: value for name, value in node.items() if isinstance(value, list)}
    if {"columns", "data"} <= lists.keys():  # pandas' "split"
        cells = _from_rows(lists["data"]).values()
        named = dict(zip(map(str, lists["columns"]), cells, strict=True))
        return named | ({"": lists["index"]} if "index" in lists else {})
    flat = {name: cells for name, cells in lists.items() if not any(map(_is_nested, cells))}
    if len(flat) > 1 and len({len(cells) for cells in flat.values()}) == 1:
        return flat
    objects = {name: value for name, value in node.items() if isinstance(value, dict)}
    is_grid = len(objects) == len(node) > 1 and not any(
        _is_nested(cell) for inner in objects.values() for cell in inner.values()
    )
    if is_grid and all(name[:1].isdecimal() for name in objects):  # a row for each time
        return _from_rows(list(objects.values())) | {"": list(objects)}
    if is_grid:  # pandas' default: a column for each name, by the frame's index
        index = list(next(iter(objects.values())))
        by_name: Columns = {
            name: [cells.get(key) for key in index] for name, cells in objects.items()
        }
        return by_name | {"": list(index)}
    inner = {name: found for name, value in node.items() if (found := _columns(value))}
    longest = max(inner.values(), key=_length, default={})
    alike = {name: found for name, found in inner.items() if found.keys() == longest.keys()}
    if len(alike) < 2:
        return longest
    symbols: list[Json] = [name for name, found in alike.items() for _ in range(_length(found))]
    joined = {key: [cell for found in alike.values() for cell in found[key]] for key in longest}
    return {"symbol": symbols} | joined


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _is_nested(value: Json) -> bool:
    return isinstance(value, dict | list)


def _from_rows(rows: list[Json]) -> Columns:
    records = [_flat(row) for row in rows if isinstance(row, dict | list)]
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _flat(row: dict[str, Json] | list[Json]) -> dict[str, Json]:
    """Lift the fields of inner objects, such as a header or the first level of a book."""
    if isinstance(row, list):
        return {str(i): cell for i, cell in enumerate(row)}
    flat: dict[str, Json] = {}
    for name, value in row.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, dict):
            # Fields of a side are told apart by it, as bid_close and ask_close.
            prefix = f"{name}_" if name in ("bid", "ask") else ""
            flat = {prefix + key: cell for key, cell in _flat(first).items()} | flat
        else:
            flat[name] = value
    return flat


def _array(cells: list[Json]) -> pa.Array:
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
