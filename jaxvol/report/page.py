"""A self-contained HTML page. All text is escaped, and pictures are embedded."""

import base64
import io
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from jaxvol import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; max-width: 1040px;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: .3rem } h2 { margin-top: 2rem; border-bottom: 1px solid #d8dee4 }
img { max-width: 100%; height: auto } footer { margin: 3rem 0 1rem; color: #667380 }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e6eaee }
th:first-child { text-align: left } tbody th { font-weight: normal }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: .5rem .8rem }
"""


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def table(self, frame: pd.DataFrame) -> None:
        html = frame.rename_axis(index=[None] * frame.index.nlevels).to_html(
            border=0, na_rep="", float_format="{:,.5g}".format, escape=True
        )
        self._parts.append(f'<div class="table">{html}</div>')

    def figure(self, figure: Figure, description: str) -> None:
        """Embed a matplotlib figure, with a description for those who cannot see it."""
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def render(self) -> bytes:
        head = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>"
        )
        body = "\n".join([f"<body><h1>{self._title}</h1>", *self._parts])
        page = f"{head}{body}<footer>jaxvol {__version__}</footer></body></html>"
        return page.encode(errors="replace")
