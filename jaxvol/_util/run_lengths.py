"""Runs of equal labels in an array."""

import numpy as np


def run_starts(labels: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return the positions at which a run begins. With other labels, a change in any ends it."""
    begins = np.ones(len(labels), bool)
    np.not_equal(labels[1:], labels[:-1], out=begins[1:])
    for each in others:
        begins[1:] |= each[1:] != each[:-1]
    return np.flatnonzero(begins)


def run_lengths(starts: np.ndarray, size: int) -> np.ndarray:
    """Return the length of each run, given where they begin in an array of this size."""
    return np.diff(starts, append=size)
