"""Passes over ticks that find where a level has moved by a threshold since the last such event.

A pass is one long, narrow loop, so it runs on the CPU device. Its state is a few scalars, which
XLA compiles into a single machine loop. Buffers come in a few sizes and the length is an argument.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.compat import enable_x64
from jaxvol._util.run_lengths import run_starts
from jaxvol.kernels.cpu.host import host_device

_WIDTH = 4  # thresholds in a pass; at 8, XLA stops fusing the loop and it is 300 times slower
# Each size of buffer compiles once, so they are far apart.
_LEAST_BUFFER, _BUFFER_GROWTH = 1024, 4


class Levels:
    """A sequence of levels, ready for any number of passes."""

    def __init__(self, levels: np.ndarray) -> None:
        self._moved = run_starts(levels)
        self.levels = levels[self._moved]
        # A move that equals the threshold but for rounding, also to float32, must fire it.
        largest = np.abs(self.levels).max()
        self._slack = 8 * np.spacing(largest)
        if (self.levels == self.levels.astype(np.float32)).all() and (self.levels % 1).any():
            self._slack = float(np.spacing(np.float32(largest)))
        size = _LEAST_BUFFER
        while size < len(self.levels):
            size *= _BUFFER_GROWTH
        padded = np.zeros(size)
        padded[: len(self.levels)] = self.levels
        with enable_x64():
            self._padded = jax.device_put(padded, host_device())

    def counts(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the number of events at each threshold."""
        rows = np.resize(self._eased(thresholds), (-(-len(thresholds) // _WIDTH), _WIDTH))
        with enable_x64():
            counts = [_count(self._padded, len(self.levels), row) for row in rows]
        return np.concatenate([np.asarray(part) for part in counts])[: len(thresholds)]

    def events(self, threshold: float) -> np.ndarray:
        """Return position 0, where the first spell starts, and then the position of each event."""
        return self._moved[self._fired(threshold)]

    def at_events(self, threshold: float) -> np.ndarray:
        """Return the levels at the positions that `events` gives."""
        return self.levels[self._fired(threshold)]

    def _eased(self, threshold: float | np.ndarray) -> np.ndarray:
        return threshold - np.clip(self._slack, 1e-9 * threshold, 0.01 * threshold)

    def _fired(self, threshold: float) -> np.ndarray:
        with enable_x64():
            marks = _mark(self._padded, len(self.levels), self._eased(threshold))
        return np.r_[0, np.flatnonzero(np.asarray(marks)[: len(self.levels)])]


@jax.jit
def _count(levels: Array, length: int, thresholds: Array) -> Array:
    limits = tuple(thresholds)

    def advance(i: Array, state: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        level = lax.dynamic_index_in_dim(levels, i, keepdims=False, allow_negative_indices=False)
        fired = [jnp.abs(level - at) >= limit for (at, _), limit in zip(state, limits, strict=True)]
        return [(jnp.where(f, level, at), n + f) for f, (at, n) in zip(fired, state, strict=True)]

    state = lax.fori_loop(1, length, advance, [(levels[0], jnp.int32(0))] * _WIDTH)
    return jnp.stack([count for _, count in state])


@jax.jit
def _mark(levels: Array, length: int, threshold: Array) -> Array:
    def advance(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        anchor, marks = state
        fired = jnp.abs(levels[i] - anchor) >= threshold
        marks = lax.dynamic_update_index_in_dim(marks, fired, i, 0)
        return jnp.where(fired, levels[i], anchor), marks

    return lax.fori_loop(1, length, advance, (levels[0], jnp.zeros(len(levels), bool)))[1]
