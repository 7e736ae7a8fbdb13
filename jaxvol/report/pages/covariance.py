"""The report of `jaxvol covariance`."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions
from jaxvol.reading.findings import first_of
from jaxvol.realized.covariance.matrices import as_matrices, mean_correlation, to_correlations
from jaxvol.report.axes import OpenTime
from jaxvol.report.layout import traces
from jaxvol.report.layout.checks import Check, add_checks, checks_card, of_warnings
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import BLUE, ORANGE, Card, Chart, Json, Page

_PAIRS_LISTED, _WEIGHTS_NAMED = 10, 4
# An eigenvalue this far below zero, as a share of the largest, is more than rounding.
_ROUNDING = 1e-9
# With more assets, their names do not fit beside the map and show only under the pointer.
_MOST_LABELS = 30
# Up to this many, each cell has room for its number, on a phone too.
_MOST_NUMBERED = 8


class Portfolio(NamedTuple):
    """A portfolio, which is rebalanced to its weights each day.

    Attributes:
        table: Its volatility through time.
        volatility: The root of its sessions' mean variance, annualised.
        returns: Its log returns from close to close, on the days that have one.
    """

    weights: pd.Series
    table: pd.DataFrame
    volatility: float
    returns: pd.Series


class Comovement(NamedTuple):
    """What the command found.

    Attributes:
        mean: The mean correlation of all pairs, by time.
        sessions: The hours in common.
        search: Whether the model converged, if one was fitted.
    """

    covariance: pd.DataFrame
    mean: pd.Series
    sessions: Sessions
    portfolio: Portfolio | None
    search: Check | None

    def headline(self) -> str:
        """Say how the assets correlate, and how volatile the portfolio was."""
        text = f"The mean correlation of a session is {self.overall:.2f}."
        if self.portfolio is None:
            return text
        return (
            f"{text} The portfolio's volatility is {self.portfolio.volatility:.1%} a year while "
            f"the market is open. {self.with_nights()}"
        )

    @property
    def overall(self) -> float:
        """The mean correlation over the sessions and the pairs."""
        return mean_correlation(_usual_correlations(self.covariance))

    def with_nights(self) -> str:
        """Say what the portfolio's volatility leaves out, and what it is with that."""
        missing = "nights" if self.search is None else "nights and jumps"
        if self.portfolio is None or not len(returns := self.portfolio.returns):
            return f"That leaves out {missing}."
        volatility = np.sqrt((returns**2).mean() * self.sessions.per_year)
        days = f"{len(returns):,} daily returns" if len(returns) > 1 else "one daily return"
        return f"With {missing}, its {days} had {volatility:.1%}."

    def checks(self, warnings: Sequence[str]) -> list[Check]:
        return [self.search or _definiteness(self.covariance), *of_warnings(warnings)]


def _definiteness(covariance: pd.DataFrame) -> Check:
    values = np.linalg.eigvalsh(np.nan_to_num(as_matrices(covariance)))
    count = np.sum(values[:, 0] < -_ROUNDING * values[:, -1])
    finding = (
        f"In {count:,} of {len(values):,} sessions, some portfolio would have a negative variance."
        if count
        else "No portfolio has a negative variance in any session."
    )
    return Check("Matrices", not count, finding, "Use `--method tickcov` or `kernel`.")


def _usual_correlations(covariance: pd.DataFrame) -> np.ndarray:
    """Return each pair's correlation over a whole session, averaged over those that have one.

    A session's correlation gives most weight to its volatile hours, so this is not the mean of the
    correlations of shorter intervals.
    """
    daily = to_correlations(as_matrices(covariance))
    return pd.DataFrame(daily.reshape(len(daily), -1)).mean().to_numpy().reshape(daily.shape[1:])


def covariance_report(
    found: Comovement, notes: Sequence[str], assumed: Sequence[str], warnings: Sequence[str]
) -> bytes:
    """Lay out the correlations and a portfolio's volatility through time, and the usual ones.

    `notes` say how they were estimated, and `assumed` how the files were read.
    """
    covariance, mean, sessions, portfolio, _ = found
    names, usual = np.array(list(map(str, covariance.columns))), _usual_correlations(covariance)
    first, second = np.triu_indices(len(names), 1)
    labels = [f"{a} and {b}" for a, b in zip(names[first], names[second], strict=True)]
    pairs = pd.Series(usual[first, second], labels).dropna().sort_values(ascending=False)

    spread = f"Through time it ranged from {mean.min():.2f} to {mean.max():.2f}."
    cards = [
        Card("Mean correlation", f"{found.overall:.2f}", f"That is of whole sessions. {spread}"),
        Card("The closest pair", pairs.index[0], f"They correlate at {pairs.iloc[0]:.2f}."),
    ]
    if portfolio is not None:
        held = [f"{100 * weight:g}% {name}" for name, weight in portfolio.weights.items()]
        headline = Link(f"{portfolio.volatility:.1%} a year", "#portfolio")
        detail = f"It holds {first_of(held, _WEIGHTS_NAMED)}. {found.with_nights()}"
        cards.append(Card("The portfolio, while open", headline, detail))
    cards.append(checks_card(checks := found.checks(warnings)))
    title = f"How {len(names):,} assets move together"
    page = Page(title, found.headline(), " ".join(notes), cards, warnings)

    page.heading("Through time")
    if portfolio is not None:
        title = "The portfolio's volatility while open"
        page.charts(_through_time(title, 100 * portfolio.table, "% a year", sessions))
    page.charts(_through_time("Mean correlation of all pairs", mean.to_frame(), "", sessions))
    page.hint(f"Closed hours are left out. Times are in {sessions.tz}.")
    add_checks(page, checks)
    page.heading("Which move together")
    page.charts(_map(usual, names), size="tall")
    page.table(pairs.head(_PAIRS_LISTED).round(3).to_frame("correlation"))
    if portfolio is not None:
        page.heading("The portfolio", "portfolio")
        page.table(_holdings(covariance, portfolio.weights, sessions.per_year))
        page.hint("Volatility and variance are those while open. The weights hold on every day.")
    page.data(assumed)
    return page.render()


def _holdings(covariance: pd.DataFrame, weights: pd.Series, per_year: int) -> pd.DataFrame:
    """Return each holding's weight, volatility and share, over the sessions that have them all."""
    held = covariance.columns.get_indexer(weights.index)
    daily = as_matrices(covariance)[:, held][:, :, held]
    mean = daily[np.isfinite(daily).all(axis=(1, 2))].mean(axis=0)
    parts = weights * (mean @ weights.to_numpy())
    columns = {
        "weight, %": 100 * weights,
        "volatility, % a year": 100 * np.sqrt(np.diag(mean).clip(0) * per_year).round(3),
        "share of the variance, %": (100 * parts / parts.sum()).round(1),
    }
    return pd.DataFrame(columns).round(3)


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
        "colorscale": [[0, ORANGE], [0.5, "#f6f4ef"], [1, BLUE]],
        "colorbar": {"thickness": 10, "outlinewidth": 0},
        "texttemplate": "%{z:.2f}" if len(names) <= _MOST_NUMBERED else "",
        "hoverongaps": False,
        "hovertemplate": "%{x} and %{y}: <b>%{z:.2f}</b><extra></extra>",
    }
    axis: dict[str, Json] = {"type": "category", "showgrid": False}
    axis |= {"dtick": 1} if len(names) <= _MOST_LABELS else {"showticklabels": False, "ticks": ""}
    layout: dict[str, Json] = {"xaxis": axis, "yaxis": axis | {"autorange": "reversed"}}
    return Chart("Mean daily correlation, with similar assets side by side", [trace], layout)


def _through_time(title: str, table: pd.DataFrame, unit: str, sessions: Sessions) -> Chart:
    """Draw the first column inside any `lower` and `upper`. No line joins two spans' intervals."""
    if table.index.tz is None:
        times, stretch = table.index.strftime("%Y-%m-%d"), np.zeros(len(table), int)
    else:
        times = table.index.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(":00")
        stretch = OpenTime(sessions).place(table.index)[1]
    pieces = traces.steps(table, stretch)
    line = traces.series(traces.apart([piece.iloc[:, 0] for piece in pieces]), "", "lines", BLUE)
    bands = [traces.band(pieces, "its band")] if "lower" in table else []
    drawn = [*bands, line | traces.hover("%{y:.3g}")]
    return Chart(title, drawn, {"yaxis": traces.axis(unit)}, times.tolist())
