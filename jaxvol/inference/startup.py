"""Why JAX has no GPU on a machine that has one. JAX only logs the cause, and goes on without."""

import pkgutil
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import jax

# NVIDIA's driver makes this file.
_DRIVER = Path("/dev/nvidiactl")


@cache
def gpu_failure() -> str | None:
    """Return the cause, or None if a GPU works, was switched off, or was never installed."""
    if jax.default_backend() != "cpu" or jax.config.values["jax_platforms"]:
        return None
    folders = getattr(find_spec("jax_plugins"), "submodule_search_locations", None) or ()
    plugins = [each.name for each in pkgutil.iter_modules(folders) if "cuda" in each.name]
    if not plugins:
        return "its CUDA plugin is not installed" if _DRIVER.exists() else None
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as error:
        if "failed to initialize" in str(error):
            return _in_one_line(error)
    try:
        # A plugin that failed has registered nothing, so it fails again in the same way.
        import_module(f"jax_plugins.{plugins[0]}").initialize()
    except Exception as error:
        return None if "already" in str(error).lower() else _in_one_line(error)
    return None


def _in_one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")
