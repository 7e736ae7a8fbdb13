"""Everything that differs between the supported versions of JAX, blackjax and ArviZ."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import jax

# `kernels.cpu.fusing` leans on XLA's internals, so later versions do without it until tested.
MARKS_KERNELS = jax.__version_info__[:2] <= (0, 12)


def enable_x64(enabled: bool = True) -> AbstractContextManager[Any]:
    """Switch 64-bit arrays on or off inside a `with` block, for this thread only."""
    switch = getattr(jax, "enable_x64", None)
    if switch is None:
        from jax import experimental

        switch = experimental.enable_x64  # type: ignore[attr-defined]
    return switch(enabled)


@cache
def cpu_compiler_options() -> dict[str, Any]:
    """Return those of XLA's options that this version has and that make scans quicker on a CPU."""
    wanted: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    accepted = {}
    with jax.default_device(jax.devices("cpu")[0]):
        for name, value in wanted.items():
            with suppress(jax.errors.JaxRuntimeError):
                jax.jit(abs).lower(0.0).compile({name: value})
                accepted[name] = value
    return accepted


def runs_on_cpu() -> bool:
    """Return whether JAX's default device is a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def inference_data(groups: dict[str, dict[str, Any]]) -> Any:
    """Build ArviZ's container from arrays `(chains, draws, ...)` by group and name."""
    import arviz

    build: Any = arviz.from_dict
    return build(**groups) if arviz.__version__.startswith("0.") else build(groups)
