"""The device for work that is long and narrow, or that nobody asked an accelerator to do."""

import jax

from jaxvol.errors import DataError


def host_devices() -> tuple[jax.Device, ...]:
    """Return the CPU's devices, or the default ones if JAX_PLATFORMS leaves the CPU out."""
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        try:
            return tuple(jax.local_devices())
        except RuntimeError as error:  # One backend that fails to start stops them all.
            raise DataError(f"JAX failed to start. It says: {error}") from None


def host_device() -> jax.Device:
    """Return the first of `host_devices`."""
    return host_devices()[0]
