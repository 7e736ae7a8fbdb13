"""The gate shuts on a JAX that is not tested, and plain scans then give the same numbers."""

import json
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.kernels.cpu import gate

pytestmark = pytest.mark.usefixtures("optimised")
INTERNALS = ["jax.extend.core", "jax.experimental.xla_metadata"]

# ACD leaves its forward sums, and TickSV its rewritten and fused scans.
NUMBERS = """
import jaxvol as jv

durations = jv.ACD().simulate({"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, 2000, seed=0)
ticks = jv.simulate.news_and_bounce(3, seed=1, trades_a_day=600).ticks
acd, tick_sv = jv.ACD().fit(durations), jv.estimate(ticks)
numbers = {
    "estimates": acd.to_frame().to_numpy().tolist(),
    "likelihoods": [acd.log_likelihood, tick_sv.log_likelihood],
    "variance": tick_sv.integrated_variance()["variance"].tolist(),
}
"""
# Other libraries may use these modules, so they are taken away only after those have loaded.
WITHOUT_INTERNALS = f"""
import json, sys
import numpyro, optax
sys.modules.update(dict.fromkeys({INTERNALS}))
from jaxvol.kernels.cpu import fusing, gate, rewriting

assert not gate.is_open() and not gate.compiler_options()
rewriting.FlatFunction.__init__ = fusing._primitives = None
{NUMBERS}
print(json.dumps(numbers))
"""


@pytest.mark.parametrize("missing", INTERNALS)
def test_a_missing_module_shuts_the_gate(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.warns(jv.JaxvolWarning, match="fast CPU loops are off"):
        assert not runpy.run_path(gate.__file__)["is_open"]()


def test_a_later_version_shuts_the_gate_and_imports_no_internals(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    later = runpy.run_path(gate.__file__)
    with pytest.warns(jv.JaxvolWarning, match="fast CPU loops are off") as caught:
        assert not later["is_open"]() and not later["is_open"]()
    assert len(caught) == 1 and not {"Literal", "set_xla_metadata"} & later.keys()


def test_an_accelerator_hears_nothing_of_the_gate(monkeypatch, recwarn):
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not runpy.run_path(gate.__file__)["is_open"]() and not recwarn


def test_a_tested_version_opens_the_gate():
    with jax.default_device(jax.devices("cpu")[0]):
        assert gate.is_open() == (jax.__version_info__[:2] <= gate._NEWEST_TESTED)


def test_plain_scans_give_the_same_fits(quick_environment):
    command = [sys.executable, "-c", WITHOUT_INTERNALS]
    plain = subprocess.run(command, env=quick_environment, capture_output=True)
    assert plain.returncode == 0, plain.stderr.decode()
    assert plain.stderr.decode().count("fast CPU loops are off") == 1
    here = {}
    exec(NUMBERS, here)
    theirs, ours = json.loads(plain.stdout), here["numbers"]
    for name, tolerance in {"estimates": 1e-6, "likelihoods": 1e-9, "variance": 1e-3}.items():
        np.testing.assert_allclose(theirs[name], ours[name], rtol=tolerance)
