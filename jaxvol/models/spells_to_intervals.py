"""From the variance of consecutive spells to that of clock intervals."""

from collections.abc import Callable

import numpy as np

from jaxvol.data.sessions import Grid

_LEAST_SPELLS = 10


def search_spans(
    span: np.ndarray, time: np.ndarray, at_span: np.ndarray, at_time: np.ndarray
) -> np.ndarray:
    """Count the sorted pairs `(span, time)` that lie at or before each `(at_span, at_time)`."""
    return np.searchsorted(span + 1j * time, at_span + 1j * at_time, side="right")


def spreader(
    span: np.ndarray,
    start: np.ndarray,
    length: np.ndarray,
    grid: Grid,
    known: np.ndarray | None = None,
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a map from each spell's variance, `(paths, spells)`, to `(paths, intervals)`.

    A spell's variance is spread evenly over it. Time before a span's first spell, or after its
    last, gets the mean rate of the stretch next to it: as long, and of ten spells at least.

    Args:
        span, start, length: The spells, in order. Those of a span adjoin.
        known: When each spell's variance becomes known. If given, an interval uses only the
            spells that are known by its end.
    """
    first = np.searchsorted(span, grid.span)
    stop = np.searchsorted(span, grid.span, side="right")
    if known is not None:
        stop = search_spans(span, known, grid.span, grid.end)
    end = start + length
    head, last = np.minimum(first, len(span) - 1), np.maximum(stop - 1, 0)
    low, high = start[head], end[last]
    blind = (stop <= first) | (high <= low)
    head_end = np.maximum(end[np.minimum(head + _LEAST_SPELLS - 1, last)], 2 * low)
    tail_start = np.minimum(start[np.maximum(stop - _LEAST_SPELLS, head)], 2 * high - grid.end)

    # Each interval is a weighted sum of three stretches of the known spells.
    begins = np.clip([grid.start, low, tail_start], low, high)
    ends = np.clip([grid.end, head_end, high], low, high)
    before = np.clip(low, grid.start, grid.end) - grid.start
    after = grid.end - np.clip(high, grid.start, grid.end)
    widths = np.where(ends > begins, ends - begins, np.inf)
    weights = np.stack([np.ones_like(low), before / widths[1], after / widths[2]])
    times = np.stack([begins, ends])
    spell = np.clip(search_spans(span, start, grid.span, times) - 1, head, last)
    share = (times - start[spell]) / np.where(length > 0, length, np.inf)[spell]
    waited = ((grid.end - grid.start) / grid.end)[blind]

    def spread(variance: np.ndarray) -> np.ndarray:
        total = np.cumsum(variance, axis=1, dtype=float) - variance
        whole = total[:, spell[1]] - total[:, spell[0]]
        parts = share[1] * variance[:, spell[1]] - share[0] * variance[:, spell[0]]
        result = (weights * (whole + parts)).sum(axis=1)
        # With nothing to go by, the wait since the open is credited with one spell.
        result[:, blind] = waited * variance[:, head[blind]]
        return np.maximum(result, 0.0)

    return spread
