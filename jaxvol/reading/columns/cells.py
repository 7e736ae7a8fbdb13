"""Arrow columns to numbers and labels."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.reading.findings import Findings, one_line

K = TypeVar("K")

BLOCK = 2**16  # rows whose temporary arrays stay in the processor's cache
BLANKS = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", ".")
_NUMBER = (
    r"^[-+]?((\d+|[1-9]\d{{0,2}}([{group} '\x{{2019}}]\d{{3}})+"
    r"|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    r"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,3}})?$"
)
_GROUP = {".": ",", ",": "."}


def is_number(column: pa.ChunkedArray) -> bool:
    """Whether a column is stored as numbers."""
    kind = column.type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def to_array(column: pa.ChunkedArray, missing: float | int) -> np.ndarray:
    """Return a column in the type of `missing`, which stands in for nulls. It may be a view."""
    kind = pa.float64() if isinstance(missing, float) else pa.int64()
    chunks = [chunk.cast(kind, safe=False) for chunk in column.chunks]
    if len(chunks) == 1 and len(column) and not column.null_count:
        return np.frombuffer(
            chunks[0].buffers()[1], type(missing), len(column), 8 * chunks[0].offset
        )
    filled = (chunk.fill_null(missing) if chunk.null_count else chunk for chunk in chunks)
    return np.concatenate([np.empty(0, type(missing)), *(chunk.to_numpy() for chunk in filled)])


def as_text(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return cells as trimmed text, with missing and unprintable ones empty."""
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        text = pa.nulls(len(column), pa.string())
    return pc.utf8_trim(text.fill_null(""), ' \t"\xa0\ufeff')


def _distinct(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Return each cell's position among the column's distinct texts, and those texts."""
    if not pa.types.is_dictionary(column.type):
        column = as_text(column).dictionary_encode()
    whole = column.unify_dictionaries().combine_chunks()
    codes = whole.indices.cast(pa.int32())
    codes = (codes.fill_null(len(whole.dictionary)) if codes.null_count else codes).to_numpy()
    return codes, pa.concat_arrays([as_text(whole.dictionary), pa.array([""])])


def labels(column: pa.ChunkedArray, blanks: Collection[str] = ()) -> pd.Categorical:
    """Return a column of codes or names, in which the `blanks` are empty."""
    codes, texts = _distinct(column)
    trimmed = pd.Categorical(["" if text in blanks else text for text in texts.to_pylist()])
    return pd.Categorical.from_codes(trimmed.codes.take(codes), dtype=trimmed.dtype, validate=False)


def binary_integers(column: pa.ChunkedArray) -> np.ndarray:
    """Return cells of 8 or 16 bytes as the signed, little-endian numbers that they hold."""
    cells, words = column.combine_chunks(), column.type.byte_width // 8
    parts = np.frombuffer(cells.buffers()[1], "<i8", words * len(cells), 8 * words * cells.offset)
    values = parts[words - 1 :: words].astype(float)
    if words == 2:
        values = values * 2.0**64 + parts[::2].view("<u8")
    return np.where(np.asarray(cells.is_null()), np.nan, values)


def flags(test: Callable[[str], bool], column: pd.Categorical) -> np.ndarray:
    """Apply a test to each distinct label, and return its result for every row."""
    return np.array([test(label) for label in column.categories], dtype=bool).take(column.codes)


def numbers(
    columns: Mapping[K, pa.ChunkedArray], decimal: str | None, findings: Findings
) -> dict[K, np.ndarray]:
    """Return columns as float64, with NaN for whatever is not a number.

    Text columns share one decimal mark, which is inferred from all of their cells.
    """
    result, texts = {}, {}
    for key, column in columns.items():
        if pa.types.is_float64(column.type) or pa.types.is_integer(column.type):
            result[key] = to_array(column, np.nan)
        else:  # through text, 100.1 in single precision or as a decimal becomes 100.1 exactly
            codes, text = _distinct(column)
            text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\u2212", "-")
            texts[key] = codes, pc.utf8_trim(text, "$€£¥ ")
    written = [text for key, (_, text) in texts.items() if not is_number(columns[key])]
    mark = decimal or _decimal_mark(written, findings)
    for key, (codes, text) in texts.items():
        values = _parse(text, "." if is_number(columns[key]) else mark)
        if not decimal and np.isnan(values).mean() > 0.5:
            # A column that a spreadsheet left as text may have the other mark.
            values = min(values, _parse(text, _GROUP[mark]), key=lambda read: np.isnan(read).sum())
        result[key] = values[codes]
    return {key: result[key] for key in columns}


def _parse(text: pa.Array, mark: str) -> np.ndarray:
    if mark == ",":  # spreadsheets that write 0,5 may still write 1.5e-05
        text = pc.replace_substring_regex(text, r"^([-+]?\d)\.(\d+[eE])", r"\1,\2")
    valid = pc.match_substring_regex(text, _NUMBER.format(mark=mark, group=f"\\{_GROUP[mark]}"))
    bare = pc.replace_substring_regex(text, f"[{_GROUP[mark]} '\u2019]|^\\+", "")
    bare = pc.if_else(valid, pc.replace_substring(bare, mark, "."), None)
    return bare.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _decimal_mark(columns: list[pa.Array], findings: Findings) -> str:
    if not any(pc.any(pc.match_substring(text, ",")).as_py() for text in columns):
        return "."
    text = pa.concat_arrays(columns)
    point, comma = _parse(text, "."), _parse(text, ",")
    only_point = np.sum(~np.isnan(point) & np.isnan(comma))
    only_comma = np.sum(np.isnan(point) & ~np.isnan(comma))
    if only_comma > only_point:
        findings.note("Commas in numbers were read as decimal marks.")
        return ","
    either = np.flatnonzero(~np.isnan(point + comma) & (point != comma))
    if only_point == only_comma and len(either):
        raise findings.error(
            f"{text[either[0]].as_py()!r} may hold a decimal mark or a thousands separator. "
            "Pass decimal=',' or decimal='.'."
        )
    return "."


def report_unreadable(
    name: str, column: pa.ChunkedArray, failed: np.ndarray, what: str, findings: Findings
) -> None:
    """Warn of cells that hold something but could not be read, or refuse if they are many."""
    rows = np.flatnonzero(failed)
    if not len(rows):
        return
    text = as_text(column.take(rows))
    harmless = pa.array([*BLANKS, name.lower()])  # joined files repeat their header
    filled = np.flatnonzero(~np.asarray(pc.is_in(pc.utf8_lower(text), harmless)))
    if not len(filled):
        return
    problem = (
        f"{one_line(text[filled[0]].as_py(), 40)!r} in data row {rows[filled[0]] + 1:,} of column "
        f"{one_line(name, 40)!r} is not {what}"
    )
    readable = len(failed) - len(rows)
    if not readable or len(filled) > max(3, readable // 10):
        raise findings.error(
            f"{problem} ({len(filled):,} such cells). Rewrite them, or name another column "
            "with columns=."
        )
    findings.doubt(f"{problem}. Such cells ({len(filled):,}) count as missing.")
