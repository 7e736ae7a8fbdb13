"""The one switch for all that leans on the internals of JAX and XLA, and the imports of those.

Where it is shut, `scans.scan` is a plain `lax.scan` and `fusing.call` a plain call: the same
numbers, more slowly. On a CPU it says so, once.
"""

import threading
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from jaxvol.errors import JaxvolWarning
from jaxvol.kernels.cpu.host import host_device

# Raise this once the tests pass on a later version.
_NEWEST_TESTED = (0, 12)

# XLA's options by name.
Options = dict[str, Any]
_Pairs = tuple[tuple[str, str | int], ...]

_FOR_SCANS = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)

_has_internals = False
if jax.__version_info__[:2] <= _NEWEST_TESTED:
    with suppress(ImportError):
        from jax.experimental.xla_metadata import set_xla_metadata as set_xla_metadata
        from jax.extend.core import Literal as Literal

        _has_internals = True

# The first thread to find the gate shut takes this, and never gives it back.
_first_to_warn = threading.Lock()


def is_open() -> bool:
    """Return whether this JAX is a tested one, and its default device is a CPU."""
    device = jax.default_device.value or jax.default_backend()
    on_cpu = getattr(device, "platform", device) == "cpu"
    if on_cpu and not _has_internals and _first_to_warn.acquire(blocking=False):
        newest = ".".join(map(str, _NEWEST_TESTED))
        # Not through `errors.warn`, which would pin it on whichever asset is being fitted.
        warnings.warn(
            f"jaxvol's fast CPU loops are off with JAX {jax.__version__}, so fits give the same "
            f"numbers more slowly. They need the internals of JAX {newest} or earlier: upgrade "
            "jaxvol, or install such a JAX.",
            JaxvolWarning,
            stacklevel=2,
        )
    return on_cpu and _has_internals


def compiler_options() -> Options:
    """Return those of XLA's options that this version has and that make scans quicker on a CPU."""
    return dict(_accepted(_FOR_SCANS)) if is_open() else {}


def quick_compiler_options() -> Options:
    """Return `compiler_options` for a long step, whose loops over lanes LLVM must not unroll.

    It then compiles in two thirds of the time, and runs as fast or faster.
    """
    return compiler_options() | {"xla_backend_optimization_level": 1} if is_open() else {}


@cache
def _accepted(options: _Pairs) -> _Pairs:
    named: Options = dict(options)
    with jax.default_device(host_device()), suppress(jax.errors.JaxRuntimeError):
        jax.jit(abs).lower(0.0).compile(named)
        return options
    return () if len(options) == 1 else sum((_accepted((each,)) for each in options), ())
