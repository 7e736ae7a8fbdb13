"""The model confidence set of Hansen, Lunde and Nason (2011), by their range statistic."""

import numpy as np

_RESAMPLES = 1000


def p_values(losses: np.ndarray, horizon: int) -> np.ndarray:
    """Return each model's p-value: the set at level `a` holds those with at least `a`.

    Args:
        losses: A row for each origin, and a column for each model. They are resampled in circular
            blocks as long as the root of their number, or the horizon if that is more.
    """
    count, models = losses.shape
    if not np.isfinite(losses).all():
        return np.full(models, np.nan)
    length = min(max(int(np.sqrt(count)), horizon), count)
    totals = np.cumsum(np.vstack([np.zeros(models), losses, losses[:length]]), axis=0)
    blocks = (totals[length:] - totals[:-length])[:count] / length
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, -(-count // length)))
    means, left = losses.mean(axis=0), list(range(models))
    errors, found, highest = blocks[starts].mean(axis=1) - means, np.ones(models), 0.0
    while len(left) > 1:
        gaps = errors[:, left, None] - errors[:, None, left]
        spread = np.sqrt((gaps**2).mean(axis=0))
        # Two models with the same forecasts do not differ.
        spread[spread == 0] = np.inf
        statistics = (means[left, None] - means[left]) / spread
        highest = max(highest, np.mean((gaps / spread).max(axis=(1, 2)) >= statistics.max()))
        found[left.pop(int(statistics.max(axis=1).argmax()))] = highest
    return found
