"""The short summary that an object shows in a notebook."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

# Longer tables start folded, so that a summary fits on a screen.
_OPEN_ROWS = 12
_MOST_NOTES = 5
_MOST_LETTERS = 400

# Text and background keep the theme's colours. This amber shows on both light and dark ones.
_ALERT = "border-left:4px solid #e08a00;padding:0.2em 0.6em;margin:0.4em 0"
_FAINT = "opacity:0.7;margin:0.2em 0"
_CELL = "text-align:left;padding:0.15em 1em 0.15em 0;vertical-align:top;background:none"
# A name with dollar signs must not be typeset as a formula.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


class Card(NamedTuple):
    """What to show. All of it is plain text, which `html` escapes.

    Attributes:
        facts: Short answers by their labels.
        alert: What is wrong, if anything.
        caption, table: A table and its name.
        notes: Sentences on what was assumed.
        hint: What to call next.
    """

    title: str
    facts: Mapping[str, object]
    alert: str | None = None
    caption: str = ""
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    hint: str = ""

    def html(self) -> str:
        """Return a fragment with no script and no style sheet, for `_repr_html_`."""
        parts = [f"<strong>{_text(self.title)}</strong>"]
        if self.alert:
            parts.append(_block(self.alert, _ALERT))
        parts.append(_table(_row([label], [fact]) for label, fact in self.facts.items()))
        if self.table is not None:
            parts.append(_folded(self.caption, self.table))
        parts += [_block(note, _FAINT) for note in self.notes[:_MOST_NOTES]]
        if (more := len(self.notes) - _MOST_NOTES) > 0:
            parts.append(_block(f"There are {more:,} more notes.", _FAINT))
        if self.hint:
            parts.append(_block(self.hint, _FAINT))
        return f'<div class="{_NO_MATHS}">{"".join(parts)}</div>'


def counted(count: int, noun: str) -> str:
    """Return such as "1 session" or "1,200 sessions"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _text(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        value = f"{value:,}" if isinstance(value, Integral) else f"{float(value):.4g}"
    text = "".join(c if c.isprintable() else " " for c in str(value)[: _MOST_LETTERS + 1])
    return escape(text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}…")


def _block(text: str, style: str) -> str:
    return f'<div style="{style}">{_text(text)}</div>'


def _row(heads: Iterable[object], values: Iterable[object] = ()) -> str:
    cells = [f'<th style="{_CELL};white-space:nowrap">{_text(str(x))}</th>' for x in heads]
    cells += [f'<td style="{_CELL}">{_text(x)}</td>' for x in values]
    return f'<tr style="background:none">{"".join(cells)}</tr>'


def _table(rows: Iterable[str]) -> str:
    style = "margin:0.3em 0;border-collapse:collapse;color:inherit;table-layout:auto"
    return f'<table style="{style}">{"".join(rows)}</table>'


def _folded(caption: str, table: pd.DataFrame) -> str:
    rows = [_row(["", *table.columns])]
    rows += [_row([name], values) for name, *values in table.itertuples(name=None)]
    state = " open" if len(table) <= _OPEN_ROWS else ""
    summary = f'<summary style="display:list-item;cursor:pointer">{_text(caption)}</summary>'
    return f"<details{state}>{summary}{_table(rows)}</details>"
