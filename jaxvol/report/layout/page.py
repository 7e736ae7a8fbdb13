"""A page that needs no network. It holds plotly.js, or shares a copy with other pages.

Every page leads with its answer in a sentence and a few cards. A chart that zooms follows, and then
the checks and the tables.
"""

import base64
import json
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvol import __version__
from jaxvol.errors import DataError
from jaxvol.report.layout import markup
from jaxvol.report.layout.markup import Link, inline, prose

Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | np.ndarray | str | float | None"

LIBRARY, OVERVIEW = "plotly.min.js", "index.html"
# Each stands out on a light page and on a dark one, so a chart serves both.
BLUE, ORANGE, GREY, RED = "#3880d0", "#d9770b", "#7d8996", "#e0483e"
# Higher levels take over twice as long, to save a seventh.
_QUICKEST = 1
# More than a chart or its labels can show.
_DIGITS = 5


class Card(NamedTuple):
    """One of the findings that a page leads with."""

    question: str
    headline: str | Link
    detail: str
    is_failure: bool = False


class Chart(NamedTuple):
    """A figure as plotly.js takes it. Only the title may hold a user's text.

    Attributes:
        times: What the positions 0, 1, 2 and so on stand for, if the chart zooms through time.
    """

    title: str
    traces: Sequence[Json]
    layout: Mapping[str, Json]
    times: Sequence[str] | None = None


class Page:
    """A report, built from top to bottom.

    Args:
        answer, about: What was found, and from which data.
        root: For a page among those of many assets, the way up to the overview and to the copy of
            `library_code` beside it: "" for the overview itself. None for a page that stands alone.
    """

    def __init__(
        self,
        title: str,
        answer: str,
        about: str,
        cards: Iterable[Card],
        warnings: Iterable[str] = (),
        root: str | None = None,
    ) -> None:
        self._title, self._root = escape(title), root
        self._charts: list[Json] = []
        self._widgets: dict[str, Json] = {}
        self._parts = [
            f"<nav>{inline(Link('All assets', root + OVERVIEW))}</nav>" if root else "",
            f'<h1>{self._title}</h1><p class="answer">{prose(answer)}</p>',
            f'<p class="hint">{prose(about)}</p>',
            f'<dl class="cards">{"".join(map(_card, cards))}</dl>',
            *(f'<p class="warning">{prose(warning)}</p>' for warning in warnings),
        ]

    def heading(self, text: str, anchor: str = "") -> None:
        named = f' id="{escape(anchor)}"' if anchor else ""
        self._parts.append(f"<h2{named}>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{prose(text)}</p>")

    def hint(self, text: str) -> None:
        """Add small print on how to read what comes before it."""
        self._parts.append(f'<p class="hint">{prose(text)}</p>')

    def table(
        self,
        frame: pd.DataFrame,
        labels: Sequence[str | Link] | None = None,
        failed: Collection[int] = (),
    ) -> None:
        """Add a table whose rows begin with `labels`, or else with the frame's index."""
        self._parts.append(markup.table(frame, frame.index if labels is None else labels, failed))

    def data(self, notes: Iterable[str], cleaning: Mapping[str, int] | None = None) -> None:
        """Add what was assumed in reading, and the rows that each cleaning rule dropped."""
        if (notes := list(dict.fromkeys(notes))) or cleaning:
            self.heading("Data")
        for note in notes:
            self.text(note)
        if cleaning:
            self.table(pd.Series(cleaning, name="rows dropped").to_frame())

    def charts(self, *charts: Chart, size: str = "wide") -> None:
        """Add charts side by side, as far as they fit: "wide", "tall", "narrow" or "small"."""
        figures = "".join(
            f'<figure><figcaption>{escape(chart.title)}</figcaption><div class="chart"></div>'
            "</figure>"
            for chart in charts
        )
        self._parts.append(f'<div class="charts {size}">{figures}</div>')
        self._charts += [{"data": c.traces, "layout": c.layout, "times": c.times} for c in charts]

    def widget(self, name: str, data: Json) -> None:
        """Add an element that the script `name`.js fills from the data."""
        self._parts.append(f'<div id="{name}"></div>')
        self._widgets[name] = data

    def render(self) -> bytes:
        head = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{self._title}</title>'
            f"<style>{_source('page.css')}</style></head>"
        )
        body = "\n".join([*self._parts, f"<footer>jaxvol {__version__}</footer>"])
        return f"{head}<body>{body}{self._scripts()}</body></html>".encode(errors="replace")

    def _scripts(self) -> str:
        colours = {"blue": BLUE, "orange": ORANGE, "grey": GREY, "red": RED}
        data = json.dumps(
            self._widgets | {"colours": colours, "charts": self._charts},
            separators=(",", ":"),
            allow_nan=False,
            default=_listed,
        ).replace("<", r"\u003c")  # so that no text can end the script
        if self._root is None:
            library = f'<script id="library" type="text/plain">{_packed_library()}</script>'
        else:
            library = f'<script src="{escape(self._root + LIBRARY)}"></script>'
        code = "".join(_source(f"{name}.js") for name in ("page", "charts", *self._widgets))
        return (
            "<noscript>The charts need JavaScript.</noscript>"
            f'<script id="data" type="application/json">{data}</script>{library}'
            f'<script type="module">{code}</script>'
        )


def _card(card: Card) -> str:
    start = '<div class="failed">' if card.is_failure else "<div>"
    return (
        f"{start}<dt>{escape(card.question)}</dt><dd><strong>{inline(card.headline)}</strong> "
        f"{prose(card.detail)}</dd></div>"
    )


def library_code() -> bytes:
    """Return plotly.js from where `plotly.offline.get_plotlyjs` takes it, without the import."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise DataError("Reports need the package plotly: run `pip install plotly`.")
    return (Path(package.origin).parent / "package_data" / LIBRARY).read_bytes()


def deflated(content: bytes) -> str:
    """Return bytes as the text that `inflate` in page.js reads."""
    return base64.b64encode(zlib.compress(content, _QUICKEST)).decode()


@cache
def _packed_library() -> str:
    return deflated(library_code())


@cache
def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _listed(array: np.ndarray) -> Json:
    """Return an array as lists of short numbers, with null for those that are not finite."""
    if array.dtype.kind != "f":
        return array.tolist()
    if array.ndim > 1:
        return list(array)
    pairs = zip(array.tolist(), np.isfinite(array).tolist(), strict=True)
    return [float(f"{value:.{_DIGITS}g}") if is_finite else None for value, is_finite in pairs]
