"""The report of `jaxvol forecast`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.har import HARFit
from jaxvol.forecast.harcjn.model import HARCJNFit
from jaxvol.forecast.likelihood.garch import GARCHFit
from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.report.axes import BLUE, GREY, ORANGE, day_axis, finish, marked, new_figure
from jaxvol.report.page import Page
from jaxvol.report.summaries import add_data

ForecastingFit = PooledHARFit | HARFit | HARCJNFit | GARCHFit

_RECENT_DAYS = 66
# A squared return can be all but zero. The log axis ends at this share of the lowest forecast.
_LOWEST_SHOWN = 0.01
_COLOURS = (BLUE, ORANGE, "#2e8b57", "#8e44ad", "#b03a2e", "#148f99", "#7d6608", "#c2185b", "black")
_SCORES = {
    "n": "forecasts",
    "rmse": "RMSE",
    "mae": "MAE",
    "qlike": "QLIKE",
    "mz_slope": "MZ slope",
    "mz_r2": "MZ R²",
    "dm": "DM",
    "dm_p_value": "DM p-value",
}


class Outlook(NamedTuple):
    """A model's label, its fit, and its forecast by horizon.

    Attributes:
        of_log_returns: Whether the variances are known to be those of log returns.
    """

    label: str
    fit: ForecastingFit
    forecast: pd.DataFrame
    of_log_returns: bool

    def headline(self) -> str:
        """Say what was fitted and what it expects."""
        data, variance = _days_of(self.fit), self.forecast["variance"]
        if variance.index.nlevels > 1:
            first = variance.xs(1, level="horizon")
            return (
                f"{self.label} on {len(first):,} assets expects variances of "
                f"{self._spoken(first.min())} to {self._spoken(first.max())} on the next day."
            )
        expected = f"{self._spoken(variance.iloc[0])} on the next day"
        if len(variance) > 1:
            expected += f", and {self._spoken(variance.iloc[-1])} a day over {len(variance)} days"
        return (
            f"{self.label} on {len(data):,} days, {data.name_day(0)} to {data.name_day(-1)}, "
            f"expects a variance of {expected}."
        )

    def _spoken(self, variance: float) -> str:
        number = np.format_float_positional(variance, 4, fractional=False, trim="-")
        if self.of_log_returns and variance > 0:
            return f"{number} (a move of about {np.sqrt(variance):.2%})"
        return number


def forecast_report(
    name: str,
    outlook: Outlook,
    results: pd.DataFrame | None,
    scores: pd.DataFrame | None,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Page:
    """Lay out a daily model's forecast by horizon, its backtest if any, and its parameters."""
    label, fit, forecast, _ = outlook
    page = _begun(name, outlook, warnings)
    has_horizons = len(forecast) > 1 or "lower" in forecast
    figure, axes = new_figure(3.0, columns=2 if has_horizons else 1)
    _recent_panel(axes[0], fit, forecast)
    if has_horizons:
        _horizon_panel(axes[1], forecast)
    for ax in axes:
        ax.ticklabel_format(axis="y", style="plain")
    page.figure(figure, "Recent daily variance, and the forecast by horizon")
    rows = forecast.loc[sorted({1, min(5, len(forecast)), len(forecast)})]
    page.table(rows.rename(index=_span).T)
    if "lower" in forecast:
        page.text("The band is the model's 90% range of outcomes, at the estimated parameters.")

    if results is not None and scores is not None:
        page.heading("Backtest")
        figure, (ax,) = new_figure(3.2)
        _backtest_panel(ax, results[results["horizon"] == 1])
        page.figure(figure, "Out-of-sample forecasts against what happened")
        table = scores[list(_SCORES)].dropna(axis=1, how="all").rename(columns=_SCORES)
        table = table.round(dict.fromkeys(list(_SCORES.values())[3:], 3))
        page.table(table.set_axis([f"{model}, {h}-day mean" for h, model in table.index]))
        beats = f" A negative Diebold-Mariano statistic (DM) beats {label} in squared error."
        page.text(
            "Each forecast used only the days before it. Lower losses are better, and an unbiased "
            "forecast has a Mincer-Zarnowitz (MZ) slope of 1." + (beats if "DM" in table else "")
        )

    return _ended(page, fit, notes)


def panel_report(
    name: str,
    outlook: Outlook,
    scores: pd.DataFrame | None,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Page:
    """Lay out the forecasts of many assets, a row for each."""
    page, table = _begun(name, outlook, warnings), outlook.forecast["variance"].unstack()
    table = table[sorted({1, min(5, table.shape[1]), table.shape[1]})]
    page.table(table.rename(columns=_span))
    if scores is not None:
        page.heading("Backtest")
        page.table(scores["qlike"].droplevel("model").unstack().rename(columns=_span).round(3))
        page.text("QLIKE, of which less is better. Each forecast used only the days before it.")
    return _ended(page, outlook.fit, notes)


def _span(days: int) -> str:
    return f"mean of the next {days} days" if days > 1 else "next day"


def _days_of(fit: ForecastingFit) -> DailySeries:
    """Return the fitted days, of the first asset if there are several."""
    return fit.data.assets[0].days if isinstance(fit, PooledHARFit) else fit.data


def _begun(name: str, outlook: Outlook, warnings: Sequence[str]) -> Page:
    page, is_known = Page(f"Variance forecast for {name}"), outlook.of_log_returns
    units = "of log returns, not annualised" if is_known else "in the units of the data"
    page.text(f"{outlook.headline()} Variances are {units}.")
    for warning in warnings:
        page.warning(warning)
    page.heading("Forecast")
    return page


def _ended(page: Page, fit: ForecastingFit, notes: Sequence[str]) -> Page:
    page.heading("Parameters")
    page.text(f"{fit.model!r}: {fit.status}. {fit.message}")
    page.table(fit.to_frame())
    add_data(page, None, notes)
    return page


def _recent_panel(ax: Axes, fit: ForecastingFit, forecast: pd.DataFrame) -> None:
    outcome = fit.model.outcome(days := _days_of(fit))[-_RECENT_DAYS:]
    ax.plot(np.arange(1 - len(outcome), 1), outcome, color=GREY, linewidth=1, label="outcome")
    ax.plot(1, forecast["variance"].iloc[0], "o", color=BLUE, label="forecast")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize=9)
    finish(ax, "The latest days", "daily variance", f"days from {days.name_day(-1)}")


def _horizon_panel(ax: Axes, forecast: pd.DataFrame) -> None:
    days = forecast.index
    ax.plot(days, forecast["variance"], ".-", color=BLUE, label="total")
    if "lower" in forecast:
        ax.fill_between(days, forecast["lower"], forecast["upper"], color=BLUE, alpha=0.15, lw=0)
        for part, colour in zip(("continuous", "jump", "overnight"), _COLOURS[1:], strict=False):
            ax.plot(days, forecast[part], color=colour, linewidth=1, label=part)
        ax.legend(frameon=False, fontsize=9, ncols=4, loc="upper left", columnspacing=1)
    ax.set_ylim(min(0, forecast["variance"].min()), 1.15 * ax.get_ylim()[1])
    ax.set_xticks(days[marked(len(days))])
    finish(ax, "Mean over the days ahead", "daily variance", "days ahead")


def _backtest_panel(ax: Axes, results: pd.DataFrame) -> None:
    models = results.groupby("model", sort=False)
    first = results[results["model"] == results["model"].iloc[0]]
    ax.plot(first["actual"].to_numpy(), ".", color=GREY, markersize=2.5, label="outcome")
    for (name, rows), colour in zip(models, _COLOURS, strict=False):
        ax.plot(rows["forecast"].to_numpy(), color=colour, linewidth=0.9, label=name)
    ax.set_yscale("log")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], _LOWEST_SHOWN * results["forecast"].min()))
    ax.legend(frameon=False, fontsize=9, ncols=5, loc="lower right", bbox_to_anchor=(1, 0.97))
    day_axis(ax, pd.Index(first["target"]))
    finish(ax, "One day ahead, out of sample", "daily variance")
