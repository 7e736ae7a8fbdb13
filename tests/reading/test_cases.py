"""The made-up files in real layouts that lie beside the checkout."""

import runpy
import subprocess
import sys

import pytest

from jaxvol.cli import main


@pytest.fixture
def in_this_process(monkeypatch, capsys):
    """Run `python -m jaxvol` here, which spares each case the start of JAX."""

    def run(command, **_):
        monkeypatch.setattr(sys, "argv", ["jaxvol", *map(str, command[3:])])
        with pytest.raises(SystemExit) as ending:
            main.main()
        return subprocess.CompletedProcess(command, ending.value.code or 0, *capsys.readouterr())

    monkeypatch.setattr(main, "_keep_compiled_programs", lambda: None)
    monkeypatch.setattr(main, "_collect_garbage_seldom", lambda: None)
    real = subprocess.run
    monkeypatch.setattr(
        subprocess,
        "run",
        lambda command, **rest: (run if "jaxvol" in command else real)(command, **rest),
    )


@pytest.mark.parametrize("command", ["check.py", "check.py more", "daily/check.py"])
def test_every_case_holds(shared, in_this_process, monkeypatch, capsys, command):
    script, *folders = (str(shared / "cases" / part) for part in command.split())
    monkeypatch.setattr(sys, "argv", [script, *folders])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(script, run_name="__main__")
    assert not ending.value.code, capsys.readouterr().out
