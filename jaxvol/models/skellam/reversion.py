"""Where the variance stands under the Skellam model, for forecasts in clock time."""

import numpy as np

from jaxvol.data.changes import PriceChanges
from jaxvol.inference.contract import Reversion
from jaxvol.models.spells_to_intervals import search_spans

# The model says nothing of when trades come, so they go on at the pace of the last so many.
_PACE_TRADES = 100


def reversion(
    laws: dict[str, np.ndarray], phi: float, data: PriceChanges, span: np.ndarray, time: np.ndarray
) -> Reversion:
    """Return the state at some times, given each change's distribution.

    The usual variance is the mean of the model's so far, in squared ticks at the latest price.
    """
    assert data.time is not None and data.duration is not None
    assert data.price is not None and data.tick_size is not None
    lasting, seconds, dispersion = (
        np.append(0.0, np.cumsum(x, dtype=float))
        for x in (laws["efficient_variance"], data.duration, laws["dispersion"])
    )
    # The distribution of the change under way is known, unless it depends on its own duration.
    ended, first = search_spans(data.span, data.time, span, time), data.offsets[span]
    latest = np.maximum(np.minimum(ended, data.offsets[span + 1] - 1), 0)
    known = np.maximum(ended if data.step is None else latest + 1, 1)
    usual = lasting[known] / seconds[known]
    if data.step is None:
        begin = np.maximum(known - _PACE_TRADES, first)
        is_open = known > begin
        waited = np.where(is_open, seconds[known] - seconds[begin], 1.0)
        now = np.where(is_open, (lasting[known] - lasting[begin]) / waited, usual)
    else:
        # What the last change's bounce adds is gone after one step, so the dispersion leads.
        share = lasting[known] / dispersion[known]
        now = laws["dispersion"][latest] * share / data.duration[latest]
    unit = (data.tick_size / data.price[latest]) ** 2
    return Reversion(now * unit, usual * unit, (1 - abs(phi)) * known / seconds[known])
