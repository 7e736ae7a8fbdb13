"""How much of a block's variance is measured in the blocks beside it.

A return may straddle two blocks, and the noise filter remembers earlier returns. Both depend on the
times of the ticks. So a made-up price that moves only in every other block is measured at those.
"""

import numpy as np

from jaxvol.models.tick_sv.measuring.averages import divide
from jaxvol.models.tick_sv.measuring.blocks import Blocks, average, working_ratio
from jaxvol.models.tick_sv.measuring.noisy_walk import Filter
from jaxvol.models.tick_sv.measuring.walks import Walk


def spill(walk: Walk, step: int, blocks: Blocks) -> float:
    """Return the share of the made-up price's variance that is found where it has none."""
    # A tick on a whole second ends it. Others lie in the middle of theirs, on average.
    block, ends = walk.clock.block, walk.second + (0.5 if np.any(walk.gap % 1) else 1.0)
    moving = ends // (2 * block) * block + np.minimum(ends % (2 * block), block)
    passed, moved = (np.diff(each, prepend=each[0]) for each in (ends, moving))
    share = np.where(passed > 0, divide(moved, passed), walk.second // block % 2 == 0)
    changes = np.sqrt(share * walk.gap) * np.random.default_rng(0).standard_normal(len(ends))

    averages = average([walk._replace(level=np.cumsum(changes))], step, causal=False)
    working = working_ratio(blocks.noise, blocks.local, step)
    found = Filter(averages.returns, averages.block, working.size)(working).signal
    return max(float(divide(found[1::2].sum(), found.sum())), 0.0)
