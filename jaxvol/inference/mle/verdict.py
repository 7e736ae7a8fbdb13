"""How a search ended: its status, and the covariance of its estimates."""

from typing import NamedTuple

import numpy as np

from jaxvol.inference.mle.modes import Mode
from jaxvol.inference.mle.refining import at_kink, is_finite
from jaxvol.inference.task import Task

_EVENTS_PER_PARAMETER = 5
# Standard errors, in unconstrained coordinates, beyond which the data say nothing of a parameter.
_VAGUE, _VAGUE_IF_BOUNDED = 1e3, 20.0
# This far from zero in those coordinates, a bounded parameter is within about 2% of its bound.
_NEAR_EDGE = 4


class Verdict(NamedTuple):
    """How a search ended. Covariances are in the caller's units."""

    status: str
    message: str
    covariance: np.ndarray
    robust_covariance: np.ndarray
    unidentified: tuple[str, ...]


def judge(task: Task, mode: Mode, dtype: np.dtype) -> Verdict:
    """Tell a regular maximum from the ways in which a search can end without one."""
    names, curve = np.array(task.names), mode.curvature
    if not is_finite(curve):
        nothing = np.full_like(curve.hessian, np.nan)
        cause = "The likelihood is not finite. Check `fixed` and `start`, and the data's extremes."
        return Verdict("failed", cause, nothing, nothing, ())

    free, information = task.free, -curve.hessian
    inverse, flat = _invert(information, free, dtype)
    bounded = np.array([p.support not in ("real", "magnitude") for p in task.parameters])
    widest = np.where(bounded, _VAGUE_IF_BOUNDED, _VAGUE) ** 2
    vague = flat | (inverse.diagonal() > widest)
    edge = vague & bounded & (np.abs(mode.position) > _NEAR_EDGE)
    edge |= free & at_kink(curve, mode.position)
    if edge.any():
        inverse, flat = _invert(information, free & ~edge, dtype)
        vague = flat | (inverse.diagonal() > widest)
    spread = curve.jacobian @ inverse
    covariance, robust = spread @ curve.jacobian.T, spread @ curve.score_products @ spread.T

    estimated = sum(not p.penalised and p.name not in task.fixed for p in task.parameters)
    needed = max(_EVENTS_PER_PARAMETER * estimated, task.model._fewest_events)
    if task.size < needed:
        status = "too_few_events"
        message = (
            f"{task.size} observations are too few for this model, which needs {needed} or "
            "more. Give more days, a smaller threshold or a simpler model."
        )
    elif edge.any():
        status = "boundary"
        message = (
            f"The maximum lies at an edge or a kink in {', '.join(names[edge])}, where "
            "standard errors do not apply. A simpler model fits as well."
        )
    elif vague.any() and (mode.reached or flat.sum() > 1):
        status = "singular"
        message = (
            f"The Hessian is singular: the data do not identify {', '.join(names[vague])}. "
            "Drop a redundant term, or hold it with `fixed`."
        )
    else:
        status, message = "converged", "The search reached a regular maximum."
    if not mode.reached and status != "too_few_events":
        detail = "" if status == "converged" else f" {message}"
        status = "not_converged"
        message = f"The search stopped short of a maximum; try other `start` values.{detail}"
    return Verdict(status, message, covariance, robust, tuple(names[edge | vague].tolist()))


def _invert(information: np.ndarray, free: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Return the pseudo-inverse over `free`, and the parameters in its flat directions."""
    unit = free / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-30))
    values, vectors = np.linalg.eigh(information * unit * unit[:, None] + np.diag(~free))
    kept = values > (1e-10 if dtype == np.float64 else 1e-7)
    root = unit[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return root @ root.T, (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-3
