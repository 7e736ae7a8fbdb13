"""The parts of charts, in the terms of plotly.js. A trace with a name enters the legend."""

import numpy as np
import pandas as pd

from jaxvol.report.layout.page import BLUE, GREY, ORANGE, Chart, Json

ONLY_TEXT = "<extra></extra>"
PALE_BLUE = f"{BLUE}40"
# A step reaches this far to each side of its position: just short of its neighbours'.
_REACH = 0.49
# Positions keep so many decimals, however far along they are.
_PLACES = 4
# Round steps in seconds, far enough apart for a phone.
_STEP_MARKS = (1, 5, 15, 60, 300, 900, 3600)

Trace = dict[str, Json]


def axis(title: str, **more: Json) -> Json:
    return {"title": {"text": title}, **more}


def series(values: pd.Series, name: str, mode: str, colour: str, size: float = 4) -> Trace:
    """Draw values against their index, as "lines", "markers" or "lines+markers"."""
    return {
        "x": values.index.to_numpy().round(_PLACES).tolist(),
        "y": values.to_numpy(),
        "name": name,
        "mode": mode,
        "marker": {"color": colour, "size": size},
        "line": {"color": colour, "width": 1.5},
    }


def signature_chart(title: str, curves: pd.DataFrame, step: float | None) -> Chart:
    """Draw one or two curves of volatility by the sampling step, and mark the step in use."""
    label: Trace = {"hovertemplate": "%{x} s: <b>%{y:.1f}%</b> a year" + ONLY_TEXT}
    traces = [
        series(100 * curve, str(name), "lines+markers", colour) | label
        for (name, curve), colour in zip(curves.items(), (BLUE, ORANGE), strict=False)
    ]
    if step:
        mark = pd.Series([0, 110 * curves.max(axis=None)], [step, step])
        traces.append(
            series(mark, f"step in use: {step:g} s", "lines", GREY) | {"hoverinfo": "skip"}
        )
    layout: dict[str, Json] = {
        "xaxis": axis("sampling step in seconds", type="log", tickvals=_STEP_MARKS, tickangle=0),
        "yaxis": axis("% a year", rangemode="tozero"),
    }
    return Chart(title, traces, layout)


def hover(value: str, what: str = "") -> Trace:
    """Label a point of a chart through time with its time and its value, such as "%{y:.1f}%"."""
    return {"hovertemplate": f"%{{text}}: {what} <b>{value}</b>{ONLY_TEXT}"}


def band(pieces: list[pd.DataFrame], name: str) -> Trace:
    """Shade between `lower` and `upper`, in pieces that nothing joins."""
    outlines = [pd.concat([piece["upper"], piece["lower"][::-1]]) for piece in pieces]
    look: Trace = {"fill": "toself", "fillcolor": PALE_BLUE, "hoverinfo": "skip"}
    return series(apart(outlines), name, "none", BLUE) | look


def steps(table: pd.DataFrame, stretch: np.ndarray) -> list[pd.DataFrame]:
    """Hold each row level around its position. A piece ends with its stretch, or at a gap."""
    is_known = table.notna().all(axis=1).to_numpy()
    x = (np.flatnonzero(is_known)[:, None] + [-_REACH, _REACH]).ravel()
    corners = pd.DataFrame(table.to_numpy()[is_known].repeat(2, axis=0), x, table.columns)
    piece = (stretch + np.cumsum(~is_known))[is_known].repeat(2)
    return [rows for _, rows in corners.groupby(piece)]


def apart(pieces: list[pd.Series]) -> pd.Series:
    """Chain some lines, with a gap after each."""
    ended = [part for piece in pieces for part in (piece, piece.iloc[-1:] * np.nan)]
    return pd.concat(ended) if ended else pd.Series([], dtype=float)
