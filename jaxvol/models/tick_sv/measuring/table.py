"""The minutes of a sample in one flat table, kept for as long as its ticks live."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.caching import remembered
from jaxvol.data.sessions import Grid
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.measuring import blocks
from jaxvol.models.tick_sv.measuring.jumps import BLOCK, Jumps, split_jumps
from jaxvol.models.tick_sv.measuring.signature import Signature

# The history that predicts a session's level is the mean of a short and a long moving average.
# These are the weights that each gives the latest session.
_RECENT = np.array([0.6, 0.08])
_SAMPLE_SECONDS = 750_000


class Minutes(NamedTuple):
    """Every minute of every span.

    Attributes:
        blocks: Their observations, flat.
        history: For each span and one more, the recent mean log variance before it; NaN at first.
    """

    grid: Grid
    blocks: blocks.Blocks
    history: np.ndarray
    jumps: Jumps

    @property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.grid.span)

    @property
    def first_level(self) -> float:
        """The mean log variance of the first span that has one."""
        return float(self.history[np.argmax(np.isfinite(self.history))])


@remembered
def minutes(ticks: Ticks, step: int, causal: bool) -> Minutes:
    """Summarise the ticks at a sampling step. If `causal`, no minute uses a later tick."""
    walks, jumps = split_jumps(ticks, causal=causal)
    table = blocks.summarise(blocks.average(walks, step, causal=causal), step, causal=causal)
    grid = ticks.sessions.grid(f"{BLOCK}s")
    flat = blocks.Blocks(
        *(column[grid.span, (grid.start // BLOCK).astype(int)] for column in table)
    )
    seen = flat.shape > 0
    counts = np.bincount(grid.span, seen)
    totals = np.bincount(grid.span, seen * np.log(flat.local))
    return Minutes(grid, flat, level_history(totals, counts), jumps)


def level_history(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `Minutes.history`, given each span's sum of log variances and their number."""
    history, total, weight = [np.nan], np.zeros(2), np.zeros(2)
    for own, count in zip(totals, counts, strict=True):
        total, weight = (1 - _RECENT) * total + own, (1 - _RECENT) * weight + count
        history.append(np.mean(total / weight) if weight.all() else np.nan)
    return np.array(history)


@remembered
def chosen_step(ticks: Ticks) -> int:
    """Return the sampling step that the data call for."""
    return signature_of(ticks).choose()


def signature_of(ticks: Ticks) -> Signature:
    """Return the variance by sampling step, from sessions spread evenly over a long sample."""
    spans = len(ticks.sessions.open)
    wanted = max(int(_SAMPLE_SECONDS // ticks.sessions.seconds.max()), 1)
    if spans > wanted:
        chosen = np.linspace(0, spans - 1, wanted).round().astype(int)
        rows = np.concatenate([np.arange(*ticks.offsets[span : span + 2]) for span in chosen])
        offsets = np.r_[0, np.cumsum(np.diff(ticks.offsets)[chosen])]
        ticks = Ticks(ticks.time[rows], ticks.price[rows], ticks.sessions.take(chosen), offsets)
    return Signature(split_jumps(ticks, causal=False)[0])
