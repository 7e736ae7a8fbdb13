"""Run by test_devices.py with three CPU devices. The second stands in for an accelerator."""

from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
from jax._src import compiler

import jaxvol as jv
from jaxvol.kernels.cpu import gate

compiled_for, compile_or_get = [], compiler.compile_or_get_cached


def spy(backend, computation, devices, *others, **named):
    compiled_for.append({device.id for device in devices.flat})
    return compile_or_get(backend, computation, devices, *others, **named)


@contextmanager
def only_on(*ids):
    """Check that every program in the block is for these devices."""
    compiled_for.clear()
    yield
    assert set().union(*compiled_for) == set(ids), compiled_for


compiler.compile_or_get_cached = spy
jax.config.update("jax_default_device", jax.devices()[1])
model, truth = jv.ACD(), {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}

with only_on(0):
    assets = {seed: model.simulate(truth, 2000, seed=seed) for seed in range(4)}
    spd = {"kappa": 5e-4, "mu": -19.5, "sigma": 0.02}
    jv.SPD(day_level=False).simulate(spd, 50)
    jv.forecast.GARCH().simulate({"mu": 0, "omega": 0.1, "alpha1": 0.1, "beta": 0.8}, 50)
    ticks = jv.simulate.pelletier_wei(days=3).ticks
    durations = jv.price_durations(ticks)
    jv.realized_measures(ticks)
    z = np.random.default_rng(0).standard_normal((3, 130))
    columns = {"c": np.exp(z[0]), "j": np.maximum(z[1], 0), "overnight": z[2]}
    days = pd.DataFrame(columns, pd.bdate_range("2020-01-01", periods=130))
    task, _ = jv.HARCJN()._placed(days, None, None)
    jv.HARCJN().at(task._filled({}), days).forecast()

# XLA's options are probed once, on the host.
gate.compiler_options()
with only_on(2):
    alone = {seed: model.fit(data, device="cpu:2") for seed, data in assets.items()}
    applied = model.at(truth, durations, device="cpu:2").apply(durations)
    applied.residuals()
    assert applied.device == alone[0].device == "cpu:2"

compiled_for.clear()
applied.integrated_variance()
assert {2} in compiled_for and {1} not in compiled_for, compiled_for

compiled_for.clear()
fits = model.fit_many(assets)
sizes = {"chains": 2, "warmup": 50, "draws": 100}
pair = {seed: assets[seed] for seed in (0, 1)}
batches = [model.sample_many(pair, method="nuts", **sizes)]
assert {0, 1, 2} in compiled_for and {1} not in compiled_for, compiled_for
compiled_for.clear()
# This sampler deals whole assets out.
batches.append(model.sample_many(pair, method="hmc", **sizes))
assert {0} in compiled_for and {1} in compiled_for, compiled_for
for seed, fit in alone.items():
    np.testing.assert_allclose(fits[seed].params, fit.params, rtol=1e-3)
for seed in pair:
    fit = alone[seed]
    for posteriors in batches:
        assert (abs(posteriors[seed].params - fit.params) < 1.5 * fit.std_errors).all()
