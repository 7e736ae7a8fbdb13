"""Mean realized variance against the sampling step, which shows where noise sets in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util.hooks import Hook
from jaxvol.data.sessions import SECOND, Step
from jaxvol.realized.power import realized_variance
from jaxvol.realized.sampling import SPARSE_STEP, Prices, Sampler, need_ticks, step_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_plot_signature: Hook[["Axes | None", pd.Series, float], "Axes"] = Hook("plot_signature")

_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600)
# From `SPARSE_STEP` on, returns are few enough to gain from this many shifted grids.
_GRIDS = 5


def signature(data: Prices, every: Sequence[Step] | None = None) -> pd.Series:
    """Return the mean daily RV at each step, indexed by the step in seconds.

    The default steps run up to an hour, from half the typical time between ticks or from a bar's
    length. Steps of five minutes and more are averaged over five shifted grids.
    """
    ticks = need_ticks(data, "The signature plot")
    if every is None:
        gap = np.median(np.diff(ticks.time)) / SECOND if len(ticks) > 1 else 0.0
        least = min(gap if ticks.kind == "bars" else gap / 2, _STEPS[-1])
        every = [f"{seconds}s" for seconds in _STEPS if seconds >= least]
    sampler, means = Sampler.of(ticks), {}
    for step in step_list(every):
        shifts = np.arange(_GRIDS) / _GRIDS if step >= SPARSE_STEP else [0.0]
        daily = np.concatenate(
            [realized_variance(sampler.returns(pd.Timedelta(step), s)) for s in shifts]
        )
        means[step / SECOND] = pd.Series(daily).mean()
    return pd.Series(means, name="rv").rename_axis("seconds").sort_index()


def signature_plot(
    data: Prices, every: Sequence[Step] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw `signature` as annualised volatility, and return the matplotlib axes."""
    ticks = need_ticks(data, "The signature plot")
    return _plot_signature(ax, signature(ticks, every), ticks.sessions.per_year)
