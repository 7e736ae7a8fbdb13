"""Running one compiled program on several items at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxvol._util import threads
from jaxvol.inference.devices import Placement
from jaxvol.inference.objective import Problem, Spec, centred, scores
from jaxvol.kernels.cpu import gate
from jaxvol.kernels.programs import Program

T = TypeVar("T")
R = TypeVar("R")


class Group(NamedTuple):
    """Runs one program on `width` items at once: vmapped, and sharded if there are devices to."""

    placement: Placement
    width: int

    @classmethod
    def of(cls, placement: Placement, items: int, widest: int) -> "Group":
        """Split `items` evenly into groups of at most `widest` a device."""
        if items == 1:
            return cls(placement, 1)
        count = len(placement.devices)
        share = 2 ** (-(-items // (count * placement.workers)) - 1).bit_length()
        return cls(placement, count * min(share, 2 ** (max(widest, 1).bit_length() - 1)))

    def put(self, items: Sequence[T]) -> T:
        """Move pytrees to the devices as one argument, repeating the last to fill the width."""
        if self.width == 1:
            return jax.device_put(items[0], self.placement.devices[0])
        full = [*items, *[items[-1]] * (self.width - len(items))]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *full)
        return jax.device_put(stacked, _sharding(self.placement.devices))

    def put_reals(self, *arrays: ArrayLike) -> tuple[Array, ...]:
        """`put` each array's rows, in the placement's precision."""
        return tuple(self.put(list(np.asarray(each, self.placement.dtype))) for each in arrays)

    def centred(self, spec: Spec, problem: Problem, positions: ArrayLike) -> Problem:
        """Return `objective.centred` of problems that were `put`, still on the devices."""
        if self.placement.dtype == np.float64:
            return problem
        return self._program(centred, spec)(problem, *self.put_reals(positions))

    def _program(self, function: Callable[..., R], spec: Spec) -> Program[*tuple[object, ...], R]:
        devices = self.placement.devices if self.width > 1 else ()
        return _program(function, spec, devices, self.placement.on_cpu)

    def compile(
        self,
        spec: Spec,
        calls: Mapping[Callable[..., object], Sequence[object]],
        meanwhile: Callable[[], object] | None = None,
    ) -> None:
        """Compile what `call` would run for several functions, all at once.

        Args:
            meanwhile: Work for a core that this leaves idle. Without such a core it is not done.
        """
        work: list[Callable[[], object]] = []
        for function, arguments in calls.items():
            # Tracing in threads would make the programs' text, and so their cache keys, vary.
            (program := self._program(function, spec)).trace(*arguments)
            work.append(partial(program.compile, *arguments))
        if meanwhile is not None and len(work) < threads.cores():
            work.append(meanwhile)
        self.placement.each(lambda job: job(), work, len(work))

    def call(self, function: Callable[..., R], spec: Spec, *arguments: object) -> list[R]:
        """Return `function(spec, *item)` for each of the `width` items, on the host."""
        result = self._program(function, spec)(*arguments)
        leaves, tree = jax.tree.flatten(result)
        leaves = [np.asarray(leaf) for leaf in leaves]
        if self.width == 1:
            return [jax.tree.unflatten(tree, leaves)]
        return [jax.tree.unflatten(tree, [leaf[i] for leaf in leaves]) for i in range(self.width)]


@cache
def _sharding(devices: tuple[jax.Device, ...]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("items",)), PartitionSpec("items"))


@cache
def _program(
    function: Callable[..., R], spec: Spec, devices: tuple[jax.Device, ...], on_cpu: bool
) -> Program[*tuple[object, ...], R]:
    program: Callable[..., R] = partial(function, spec._replace(is_tuned=on_cpu))
    if devices:
        program = jax.vmap(program)
    if len(devices) > 1:
        sharding = _sharding(devices)
        program = jax.shard_map(
            program,
            mesh=sharding.mesh,
            in_specs=sharding.spec,
            out_specs=sharding.spec,
            check_vma=False,
        )
    # Only a model that is slow to trace gains from a kept trace, and a user's class may change.
    model = type(spec.model)
    if model._chunk_lanes is None:
        return Program(program, None, gate.compiler_options)
    is_kept = model.__module__.startswith("jaxvol.") and not devices and function is scores
    return Program(program, f"{function.__name__} of {spec}" if is_kept else None)
