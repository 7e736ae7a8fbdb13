"""What the `plot` methods of the daily fits and the plots by step draw."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def _or_new(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots()[1] if ax is None else ax


def draw_signature(ax: Axes | None, curve: pd.Series, per_year: int) -> Axes:
    """Draw the result of `signature`."""
    volatility = 100 * np.sqrt(curve * per_year)
    ax = _by_step(ax, volatility, "Realized volatility, % a year")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return ax


def draw_epps(ax: Axes | None, curve: pd.Series) -> Axes:
    """Draw the result of `epps`."""
    return _by_step(ax, curve, "Mean correlation")


def _by_step(ax: Axes | None, curve: pd.Series, label: str) -> Axes:
    ax = _or_new(ax)
    ax.plot(curve.index, curve.to_numpy(), marker="o")
    marks = curve.index[np.diff(np.log(curve.index), prepend=-np.inf) > 0.3]
    ax.set_xlim(curve.index[0] / 1.3, curve.index[-1] * 1.3)
    ax.set(xscale="log", xlabel="Seconds between prices", ylabel=label)
    ax.set_xticks(marks, [f"{seconds:g}" for seconds in marks])
    ax.minorticks_off()
    return ax


def draw_fitted(ax: Axes | None, table: pd.DataFrame) -> Axes:
    """Draw daily variances and their in-sample forecasts."""
    return table.plot(ax=_or_new(ax), logy=True, linewidth=0.8, ylabel="Daily variance")


def filtered_figure(table: pd.DataFrame) -> Figure:
    """Return a panel for each column of one-step predictions."""
    size, marker = (9, 1 + 1.6 * table.shape[1]), "." if len(table) == 1 else ""
    axes = table.plot(subplots=True, linewidth=0.8, figsize=size, marker=marker, x_compat=True)
    return axes[0].figure
