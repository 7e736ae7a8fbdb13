"""The function that fits maximise and samplers explore, with its derivatives.

Every function takes a static `Spec`, then arrays, so one compiled program serves all data of
one padded shape. Chunks are visited in a loop, which bounds memory whatever the sample's size.

In float32 a total of 3e7 moves in steps of 2, which hides the differences that searches and
samplers go by. So `centred` takes from each cell its log density at a nearby point, before any sum.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import A, Tree
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.packing import Lanes
from jaxvol.inference.parameters import (
    DeviceParams,
    Prior,
    Priors,
    Support,
    constrain,
    distribution,
    log_slope,
)
from jaxvol.kernels.cpu import forward_sums, fusing, gate

# With more parameters, carrying the derivative by each costs more than a pass backwards.
_MOST_CARRIED_FORWARD = 6
# The degrees of freedom of a lent prior. Its tails let go of an asset that is unlike its panel.
_LENT_FREEDOM = 8
# The series that is taken from each cell's log density. Only problems in float32 have it.
_REFERENCE = "_reference"
# The series, where they begin, and the mask.
_Chunk = tuple[Mapping[str, Array], Array, Array]


class Spec(NamedTuple):
    """What is compiled in: the model, and each parameter's support and active prior.

    `is_tuned` says that the program is compiled with `gate.compiler_options`.
    """

    model: Likelihood
    names: tuple[str, ...]
    supports: tuple[Support, ...]
    priors: tuple[Prior | None, ...]
    is_tuned: bool = False


class Problem(NamedTuple):
    """One asset's arrays.

    Attributes:
        lanes, mask: The packed observations, with a leading axis of chunks.
        shift, scale: Each parameter's units.
        free: False for a fixed parameter, whose value is then its `shift`.
        priors: The user's own priors by name. They are on the reported values.
        lent: Each `Parameter.lent` as a column, with a scale of 0 where there is none.
        has_priors: False in all but one of the parts that a problem is split into.
    """

    lanes: Lanes
    mask: Array
    shift: Array
    scale: Array
    free: Array
    priors: Priors
    lent: Array
    has_priors: Array | np.bool_


class Curvature(NamedTuple, Generic[A]):
    """The objective around a point, in unconstrained coordinates."""

    params: A
    jacobian: A
    log_likelihood: A
    gradient: A
    hessian: A
    score_products: A


class Scores(NamedTuple):
    """What a costly model's search reads of a problem with one chunk.

    Attributes:
        value, gradient: Those of `log_density`.
        by_lane: The gradient of each lane's log-likelihood, `(lanes, parameters)`.
        prior_bends: The diagonal of the priors' Hessian.
        params, jacobian: As in `Curvature`.
        densities: Each cell's log density.
    """

    value: Array
    gradient: Array
    by_lane: Array
    prior_bends: Array
    params: Array
    jacobian: Array
    densities: Array


def to_params(spec: Spec, problem: Problem, u: Array) -> Array:
    """Map an unconstrained vector to the parameters in the caller's units."""
    x = _by_support(constrain, spec, u)
    own = problem.shift + jnp.where(problem.free, problem.scale * x, 0.0)
    coupled = spec.model._couple(dict(zip(spec.names, own, strict=True)), problem.lanes.constants)
    joined = [own[i] if n in problem.priors else coupled[n] for i, n in enumerate(spec.names)]
    return jnp.where(problem.free, jnp.stack(joined), own)


def log_prior(spec: Spec, problem: Problem, u: Array) -> Array:
    """Return the log density of `u` under the active priors, up to a constant."""
    x, terms = _by_support(constrain, spec, u), jnp.zeros_like(u)
    is_own = np.array([name in problem.priors for name in spec.names])
    families: dict[tuple[str, int], dict[int, Prior]] = {}
    for at, prior in enumerate(spec.priors):
        if prior is not None and not is_own[at]:
            families.setdefault((prior[0], len(prior)), {})[at] = prior
    for members in families.values():
        # The other entries repeat the first member, so that they are as finite as it is.
        first, is_member = min(members), np.isin(np.arange(len(u)), list(members))
        law = distribution(*(members.get(at, members[first]) for at in range(len(u))))
        terms = jnp.where(is_member, law.log_prob(jnp.where(is_member, x, x[first])), terms)
    for at in np.flatnonzero(is_own).tolist():
        value = problem.shift[at] + problem.scale[at] * x[at]
        term = problem.priors[spec.names[at]].log_prob(value)
        terms = jnp.where(np.arange(len(u)) == at, term, terms)
    terms += _by_support(log_slope, spec, u)
    if spec.model._pooled:
        terms = jnp.where((problem.lent[1] > 0) & ~is_own, _lent_density(spec, problem, u), terms)
    is_active = (
        problem.free & problem.has_priors & (is_own | [prior is not None for prior in spec.priors])
    )
    return jnp.where(is_active, terms, 0.0).sum()


def _lent_density(spec: Spec, problem: Problem, u: Array) -> Array:
    """Return the log densities of the lent priors. A magnitude's is mirrored at zero."""
    centre, scale = problem.lent[0], jnp.where(problem.lent[1] > 0, problem.lent[1], 1.0)
    mirror = jnp.where(np.array(spec.supports) == "magnitude", -u, u)
    # At its centre it bends as a normal density of that scale does.
    squares = ((jnp.stack([u, mirror]) - centre) / scale) ** 2 / (_LENT_FREEDOM + 1)
    return jax.nn.logsumexp(-(_LENT_FREEDOM + 1) / 2 * jnp.log1p(squares), axis=0)


def _by_support(function: Callable[[Support, Array], Array], spec: Spec, u: Array) -> Array:
    """Apply a function to each entry. One pass for each support compiles far quicker."""
    result = jnp.zeros_like(u)
    for support in dict.fromkeys(spec.supports):
        is_member = np.array(spec.supports) == support
        result = jnp.where(is_member, function(support, jnp.where(is_member, u, 0.0)), result)
    return result


def _pointwise(spec: Spec, lanes: Lanes, mask: Array, values: Array) -> Array:
    params = dict(zip(spec.names, values, strict=True))
    return _relative(spec.model._log_densities(params, lanes), lanes.series, mask)


def _relative(density: Array, series: Mapping[str, Array], mask: Array) -> Array:
    return jnp.where(mask, density - series[_REFERENCE] if _REFERENCE in series else density, 0.0)


def cell_densities(spec: Spec, problem: Problem, values: Array) -> Array:
    """Return what `log_likelihood` adds up, shaped like the mask."""
    return lax.map(*_by_chunk(lambda lanes, mask: _pointwise(spec, lanes, mask, values), problem))


def with_reference(problem: Problem, densities: np.ndarray | Array) -> Problem:
    """Return the problem whose log densities are measured from these."""
    series = {**problem.lanes.series, _REFERENCE: densities}
    return problem._replace(lanes=Lanes._make((series, *problem.lanes[1:])))


def reference(spec: Spec, problem: Problem, u: Array) -> Array:
    """Return the whole log density of each cell of a problem in float32, at `u`."""
    densities = cell_densities(spec, problem, to_params(spec, problem, u))
    return problem.lanes.series[_REFERENCE] + jnp.where(jnp.isfinite(densities), densities, 0.0)


def centred(spec: Spec, problem: Problem, u: Array) -> Problem:
    """Return a problem in float32 with its log-likelihood measured from that at `u`."""
    if _REFERENCE not in problem.lanes.series:
        return problem
    return with_reference(problem, reference(spec, problem, u))


def rounding_scale(problem: Problem) -> Array:
    """Return the size of what is rounded in a total, beside the total itself."""
    taken = problem.lanes.series.get(_REFERENCE, jnp.zeros((), problem.shift.dtype))
    return problem.mask.sum(dtype=taken.dtype) + jnp.sqrt(jnp.square(taken).sum())


def _total(spec: Spec, lanes: Lanes, mask: Array, values: Array) -> tuple[Array, Array]:
    pointwise = _pointwise(spec, lanes, mask, values)
    return pointwise.sum(), pointwise


def _by_chunk(
    work: Callable[[Lanes, Array], Tree], problem: Problem
) -> tuple[Callable[[_Chunk], Tree], _Chunk]:
    """Return `work` as a function of one chunk, and the chunks, as `lax.map` takes them."""

    def one(chunk: _Chunk) -> Tree:
        series, first, mask = chunk
        return work(Lanes(series, first, problem.lanes.constants), mask)

    return one, (problem.lanes.series, problem.lanes.first, problem.mask)


def _sum_chunks(work: Callable[[Lanes, Array], Tree], problem: Problem) -> Tree:
    """Add up `work` over the chunks, skipping any that is wholly masked."""
    one, chunks = _by_chunk(work, problem)
    if len(problem.mask) == 1:
        return one(jax.tree.map(lambda array: array[0], chunks))
    sizes = jax.eval_shape(one, jax.tree.map(lambda array: array[0], chunks))
    zeros = jax.tree.map(lambda size: jnp.zeros(size.shape, size.dtype), sizes)
    parts = lax.map(lambda chunk: lax.cond(chunk[2].any(), one, lambda _: zeros, chunk), chunks)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(spec: Spec, problem: Problem, values: Array) -> Array:
    """Return the total at `values`. Its gradient is summed by chunk, so no path is kept."""
    return _sum_chunks(lambda lanes, mask: _pointwise(spec, lanes, mask, values).sum(), problem)


@log_likelihood.defjvp
def _log_likelihood_jvp(
    spec: Spec, primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(spec, *primals)
    return value, (gradient * tangents[1]).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_gradient(spec: Spec, problem: Problem, values: Array) -> tuple[Array, Array]:
    work = _carried_forward if _forward_order(spec) else _in_reverse
    value, gradient = _sum_chunks(partial(work, spec, values), problem)
    return value, gradient


@_value_and_gradient.defjvp
def _value_and_gradient_jvp(
    spec: Spec, primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    def both(values: Array) -> tuple[Array, Array]:
        return _sum_chunks(partial(_in_reverse, spec, values), primals[0])

    pair, change = jax.jvp(both, primals[1:], tangents[1:])
    return pair, change


def _in_reverse(spec: Spec, values: Array, lanes: Lanes, mask: Array) -> tuple[Array, Array]:
    both = jax.value_and_grad(lambda *arguments: _pointwise(spec, *arguments).sum(), argnums=2)
    return fusing.call(both, lanes, mask, values, is_tuned=spec.is_tuned)


def _forward_order(spec: Spec) -> int:
    is_small = len(spec.names) <= _MOST_CARRIED_FORWARD
    return spec.model._step_order if is_small and gate.is_open() else 0


def _carried_forward(
    spec: Spec, values: Array, lanes: Lanes, mask: Array, *, order: int = 1
) -> tuple[Array, ...]:
    def step(
        params: tuple[tuple[Array, ...], DeviceParams],
        state: Tree | None,
        row: _Chunk,
    ) -> tuple[Tree, Array]:
        (entries, constants), (series, first, real) = params, row
        named = dict(zip(spec.names, entries, strict=True))
        following, density = spec.model._step(named, state, Lanes(series, first, constants))
        return following, _relative(density, series, real)

    rows = (lanes.series, lanes.first, mask)
    if mask.shape[1] == 1:
        rows = jax.tree.map(lambda column: column[:, 0], rows)
    return forward_sums.sums(step, values, lanes.constants, rows, order=order)


def log_density(spec: Spec, problem: Problem, u: Array) -> Array:
    """Return the log-likelihood plus the active priors, or -inf where that is undefined."""
    total = log_likelihood(spec, problem, to_params(spec, problem, u)) + log_prior(spec, problem, u)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def slopes(spec: Spec, problem: Problem, u: Array) -> tuple[Array, Array]:
    """Return `log_density` and its gradient."""
    return jax.value_and_grad(partial(log_density, spec, problem))(u)


def scores(spec: Spec, problem: Problem, u: Array) -> Scores:
    """Return the `Scores`. With a copy of the parameters in each lane, they cost one gradient."""
    transform = partial(to_params, spec, problem)
    values, jacobian = transform(u), jax.jacfwd(transform)(u)
    copies = jnp.broadcast_to(values[:, None], (len(u), problem.mask.shape[-1]))

    def of_chunk(lanes: Lanes, mask: Array) -> tuple[tuple[Array, Array], Array]:
        # As one kernel this would run no faster, and could not be compiled on several cores.
        return jax.value_and_grad(partial(_total, spec), 2, has_aux=True)(lanes, mask, copies)

    (value, densities), by_copy = _sum_chunks(of_chunk, problem)
    by_lane = (by_copy[:, :, None] * jacobian[:, None]).sum(axis=0)
    prior, slope, bends = prior_curve(spec, problem, u)
    gradient = by_lane.sum(axis=0) + slope
    return Scores(value + prior, gradient, by_lane, bends, values, jacobian, densities)


def prior_curve(spec: Spec, problem: Problem, u: Array) -> tuple[Array, Array, Array]:
    """Return `log_prior`, its gradient, and the diagonal of its Hessian, which has no more."""
    both = jax.value_and_grad(partial(log_prior, spec, problem))
    (value, gradient), (_, bends) = jax.jvp(both, (u,), (jnp.ones_like(u),))
    return value, gradient, bends


def _differentiated(function: Callable[[Array], Tree], u: Array) -> tuple[Tree, Tree]:
    value, along = jax.linearize(function, u)
    return value, lax.map(along, jnp.eye(len(u), dtype=u.dtype))


def _curvature_in_reverse(spec: Spec, problem: Problem, u: Array) -> tuple[Array, ...]:
    units = problem._replace(priors=dict.fromkeys(problem.priors))

    def derivatives(chunk: Problem, u: Array) -> tuple[Array, ...]:
        def total(at: Array) -> tuple[Array, Array]:
            return _total(spec, chunk.lanes, chunk.mask, to_params(spec, chunk, at))

        (gradient, pointwise), (hessian, each) = _differentiated(jax.grad(total, has_aux=True), u)
        return pointwise.sum(), gradient, (hessian + hessian.T) / 2, each.reshape(len(u), -1)

    def of_chunk(lanes: Lanes, mask: Array) -> tuple[Array, ...]:
        chunk = units._replace(lanes=lanes, mask=mask)
        *sums, each = fusing.call(derivatives, chunk, u, is_tuned=spec.is_tuned)
        return *sums, each @ each.T

    return _sum_chunks(of_chunk, problem)


def _curvature_carried_forward(spec: Spec, problem: Problem, u: Array) -> tuple[Array, ...]:
    transform = partial(to_params, spec, problem)
    work = partial(_carried_forward, spec, transform(u), order=2)
    value, gradient, hessian, products = _sum_chunks(work, problem)
    jacobian, bends = jax.jacfwd(transform)(u), jax.jacfwd(jax.jacfwd(transform))(u)
    hessian = jacobian.T @ hessian @ jacobian + jnp.tensordot(gradient, bends, 1)
    return value, gradient @ jacobian, hessian, jacobian.T @ products @ jacobian


def curvature(spec: Spec, problem: Problem, u: Array) -> Curvature[Array]:
    """Return the gradient, the Hessian and the outer product of the observations' scores."""
    transform = partial(to_params, spec, problem)
    derivatives = _curvature_carried_forward if _forward_order(spec) == 2 else _curvature_in_reverse
    value, gradient, hessian, products = derivatives(spec, problem, u)
    if problem.priors or any(spec.priors):
        _, slope, bends = prior_curve(spec, problem, u)
        gradient, hessian = gradient + slope, hessian + jnp.diag(bends)
        products = products - jnp.diag(bends)
    return Curvature(transform(u), jax.jacfwd(transform)(u), value, gradient, hessian, products)
