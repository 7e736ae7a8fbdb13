"""The figure of a change-point fit, by event number."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def intensity_figure(table: pd.DataFrame, firsts: np.ndarray, level: float) -> Figure:
    """Draw the table of `CPDFit.intensity`. The spells `firsts` begin a series."""
    spell = np.arange(len(table))
    figure = Figure(figsize=(10, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    above.fill_between(spell, table["lower"], table["upper"], alpha=0.3, linewidth=0)
    above.plot(spell, table["intensity"].to_numpy(), linewidth=0.8)
    above.set(yscale="log", ylabel=f"Intensity, {level:.0%} band")
    within = ~np.isin(spell, firsts)
    below.vlines(spell[within], 0, table["change_probability"].to_numpy()[within], lw=0.8)
    below.set(xlabel="Event", ylabel="Change probability", ylim=(0, 1))
    return figure
