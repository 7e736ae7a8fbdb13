"""Types of arrays, and of the arguments that say where and how precisely they are computed."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jax import Array, Device

Numeric = float | np.ndarray | Array
# `numpy` or `jax.numpy`, passed as `xp`.
ArrayLibrary = ModuleType
# "cpu", "gpu", "tpu", one such as "gpu:1", or JAX's devices. None leaves the choice to the engine.
DeviceLike = str | Device | Sequence[Device] | None
# "float64" or "float32", by name or by type. None leaves the choice to the engine.
DTypeLike = str | type | np.dtype | None
