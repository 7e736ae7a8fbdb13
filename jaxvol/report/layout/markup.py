"""Text and tables as HTML. All text is escaped."""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

# A column with a longer text than this wraps its lines.
_LONGEST_WORDS = 30
# A column of numbers that were rounded to so few decimals shows them all.
_FEW_DECIMALS = 3
_CODE, _DATE = re.compile(r"`([^`]+)`"), re.compile(r"\d{4}-\d\d-\d\d")


class Link(NamedTuple):
    """Text that leads to a relative address."""

    text: str
    address: str


def table(frame: pd.DataFrame, labels: Iterable[Hashable], failed: Collection[int]) -> str:
    """Return a table whose rows begin with `labels`. Those at the positions `failed` are red."""
    columns = [column.tolist() for _, column in frame.items()]
    kinds = [_column_class(column) for column in columns]
    columns = [_aligned(column) for column in columns]

    def row(label: Hashable, tag: str, cells: Iterable[Hashable], *, is_red: bool = False) -> str:
        pairs = zip(kinds, map(inline, cells), strict=True)
        others = "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in pairs)
        start = '<tr class="failed">' if is_red else "<tr>"
        return f"{start}<th>{inline(label)}</th>{others}</tr>\n"

    rows = enumerate(zip(labels, *columns, strict=True))
    body = "".join(row(label, "td", cells, is_red=at in failed) for at, (label, *cells) in rows)
    return (
        f'<div class="table"><table><thead>{row("", "th", frame.columns)}</thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def prose(text: str) -> str:
    """Escape text. What it quotes in backticks is set as code, and no line breaks in a date."""
    return _CODE.sub(r"<code>\1</code>", _DATE.sub(r"<time>\g<0></time>", escape(text)))


def _aligned(cells: Sequence[Hashable]) -> Sequence[Hashable]:
    numbers = [cell for cell in cells if isinstance(cell, float) and not pd.isna(cell)]
    for decimals in range(_FEW_DECIMALS + 1):
        if all(round(number, decimals) == number and abs(number) < 1e9 for number in numbers):
            return [
                f"{cell:,.{decimals}f}" if isinstance(cell, float) and not pd.isna(cell) else cell
                for cell in cells
            ]
    return cells


def inline(cell: Hashable) -> str:
    if isinstance(cell, Link):
        return f'<a href="{escape(cell.address)}">{escape(cell.text)}</a>'
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float):
        return f"{cell:,.5g}"
    return f"{cell:,}" if type(cell) is int else prose(str(cell))


def _column_class(cells: Sequence[Hashable]) -> str:
    lengths = [len(cell) for cell in cells if isinstance(cell, str)]
    if not lengths:
        return ""
    return ' class="sentences"' if max(lengths) > _LONGEST_WORDS else ' class="words"'
