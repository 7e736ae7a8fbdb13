"""The panels that show a fit or a posterior. Each draws on axes that it is given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxvol.data.sessions import Sessions, Step
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.axes import BLUE, GREY, ORANGE, OpenTime, clock_marks, day_axis, finish
from jaxvol.report.summaries import ResidualShapes, by_time_of_day, has_volatility

# Beyond this many intervals, steps are too narrow to see.
_MOST_STEPS = 2000


def overview(result: Fit | Posterior, every: Step, level: float) -> Figure:
    """Return the figure of `Result.plot`, managed by pyplot so that it can be shown."""
    from matplotlib import pyplot

    has_clock = has_volatility(result)
    changes = [0.8] if hasattr(result, "change_points") else []
    check_rows = 1 if isinstance(result, Fit) else _trace_rows(result) * 0.6
    heights = [1.3, *changes, 1.0, check_rows] if has_clock else [check_rows]
    figure = pyplot.figure(figsize=(10, 2.4 * sum(heights)), layout="constrained")
    rows = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    if has_clock:
        sessions = result.data.sessions
        if isinstance(result, TickSVResult):
            spot = result.spot_volatility(every, level, informed=True)
        else:
            spot = result.spot_volatility(every, level)
        spot_panel(rows[0].subplots(), spot, sessions, level)
        if hasattr(result, "change_points"):
            _change_panel(rows[1].subplots(), result.change_points(), sessions)
        left, right = rows[-2].subplots(1, 2)
        daily_panel(left, result.integrated_variance(level), level)
        diurnal_panel(right, result, spot)
    if isinstance(result, Fit):
        residual_panels(rows[-1].subplots(1, 3), result)
    else:
        trace_panels(rows[-1], result)
    return figure


def _change_panel(ax: Axes, changes: pd.DataFrame, sessions: Sessions) -> None:
    axis = OpenTime(sessions)
    # A session's first spell is a change by definition.
    x, span = axis.place(changes.index)
    shown = np.diff(span, prepend=-1) == 0
    ax.vlines(x[shown], 0, changes["probability"][shown], color=ORANGE, linewidth=0.6)
    axis.label(ax)
    ax.set_ylim(0, 1)
    finish(ax, "Probability of a change of intensity at each event")


def spot_panel(ax: Axes, spot: pd.DataFrame, sessions: Sessions, level: float) -> None:
    """Draw spot volatility with its band, which is grey where a column `informed` is false."""
    axis, steps = OpenTime(sessions), len(spot) < _MOST_STEPS
    x, (middle, lower, upper, *informed) = axis.broken(100 * spot, steps=steps)
    is_blind = informed[0] == 0 if informed else np.zeros(len(x), bool)
    ax.fill_between(x, lower, upper, (~is_blind).tolist(), color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(x, middle, color=BLUE, linewidth=1.0 if steps else 0.5)
    if is_blind.any():
        # Without steps an interval is one point, and is shaded up to the next.
        shaded = (is_blind if steps else is_blind | np.roll(is_blind, 1)).tolist()
        ax.fill_between(
            x, lower, upper, shaded, color=GREY, alpha=0.4, linewidth=0, label="no tick"
        )
        ax.legend(frameon=False, fontsize=9, loc="upper right")
    axis.label(ax)
    ax.set_ylim(bottom=0)
    finish(ax, f"Spot volatility with its {level:.0%} band", "% a year")


def daily_panel(ax: Axes, daily: pd.DataFrame, level: float) -> None:
    """Draw each session's variance with its band."""
    x, (middle, lower, upper) = np.arange(len(daily)), 1e4 * daily.to_numpy().T
    ax.vlines(x, lower, upper, color=BLUE, alpha=0.35, linewidth=np.clip(100 / len(x), 0.8, 5))
    ax.plot(x, middle, "o", color=BLUE, markersize=np.clip(100 / len(x), 1.2, 4))
    day_axis(ax, daily.index, most=4)
    ax.set(xlim=(-0.5 - 0.02 * len(x), 1.02 * len(x) - 0.5), ylim=(0, 1.05 * upper.max()))
    finish(ax, f"Daily variance with its {level:.0%} band", "(return in %)²")


def diurnal_panel(ax: Axes, result: Fit | Posterior, spot: pd.DataFrame) -> None:
    """Draw the mean volatility by time of day, and the model's curve at the same level."""
    sessions = result.data.sessions
    mean, curve = by_time_of_day(result, spot)
    ax.plot(mean.index, mean, ".", color=BLUE, markersize=4, label="mean of the estimates")
    if curve is not None:
        ax.plot(curve.index, curve, color=ORANGE, label="the model's curve")
        ax.legend(frameon=False, fontsize=9)
    opening = sessions.localize(sessions.open[:1])[0]
    marks = clock_marks(opening, opening + pd.Timedelta(seconds=sessions.length), 7)
    ax.set_xticks((marks - opening).total_seconds() / sessions.length, marks.strftime("%H:%M"))
    ax.set_ylim(0, 1.1 * max(mean.max(), 0 if curve is None else curve.max()))
    finish(ax, f"Volatility by time of day ({sessions.tz})", "% a year")


def residual_panels(axes: Sequence[Axes] | np.ndarray, fit: Fit) -> None:
    """Draw the PIT histogram, the normal QQ plot and the autocorrelations on three axes."""
    shapes = ResidualShapes.of(fit.residuals("uniform").to_numpy())
    axes[0].bar(shapes.centres, shapes.density, 1 / len(shapes.centres), color=BLUE, alpha=0.6)
    axes[0].axhline(1, color=ORANGE)
    finish(axes[0], "Probability integral transforms")

    axes[1].plot(shapes.expected, shapes.observed, ".", color=BLUE, markersize=4)
    axes[1].axline((0, 0), slope=1, color=ORANGE)
    finish(axes[1], "Normal QQ plot", "observed", "expected")

    lags = np.arange(1, len(shapes.correlations) + 1)
    axes[2].bar(lags, shapes.correlations, color=BLUE, width=0.6)
    axes[2].axhspan(-shapes.bound, shapes.bound, color=ORANGE, alpha=0.2, linewidth=0)
    finish(axes[2], "Autocorrelation", "", "lag")


def _trace_rows(posterior: Posterior) -> int:
    return -(-(len(posterior.draws) - len(posterior.fixed)) // 4)


def trace_panels(figure: Figure | SubFigure, posterior: Posterior) -> None:
    """Draw every chain of every free parameter."""
    names = [name for name in posterior.draws if name not in posterior.fixed]
    for number, name in enumerate(names, 1):
        ax = figure.add_subplot(_trace_rows(posterior), min(4, len(names)), number)
        ax.plot(posterior.draws[name].T, linewidth=0.4, alpha=0.7)
        finish(ax, name.replace("$", r"\$"))
