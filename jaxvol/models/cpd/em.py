"""The EM algorithm of Li, Xing and Wang (2025), appendix A, with squared extrapolation.

The E-step needs three sums over segments: their number, and their intensities' logs and levels.
By Fisher's identity they are a linear function of the likelihood's gradient, so one pass of the
filter gives them without a backward pass.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxvol.inference import objective
from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.mle.modes import Mode
from jaxvol.inference.task import Task

_MAX_CYCLES = 300
# By bytes of precision: the gain in log-likelihood that is too small to go on for.
_ENOUGH = {4: 2e-3, 8: 1e-6}
# The M-step looks for the log of the shape within this distance of 0.
_LOG_SHAPES = 20.0

_value_and_gradient = jax.jit(jax.value_and_grad(objective.log_likelihood, 2), static_argnums=0)

_EMStep = Callable[[np.ndarray], tuple[float, np.ndarray]]


def find_mode(task: Task, placement: Placement) -> Mode:
    """Iterate EM until a Newton step would gain nothing. That step is never taken."""
    spec, dtype, free = task.spec, placement.dtype, task.free
    group = Group(placement, 1)
    problem = group.put([task.problem(task.layout(), dtype)])
    near = group.centred(spec, problem, [task.start])

    def step(u: np.ndarray) -> tuple[float, np.ndarray]:
        values = np.array(list(task.to_params(u).values()))
        value, gradient = _value_and_gradient(spec, near, values.astype(dtype))
        if not np.isfinite([value, *np.asarray(gradient)]).all():
            return -np.inf, u
        updated = _update(task, values, np.asarray(gradient, float))
        return float(value), np.where(free, task.from_params(updated), u)

    u, last, reach = task.start, -np.inf, 4.0
    enough = _ENOUGH[dtype.itemsize]
    for cycle in range(_MAX_CYCLES + 1):
        value, u, reach = _cycle(step, u, reach)
        stuck = cycle == _MAX_CYCLES or not np.isfinite(value)
        if stuck or value - last < enough:
            (parts,) = group.call(objective.curvature, spec, problem, group.put([u.astype(dtype)]))
            curve = objective.Curvature(*(np.asarray(part, float) for part in parts))
            if not np.isfinite(curve.hessian).all():
                return Mode(u, curve, False)
            sizes, axes = np.linalg.eigh(curve.hessian[np.ix_(free, free)])
            gain = ((curve.gradient[free] @ axes) ** 2 / (np.abs(sizes) + 1e-3)).sum() / 2
            if stuck or gain < enough:
                break
        last = value
    return Mode(u, curve, bool(gain < 10 * enough))


def _cycle(step: _EMStep, u: np.ndarray, reach: float) -> tuple[float, np.ndarray, float]:
    """Take two EM steps and leap along them, keeping the leap only if the likelihood rises."""
    once = step(u)[1]
    value, twice = step(once)
    first, bend = once - u, twice - 2 * once + u
    length = np.clip(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300), 1, reach)
    leap = np.clip(2 * length * first + length**2 * bend, -2, 2)
    leap_value, landed = step(u + leap)
    if leap_value >= value:
        return leap_value, landed, reach * (4 if length == reach else 1)
    return value, twice, max(length / 4, 2.0)


def _update(task: Task, values: np.ndarray, score: np.ndarray) -> dict[str, float]:
    """Return the parameters after one E-step and M-step."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    shape, rate, p = values
    series = int(np.count_nonzero(task.observations.lengths))
    chances = task.size - series
    changes = max(p * chances + p * (1 - p) * score[2], 0.0)
    segments = series + changes
    mean = shape / rate - score[1] / segments
    mean_log = digamma(shape) - np.log(rate) + score[0] / segments

    def excess(log_shape: float) -> float:
        log_rate = np.log(rate) if "rate" in task.fixed else log_shape - np.log(mean)
        return digamma(np.exp(log_shape)) - log_rate - mean_log

    if "shape" not in task.fixed and excess(-_LOG_SHAPES) < 0 < excess(_LOG_SHAPES):
        shape = np.exp(brentq(excess, -_LOG_SHAPES, _LOG_SHAPES, xtol=1e-14))
    return {"shape": shape, "rate": shape / mean, "p": changes / max(chances, 1)} | task.fixed
