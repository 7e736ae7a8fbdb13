"""The report's smaller charts, in the terms of plotly.js."""

import numpy as np
import pandas as pd

from jaxvol.inference.results.posterior import Posterior
from jaxvol.report.axes import clock_marks
from jaxvol.report.layout.page import BLUE, ORANGE, Chart, Json
from jaxvol.report.layout.traces import ONLY_TEXT, axis, series, signature_chart
from jaxvol.report.pages.fit.estimates import Estimates
from jaxvol.report.summaries import ResidualShapes, by_time_of_day

# Longer series are thinned to about this many points.
_MOST_POINTS = 500


def time_of_day_chart(estimates: Estimates) -> Chart:
    """Draw the mean volatility by time of day, and the model's curve, on a usual day's clock."""
    sessions = estimates.sessions
    opening = sessions.localize(sessions.usual_day().open[:1])[0]
    length = pd.Timedelta(seconds=sessions.length)
    mean, curve = by_time_of_day(estimates.result, estimates.spot)
    mean = mean.iloc[:: len(mean) // _MOST_POINTS + 1]
    clock = opening.tz_localize(None) + pd.to_timedelta(mean.index * sessions.length, "s")
    traces: list[Json] = [
        {
            **series(mean, "mean of the estimates", "markers", BLUE),
            "text": clock.round("s").strftime("%H:%M").tolist(),
            "hovertemplate": "%{text}: <b>%{y:.1f}%</b> a year" + ONLY_TEXT,
        }
    ]
    if curve is not None:
        traces.append(series(curve, "the model's curve", "lines", ORANGE) | {"hoverinfo": "skip"})
    marks = clock_marks(opening, opening + length, 7)
    layout: dict[str, Json] = {
        "xaxis": {
            "tickvals": ((marks - opening) / length).to_numpy(),
            "ticktext": marks.strftime("%H:%M").tolist(),
        },
        "yaxis": axis("% a year", rangemode="tozero"),
    }
    return Chart(f"Volatility by time of day ({sessions.tz})", traces, layout)


def noise_chart(signature: pd.DataFrame, step: float) -> Chart:
    """Draw `TickSVResult.signature`, and mark the step in use."""
    curves = signature.rename(columns={"realized": "plain realized", "volatility": "net of noise"})
    title = "Volatility without jumps, by sampling step"
    return signature_chart(title, curves[["net of noise", "plain realized"]], step)


def residual_charts(shapes: ResidualShapes) -> list[Chart]:
    """Draw the histogram, the normal QQ plot and the autocorrelations."""
    bars: dict[str, Json] = {"type": "bar", "marker": {"color": BLUE}, "hoverinfo": "x+y"}
    reference: dict[str, Json] = {"mode": "lines", "line": {"color": ORANGE}, "hoverinfo": "skip"}
    quantiles = series(pd.Series(shapes.observed, shapes.expected), "", "markers", BLUE)
    ends, lags = shapes.expected[[0, -1]], np.arange(1, len(shapes.correlations) + 1)
    chance: Json = {
        "type": "rect",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": -shapes.bound,
        "y1": shapes.bound,
        "fillcolor": ORANGE,
        "opacity": 0.2,
        "line": {"width": 0},
    }
    return [
        Chart(
            "Probability integral transforms",
            [
                bars | {"x": shapes.centres, "y": shapes.density, "opacity": 0.6},
                reference | {"x": [0, 1], "y": [1, 1]},
            ],
            {"xaxis": axis("should be level with the line"), "bargap": 0.05},
        ),
        Chart(
            "Normal QQ plot",
            [quantiles | {"hoverinfo": "x+y"}, reference | {"x": ends, "y": ends}],
            {"xaxis": axis("expected"), "yaxis": axis("observed")},
        ),
        Chart(
            "Autocorrelation, and the range of chance",
            [bars | {"x": lags, "y": shapes.correlations}],
            {"xaxis": axis("lag"), "shapes": [chance]},
        ),
    ]


def chain_charts(posterior: Posterior) -> list[Chart]:
    """Draw every chain of every free parameter."""
    charts = []
    for name, chains in posterior.draws.items():
        if name not in posterior.fixed:
            step = -(-chains.shape[1] // _MOST_POINTS)
            look: dict[str, Json] = {"mode": "lines", "line": {"width": 0.6}, "opacity": 0.7}
            traces = [look | {"y": chain[::step], "dx": step, "hoverinfo": "y"} for chain in chains]
            charts.append(Chart(name, traces, {"yaxis": {"exponentformat": "e"}}))
    return charts
