"""Run TickSV as on an accelerator, on a second CPU device, and lower its programs for real ones.

    python scripts/accelerator_path.py [float64] [float32]

An accelerator takes other code than a CPU: one vmapped search for all assets, plain scans,
recurrences in parallel over time, and wide calls for the bands. This prints how far its results are
from the CPU's. It measures no accelerator.
"""

import os
import re
import sys
from contextlib import ExitStack
from unittest.mock import patch

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

import jax
import jax.export

import jaxvol as jv
from jaxvol._util.compat import enable_x64
from jaxvol.inference.devices import Placement
from jaxvol.kernels import recurrence
from jaxvol.kernels.cpu import gate
from jaxvol.kernels.programs import Program

# The largest relative difference from the CPU's results in double precision.
TOLERANCE = {"float64": 1e-4, "float32": 0.02}


def five_minute_bars(seed, days):
    prices = jv.simulate.news_and_bounce(days, seed=seed, trades_a_day=2000).ticks.to_frame()
    bars = prices.set_index("time")["price"].resample("5min", label="right").ohlc().dropna()
    return jv.Ticks.from_frame(bars, session="XNYS", bar_stamp="end", clean=False)


def tables(seeds, **options):
    batch = jv.estimate({seed: five_minute_bars(seed, 10 + seed) for seed in seeds}, **options)
    return {
        "spot": batch.spot_volatility("15min"),
        "causal": batch.spot_volatility("15min", smoothed=False),
        "daily": batch.integrated_variance(jumps=True),
        "forecast": batch.forecast(),
    }


def as_on_accelerator(dtype):
    """Return the tables, and each program that ran with its arguments and its precision."""
    device, calls, call = jax.devices()[1], {}, Program.__call__

    def watched(program, *arguments):
        result = call(program, *arguments)
        assert jax.tree.leaves(result)[0].devices() == {device}, program._name
        calls[program] = arguments, jax.config.jax_enable_x64
        return result

    with ExitStack() as patches:
        for owner, name, value in (
            (Placement, "on_cpu", False),
            (gate, "is_open", lambda: False),
            (recurrence, "solve_sequential", recurrence.solve_parallel),
            (Program, "__call__", watched),
            (Program, "_trace", unkept(Program._trace)),
        ):
            patches.enter_context(patch.object(owner, name, value))
        found = tables(range(3), device=device, dtype=dtype)
        return found, {program: lowered(program, *given) for program, given in calls.items()}


def unkept(trace):
    """A trace of patched code must not be kept for later runs."""
    return lambda program, tree, leaves, path, options: trace(program, tree, leaves, None, options)


def lowered(program, arguments, is_double):
    """Lower a program for CUDA and TPU, and return whether it holds doubles."""
    with enable_x64(is_double), jax.default_device(jax.devices()[1]):
        leaves, _, traced = program._traced(arguments)
        text = jax.export.export(traced.run, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|outfeed)", text)
    return bool(re.search(r"[<x]f64>", text))


if __name__ == "__main__":
    expected = tables(range(3), device="cpu:0")
    for dtype in sys.argv[1:] or TOLERANCE:
        found, programs = as_on_accelerator(dtype)
        errors = {name: (found[name] / expected[name] - 1).abs().max(axis=None) for name in found}
        doubles = [program._name for program, has_doubles in programs.items() if has_doubles]
        print(f"{dtype}: {len(programs)} programs lower for CUDA and TPU. Differences:", errors)
        assert all(error < TOLERANCE[dtype] for error in errors.values())
        # A TPU leaves this one to the host.
        assert dtype == "float64" or doubles == ["TickSV's noise filter"], doubles
