"""How a text file is laid out: its separator, its header and where its rows begin."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jaxvol.errors import DataError
from jaxvol.reading.columns.names import KNOWN_NAMES, TIME_NAMES, normal
from jaxvol.reading.files.sources import check_width

HEAD_LINES = 300
# A table that starts at once shows itself in so many lines.
_FEW_LINES = 30
# The share of the lines with digits that have one width: for a separator to count, and to be sure.
_LEAST_ALIKE, _REGULAR = 0.3, 0.8
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal mark, so it comes late
_QUOTED = re.compile(r'"[^"]*"')
# How a number, a date or a time begins, unlike a column's name.
_VALUE = re.compile(
    r"[-+$€£¥(]?\s?[.,]?\d+(?![A-Za-z_\d])|\d{8}T|\d\d?[A-Za-z]{3}\d|\w{3,9}\.? \d+,? \d"
)
_TRAILER = re.compile(rb"END[|,]\d{8}[|,]\d+[|,]*\n")  # of NYSE's files: the date and a count
_CLOCK = re.compile(r"\d\d?:\d\d[\d:.]*")
_DATE_THEN_CLOCK = re.compile(rb"(?<=[-/.\d]{3}\d\d|[-/.]\d[-/.]\d\d) (?=\d\d?:\d\d)")


class TextLayout(NamedTuple):
    """`names` is None without a header. The rows begin `start` lines into the file."""

    separator: str
    width: int
    names: list[str] | None
    start: int
    join_stamps: bool = False

    def tidy(self, block: bytes) -> bytes:
        """Drop a trailer, and rewrite columns aligned by white space so that one separates them."""
        last_line = block.rfind(b"\n", 0, -1) + 1
        if _TRAILER.match(block, last_line):
            block = block[:last_line]
        if self.separator != " ":
            return block
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        block = block.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")
        return _DATE_THEN_CLOCK.sub(b"T", block) if self.join_stamps else block


def find_layout(lines: list[str], name: str) -> TextLayout:
    """Work out the layout from a file's first lines."""
    if not any(line.strip(' \t,;|"') for line in lines):
        raise DataError(f"{name} is empty: it needs a header and rows of data.")
    for separator in _SEPARATORS[:-1]:
        few = lines[:_FEW_LINES]
        if separator in lines[0] and len({_width(line, separator) for line in few}) == 1:
            lines = few
        if layout := _two_level_layout(lines, separator):
            return layout
    numbered = [line for line in lines if re.search(r"\d", line)]
    choices = []
    for separator in _SEPARATORS:
        widths = Counter(_width(line, separator) for line in numbered)
        width = max(widths, key=lambda w: (widths[w], w), default=1)
        if width > 1 and widths[width] >= _LEAST_ALIKE * len(numbered):
            check_width(name, width)
            layout = _layout(lines, separator, width)
            known = sum(normal(column) in KNOWN_NAMES for column in layout.names or ())
            regular = widths[width] >= _REGULAR * len(numbered)
            choices.append(((min(known, 2), regular), layout))
    if not choices:
        problem = "has only one column" if numbered else "has no rows of data"
        raise DataError(f"{name} {problem}: it needs a column of times and one of values.")
    return max(choices, key=lambda choice: choice[0])[1]


def _width(line: str, separator: str) -> int:
    bare = _QUOTED.sub("q", line)
    return len(bare.split()) if separator == " " else bare.count(separator) + 1


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.removeprefix("# ").split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _layout(lines: list[str], separator: str, width: int) -> TextLayout:
    rows = [_cells(line, separator) for line in lines]
    words = [[cell for cell in row if not _VALUE.match(cell)] for row in rows]
    values = [len(row) - len(text) for row, text in zip(rows, words, strict=True)]
    known = [sum(normal(cell) in KNOWN_NAMES for cell in text) for text in words]
    full = [i for i, row in enumerate(rows) if len(row) == width and values[i] >= 2]
    # Export details above a header can look like data, so a header of known names ends the search.
    named = next((i for i in range(len(rows)) if known[i] >= 2 and not values[i]), -1)
    first = next((i for i in full if i > named), len(rows))
    if sum(i < named for i in full) > 3:
        first = full[0]
    headers = [
        i
        for i, row in enumerate(rows[:first])
        if (not values[i] or known[i] > values[i])
        and (known[i] >= 2 or (abs(len(row) - width) <= 1 and 2 * sum(map(bool, row)) >= width))
    ]
    if not headers:
        return TextLayout(separator, width, None, first if full else 0)
    header = max(headers, key=lambda i: (known[i], len(set(rows[i]) - {""}), i))
    start = next((i for i in range(header + 1, len(rows)) if values[i]), len(rows))
    names, example = rows[header], min(first, len(rows) - 1)
    join = separator == " " and len(names) < width
    if join:
        width -= len(_DATE_THEN_CLOCK.findall(" ".join(lines[example].split()).encode()))
    if len(names) == width - 1 and (at := _unnamed_clock(names, rows[example])):
        names = [*names[:at], "time", *names[at:]]
    if len(names) == width - 1 and _has_row_names(names, rows[example]):
        names = ["", *names]
    if any(names[width:]) or any(rows[example][len(names) : width]):
        width = len(names)  # the rows do not fit the header, and will be reported as such
    return TextLayout(separator, width, (names + [""] * width)[:width], start, join)


def _two_level_layout(lines: list[str], separator: str) -> TextLayout | None:
    """Read the header that pandas writes for yfinance: fields, tickers, and the index's name."""
    rows = [_cells(line, separator) or [""] for line in lines[:3]]
    if len(rows) < 3 or sorted(row[0] for row in rows[:2]) != ["Price", "Ticker"]:
        return None
    has_index_name = not any(rows[2][1:])
    names = [str(pair) for pair in zip(rows[0][1:], rows[1][1:], strict=False)]
    index = rows[2][0] if has_index_name else ""
    return TextLayout(separator, len(names) + 1, [index, *names], 3 if has_index_name else 2)


def _unnamed_clock(names: list[str], row: list[str]) -> int:
    """Return where a row has a time of day after its date that the header leaves out, or 0."""
    cells = enumerate(zip(names, row[1:], strict=False), 1)
    at = next(
        (i for i, (name, cell) in cells if normal(name) in TIME_NAMES and _CLOCK.fullmatch(cell)), 0
    )
    return 0 if at < len(names) and normal(names[at]) in TIME_NAMES else at


def _has_row_names(names: list[str], row: list[str]) -> bool:
    """R leaves its first column, of row numbers or of times, out of the header."""
    if not row or not row[-1]:
        return False
    timed = any(normal(name) in TIME_NAMES for name in names)
    return not timed or (row[0].isdigit() and len(row[0]) < 8)
