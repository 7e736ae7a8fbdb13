"""Everything that differs between the supported versions of JAX, blackjax and ArviZ."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np


def enable_x64(enabled: bool = True) -> AbstractContextManager[object]:
    """Switch 64-bit arrays on or off inside a `with` block, for this thread only."""
    switch = getattr(jax, "enable_x64", None)
    if switch is None:
        from jax import experimental

        switch = experimental.enable_x64  # type: ignore[attr-defined]
    return switch(enabled)


def inference_data(
    groups: Mapping[str, Mapping[str, np.ndarray]], **labels: Mapping[str, object]
) -> Any:
    """Build ArviZ's container from arrays `(chains, draws, ...)` by group and name.

    `labels` are its `coords` and `dims`.
    """
    import arviz

    build: Callable[..., object] = arviz.from_dict
    is_old = arviz.__version__.startswith("0.")
    return build(**groups, **labels) if is_old else build(groups, **labels)


def psislw(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ArviZ's smoothed log weights, and Pareto's k."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.psislw(ratios)
    from arviz_stats.base import array_stats

    # From version 1 it takes log-likelihoods to leave out, whose ratios have the other sign.
    return array_stats.psislw(-ratios)
