"""Where and in what precision work runs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxvol._util import threads
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.compat import enable_x64
from jaxvol.data.sessions import Sessions
from jaxvol.errors import DataError
from jaxvol.inference import crossover, startup
from jaxvol.kernels.cpu.host import host_devices

# The bytes for working arrays on the host. An accelerator gives this share of its memory to them,
# and as much again to the data.
HOST_MEMORY, _SHARE_OF_DEVICE = 2**31, 1 / 3

T = TypeVar("T")
R = TypeVar("R")


class Placement(NamedTuple):
    """Devices of one platform, the precision to use on them, and why a job runs there."""

    devices: tuple[jax.Device, ...]
    dtype: np.dtype
    reason: str = ""

    @classmethod
    def choose(cls, device: DeviceLike = None, dtype: DTypeLike = None) -> "Placement":
        """Resolve `device` and `dtype`. With no device, work stays on the host."""
        devices = host_devices() if device is None else _devices(device)
        return cls(devices, precision(dtype, devices))

    @classmethod
    def for_job(
        cls, model: object, sessions: float, device: DeviceLike, dtype: DTypeLike
    ) -> "Placement":
        """Resolve a verb's `device` and `dtype`, for a model and so many sessions of all assets.

        With no device, a job goes to the accelerator if it has as many as the `crossover`.
        """
        chosen = cls.choose(device, dtype)
        if device is not None:
            return chosen._replace(reason="asked")
        if (accelerator := accelerators()) is None:
            cause = startup.gpu_failure()
            return chosen._replace(reason=f"the GPU failed to start: {cause}" if cause else "")
        other = cls.choose(accelerator, dtype)
        least = crossover.of(other.devices[0], other.dtype, model)
        return (other if least.is_reached(sessions) else chosen)._replace(
            reason=least.why(sessions)
        )

    @classmethod
    def current(cls) -> "Placement":
        """Return the device and the precision that are active in this thread."""
        return cls.choose(jax.default_device.value, jax.dtypes.canonicalize_dtype(float))

    @classmethod
    def recorded(cls, name: str, dtype: str) -> "Placement":
        """Return where a result ran, or the default device if this machine lacks that one."""
        try:
            return cls.choose(name, dtype)
        except DataError:
            return cls.choose(None, dtype)

    @property
    def name(self) -> str:
        """The first device, as `device=` spells it: "cpu:0" or "gpu:1"."""
        first = self.devices[0]
        return f"{first.platform}:{first.client.local_devices().index(first)}"

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def workers(self) -> int:
        """How many programs to run at once: one a core on a single CPU device, else one."""
        return threads.cores() if self.on_cpu and len(self.devices) == 1 else 1

    def memory(self, given: float | None = None) -> int:
        """Return the bytes for working arrays on one device: those given, or else by its size."""
        if given is None and (size := (self.devices[0].memory_stats() or {}).get("bytes_limit")):
            return int(size * _SHARE_OF_DEVICE)
        return int(given or HOST_MEMORY)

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


def accelerators() -> tuple[jax.Device, ...] | None:
    """Return the GPUs or TPUs that JAX uses by default, if it has any."""
    return None if jax.default_backend() == "cpu" else tuple(jax.local_devices())


def precision(dtype: DTypeLike, device: DeviceLike) -> np.dtype:
    """Resolve `dtype` for a device, which may be one that only another machine has."""
    if dtype is None:
        named = device.partition(":")[0] if isinstance(device, str) else None
        platform = named or (None if device is None else _devices(device)[0].platform)
        dtype = "float32" if platform == "tpu" else "float64"
    try:
        resolved = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        resolved = np.dtype(object)
    if resolved not in (np.float32, np.float64):
        raise DataError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return resolved


def sessions_in(asset: object) -> int:
    """Count an asset's sessions. A series without a clock is a single one."""
    sessions = getattr(asset, "sessions", None)
    return len(sessions.index) if isinstance(sessions, Sessions) else 1


def _devices(device: DeviceLike) -> tuple[jax.Device, ...]:
    if isinstance(device, str):
        platform, colon, number = device.partition(":")
        try:
            found = jax.local_devices(backend=platform)
            return (found[int(number)],) if colon else tuple(found)
        except (RuntimeError, IndexError, ValueError):
            raise DataError(_absence(device)) from None
    devices = tuple(device) if isinstance(device, Sequence) else (device,)
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise DataError(f"device must be 'cpu', 'gpu', 'tpu' or JAX devices, not {device!r}.")
    return devices


def _absence(device: str) -> str:
    """Say which devices there are, and how to get one that is not among them."""
    if device.startswith(("gpu", "cuda")) and (cause := startup.gpu_failure()):
        return f"The GPU failed to start. JAX says: {cause}"
    counts = Counter(each.platform for each in {*host_devices(), *jax.local_devices()})
    present = ", ".join(f"{count} x {platform}" for platform, count in sorted(counts.items()))
    remedy = (
        'For an accelerator, run `pip install ".[cuda]"` or `pip install ".[tpu]"` in a clone of '
        "jaxvol."
        if "cpu" in counts
        else "For the CPU as well, unset JAX_PLATFORMS or add to it, as in JAX_PLATFORMS=cuda,cpu."
    )
    return f"JAX finds no device {device!r}; it has {present}. {remedy}"
