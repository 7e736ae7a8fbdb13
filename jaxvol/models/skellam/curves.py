"""The curves that scale the dispersion: over the time of day, and in a trade's duration."""

import numpy as np
from jax import Array

from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.data.changes import PriceChanges
from jaxvol.inference.parameters import Params
from jaxvol.kernels.diurnal import spline_basis

# The slopes of the log dispersion in the log duration, and the seconds from which each holds.
DURATION = ("duration_short", "duration_medium", "duration_long")
_DURATION_KNOTS = np.array([0.001, 0.1, 10.0])
# The diurnal curve has mean 1 over these times of day.
_WHOLE_DAY = (np.arange(390) + 0.5) / 390


def duration_basis(duration: np.ndarray) -> np.ndarray:
    """Return the regressors of `DURATION`, which are 0 at one second."""
    logs = np.log((duration[:, None] + _DURATION_KNOTS) / (1 + _DURATION_KNOTS))
    return -np.diff(logs, append=0.0)


def spline_names(terms: int) -> tuple[str, ...]:
    """Name the coefficients of the diurnal curve."""
    return tuple(f"diurnal{k}" for k in range(1, terms + 1))


def combine(params: Params, names: tuple[str, ...], regressors: np.ndarray | Array) -> Numeric:
    """Return the sum of the named coefficients times the regressors in the last axis."""
    return sum(params[name] * regressors[..., k] for k, name in enumerate(names))


def log_diurnal(
    params: Params, names: tuple[str, ...], basis: np.ndarray | Array, xp: ArrayLibrary
) -> Numeric:
    """Return the log of the diurnal curve, given `spline_basis` at the times wanted."""
    whole_day = spline_basis(_WHOLE_DAY, len(names)).astype(basis.dtype)
    mean = xp.exp(combine(params, names, whole_day)).mean()
    return combine(params, names, basis) - xp.log(mean)


def time_of_day(data: PriceChanges) -> np.ndarray:
    """Return the middle of each change in [0, 1]: without a clock, its place in its series."""
    span = data.span
    if data.sessions is None or data.time is None or data.duration is None:
        return (np.arange(len(data)) - data.offsets[span] + 0.5) / np.diff(data.offsets)[span]
    return data.sessions.time_of_day(span, data.time - data.duration / 2)
