"""The passes over the ticks. Their results are small, and are kept while the ticks live."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util.caching import remembered
from jaxvol.data.sessions import SECOND, Grid
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.gauges import readings
from jaxvol.models.tick_sv.gauges.readings import Reading
from jaxvol.models.tick_sv.measuring.averages import Averager
from jaxvol.models.tick_sv.measuring.blocks import Blocks, average, summarise
from jaxvol.models.tick_sv.measuring.freezes import without_freezes
from jaxvol.models.tick_sv.measuring.jumps import Jumps, split_jumps, suspect_squares
from jaxvol.models.tick_sv.measuring.signature import Signature, useful_steps
from jaxvol.models.tick_sv.measuring.spill import spill
from jaxvol.models.tick_sv.measuring.walks import Clock, bar_length, block_length, with_opens

# The step is chosen from about this many blocks: 30 sessions of a stock.
_SAMPLE_BLOCKS = 12_500


class Sample(NamedTuple):
    """What the ticks say of each block, `(spans, blocks)`, before a profile is applied.

    Attributes:
        blocks: The returns' observations.
        returns, jumped: The change of the log price, and the part of it that was cut out.
        covered: The seconds that the block's returns cover, gaps included.
        suspect, squares: The sum of squared moves that may be small jumps, and that of all moves.
        spill: The share of a block's variance that the returns find in the blocks beside it. It is
            0 without hindsight.
    """

    clock: Clock
    blocks: Blocks
    readings: Mapping[str, Reading]
    jumps: Jumps
    returns: np.ndarray
    jumped: np.ndarray
    covered: np.ndarray
    suspect: np.ndarray
    squares: np.ndarray
    spill: float


@remembered
def measure(
    ticks: Ticks, step: int, block: int, causal: bool, gauges: tuple[str, ...] | None = None
) -> Sample:
    """Summarise the ticks at a sampling step. If `causal`, no block uses a later tick.

    Args:
        gauges: Those to read; by default all that are on offer.
    """
    ticks, clock = (
        with_opens(without_freezes(ticks, causal=causal)),
        Clock.of(ticks.sessions, block),
    )
    split = split_jumps(ticks, clock, causal=causal)
    averages = average(split.walks, step, causal=causal)
    if gauges is None:
        gauges = tuple(readings.names_on_offer(ticks, useful_steps(split.walks)[0], step))
    means, total = Averager(causal=causal), partial(clock.total, split.moves.when)
    blocks = summarise(averages, step, means)
    return Sample(
        clock,
        blocks,
        {name: readings.read(name, ticks, split, causal=causal) for name in gauges},
        split.jumps,
        total(split.moves.size),
        clock.total(split.moves.when[split.is_cut], split.moves.size[split.is_cut]),
        averages.total(averages.returns.signal + 2 * averages.returns.signal_link),
        *suspect_squares(split.moves.size, split.scores, split.is_cut, total, means),
        0.0 if causal else spill(split.walks[0], step, blocks),
    )


def is_informed(ticks: Ticks, grid: Grid) -> np.ndarray:
    """Tell which intervals hold a tick, or a part of a bar. A frozen price's repeats are none."""
    ticks = without_freezes(ticks, causal=False)
    start, end = ticks.sessions.open[grid.span] + np.rint(np.stack(grid[1:]) * SECOND).astype(
        np.int64
    )
    if ticks.kind == "bars":
        end += bar_length(ticks) - 1
    after, up_to = np.searchsorted(ticks.time, [start, end], "right")
    after = np.where(grid.start == 0, ticks.offsets[grid.span], after)
    return np.minimum(up_to, ticks.offsets[grid.span + 1]) > after


@remembered
def chosen_step(ticks: Ticks) -> int:
    """Return the sampling step that the data call for."""
    return signature_of(ticks).choose()


def signature_of(ticks: Ticks) -> Signature:
    """Return the variance by sampling step, from sessions spread evenly over a long sample."""
    block, ticks = block_length(ticks), without_freezes(ticks, causal=False)
    ticks = with_opens(ticks)
    spans = len(ticks.sessions.open)
    wanted = max(int(_SAMPLE_BLOCKS * block // ticks.sessions.seconds.max()), 1)
    if spans > wanted:
        chosen = np.linspace(0, spans - 1, wanted).round().astype(int)
        rows = np.concatenate([np.arange(*ticks.offsets[span : span + 2]) for span in chosen])
        offsets = np.r_[0, np.cumsum(np.diff(ticks.offsets)[chosen])]
        ticks = Ticks(ticks.time[rows], ticks.price[rows], ticks.sessions.take(chosen), offsets)
    return Signature(split_jumps(ticks, Clock.of(ticks.sessions, block), causal=False).walks)
