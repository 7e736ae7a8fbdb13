"""The squared jumps to expect. Jumps cluster, so they are forecast by averages of the latest."""

import numpy as np

from jaxvol.models.tick_sv.measuring.averages import decaying_sums
from jaxvol.models.tick_sv.tables.profile import Profile

# The averages' memories in seconds of open time, and their weights.
_MEMORIES, _WEIGHTS = np.array([600.0, 7200.0, 120_000.0]), np.array([0.1, 0.3, 0.6])
# One block's jumps count as at most the variance of this many seconds, a stock's session.
LARGEST = 23_400.0


def first_means(profile: Profile) -> np.ndarray:
    """Return the averages before any block."""
    return np.full(len(_MEMORIES), profile.jump_level)


def means(
    cut: np.ndarray, local: np.ndarray, season: np.ndarray, block: int, first: np.ndarray
) -> np.ndarray:
    """Return the averages before each block and after the last, `(assets, memories, blocks + 1)`.

    Args:
        cut, local, season: Columns of a causal table, with a row for each asset.
    """
    rates = np.minimum(cut**2, LARGEST * local) / season / block
    pairs = zip(first.T, np.exp(-block / _MEMORIES), strict=True)
    return np.stack([decaying_sums(np.c_[x, (1 - d) * rates], d) for x, d in pairs], axis=1)


def ahead(latest: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the squared jumps per second at a usual time of day, so long after these averages."""
    fading = _WEIGHTS[:, None] * np.exp(-seconds / _MEMORIES[:, None])
    return latest[-1] + (fading * (latest - latest[-1])).sum(axis=0)
