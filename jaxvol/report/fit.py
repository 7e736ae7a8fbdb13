"""The report of `jaxvol fit`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.data.ticks import Ticks
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report import figures
from jaxvol.report.axes import BLUE, ORANGE, finish, new_figure
from jaxvol.report.page import Page

_DETAIL_DAYS = 3
_MIN_RESIDUALS = 10
_BAND_HOLDS = {
    "state": "uncertainty about the hidden state, at the estimated parameters",
    "parameters": "uncertainty about the parameters only, so it is narrower than the true error",
    "both": "uncertainty about the hidden state and the parameters",
}


def fit_report(
    name: str,
    ticks: Ticks,
    result: Fit | Posterior,
    spot: pd.DataFrame,
    daily: pd.DataFrame,
    level: float,
    warnings: Sequence[str] = (),
) -> Page:
    """Lay out a fit or a posterior, with the tables that were computed from it."""
    page, sessions, model = Page(f"Volatility of {name}"), result.data.sessions, result.model
    mean = np.sqrt(daily["variance"].mean() * sessions.per_year)
    page.text(f"{describe(ticks)} Volatility while open averages {mean:.1%} a year.")
    page.text(f"{type(model).__name__}: {result.status}. {result.message}")
    for warning in warnings:
        page.warning(warning)

    page.heading("Price and volatility")
    jumps = result.jumps() if isinstance(result, TickSVResult) else None
    extras = figures.model_panels(result)
    figure, axes = new_figure(5.2 + 2.2 * len(extras), rows=2 + len(extras))
    figures.price_panel(axes[0], ticks.select(str(sessions.dates[0])), jumps)
    figures.spot_panel(axes[1], spot, sessions, level)
    for ax, draw in zip(axes[2:], extras, strict=True):
        draw(ax)
    page.figure(figure, "The price, and spot volatility with its band")
    if len(sessions.dates) > 2 * _DETAIL_DAYS:
        recent = sessions.take(np.flatnonzero(sessions.day > sessions.day[-1] - _DETAIL_DAYS))
        figure, ax = new_figure(2.6)
        figures.spot_panel(ax, spot[recent.localize(recent.open[:1])[0] :], recent, level)
        finish(ax, f"The last {_DETAIL_DAYS} sessions", "% a year")
        page.figure(figure, "Spot volatility in the last sessions")
    band = "both" if isinstance(result, Posterior) and model._band == "state" else model._band
    page.text(f"The band holds {_BAND_HOLDS[band]}.")
    figure, axes = new_figure(3.0, columns=2)
    figures.daily_panel(axes[0], daily, level)
    figures.diurnal_panel(axes[1], result, spot)
    page.figure(figure, "Daily variance, and volatility by time of day")

    if isinstance(result, TickSVResult):
        _add_noise_and_jumps(page, result, jumps, daily)
    _add_checks(page, result)
    page.heading("Parameters")
    page.text(repr(model))
    page.table(result.to_frame())
    add_data(page, ticks, [n for n in getattr(result.data, "notes", ()) if n not in ticks.notes])
    return page


def describe(ticks: Ticks) -> str:
    """Say in a sentence how much data there is."""
    dates = ticks.sessions.dates
    days = f"{len(dates)} sessions, {dates[0]} to {dates[-1]}" if len(dates) > 1 else dates[0]
    return f"{len(ticks):,} {ticks.kind} in {days} ({ticks.sessions.name})."


def add_data(page: Page, ticks: Ticks, notes: Sequence[str] = ()) -> None:
    """Add what was assumed in reading, and the rows that each cleaning rule dropped."""
    page.heading("Data")
    for note in (*ticks.notes, *notes):
        page.text(note)
    if ticks.cleaning:
        page.table(pd.Series(ticks.cleaning, name="rows dropped").to_frame())


def _add_noise_and_jumps(
    page: Page, result: TickSVResult, jumps: pd.DataFrame, daily: pd.DataFrame
) -> None:
    page.heading("Noise and jumps")
    signature, step = result.signature(), result.model.step
    figure, ax = new_figure(2.8)
    ax.plot(100 * signature["realized"], "o-", color=ORANGE, label="plain realized volatility")
    ax.plot(100 * signature["volatility"], "o-", color=BLUE, label="net of noise")
    ax.axvline(step, color=BLUE, linestyle=":", label=f"step in use: {step:g} s")
    ax.set_xscale("log")
    ax.set_xticks(signature.index, [f"{seconds:g}" for seconds in signature.index])
    ax.minorticks_off()
    ax.set_ylim(0, 110 * signature.max(axis=None))
    ax.legend(frameon=False, fontsize=9)
    finish(ax, "Signature plot, without jumps", "% a year", "sampling step in seconds")
    page.figure(figure, "Volatility by sampling step")
    page.text("What the variance is measured by, and the weight of each:")
    page.table(result.measurements().round(3))
    squares = float((jumps["size"] ** 2).sum())
    share = squares / (squares + daily["variance"].sum())
    page.text(f"Jumps kept out of the variance: {len(jumps):,}, with {share:.1%} of the total.")
    if len(jumps):
        largest = jumps.iloc[np.argsort(-jumps["size"].abs().to_numpy())[:10]]
        times = largest.index.strftime("%Y-%m-%d %H:%M:%S")
        page.table(pd.DataFrame({"size, %": 100 * largest["size"].to_numpy()}, times).round(3))


def _add_checks(page: Page, result: Fit | Posterior) -> None:
    if isinstance(result, Posterior):
        page.heading("Sampler diagnostics")
        chains, draws = result.stats["diverging"].shape
        page.text(
            f"{chains} chains of {draws:,} NUTS draws, {result.divergences} divergences, mean "
            f"acceptance {result.stats['acceptance_rate'].mean():.2f}. {result.message}"
        )
        figure, ax = new_figure(figures.trace_height(result))
        ax.remove()
        figures.trace_panels(figure, result)
        page.figure(figure, "The chains of each parameter")
        _add_residual_checks(page, result.model.at(result.params, result.data, dtype=result.dtype))
    else:
        _add_residual_checks(page, result)


def _add_residual_checks(page: Page, result: Fit) -> None:
    page.heading("Residual checks")
    if len(result.residuals()) < _MIN_RESIDUALS:
        page.text("There are too few residuals to check.")
        return
    figure, axes = new_figure(2.8, columns=3)
    figures.residual_panels(axes, result)
    page.figure(figure, "Histogram, QQ plot and autocorrelation of the residuals")
    page.table(result.diagnostics())
    page.text(
        f"Log-likelihood {result.log_likelihood:,.1f} on {result.nobs:,} observations. In a large "
        "sample these tests reject for departures that are too small to matter: judge by the plots."
    )
