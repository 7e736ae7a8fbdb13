"""Looking at a few of many rows, where that is enough to judge them all."""

import numpy as np


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Return a view of at most so many values, evenly spaced from the first on."""
    return values[:: len(values) // most + 1]
