"""`make colab-notebook` runs one notebook in Colab's environment. The others must be like it."""

import json
from pathlib import Path

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def test_all_have_the_same_install_cell():
    assert len({code_cells(path)[0] for path in NOTEBOOKS}) == 1


def test_none_starts_a_second_process_which_a_tpu_would_refuse():
    for path in NOTEBOOKS:
        assert not any("subprocess" in cell for cell in code_cells(path)[1:]), path


def test_all_are_stored_without_output():
    for path in NOTEBOOKS:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        assert not any(cell.get("outputs") for cell in cells), path
