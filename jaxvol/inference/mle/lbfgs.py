"""Preconditioned L-BFGS in one compiled loop.

Directions come from optax. The line search is a weak Wolfe bisection that is unrolled into the
same loop, so the likelihood is compiled once and every pass of a vmapped batch does useful work.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import Tree
from jaxvol.inference.objective import Problem, Spec, centred, log_density, rounding_scale
from jaxvol.kernels.programs import Program

if TYPE_CHECKING:
    from optax import GradientTransformation

_MAX_EVALUATIONS = 200
_MAX_TRIALS = 20
# A longer step can land where a transform is flat, and the gradient no longer points back.
_LONGEST_STEP = 2.0
# Wolfe's conditions, with their usual constants: on the fall of the loss, and on its slope.
_FALL, _FLATTER = 1e-4, 0.9
# A step that is too short grows by this factor. Once bracketed, the next lies this far up.
_GROWTH, _SPLIT = 4.0, 0.35


class _Progress(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    direction: Array
    # The fields of optax's state, so that a kept trace runs without importing optax.
    memory: tuple[Array, ...]
    step: Array
    short: Array
    long: Array
    trials: Array
    evaluations: Array
    done: Array

    @property
    def trial(self) -> Array:
        return self.position + self.step * self.direction


def maximise(
    spec: Spec, problem: Problem, start: Array, centre: Array, basis: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Return where `log_density` is highest over `start + basis @ z`, and its value there.

    `basis @ basis.T` should be near the inverse of the negative Hessian. The search ends once it
    expects to gain less than `tolerance`. Values compare only if they have the same `centre`.
    """
    problem = centred(spec, problem, centre)
    evaluate = jax.value_and_grad(lambda z: -log_density(spec, problem, start + basis @ z))
    cells = rounding_scale(problem)

    def advance(now: _Progress) -> _Progress:
        return _advance(now, *evaluate(now.trial), basis, tolerance, cells)

    end = lax.while_loop(_goes_on, advance, _begin(start))
    return start + basis @ end.position, -end.loss


def maximise_on_host(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    basis: np.ndarray,
    tolerance: float,
    cells: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `maximise` does, given the value and gradient. `cells` is their `rounding_scale`."""
    now = jax.device_get(_begin_alone(start))
    while _goes_on(now):
        value, gradient = evaluate(start + basis @ now.trial)
        loss, *scalars = np.array([-value, tolerance, cells], start.dtype)
        known = (now, loss, np.asarray(-gradient @ basis, start.dtype), basis, *scalars)
        now = jax.device_get(_advance_alone(*known))
    return start + basis @ now.position, -now.loss


def compile_for_host(start: np.ndarray) -> None:
    """Compile what `maximise_on_host` runs, by a search that ends at once."""
    maximise_on_host(lambda u: (u[0], u * 0), start, np.diag(start), 1.0, 1)


def _lbfgs(position: Array) -> "GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(memory_size=min(2 * len(position), 16))


def _begin(start: np.ndarray | Array) -> _Progress:
    zero, count = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    nothing, unbounded = zero[0], zero[0] + jnp.inf
    steps = (nothing, nothing, unbounded, count, count, jnp.zeros((), bool))
    return _Progress(zero, unbounded, zero, zero, tuple(_lbfgs(zero).init(zero)), *steps)


def _goes_on(now: _Progress) -> Array:
    return ~now.done & (now.evaluations < _MAX_EVALUATIONS)


def _advance(
    now: _Progress, loss: Array, gradient: Array, basis: Array, tolerance: Array, cells: Array
) -> _Progress:
    """Take in the loss and its gradient at the trial point."""
    from optax import ScaleByLBFGSState

    position, held = now.trial, ScaleByLBFGSState(*now.memory)

    def longest(direction: Array) -> Array:
        return _LONGEST_STEP / jnp.abs(basis @ direction).max()

    slope, new_slope = now.gradient @ now.direction, gradient @ now.direction
    # Within rounding error of the loss, only the slope can tell a good step from a bad one.
    noise = 20 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + cells)
    falls = (loss < now.loss + _FALL * now.step * slope - noise) | (
        (loss <= now.loss + noise) & (new_slope <= -_FLATTER * slope)
    )
    falls &= jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    stop_growing = (now.step >= longest(now.direction)) | (now.trials >= _MAX_TRIALS // 2)
    accept = falls & ((new_slope >= _FLATTER * slope) | stop_growing)

    # A pair of negative curvature would spoil the memory: store an empty pair instead.
    emptied = held._replace(params=position, updates=gradient)
    memory = _select(new_slope > slope, held, emptied)
    ascent, memory = _lbfgs(position).update(gradient, memory, position)
    # With nothing in its memory optax shortens the direction, but here it is Newton's.
    ascent = jnp.where(now.evaluations == 0, gradient, ascent)
    moved = _Progress(
        position,
        loss,
        gradient,
        -ascent,
        tuple(memory),
        step=jnp.minimum(1.0, longest(ascent)),
        short=jnp.zeros_like(loss),
        long=jnp.full_like(loss, jnp.inf),
        trials=jnp.zeros_like(now.trials),
        evaluations=now.evaluations + 1,
        done=~(gradient @ ascent > 2 * tolerance),
    )
    short, long = jnp.where(falls, now.step, now.short), jnp.where(falls, now.long, now.step)
    grown = jnp.minimum(_GROWTH * short, longest(now.direction))
    retried = now._replace(
        step=jnp.where(jnp.isinf(long), grown, short + _SPLIT * (long - short)),
        short=short,
        long=long,
        trials=now.trials + 1,
        evaluations=now.evaluations + 1,
        done=(now.trials >= _MAX_TRIALS) | (now.evaluations == 0),
    )
    return _select(accept, moved, retried)


def _select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


_begin_alone = Program(_begin, "begin L-BFGS")
_advance_alone: Callable[..., _Progress] = Program(_advance, "advance L-BFGS")
