"""Preconditioned L-BFGS in one compiled loop.

Directions come from optax. The line search is a weak Wolfe bisection that is unrolled into the
same loop, so the likelihood is compiled once and every pass of a vmapped batch does useful work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvol.inference.objective import Problem, Spec, log_density

_MAX_EVALUATIONS = 200
_MAX_TRIALS = 20
# A longer step can land where a transform is flat, and the gradient no longer points back.
_LONGEST_STEP = 2.0


def _tolerance(dtype: Any) -> float:
    """The gain in log-likelihood that is too small to pursue."""
    return 1e-7 if dtype == jnp.float64 else 1e-5


class _Search(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    direction: Array
    memory: Any
    step: Array
    short: Array
    long: Array
    trials: Array
    evaluations: Array
    done: Array


def maximise(spec: Spec, problem: Problem, start: Array, basis: Array) -> Array:
    """Return the maximum of `log_density` over `start + basis @ z`.

    `basis @ basis.T` should be near the inverse of the negative Hessian.
    """
    evaluate = jax.value_and_grad(lambda z: -log_density(spec, problem, start + basis @ z))
    lbfgs = optax.scale_by_lbfgs(memory_size=min(2 * len(start), 16))
    precision = 20 * jnp.finfo(start.dtype).eps
    cells = problem.mask.sum(dtype=start.dtype)

    def longest(direction: Array) -> Array:
        return _LONGEST_STEP / jnp.abs(basis @ direction).max()

    def advance(now: _Search) -> _Search:
        position = now.position + now.step * now.direction
        loss, gradient = evaluate(position)
        slope, new_slope = now.gradient @ now.direction, gradient @ now.direction
        # Within rounding error of the loss, only the slope can tell a good step from a bad one.
        noise = precision * (jnp.abs(loss) + cells)
        falls = (loss < now.loss + 1e-4 * now.step * slope - noise) | (
            (loss <= now.loss + noise) & (new_slope <= -0.9 * slope)
        )
        falls &= jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        stop_growing = (now.step >= longest(now.direction)) | (now.trials >= _MAX_TRIALS // 2)
        accept = falls & ((new_slope >= 0.9 * slope) | stop_growing)

        # A pair of negative curvature would spoil the memory: store an empty pair instead.
        emptied = now.memory._replace(params=position, updates=gradient)
        memory = _select(new_slope > slope, now.memory, emptied)
        ascent, memory = lbfgs.update(gradient, memory, position)
        # With nothing in its memory optax shortens the direction, but here it is Newton's.
        ascent = jnp.where(now.evaluations == 0, gradient, ascent)
        moved = _Search(
            position,
            loss,
            gradient,
            -ascent,
            memory,
            step=jnp.minimum(1.0, longest(ascent)),
            short=jnp.zeros_like(loss),
            long=jnp.full_like(loss, jnp.inf),
            trials=jnp.zeros_like(now.trials),
            evaluations=now.evaluations + 1,
            done=~(gradient @ ascent > 2 * _tolerance(start.dtype)),
        )
        short, long = jnp.where(falls, now.step, now.short), jnp.where(falls, now.long, now.step)
        grown = jnp.minimum(4 * short, longest(now.direction))
        retried = now._replace(
            step=jnp.where(jnp.isinf(long), grown, short + 0.35 * (long - short)),
            short=short,
            long=long,
            trials=now.trials + 1,
            evaluations=now.evaluations + 1,
            done=(now.trials >= _MAX_TRIALS) | (now.evaluations == 0),
        )
        return _select(accept, moved, retried)

    zero, count = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    nothing, unbounded = zero[0], zero[0] + jnp.inf
    steps = (nothing, nothing, unbounded, count, count, jnp.zeros((), bool))
    first = _Search(zero, unbounded, zero, zero, lbfgs.init(zero), *steps)
    last = lax.while_loop(lambda s: ~s.done & (s.evaluations < _MAX_EVALUATIONS), advance, first)
    return start + basis @ last.position


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
