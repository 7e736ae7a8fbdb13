"""The report of `jaxvol covariance`."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.realized.covariance.matrices import as_matrices, mean_correlation, to_correlations
from jaxvol.report.axes import BLUE, ORANGE
from jaxvol.report.interactive.page import Chart, InteractivePage, Json
from jaxvol.report.page import Answer
from jaxvol.report.summaries import add_data

_PALE_BLUE = "rgba(31, 95, 168, 0.2)"
_PAIRS_LISTED = 10
# With more assets, their names do not fit beside the map and show only under the pointer.
_MOST_LABELS = 30
# Up to this many, each cell has room for its number, on a phone too.
_MOST_NUMBERED = 8


class Portfolio(NamedTuple):
    """A portfolio's volatility through time, and the root of its sessions' mean variance."""

    table: pd.DataFrame
    overall: float


def overall_correlation(covariance: pd.DataFrame) -> float:
    """Return the mean over the sessions and the pairs, which the report leads with."""
    return mean_correlation(_usual_correlations(covariance))


def _usual_correlations(covariance: pd.DataFrame) -> np.ndarray:
    """Return each pair's correlation over a whole session, averaged over those that have one.

    A session's correlation gives most weight to its volatile hours, so this is not the mean of the
    correlations of shorter intervals.
    """
    daily = to_correlations(as_matrices(covariance))
    return pd.DataFrame(daily.reshape(len(daily), -1)).mean().to_numpy().reshape(daily.shape[1:])


def covariance_report(
    covariance: pd.DataFrame,
    mean: pd.Series,
    portfolio: Portfolio | None,
    notes: Sequence[str],
    assumed: Sequence[str],
    warnings: Sequence[str],
) -> bytes:
    """Lay out the usual correlations, their mean by time, and a portfolio's volatility.

    `notes` say how they were estimated, and `assumed` how the files were read.
    """
    names, usual = np.array(list(map(str, covariance.columns))), _usual_correlations(covariance)
    first, second = np.triu_indices(len(names), 1)
    labels = [f"{a} and {b}" for a, b in zip(names[first], names[second], strict=True)]
    pairs = pd.Series(usual[first, second], labels).dropna().sort_values(ascending=False)

    page = InteractivePage(f"How {len(names):,} assets move together", None)
    page.text(" ".join(notes))
    for warning in warnings:
        page.warning(warning)
    answers = [
        Answer(
            "Mean correlation",
            f"{overall_correlation(covariance):.2f}",
            f"That is of whole sessions. Through time it ranged from {mean.min():.2f} to "
            f"{mean.max():.2f}.",
        ),
        Answer("The closest pair", pairs.index[0], f"They correlate at {pairs.iloc[0]:.2f}."),
    ]
    if portfolio is not None:
        peak = f"It peaked at {portfolio.table['volatility'].max():.1%}."
        answers.append(Answer("The portfolio", f"{portfolio.overall:.1%} a year", peak))
    page.answers(answers)

    page.heading("Which move together")
    page.charts(_map(usual, names), size="tall")
    page.table(pairs.head(_PAIRS_LISTED).round(3).to_frame("correlation"))
    page.heading("Through time")
    page.charts(_through_time("Mean correlation of all pairs", mean.to_frame(), ""))
    if portfolio is not None:
        banded = ", with its band" if "lower" in portfolio.table else ""
        page.charts(
            _through_time(f"The portfolio's volatility{banded}", 100 * portfolio.table, "% a year")
        )
    add_data(page, None, assumed)
    return page.render()


def _map(correlations: np.ndarray, names: np.ndarray) -> Chart:
    from scipy.cluster.hierarchy import leaves_list, linkage

    distance = 1 - np.nan_to_num(correlations[np.triu_indices(len(names), 1)])
    order = leaves_list(linkage(np.maximum(distance, 0), "average"))
    # plotly.js reads markup in labels.
    labels = [escape(name, quote=False) for name in names[order]]
    trace: Json = {
        "type": "heatmap",
        "x": labels,
        "y": labels,
        "z": correlations[np.ix_(order, order)].round(3),
        "zmin": -1,
        "zmax": 1,
        "colorscale": [[0, ORANGE], [0.5, "white"], [1, BLUE]],
        "colorbar": {"thickness": 10, "outlinewidth": 0},
        "texttemplate": "%{z:.2f}" if len(names) <= _MOST_NUMBERED else "",
        "hoverongaps": False,
        "hovertemplate": "%{x} and %{y}: <b>%{z:.2f}</b><extra></extra>",
    }
    axis: dict[str, Json] = {"type": "category", "showgrid": False}
    axis |= {"dtick": 1} if len(names) <= _MOST_LABELS else {"showticklabels": False, "ticks": ""}
    layout: dict[str, Json] = {"xaxis": axis, "yaxis": axis | {"autorange": "reversed"}}
    return Chart("Mean daily correlation, with similar assets side by side", [trace], layout)


def _through_time(title: str, table: pd.DataFrame, unit: str) -> Chart:
    """Draw the first column over the open hours, inside `lower` and `upper` if there are any."""
    times = table.index.strftime("%Y-%m-%d" if table.index.tz is None else "%Y-%m-%d<br>%H:%M:%S")
    line: dict[str, Json] = {"x": times.str.removesuffix(":00").tolist(), "mode": "lines"}
    traces: list[Json] = []
    if "lower" in table:
        edge: dict[str, Json] = line | {"line": {"width": 0}, "hoverinfo": "skip"}
        traces.append(edge | {"y": table["lower"].to_numpy()})
        traces.append(
            edge | {"y": table["upper"].to_numpy(), "fill": "tonexty", "fillcolor": _PALE_BLUE}
        )
    middle: dict[str, Json] = {
        "y": table.iloc[:, 0].to_numpy(),
        "mode": "lines" if len(table) > 1 else "markers",
        "line": {"color": BLUE, "width": 1.5},
        "hovertemplate": "<b>%{y:.3g}</b><extra></extra>",
    }
    layout: dict[str, Json] = {
        "xaxis": {"type": "category", "nticks": 3, "tickangle": 0},
        "yaxis": {"title": {"text": unit}, "rangemode": "tozero"},
        "hovermode": "x",
    }
    return Chart(title, [*traces, line | middle], layout)
