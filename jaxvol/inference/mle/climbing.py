"""One quasi-Newton search, as a generator: it yields a point and is sent what was found there.

So many searches can share their calls to a device, and each stops when it is done.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxvol.inference.objective import Scores

_MOST_STEPS, _MOST_TRIALS, _REMEMBERED_STEPS = 200, 20, 30
# A longer step can land where a transform is flat, and the gradient no longer points back.
_LONGEST_STEP = 2.0
# A step must gain this share of what its slope promises. One that fails is cut to within these.
_RISE, _CUTS = 1e-4, (0.1, 0.5)
# After so many steps, a search gives up if this many times the gain that it expects would not do.
_FEWEST_STEPS, _HOPE = 4, 10.0


class Found(NamedTuple):
    """One asset's `Scores`, over all its chunks."""

    value: float
    gradient: np.ndarray
    by_lane: np.ndarray
    prior_bends: np.ndarray

    @classmethod
    def of(cls, chunks: Sequence[Scores]) -> "Found":
        value, gradient, by_lane, bends = (
            np.array([x[k] for x in chunks], float) for k in range(4)
        )
        if not np.isfinite(value).all() or not np.isfinite(gradient).all():
            value, gradient = np.full_like(value, -np.inf), np.zeros_like(gradient)
        return cls(value.sum(), gradient.sum(axis=0), np.concatenate(by_lane), bends[0])


# Returns an estimate of the inverse of the negative Hessian at a point, zero for what is held.
Spread = Callable[[np.ndarray, Found], np.ndarray]
_Steps = Generator[np.ndarray, Found, float]


@dataclass
class Climb:
    """One search over some chunks. It can go on later, with what its steps have shown.

    Attributes:
        here: What was found at `u`, once that has been asked.
        history: Each step, and the fall in the gradient along it.
    """

    chunks: range
    u: np.ndarray
    spread: Spread
    here: Found | None = None
    history: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def steps(self, tolerance: float, to_beat: float, eps: float, cells: float) -> _Steps:
        """Climb until less than `tolerance` is expected to be left. Values are rounded to `eps`."""
        here = self.here = self.here or (yield self.u)
        for count in range(_MOST_STEPS if np.isfinite(here.value) else 0):
            inverse, remembered = self.spread(self.u, here), self.history[-_REMEMBERED_STEPS:]
            direction = _corrected(inverse, remembered, here.gradient)
            slope = here.gradient @ direction
            is_hopeless = count >= _FEWEST_STEPS and here.value + _HOPE * slope / 2 < to_beat
            if not slope / 2 > tolerance or is_hopeless:
                break
            length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
            noise = 20 * eps * (abs(here.value) + cells)
            for _ in range(_MOST_TRIALS):
                there = yield self.u + length * direction
                rise, turned = there.value - here.value, there.gradient @ direction < -slope
                # Within the value's rounding error, only the slope tells a good step from a bad.
                if rise > _RISE * length * slope + noise or (rise > -noise and not turned):
                    break
                # The top of the parabola through both ends.
                length *= np.clip(length * slope / max(2 * (length * slope - rise), noise), *_CUTS)
            else:
                break
            step, fall = length * direction, here.gradient - there.gradient
            if step @ fall > 0:
                self.history.append((step, fall))
            self.u, self.here = self.u + step, (here := there)
        return here.value


def _corrected(
    inverse: np.ndarray, history: Sequence[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray
) -> np.ndarray:
    """Return Newton's direction after BFGS updates of an inverse, by the two-loop recursion."""
    weights = []
    for step, fall in reversed(history):
        weights.append(step @ gradient / (step @ fall))
        gradient = gradient - weights[-1] * fall
    direction = inverse @ gradient
    for (step, fall), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - fall @ direction / (step @ fall)) * step
    return direction
