"""An HTML page that needs no network. All text is escaped, and pictures are embedded."""

import base64
import io
import re
from collections.abc import Hashable, Iterable, Sequence
from functools import cache
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxvol import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A column with a longer text than this wraps its lines.
_LONGEST_WORDS = 30
# A column of numbers that were rounded to so few decimals shows them all.
_FEW_DECIMALS = 3
_CODE, _DATE = re.compile(r"`([^`]+)`"), re.compile(r"\d{4}-\d\d-\d\d")


class Link(NamedTuple):
    """Text that leads to a relative address."""

    text: str
    address: str


class Answer(NamedTuple):
    """One of the findings that a report leads with."""

    question: str
    headline: str | Link
    detail: str


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str, anchor: str = "") -> None:
        named = f' id="{escape(anchor)}"' if anchor else ""
        self._parts.append(f"<h2{named}>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{_prose(text)}</p>")

    def hint(self, text: str) -> None:
        """Add small print on how to read what comes before it."""
        self._parts.append(f'<p class="hint">{_prose(text)}</p>')

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{_prose(text)}</p>')

    def answers(self, answers: Iterable[Answer]) -> None:
        cards = "".join(
            f"<div><dt>{escape(question)}</dt><dd><strong>{_markup(headline)}</strong> "
            f"{_prose(detail)}</dd></div>"
            for question, headline, detail in answers
        )
        self._parts.append(f'<dl class="answers">{cards}</dl>')

    def table(self, frame: pd.DataFrame, labels: Sequence[str | Link] | None = None) -> None:
        """Add a table whose rows begin with `labels`, or else with the frame's index."""
        columns = [column.tolist() for _, column in frame.items()]
        kinds = [_column_class(column) for column in columns]
        columns = [_aligned(column) for column in columns]

        def row(label: Hashable, tag: str, cells: Iterable[Hashable]) -> str:
            pairs = zip(kinds, map(_markup, cells), strict=True)
            others = "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in pairs)
            return f"<tr><th>{_markup(label)}</th>{others}</tr>\n"

        rows = zip(frame.index if labels is None else labels, *columns, strict=True)
        body = "".join(row(label, "td", cells) for label, *cells in rows)
        self._parts.append(
            f'<div class="table"><table><thead>{row("", "th", frame.columns)}</thead>'
            f"<tbody>{body}</tbody></table></div>"
        )

    def figure(self, figure: "Figure", description: str) -> None:
        """Embed a matplotlib figure, with a description for those who cannot see it."""
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        self._parts.append(
            f'<div class="picture"><img alt="{escape(description)}" src="{source}"></div>'
        )

    def render(self) -> bytes:
        head = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{self._title}</title>'
            f"<style>{_style()}</style></head>"
        )
        body = "\n".join([f"<body><h1>{self._title}</h1>", *self._parts])
        page = f"{head}{body}<footer>jaxvol {__version__}</footer>{self._ending()}</body></html>"
        return page.encode(errors="replace")

    def _ending(self) -> str:
        """Return what follows the visible page."""
        return ""


@cache
def _style() -> str:
    return Path(__file__).with_name("page.css").read_text("utf-8")


def _prose(text: str) -> str:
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


def _markup(cell: Hashable) -> str:
    if isinstance(cell, Link):
        return f'<a href="{escape(cell.address)}">{escape(cell.text)}</a>'
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float):
        return f"{cell:,.5g}"
    return f"{cell:,}" if type(cell) is int else _prose(str(cell))


def _column_class(cells: Sequence[Hashable]) -> str:
    lengths = [len(cell) for cell in cells if isinstance(cell, str)]
    if not lengths:
        return ""
    return ' class="sentences"' if max(lengths) > _LONGEST_WORDS else ' class="words"'
