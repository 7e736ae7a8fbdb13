"""The figure of an event study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jaxvol.report.axes import BLUE, GREY, finish, new_figure


def event_figure(study: pd.DataFrame, level: float) -> Figure:
    """Draw the table of `event_study`. Each interval is a step."""
    figure, (ax,) = new_figure(3.6)
    starts = (study.index / pd.Timedelta("1min")).to_numpy()
    # A lone interval ends at the event or begins there.
    width = starts[1] - starts[0] if len(starts) > 1 else -starts[0] or 1.0
    edges = np.append(starts, starts[-1] + width)
    ratio, lower, upper = (
        np.append(study[x], study[x].iloc[-1]) for x in ("ratio", "lower", "upper")
    )
    ax.fill_between(edges, lower, upper, step="post", color=BLUE, alpha=0.2, linewidth=0)
    ax.step(edges, ratio, where="post", color=BLUE, linewidth=1.4)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    ax.set(yscale="log", xlim=(edges[0], edges[-1]))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    title = (
        f"Volatility around {study['events'].max()} events, with the {level:.0%} band of the mean"
    )
    finish(ax, title, "Times the usual", "Minutes from the event")
    return figure
