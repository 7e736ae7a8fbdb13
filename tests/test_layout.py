import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp
import pytest

import jaxvol as jv

PACKAGE = Path(jv.__file__).parent
# Neither the test of circles nor import-linter sees an import by name. Only these files have one.
MAY_IMPORT_BY_NAME = {
    "__init__.py",  # The public names and the hooks, on first use.
    "api.py",  # Every model, so that a saved file finds its classes.
    "_util/old_paths.py",  # A moved module, for a user who asks for its old path.
    "_util/progress.py",  # tqdm.
    "inference/startup.py",  # JAX's CUDA plugin.
}
LOADERS = {"import_module", "__import__", "resolve_name", "run_module"}

# Each of these is all that a new process runs.
ALONE = {
    "ticks": """
from jaxvol.data.ticks import Ticks
assert "jaxvol.reading.read" not in sys.modules
times = pd.date_range("2024-01-02 10:00", periods=100, freq="min")
frame = pd.DataFrame({"time": times, "price": 100 + np.arange(100) % 3 / 100})
assert len(Ticks.from_frame(frame, session="XNYS")) == 100 and "jax" not in sys.modules
""",
    "saved fit": """
from jaxvol import load
fit = load("fit")
assert "matplotlib" not in sys.modules
assert "meaning" in fit._repr_html_() and fit.plot().axes
fit.report("report.html")
assert "<html" in open("report.html", encoding="utf-8").read()
""",
}


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("jaxvol", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "jaxvol.errors" in imports["jaxvol.cli.main"]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))


def imports_by_name(source):
    """Tell whether a loader is named anywhere, be it under an alias or as an attribute."""
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.alias: "name"}
    nodes = [node for node in ast.walk(ast.parse(source)) if type(node) in fields]
    return any(getattr(node, fields[type(node)]) in LOADERS for node in nodes)


def test_no_other_file_hides_an_import():
    files = {file.relative_to(PACKAGE).as_posix(): file for file in PACKAGE.rglob("*.py")}
    found = {name for name, file in files.items() if imports_by_name(file.read_bytes())}
    assert found == MAY_IMPORT_BY_NAME


@pytest.mark.parametrize("name", jv._HOOKS)
def test_each_hook_leads_to_a_function(name):
    assert callable(jv._load(*jv._HOOKS[name]))


@pytest.mark.parametrize("name", ALONE)
def test_hooks_work_whatever_was_imported(name, tmp_path, quick_environment):
    if name == "saved fit":
        ticks = jv.simulate.news_and_bounce(3, seed=1, trades_a_day=600).ticks
        jv.ACD().at({"omega": 30.0, "alpha1": 0.15, "beta1": 0.75}, ticks).save(tmp_path / "fit")
    command = [sys.executable, "-c", f"import sys, numpy as np, pandas as pd{ALONE[name]}"]
    environment = quick_environment | {"PYTHONPATH": str(PACKAGE.parent), "MPLBACKEND": "agg"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
