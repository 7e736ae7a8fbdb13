"""A model at given parameters: its likelihood, its paths, and a `Fit` that holds them."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import DeviceLike, DTypeLike, Tree
from jaxvol._util.caching import remembered
from jaxvol.errors import DataError
from jaxvol.inference import objective
from jaxvol.inference.chunks import Chunks
from jaxvol.inference.contract import D, Likelihood
from jaxvol.inference.devices import Placement
from jaxvol.inference.objective import Problem, Spec
from jaxvol.inference.packing import Lanes
from jaxvol.inference.parameters import DeviceParams, Params, as_dict, check_names, is_number
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.task import RawData, Task, in_chunks

_total = jax.jit(objective.log_likelihood, static_argnums=0)
_cell_densities = jax.jit(objective.cell_densities, static_argnums=0)


def log_likelihood(
    model: Likelihood[D], params: Params, data: D | RawData, device: DeviceLike, dtype: DTypeLike
) -> np.floating | Array:
    """Return the total log-likelihood: a NumPy float, or a tracer under a JAX transformation."""
    params = as_dict("params", params)
    for name, value in params.items():
        if not is_number(value):
            raise DataError(f"{name} in params must be one number, not {value!r}.")
    traced = any(isinstance(v, jax.core.Tracer) for v in [*params.values(), jnp.add(0, 0)])
    if traced and device is not None:
        raise DataError("Under jit, grad or vmap, JAX chooses the device: leave `device` out.")
    placement = Placement.choose(device, dtype)
    precision, on_cpu = placement.dtype, placement.on_cpu
    if traced:
        precision, on_cpu = jnp.result_type(float), jax.default_backend() == "cpu"
        if dtype is not None and placement.dtype != precision:
            raise DataError(
                f"Under jit, grad or vmap the precision is JAX's own, now {precision}. Change it "
                "with jax.config.update('jax_enable_x64', ...)."
            )
    spec, problem = _packed(data, model, placement._replace(dtype=precision), on_cpu)
    check_names(params, spec.names, complete=True)
    if traced:
        values = jnp.stack([jnp.asarray(params[name], precision) for name in spec.names])
        return _total(spec, problem, values)
    return _total_on_host(spec, problem, params, placement)


def _total_on_host(
    spec: Spec, problem: Problem, params: Params, placement: Placement
) -> np.float64:
    """Return the log-likelihood, added up in float64 whatever the placement's precision."""
    with placement.active():
        numbers = np.array([params[name] for name in spec.names], placement.dtype)
        parts = (_total if placement.dtype == np.float64 else _cell_densities)(
            spec, problem, numbers
        )
    with np.errstate(invalid="ignore"):
        return np.asarray(parts).sum(dtype=np.float64)


def total_at(task: Task, params: Params, placement: Placement) -> float:
    """Return a task's log-likelihood, added up in float64."""
    if task.model._chunk_lanes:  # Its search has compiled this program.
        held = replace(task, fixed={name: float(params[name]) for name in task.names})
        first = placement._replace(devices=placement.devices[:1])
        chunks = Chunks([held], next(in_chunks([held]))[1], first, placement.memory())
        found = chunks.by_range(objective.scores, chunks.of_asset, [task.start])[0]
        with np.errstate(invalid="ignore"):
            return float(np.sum([each.densities for each in found], dtype=np.float64))
    problem = task.problem(task.layout(on_cpu=placement.on_cpu), placement.dtype)
    return float(_total_on_host(task.spec, problem, params, placement))


def _pack(
    data: D | RawData, model: Likelihood[D], placement: Placement, on_cpu: bool
) -> tuple[Spec, Problem]:
    def pack() -> tuple[Spec, Problem]:
        with placement.active():
            task = Task.of(model, data)
        return task.spec, task.problem(task.layout(on_cpu=on_cpu), placement.dtype)

    # JAX traces by thread, so preparing data in another keeps it out of the caller's trace.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(pack).result()


# Optimisers and samplers ask for the same packing again and again.
_packed = remembered(_pack)


@partial(jax.jit, static_argnums=(0, 1))
def _by_chunk(
    method: Callable[..., Tree], model: Likelihood, params: DeviceParams, lanes: Lanes
) -> Tree:
    def one(chunk: tuple[Mapping[str, Array], Array]) -> Tree:
        return method(model, params, Lanes(*chunk, lanes.constants))

    return lax.map(one, (lanes.series, lanes.first))


def evaluator(method: Callable[..., Tree], task: Task) -> Callable[[Params], Tree]:
    """Return `method` as a function of the parameters, with one row for each observation."""
    layout, dtype = task.layout(), jnp.result_type(float)
    lanes = jax.device_put(layout.lanes(task.observations, dtype))

    def evaluate(params: Params) -> Tree:
        values = {name: np.asarray(params[name], dtype) for name in task.names}
        return jax.tree.map(layout.unpack, _by_chunk(method, task.model._compiled, values, lanes))

    return evaluate


def fit_at(task: Task, params: Params, placement: Placement) -> Fit:
    """Return the `Fit` of a task at known parameters."""
    values = task.check(params, complete=True)
    total = total_at(task, values, placement)
    if not math.isfinite(total):
        raise DataError(f"The likelihood of these data is not finite at {values}.")
    return task.model._fit_class(
        model=task.model,
        data=task.data,
        nobs=task.size,
        **task.kept,
        dtype=placement.dtype.name,
        device=placement.name,
        device_reason=placement.reason,
        estimates=values,
        log_likelihood=total,
        status="given",
        message="The parameters were given, not estimated from these data.",
    )
