import subprocess
import sys

import pandas as pd
import pytest

from jaxvol.cli import agreement

ON_A_BARE_IMAGE = """
import sys
sys.modules.update(dict.fromkeys(["blackjax", "arviz", "plotly", "exchange_calendars"]))
from jaxvol.cli import agreement, main
agreement._CHAINS, agreement._DRAWS = 2, 20
main.main()
"""
CHECK = ("benchmark", "--check", "--widths", "3", "--days", "2", "--models")


def test_the_check_runs_without_what_gpu_images_lack(quick_environment):
    command = [sys.executable, "-c", ON_A_BARE_IMAGE, *CHECK, "ticksv", "--device", "cpu"]
    run = subprocess.run(command, env=quick_environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert all(part in run.stdout for part in ("pooled fit", "posterior", "The devices agree"))


@pytest.mark.parametrize("factor", [1.01, float("nan")])
def test_the_check_fails_on_a_difference(jaxvol, monkeypatch, factor):
    tables = iter(pd.DataFrame([[1.0, x]]) for x in (1, 1, factor, factor))
    monkeypatch.setattr(agreement, "_stages", lambda *_: [("fit", next(tables))])
    code, _, said = jaxvol(*CHECK, "acd", "--device", "cpu")
    assert code == 1 and "The devices differ: acd's fit by" in said


def test_the_check_needs_an_accelerator_or_a_device(jaxvol):
    assert "no accelerator to check" in jaxvol(*CHECK, "acd")[2]
