"""Running the step over many lanes, in groups whose state stays in the processor's cache."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from jaxvol._util import threads
from jaxvol._util.compat import enable_x64
from jaxvol.kernels.cpu.host import host_device
from jaxvol.models.tick_sv.live.compiled.cells import Block, Habits
from jaxvol.models.tick_sv.live.compiled.step import Opening, Output, State, close_blocks

# The lanes in a group. Every batch of more than one asset then has the same program.
_WIDTH = 32
# Blocks times lanes in one call. Fewer would spend their time on the call itself.
_AT_ONCE = 32
_BY_LANE = ("cells", "counts", "season", "curves", "timed")
_LAYOUT = jax.tree.structure(State.fresh(1, 1))
# The leaves of each group's `State`, one group after another.
Leaves = tuple[np.ndarray | jax.Array, ...]


class Groups:
    """The lanes of some habits. The last group is filled up with copies of the last lane."""

    def __init__(self, habits: Habits) -> None:
        self._lanes, width = len(habits.steadiness), 1 if len(habits.steadiness) == 1 else _WIDTH
        self._draws, self.most = len(habits.params["mu"]), _AT_ONCE // width
        padded = np.arange(-(-self._lanes // width) * width).reshape(-1, width)
        self._members = np.minimum(padded, self._lanes - 1)

        def own(at: np.ndarray) -> Habits:
            part = jax.tree.map(lambda x: x[..., at] if x.ndim else x, habits)
            return part._replace(params={name: x.ravel() for name, x in part.params.items()})

        with _on_host():
            self._habits = jax.device_put(list(map(own, self._members)), host_device())

    def close(
        self, leaves: Leaves, opening: Opening, blocks: Block, count: int
    ) -> tuple[Leaves, Output]:
        """Close blocks from a state, or from none. Sums are `(blocks, fields, draws, lanes)`."""
        size, width = len(leaves) // len(self._members), self._members.shape[1]

        def one(group: int) -> tuple[State, list[np.ndarray]]:
            # A slice is much quicker to copy from, and only the last group may need more.
            is_full = (group + 1) * width <= self._lanes
            at = slice(group * width, (group + 1) * width) if is_full else self._members[group]
            given = blocks._replace(**{name: getattr(blocks, name)[..., at] for name in _BY_LANE})
            own = leaves[group * size : (group + 1) * size]
            state = jax.tree.unflatten(_LAYOUT, own) if own else State.fresh(width, self._draws)
            with _on_host():
                # The step's own results are committed to the device. A fresh or a loaded state
                # must be too, or the step compiles once for each.
                if isinstance(state.belief, np.ndarray):
                    state = jax.device_put(state, host_device())
                arguments = self._habits[group], Opening(*(x[at] for x in opening)), state, given
                state, found = close_blocks(*arguments, np.array(count))
            closed, is_cut, sums = map(np.asarray, found)
            return state, [closed, is_cut, sums.reshape(*sums.shape[:2], self._draws, width)]

        states, found = zip(*threads.each(one, range(len(self._members))), strict=True)
        joined = (np.concatenate(x, axis=-1)[..., : self._lanes] for x in zip(*found, strict=True))
        return tuple(jax.tree.leaves(states)), Output(*joined)


@contextmanager
def _on_host() -> Iterator[None]:
    """A step is too small to repay a trip to an accelerator, and needs double precision."""
    with enable_x64(), jax.default_device(host_device()):
        yield
