"""The report of `jaxvol realized`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvol.data.ticks import Ticks
from jaxvol.report.axes import BLUE, GREY, ORANGE, day_axis, finish, new_figure
from jaxvol.report.daily_plots import draw_signature
from jaxvol.report.figures import price_panel
from jaxvol.report.page import Page
from jaxvol.report.summaries import add_data, describe

_JUMPS_LISTED = 10
# Fewer days than this each get a dot.
_FEW_DAYS = 100
_MEASURES = {
    "rv": "realized variance",
    "bv": "bipower variation",
    "trv": "truncated RV",
    "minrv": "MinRV",
    "medrv": "MedRV",
    "dv": "differenced-return variance",
    "c": "continuous part of RV",
    "prv": "pre-averaged RV, every tick",
    "pbv": "pre-averaged bipower, every tick",
    "ptrv": "pre-averaged truncated RV, every tick",
    "rk": "realized kernel, every tick",
    "tsrv": "two-scale RV, every tick",
    "ok": "optimal candlestick",
}


def headline(ticks: Ticks, measures: pd.DataFrame, level: float) -> str:
    """Say how volatile the asset was, and how much of that was jumps."""
    volatility = np.sqrt(measures["rv"].mean() * ticks.sessions.per_year)
    return (
        f"Realized volatility averages {volatility:.1%} a year. At the {100 * level:g}% level "
        f"{measures['jump'].sum():,} of {len(measures):,} days have jumps, which make "
        f"{measures['j'].sum() / measures['rv'].sum():.1%} of the variance."
    )


def realized_report(
    name: str,
    ticks: Ticks,
    measures: pd.DataFrame,
    returns: pd.DataFrame,
    curve: pd.Series,
    level: float,
    warnings: Sequence[str],
) -> Page:
    """Lay out daily measures, the Lee-Mykland test of each return, and the signature curve."""
    page, per_year = Page(f"Realized measures of {name}"), ticks.sessions.per_year
    page.text(f"{describe(ticks)} {headline(ticks, measures, level)}")
    for warning in warnings:
        page.warning(warning)

    page.heading("Price and daily volatility")
    figure, axes = new_figure(5.2, rows=2)
    price_panel(axes[0], ticks)
    _daily_panel(axes[1], measures, per_year)
    page.figure(figure, "The price, and each day's realized volatility with its jump days")

    page.heading("Estimators and noise")
    figure, (ax,) = new_figure(2.8)
    draw_signature(ax, curve, per_year)
    finish(ax, "Signature plot", "% a year", "sampling step in seconds")
    page.figure(figure, "Realized volatility by sampling step")
    page.text("Noise and stale prices bend this curve. Choose a step where it is flat.")
    variances = measures[[column for column in _MEASURES if column in measures]]
    table = {
        "column": list(variances),
        "volatility, % a year": 100 * np.sqrt(variances.mean() * per_year),
        "variance over RV": variances.mean() / measures["rv"].mean(),
    }
    page.table(pd.DataFrame(table).rename(index=_MEASURES).round(2))

    page.heading("When prices jumped")
    jumps = returns[returns["jump"]]
    page.text(
        f"The Lee-Mykland test flags {len(jumps):,} of {len(returns):,} returns. Times are the "
        "returns' ends."
    )
    if len(jumps):
        largest = jumps.iloc[np.argsort(-jumps["return"].abs().to_numpy())[:_JUMPS_LISTED]]
        columns = {"return, %": 100 * largest["return"], "local deviations": largest["z"]}
        times = largest.index.strftime("%Y-%m-%d %H:%M:%S")
        page.table(pd.DataFrame(columns).set_axis(times).round(2))
    add_data(page, ticks)
    return page


def _daily_panel(ax: Axes, measures: pd.DataFrame, per_year: int) -> None:
    total, continuous = (100 * np.sqrt(measures[k].to_numpy() * per_year) for k in ("rv", "c"))
    days, jump, few = (
        np.arange(len(measures)),
        measures["jump"].to_numpy(),
        len(measures) < _FEW_DAYS,
    )
    ax.plot(
        days,
        continuous,
        color=BLUE,
        linewidth=1,
        marker="." if few else "",
        label="continuous part",
    )
    ax.vlines(days[jump], continuous[jump], total[jump], color=GREY, linewidth=0.6)
    ax.plot(days[jump], total[jump], ".", color=ORANGE, label="with the day's jumps")
    ax.set(xlim=(-0.5, len(days) - 0.5), ylim=(0, None))
    ax.legend(frameon=False, fontsize=9)
    day_axis(ax, measures.index)
    finish(ax, "Realized volatility", "% a year")
