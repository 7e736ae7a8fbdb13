"""The made-up files in real layouts that lie beside the checkout."""

import runpy
import sys

import pytest


def test_every_case_holds(shared, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["check.py"])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(shared / "cases/check.py"), run_name="__main__")
    assert not ending.value.code, capsys.readouterr().out
