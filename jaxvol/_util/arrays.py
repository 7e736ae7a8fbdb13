"""Types of arrays, and of the arguments that say where and how precisely they are computed."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import numpy as np
from jax import Array, Device

Numeric = float | np.ndarray | Array
# `numpy` or `jax.numpy`, passed as `xp`.
ArrayLibrary = ModuleType
# "cpu", "gpu", "tpu", one such as "gpu:1", or JAX's devices. None leaves the choice to the engine.
DeviceLike = str | Device | Sequence[Device] | None
# "float64" or "float32", by name or by type. None leaves the choice to the engine.
DTypeLike = str | type | np.dtype | None

# Arrays of one library: NumPy's on the host, or JAX's inside a compiled program.
A = TypeVar("A", np.ndarray, Array)
# Pytrees of arrays. A loop has a state, a row for each step, and what is fixed for all steps.
Tree = TypeVar("Tree")
Row = TypeVar("Row")
Fixed = TypeVar("Fixed")
