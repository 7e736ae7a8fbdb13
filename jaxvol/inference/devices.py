"""Where and in what precision work runs, and how a batch is spread over devices."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped
from numpy.typing import ArrayLike

from jaxvol._util import threads
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.compat import enable_x64
from jaxvol.errors import DataError
from jaxvol.inference.objective import Spec
from jaxvol.kernels.cpu import gate

# Below this many lanes a scan is bound by launch latency on an accelerator.
ACCELERATOR_WIDTH = 1024

T = TypeVar("T")
R = TypeVar("R")


class Placement(NamedTuple):
    """Devices of one platform, and the precision to use on them."""

    devices: tuple[jax.Device, ...]
    dtype: np.dtype

    @classmethod
    def choose(
        cls, device: DeviceLike = None, dtype: DTypeLike = None, width: int = 1
    ) -> "Placement":
        """Resolve a verb's `device` and `dtype` for a problem that is `width` lanes wide."""
        if device is None:
            device = jax.default_backend() if width >= ACCELERATOR_WIDTH else "cpu"
        devices = _devices(device)
        if dtype is None:
            dtype = "float32" if devices[0].platform == "tpu" else "float64"
        try:
            precision = np.dtype(dtype)
        except (TypeError, ValueError, SyntaxError):
            precision = np.dtype(object)
        if precision not in (np.float32, np.float64):
            raise DataError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
        return cls(devices, precision)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def workers(self) -> int:
        """How many programs to run at once: one a core on a single CPU device, else one."""
        return threads.cores() if self.on_cpu and len(self.devices) == 1 else 1

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the precision and default device of the current thread."""
        with (
            enable_x64(self.dtype == np.float64),
            jax.default_device(self.devices[0]),
            jax.default_matmul_precision("highest"),
        ):
            yield

    def each(self, work: Callable[[T], R], items: Iterable[T], workers: int) -> list[R]:
        """Do `work` on each item under this placement, on up to `workers` threads."""

        def placed(item: T) -> R:
            with self.active():
                return work(item)

        return threads.each(placed, items, workers)


def _devices(device: DeviceLike) -> tuple[jax.Device, ...]:
    if isinstance(device, str):
        platform, colon, number = device.partition(":")
        try:
            found = jax.local_devices(backend=platform)
            return (found[int(number)],) if colon else tuple(found)
        except (RuntimeError, IndexError, ValueError):
            present = ", ".join(sorted({"cpu", jax.default_backend()}))
            raise DataError(
                f"JAX finds no device {device!r}; it has {present}. For an accelerator, run "
                '`pip install ".[cuda]"` or `pip install ".[tpu]"` in a clone of jaxvol.'
            ) from None
    devices = tuple(device) if isinstance(device, Sequence) else (device,)
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise DataError(f"device must be 'cpu', 'gpu', 'tpu' or JAX devices, not {device!r}.")
    return devices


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

    def _program(self, function: Callable[..., object], spec: Spec) -> Wrapped:
        devices = self.placement.devices if self.width > 1 else ()
        return _program(function, spec, devices, self.placement.on_cpu)

    def compile(self, spec: Spec, calls: Mapping[Callable[..., object], Sequence[object]]) -> None:
        """Compile what `call` would run for several functions, all at once."""
        # Tracing in threads would make the programs' text, and so their cache keys, vary.
        lowered = [self._program(f, spec).lower(*arguments) for f, arguments in calls.items()]
        self.placement.each(lambda program: program.compile(), lowered, len(lowered))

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
    function: Callable[..., object], spec: Spec, devices: tuple[jax.Device, ...], on_cpu: bool
) -> Wrapped:
    program: Callable[..., object] = partial(function, spec._replace(is_tuned=on_cpu))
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
    return jax.jit(program, compiler_options=gate.compiler_options() if on_cpu else None)
