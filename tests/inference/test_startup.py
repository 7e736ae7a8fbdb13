"""A GPU that fails to start is told from one that is absent."""

import subprocess
import sys

SCRIPT = """
import jaxvol as jv
data = jv.ACD().simulate({"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, 300)
print(jv.ACD().at({"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, data).summary())
try:
    jv.ACD().fit(data, device="gpu")
except jv.DataError as error:
    print(error)
"""
CAUSE = "Unable to load cuDNN. Is it installed?"


def test_a_plugins_own_error_reaches_the_user(tmp_path, quick_environment):
    (tmp_path / "jax_plugins").mkdir()
    plugin = f"def initialize():\n    raise RuntimeError({CAUSE!r})\n"
    (tmp_path / "jax_plugins" / "xla_cuda_mock.py").write_text(plugin)
    environment = {k: v for k, v in quick_environment.items() if k != "JAX_PLATFORMS"}
    environment["PYTHONPATH"] = str(tmp_path)
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    assert f"on cpu:0, as the GPU failed to start: {CAUSE}" in run.stdout.decode(), run.stderr
    assert f"The GPU failed to start. JAX says: {CAUSE}" in run.stdout.decode()
