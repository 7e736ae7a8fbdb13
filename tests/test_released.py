"""What was released keeps working: names, flags, saved files and the manual's inner imports."""

import math
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from scipy.special import iv

import jaxvol as jv

pytestmark = pytest.mark.usefixtures("optimised")

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("release", ["efbdc81", "51fae70"])
def test_released_names_flags_and_saved_files(shared, release):
    command = [sys.executable, shared / "released/check.py", shared / "released" / release]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_released_custom_model_runs():
    fit = runpy.run_path(str(FIXTURES / "custom_model_0_1.py"), run_name="custom_model")["fit"]
    assert fit.converged
    assert fit.params["phi"] == pytest.approx(0.8, abs=0.1)
    assert fit.residuals().mean() == pytest.approx(1, abs=0.02)


def test_the_other_inner_paths_of_the_released_manual(x64):
    assert import_module("jaxvol.data.daily").read_daily is jv.read_daily
    bessel = import_module("jaxvol.kernels.bessel")
    assert math.exp(bessel.log_bessel_i(2.0, 3.0)) == pytest.approx(iv(2, 3.0))
    assert bessel.bessel_ratio(2.0, 3.0) == pytest.approx(iv(3, 3.0) / iv(2, 3.0))
