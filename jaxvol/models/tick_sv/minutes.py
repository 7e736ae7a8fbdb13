"""The minutes of a sample in one flat table, kept for as long as its ticks live."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from jaxvol.data.sessions import Grid
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv import blocks
from jaxvol.models.tick_sv.jumps import BLOCK, Jumps, split_jumps
from jaxvol.models.tick_sv.signature import Signature, signature

# The weight of the latest session in the history that predicts the next one's level.
_RECENT = 0.5

F = TypeVar("F", bound=Callable[..., Any])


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


def _remembered(function: F) -> F:
    """Keep a function's results for as long as its first argument, the ticks, lives."""
    results: WeakKeyDictionary[Ticks, dict[Any, Any]] = WeakKeyDictionary()

    @wraps(function)
    def remembering(ticks: Ticks, *options: Any) -> Any:
        known = results.setdefault(ticks, {})
        if options not in known:
            known[options] = function(ticks, *options)
        return known[options]

    return cast(F, remembering)


@_remembered
def minutes(ticks: Ticks, step: int, causal: bool) -> Minutes:
    """Summarise the ticks at a sampling step. If `causal`, no minute uses a later tick."""
    walk, jumps = split_jumps(ticks, causal=causal)
    table = blocks.summarise(blocks.average(walk, step, causal=causal), step, causal=causal)
    grid = ticks.sessions.grid(f"{BLOCK}s")
    flat = blocks.Blocks(
        *(column[grid.span, (grid.start // BLOCK).astype(int)] for column in table)
    )
    seen = flat.shape > 0
    counts = np.bincount(grid.span, seen)
    totals = np.bincount(grid.span, seen * np.log(flat.local))
    history, total, weight = [np.nan], 0.0, 0.0
    for count, own in zip(counts, totals, strict=True):
        total, weight = (1 - _RECENT) * total + own, (1 - _RECENT) * weight + count
        history.append(total / weight if weight > 0 else np.nan)
    return Minutes(grid, flat, np.array(history), jumps)


@_remembered
def signature_of(ticks: Ticks) -> Signature:
    """Return the variance by sampling step."""
    return signature(split_jumps(ticks, causal=False)[0])
