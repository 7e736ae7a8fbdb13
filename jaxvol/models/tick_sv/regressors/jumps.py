"""The price jumps that come with each kind of announcement."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxvol.models.tick_sv.calibration import Calibration, EventJump
from jaxvol.models.tick_sv.measuring.history import LARGEST_JUMP

# Before any event, a jump has this chance, on the evidence of one event.
_PRIOR_CHANCE = 0.25


def learn(
    hits: Mapping[str, np.ndarray], squares: np.ndarray, is_seen: np.ndarray, prior_square: float
) -> tuple[EventJump, ...]:
    """Count the jumps in the events' bins. Squares are in seconds of the recent days' variance."""
    found = []
    for kind, is_hit in hits.items():
        own = np.minimum(squares[is_hit & is_seen], LARGEST_JUMP)
        count = np.count_nonzero(own)
        chance, square = (count + _PRIOR_CHANCE) / (len(own) + 1), own.sum() + prior_square
        found.append(EventJump(kind, len(own), float(chance), float(square / (count + 1))))
    return tuple(found)


def expected(
    calibrations: Sequence[Calibration], hits: Mapping[str, np.ndarray], size: int
) -> np.ndarray:
    """Return the number of such jumps and their squares, as `(2, assets, bins)`."""
    found = np.zeros((2, len(calibrations), size))
    for asset, calibration in enumerate(calibrations):
        for own in calibration.events:
            found[:, asset, hits[own.kind]] += [[own.chance], [own.chance * own.square]]
    return found
