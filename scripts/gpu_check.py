"""Compile the package's programs for Colab's T4 with XLA's own CUDA compiler. Nothing runs on it.

    make gpu-check

It needs no GPU, only JAX's CUDA plugin and NVIDIA's assembler, which that target installs. For each
program it prints the processor time of compiling, the working memory, and the kernels that a step
of each loop launches. It fails if a program does not compile, if TickSV's would not fit the card,
or if its gradient launches more kernels than it has needed.
"""

import importlib.util
import os
import re
import sys
import time
import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from harcjn_recovery import PLAIN, published
from jax.experimental import topologies

import jaxvol as jv
from jaxvol._util.compat import enable_x64
from jaxvol.inference import devices, objective
from jaxvol.inference.chunks import chunks_a_call
from jaxvol.inference.mle import lbfgs
from jaxvol.inference.packing import Layout
from jaxvol.inference.task import Task, in_chunks
from jaxvol.kernels.cpu import gate
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv.inferring import likelihood, moments

T4_BYTES = 15_800_000_000
T4 = f"""
platform_name: "CUDA"
device_description_str: "Tesla T4"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 7 minor: 5 }}
  core_count: 40  fpus_per_core: 64  clock_rate_ghz: 1.59
  device_memory_size: {T4_BYTES}  memory_bandwidth: 320000000000  l2_cache_size: 4194304
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 1024
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 65536
  shared_memory_per_core: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
"""
# JAX takes three quarters of a card, of which jaxvol gives a share to its working arrays.
ROOM = int(0.75 * T4_BYTES * devices._SHARE_OF_DEVICE)
# The assets that the other models are compiled for.
ASSETS = 64
# The most kernels for one bin of TickSV's gradient, forwards and backwards.
MOST_KERNELS = 12
LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")


def use_the_plugin_without_a_card():
    """JAX reads these as it starts its backends."""
    (assembler,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={assembler}"
    os.environ.update(XLA_FLAGS=flags, JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    jax.config.update("jax_platforms", "cpu")


def compiled(name, function, shapes):
    """Compile and print a row. Return the seconds, the bytes and each loop's kernels a step."""
    card = topologies.get_topology_desc(platform="cuda", target_config=T4, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(card.devices[0])
    leaves, tree = jax.tree.flatten(shapes)
    leaves = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in leaves]
    start = time.process_time()
    with enable_x64(), patch.object(gate, "is_open", lambda: False):
        flat = jax.jit(lambda *given: jax.tree.leaves(function(*tree.unflatten(given))))
        program = flat.lower(*leaves).compile()
    seconds, text, sizes = time.process_time() - start, program.as_text(), program.memory_analysis()
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    loops = re.findall(r" while\(.*?body=%?([\w.-]+)", text)
    kernels = [len(LAUNCH.findall(bodies[body])) for body in loops]
    size = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    print(f"{name:<42}{seconds:>7.1f}{size / 1e6:>8.0f}   {kernels}", flush=True)
    return seconds, size, kernels


def stacked(arguments, width):
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), arguments)


def task_of(model, data):
    with devices.Placement.choose().active():
        return Task.of(model, data)


def tick_sv(ticks):
    """Compile the one program of its search and its samplers, and those of its bands."""
    task, double = task_of(jv.TickSV(), ticks), np.dtype(float)
    shape = next(in_chunks([task]))[1]
    chunk = task.problem(Layout(task.observations.lengths, shape), double)
    width = chunks_a_call(task, shape, ROOM, 1)
    name = f"TickSV's fit and sampler, {width * shape.lanes} days"
    scores = jax.vmap(partial(objective.scores, task.spec))
    rows = [compiled(name, scores, stacked((chunk, task.start), width))]

    calls, call, lanes = {}, Program.__call__, moments._WIDE_LANES[-1]
    fit = jv.TickSV().fit(ticks)
    with patch.object(Program, "__call__", lambda *a: call(a[0], *calls.setdefault(a[0], a[1:]))):
        fit.spot_volatility()
    for program, arguments in calls.items():

        def widened(x):
            assert x.shape[-1] == likelihood.CPU_LANES
            return jax.ShapeDtypeStruct((*x.shape[:-1], lanes), x.dtype)

        if program._name != "TickSV's filter":
            shapes = jax.tree.map(widened, arguments)
        else:  # The spline's terms come after the lanes.
            with patch.dict(arguments[1].series):
                basis = arguments[1].series.pop("basis")
                shapes = jax.tree.map(widened, arguments)
            wide = (len(basis), lanes, basis.shape[-1])
            shapes[1].series["basis"] = jax.ShapeDtypeStruct(wide, basis.dtype)
        rows.append(compiled(f"{program._name}, {lanes} days", program._function, shapes))
    seconds, sizes, kernels = zip(*rows, strict=True)
    print(f"TickSV's whole job compiles in {sum(seconds):.0f} s.")
    # Two calls are under way at once. Whatever the number of assets, a wave's data fit in as much.
    if 2 * max(sizes) > ROOM:
        sys.exit(f"TickSV's calls need more than the {ROOM / 1e9:.1f} GB that they are given.")
    if sum(kernels[0]) > MOST_KERNELS:
        sys.exit(f"TickSV's gradient launches more than {MOST_KERNELS} kernels a step.")


def other(model, data):
    """Compile the search and the curvature."""
    task, name = task_of(model, data), type(model).__name__
    problem, start = task.problem(task.layout(), np.dtype(float)), task.start
    more = {lbfgs.maximise: (start, np.diag(start), np.float64(0)), objective.curvature: ()}
    for function, arguments in more.items():
        each = jax.vmap(partial(function, task.spec))
        shapes = stacked((problem, start, *arguments), ASSETS)
        compiled(f"{name}'s {function.__name__}, {ASSETS} assets", each, shapes)


if __name__ == "__main__":
    use_the_plugin_without_a_card()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    ticks = jv.simulate.news_and_bounce(5, trades_a_day=2000).ticks
    days = jv.HARCJN(units="decimal").simulate(published(PLAIN, "US"), 400)
    print(f"{'program':<42}{'seconds':>7}{'MB':>8}   kernels a step, for each loop")
    tick_sv(ticks)
    for model in (jv.ACD(), jv.LogACD(), jv.TACD(), jv.SPD(), jv.CPD(), jv.SkellamGAS()):
        other(model, ticks)
    other(jv.ACH(), days)
    other(jv.HARCJN(), days)
    other(jv.forecast.GARCH(), np.random.default_rng(0).normal(0, 0.01, 400))
